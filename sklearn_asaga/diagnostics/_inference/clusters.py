"""Clusters of rows, and the fixed effects that lie within them."""

from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ..._estimators.frames.columns import columns_of
from ..._estimators.frames.libraries import as_matrix, library_of
from ..._problem import Table
from ..._problem.data.categories import factor_numbers

# Each further column doubles the passes over the rows.
_MOST_WAYS = 8


def cluster_numbers(clusters: Any, n_rows: int, rows: np.ndarray) -> list[np.ndarray]:
    """For each column of `clusters`: from 0, for the `rows` that count."""
    if hasattr(clusters, "to_frame"):
        clusters = clusters.to_frame()
    elif not library_of(clusters):
        clusters = np.asarray(clusters)
        clusters = clusters[:, None] if clusters.ndim == 1 else clusters
    if len(clusters.shape) != 2 or clusters.shape[0] != n_rows or not clusters.shape[1]:
        raise ValueError(f"clusters must have one label for each of X's {n_rows} rows, in columns.")
    if clusters.shape[1] > _MOST_WAYS:
        raise ValueError(f"clusters may have at most {_MOST_WAYS} columns.")
    found = []
    for column in columns_of(as_matrix(clusters)):
        if (coded := column.coded()).missing:
            raise ValueError("clusters has missing labels. Every row must be in a cluster.")
        codes = coded.codes[rows]
        found.append((np.bincount(codes) > 0).cumsum()[codes] - 1)
        if not found[-1].any():
            raise ValueError("Clustered standard errors need at least 2 clusters in each column.")
    return found


def intersections(ways: list[np.ndarray]) -> Iterator[tuple[int, np.ndarray]]:
    """The clusters that each set of columns has in common, with its sign in inclusion-exclusion."""
    for size in range(1, len(ways) + 1):
        for numbers, *others in combinations(ways, size):
            for other in others:
                numbers = np.unique(numbers * (other.max() + 1) + other, return_inverse=True)[1]
            yield (-1) ** (size - 1), numbers


def nested_columns(X: Any, clusters: np.ndarray, is_absorbed: np.ndarray) -> np.ndarray:
    """Mark the absorbed columns of those factors whose every level lies within one cluster."""
    if isinstance(X, Table):
        is_nested = np.zeros(X.shape[1], dtype=bool)
        last = clusters.max()  # a factor with fewer levels than clusters cannot lie within them
        for first, n_levels, cells, *_ in X.fields:
            if cells is None or n_levels <= last:
                continue
            some = np.zeros(n_levels, clusters.dtype)
            some[cells] = clusters
            is_nested[first : first + n_levels] = np.array_equal(some[cells], clusters)
        return is_absorbed & is_nested
    X = sparse.csr_array(X, copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
    of_entries, some = np.repeat(clusters, np.diff(X.indptr)), np.zeros(X.shape[1], clusters.dtype)
    some[X.indices] = of_entries
    factors = factor_numbers(X)
    is_crossed = np.zeros(factors[-1] + 1, dtype=bool)
    is_crossed[factors[X.indices[of_entries != some[X.indices]]]] = True
    return is_absorbed & ~is_crossed[factors]
