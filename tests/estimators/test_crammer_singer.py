"""The loss of `LinearSVC` that scikit-learn fits for it."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import svm

from sklearn_asaga import LinearSVC, diagnostics

from .cases import N_FEATURES, assert_same_model, small_problem, some_weights

TIGHT = {"tol": 1e-9, "max_iter": 10**6, "random_state": 0}


@pytest.fixture
def kinked():
    return {"multi_class": "crammer_singer"} | TIGHT


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    "more", [{"intercept_scaling": 3, "class_weight": "balanced"}, {"fit_intercept": False, "C": 2}]
)
def test_the_model_is_scikit_learns_and_no_gap_is_claimed(kinked, more, n_classes):
    X, y = small_problem(LinearSVC, n_classes)
    y, weights = np.array(["c", "a", "b"])[y], some_weights()
    model = LinearSVC(dual=False, **kinked, **more).fit(X, y, weights)
    expected = svm.LinearSVC(**kinked, **more).fit(X, y, weights)
    assert_same_model(model, expected, atol=1e-12)
    assert_array_equal(model.predict(X), expected.predict(X))
    assert (model.solver_, model.n_iter_) == ("sklearn-liblinear", expected.n_iter_)
    assert np.isnan(model.dual_gap_).all() and not len(model.history_)


def test_wide_indices_and_duplicates_mean_the_same(kinked):
    X, y = small_problem(LinearSVC)
    halves = sparse.csr_array(X.shape)
    halves.data, halves.indptr = (X.data / 2).repeat(2), 2 * X.indptr.astype(np.int64)
    halves.indices = X.indices.repeat(2).astype(np.int64)
    halves.data.flags.writeable = halves.indices.flags.writeable = False
    assert_same_model(LinearSVC(**kinked).fit(halves, y), LinearSVC(**kinked).fit(X, y))


@pytest.mark.parametrize("container", [sparse.csr_array, np.asarray])
def test_a_factor_on_every_column_is_a_stronger_penalty(kinked, container):
    X, y = small_problem(LinearSVC, 3)
    X, kinked = container(X.toarray()), kinked | {"fit_intercept": False}
    model = LinearSVC(penalty_factor=np.full(N_FEATURES, 4), **kinked).fit(X, y)
    assert_allclose(model.coef_, LinearSVC(C=0.25, **kinked).fit(X, y).coef_, atol=1e-6)


def test_a_class_without_weight_is_not_predicted(kinked):
    X, y = small_problem(LinearSVC, 3)
    model = LinearSVC(**kinked).fit(X, y, sample_weight=y != 1)
    assert set(model.predict(X)) == {0, 2}


@pytest.mark.parametrize(
    "own",
    [{"solver": "asaga"}, {"variant": "paper"}, {"step_size": 1}, {"tol": 0},
     {"penalty_factor": np.arange(N_FEATURES)}],
)  # fmt: skip
def test_what_scikit_learn_cannot_obey_is_refused(kinked, own):
    with pytest.raises(ValueError, match=f"fitted by scikit-learn.*{next(iter(own))}"):
        LinearSVC(**kinked | own).fit(*small_problem(LinearSVC))


def test_no_other_loss_is_used_in_its_place(kinked):
    X, y = small_problem(LinearSVC)
    with pytest.raises(ValueError, match="Dask"):
        LinearSVC(**kinked).fit(da.from_array(X.toarray()), y)
    with pytest.raises(ValueError, match="fitted by scikit-learn"):
        diagnostics.neg_objective_scorer(LinearSVC(**kinked).fit(X, y), X, y)
