"""Weak penalties and repeated columns, held to the epochs that their own methods need."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model, svm
from sklearn.exceptions import ConvergenceWarning
from sklearn.feature_extraction.text import TfidfTransformer
from sklearn.preprocessing import OneHotEncoder

from benchmarks.sweep.problems import counts
from sklearn_asaga import (
    ElasticNet,
    HuberRegressor,
    Lasso,
    LinearSVC,
    LogisticRegression,
    PoissonRegressor,
    Ridge,
    TweedieRegressorCV,
    enet_path,
)
from sklearn_asaga._estimators.search import fold_fits, grid
from sklearn_asaga._solvers import Settings, batch, many, solve
from sklearn_asaga._solvers.stochastic import sdca
from tests.core import as_problem

from .cases import documented_problem, residual


def one_hot(n_rows=2000, levels=(3, 12, 50, 200, 800, 1200), large_columns=0):
    rng = np.random.default_rng(0)
    X = OneHotEncoder().fit_transform((levels * rng.random((n_rows, len(levels))) ** 2).astype(int))
    scores = X @ rng.normal(size=X.shape[1]) + rng.logistic(size=n_rows)
    amounts = 300 * rng.lognormal(size=(n_rows, large_columns))
    return sparse.hstack([X, amounts], format="csr"), scores - np.median(scores)


def objective(model, X, y, weights=None, of=None):
    reference, unit = documented_problem(model, X, y, weights)
    return unit * reference.objective((of or model).coef_, (of or model).intercept_)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("kind", ["plain", "weights", "factors", "large columns", "float32"])
def test_a_weak_svm_on_one_hot_rows(kind, fit_intercept):
    (X, scores), rng = (
        one_hot(large_columns=2 * (kind == "large columns")),
        np.random.default_rng(1),
    )
    X, y = X.astype(np.float32 if kind == "float32" else np.float64), 1 * (scores > 0)
    weights = rng.lognormal(size=len(y)) if kind == "weights" else None
    factors = rng.uniform(0.3, 3, X.shape[1]) if kind == "factors" else None
    model = LinearSVC(C=1000, penalty_factor=factors, fit_intercept=fit_intercept)
    model.fit(X, y, weights)
    assert (model.solver_, model.n_iter_ < 150) == ("sdca", True)
    assert residual(model, X, y, weights) <= 1e-4
    assert model.dual_gap_ <= 1e-4 * objective(model, X, y, weights)
    if kind in ("plain", "weights"):
        peer = svm.LinearSVC(C=1000, dual=True, tol=1e-8, max_iter=10**6, random_state=0)
        peer.set_params(fit_intercept=fit_intercept).fit(X, y, weights)
        lower = objective(model, X, y, weights, of=peer)
        assert objective(model, X, y, weights) <= lower + model.dual_gap_


def test_a_weak_svm_on_rows_that_contradict_each_other():
    X, scores = one_hot(4000, (2, 10, 100, 1000, 4000))
    y = 1 * (scores + 2 * np.random.default_rng(1).logistic(size=4000) > 0)
    model = LinearSVC(C=1e4).fit(X, y)
    assert (model.solver_, model.n_iter_ < 450) == ("sdca", True)  # 74 to 344 over three seeds
    assert not model.history_["newton"].any()
    assert residual(model, X, y) <= 1e-4


@pytest.mark.parametrize("n_workers", [8, 40])
def test_sdca_takes_over_from_many_workers(n_workers):
    X, scores = one_hot()
    reference, _ = documented_problem(LinearSVC(C=1000).fit(X, scores > 0), X, 1 * (scores > 0))
    result = solve(as_problem(reference), Settings(simulated_threads=n_workers))
    assert (result.solver, result.warning) == ("sdca", None)
    assert reference.residual(*result.model) <= 1e-4


def test_sdca_repeats_and_is_left_out_for_a_named_solver():
    X, scores = one_hot()
    first, second = (LinearSVC(C=1000, n_jobs=2).fit(X, scores > 0) for _ in range(2))
    assert_array_equal(first.coef_, second.coef_)
    assert LinearSVC(C=30, solver="sync-saga", random_state=0).fit(X, scores > 0).solver_ != "sdca"


def test_a_weak_ridge_on_word_counts():
    X, y = counts(np.random.default_rng(5), 5000), np.random.default_rng(0).normal(size=5000)
    model = Ridge(1e-4).fit(X, y)
    assert (model.solver_, model.n_iter_[0] < 75) == ("sdca", True)
    assert not model.history_["newton"].any()
    exact = linear_model.Ridge(1e-4, solver="lsqr", tol=1e-12, max_iter=10**5).fit(X, y)
    assert objective(model, X, y) <= objective(model, X, y, of=exact) + model.dual_gap_


def test_huber_fits_every_row_of_wide_counts():
    """Its scale falls to nothing, so the optimum is the shortest model without errors."""
    X, y = counts(np.random.default_rng(5), 2000), np.random.default_rng(0).normal(size=2000)
    model = HuberRegressor().fit(X, y)
    exact = linear_model.Ridge(1e-10, solver="lsqr", tol=1e-14, max_iter=10**5).fit(X, y)
    assert model.n_iter_ < 300
    assert abs(model.predict(X) - y).max() < 1e-6
    assert model.coef_ @ model.coef_ == pytest.approx(exact.coef_ @ exact.coef_, rel=1e-4)


def test_sdca_gives_way_if_it_does_not_catch_up(monkeypatch):
    X, scores = one_hot()
    monkeypatch.setattr(sdca, "_RELAXATION", 1e3)  # with which it diverges
    advance, epochs = sdca.Sdca.advance, []
    monkeypatch.setattr(sdca.Sdca, "advance", lambda self: epochs.append(1) or advance(self))
    with pytest.warns(ConvergenceWarning, match="max_iter=100"):
        model = LinearSVC(C=1000, max_iter=100).fit(X, scores > 0)
    assert 0 < len(epochs) < 70
    values = model.history_["objective"][~np.isnan(model.history_["objective"])]
    assert values[-1] < values[0] == values.max()


def test_a_weak_l1_on_too_many_columns_for_a_matrix_goes_to_coordinate_descent():
    X, scores = one_hot(5000, (3, 12, 50, 200, 800, 3000, 3000))
    model = LinearSVC("l1", C=10, random_state=0).fit(X, scores > 0)
    assert model.solver_ == "sacd"
    assert residual(model, X, 1 * (scores > 0)) <= 1e-4


def weak_counts():
    """As many non-zeros as rows, and too many for a matrix."""
    rng, (n_rows, n_columns, length) = np.random.default_rng(5), (1000, 8000, 40)
    shares = 1 / np.arange(1, n_columns + 1)
    words = rng.choice(n_columns, n_rows * length, p=shares / shares.sum())
    cells = np.arange(n_rows).repeat(length), words
    X = TfidfTransformer().fit_transform(sparse.csr_array((np.ones(len(words)), cells)))
    y = rng.poisson(np.exp(X @ (rng.normal(size=X.shape[1]) * (rng.random(X.shape[1]) < 0.1))))
    return X, y, np.abs(X.T @ (y - y.mean())).max() / n_rows


def test_saga_is_not_given_up_while_its_gap_rests_under_a_weak_l1():
    X, y, strongest = weak_counts()
    model = PoissonRegressor(alpha=strongest / 300, l1_ratio=1.0, n_jobs=1).fit(X, y)
    assert model.solver_ == "sync-saga" and not model.history_["newton"].any()
    gradient = X.T @ (model.predict(X) - y) / len(y)
    assert np.abs(gradient).max() <= 1.05 * model.alpha


def test_a_path_leaves_coordinate_descent_once_that_creeps(monkeypatch):
    X, y, _ = weak_counts()
    monkeypatch.setattr(fold_fits, "engine_for", lambda *_: None)
    solvers, record = [], grid.Search.record
    monkeypatch.setattr(
        grid.Search, "record", lambda *args: solvers.append(args[-1].solver) or record(*args)
    )
    TweedieRegressorCV(
        power=1, l1_ratio=1.0, cv=[(np.arange(900), np.arange(900, 1000))], eps=0.002, n_jobs=1
    ).fit(X, y)
    assert solvers[0] == "sacd" and "sync-saga" in solvers and "newton" not in solvers


def test_a_negligible_l1_is_certified_without_finding_its_signs():
    X, scores = one_hot(3000, (3, 12, 50, 200, 800), large_columns=2)
    model = Lasso(1e-8).fit(X, 100 * scores)
    least = linear_model.LinearRegression().fit(X.toarray(), 100 * scores)
    value = objective(model, X, 100 * scores)
    assert value - objective(model, X, 100 * scores, of=least) <= model.dual_gap_ <= 1e-4 * value
    assert model.n_iter_ < 300


@pytest.mark.parametrize("n_classes", [3, 4, 5])
def test_a_weak_l1_softmax_does_not_crawl_along_what_the_classes_share(n_classes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 150))
    y = (
        X[:, :30] @ rng.normal(size=(30, n_classes)) / 3 + rng.gumbel(size=(3000, n_classes))
    ).argmax(1)
    model = LogisticRegression(alpha=0.1, l1_ratio=1).fit(X, y)
    assert model.n_iter_[0] < 60
    assert residual(model, X, y) <= 1e-4


def fingerprints(n_rows, n_distinct, n_columns):
    rng = np.random.default_rng(0)
    parts = (rng.random((25, n_distinct)) < 0.15)[rng.integers(25, size=n_rows)]
    parts ^= rng.random(parts.shape) < 0.01
    X = parts[:, (n_distinct * rng.random(n_columns) ** 2).astype(int)]
    y = np.exp(parts[:, :30] @ rng.normal(0, 0.4, 30) + 0.5 * rng.normal(size=n_rows))
    return (X - X.mean(axis=0)) * rng.choice([-1, 1, 1], n_columns), y - y.mean()


@pytest.mark.parametrize("shape", [(150, 300, 1000), (60, 500, 3000), (1000, 60, 200)])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.5])
@pytest.mark.parametrize("kind", ["plain", "positive", "factors"])
def test_a_path_on_repeated_columns_is_solved_at_once(shape, l1_ratio, kind, monkeypatch):
    monkeypatch.delattr(many, "solve_around_zero_levels")
    X, y = fingerprints(*shape)
    factors = np.resize([1.0, 2.0], X.shape[1]) if kind == "factors" else None
    shared = {"l1_ratio": l1_ratio, "positive": kind == "positive", "penalty_factor": factors}
    alphas, coefs, _ = enet_path(X, y, **shared)
    for alpha, coef in zip(alphas[::9], coefs.T[::9]):
        model = ElasticNet(alpha, fit_intercept=False, **shared)
        model.coef_, model.intercept_ = coef, 0.0
        assert residual(model, X, y) <= 1e-4


def test_only_the_penalties_that_a_batch_cannot_certify_go_to_the_loop(monkeypatch):
    X, y = fingerprints(1000, 60, 200)
    _, expected, _ = enet_path(X, y, alphas=10)
    usual, solve_path, looped = (
        batch.LeastSquaresBatch._solutions,
        many.solve_around_zero_levels,
        [],
    )

    def failing_some(*arguments):
        found, certified = usual(*arguments)
        found.model.coef[[0, 4, 5]], certified[[0, 4, 5]] = np.nan, False
        return found, certified

    def watched(prepared, loss, penalties, *others):
        looped.append(len(penalties))
        return solve_path(prepared, loss, penalties, *others)

    monkeypatch.setattr(batch.LeastSquaresBatch, "_solutions", failing_some)
    monkeypatch.setattr(many, "solve_around_zero_levels", watched)
    assert_allclose(enet_path(X, y, alphas=10, tol=1e-8)[1], expected, atol=1e-4)
    assert looped == [1, 2]
