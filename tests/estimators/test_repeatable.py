"""The same data, seed and number of threads give the same bits, except under lock-free steps."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone, is_classifier

from benchmarks.workloads import zipf
from sklearn_asaga import (
    ElasticNetCV,
    Lasso,
    LassoCV,
    LinearSVC,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    lasso_path,
)
from sklearn_asaga._problem.data import source
from sklearn_asaga._solvers.stochastic import block_saga
from tests.reference import matrix_b

from .cases import ALL, for_each, make, small_problem

# Each model, and the columns of scores that its targets are made from.
MODELS = {
    "logistic": (LogisticRegression(), 2),
    "l1": (LogisticRegression(l1_ratio=1), 2),
    "softmax": (LogisticRegression(), 5),
    "one against the rest": (LinearSVC(C=0.1), 3),
    "ridge": (Ridge(), 1),
    "targets": (Ridge(), 3),
    "lasso": (Lasso(alpha=0.0005), 1),
    "logistic path": (LogisticRegressionCV(alphas=[10, 1], cv=3, refit=False), 2),
    "lasso path": (LassoCV(alphas=3, eps=0.3, cv=3), 1),
    "elastic net path": (ElasticNetCV(alphas=2, eps=0.3, cv=2), 1),
}
MATRICES = {
    "dense": lambda: np.random.default_rng(0).standard_normal((3000, 60)) + 1,
    "tall": lambda: zipf(30_000, 2000, 30)[0],
    "wide": lambda: zipf(2000, 400_000, 60)[0],  # the threads share the columns' sums
}


@cache
def matrix(kind):
    return MATRICES[kind]()


def targets_for(model, X, n_scores):
    rng = np.random.default_rng(1)
    scores = X @ rng.standard_normal((X.shape[1], n_scores))
    scores = (scores - scores.mean(axis=0)) / scores.std() + rng.gumbel(size=scores.shape) / 2
    return scores.argmax(axis=1) if is_classifier(model) else scores.squeeze()


@pytest.fixture
def on_a_large_machine(monkeypatch):
    """Short passes take all the threads that are offered, however few cores there are."""
    monkeypatch.setattr(source, "FEWEST_PARALLEL_ENTRIES", 0)
    monkeypatch.setattr(block_saga, "usable_cores", lambda: 40)


@pytest.mark.parametrize("n_jobs", [2, 8, 40])
@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("name", MODELS)
def test_a_default_fit_repeats_on_threads(name, kind, n_jobs, on_a_large_machine):
    (model, n_scores), X = MODELS[name], matrix(kind)
    y = targets_for(model, X, n_scores)
    first, second = (clone(model).set_params(n_jobs=n_jobs).fit(X, y) for _ in range(2))
    assert first.n_threads_ > 1 or name.endswith("path")  # a fold may have only one
    assert first.coef_.any()
    for attribute in ("coef_", "intercept_", "dual_gap_", "n_iter_", "scores_", "mse_path_"):
        assert_array_equal(getattr(first, attribute, 0), getattr(second, attribute, 0))


def generator_state():
    _, keys, position, *_ = np.random.get_state()  # noqa: NPY002
    return keys.tobytes(), position


@for_each(ALL)
def test_auto_leaves_the_global_generator_alone(cls):
    before = generator_state()
    make(cls, random_state=None).fit(*small_problem(cls))
    lasso_path(*small_problem(Lasso), alphas=2)
    assert generator_state() == before


@pytest.mark.parametrize(
    ("solver", "repeats"), [("auto", True), ("lbfgs", True), ("saga", False), ("asaga", False)]
)
def test_without_a_seed_only_auto_repeats(solver, repeats):
    first, second = (LogisticRegression(solver=solver).fit(*matrix_b()) for _ in range(2))
    assert np.array_equal(first.coef_, second.coef_) == repeats
