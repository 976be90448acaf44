"""Columns that share no row, as the indicators of one category do."""

import numpy as np
from scipy import sparse

from .source import Source


def factor_numbers(X: sparse.csr_array) -> np.ndarray:
    """Number the runs of neighbouring columns that share no row. The indices must be sorted."""
    before = np.r_[-1, X.indices[:-1]].astype(X.indices.dtype)  # the entry before, in the same row
    before[X.indptr[:-1][np.diff(X.indptr) > 0]] = -1
    nearest = np.full(X.shape[1], -1, X.indices.dtype)
    np.maximum.at(nearest, X.indices, before)
    begins, first = np.zeros(X.shape[1], dtype=bool), 0
    columns = np.flatnonzero(nearest >= 0)
    for column, neighbour in zip(columns.tolist(), nearest[columns].tolist()):
        if neighbour >= first:
            begins[column], first = True, column
    return begins.cumsum()


def category_numbers(source: Source) -> np.ndarray:
    """For each column of sparse rows: its field of a frame, or else its run of such columns."""
    if source.table:
        sizes = [field.n_levels for field in source.table.fields]
        return np.repeat(np.arange(len(sizes)), sizes)
    shape = source.n_stored_rows, source.n_columns
    X = sparse.csr_array((source.values, source.indices, source.indptr), shape=shape)
    return factor_numbers(X if X.has_sorted_indices else X.sorted_indices())
