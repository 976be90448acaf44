"""The lasso and the elastic net, choosing their penalty by cross-validation."""

from dataclasses import KW_ONLY
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._solvers import Solutions
from .core.base import Fit
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.parameters import FRACTION, RULES, array_of
from .paths import PathSearch, enet_path, lasso_path
from .search.folds import FoldScorer, HeldOut
from .search.grid import Search


@with_constructor
class RegressorCV(PathSearch):
    """Base of `LassoCV` and `ElasticNetCV`, which choose by held-out mean squared error.

    Attributes
    ----------
    n_iter_ : int
        The epochs of the final fit.
    """

    _: KW_ONLY
    alphas: int | ArrayLike = 100
    eps: float = 1e-3
    cv: Any = None
    fit_intercept: bool = True
    positive: bool = False
    copy_X: bool = True
    precompute: bool | str | ArrayLike = "auto"
    selection: str = "cyclic"

    def _fold_scorer(self, fit: Fit, held_out: HeldOut) -> FoldScorer:
        y, weights = map(held_out.select, (fit.data.y, fit.data.weights))

        def score(found: Solutions) -> float | np.ndarray:
            if found.at_once:
                return -held_out.squared_errors(found.model)
            # The loop's models come one by one, so the rows are copied once for them all.
            return -np.average((held_out.whole_scores(found.model)[:, 0] - y) ** 2, weights=weights)

        return score

    def _lay_out(self, search: Search) -> None:
        self.mse_path_ = np.squeeze(np.moveaxis(-search.scores, 0, -1))


@documented
@with_constructor
class ElasticNetCV(RegressorCV):
    """`ElasticNet` with its penalty chosen by cross-validation.

    Parameters
    ----------
    l1_ratio : float or array-like, default=0.5
        The L1 share of the penalty, or the shares to try.

    Attributes
    ----------
    l1_ratio_ : float
        The chosen L1 share.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The strengths tried, decreasing. Each L1 share has its own automatic grid.
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        The held-out mean squared error of each fit, without the axes of length one.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_asaga import ElasticNetCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = ElasticNetCV(l1_ratio=[0.1, 0.9], alphas=[1.0, 0.1, 0.01]).fit(X, y)
    >>> model.l1_ratio_, model.alpha_
    (0.9, 0.01)
    """

    _rules = RULES | {"l1_ratio": FRACTION | array_of(FRACTION)}
    path = staticmethod(enet_path)

    _: KW_ONLY
    l1_ratio: ArrayLike = 0.5


@documented
@with_constructor
class LassoCV(RegressorCV):
    """`Lasso` with its penalty chosen by cross-validation.

    Attributes
    ----------
    alphas_ : ndarray of shape (n_alphas,)
        The strengths tried, decreasing.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        The held-out mean squared error of each fit.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_asaga import LassoCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = LassoCV(alphas=20).fit(X, y)
    >>> model.mse_path_.shape
    (20, 5)
    >>> round(model.score(X, y), 1)
    0.5
    """

    path = staticmethod(lasso_path)
