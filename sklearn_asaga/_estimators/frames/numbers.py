"""The columns that are no categories: as numbers, or an error that names the column."""

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

import numpy as np

from ..._problem.data.source import GAP_REMEDY
from .columns import Column, columns_of, is_missing
from .libraries import has_only_numbers, library_of
from .texts import CODE

_Read = TypeVar("_Read")
# An error describes this many columns in full, and only names the others.
_MOST_DESCRIBED = 30


def _not_numbers(column: Column, cause: Any, remedy: str = "") -> ValueError:
    return ValueError(
        f"Column {column.label!r} of X is not numbers: {cause}. If it is a category, name it in "
        f"categorical_features, as in categorical_features=[{column.label!r}], when you fit. "
        f"{remedy or 'Otherwise convert it to numbers, or drop it.'}"
    )


def numbers_of(column: Column, takes_gaps: bool = False, takes_codes: bool = True) -> np.ndarray:
    """As float32 or float64, and where they lie if they are that. Only a gap may be not finite."""
    cells = column.as_array()
    if not takes_codes and cells.dtype.kind in "OUT":
        texts = (cell for cell in cells.tolist() if isinstance(cell, str))
        if code := next(filter(CODE.fullmatch, texts), None):
            remedy = "To read it as numbers, convert it or pass categorical_features=None."
            raise _not_numbers(column, f"it holds text like {code!r}", remedy)
    try:
        if cells.ndim > 1:
            raise TypeError("each of its cells holds several values")
        if cells.dtype == object:
            if not np.isscalar(first := cells[0]) and hasattr(first, "__len__"):
                raise TypeError(f"it holds values of type {type(first).__name__}")
            cells = np.where(np.fromiter(map(is_missing, cells), bool), np.nan, cells)
        if cells.dtype.kind == "c":
            raise TypeError("Complex data not supported")
        if cells.dtype.kind in "Mm":
            raise TypeError(f"it holds {cells.dtype}")
        is_short = cells.dtype.kind in "biu" and cells.itemsize <= 2
        dtype = np.float32 if is_short or cells.dtype == np.float32 else np.float64
        numbers = np.require(cells, dtype, ["A", "E"])
    except (TypeError, ValueError) as error:
        raise _not_numbers(column, error) from None
    if np.isinf(numbers).any() if takes_gaps else not np.isfinite(numbers).all():
        is_gap = not takes_gaps and np.isnan(numbers).any()
        raise ValueError(
            f"Input X contains {'NaN' if is_gap else 'infinity'}, in column {column.label!r}. "
            + (GAP_REMEDY if is_gap else "Replace or drop such values first.")
        )
    return numbers


def attempt(read: Callable[..., _Read], *arguments: Any) -> _Read | ValueError:
    try:
        return read(*arguments)
    except ValueError as error:
        return error


def without_faults(results: Iterable[_Read | ValueError]) -> list[_Read]:
    """One for each column. If some are errors, raise one that holds them all."""
    results = list(results)
    if len(faults := [each for each in results if isinstance(each, ValueError)]) == 1:
        raise faults[0]
    if faults:
        lines = [f"- {fault}" for fault in faults[:_MOST_DESCRIBED]]
        lines += [f"- {str(fault).partition('. ')[0]}." for fault in faults[_MOST_DESCRIBED:]]
        raise ValueError("\n".join([f"{len(faults)} columns of X cannot be used.", *lines]))
    return results  # type: ignore[return-value]


def reads_codes(estimator: Any) -> bool:
    """Whether it takes text such as "00501" for a number."""
    return estimator.categorical_features is None or not estimator._checks_times


def _all_numbers(X: Any, takes_codes: bool = True) -> list[np.ndarray]:
    return without_faults(attempt(numbers_of, each, False, takes_codes) for each in columns_of(X))


def as_numbers(X: Any, takes_codes: bool) -> np.ndarray | None:
    """Read by column, if X is a frame or an array that has other types than those of numbers.

    Converted whole, dates would become numbers in one library and an error in the next.
    """
    if library_of(X):
        is_odd = not has_only_numbers(X)
    else:
        is_odd = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "MmUS"
    if not (is_odd and all(X.shape)):
        return None
    return np.stack(_all_numbers(X, takes_codes), axis=1, dtype=np.float64)


def explain_bad_column(X: Any) -> None:
    """Raise an error that names the columns of a frame that are not finite numbers."""
    if library_of(X) and all(X.shape):
        _all_numbers(X)
