"""The lasso and the elastic net, choosing their penalty by cross-validation."""

from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem import Model
from .._problem.data.moments import Moments
from .._solvers import LeastSquaresBatch, Solutions, Targets
from .arguments.inputs import Data
from .core.base import Fit
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.parameters import FRACTION, RULES, array_of
from .paths import PathRegressor, enet_path, lasso_path
from .search.cross_validation import CrossValidated, held_out_scores
from .search.folds import FoldScorer, best_of, held_out_rows, squared_errors


@with_constructor
class RegressorCV(PathRegressor, CrossValidated):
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

    def _run(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        data, whole = fit.data, targets.first  # before the folds, for its check of all of X
        l1_ratios = np.array(getattr(self, "l1_ratio", 1.0), dtype=np.float64, ndmin=1)
        alphas = self._grid(data, fit.settings, whole, l1_ratios)
        self.alphas_ = alphas if np.ndim(self.alphas) == 0 and len(l1_ratios) > 1 else alphas[0]

        folds, batch = self._folds(fit), LeastSquaresBatch(whole.prepared, fit.settings)
        typical = [self._penalty(data, targets.total_weight, alphas[0, 0], l1_ratios[0])]
        parts = self._held_out_moments(fit, batch, folds, data.y[:, None], typical * alphas.size)

        def open_fold(index: int, n_threads: int) -> tuple[Targets, FoldScorer]:
            train, test = folds[index]
            own = self._targets(data, n_threads, train)
            if not parts:
                return own, _scorer(data, test, partial(squared_errors, data, test))
            own.summary = whole.prepared, Moments.joined(parts[:index] + parts[index + 1 :])
            errors = parts[index].squared_errors
            return own, _scorer(
                data, test, lambda models: errors(models.coef[:, batch.columns], models.intercept)
            )

        errors = -self._search(fit, len(folds), l1_ratios, alphas, open_fold).scores
        self.mse_path_ = np.squeeze(np.moveaxis(errors, 0, -1))
        row, column = np.unravel_index(best_of(-errors.mean(axis=0).ravel()), alphas.shape)
        self.alpha_ = float(alphas[row, column])
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = float(l1_ratios[row])
        self._refit(fit, targets, None)


def _scorer(data: Data, test: np.ndarray, of_batch: Callable[[Model], np.ndarray]) -> FoldScorer:
    """The loop's models come one by one, so the held-out rows are copied once for them all."""
    held_out = cache(lambda: held_out_rows(data, test))
    weights = None if data.weights is None else data.weights[test]

    def score(found: Solutions) -> float | np.ndarray:
        if found.at_once:
            return -of_batch(found.model)
        residuals = held_out_scores(held_out(), found.model)[:, 0] - data.y[test]
        return -np.average(residuals**2, weights=weights)

    return score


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
