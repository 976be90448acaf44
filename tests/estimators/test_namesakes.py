"""Each estimator gives the model and the attributes of its namesake in scikit-learn."""

import inspect
import warnings

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import linear_model, svm
from sklearn.model_selection import KFold

import sklearn_asaga as ours

from .cases import NAMESAKES, assert_same_model, for_each, small_problem, some_weights

containers = pytest.mark.parametrize("dense", [False, True], ids=["csr", "dense"])
intercepts = pytest.mark.parametrize("fit_intercept", [False, True])
# Up to 1.9, the step of scikit-learn's saga ignores the weights, so it diverges on those above 1.
SAGA_WEIGHTS = (1 + some_weights()) / 5


def namesake(cls):
    return getattr(svm if cls is ours.LinearSVC else linear_model, cls.__name__)


def fit_both(cls, X, y, dense, shared, theirs=None, weights=None):
    """Their model always comes from the dense matrix, where their solvers are exact."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        expected = namesake(cls)(**{"tol": 1e-13, "max_iter": 10_000} | shared | (theirs or {}))
        expected.fit(X.toarray(), y, sample_weight=weights)
    model = cls(tol=1e-12, random_state=0, **shared)
    return model.fit(X.toarray() if dense else X, y, sample_weight=weights), expected


def assert_same_attributes(model, expected, names, atol=1e-6):
    for name in names.split():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)
            desired = getattr(expected, name)
        assert np.shape(getattr(model, name)) == np.shape(desired), name
        assert_allclose(getattr(model, name), desired, rtol=1e-7, atol=atol, err_msg=name)


@containers
@intercepts
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("l1_ratio", [0, 0.5, 1])
def test_logistic_regression(dense, fit_intercept, n_classes, l1_ratio):
    X, y = small_problem(ours.LogisticRegression, n_classes)
    shared = {"C": 4, "l1_ratio": l1_ratio, "fit_intercept": fit_intercept}
    shared["class_weight"] = "balanced"
    theirs = {"solver": "saga" if l1_ratio else "newton-cholesky", "random_state": 0}
    model, expected = fit_both(ours.LogisticRegression, X, y, dense, shared, theirs, SAGA_WEIGHTS)
    assert_same_model(model, expected, atol=1e-6)
    assert model.n_iter_.shape == expected.n_iter_.shape
    for method in ("decision_function", "predict", "predict_proba", "predict_log_proba"):
        assert_allclose(getattr(model, method)(X), getattr(expected, method)(X), atol=1e-6)


@containers
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("penalty", ["l1", "l2"])
@pytest.mark.parametrize("class_weight", [None, "balanced", {1: 3.0}])
def test_linear_svc(dense, n_classes, penalty, class_weight):
    X, y = small_problem(ours.LinearSVC, n_classes)
    shared = {"C": 0.5, "penalty": penalty, "class_weight": class_weight, "fit_intercept": False}
    theirs = {"dual": penalty == "l2", "tol": 1e-9, "random_state": 0}
    model, expected = fit_both(ours.LinearSVC, X, y, dense, shared, theirs, 1 + some_weights())
    assert_same_model(model, expected, atol=1e-6)
    assert type(model.n_iter_) is type(expected.n_iter_)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_linear_svc_intercept_is_the_limit_of_ever_weaker_penalties_on_it(n_classes):
    X, y = small_problem(ours.LinearSVC, n_classes)
    theirs = {"dual": False, "intercept_scaling": 100}
    assert_same_model(*fit_both(ours.LinearSVC, X, y, False, {}, theirs), atol=1e-4)


@containers
@intercepts
@pytest.mark.parametrize("n_targets", [None, 1, 3])
@pytest.mark.parametrize(
    ("cls", "shared"),
    [
        (ours.Ridge, {"alpha": 3.0}),
        (ours.Lasso, {"alpha": 0.02}),
        (ours.Lasso, {"alpha": 0.02, "positive": True}),
        (ours.ElasticNet, {"alpha": 0.02, "l1_ratio": 0.3}),
        (ours.ElasticNet, {"alpha": 0.02, "positive": True}),
    ],
)
def test_regressors(cls, shared, n_targets, fit_intercept, dense):
    X, y = small_problem(cls)
    if n_targets:
        y = np.column_stack([y, -2 * y, np.sin(y)][:n_targets])
    shared = shared | {"fit_intercept": fit_intercept}
    model, expected = fit_both(cls, X, y, dense, shared, weights=some_weights())
    assert_same_model(model, expected)
    assert model.predict(X).shape == expected.predict(X).shape
    if cls is not ours.Ridge:
        assert type(model.n_iter_) is type(expected.n_iter_)
        assert np.shape(model.dual_gap_) == np.shape(expected.dual_gap_)
        assert type(model.sparse_coef_) is type(expected.sparse_coef_)
        assert (model.sparse_coef_.indices == expected.sparse_coef_.indices).all()


@containers
@pytest.mark.parametrize("positive", [False, True])
def test_ridge_with_a_penalty_per_target(dense, positive):
    X, y = small_problem(ours.Ridge)
    shared = {"alpha": np.array([0.1, 30.0]), "positive": positive}
    model, expected = fit_both(ours.Ridge, X, np.column_stack([y, -y]), dense, shared)
    # Their solver for positive=True is L-BFGS, which stops at about this accuracy.
    assert_same_model(model, expected, atol=1e-3 if positive else 1e-7)
    assert model.n_iter_.shape == (2,)


@containers
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize("scoring", [None, "neg_log_loss", "balanced_accuracy"])
def test_logistic_regression_cv(dense, n_classes, refit, scoring):
    X, y = small_problem(ours.LogisticRegressionCV, n_classes)
    shared = {"Cs": np.array([1.0, 0.3, 4.0]), "l1_ratios": np.array([0.0, 0.5]), "cv": 3}
    shared |= {"scoring": scoring, "refit": refit, "use_legacy_attributes": False}
    theirs = {"solver": "saga", "tol": 1e-10, "random_state": 0}
    theirs["scoring"] = scoring or "neg_log_loss"
    model, expected = fit_both(ours.LogisticRegressionCV, X, y, dense, shared, theirs, SAGA_WEIGHTS)
    expected.scoring = scoring or "accuracy"
    assert_same_model(model, expected, atol=1e-6)
    assert_same_attributes(model, expected, "C_ Cs_ l1_ratio_ l1_ratios_ scores_ coefs_paths_")
    assert model.n_iter_.shape == expected.n_iter_.shape
    assert model.score(X, y) == pytest.approx(expected.score(X, y))


@containers
@pytest.mark.parametrize(
    ("cls", "shared"),
    [
        (ours.LassoCV, {"alphas": 5}),
        (ours.LassoCV, {"alphas": 5, "positive": True, "fit_intercept": False}),
        (ours.LassoCV, {"alphas": [0.01, 0.1, 0.001]}),
        (ours.ElasticNetCV, {"alphas": 5, "eps": 0.01}),
        (ours.ElasticNetCV, {"alphas": 4, "l1_ratio": [0.3, 1]}),
        (ours.ElasticNetCV, {"alphas": [0.01, 0.1], "l1_ratio": [0.3, 0.9]}),
    ],
)
def test_regressor_cv(cls, shared, dense):
    X, y = small_problem(cls)
    model, expected = fit_both(cls, X, y, dense, shared | {"cv": KFold(3)}, None, some_weights())
    assert_same_model(model, expected)
    assert_same_attributes(model, expected, "alpha_ alphas_ mse_path_")
    assert getattr(model, "l1_ratio_", None) == getattr(expected, "l1_ratio_", None)


@for_each(NAMESAKES)
def test_takes_every_default_of_its_namesake(cls):
    X, y = small_problem(cls)
    parameters = namesake(cls)().get_params() | {"max_iter": 1000}
    parameters.pop("solver", None)
    if "cv" in parameters:
        parameters |= {"cv": 2, "Cs" if "Cs" in parameters else "alphas": [1.0]}
    assert cls(**parameters).fit(X, y).predict(X).shape == y.shape


@for_each(NAMESAKES)
def test_takes_the_positional_parameters_of_its_namesake(cls):
    def positional(cls):
        parameters = inspect.signature(cls).parameters.values()
        return [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]

    theirs = positional(namesake(cls))
    assert positional(cls)[: len(theirs)] == theirs


@pytest.mark.parametrize("interface", ["spmatrix", "sparray"])
def test_sparsify_gives_the_configured_container(interface):
    X, y = small_problem(ours.LinearSVC)
    with sklearn.config_context(sparse_interface=interface):
        model = ours.LinearSVC().fit(X, y)
        scores = model.decision_function(X)
        assert type(model.sparsify().coef_) is type(svm.LinearSVC().fit(X, y).sparsify().coef_)
    assert_allclose(model.decision_function(X), scores)
    assert_allclose(model.decision_function(X.toarray()), scores)
    assert isinstance(model.densify().coef_, np.ndarray)
