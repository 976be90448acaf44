"""Penalised least squares."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import MultiOutputMixin
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from .arguments.coefficients import as_csr
from .core.alphas import AlphaPerTarget
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.regressor import LinearRegressor, MeanSquaresRegressor
from .paths import enet_path
from .streams.methods import StreamingRegressor


@documented
@with_constructor
class Ridge(AlphaPerTarget, MultiOutputMixin, LinearRegressor, StreamingRegressor):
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

    alpha: ArrayLike = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    positive: bool = False
    copy_X: bool = True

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

    __metadata_request__fit: ClassVar = {"check_input": UNUSED}
    path = staticmethod(enet_path)

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    fit_intercept: bool = True
    positive: bool = False
    warm_start: bool = False
    copy_X: bool = True
    precompute: bool | str | ArrayLike = False
    selection: str = "cyclic"

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, check_input: bool = True, **params: Any
    ) -> Self:
        """Fit the model, as `Ridge.fit` does. X is checked whatever `check_input` says."""
        return super().fit(X, y, sample_weight, **params)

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
