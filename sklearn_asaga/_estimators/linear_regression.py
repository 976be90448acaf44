"""Least squares without a penalty."""

from dataclasses import KW_ONLY, replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import MultiOutputMixin

from .._problem import Model, Penalty
from .._problem.linalg.inverse import FactorInverse
from .._solvers import Mode, Targets, singular_values
from .._solvers.leave_one_out import LARGEST_SPARSE_SIDE
from .arguments.inputs import Data
from .core.base import Fit
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.regressor import LinearRegressor
from .frames.zeros import FromDense
from .streams.methods import StreamingRegressor

# In scikit-learn `tol=0` asks for every digit, and not for `max_iter` epochs.
_TIGHTEST_TOL = 1e-14


@documented
@with_constructor
class LinearRegression(MultiOutputMixin, LinearRegressor, StreamingRegressor):
    """Ordinary least squares.

    With sample weights s it minimises, for each target::

        sum_i s_i (y_i - x_i . w - b)^2

    No column is dropped for being small. Where several w do equally well, it returns the one of
    least norm.

    Parameters
    ----------
    tol : float, default=1e-6
        A fit that does not warn has a duality gap of at most `tol` times its own objective. Under
        ``solver="auto"`` the solution is found to rounding error whatever `tol` is, unless
        `positive` is set. It is never a cut-off for singular values.

    Attributes
    ----------
    n_iter_ : ndarray of shape (n_targets,)
        The epochs run. A whole solve by "direct" or "cg" is one.
    rank_ : int
        The rank of the centred X. This and `singular_` exist if X is dense and was factorised.
    singular_ : ndarray of shape (min(n_samples, n_features),)
        The singular values of the centred, weighted X. Those beyond its rank are 0.

    Examples
    --------
    The two columns are equal, so they share the slope:

    >>> from sklearn_asaga import LinearRegression
    >>> model = LinearRegression().fit([[0, 0], [1, 1], [2, 2]], [1, 3, 5])
    >>> model.coef_.round(9), model.rank_
    (array([1., 1.]), 1)
    """

    penalty_factor: ClassVar[None] = None  # type: ignore[misc]

    _: KW_ONLY
    fit_intercept: bool = True
    positive: bool = False
    tol: float = 1e-6
    copy_X: bool = True

    def _strength(self, target: int) -> tuple[float, float]:
        return 0.0, 0.0

    def _scale(self, total_weight: float) -> float:
        return 2.0

    def _may_drop_zeros(self, n_rows: int, n_columns: int) -> bool:
        """Only where `rank_` and `singular_` can still be had from the columns' Gram matrix."""
        is_in_reach = n_columns <= min(n_rows, LARGEST_SPARSE_SIDE)
        return is_in_reach and super()._may_drop_zeros(n_rows, n_columns)

    def _run(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        tight = replace(fit.settings, tol=max(fit.settings.tol, _TIGHTEST_TOL))
        super()._run(
            replace(fit, settings=tight) if tight.mode is Mode.AUTO else fit, targets, start
        )
        prepared, loss = targets.first.prepared, targets.first.loss
        has_lost_zeros = isinstance(fit.data.X, FromDense)
        if has_lost_zeros and not self.positive and prepared.design.usable[1:].any():
            # A dense fit would have left it in the cache.
            _ = FactorInverse(prepared.objective(loss, Penalty())).factor
        is_dense = prepared.design.dense or has_lost_zeros
        if is_dense and (values := singular_values(prepared)) is not None:
            n_rows = prepared.design.n_rows if prepared.is_sharded else fit.data.X.shape[0]
            self.rank_ = len(values)
            self.singular_ = np.zeros(min(n_rows, self.n_features_in_), fit.data.X.dtype)
            self.singular_[: len(values)] = values

    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        attributes = super()._coefficient_attributes(model, data, dtype)
        return attributes | {"coef_": attributes["coef_"].reshape(*data.y.shape[1:], -1)}
