"""From a frame's columns to a model's coefficients: one for numbers, and one for each level."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._problem import Field, Table
from .choice import chosen_places
from .columns import Coded, Column, columns_of
from .levels import EXACT_INTEGERS, known_levels, places_among, ranked, with_missing
from .libraries import as_matrix, library_of
from .numbers import numbers_of

# Up to this many rows are quicker to look up value by value.
_FEW_ROWS = 4
# From this many codes on, their columns are read on several threads.
_THREADED_CELLS = 2**21


def _recoded(coded: Coded, levels: np.ndarray, n_levels: int) -> np.ndarray:
    """Each row's level, given that of each used code. The column's own codes serve if they can."""
    # Read without its sign, -1 must still be beyond all other levels.
    has_room = not coded.missing or n_levels <= 2 ** (8 * coded.codes.itemsize)
    if has_room and np.array_equal(levels, coded.used):
        return coded.codes
    by_code = np.empty(coded.n_codes + 1, np.min_scalar_type(n_levels - 1))
    by_code[coded.used], by_code[-1] = levels, n_levels - 1
    return by_code.take(coded.codes)


class Encoding:
    """`levels` has those of each encoded column, by its position."""

    def __init__(
        self, levels: Mapping[int, np.ndarray], n_columns: int, knows_zones: bool = True
    ) -> None:
        self.levels, self.knows_zones = levels, knows_zones
        self.sizes = np.ones(n_columns, dtype=np.intp)
        self.sizes[list(levels)] = list(map(len, levels.values()))
        self.firsts = (self.sizes.cumsum() - self.sizes).tolist()

    @classmethod
    def of(cls, estimator: Any) -> "Encoding | None":
        """That of a fitted model, if it has categories."""
        if (mask := getattr(estimator, "is_categorical_", None)) is None:
            return None
        levels = dict(zip(np.flatnonzero(mask).tolist(), estimator.categories_))
        return cls(levels, len(mask), estimator._checks_times)

    def record(self, estimator: Any) -> None:
        estimator.categories_ = list(self.levels.values())
        estimator.is_categorical_ = np.isin(np.arange(len(self.sizes)), list(self.levels))

    def has_levels_of(self, other: "Encoding | None") -> bool:
        """Whether both have the same ones, in the same types."""
        return (
            other is not None
            and np.array_equal(self.sizes, other.sizes)
            and all(
                own.dtype == theirs.dtype
                and np.array_equal(known_levels(own), known_levels(theirs))
                for own, theirs in zip(self.levels.values(), other.levels.values(), strict=True)
            )
        )

    def span(self, place: int) -> slice:
        """A column's coefficients."""
        return slice(self.firsts[place], self.firsts[place] + self.sizes[place])

    def level_by_code(self, place: int, column: Column) -> tuple[np.ndarray, Coded]:
        """Its last entry is for the code -1. An entry of -1 marks a value that is no level."""
        levels, coded = self.levels[place], column.coded()
        by_code = np.full(coded.n_codes + 1, -1, np.int32)
        by_code[coded.used] = places_among(levels, coded.values, column.label, self.knows_zones)
        by_code[-1] = len(levels) - 1 if len(known_levels(levels)) < len(levels) else -1
        return by_code, coded

    def table(self, X: Any) -> Table:
        """For rows whose every value is a level."""
        fields = []
        for place, column in enumerate(columns_of(X)):
            if place in self.levels:
                by_code, coded = self.level_by_code(place, column)
                cells = _recoded(coded, by_code[coded.used], self.sizes[place])
            else:
                cells = numbers_of(column)
            fields.append(cells)
        return self._table_of(fields)

    def _table_of(self, columns: Sequence[np.ndarray]) -> Table:
        n_levels = [len(self.levels.get(place, ())) for place in range(len(columns))]
        return Table(list(map(Field, columns, self.firsts, n_levels)))

    def to_csr(self, X: Any) -> sparse.csr_array:
        """For any rows. A value that is no level has no entry."""
        blocks = []
        for place, column in enumerate(columns_of(X)):
            if place in self.levels:
                by_code, coded = self.level_by_code(place, column)
                rows = np.flatnonzero((levels := by_code[coded.codes]) >= 0)
                entries = np.ones(len(rows)), (rows, levels[rows])
                blocks.append(sparse.csr_array(entries, (len(levels), self.sizes[place])))
            else:
                blocks.append(sparse.csr_array(numbers_of(column)[:, None], dtype=float))
        return sparse.hstack(blocks, format="csr")

    def products(self, X: Any, weights: np.ndarray, unseen: Mapping[int, Any]) -> np.ndarray:
        """X @ weights, which have a row for each coefficient.

        By a column's position, `unseen` has the row for a value that is no level, unless that is 0.
        """
        if (
            X.shape[0] <= _FEW_ROWS
            and (few := self._products_of_few(X, weights, unseen)) is not None
        ):
            return few
        total = np.zeros((X.shape[0], *weights.shape[1:]))
        for place, column in enumerate(columns_of(X)):
            own = weights[self.span(place)]
            if place not in self.levels:
                total += np.multiply.outer(numbers_of(column), own[0], dtype=np.float64)
                continue
            by_code, coded = self.level_by_code(place, column)
            by_value = own[by_code]
            by_value[by_code < 0] = unseen.get(place, 0.0)
            total += by_value.take(coded.codes, axis=0)
        return total

    def _products_of_few(
        self, X: Any, weights: np.ndarray, unseen: Mapping[int, Any]
    ) -> np.ndarray | None:
        """None unless plain equality decides each level, and the other cells are finite numbers."""
        total = np.zeros((X.shape[0], *weights.shape[1:]))
        for number, row in enumerate(_python_rows(X)):
            places, values = [], []
            for place, value in enumerate(row):
                if (levels := self.levels.get(place)) is None:
                    if not (type(value) in (int, float, bool) and value - value == 0):
                        return None
                    places.append(self.firsts[place])
                    values.append(value)
                    continue
                is_text = type(value) is str and type(levels[0]) is str
                is_integer = type(value) in (int, bool) and abs(value) < EXACT_INTEGERS
                if not (is_text or (is_integer and levels.dtype.kind in "biu")):
                    return None
                known = known_levels(levels)
                if (at := known.searchsorted(value)) < len(known) and known[at] == value:
                    places.append(self.firsts[place] + at)
                    values.append(1.0)
                else:
                    total[number] += unseen.get(place, 0.0)
            total[number] += np.array(values, dtype=np.float64) @ weights[places]
        return total


def _python_value(cell: Any) -> Any:
    return (
        cell.item() if isinstance(cell, np.bool_ | np.number) and cell.dtype.kind != "m" else cell
    )


def _python_rows(X: Any) -> Iterable[Sequence[Any]]:
    if (library := library_of(X)) == "pandas":
        # Not by to_numpy, which would convert all of a category's levels.
        places = range(X.shape[1])
        return ([_python_value(X.iat[row, at]) for at in places] for row in range(len(X)))
    if library == "pyarrow":
        return zip(*(column.to_pylist() for column in X.columns))
    if library == "polars":
        return X.rows()
    return X if X.dtype.kind in "Mm" else X.tolist()  # nanoseconds would become integers


class CoefNames(Sequence):
    """As OneHotEncoder writes them. Each is made when it is asked for."""

    def __init__(self, encoding: Encoding, names: Any) -> None:
        self.encoding = encoding
        self.names = (
            [f"x{at}" for at in range(len(encoding.sizes))] if names is None else list(names)
        )

    @cached_property
    def _places(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.names)), self.encoding.sizes)

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, at: Any) -> str:
        place, encoding = int(self._places[at]), self.encoding
        if (levels := encoding.levels.get(place)) is None:
            return str(self.names[place])
        return f"{self.names[place]}_{levels[at % len(self) - encoding.firsts[place]]}"


def encode(choice: Any, X: Any, n_threads: Callable[[], int]) -> tuple[Encoding, Table] | None:
    """The training rows, if `categorical_features` finds a category in them."""
    if not (places := chosen_places(choice, X)):
        return None
    if sparse.issparse(X):
        raise ValueError("categorical_features needs a frame or a dense array, but X is sparse.")
    columns = columns_of(X := as_matrix(X))

    def read(place: int) -> tuple[np.ndarray, np.ndarray]:
        coded = columns[place].coded()
        known, of_used = ranked(coded.values, columns[place].label)
        levels = with_missing(known, coded.missing)
        return levels, _recoded(coded, of_used, len(levels))

    if X.shape[0] * len(places) >= _THREADED_CELLS and (count := n_threads()) > 1:
        with ThreadPoolExecutor(count) as pool:
            found = dict(zip(places, pool.map(read, places)))
    else:
        found = dict(zip(places, map(read, places)))
    encoding = Encoding({place: levels for place, (levels, _) in found.items()}, len(columns))
    cells = [
        found[place][1] if place in found else numbers_of(column)
        for place, column in enumerate(columns)
    ]
    return encoding, encoding._table_of(cells)
