"""The column statistics of a matrix so wide that all threads share one set."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from benchmarks.workloads import zipf
from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem import Design


@pytest.fixture
def X(monkeypatch):
    monkeypatch.setattr(kernels, "gather_stats", None)
    short, _ = zipf(6000, 400_000, 40)
    # More than a turn's entries.
    long = sparse.random_array((1, 400_000), density=0.1, random_state=0)
    return sparse.vstack([short[:99], long, short[99:]], "csr")


@pytest.mark.parametrize("index_type", [np.int32, np.int64])
@pytest.mark.parametrize("n_threads", [4, 7])
def test_the_statistics_are_those_of_numpy(X, index_type, n_threads):
    X.indices, X.indptr = X.indices.astype(index_type), X.indptr.astype(index_type)
    rows, weights = np.arange(1, X.shape[0], 2), np.linspace(0.5, 1.5, X.shape[0])
    design = Design(X, weights, fit_intercept=False, rows=rows, n_threads=n_threads)
    used, columns = X[rows], design.columns[1:]
    assert_array_equal(np.sort(columns), np.unique(used.indices))
    assert_array_equal(design.counts[1:], np.bincount(used.indices)[columns])
    assert_allclose(design.unit * design.squares[1:], (weights[rows] @ used.power(2))[columns])
    assert design.longest_row == 40_000
    assert not design.all_ones
    assert Design(X.sign(), None, fit_intercept=False, n_threads=n_threads).all_ones


def test_a_duplicate_in_an_unsorted_row_is_summed(X):
    X.indices[X.indptr[100] - 1] = X.indices[X.indptr[99]]
    design = Design(X, None, fit_intercept=False, n_threads=7)
    assert design.n_entries == len(X.data) - 1


@pytest.mark.parametrize("row", range(200, 6000, 700))
def test_a_duplicate_is_found_in_a_column_whose_rows_come_out_of_order(X, row):
    entries = X.indices[X.indptr[row] : X.indptr[row + 1]]
    frequent = entries[np.bincount(X.indices)[entries].argmax()]
    entries[np.flatnonzero(entries != frequent)[0]] = frequent
    assert Design(X, None, fit_intercept=False, n_threads=7).n_entries == len(X.data) - 1


@pytest.mark.parametrize(
    ("array", "at", "value", "message"),
    [
        ("indices", -1, 400_000, "out of range"),
        ("indices", 5000, -1, "out of range"),
        ("indptr", 3000, 10**9, "indptr"),
        ("indptr", 3000, 0, "indptr"),
        ("data", 5000, np.nan, "NaN"),
    ],
)
def test_a_broken_matrix_is_refused(X, array, at, value, message):
    getattr(X, array)[at] = value
    with pytest.raises(ValueError, match=message):
        Design(X, None, fit_intercept=False, n_threads=7)
