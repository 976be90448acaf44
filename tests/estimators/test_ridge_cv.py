"""`RidgeCV` and `RidgeClassifierCV` against refits without each row, and against scikit-learn."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model, metrics
from sklearn.model_selection import GroupKFold, ShuffleSplit

from sklearn_asaga import RidgeClassifierCV, RidgeCV, to_sklearn
from sklearn_asaga._estimators.search import ridge_search
from sklearn_asaga._problem.data import moments

from .cases import assert_same_model

pytestmark = pytest.mark.filterwarnings("error")
ALPHAS = [30.0, 0.01, 1.0, 1000.0, 5.0]
shapes = pytest.mark.parametrize("shape", [(40, 7), (20, 45)], ids=["tall", "wide"])
containers = pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])


def problem(shape, n_targets=3):
    random = np.random.default_rng(0)
    X = random.normal(size=shape) * (random.random(shape) < 0.6)
    X[:, 2] = random.normal(size=shape[0]) + 20
    noise = random.normal(size=(shape[0], n_targets)) * np.logspace(-0.5, 1, n_targets)
    return (
        X,
        X @ random.normal(size=(shape[1], n_targets)) + noise,
        random.uniform(0.5, 4, shape[0]),
    )


def by_refits(X, Y, weights, alphas, factors=None, fit_intercept=True):
    """Each row's predictions by a QR factorisation of the other rows and the ridge."""
    factors = np.append(np.ones(X.shape[1]) if factors is None else factors, 0.0)
    kept = slice(None if fit_intercept else -1)
    A, factors = np.column_stack([X, np.ones(len(X))])[:, kept], factors[kept]
    predictions = np.empty((*Y.shape, len(alphas)))
    for row in range(len(X)):
        roots = np.sqrt(weights * (np.arange(len(X)) != row))[:, None]
        for index, alpha in enumerate(alphas):
            Q, R = np.linalg.qr(np.vstack([roots * A, np.diag(np.sqrt(alpha * factors))]))
            predictions[row, :, index] = A[row] @ np.linalg.solve(R, Q[: len(X)].T @ (roots * Y))
    return predictions


@shapes
@containers
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("has_factors", [False, True])
def test_leave_one_out_is_exact(shape, container, fit_intercept, has_factors):
    X, Y, weights = problem(shape)
    weights[[3, 11]] = 0
    factors = np.arange(shape[1]) % 23 / 3 if has_factors else None
    expected = by_refits(X, Y, weights, ALPHAS, factors, fit_intercept)
    model = RidgeCV(
        ALPHAS, fit_intercept=fit_intercept, penalty_factor=factors, store_cv_results=True
    )
    errors = weights[:, None, None] * (expected - Y[:, :, None]) ** 2
    assert_allclose(model.fit(container(X), Y, weights).cv_results_, errors, rtol=1e-6, atol=1e-9)
    assert model.alpha_ == ALPHAS[errors.mean(axis=(0, 1)).argmin()]
    model.set_params(scoring="r2", tol=1e-14).fit(container(X), Y, weights)
    assert_allclose(model.cv_results_, expected, atol=1e-6)


@shapes
@pytest.mark.parametrize("alphas", [ALPHAS, [1e-4, 1.0, 1e14]], ids=["narrow", "wide"])
def test_badly_scaled_columns_cost_no_digits_that_matter(shape, alphas):
    X, Y, _ = problem(shape)
    X = X * np.resize([1e8, 1, 1, 1e-4], shape[1]) ** (np.arange(shape[1]) < 5)
    model = RidgeCV(alphas, scoring="r2", store_cv_results=True).fit(X, Y)
    assert_allclose(model.cv_results_, by_refits(X, Y, np.ones(len(X)), alphas), atol=1e-4)


def assert_same_choice(model, expected):
    for name in ("alpha_", "best_score_", "cv_results_"):
        if hasattr(expected, name):
            assert np.shape(getattr(model, name)) == np.shape(getattr(expected, name))
            assert_allclose(getattr(model, name), getattr(expected, name), rtol=1e-6, atol=1e-8)
    assert_same_model(model, expected, atol=1e-6)


@shapes
@containers
@pytest.mark.parametrize("targets", [0, slice(1), slice(None)], ids=["vector", "column", "table"])
@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
@pytest.mark.parametrize("alpha_per_target", [False, True])
def test_scikit_learns_choice(shape, container, targets, scoring, alpha_per_target, monkeypatch):
    monkeypatch.setattr(ridge_search, "_PREDICTION_CELLS", 100)
    X, Y, weights = problem(shape)
    parameters = {"scoring": scoring, "store_cv_results": True}
    model = RidgeCV(ALPHAS, alpha_per_target=alpha_per_target, **parameters)
    # With one target it changes nothing, except that scikit-learn fails.
    expected = linear_model.RidgeCV(
        ALPHAS, alpha_per_target=alpha_per_target and targets == slice(None), **parameters
    )
    model.fit(container(X), Y[:, targets], weights)
    assert_same_choice(model, expected.fit(X, Y[:, targets], weights))
    assert model.solver_ == "direct"
    assert_allclose(to_sklearn(model).predict(X), model.predict(X))


@shapes
@containers
@pytest.mark.parametrize("targets", [0, slice(None)], ids=["vector", "table"])
@pytest.mark.parametrize("scoring", [None, "neg_mean_absolute_error"])
@pytest.mark.parametrize("cv", [4, ShuffleSplit(3, test_size=5, random_state=0)], ids=["k", "some"])
def test_folds_choose_as_a_grid_search_does(shape, container, targets, scoring, cv):
    X, Y, weights = problem(shape)
    model = RidgeCV(ALPHAS, cv=cv, scoring=scoring, tol=1e-15)
    expected = linear_model.RidgeCV(ALPHAS, cv=cv, scoring=scoring).fit(X, Y[:, targets], weights)
    assert_same_choice(model.fit(container(X), Y[:, targets], weights), expected)


@pytest.mark.parametrize("n_jobs", [1, 8, 40])
@pytest.mark.parametrize("n_targets", [1, 3])
def test_folds_of_tall_rows_share_one_pass(n_targets, n_jobs, monkeypatch):
    rows_read, products = [], moments.products

    def counted(design, *arguments):
        rows_read.append(design.n_rows)
        return products(design, *arguments)

    monkeypatch.setattr(moments, "products", counted)
    X, Y, _ = problem((6000, 12), n_targets)
    model = RidgeCV(ALPHAS, cv=6, n_jobs=n_jobs).fit(X, Y)
    assert rows_read == [1000] * 6 + [6000]  # the folds, and the final fit
    assert_same_choice(model, linear_model.RidgeCV(ALPHAS, cv=6).fit(X, Y))


def labels_of(Y, kind):
    Y = Y - Y.mean(axis=0)
    return {
        "two": np.where(Y[:, 0] > 0, "b", "a"),
        "three": 2 * Y.argmax(1),
        "labels": 1 * (Y > 0),
    }[kind]


@shapes
@pytest.mark.parametrize("kind", ["two", "three", "labels"])
@pytest.mark.parametrize("cv", [None, 3])
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_scikit_learns_classifier(shape, kind, cv, class_weight):
    X, Y, weights = problem(shape)
    y, parameters = labels_of(Y, kind), {"cv": cv, "class_weight": class_weight}
    parameters["store_cv_results"] = cv is None
    model = RidgeClassifierCV(ALPHAS, **parameters).fit(X, y, weights)
    expected = linear_model.RidgeClassifierCV(ALPHAS, **parameters).fit(X, y, weights)
    assert_same_choice(model, expected)
    assert_array_equal(to_sklearn(model).predict(X), expected.predict(X))


@pytest.mark.parametrize(
    ("kind", "scoring", "metric"),
    [
        ("two", "accuracy", lambda y, scores: np.mean((y == "b") == (scores[:, 0] > 0))),
        (
            "two",
            metrics.make_scorer(metrics.f1_score, pos_label="b"),
            lambda y, scores: metrics.f1_score(y == "b", scores[:, 0] > 0),
        ),
        ("two", "roc_auc", lambda y, scores: metrics.roc_auc_score(y, scores[:, 0])),
        ("three", "accuracy", lambda y, scores: np.mean(y == 2 * scores.argmax(axis=1))),
        ("labels", "f1_micro", lambda y, s: metrics.f1_score(y, 1 * (s > 0), average="micro")),
    ],
)
def test_a_classifiers_scorer_sees_the_left_out_decisions(kind, scoring, metric):
    X, Y, _ = problem((40, 7))
    y = labels_of(Y, kind)
    signs = 2.0 * (y if y.ndim == 2 else y[:, None] == np.unique(y)[kind == "two" :]) - 1
    decisions = by_refits(X, signs, np.ones(len(X)), ALPHAS)
    scores = [metric(y, decisions[..., index]) for index in range(len(ALPHAS))]
    model = RidgeClassifierCV(ALPHAS, scoring=scoring).fit(X, y)
    assert (model.alpha_, model.best_score_) == (
        ALPHAS[np.argmax(scores)],
        pytest.approx(max(scores)),
    )


@pytest.mark.parametrize("scoring", ["neg_mean_squared_error", "f1_macro"])
def test_scikit_learns_scores_of_several_classes(scoring):
    X, Y, weights = problem((40, 7))
    y = labels_of(Y, "three") // 2  # scikit-learn's scorer sees positions, and ours labels
    model, expected = (
        kind(ALPHAS, scoring=scoring, store_cv_results=True).fit(X, y, weights)
        for kind in (RidgeClassifierCV, linear_model.RidgeClassifierCV)
    )
    assert_same_choice(model, expected)


@pytest.mark.parametrize("n_large", [1, 30])
def test_leave_one_out_on_wide_rows_keeps_its_digits_beside_large_columns(n_large):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 200)) * (rng.random((60, 200)) < 0.1)
    y, weights = X[:, -20:].sum(axis=1) + rng.normal(size=60), rng.uniform(0.5, 2, 60)
    X[:, :n_large] *= 1e7
    scores = [
        RidgeCV([0.1]).fit(container(X[order]), y[order], weights[order]).best_score_
        for order in map(rng.permutation, [60] * 4)  # each rounds in its own way
        for container in (np.asarray, sparse.csr_array)
    ]
    X[:, :n_large] /= 1e3  # still as good as unpenalised, and leaves the reference its digits
    rows, targets = np.sqrt(weights)[:, None] * np.c_[np.ones(60), X], np.sqrt(weights) * y
    stacked, padded = np.r_[rows, 0.1**0.5 * np.eye(201)[1:]], np.r_[targets, np.zeros(200)]
    stacked /= np.linalg.norm(stacked, axis=0)
    errors = np.array([
        padded[row] - stacked[row] @ np.linalg.lstsq(
            np.delete(stacked, row, 0), np.delete(padded, row), rcond=None
        )[0]
        for row in range(60)
    ])  # fmt: skip
    assert scores == pytest.approx([-np.mean(errors**2)] * 8, rel=1e-5)
    assert scores == pytest.approx([scores[0]] * 8, rel=1e-7)


def test_large_sparse_rows_are_refused_and_folds_take_them():
    rng = np.random.default_rng(0)  # Given a plain seed, SciPy would shuffle all the cells.
    X = sparse.random_array((20_000, 30_000), density=3e-4, format="csr", random_state=rng)
    y = X @ rng.normal(size=X.shape[1])
    with pytest.raises(ValueError, match="Pass cv=5"):
        RidgeCV().fit(X, y)
    assert RidgeCV([0.1, 100], cv=5).fit(X, y).alpha_ == 0.1


def test_metadata_reaches_the_splitter_and_the_scorer():
    X, Y, weights = problem((40, 7))
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = metrics.get_scorer("r2").set_score_request(sample_weight="heed")
        model, expected = (
            kind(ALPHAS, cv=GroupKFold(3), scoring=scorer).fit(
                X, Y, groups=np.arange(40) % 5, heed=weights
            )
            for kind in (RidgeCV, linear_model.RidgeCV)
        )
    assert_same_choice(model, expected)


def test_without_a_column_that_varies():
    model = RidgeCV(store_cv_results=True).fit(np.ones((3, 2)), [0, 0, 3])
    assert_allclose(model.cv_results_[:, 0], [1.5**2, 1.5**2, 3**2])


@pytest.mark.parametrize(
    ("parameters", "n_rows", "cause"),
    [
        ({"alphas": [1, 0]}, 9, r"alphas\[1\] == 0, must be > 0.0"),
        ({"alphas": [1, -1], "cv": 3}, 9, r"alphas\[1\] == -1, must be >= 0.0"),
        ({"cv": 3, "store_cv_results": True}, 9, "store_cv_results=True are incompatible"),
        ({"cv": 3, "alpha_per_target": True}, 9, "alpha_per_target=True are incompatible"),
        ({}, 1, "needs 2 rows"),
    ],
)
def test_refusals(parameters, n_rows, cause):
    X, Y, _ = problem((n_rows, 3))
    with pytest.raises(ValueError, match=cause):
        RidgeCV(**parameters).fit(X, Y)
