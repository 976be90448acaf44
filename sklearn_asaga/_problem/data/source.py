"""The user's matrix, as arrays that the kernels may read, and the checks of its structure."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ..._kernels import kernels
from .table import Table

# A row's number is kept in 32 bits. Counts of entries have 64.
_MOST_ROWS = 2**31 - 1
# Four times a column's number must fit in 32 bits.
_MOST_COLUMNS = 2**29 - 16
# A pass over fewer sparse entries is done before a thread has woken and found a core.
FEWEST_PARALLEL_ENTRIES = 2**18
_CSR_ENTRY_BYTES = 12
GAP_REMEDY = "Fit with handle_missing='indicator', or impute or drop the missing values first."
BAD_INDPTR = "X is not a valid sparse matrix: its indptr must rise from 0 to the number of entries."


def bad_index(size: int, axis: str = "column") -> str:
    return f"X is not a valid sparse matrix: it has {axis} indices out of range [0, {size})."


def _check_range(indices: np.ndarray, size: int, axis: str) -> None:
    if indices.size and not (indices.min() >= 0 and indices.max() < size):
        raise ValueError(bad_index(size, axis))


def _check_lengths(X: Any, n_major: int) -> None:
    if len(X.indices) != len(X.data):
        raise ValueError("X is not a valid sparse matrix: its data and indices differ in length.")
    if len(X.indptr) != n_major + 1 or X.indptr[0] != 0 or not 0 <= X.indptr[-1] <= len(X.data):
        raise ValueError(BAD_INDPTR)


def check_sparse_structure(X: Any) -> None:
    """Refuse a matrix on which SciPy's own unchecked loops would leave their arrays."""
    if not sparse.issparse(X) or X.ndim != 2:
        return
    n_rows, n_columns = X.shape
    if X.format == "coo":
        if not len(X.row) == len(X.col) == len(X.data):
            raise ValueError("X is not a valid sparse matrix: its arrays differ in length.")
        _check_range(X.row, n_rows, "row")
        _check_range(X.col, n_columns, "column")
    elif X.format in ("csr", "csc", "bsr"):
        if X.format == "bsr":
            n_rows, n_columns = n_rows // X.blocksize[0], n_columns // X.blocksize[1]
        by_column = X.format == "csc"
        _check_lengths(X, n_columns if by_column else n_rows)
        if np.any(X.indptr[1:] < X.indptr[:-1]):
            raise ValueError(BAD_INDPTR)
        size, axis = (n_rows, "row") if by_column else (n_columns, "column")
        _check_range(X.indices[: X.indptr[-1]], size, axis)


def _plain(array: np.ndarray, dtype: Any) -> np.ndarray:
    return np.require(array, dtype, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])


@dataclass(frozen=True)
class Source:
    """A CSR matrix, a row-major one or a Table; the rows of it to fit on, and their weights."""

    values: np.ndarray  # empty for a Table
    indices: np.ndarray | None
    indptr: np.ndarray | None
    n_stored_rows: int
    n_columns: int
    subset: np.ndarray | None = None
    weights: np.ndarray | None = None
    n_threads: int = 1
    table: Table | None = None

    @classmethod
    def of(cls, X: Any) -> "Source":
        if isinstance(X, Source):
            return replace(X, subset=None, weights=None)
        if X.shape[0] > _MOST_ROWS or X.shape[1] > _MOST_COLUMNS:
            raise ValueError(
                f"X has shape {X.shape}; the limits are {_MOST_ROWS:,} rows and "
                f"{_MOST_COLUMNS:,} columns."
            )
        if isinstance(X, Table):
            return cls(np.zeros(0), None, None, *X.shape, table=X)
        dtype = np.float32 if X.dtype.itemsize == 4 and X.dtype.kind == "f" else np.float64
        if not sparse.issparse(X):
            return cls(_plain(X, dtype), None, None, *X.shape)
        if X.format != "csr":
            raise TypeError(f"Expected a CSR matrix, not {X.format}.")
        _check_lengths(X, X.shape[0])
        index = np.int32 if X.indices.dtype == X.indptr.dtype == np.int32 else np.int64
        values, indices = X.data[: X.indptr[-1]], X.indices[: X.indptr[-1]]
        return cls(_plain(values, dtype), _plain(indices, index), _plain(X.indptr, index), *X.shape)

    @property
    def compiled(self) -> "kernels.Rows":
        return kernels.Rows(
            self.values, self.indices, self.indptr, self.n_stored_rows, self.n_columns,
            self.subset, self.weights, self.n_threads, FEWEST_PARALLEL_ENTRIES,
            self.table.fields if self.table else (),
        )  # fmt: skip

    @property
    def n_rows(self) -> int:
        return self.n_stored_rows if self.subset is None else len(self.subset)

    @property
    def is_dense(self) -> bool:
        return self.indices is None and self.table is None

    @property
    def n_stored(self) -> int:
        """Entries, of all stored rows. A Table's zeros count too."""
        return self.table.size if self.table else self.values.size

    @property
    def nbytes(self) -> int:
        """A Table counts as its CSR matrix would, so that both get the same plans."""
        if self.table:
            return _CSR_ENTRY_BYTES * self.table.size
        return self.values.nbytes + (0 if self.indices is None else self.indices.nbytes)

    def select(self, per_row: Any) -> Any:
        """The values of the rows fitted on, from one value for each stored row."""
        return per_row if self.subset is None else per_row[self.subset]

    def row_lengths(self) -> np.ndarray:
        """The entries of each sparse row that is fitted on."""
        if self.table is None:
            assert self.indptr is not None
            return self.select(np.diff(self.indptr))
        lengths = np.full(self.n_stored_rows, len(self.table.fields), dtype=np.int32)
        for field in self.table.fields:
            lengths -= False if field.numbers is None else field.values() == 0
        return self.select(lengths)

    def first_row(self) -> np.ndarray:
        stored = 0 if self.subset is None else self.subset[0]
        if self.table:
            return self.table[[stored]].toarray()[0]
        if self.indices is None or self.indptr is None:
            return self.values[stored].astype(np.float64)
        entries = slice(self.indptr[stored], self.indptr[stored + 1])
        row = np.zeros(self.n_columns)
        row[self.indices[entries]] = self.values[entries]
        return row

    def explain_non_finite(self) -> ValueError:
        """Name the cause of a sum of squares that is not finite."""
        arrays = [self.values]
        if self.table:
            arrays = [field.values() for field in self.table.fields if field.numbers is not None]
        lowest, highest = np.min([a.min() for a in arrays]), np.max([a.max() for a in arrays])
        if np.isnan(lowest):
            return ValueError(f"Input X contains NaN. {GAP_REMEDY}")
        if np.isinf(lowest) or np.isinf(highest):
            return ValueError("Input X contains infinity.")
        return ValueError(
            f"Input X contains values too large to fit on ({max(highest, -lowest):.3g}): "
            "their squares overflow. Rescale those columns."
        )
