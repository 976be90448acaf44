"""Ordinary inputs on which a small gradient, or a loose gap, would pass a wrong model."""

import dask
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn import linear_model
from sklearn.ensemble import BaggingClassifier
from sklearn.exceptions import ConvergenceWarning

from sklearn_asaga import ElasticNet, Lasso, LinearSVC, LogisticRegression, Ridge
from tests.cluster.shards import sharded
from tests.core import stored_for
from tests.judges import lowest_objective_near
from tests.reference import Reference, matrix_b

from .cases import documented_problem, residual

HOLDERS = {"array": np.asarray, "csr": sparse.csr_array, "shards": sharded}
every_holder = pytest.mark.parametrize("hold", HOLDERS.values(), ids=HOLDERS)


@pytest.fixture(autouse=True)
def _in_this_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


def scale(X):
    return (X - X.mean(axis=0)) / X.std(axis=0)


def excess(model, X, y):
    """Above the minimum by SciPy, and the objective, both in the estimator's own units."""
    reference, unit = documented_problem(model, X, y)
    coef, intercept = np.atleast_2d(model.coef_).astype(float), np.float64(model.intercept_)
    value = reference.objective(coef, intercept)
    return unit * (value - lowest_objective_near(reference, coef, intercept)), unit * value


def assert_certified(model, X, y):
    above, value = excess(model, X, y)
    assert above <= model.dual_gap_ + 1e-7 * value
    assert model.dual_gap_ <= model.tol * value


def polynomial(degree, n_rows=600):
    """Powers of the year, and a trend that needs the highest of them."""
    rng = np.random.default_rng(degree)
    year = rng.integers(1985, 2025, n_rows).astype(float)
    trend = np.polynomial.Legendre.basis(degree, (1985, 2025))(year)
    return year[:, None] ** np.arange(1, degree + 1), 3 * trend + rng.logistic(size=n_rows)


@every_holder
@pytest.mark.parametrize("prepare", [np.asarray, scale], ids=["raw", "scaled"])
@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("loss", ["squared", "logistic", "softmax"])
def test_a_polynomial_without_a_penalty(loss, degree, prepare, hold):
    X, y = polynomial(degree)
    y = {"squared": y, "logistic": y > 0, "softmax": np.digitize(y, [-1, 1])}[loss]
    model = (Ridge if loss == "squared" else LogisticRegression)(alpha=0, random_state=0)
    assert_certified(model.fit(hold(prepare(X)), y), prepare(X), y)


@pytest.mark.parametrize("solver", ["asaga", "sync-saga", "kromagnon", "sacd"])
def test_a_named_solver_does_not_stop_on_a_small_gradient(solver):
    X, y = polynomial(3)
    model = Ridge(alpha=0, solver=solver, random_state=0).fit(stored_for(solver, scale(X)), y)
    assert_certified(model, scale(X), y)


@pytest.mark.parametrize("solver", ["asaga", "kromagnon", "sacd"])
def test_a_published_solver_warns_of_a_small_gradient(solver):
    X, y = polynomial(3)
    with pytest.warns(ConvergenceWarning, match="nearly collinear"):
        model = Ridge(alpha=0, solver=solver, variant="paper", max_iter=100).fit(scale(X), y)
    assert 1 < excess(model, scale(X), y)[0] <= model.dual_gap_


@pytest.mark.parametrize("alpha", [1e-14, 1e-42])
@pytest.mark.parametrize("l1_ratio", [0, 1])
def test_a_penalty_too_weak_to_bound_anything(alpha, l1_ratio):
    X, y = polynomial(3)
    model = LogisticRegression(alpha=alpha, l1_ratio=l1_ratio).fit(scale(X), y > 0)
    unpenalised = LogisticRegression(alpha=0, tol=1e-8).fit(scale(X), y > 0)
    value = excess(model, scale(X), y > 0)[1]
    assert value <= (1 + 1e-4) * excess(unpenalised, scale(X), y > 0)[1]
    assert model.dual_gap_ <= 1e-4 * value


def test_nearly_equal_columns_among_too_many_for_a_matrix():
    words, _ = matrix_b(30_000, 3000)
    rng = np.random.default_rng(0)
    start, duration = 1.7e9 + 3e7 * rng.random(30_000), rng.exponential(600, 30_000)
    y = rng.random(30_000) < expit((duration - 600) / 300)
    fits = []
    for times in (np.c_[start, start + duration], np.c_[start, duration]):
        X = sparse.hstack([words, scale(times)], format="csr")
        model = LogisticRegression(alpha=0, random_state=0).fit(X, y)
        fits.append(Reference(X, y).objective(model.coef_, model.intercept_))
    assert fits[0] == pytest.approx(fits[1], rel=1e-4)


@every_holder
@pytest.mark.parametrize(
    "model",
    [Ridge(), Lasso(0.01), ElasticNet(0.01), LogisticRegression(), LinearSVC()],
    ids=lambda model: type(model).__name__,
)
def test_the_gap_holds_beside_nearly_collinear_unpenalised_columns(model, hold):
    X, y = polynomial(4)
    X = np.c_[scale(X), np.random.default_rng(0).standard_normal((len(y), 3))]
    y = y if isinstance(model, Ridge | ElasticNet) else y > 0
    model.set_params(penalty_factor=[0, 0, 0, 0, 1, 1, 1], random_state=0)
    assert_certified(model.fit(hold(X), y), X, y)


@every_holder
@pytest.mark.parametrize("model", [Ridge(), Lasso(0.01), LogisticRegression(), LinearSVC()])
def test_tol_is_relative_to_the_fits_own_objective(model, hold):
    X = 30 * np.random.default_rng(0).standard_normal((40, 300))
    y = X[:, 0] if isinstance(model, Ridge | ElasticNet) else X[:, 0] > 0
    assert_certified(model.set_params(random_state=0).fit(hold(X), y), X, y)
    reference, unit = documented_problem(model, X, y)
    assert excess(model, X, y)[1] < 0.01 * unit * reference.objective(np.zeros(300))


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("alpha", [1e-3, 1.0, 1e9])
@pytest.mark.parametrize("shape", [(500, 40), (3000, 300), (60, 60), (40, 2000)])
def test_dense_ridge_is_scikit_learns(shape, alpha, fit_intercept):
    rng = np.random.default_rng(0)
    X = rng.standard_normal(shape).cumsum(axis=1) * rng.lognormal(size=shape[1]) + 3
    Y, weights = X[:, :3] + rng.standard_normal((shape[0], 3)), rng.integers(0, 4, shape[0])
    options = {"alpha": alpha * np.array([1, 1, 5]), "fit_intercept": fit_intercept}
    model = Ridge(**options).fit(X, Y, weights)
    expected = linear_model.Ridge(solver="svd", **options).fit(X, Y, weights)
    assert model.solver_ == "direct"
    assert_allclose(model.coef_, expected.coef_, rtol=0, atol=1e-6 * abs(expected.coef_).max())


@pytest.mark.parametrize("shape", ["wide", "wide with twin rows", "indicators", "twin columns"])
def test_without_a_penalty_dense_ridge_is_the_shortest_solution(shape):
    rng = np.random.default_rng(0)
    wide, tall = rng.standard_normal((30, 200)), rng.standard_normal((300, 4))
    X = {
        "wide": wide,
        "wide with twin rows": np.r_[wide, wide[:5]],
        "indicators": np.c_[np.eye(6)[rng.integers(6, size=300)], tall],
        "twin columns": np.c_[tall, tall[:, :2], tall.sum(axis=1), np.ones(300)],
    }[shape]
    X, y = X * rng.lognormal(size=X.shape[1]), rng.standard_normal(len(X))
    shortest = np.linalg.pinv(X - X.mean(axis=0), 1e-12) @ y
    assert_allclose(Ridge(alpha=0).fit(X, y).coef_, shortest, atol=1e-9)


@pytest.mark.parametrize("y", [np.full(50, 0.1), 1e9 + np.arange(50.0), np.arange(50.0)])
@every_holder
def test_a_perfect_fit_ends_without_a_warning(y, hold):
    X = np.c_[np.arange(50.0), np.sin(np.arange(50))]
    model = Ridge(alpha=0).fit(hold(X), y, np.arange(50) % 3)
    assert_allclose(model.predict(X), y, rtol=1e-12, atol=1e-9)


@every_holder
def test_a_model_that_float32_would_spoil_stays_float64(hold):
    rng = np.random.default_rng(0)
    X = (1e6 + rng.standard_normal((3000, 5))).astype(np.float32)
    y = (X - 1e6) @ [30.0, -20, 50, 10, 40] + rng.standard_normal(3000)
    for rows, dtype in [(X, np.float64), (X - 1e6, np.float32)]:
        model = Ridge().fit(hold(rows), y)
        assert model.coef_.dtype == dtype and model.score(rows, y) > 0.9998
        assert_certified(model, rows, y)


def separable(kind):
    X, y = matrix_b(1500, 12, 6, n_classes=3 if "classes" in kind else 2)
    X, rare = X.toarray(), (y == 1) & (np.arange(1500) < 30)
    if kind == "wholly":
        return X, X[:, 0] + X[:, 1] > 0.01
    if "reference level" in kind:  # no single column shows it
        levels = np.eye(3)[np.arange(1500) % 3] * ~rare[:, None]
        return np.c_[X, levels], y
    return np.c_[X, rare], y


@every_holder
@pytest.mark.parametrize("penalised", [False, True], ids=["no penalty", "some columns free"])
@pytest.mark.parametrize(
    "kind",
    ["wholly", "indicator", "indicator, classes", "reference level", "reference level, classes"],
)
def test_separation_is_named(kind, penalised, hold):
    X, y = separable(kind)
    factors = np.isin(np.arange(X.shape[1]), range(2, 12)) * float(penalised)
    with pytest.warns(ConvergenceWarning, match="separable"):
        model = LogisticRegression(penalty_factor=factors, random_state=0).fit(hold(X), y)
    assert model.n_iter_[0] < 100
    assert residual(model, X, y) <= 1e-4


@pytest.mark.parametrize("kind", ["rare word", "reference level"])
def test_separation_is_named_among_too_many_columns_for_a_matrix(kind):
    words, _ = matrix_b(30_000, 3000)
    y = np.arange(30_000) % 2
    rare = (np.arange(30_000) < 20) & (y == 1)
    X = sparse.hstack([words, (rare if kind == "rare word" else ~rare)[:, None]], format="csr")
    with pytest.warns(ConvergenceWarning, match="are separable"):
        LogisticRegression(alpha=0, random_state=0).fit(X, y)


def shops(n_shops, never, n_classes=2, n_rows=2000):
    """Indicators of shops and a price. The shops in `never` have only rows of class 0."""
    rng = np.random.default_rng(0)
    shop, price = rng.integers(n_shops, size=n_rows), rng.normal(size=n_rows)
    y = (price + rng.logistic(size=n_rows) > 0) * rng.integers(1, n_classes, n_rows)
    X = sparse.hstack([sparse.eye(n_shops, format="csr")[shop], price[:, None]], format="csr")
    return X, y * ~np.isin(shop, never), ~np.isin(shop, never)


@every_holder
@pytest.mark.parametrize("alpha", [0, 1])
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    ("first", "never", "named"),
    [(0, [5], "column 5:"), (1, [2, 6], "columns 1, 5:"), (1, [0], "columns 0, 1, 2, 3, 4, 5, 6:")],
    ids=["every level", "two levels", "the reference level"],
)
def test_separation_names_its_columns(first, never, named, n_classes, alpha, hold):
    X, y, others = shops(8, never, n_classes)
    X, factors = X[:, first:].toarray(), np.r_[np.zeros(8 - first), 1]
    with pytest.warns(ConvergenceWarning, match=f"by {named}.*other columns have converged"):
        model = LogisticRegression(alpha=alpha, penalty_factor=factors).fit(hold(X), y)
    without = LogisticRegression(alpha=alpha, penalty_factor=factors, tol=1e-10)
    assert_allclose(model.coef_[:, -1], without.fit(X[others], y[others]).coef_[:, -1], atol=2e-3)


def test_separation_names_a_frames_columns():
    X, y, _ = shops(30, range(3, 28))
    frame = pd.DataFrame(X[:, 1:].toarray(), columns=[f"shop {at}" for at in range(1, 31)])
    with pytest.warns(ConvergenceWarning, match="by columns 'shop 3', .*'shop 22' and 5 more:"):
        LogisticRegression(alpha=0).fit(frame, y)


def test_separation_names_one_level_among_too_many_for_a_matrix():
    X, y, _ = shops(5000, [77], n_rows=250_000)
    with pytest.warns(ConvergenceWarning, match="by column 77:.*other columns have converged"):
        LogisticRegression(alpha=0).fit(X, y)


def test_whole_separation_promises_nothing_of_other_columns():
    with pytest.warns(ConvergenceWarning, match="separable") as caught:
        LogisticRegression(alpha=0).fit(*separable("wholly"))
    assert "converged" not in str(caught[0].message)


def test_one_row_on_the_wrong_side_is_enough_for_an_optimum():
    X = np.linspace(-1, 1, 2000)[:, None]
    y = X[:, 0] > 0
    y[[999, 1000]] = y[[1000, 999]]
    assert_certified(LogisticRegression(alpha=0).fit(X, y), X, y)


@pytest.mark.parametrize("cls", [LogisticRegression, LinearSVC])
@pytest.mark.parametrize(("n_classes", "kept"), [(2, 0), (2, 1), (3, 1)])
@pytest.mark.parametrize("by", ["sample_weight", "class_weight"])
def test_the_only_class_with_weight_is_always_predicted(cls, n_classes, kept, by):
    X, y = matrix_b(200, 10, 4, n_classes=n_classes)
    class_weight = {label: float(label == kept) for label in range(n_classes)}
    model = cls(class_weight=class_weight if by == "class_weight" else None)
    model.fit(X, y, 1.0 * (y == kept) if by == "sample_weight" else None)
    assert_array_equal(model.predict(X), kept)
    if cls is LogisticRegression:
        assert_allclose(model.predict_proba(X)[:, kept], 1, atol=1e-15)


@pytest.mark.parametrize("cls", [LogisticRegression, LinearSVC])
def test_bagging_a_rare_class(cls):
    X, y = np.random.default_rng(0).standard_normal((200, 3)), np.arange(200) < 2
    bag = BaggingClassifier(cls(), 30, random_state=0).fit(X, y)
    assert any(not y[rows].any() for rows in bag.estimators_samples_)
    assert bag.score(X, y) == 0.99
