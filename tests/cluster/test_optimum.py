"""A fit on shards ends at the optimum of the whole, as judged by NumPy."""

import numpy as np
import pytest
from scipy import sparse
from sklearn import datasets, linear_model
from sklearn.exceptions import ConvergenceWarning

from sklearn_asaga import (
    ElasticNet,
    Lasso,
    LinearRegression,
    LinearSVC,
    LogisticRegression,
    Ridge,
    RidgeClassifier,
)
from tests.cluster.shards import sharded
from tests.reference import Reference, matrix_b, regression_target

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

TIGHT = {"tol": 1e-9, "random_state": 0}
# Few enough coefficients for Newton's steps, and too many.
WIDTHS = {"narrow": 20, "wide": 1500}


def residual(model, reference):
    return reference.residual(model.coef_, model.intercept_)


def classes(n_classes, width="wide", n_samples=2000):
    return matrix_b(n_samples, WIDTHS[width], n_classes=n_classes)


def loss_of(n_classes):
    return "logistic" if n_classes == 2 else "softmax"


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("layout", ["shuffled", "sorted", "empty and lacking"])
def test_one_machine_optimum_on_a_cluster(client, layout, n_classes):
    X, y = classes(n_classes)
    lengths = 4
    if layout == "sorted":
        X, y = X[np.argsort(y)], np.sort(y)
    elif layout == "empty and lacking":
        first = np.flatnonzero(y != 1)[:300]
        order = np.r_[first, np.setdiff1d(np.arange(len(y)), first)]
        X, y, lengths = X[order], y[order], [300, 0, 1, 999, 700]
    model = LogisticRegression(n_jobs=-1, **TIGHT).fit(sharded(X, lengths), sharded(y, lengths))
    assert residual(model, Reference(X, y, loss_of(n_classes), l2=1)) < 1e-8
    alone = LogisticRegression(**TIGHT).fit(X, y)
    np.testing.assert_allclose(model.coef_, alone.coef_, atol=1e-5)
    np.testing.assert_allclose(model.intercept_, alone.intercept_, atol=1e-5)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("plain", [True, False], ids=["plain", "weights, factors, no intercept"])
def test_logistic_penalties(width, n_classes, l1_ratio, plain):
    X, y = classes(n_classes, width)
    rng = np.random.default_rng(0)
    weights = factors = None
    if not plain:
        weights = rng.integers(0, 4, len(y)) * np.repeat([0, 1, 5, 0.2], 500)
        factors = np.r_[0, 0, rng.uniform(0.5, 2, X.shape[1] - 2)]
    model = LogisticRegression(
        l1_ratio=l1_ratio, fit_intercept=plain, penalty_factor=factors, **TIGHT
    ).fit(sharded(X), sharded(y), None if plain else sharded(weights))
    reference = Reference(
        X, y, loss_of(n_classes), l1_ratio, 1 - l1_ratio, weights, factors, fit_intercept=plain
    )
    assert residual(model, reference) < 1e-8
    assert model.dual_gap_ < 1e-8 * reference.objective(np.zeros_like(model.coef_))


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize(
    ("model", "l1", "l2"),
    [(Ridge(2.0), 0, 2), (Lasso(1e-3), 2, 0), (ElasticNet(1e-3, l1_ratio=0.25), 0.5, 1.5)],
    ids=["ridge", "lasso", "elastic net"],
)
def test_regressors(model, l1, l2, positive, width):
    X, _ = classes(2, width)
    y = regression_target(X)
    X, y = X[np.argsort(y)], np.sort(y)
    model.set_params(positive=positive, **TIGHT).fit(sharded(X), sharded(y))
    assert residual(model, Reference(X, y, "squared", l1, l2, positive=positive)) < 1e-8


def test_several_targets_with_their_own_penalties():
    X, _ = classes(2)
    Y = np.column_stack([regression_target(X, seed=seed) for seed in range(2)])
    weights = np.random.default_rng(0).uniform(0, 2, len(Y))
    model = Ridge([1.0, 30.0], **TIGHT).fit(sharded(X), sharded(Y), weights)
    for y, l2, coef, intercept in zip(Y.T, model.alpha, model.coef_, model.intercept_):
        assert Reference(X, y, "squared", l2=l2, weights=weights).residual(coef, intercept) < 1e-8


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("penalty", ["l2", "l1"])
def test_svc_weighs_a_class_in_its_own_problem_only(penalty, width):
    X, y = classes(3, width)
    X, y, class_weight = X[np.argsort(y)], np.sort(y), {0: 3.0, 1: 1.0, 2: 0.5}
    model = LinearSVC(penalty, C=0.5, class_weight=class_weight, **TIGHT)
    model.fit(sharded(X), sharded(y))
    for label, (coef, intercept) in enumerate(zip(model.coef_, model.intercept_)):
        weights = np.where(y == label, class_weight[label], 1.0)
        reference = Reference(X, y == label, "squared_hinge", weights=weights, **{penalty: 2.0})
        assert reference.residual(coef, intercept) < 1e-8


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 3.0}])
def test_ridge_classifier(n_classes, class_weight):
    X, y = classes(n_classes, "narrow")
    X, y = X[np.argsort(y)], np.sort(y)
    weights = np.random.default_rng(0).uniform(0, 2, len(y)) * (1 + y)
    model = RidgeClassifier(class_weight=class_weight, **TIGHT)
    model.fit(sharded(X), sharded(y), sharded(weights))
    expected = linear_model.RidgeClassifier(class_weight=class_weight).fit(X.toarray(), y, weights)
    np.testing.assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    np.testing.assert_allclose(model.intercept_, expected.intercept_, atol=1e-6)
    np.testing.assert_array_equal(model.predict(sharded(X)), expected.predict(X))
    assert model.score(sharded(X), sharded(y)) == pytest.approx(expected.score(X, y))


def test_balanced_counts_the_weights_of_all_shards():
    X, y = classes(3)
    X, y = X[np.argsort(y)], np.sort(y)
    weights = np.linspace(0.1, 5, len(y))
    model = LogisticRegression(class_weight="balanced", **TIGHT)
    model.fit(sharded(X), sharded(y), sharded(weights))
    balanced = weights * (weights.sum() / (3 * np.bincount(y, weights)))[y]
    assert residual(model, Reference(X, y, "softmax", l2=1, weights=balanced)) < 1e-8


@pytest.mark.parametrize("estimator", [LogisticRegression, LinearSVC])
@pytest.mark.parametrize(("n_classes", "kept"), [(3, [0, 2]), (3, [1]), (2, [0]), (2, [1])])
def test_a_class_without_weight_is_treated_as_on_one_machine(estimator, n_classes, kept):
    X, y = classes(n_classes, "narrow")
    weights = 1.0 * np.isin(y, kept)
    model = estimator(**TIGHT).fit(sharded(X), sharded(y), weights)
    alone = estimator(**TIGHT).fit(X, y, weights)
    np.testing.assert_allclose(model.decision_function(X), alone.decision_function(X), atol=1e-5)


def test_no_penalty():
    X, y = matrix_b(6000, 200)
    model = LogisticRegression(alpha=0, **TIGHT).fit(sharded(X), sharded(y))
    assert residual(model, Reference(X, y)) < 1e-8


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("l1_ratio", [0, 1])
@pytest.mark.parametrize("name", ["breast_cancer", "wine", "digits"])
def test_unscaled_tables_with_default_settings(name, l1_ratio, container):
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    X, y = X[y < 4], y[y < 4]
    model = LogisticRegression(l1_ratio=l1_ratio, random_state=0)
    model.fit(sharded(container(X)), sharded(y))
    reference = Reference(X, y, loss_of(y.max() + 1), l1_ratio, 1 - l1_ratio)
    best = LogisticRegression(l1_ratio=l1_ratio, **TIGHT).fit(X, y)
    excess = reference.objective(model.coef_, model.intercept_) - reference.objective(
        best.coef_, best.intercept_
    )
    assert excess <= model.dual_gap_ <= 1e-4 * len(y) * np.log(y.max() + 1)


def test_wide_data_with_offsets_units_and_columns_of_one_shard():
    X, y = classes(2)
    rng = np.random.default_rng(0)
    shard = np.arange(len(y)) // 500
    awkward = [
        100 + rng.standard_normal(len(y)),
        1e5 * rng.random(len(y)),
        np.full(len(y), 0.1),
        np.zeros(len(y)),
        shard,
        shard == 2,
        (shard > 0) * (50 + y + rng.standard_normal(len(y))),
    ]
    X = sparse.hstack([X, np.column_stack(awkward)], format="csr")
    model = LogisticRegression(**TIGHT).fit(sharded(X), sharded(y))
    assert residual(model, Reference(X, y, l2=1)) < 1e-7
    assert not model.coef_[0, -5:-3].any()


@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
@pytest.mark.parametrize("max_iter", [1, 3, 6])
def test_the_gap_bounds_the_suboptimality_at_any_round(max_iter, l1_ratio):
    X, y = classes(2)
    weights = np.linspace(0.1, 3, len(y))
    reference = Reference(X, y, l1=l1_ratio, l2=1 - l1_ratio, weights=weights)
    best = LogisticRegression(l1_ratio=l1_ratio, **TIGHT).fit(X, y, weights)
    model = LogisticRegression(l1_ratio=l1_ratio, max_iter=max_iter, **TIGHT)
    with pytest.warns(ConvergenceWarning, match=f"max_iter={max_iter} rounds"):
        model.fit(sharded(X), sharded(y), weights)
    reached = reference.objective(model.coef_, model.intercept_)
    assert 0 < reached - reference.objective(best.coef_, best.intercept_) <= model.dual_gap_
    assert model.dual_gap_ < reached
    assert model.history_["objective"][-1] == pytest.approx(reached, rel=1e-12)


@pytest.mark.parametrize("step_size", [1e-300, 1e-6, 1e-2, 1e3, 1e300])
def test_the_objective_never_rises_whatever_the_local_step(step_size):
    X, y = classes(2)
    X, y = X[np.argsort(y)], np.sort(y)
    model = LogisticRegression(step_size=step_size, **TIGHT).fit(sharded(X), sharded(y))
    objectives = model.history_["objective"]
    assert np.all(np.diff(objectives) <= 1e-12 * objectives[0])
    assert residual(model, Reference(X, y, l2=1)) < 1e-8


def test_local_solves_save_rounds():
    X, y = matrix_b(8000, 1500)
    rounds = {
        step_size: LogisticRegression(step_size=step_size, **TIGHT).fit(sharded(X, 2), y).n_iter_[0]
        for step_size in ("auto", 1e300)  # the second makes every local solve useless
    }
    assert rounds["auto"] < 0.7 * rounds[1e300]


@pytest.mark.parametrize("width", WIDTHS)
def test_a_tolerance_below_rounding_ends_without_a_warning(width):
    X, y = classes(2, width)
    model = LogisticRegression(tol=1e-30, random_state=0).fit(sharded(X), sharded(y))
    assert residual(model, Reference(X, y, l2=1)) < 1e-13
    assert model.n_iter_[0] < 100


def test_nothing_to_fit():
    X, y = sparse.csr_array((40, 5)), np.arange(40.0)
    model = Lasso().fit(sharded(X), sharded(y))
    assert not model.coef_.any()
    assert model.intercept_ == pytest.approx(y.mean())


@pytest.mark.parametrize(("n_classes", "n_free"), [(40, 0), (40, 30)])
def test_the_gap_is_certified_with_many_unpenalised_coefficients(n_classes, n_free):
    X = np.random.default_rng(0).standard_normal((4000, 32))
    y, factors = np.arange(4000) % n_classes, 1.0 * (np.arange(32) >= n_free)
    model = LogisticRegression(penalty_factor=factors, random_state=0).fit(sharded(X, 2), y)
    reference = Reference(X, y, "softmax", l2=1, factors=factors)
    gradient, intercept_gradient = reference.gradient(model.coef_, model.intercept_)
    assert np.abs(np.c_[gradient[:, :n_free], intercept_gradient]).max() < 1e-6
    assert model.dual_gap_ < 1e-4 * len(y) * np.log(n_classes)


def test_newton_converges_quickly_where_the_hessian_is_too_dear_to_renew():
    X, y = matrix_b(12_000, 100)
    model = LogisticRegression(**TIGHT).fit(sharded(X, 2), y)
    assert model.history_["newton"].all()
    assert model.n_iter_[0] < 15
    assert residual(model, Reference(X, y, l2=1)) < 1e-8


@pytest.mark.parametrize(
    ("container", "n_levels", "solver"),
    [
        (sparse.csr_array.toarray, 30, "direct"),
        (sparse.csr_array, 30, "direct"),
        (sparse.csr_array, 1100, "cg"),
    ],
    ids=["dense", "csr", "many columns"],
)
def test_linear_regression_is_exact_and_shortest(container, n_levels, solver):
    rng = np.random.default_rng(0)
    levels = [
        sparse.eye_array(count, format="csr")[np.arange(4400) % count] for count in (7, n_levels)
    ]
    powers = rng.uniform(0, 50, (4400, 1)) ** np.arange(1, 7)
    X = container(sparse.hstack([*levels, powers], format="csr"))
    y, weights = rng.normal(size=(4400, 2)), rng.integers(0, 9, 4400)
    model = LinearRegression().fit(sharded(X), sharded(y), sharded(weights))
    alone = LinearRegression().fit(X, y, weights)
    assert model.solver_ == solver
    np.testing.assert_allclose(model.coef_, alone.coef_, rtol=1e-6)
    assert np.abs(model.coef_[:, :7].sum(axis=1)).max() < 1e-9
    if not sparse.issparse(X):
        assert model.rank_ == alone.rank_ == X.shape[1] - 2
        np.testing.assert_allclose(model.singular_, alone.singular_, rtol=1e-6)
