"""Penalised least squares."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from itertools import chain
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from .._problem import LocalObjective, Model, Squared
from .._solvers import Batch, Solutions
from .base import Fit, LinearModel, as_csr
from .constructor import with_constructor
from .docstrings import documented
from .inputs import (
    Data,
    check_penalty_factor,
    check_real_targets,
    check_sample_weight,
    check_training_set,
)
from .lazy import on_dask_too
from .parameters import NON_NEGATIVE, RULES, array_of
from .target import Target


class LinearRegressor(RegressorMixin, LinearModel):
    """Base of the regressors: one independent problem per column of y.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients. float32 if X was.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept; 0.0 if `fit_intercept` is False.
    """

    score = on_dask_too(RegressorMixin.score)

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Data:
        multi_output = get_tags(self).target_tags.multi_output
        X, y = check_training_set(self, X, y, multi_output=multi_output)
        weights = check_sample_weight(sample_weight, X.shape[0])
        factors = check_penalty_factor(self.penalty_factor, X.shape[1])
        return Data(X, check_real_targets(y), weights, None, factors)

    def _shape(self, data: Data) -> tuple[int, int]:
        return 1 if data.y.ndim == 1 else data.y.shape[1], 1

    def _targets(self, data: Data, n_threads: int, rows: Any = None) -> Iterator[Target]:
        design = self._design(data, n_threads, rows)
        for column in np.atleast_2d(data.y.T):
            yield Target(design, Squared(np.ascontiguousarray(column)))

    def _solve(self, fit: Fit, targets: Iterator[Target], start: Model | None) -> None:
        first, solved = next(targets), None
        if start is None and first.objective_of is LocalObjective:
            solved = self._solve_at_once(fit, first)
        if not (solved and solved.certified.all()) or self.verbose or fit.task.is_followed:
            self._solve_each(fit, chain([first], targets), start, solved)
            return
        history, count = solved.history, len(solved.history)
        history["target"] = np.arange(count)
        for name in ("objective", "gap"):
            history[name] *= self._scale(first.design.total_weight)
        self._store(
            self._coefficient_attributes(solved.model, fit.data),
            epochs=[1] * count,
            gaps=history["gap"].tolist(),
            steps=[1.0] * count,
            solver=solved.solver,
            n_threads=solved.n_threads,
            history=history,
        )

    def _solve_at_once(self, fit: Fit, first: Target) -> Solutions | None:
        data, batch = fit.data, Batch(first.design, fit.settings)
        strengths = [self._strength(index) for index in range(self._shape(data)[0])]
        weight = first.design.total_weight
        distinct = {each: self._penalty(data, weight, *each) for each in set(strengths)}
        penalties = [distinct[each] for each in strengths]
        route = batch.route(penalties, is_path=False)
        return route and batch.solve(route, data.y.reshape(len(data.y), -1), penalties)

    def _coefficient_attributes(self, model: Model, data: Data) -> dict[str, Any]:
        coef = model.coef.astype(data.X.dtype, copy=False)
        intercept: Any = model.intercept.astype(data.X.dtype)
        if not self.fit_intercept:
            intercept = 0.0
        elif data.y.ndim == 1:
            intercept = intercept[0]
        return {"coef_": coef[0] if len(coef) == 1 else coef, "intercept_": intercept}

    @on_dask_too
    def predict(self, X: Any) -> np.ndarray:
        """Return the prediction for each row.

        Returns
        -------
        predictions : ndarray of shape (n_samples,) or (n_samples, n_targets)
            ``X @ coef_.T + intercept_``.
        """
        return self._scores(X)


class MeanSquaresRegressor(LinearRegressor):
    """The scaling of the lasso and the elastic net, whose loss is a mean and not a sum."""

    def _scale(self, total_weight: float) -> float:
        return 1 / total_weight

    def _n_iter_attribute(self, epochs: list[int]) -> Any:
        return epochs[0] if len(epochs) == 1 else epochs


@documented
@with_constructor
class Ridge(MultiOutputMixin, LinearRegressor):
    """Least squares with an L2 penalty.

    With sample weights s it minimises, for each target::

        sum_i s_i (y_i - x_i . w - b)^2 + alpha * |w|^2

    Parameters
    ----------
    alpha : float or array-like of shape (n_targets,), default=1.0
        The strength of the penalty, for all targets or for each.

    Attributes
    ----------
    n_iter_ : ndarray of shape (n_targets,)
        The epochs run.

    Examples
    --------
    >>> from sklearn_asaga import Ridge
    >>> model = Ridge(alpha=2.0).fit([[0], [1], [2]], [1, 3, 5])
    >>> model.predict([[3]]).round(1)
    array([5.])
    """

    _rules = RULES | {"alpha": NON_NEGATIVE | array_of(NON_NEGATIVE)}

    alpha: ArrayLike = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    positive: bool = False
    copy_X: bool = True

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Data:
        data = super()._check_data(X, y, sample_weight)
        n_targets, _ = self._shape(data)
        if np.size(self.alpha) not in (1, n_targets):
            raise ValueError(
                f"alpha has {np.size(self.alpha)} values, but y has {n_targets} target(s). For a "
                "penalty per feature, use penalty_factor."
            )
        return data

    def _strength(self, target: int) -> tuple[float, float]:
        alphas: Any = [self.alpha] if isinstance(self.alpha, float) else np.ravel(self.alpha)
        return 2 * float(alphas[target if len(alphas) > 1 else 0]), 0.0

    def _scale(self, total_weight: float) -> float:
        return 2.0


@documented
@with_constructor
class ElasticNet(MultiOutputMixin, MeanSquaresRegressor):
    """Least squares with a mix of L1 and L2 penalties.

    With sample weights s and r the `l1_ratio` it minimises, for each target::

        sum_i s_i (y_i - x_i . w - b)^2 / (2 * sum_i s_i)
        + alpha * (r * |w|_1 + (1 - r) / 2 * |w|^2)

    Parameters
    ----------
    l1_ratio : float, default=0.5
        The L1 share of the penalty: 0 is ridge, 1 is lasso.

    Attributes
    ----------
    n_iter_ : int or list of int
        The epochs run, for each target if there are several.

    See Also
    --------
    ElasticNetCV : Chooses the penalty by cross-validation.

    Examples
    --------
    >>> from sklearn_asaga import ElasticNet
    >>> X, y = [[-1, 1], [-1, -1], [1, 1], [1, -1]], [-2, -2, 2, 2]
    >>> ElasticNet(alpha=1.0).fit(X, y).coef_.round(1)
    array([1., 0.])
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    fit_intercept: bool = True
    positive: bool = False
    warm_start: bool = False
    copy_X: bool = True
    precompute: bool | str = False
    selection: str = "cyclic"

    def _strength(self, target: int) -> tuple[float, float]:
        return self.alpha, self.l1_ratio

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a CSR matrix with one row per target."""
        check_is_fitted(self, "coef_")
        return as_csr(np.atleast_2d(self.coef_))


@documented
@with_constructor
class Lasso(ElasticNet):
    """Least squares with an L1 penalty.

    With sample weights s it minimises, for each target::

        sum_i s_i (y_i - x_i . w - b)^2 / (2 * sum_i s_i) + alpha * |w|_1

    See Also
    --------
    LassoCV : Chooses the penalty by cross-validation.

    Examples
    --------
    The second feature is exempt from the penalty, so it is not shrunk:

    >>> from sklearn_asaga import Lasso
    >>> X, y = [[-1, 1], [-1, -1], [1, 1], [1, -1]], [0, -4, 4, 0]
    >>> Lasso(alpha=0.5, penalty_factor=[1, 0]).fit(X, y).coef_.round(1)
    array([1.5, 2. ])
    """

    l1_ratio: ClassVar[float] = 1.0  # type: ignore[misc]
