"""Clusters of rows, and the fixed effects that lie within them."""

from typing import Any

import numpy as np
from scipy import sparse

from ..._estimators.frames.columns import columns_of
from ..._estimators.frames.libraries import as_matrix, library_of
from ..._estimators.search.free_levels import factor_numbers


def cluster_numbers(clusters: Any, n_rows: int, rows: np.ndarray) -> np.ndarray:
    """From 0, for the `rows` that count."""
    if hasattr(clusters, "to_frame"):
        clusters = clusters.to_frame()
    elif not library_of(clusters):
        clusters = np.asarray(clusters)
        clusters = clusters[:, None] if clusters.ndim == 1 else clusters
    if clusters.shape != (n_rows, 1):
        raise ValueError(f"clusters must have one label for each of X's {n_rows} rows.")
    coded = columns_of(as_matrix(clusters))[0].coded()
    if coded.missing:
        raise ValueError("clusters has missing labels. Every row must be in a cluster.")
    numbers = np.unique(coded.codes[rows], return_inverse=True)[1]
    if not numbers.any():
        raise ValueError("Clustered standard errors need at least 2 clusters.")
    return numbers


def nested_columns(X: Any, clusters: np.ndarray, is_absorbed: np.ndarray) -> np.ndarray:
    """Mark the absorbed columns of those factors whose every level lies within one cluster."""
    X = sparse.csr_array(X, copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
    of_entries, some = np.repeat(clusters, np.diff(X.indptr)), np.zeros(X.shape[1], clusters.dtype)
    some[X.indices] = of_entries
    factors = factor_numbers(X)
    is_crossed = np.zeros(factors[-1] + 1, dtype=bool)
    is_crossed[factors[X.indices[of_entries != some[X.indices]]]] = True
    return is_absorbed & ~is_crossed[factors]
