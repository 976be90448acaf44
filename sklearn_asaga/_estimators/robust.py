"""Regression that outliers in y do not pull along: quantiles, and Huber's loss."""

from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np

from .._problem import Clipped, Loss, Penalty
from .._problem.clipped import pinball, symmetric
from .._solvers import Solutions
from .arguments.inputs import Data
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.parameters import RULES, number
from .core.regressor import ClippedRegressor
from .frames.libraries import is_lazy


@documented
@with_constructor
class QuantileRegressor(ClippedRegressor):
    """A linear model of a quantile of y, by default its median.

    With sample weights s, errors e_i = y_i - x_i . w - b and r the `l1_ratio`, it minimises::

        sum_i s_i max(quantile * e_i, (quantile - 1) * e_i) / sum_i s_i
        + alpha * (r * |w|_1 + (1 - r) / 2 * |w|^2)

    `tol` bounds the duality gap alone. Several models may share the minimum.

    Parameters
    ----------
    quantile : float, default=0.5
        The share of the targets that are to lie below their predictions, between 0 and 1.
    alpha : float, default=1.0
        The strength of the penalty. As in scikit-learn the default is strong: on standardised
        columns it leaves every coefficient at zero.
    l1_ratio : float, default=1.0
        The L1 share of the penalty: 0 is ridge, 1 is lasso.
    solver_options : dict, default=None
        Has no effect: it is for scikit-learn's linear programs.

    Attributes
    ----------
    n_iter_ : int
        The epochs run.

    Examples
    --------
    >>> from sklearn_asaga import QuantileRegressor
    >>> X, y = [[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9]
    >>> QuantileRegressor(alpha=0).fit(X, y).predict([[5]]).round(1)
    array([11.])
    """

    _rules = RULES | {"quantile": number("a number in (0, 1)", lambda value: 0 < value < 1)}

    _: KW_ONLY
    quantile: float = 0.5
    alpha: float = 1.0
    l1_ratio: float = 1.0
    fit_intercept: bool = True
    warm_start: bool = False
    solver_options: dict[str, Any] | None = None

    def _loss(self) -> Loss:
        return Clipped(np.zeros(0), pinball(self.quantile))

    def _strength(self, target: int) -> tuple[float, float]:
        return self.alpha, self.l1_ratio

    def _scale(self, total_weight: float) -> float:
        return 1 / total_weight


@documented
@with_constructor
class HuberRegressor(ClippedRegressor):
    """Least squares in which large errors count only in proportion, with a fitted scale.

    With sample weights s, errors e_i = y_i - x_i . w - b and r the `l1_ratio`, it minimises over w,
    b and the scale sigma::

        sum_i s_i sigma * (1 + H(e_i / sigma)) + alpha * (r * |w|_1 + (1 - r) * |w|^2)

    H(z) is z^2 while ``|z|`` is below `epsilon`, and ``2 * epsilon * |z| - epsilon^2`` beyond.
    `tol` bounds the duality gap alone.

    Parameters
    ----------
    epsilon : float, default=1.35
        The multiple of the scale from which an error is an outlier; at least 1.
    alpha : float, default=0.0001
        The strength of the penalty.

    Attributes
    ----------
    scale_ : float
        The scale sigma. It is all but zero if most rows can be fitted exactly.
    outliers_ : ndarray of shape (n_samples,)
        Which training rows have an error above `epsilon` times the scale.
    n_iter_ : int
        The epochs run.

    Examples
    --------
    >>> from sklearn_asaga import HuberRegressor
    >>> X, y = [[0], [1], [2], [3], [4], [5]], [1.1, 2.9, 50, 7.1, 8.9, 11.1]
    >>> model = HuberRegressor().fit(X, y)
    >>> model.coef_.round(1), bool(model.outliers_[2])
    (array([2.]), True)
    """

    _rules = RULES | {"epsilon": number("a finite number >= 1", lambda value: 1 <= value < np.inf)}

    _: KW_ONLY
    epsilon: float = 1.35
    alpha: float = 1e-4
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    warm_start: bool = False

    def _loss(self) -> Loss:
        return Clipped(np.zeros(0), symmetric(2 * self.epsilon), has_scale=True)

    def _strength(self, target: int) -> tuple[float, float]:
        return self.alpha, self.l1_ratio

    def _penalty(self, data: Data, total_weight: float, alpha: float, l1_ratio: float) -> Penalty:
        penalty = super()._penalty(data, total_weight, alpha, l1_ratio)
        return replace(penalty, l2=2 * penalty.l2)

    def _store_solutions(
        self, coefficients: dict[str, Any], blocks: list[Solutions], scale: float
    ) -> None:
        self.scale_ = 2 * float(blocks[0].width)
        super()._store_solutions(coefficients, blocks, scale)

    def _after_fit(self, X: Any, y: Any, data: Data) -> None:
        if is_lazy(X):
            from .on_dask.prediction import errors_beyond

            self.outliers_ = errors_beyond(self, X, y, self.epsilon * self.scale_)
        else:
            errors = data.y - data.X @ self.coef_ - self.intercept_
            errors -= 0.0 if data.offsets is None else data.offsets
            self.outliers_ = np.abs(errors) > self.epsilon * self.scale_
