"""Inputs on which stochastic solvers are known to stall, or to stop at a wrong answer."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn import datasets

from sklearn_asaga._problem import Model
from tests.core import EXACT_SOLVERS, LOSSES, as_dense, example, fit, in_each_variant
from tests.reference import Reference

SHAPE = (1000, 120, 10)
ROWS = np.arange(SHAPE[0])
every_solver = pytest.mark.parametrize("solver", EXACT_SOLVERS)
every_loss = pytest.mark.parametrize("loss", LOSSES)
one_and_four = pytest.mark.parametrize("n_threads", [1, 4])
slow = pytest.mark.slow


def base(loss="logistic"):
    return example(loss, shape=SHAPE, l2=1.0)


def with_columns(reference, *columns):
    X = sparse.hstack([reference.X, np.column_stack(columns)], format="csr")
    return replace(reference, X=X, factors=None)


def with_long_rows(reference):
    """Counts, of which a few rows have every column and huge values."""
    X = np.ceil(3 * np.abs(as_dense(reference.X)))
    X[:3] = np.random.default_rng(0).integers(1, 300, X[:3].shape)
    return replace(reference, X=sparse.csr_array(X))


def with_holes(reference):
    X = np.c_[as_dense(reference.X) * (ROWS % 7 > 0)[:, None], np.zeros((SHAPE[0], 3))]
    return replace(reference, X=sparse.csr_array(X), factors=None)


def with_rare_columns(reference):
    return with_columns(reference, *(np.isin(ROWS, [i, i + i % 2]) for i in range(0, 90, 3)))


NOISE = np.random.default_rng(1).standard_normal((3, SHAPE[0]))
HARDSHIPS = {
    "one heavy row": lambda r: replace(r, weights=np.where(ROWS == 3, 1e4, 1.0)),
    "lopsided weights": lambda r: replace(r, weights=np.where(r.y > 0, 1000, 1e-4)),
    "tiny weights": lambda r: replace(r, weights=np.full(SHAPE[0], 1e-6)),
    "offset columns": lambda r: with_columns(r, *(100 + NOISE)),
    "timestamps": lambda r: with_columns(r, 1e6 + NOISE[0]),
    "one huge column": lambda r: with_columns(r, 1e5 * expit(NOISE[0])),
    "a huge rare column": lambda r: with_columns(r, 1e5 * NOISE[0] * (ROWS % 50 == 0)),
    "long rows": with_long_rows,
    "constant column": lambda r: with_columns(r, np.full(SHAPE[0], 0.3)),
    "empty rows and columns": with_holes,
    "twin columns": lambda r: replace(
        with_columns(r, NOISE[0], NOISE[0] + 1e-4 * NOISE[1]), l2=1e-4
    ),
}


def assert_optimal(reference, result):
    """The residual is in units of each column's size, so that no column can hide behind its own."""
    assert result.warning is None
    size = max(1.0, abs(reference.X).max())
    assert reference.residual(*result.model) < 1e-10 * size * max(1, size / 1e5)
    assert result.gap < 1e-8 * reference.weights.sum()


@slow
@one_and_four
@every_solver
@every_loss
@pytest.mark.parametrize("hardship", HARDSHIPS)
def test_reaches_the_optimum(hardship, loss, solver, n_threads):
    reference = HARDSHIPS[hardship](base(loss))
    result = fit(reference, n_threads, solver=solver, tol=1e-11)
    assert result.n_threads == n_threads
    assert_optimal(reference, result)


@one_and_four
@every_solver
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("alpha", [1e-4, 1, 1e6])
def test_rare_columns_under_any_penalty(alpha, l1_ratio, solver, n_threads):
    reference = replace(with_rare_columns(base()), l1=alpha * l1_ratio, l2=alpha * (1 - l1_ratio))
    result = fit(reference, n_threads, solver=solver, tol=1e-11)
    assert_optimal(reference, result)
    clearly_zero = np.abs(reference.gradient(*result.model)[0]) < 0.999 * reference.l1
    assert not result.model.coef[clearly_zero].any()


@every_solver
@every_loss
def test_integer_weights_are_repeated_rows(loss, solver):
    small = example(loss, shape=(60, 20, 5), l2=1.0)
    repeats = np.random.default_rng(0).integers(0, 501, 60) * (np.arange(60) % 9 > 0)
    rows = np.repeat(np.arange(60), repeats)
    weighted = fit(replace(small, weights=repeats), solver=solver, tol=1e-12).model
    repeated = Reference(small.X[rows], small.y[rows], loss, l2=1.0)
    assert_allclose(weighted.coef, fit(repeated, solver=solver, tol=1e-12).model.coef, atol=1e-6)


@every_solver
def test_rare_positives_as_csr_and_dense(solver):
    reference = replace(base(), y=ROWS % 50 == 0)
    as_csr = fit(reference, solver=solver, tol=1e-11).model
    as_array = fit(replace(reference, X=as_dense(reference.X)), solver=solver, tol=1e-11).model
    assert_allclose(as_csr.coef, as_array.coef, atol=1e-7)
    assert_allclose(expit(reference.X @ as_csr.coef.T + as_csr.intercept).mean(), 0.02, rtol=1e-9)


@one_and_four
@every_solver
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", ["breast_cancer", "wine", pytest.param("digits", marks=slow)])
def test_unscaled_tables_at_default_settings(name, container, solver, n_threads):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    X, y = X[:600], y[:600]
    reference = Reference(container(X), y, "softmax" if y.max() > 1 else "logistic", l2=1.0)
    result = fit(reference, n_threads, solver=solver)
    assert result.warning is None
    assert reference.residual(*result.model) <= 1e-4


@every_solver
def test_three_rows_never_stop_at_zero(solver):
    reference = Reference([[-1.0], [0.0], [1.0]], [0, 1, 1], l1=0.05, l2=0.05)
    for seed in range(100):
        model = fit(reference, solver=solver, seed=seed).model
        assert model.coef[0, 0] > 1
        assert reference.residual(*model) <= 1e-4


@every_solver
@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_separable_data_without_a_penalty_ends(loss, solver):
    X = base().X
    reference = Reference(X, X @ np.sin(np.arange(SHAPE[1])) > 0, loss)
    model = fit(reference, solver=solver).model
    assert np.isfinite(model.coef).all()
    assert reference.residual(*model) <= 1e-4


@every_solver
def test_small_units_do_not_pass_for_convergence_without_a_penalty(solver):
    reference = replace(base(), l2=0.0)
    usual = fit(reference, solver=solver, tol=1e-8).objective
    assert fit(replace(reference, X=1e-9 * reference.X), solver=solver).objective < 1.001 * usual


@in_each_variant(EXACT_SOLVERS)
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_all_zero_matrix_even_from_a_warm_start(fit_intercept, container, variant, solver):
    X = container(np.zeros((40, 3)))
    reference = Reference(X, np.arange(40) % 4 == 0, l2=1.0, fit_intercept=fit_intercept)
    for start in (None, Model(np.ones((1, 3)), np.ones(1))):
        result = fit(reference, start=start, solver=solver, variant=variant, tol=1e-10)
        assert result.warning is None
        assert_array_equal(result.model.coef, 0)
        assert_allclose(result.model.intercept, np.log(1 / 3) * fit_intercept)


@pytest.mark.parametrize("solver", ["asaga", "sync-saga", "kromagnon"])
@pytest.mark.parametrize("seed", [0, 2**32 - 1])
def test_rows_sorted_by_label_take_no_longer(seed, solver):
    reference = example(shape=(20_000, 500, 10), l2=1.0)
    order = np.argsort(reference.y, kind="stable")
    by_label = replace(reference, X=reference.X[order], y=reference.y[order])
    shuffled, ordered = (fit(r, solver=solver, seed=seed, tol=1e-9) for r in (reference, by_label))
    assert by_label.residual(*ordered.model) < 1e-8
    assert ordered.n_iter <= 1.5 * shuffled.n_iter


def test_gap_holds_when_an_unpenalised_column_separates_the_classes():
    X = [[1.0, 0.0], [-1.0, 0.02], [0.5, 1.0]]
    reference = Reference(X, [0, 1, 2], "softmax", l1=0.5, l2=0.5, factors=[1, 0])
    result = fit(reference)
    # The infimum is 0, so the whole objective is suboptimality.
    assert result.gap >= result.objective


def test_separation_is_seen_where_a_row_has_lost_all_its_curvature():
    reference = Reference([[1.0, 0], [1, 0], [1, 0], [0, 1]], [0, 1, 1, 1], fit_intercept=False)
    start = Model(np.array([[0.5, 3000.0]]), np.zeros(1))
    mixing = np.array([[1.0, 2], [-1, 1]])  # so that no single column shows it
    mixed = replace(reference, X=reference.X @ mixing)
    result = fit(mixed, start=start._replace(coef=np.linalg.solve(mixing, start.coef.T).T))
    assert "are separable" in result.warning
