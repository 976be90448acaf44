"""From a frame's columns to a model's coefficients: one for numbers, and one for each level."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..._problem import Field, Table
from .choice import chosen_places, is_encoded
from .columns import Coded, as_matrix, columns_of, is_missing, label_of, library_of, numbers_of

# Up to so many rows are quicker to look up value by value.
_FEW_ROWS = 4
# From so many codes on, their columns are read on several threads.
_THREADED_CELLS = 2**21


def sorted_levels(values: np.ndarray, missing: tuple[Any, ...], label: Any) -> np.ndarray:
    """As OneHotEncoder has them: the distinct values in order, and then the missing one."""
    levels = values[_rising(values, label)]
    return _with_missing(levels[np.r_[True, levels[1:] != levels[:-1]][: len(levels)]], missing)


def _rising(values: np.ndarray, label: Any) -> Any:
    """An index that sorts them."""
    try:
        if (values[1:] > values[:-1]).all():
            return slice(None)
        if values.dtype != object:
            return values.argsort()
        # Python compares strings several times as quickly as NumPy does.
        return np.array(sorted(range(len(values)), key=values.tolist().__getitem__))
    except TypeError:
        kinds = ", ".join(sorted({type(value).__name__ for value in values}))
        raise ValueError(f"Column {label!r} of X mixes values of the types {kinds}.") from None


def _with_missing(levels: np.ndarray, missing: tuple[Any, ...]) -> np.ndarray:
    if not missing:
        return levels
    if levels.dtype.kind in "Mm":
        return np.append(levels, np.array("NaT", levels.dtype))
    if (
        levels.dtype.kind in "iuf"
        and (levels.astype(np.float64).astype(levels.dtype) == levels).all()
    ):
        return np.append(levels, np.nan)
    return np.append(levels.astype(object), np.array(missing, dtype=object))


def _places_among(levels: np.ndarray, values: np.ndarray, label: Any) -> np.ndarray:
    """Of values that are not missing; -1 for one that is no level."""
    known = levels[:-1] if is_missing(levels[-1]) else levels
    if not (len(known) and len(values)):
        return np.full(len(values), -1)
    if values.dtype == known.dtype and np.array_equal(values, known):
        return np.arange(len(known))
    try:
        if known.dtype == object:
            values = values.astype(object, copy=False)
        elif values.dtype == object:
            values = np.array(values.tolist(), known.dtype if known.dtype.kind in "Mm" else None)
        if known.dtype != object and (known.dtype.kind in "biuf") != (values.dtype.kind in "biuf"):
            raise TypeError
        places = np.minimum(known.searchsorted(values), len(known) - 1)
        return np.where(known[places] == values, places, -1)
    except (TypeError, ValueError):
        raise ValueError(
            f"Column {label!r} of X had values like {known[:1].tolist()[0]!r} in the fit, and now "
            f"has {values[:1].tolist()[0]!r}, of another type."
        ) from None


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

    def __init__(self, levels: Mapping[int, np.ndarray], n_columns: int) -> None:
        self.levels, self.sizes = levels, np.ones(n_columns, dtype=np.intp)
        self.sizes[list(levels)] = list(map(len, levels.values()))
        self.firsts = (self.sizes.cumsum() - self.sizes).tolist()

    @classmethod
    def of(cls, estimator: Any) -> "Encoding | None":
        """That of a fitted model, if it has categories."""
        if (mask := getattr(estimator, "is_categorical_", None)) is None:
            return None
        return cls(dict(zip(np.flatnonzero(mask).tolist(), estimator.categories_)), len(mask))

    def record(self, estimator: Any) -> None:
        estimator.categories_ = list(self.levels.values())
        estimator.is_categorical_ = np.isin(np.arange(len(self.sizes)), list(self.levels))

    def _level_by_code(self, place: int, coded: Coded, X: Any) -> np.ndarray:
        """Its last entry is for the code -1. An entry of -1 marks a value that is no level."""
        levels, by_code = self.levels[place], np.full(coded.n_codes + 1, -1, np.int32)
        by_code[coded.used] = _places_among(levels, coded.values, _Label(X, place))
        by_code[-1] = len(levels) - 1 if is_missing(levels[-1]) else -1
        return by_code

    def table(self, X: Any) -> Table:
        """For rows whose every value is a level."""
        fields = []
        for place, column in enumerate(columns_of(X)):
            if place in self.levels:
                by_code = self._level_by_code(place, coded := column.coded(), X)
                cells = _recoded(coded, by_code[coded.used], self.sizes[place])
            else:
                cells = numbers_of(column, X, place)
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
                levels = self._level_by_code(place, coded := column.coded(), X)[coded.codes]
                rows = np.flatnonzero(levels >= 0)
                entries = np.ones(len(rows)), (rows, levels[rows])
                blocks.append(sparse.csr_array(entries, (len(levels), self.sizes[place])))
            else:
                blocks.append(sparse.csr_array(numbers_of(column, X, place)[:, None], dtype=float))
        return sparse.hstack(blocks, format="csr")

    def products(self, X: Any, weights: np.ndarray) -> np.ndarray:
        """X @ weights, which have a row for each coefficient."""
        if X.shape[0] <= _FEW_ROWS and (few := self._products_of_few(X, weights)) is not None:
            return few
        total = np.zeros((X.shape[0], *weights.shape[1:]))
        for place, column in enumerate(columns_of(X)):
            own = weights[self.firsts[place] :]
            if place not in self.levels:
                total += np.multiply.outer(numbers_of(column, X, place), own[0], dtype=np.float64)
                continue
            by_code = self._level_by_code(place, coded := column.coded(), X)
            by_value = own[by_code]
            by_value[by_code < 0] = 0.0
            total += by_value.take(coded.codes, axis=0)
        return total

    def _products_of_few(self, X: Any, weights: np.ndarray) -> np.ndarray | None:
        """None unless every value is a plain string or a finite number, of its levels' kind."""
        library = library_of(X)
        if library == "pandas":
            rows = X.to_numpy(object).tolist()
        else:
            rows = X.rows() if library else X.tolist()
        total = np.zeros((len(rows), *weights.shape[1:]))
        for number, row in enumerate(rows):
            places, values = [], []
            for place, value in enumerate(row):
                is_number = type(value) in (int, float, bool) and value - value == 0
                if (levels := self.levels.get(place)) is None:
                    if not is_number:
                        return None
                    places.append(self.firsts[place])
                    values.append(value)
                    continue
                is_text = type(value) is str and type(levels[0]) is str
                if not (is_text or (is_number and levels.dtype.kind in "biuf")):
                    return None
                known = levels[:-1] if is_missing(levels[-1]) else levels
                if (at := known.searchsorted(value)) < len(known) and known[at] == value:
                    places.append(self.firsts[place] + at)
                    values.append(1.0)
            total[number] = np.array(values, dtype=np.float64) @ weights[places]
        return total


class _Label:
    """A column's name in an error, which is looked up only if there is one."""

    def __init__(self, X: Any, place: int) -> None:
        self.X, self.place = X, place

    def __repr__(self) -> str:
        return repr(label_of(self.X, self.place))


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

    def read(place: int) -> tuple[np.ndarray, np.ndarray] | None:
        if not is_encoded(choice, (own := columns[place].coded()).values):
            return None
        order = _rising(own.values, _Label(X, place))
        levels = _with_missing(own.values[order], own.missing)
        in_order = own._replace(used=own.used[order])
        return levels, _recoded(in_order, np.arange(len(own.used)), len(levels))

    if X.shape[0] * len(places) >= _THREADED_CELLS and (count := n_threads()) > 1:
        with ThreadPoolExecutor(count) as pool:
            results = list(pool.map(read, places))
    else:
        results = list(map(read, places))
    if not (found := {place: each for place, each in zip(places, results) if each}):
        return None
    encoding = Encoding({place: levels for place, (levels, _) in found.items()}, len(columns))
    cells = [
        found[place][1] if place in found else numbers_of(column, X, place)
        for place, column in enumerate(columns)
    ]
    return encoding, encoding._table_of(cells)
