"""A batch's rows on the places that they touch, so that no work depends on the model's width."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from ..._problem import Design, Table, check_sparse_structure

# A sparse column is centred if its mean holds this share of its squares.
_CENTRED_SHARE = 0.9
# Fewer rows do not tell such a column from a word that they happen to share.
_FEWEST_CENTRING_ROWS = 10


class Batch(NamedTuple):
    """Its columns are measured from their origins. With an intercept, the first is all ones."""

    rows: Any  # a CSR matrix or an array
    places: np.ndarray  # of its columns

    @property
    def has_intercept(self) -> bool:
        return bool(len(self.places)) and not self.places[0]

    def weighted_squares(self, weights: np.ndarray) -> np.ndarray:
        """Of each column."""
        if not sparse.issparse(rows := self.rows):
            return np.einsum("i,iv,iv->v", weights, rows, rows)
        return weights @ sparse.csr_array((rows.data**2, rows.indices, rows.indptr), rows.shape)

    def gram(self, weights: np.ndarray) -> np.ndarray:
        scaled = self.rows * np.sqrt(weights)[:, None]
        if not sparse.issparse(scaled):
            return scaled.T @ scaled
        return (scaled.T.tocsr() @ scaled.tocsr()).toarray()


def compacted(X: Any, leading: np.ndarray, n_ones: int = 0) -> tuple[sparse.csr_array, np.ndarray]:
    """A CSR matrix on the columns that it uses, and their numbers.

    They follow a column of ones, numbered -1, if `n_ones` is 1; and the `leading` ones.
    """
    check_sparse_structure(X)
    n_rows, first, starts = X.shape[0], np.r_[[-1] * n_ones, leading].astype(np.intp), X.indptr
    indices, values = X.indices[: starts[-1]], X.data[: starts[-1]].astype(np.float64, copy=False)
    if n_ones:
        is_own = np.ones(len(indices) + n_rows, dtype=bool)
        is_own[(starts := starts + np.arange(n_rows + 1))[:-1]] = False
        own, indices, values = (indices, values), np.full(len(is_own), -1), np.ones(len(is_own))
        indices[is_own], values[is_own] = own
    index = np.int32 if len(indices) + len(first) < 2**31 else np.int64
    indices, order = indices.astype(np.intp, copy=False), np.arange(len(indices), dtype=index)
    # Only the cells that are written are ever read, and the others' memory is never touched.
    marks = np.empty(X.shape[1] + 1, index)
    marks[indices], marks[first] = order, -1
    columns = np.concatenate([first, indices[np.flatnonzero(marks.take(indices) == order)]])
    marks[columns] = np.arange(len(columns), dtype=index)
    entries = values, marks.take(indices), starts.astype(index)
    return sparse.csr_array(entries, (n_rows, len(columns))), columns


def origins_of(X: Any, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The columns that lie far from zero, and their means.

    Measured from zero they would be nearly the intercept's column, which a diagonal cannot tell.
    """
    columns = np.arange(X.shape[1] * (not sparse.issparse(X)))
    if sparse.issparse(X):
        X, columns = compacted(X, columns)
    if not len(columns):
        return columns, np.zeros(0)
    means, variances = Design(X, weights, fit_intercept=True).means_and_variances()
    is_far = is_far_from_zero(means, variances)
    if sparse.issparse(X) and X.shape[0] < _FEWEST_CENTRING_ROWS:
        is_far[:] = False
    elif isinstance(X, np.ndarray):
        is_far = ~_is_always_one(means, variances)
    order = np.flatnonzero(is_far)[np.argsort(columns[is_far])]
    return columns[order], means[order]


def _is_always_one(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """As a level is that sorted rows begin with. Later rows will lack it."""
    return (variances == 0) & (means == 1)


def is_far_from_zero(means: np.ndarray, variances: np.ndarray) -> np.ndarray:
    return (means**2 > _CENTRED_SHARE * (means**2 + variances)) & ~_is_always_one(means, variances)


def as_rows(X: Any) -> Any:
    return X.to_csr() if isinstance(X, Table) else X


def batch_of(
    X: Any, coefficients: np.ndarray | None, n_coefficients: int, centred: np.ndarray,
    origins: np.ndarray, has_intercept: bool,
) -> Batch:  # fmt: skip
    """X's columns belong to these `coefficients` of the model, or with None to all in turn."""
    n_rows, n_ones = X.shape[0], int(has_intercept)
    if not sparse.issparse(X) and coefficients is None:
        rows = np.ones((n_rows, n_ones + X.shape[1]))
        rows[:, n_ones:] = X
        rows[:, centred - 1 + n_ones] -= origins
        return Batch(rows, np.arange(1 - n_ones, 1 + X.shape[1]))
    X = X if sparse.issparse(X) else sparse.csr_array(X)
    if coefficients is not None:
        X = sparse.csr_array((X.data, coefficients[X.indices], X.indptr), (n_rows, n_coefficients))
    X, columns = compacted(X, centred - 1, n_ones)
    if len(centred):
        shifts = sparse.csr_array(np.tile(np.r_[0.0, origins], (n_rows, 1)))
        shifts.resize(X.shape)
        X = X - shifts
    return Batch(X, 1 + columns)
