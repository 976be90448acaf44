"""Each estimator with a small problem, so that one test can cover them all."""

import numpy as np
import pytest
from sklearn.base import is_classifier
from sklearn.model_selection import KFold

import sklearn_asaga as ours
from tests.reference import POWERS, Reference, matrix_b, regression_target

# Penalties under which some coefficients of the small problem are zero and some are not.
_PARAMETERS = {
    ours.LogisticRegression: {},
    ours.LinearSVC: {},
    ours.RidgeClassifier: {},
    ours.LogisticRegressionCV: {"alphas": [3.0, 0.3], "cv": KFold(2), "scoring": "neg_log_loss"},
    ours.RidgeClassifierCV: {"alphas": [3.0, 0.3], "cv": KFold(2)},
    ours.LinearRegression: {},
    ours.Ridge: {},
    ours.RidgeCV: {"alphas": [3.0, 0.3], "cv": KFold(2)},
    ours.Lasso: {"alpha": 0.01},
    ours.ElasticNet: {"alpha": 0.01},
    ours.LassoCV: {"alphas": [0.03, 0.01], "cv": KFold(2)},
    ours.ElasticNetCV: {"alphas": [0.03, 0.01], "cv": KFold(2)},
    ours.PoissonRegressor: {"alpha": 0.01},
    ours.GammaRegressor: {"alpha": 0.01},
    ours.TweedieRegressor: {"alpha": 0.01, "power": POWERS["tweedie"]},
    ours.TweedieRegressorCV: {"alphas": [0.03, 0.01], "cv": KFold(2), "power": 1},
}
ALL = list(_PARAMETERS)
CLASSIFIERS = [cls for cls in ALL if is_classifier(cls())]
REGRESSORS = [cls for cls in ALL if cls not in CLASSIFIERS]
WITH_LOG_LINK = [cls for cls in ALL if hasattr(cls, "power")]
# Only these can run as published, which takes a bound on the curvature.
BOUNDED = [cls for cls in ALL if cls not in WITH_LOG_LINK]
NAMESAKES = [cls for cls in ALL if cls is not ours.TweedieRegressorCV]
CROSS_VALIDATED = [cls for cls in ALL if cls.__name__.endswith("CV")]
SINGLE_FITS = [cls for cls in ALL if cls not in CROSS_VALIDATED]
PENALISED = [cls for cls in ALL if cls is not ours.LinearRegression]
# These have no gradient to judge them by, or may have none, and so have tests of their own.
CLIPPED = [
    ours.HuberRegressor, ours.LinearSVR, ours.QuantileRegressor, ours.SGDClassifier,
    ours.SGDRegressor,
]  # fmt: skip
N_SAMPLES, N_FEATURES = 200, 20


def for_each(classes):
    return pytest.mark.parametrize("cls", classes, ids=lambda cls: cls.__name__)


def make(cls, **parameters):
    return cls(**{"tol": 1e-12, "random_state": 0} | _PARAMETERS.get(cls, {}) | parameters)


def small_problem(cls, n_classes=2):
    X, y = matrix_b(N_SAMPLES, N_FEATURES, 5, n_classes=n_classes)
    if cls in WITH_LOG_LINK:
        return X, np.exp(regression_target(X) / 3)
    return X, y if is_classifier(cls()) else regression_target(X)


def in_range(cls, numbers):
    """Targets that the estimator takes, and that rise with these."""
    return (
        numbers > 0 if cls in CLASSIFIERS else np.exp(numbers) if cls in WITH_LOG_LINK else numbers
    )


def some_weights():
    return np.random.default_rng(1).integers(0, 4, N_SAMPLES).astype(float)


def assert_same_model(model, expected, atol=1e-7):
    for name in ("coef_", "intercept_"):
        actual, desired = getattr(model, name), getattr(expected, name)
        assert np.shape(actual) == np.shape(desired)
        np.testing.assert_allclose(actual, desired, rtol=0, atol=atol)


def documented_problem(model, X, y, weights=None, offsets=None):
    """The reference for a fitted single-target model, and its documented objective's scale."""
    total = len(y) if weights is None else weights.sum()
    alpha = getattr(model, "alpha_", getattr(model, "alpha", 0.0))
    l1_ratio = getattr(model, "l1_ratio_", getattr(model, "l1_ratio", 1.0))
    if isinstance(model, ours.LinearSVC):
        loss, scale = "squared_hinge", model.C
        strength, l1_ratio = 1 / model.C, float(model.penalty == "l1")
    elif isinstance(model, ours.RidgeClassifier | ours.RidgeClassifierCV):
        loss, scale, strength, l1_ratio = "squared", 2, alpha, 0
        y = np.where(y == model.classes_[1], 1.0, -1.0)
    elif is_classifier(model):
        loss, scale, strength = "softmax" if len(model.classes_) > 2 else "logistic", 1, alpha
    elif isinstance(model, ours.Ridge | ours.RidgeCV | ours.LinearRegression):
        loss, scale, strength, l1_ratio = "squared", 2, alpha, 0
    else:
        names = {power: name for name, power in POWERS.items()}
        loss = names.get(getattr(model, "power", 0), "squared")
        scale, strength = 1 / total, alpha * total
    reference = Reference(
        X,
        y,
        loss,
        l1=strength * l1_ratio,
        l2=strength * (1 - l1_ratio),
        weights=weights,
        factors=model.penalty_factor,
        positive=getattr(model, "positive", False),
        fit_intercept=model.fit_intercept,
        offsets=offsets,
    )
    return reference, scale


def residual(model, X, y, weights=None, offsets=None):
    reference, _ = documented_problem(model, X, y, weights, offsets)
    return reference.residual(model.coef_, model.intercept_)
