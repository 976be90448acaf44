"""Dense input that is nearly all zeros, such as indicators, as CSR and without a dense copy."""

from typing import Any

import numpy as np
from scipy import sparse

from .columns import columns_of
from .libraries import has_only_numbers, library_of

# Below this share of non-zeros, sparse passes take a fifth of the time of dense ones, or less.
_MOST_DENSITY = 1 / 16
# A smaller matrix is fitted in milliseconds as it is.
_FEWEST_CELLS = 2**20
# The rows from which the density is judged.
_SAMPLED_ROWS = 64
# The cells that are read at once, which bounds the temporary memory.
_BLOCK_CELLS = 2**22
# Fetching a frame's column takes as long as reading about this many of its cells.
_FEWEST_FRAME_ROWS = 1000


class FromDense(sparse.csr_array):
    """The entries of an X that the user gave as dense."""


def _lines_to_csr(lines: np.ndarray, dtype: Any) -> sparse.csr_array:
    width, places, values = lines.shape[1], [], []
    for first in range(0, len(lines), height := 1 + _BLOCK_CELLS // width):
        block = lines[first : first + height].ravel()
        found = np.flatnonzero(block if block.dtype == bool else block != 0)
        places.append(found + first * width)
        values.append(block[found].astype(dtype))
    flat = np.concatenate(places)
    starts = flat.searchsorted(width * np.arange(len(lines) + 1))
    return _csr(np.concatenate(values), flat % width, starts, lines.shape)


def _csr(
    values: np.ndarray, indices: np.ndarray, starts: np.ndarray, shape: Any
) -> sparse.csr_array:
    index = np.int32 if max(len(values), *shape) < 2**31 else np.int64
    return sparse.csr_array((values, indices.astype(index), starts.astype(index)), shape=shape)


def _columns_to_csr(columns: list[np.ndarray], dtype: Any) -> sparse.csr_array:
    rows = [np.flatnonzero(cells if cells.dtype == bool else cells != 0) for cells in columns]
    values = np.concatenate([cells[own] for cells, own in zip(columns, rows)], dtype=dtype)
    starts, shape = np.cumsum([0, *map(len, rows)]), (len(columns), len(columns[0]))
    return _csr(values, np.concatenate(rows), starts, shape).T.tocsr()


def _has_plain_numbers(X: Any, library: str | None) -> bool:
    if library in ("polars", "pyarrow"):
        return has_only_numbers(X)
    kinds = set(X.dtypes) if library else {X.dtype}
    return all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds)


def without_zeros(X: Any) -> FromDense | None:
    """None unless X is large, plain numbers, and nearly all zeros."""
    library = library_of(X)
    if not (library or (type(X) in (np.ndarray, np.memmap) and X.ndim == 2)):
        return None
    n_rows, n_columns = X.shape
    if n_rows * n_columns < _FEWEST_CELLS or not _has_plain_numbers(X, library):
        return None
    sample = getattr(X, "iloc", X)[:: 1 + n_rows // _SAMPLED_ROWS]
    if np.mean(np.asarray(sample, dtype=np.float64) != 0) > _MOST_DENSITY:
        return None
    if library and n_rows >= _FEWEST_FRAME_ROWS:
        columns = [column.as_array() for column in columns_of(X)]
        if any(cells.dtype == object for cells in columns):  # booleans with missing values
            return None
        kinds = {cells.dtype for cells in columns}
        if len(kinds) > 1 or columns[0].flags.c_contiguous:
            return FromDense(_columns_to_csr(columns, _float_type(np.result_type(*kinds))))
    if (array := np.asarray(X)).dtype == object:
        return None
    if array.flags.f_contiguous:
        return FromDense(_lines_to_csr(array.T, _float_type(array.dtype)).T)
    return FromDense(_lines_to_csr(array, _float_type(array.dtype)))


def _float_type(dtype: np.dtype) -> type:
    return np.float32 if dtype == np.float32 else np.float64
