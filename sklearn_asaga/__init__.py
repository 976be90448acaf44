"""scikit-learn's linear models, fitted on every core to a certified optimum."""

from ._estimators.export import to_sklearn
from ._estimators.glm import GammaRegressor, PoissonRegressor, TweedieRegressor
from ._estimators.glm_cv import TweedieRegressorCV
from ._estimators.linear_regression import LinearRegression
from ._estimators.logistic import LogisticRegression
from ._estimators.logistic_cv import LogisticRegressionCV
from ._estimators.paths import enet_path, lasso_path
from ._estimators.regression import ElasticNet, Lasso, Ridge
from ._estimators.regression_cv import ElasticNetCV, LassoCV
from ._estimators.ridge_classifier import RidgeClassifier
from ._estimators.ridge_cv import RidgeClassifierCV, RidgeCV
from ._estimators.robust import HuberRegressor, QuantileRegressor
from ._estimators.sgd import SGDClassifier, SGDRegressor
from ._estimators.svm import LinearSVC, LinearSVR
from ._show_versions import VERSION as _VERSION
from ._show_versions import show_versions

__version__ = _VERSION

__all__ = [
    "ElasticNet",
    "ElasticNetCV",
    "GammaRegressor",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LinearRegression",
    "LinearSVC",
    "LinearSVR",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Ridge",
    "RidgeCV",
    "RidgeClassifier",
    "RidgeClassifierCV",
    "SGDClassifier",
    "SGDRegressor",
    "TweedieRegressor",
    "TweedieRegressorCV",
    "enet_path",
    "lasso_path",
    "show_versions",
    "to_sklearn",
]
