"""Gram matrices, and the solves and descents on them, against NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem import Design
from sklearn_asaga._problem.data import gram, source
from sklearn_asaga._problem.data.moments import Moments
from tests.core import as_dense, example
from tests.kernels.test_sweeps import SHAPE, STORAGES


def centred_slots(X, design):
    rows = np.c_[np.ones(X.shape[0]), as_dense(X[:, design.columns[1:]])]
    rows[:, : len(design.centres)] -= design.centres
    return rows


@pytest.mark.parametrize("by_blas", [False, True])
@pytest.mark.parametrize("n_targets", [0, 1, 6])
@pytest.mark.parametrize("chosen", [slice(None), slice(7, 30), slice(0, None, 3), slice(5, 6)])
@pytest.mark.parametrize("storage", STORAGES)
def test_products(storage, chosen, n_targets, by_blas, monkeypatch):
    if by_blas:
        monkeypatch.setattr(gram, "BLAS_COLUMNS", 0)
        monkeypatch.setattr(gram, "_THREADED_BLAS_COLUMNS", 0)
        monkeypatch.setattr(gram, "_BLOCK_CELLS", 1000)
    X, rng = STORAGES[storage](example(shape=SHAPE).X), np.random.default_rng(0)
    design = Design(X, fit_intercept=True, n_threads=3)
    slots, scales = np.arange(design.n_slots)[chosen].copy(), rng.integers(3, size=SHAPE[0]) / 2
    targets, origins = rng.normal(size=(SHAPE[0], n_targets)), rng.normal(size=n_targets)
    found = gram.products(design, slots, scales, targets, origins)
    rows = centred_slots(X, design)[:, slots] * scales[:, None]
    centred = (targets - origins) * scales[:, None]
    assert_allclose(found.gram, rows.T @ rows, atol=1e-10)
    assert_allclose(found.cross, centred.T @ rows, atol=1e-10)
    assert_allclose(found.squares, np.sum(centred**2, axis=0), rtol=1e-12)


def test_a_gram_matrix_is_extended_by_the_columns_that_it_lacks():
    X, weights = example(shape=SHAPE, dense=True).X, 1 + np.arange(SHAPE[0]) % 3
    design, known, slots = Design(X, weights, fit_intercept=True), np.arange(2, 50), np.r_[:40, 55]
    rows = centred_slots(X, design) * np.sqrt(weights / weights.mean())[:, None]
    whole = rows.T @ rows
    found = gram.extended_gram(design, known, whole[np.ix_(known, known)], slots)
    assert_allclose(found, whole[np.ix_(slots, slots)], atol=1e-10)


@pytest.mark.parametrize("storage", ["dense", "csr", "centred"])
def test_moments_of_parts_join_without_cancellation(storage):
    X, rng = STORAGES[storage](example(shape=(90, 40, 2)).X), np.random.default_rng(0)
    if storage == "dense":
        X[:, 0] += 1e9
        X[0, 1] = 1e12  # in the part that is left out
    y, weights = 1e6 + rng.normal(size=(90, 2)), rng.uniform(1, 5, 90)
    parts = [
        Moments.of(
            Design(X, weights, fit_intercept=True, rows=rows), np.arange(X.shape[1]), y[rows]
        )
        for rows in (np.arange(10, 15), np.arange(15, 90))
    ]
    joined, table = Moments.joined(parts), np.c_[as_dense(X), y][10:]
    expected = np.cov((table - table[0]).T, aweights=weights[10:], bias=True)
    assert_allclose(joined.gram, expected[:-2, :-2], atol=1e-13)
    assert_allclose(joined.cross, expected[-2:, :-2], atol=1e-13)
    assert_allclose(joined.variances, expected.diagonal()[-2:], rtol=1e-12)
    means = np.r_[joined.column_means, joined.target_means]
    assert_allclose(means, np.average(table, axis=0, weights=weights[10:]), rtol=1e-14, atol=1e-15)


def _columns(kind, rng):
    noise = rng.standard_normal((25 if kind == "wide" else 200, 60))
    if kind == "smooth":
        return noise.cumsum(axis=1).cumsum(axis=1) / 100
    if kind == "repeated":
        return np.c_[noise[:, :20], noise[:, :20], -noise[:, :19], np.zeros(200)]
    return noise


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("l2_share", [0.0, 0.5])
@pytest.mark.parametrize("kind", ["plain", "smooth", "repeated", "wide"])
@pytest.mark.parametrize("n_penalties", [1, 30])
def test_quadratics_end_on_their_optimality_conditions(n_penalties, kind, l2_share, positive):
    rng = np.random.default_rng(0)
    X = _columns(kind, rng)
    matrix, linear = X.T @ X, (X @ rng.uniform(-1, 2, 60) + rng.standard_normal(len(X))) @ X
    factors, is_bounded = np.r_[0.0, rng.uniform(0.5, 2, 59)], positive & (np.arange(60) > 0)
    l1 = np.abs(linear).max() * np.geomspace(1e-4, 1, n_penalties)[::-1].copy()
    solutions = kernels.minimise_quadratics(
        matrix, linear[None], factors, factors, is_bounded, l1, l2_share * l1, np.zeros(60), 0.0
    )
    for x, weight in zip(solutions, l1[:, None] * factors):
        slope = matrix @ x - linear + l2_share * weight * x
        outside = np.maximum(np.where(is_bounded, -slope, np.abs(slope)) - weight, 0)
        assert np.abs(np.where(x, slope + weight * np.sign(x), outside)).max() < 1e-7 * l1.min()
        assert (x[is_bounded] >= 0).all()
    assert np.count_nonzero(solutions[-1]) > 1


@pytest.mark.parametrize("n_roots", [1, 5])
@pytest.mark.parametrize("size", [1, 8, 203])
def test_solves_with_stored_factors(size, n_roots):
    rng = np.random.default_rng(0)
    roots = np.triu(np.eye(size) + rng.random((n_roots, size, size)) / size).astype(np.float32)
    vectors = rng.standard_normal((5, size))
    matrices = roots.astype(float).transpose(0, 2, 1) @ roots
    expected = np.linalg.solve(matrices, vectors[:, :, None])[:, :, 0]
    kernels.solve_each(roots, vectors, 3)
    assert_allclose(vectors, expected, atol=1e-12)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("view", [np.asfortranarray, lambda X: X[::-2, 3::2], lambda X: X[:1].T])
def test_any_layout_is_copied_into_rows(view, dtype):
    source = view(np.arange(1301 * 257, dtype=dtype).reshape(1301, 257))
    assert_array_equal(kernels.copy_into_rows(source, np.empty(source.shape, dtype), 3), source)


@pytest.mark.parametrize("size", [0, 1, 4096, 70_001])
def test_spreads_and_fills_are_those_of_numpy(size):
    values = np.maximum(np.random.default_rng(0).standard_normal(size), 0)
    expected = values.sum(), values[values > 0].min(initial=np.inf), values.max(initial=0)
    assert_allclose(kernels.spread_of(values, 3), expected, rtol=1e-12)
    assert_array_equal(kernels.filled((size, 2), 1.5, 3), np.full((size, 2), 1.5), strict=True)


@pytest.mark.parametrize("n_threads", [1, 8, 40])
@pytest.mark.parametrize(("width", "n_targets"), [(4, 0), (4, 3), (20, 17)])
@pytest.mark.parametrize("storage", STORAGES)
def test_residual_product(storage, width, n_targets, n_threads, monkeypatch):
    monkeypatch.setattr(source, "FEWEST_PARALLEL_ENTRIES", 0)
    X, rng = STORAGES[storage](example(shape=SHAPE).X), np.random.default_rng(0)
    design = Design(X, rng.integers(3, size=SHAPE[0]), fit_intercept=True, n_threads=n_threads)
    rows, weights = design.source.select(centred_slots(X, design)), design.source.weights[:, None]
    points, origins = rng.normal(size=(design.n_slots, width)), rng.normal(size=n_targets)
    targets, residuals = rng.normal(size=(len(rows), n_targets)), rows @ points
    residuals[:, :n_targets] -= targets - origins
    product, squares = kernels.residual_product(design.compiled, points, targets, origins)
    assert_allclose(product, rows.T @ (weights * residuals), rtol=1e-9, atol=1e-8)
    assert_allclose(squares, np.sum(weights * residuals**2, axis=0), rtol=1e-10)
