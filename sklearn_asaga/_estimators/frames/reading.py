"""Read a frame or a dense array into Cells: to learn its levels, or to match it to a model's."""

import reprlib
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from .cells import UNSEEN_REMEDY, Cells, Key, require_room
from .choice import Roles
from .columns import Coded, Column, columns_of, is_missing
from .encoding import Encoding, Term
from .levels import EXACT_INTEGERS, known_levels, missing_level, places_among, ranked, with_missing
from .libraries import library_of
from .numbers import attempt, numbers_of, reads_codes, without_faults
from .texts import is_a_category

# Up to this many rows are quicker to look up value by value.
_FEW_ROWS = 4
# From this many codes on, their columns are read on several threads.
_THREADED_CELLS = 2**21
# Below this size, even float32 tells integers apart.
_EXACT_IN_FLOATS = 2**24


def _recoded(coded: Coded, levels: np.ndarray, n_levels: int) -> np.ndarray:
    """Each row's level, given that of each used code. The column's own codes serve if they can."""
    # Read without its sign, -1 must still be beyond all other levels.
    has_room = not coded.missing or n_levels <= 2 ** (8 * coded.codes.itemsize)
    if has_room and np.array_equal(levels, coded.used):
        return coded.codes
    by_code = np.empty(coded.n_codes + 1, np.min_scalar_type(n_levels - 1))
    by_code[coded.used], by_code[-1] = levels, n_levels - 1
    return by_code.take(coded.codes)


def read_numbers(estimator: Any, column: Column, takes_gaps: bool, is_known: bool) -> np.ndarray:
    """The gaps of an offset or an exposure, which `is_known`, get an error of their own later."""
    return numbers_of(column, takes_gaps or is_known, reads_codes(estimator))


def crosses_of(encoding: Encoding) -> list[Term]:
    terms = map(encoding.term_of, encoding.interactions)
    return [term for term in terms if len(term.categories) > 1]


def learn_levels(
    estimator: Any, X: Any, roles: Roles, n_threads: Callable[[], int]
) -> tuple[Cells, Encoding]:
    """`X` is a result of `as_matrix`. The encoding lacks only the means."""
    columns, n_rows = columns_of(X), X.shape[0]
    categories, texts = set(roles.categories), set(roles.texts)
    takes_gaps = estimator.handle_missing == "indicator"

    def read(place: int) -> tuple[np.ndarray, np.ndarray | None]:
        column = columns[place]
        if place in categories or (place in texts and column.has_text()):
            coded = column.coded()
            if place in categories or is_a_category(coded.values, n_rows, column.label):
                known, of_used = ranked(coded.values, column.label)
                levels = with_missing(known, coded.missing)
                return _recoded(coded, of_used, len(levels)), levels
        return read_numbers(estimator, column, takes_gaps, place in roles.known), None

    n_coded = len(categories) + len(texts) + len(roles.interactions)
    count = n_threads() if n_rows * n_coded >= _THREADED_CELLS else 1
    with ThreadPoolExecutor(count) as pool:
        each: Any = pool.map if count > 1 else map
        found = without_faults(each(partial(attempt, read), range(len(columns))))
        levels = {place: own for place, (_, own) in enumerate(found) if own is not None}
        cells, encoding = (
            Cells([own for own, _ in found]),
            Encoding.planned(roles, levels, len(found)),
        )
        require_room(encoding, n_rows)
        terms = crosses_of(encoding)
        crosses = dict(zip((term.columns for term in terms), each(cells.learn_cross, terms)))
    return cells, encoding.with_crosses(crosses)


def level_by_code(encoding: Encoding, place: int, column: Column) -> tuple[np.ndarray, Coded]:
    """Its last entry is for the code -1. An entry of -1 marks a value that is no level."""
    levels, coded = encoding.levels[place], column.coded()
    by_code = np.full(coded.n_codes + 1, -1, np.int32)
    by_code[coded.used] = places_among(levels, coded.values, column.label, encoding.knows_zones)
    by_code[-1] = missing_level(levels)
    return by_code, coded


def match_levels(
    estimator: Any, X: Any, encoding: Encoding, takes_gaps: bool, takes_unseen: bool = True
) -> Cells:
    """`X` is a result of `as_matrix`, with the encoding's columns."""
    few = _few_cells(X, encoding, takes_gaps) if X.shape[0] <= _FEW_ROWS else None
    if few and (takes_unseen or not few.unseen):
        return few
    unseen: dict[Key, np.ndarray] = {}

    def read(place: int, column: Column) -> np.ndarray:
        if place not in encoding.levels:
            return read_numbers(estimator, column, takes_gaps, place in encoding.known)
        by_code, coded = level_by_code(encoding, place, column)
        strange = coded.values[by_code[coded.used] < 0][:100].tolist()
        if not (strange := [*strange, *coded.missing * bool(by_code[-1] < 0)]):
            return _recoded(coded, by_code[coded.used], len(encoding.levels[place]))
        if not takes_unseen:
            raise ValueError(
                f"Column {column.label!r} of X has levels that the fit never saw: "
                f"{reprlib.repr(strange)}. {UNSEEN_REMEDY}"
            )
        levels = by_code.take(coded.codes)
        unseen[place,] = levels < 0
        return levels

    columns = without_faults(attempt(read, *each) for each in enumerate(columns_of(X)))
    return Cells(columns, unseen=unseen)


def _plain_level(levels: np.ndarray, value: Any) -> int | None:
    """-1 if it is none. None unless plain equality decides."""
    if type(value) is str:
        is_plain = type(levels[0]) is str
    elif type(value) in (int, bool) and levels.dtype.kind in "biu":
        is_plain = abs(value) < EXACT_INTEGERS
    elif type(value) in (int, float) and value == value:
        is_plain = levels.dtype.kind in "iuf" and abs(value) < _EXACT_IN_FLOATS and value % 1 == 0
    else:
        return missing_level(levels) if np.ndim(value) == 0 and is_missing(value) else None
    if not is_plain:
        return None
    known = known_levels(levels)
    # In the levels' own type, or NumPy would convert them all.
    sought = np.array(value, dtype=object if type(value) is str else None).astype(known.dtype)
    at = int(known.searchsorted(sought))
    if known.dtype.kind == "f" and (known[max(at - 1, 0) : at + 2] % 1).any():
        return None  # they may be the same in a shorter type
    return at if at < len(known) and known[at] == value else -1


def _few_cells(X: Any, encoding: Encoding, takes_gaps: bool) -> Cells | None:
    """None unless each cell is a plain number, or a plain value of a category."""
    columns: list[np.ndarray] = []
    unseen: dict[Key, np.ndarray] = {}
    for place, values in enumerate(_python_columns(X)):
        if (levels := encoding.levels.get(place)) is None:
            values = [np.nan if value is None else value for value in values]
            for value in values:
                is_number = type(value) in (int, float, bool)
                if not (is_number and (value - value == 0 or (takes_gaps and value != value))):
                    return None
            columns.append(np.array(values, dtype=np.float64))
        elif None in (found := [_plain_level(levels, value) for value in values]):
            return None
        else:
            columns.append(np.array(found, dtype=np.int32))
            if -1 in found:
                unseen[place,] = columns[-1] < 0
    return Cells(columns, unseen=unseen)


def _python_value(cell: Any) -> Any:
    is_number = isinstance(cell, np.bool_ | np.number) and cell.dtype.kind != "m"
    return cell.item() if is_number else cell


def _python_columns(X: Any) -> Iterable[Sequence[Any]]:
    if (library := library_of(X)) == "pandas":
        # Not by to_numpy, which would convert all of a category's levels.
        rows = range(len(X))
        return ([_python_value(X.iat[row, at]) for row in rows] for at in range(X.shape[1]))
    if library == "pyarrow":
        return (column.to_pylist() for column in X.columns)
    if library == "polars":
        return zip(*X.rows())
    return X.T if X.dtype.kind in "Mm" else X.T.tolist()  # nanoseconds would become integers
