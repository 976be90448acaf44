"""Multilabel y gives the models of `OneVsRestClassifier`, also in lanes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.multiclass import OneVsRestClassifier
from sklearn.preprocessing import normalize

from sklearn_asaga import LinearSVC, LogisticRegression, LogisticRegressionCV, Ridge, to_sklearn
from tests.reference import Reference

from .cases import for_each, small_problem, some_weights

pytestmark = pytest.mark.filterwarnings("error")
BOTH = [LogisticRegression, LinearSVC]
X, CLASSES = small_problem(LogisticRegression, 4)
LABELS = np.column_stack([CLASSES < 2, CLASSES % 2, CLASSES == 3]).astype(int)


def assert_same_predictions(model, expected):
    ours, theirs = model.predict(X), expected.predict(X)
    assert sparse.issparse(ours) == sparse.issparse(theirs) and ours.dtype == theirs.dtype
    assert not (ours != theirs).sum()
    for method in ("decision_function", "predict_proba"):
        if hasattr(expected, method):
            assert_allclose(getattr(model, method)(X), getattr(expected, method)(X), atol=1e-5)


@for_each(BOTH)
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array, pd.DataFrame])
@pytest.mark.parametrize(
    "parameters",
    [
        {},
        {"class_weight": "balanced"},
        {"class_weight": {1: 3}},
        {"fit_intercept": False},
        {"penalty": "l1"},
    ],
    ids=str,
)
@pytest.mark.parametrize("n_labels", [2, 3])
def test_one_model_for_each_label(cls, container, parameters, n_labels):
    model, y = cls(tol=1e-12, **parameters), container(LABELS[:, :n_labels])
    expected = OneVsRestClassifier(clone(model)).fit(X, y)
    model = pickle.loads(pickle.dumps(model.fit(X, y)))
    assert_same_predictions(model, expected)
    assert_same_predictions(to_sklearn(model), expected)
    assert_array_equal(model.classes_, expected.classes_)
    assert model.score(X, y) == expected.score(X, y)


@pytest.mark.parametrize(
    "model",
    [
        LogisticRegression(tol=1e-12, class_weight="balanced"),
        LinearSVC(loss="hinge", max_iter=10**5),
    ],
    ids=repr,
)
def test_weights_and_labels_that_never_vary(model):
    weights = some_weights()
    y = np.column_stack([LABELS, 0 * CLASSES, 1 + 0 * CLASSES])
    model = clone(model).fit(X, y, weights)
    for coef, label in zip(model.coef_, LABELS.T):
        assert_allclose(coef, clone(model).fit(X, label, weights).coef_[0], atol=1e-6)
    assert_array_equal(model.predict(X)[:, 3:], y[:, 3:])


def test_the_search_names_the_way_to_fit_labels():
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        LogisticRegressionCV().fit(X, LABELS)


def many_labels(count, scale=1.0):
    random = np.random.default_rng(0)
    X = normalize(sparse.random_array((3000, 2000), density=0.015, format="csr", random_state=0))
    scores = X @ random.normal(size=(2000, count)) + 0.3 * random.normal(size=(3000, count))
    return (
        scale * X,
        (scores > np.linspace(0, 2, count)).astype(int),
        random.integers(0, 4, 3000) / 2,
    )


def assert_within_the_gaps(model, X, y, weights, loss, indices):
    """The objective, by NumPy, is within each reported gap of a far more exact fit's."""
    scale = 2 if loss == "squared" else 1
    for index in indices:
        reference = Reference(
            X, y[:, index], loss, l2=1.0, weights=weights, fit_intercept=model.fit_intercept
        )
        exact = (
            clone(model).set_params(tol=1e-11, n_jobs=1).fit(X.astype(float), y[:, index], weights)
        )
        intercept = np.broadcast_to(model.intercept_, len(model.coef_))[index]
        value = reference.objective(model.coef_[index].astype(float), float(intercept))
        excess = value - reference.objective(exact.coef_, exact.intercept_)
        assert scale * excess <= model.dual_gap_[index] * (1 + 1e-6) <= 1.01e-4 * scale * value


@pytest.mark.parametrize(
    ("cls", "loss"),
    [(LogisticRegression, "logistic"), (LinearSVC, "squared_hinge"), (Ridge, "squared")],
)
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_lanes_are_certified(cls, loss, fit_intercept, dtype, lanes):
    X, y, weights = many_labels(7)
    X = X.astype(dtype)
    model = cls(fit_intercept=fit_intercept, n_jobs=1).fit(X, y, weights)
    assert len(lanes.solved) == 7 and model.coef_.dtype == dtype
    assert_within_the_gaps(model, X, y, weights, loss, [0, 6])


@pytest.mark.parametrize(("n_jobs", "count"), [(1, 35), (8, 37), (40, 170)])
def test_lanes_on_many_threads_repeat(n_jobs, count, lanes):
    X, y, _ = many_labels(count)
    y[:, 1] = 0
    model, again = (LogisticRegression(n_jobs=n_jobs).fit(X, y) for _ in range(2))
    assert len(lanes.solved) == 2 * (count - 1) and not model.predict(X)[:, 1].any()
    assert_array_equal(model.coef_, again.coef_)
    assert_array_equal(np.bincount(model.history_["target"], minlength=count), model.n_iter_)
    assert_within_the_gaps(model, X, y, None, "logistic", [0, 2, count - 1])


@pytest.mark.parametrize("scale", [30.0, 1e25])
def test_lanes_with_a_large_column_are_certified_or_left_to_the_loop(scale, lanes):
    X, y, _ = many_labels(18)
    X = sparse.hstack([X, scale * X[:, :300].sum(axis=1)[:, None]], format="csr")
    model = LogisticRegression(n_jobs=1).fit(X, y)
    assert len(lanes.solved) + len(lanes.unsolved) == 18
    assert_within_the_gaps(model, X, y, None, "logistic", [0, 17])
