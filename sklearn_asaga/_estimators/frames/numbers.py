"""The columns that are no categories: as numbers, or an error that names the column."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np

from .columns import Column, columns_of, is_missing
from .libraries import has_only_numbers, is_number, library_of, types_of

# Python reads "00501" and "18_24" as numbers, but nobody writes a quantity so.
_LIKE_A_CODE = re.compile(r"^\s*0\d|_")


def _not_numbers(column: Column, cause: Any, remedy: str = "") -> ValueError:
    return ValueError(
        f"Column {column.label!r} of X is not numbers: {cause}. If it is a category, name it in "
        f"categorical_features, as in categorical_features=[{column.label!r}], when you fit. "
        f"{remedy or 'Otherwise convert it to numbers, or drop it.'}"
    )


def numbers_of(column: Column) -> np.ndarray:
    """As finite float32 or float64."""
    cells = column.as_array()
    try:
        if cells.ndim > 1:
            raise TypeError("each of its cells holds several values")
        if cells.dtype == object:
            if not np.isscalar(first := cells[0]) and hasattr(first, "__len__"):
                raise TypeError(f"it holds values of type {type(first).__name__}")
            cells = np.where(np.frompyfunc(is_missing, 1, 1)(cells).astype(bool), np.nan, cells)
        if cells.dtype.kind == "c":
            raise TypeError("Complex data not supported")
        if cells.dtype.kind in "Mm":
            raise TypeError(f"it holds {cells.dtype}")
        is_short = cells.dtype.kind in "biu" and cells.itemsize <= 2
        dtype = np.float32 if is_short or cells.dtype == np.float32 else np.float64
        numbers = np.require(cells, dtype, ["C", "A", "E"])
    except (TypeError, ValueError) as error:
        raise _not_numbers(column, error) from None
    if not (np.isfinite(lowest := numbers.min()) and np.isfinite(numbers.max())):
        raise ValueError(
            f"Input X contains {'NaN' if np.isnan(lowest) else 'infinity'}, in column "
            f"{column.label!r}. Impute or drop such values first."
        )
    return numbers


def refuse_codes(X: Any, encoded: Collection[int]) -> None:
    """For a frame whose other columns are about to be fitted as numbers."""
    kinds = types_of(X)
    places = [at for at, kind in enumerate(kinds) if not (at in encoded or is_number(kind))]
    for column in map(columns_of(X).__getitem__, places) if places else ():
        texts = (cell for cell in column.as_array().tolist() if isinstance(cell, str))
        if code := next(filter(_LIKE_A_CODE.search, texts), None):
            remedy = "To read it as numbers, convert it or pass categorical_features=None."
            raise _not_numbers(column, f"it holds text like {code!r}", remedy)


def as_numbers(X: Any) -> np.ndarray | None:
    """Read by column, if X is a frame or an array that has other types than those of numbers.

    Converted whole, dates would become numbers in one library and an error in the next.
    """
    if library_of(X):
        is_odd = not has_only_numbers(X)
    else:
        is_odd = isinstance(X, np.ndarray) and X.ndim == 2 and X.dtype.kind in "MmUS"
    if not (is_odd and all(X.shape)):
        return None
    return np.stack(list(map(numbers_of, columns_of(X))), axis=1, dtype=np.float64)


def explain_bad_column(X: Any) -> None:
    """Raise an error that names the first column of a frame that is not finite numbers."""
    if library_of(X) and all(X.shape):
        for column in columns_of(X):
            numbers_of(column)
