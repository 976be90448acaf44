"""Ridge regression and classification, choosing their penalty by cross-validation."""

from dataclasses import KW_ONLY
from typing import Any

from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin

from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.regressor import LinearRegressor
from .regression import Ridge
from .ridge_classifier import RidgeClassifier, SquaresClassifier
from .search.ridge_search import DEFAULT_ALPHAS, RidgeSearch


@documented
@with_constructor
class RidgeCV(MultiOutputMixin, RidgeSearch, LinearRegressor):
    """`Ridge` with its penalty chosen by exact leave-one-out, or by folds.

    Parameters
    ----------
    alphas : array-like, default=(0.1, 1.0, 10.0)
        The strengths to try. Of equally good ones the first is taken. Only `cv` allows 0.
    scoring : str or callable, default=None
        A scikit-learn scorer or its name. None is the squared error for leave-one-out, and R^2
        for folds. For leave-one-out it is called once, on all rows' predictions.
    cv : int, splitter or iterable of (train, test), default=None
        None is leave-one-out, from one decomposition of the smaller side of X. Otherwise the folds,
        as in scikit-learn. A sparse X with over 12,288 rows and used columns needs folds.
    gcv_mode : {"auto", "svd", "eigen"}, default=None
        Has no effect: each gives the same result.
    alpha_per_target : bool, default=False
        Whether each target gets a penalty of its own. `alpha_` and `best_score_` are then arrays.
        It needs ``cv=None``.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_asaga import RidgeCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> RidgeCV(alphas=[0.001, 0.01, 0.1, 1.0]).fit(X, y).alpha_
    0.01
    """

    _default_scoring = "r2"

    alphas: ArrayLike = DEFAULT_ALPHAS
    _: KW_ONLY
    gcv_mode: str | None = None
    alpha_per_target: bool = False

    def _plain_model(self) -> Ridge:
        return Ridge()


@documented
@with_constructor
class RidgeClassifierCV(RidgeSearch, SquaresClassifier):
    """`RidgeClassifier` with its penalty chosen by exact leave-one-out, or by folds.

    Parameters
    ----------
    alphas : array-like, default=(0.1, 1.0, 10.0)
        The strengths to try. Of equally good ones the first is taken. Only `cv` allows 0.
    scoring : str or callable, default=None
        A scikit-learn scorer or its name. None is the squared error for leave-one-out, and accuracy
        for folds. For leave-one-out it is called once, on all rows' decision values.
    cv : int, splitter or iterable of (train, test), default=None
        None is leave-one-out, from one decomposition of the smaller side of X. Otherwise the folds,
        as in scikit-learn. A sparse X with over 12,288 rows and used columns needs folds.
    class_weight : dict or "balanced", default=None
        As in `RidgeClassifier`. It weighs the rows in the default score too, but in no `scoring`.

    Examples
    --------
    >>> from sklearn.datasets import load_wine
    >>> from sklearn_asaga import RidgeClassifierCV
    >>> X, y = load_wine(return_X_y=True)
    >>> RidgeClassifierCV(alphas=[0.01, 1.0, 100.0]).fit(X, y).alpha_
    1.0
    """

    _default_scoring = "accuracy"

    alphas: ArrayLike = DEFAULT_ALPHAS
    _: KW_ONLY
    class_weight: dict[Any, float] | str | None = None

    def _plain_model(self) -> RidgeClassifier:
        return RidgeClassifier()
