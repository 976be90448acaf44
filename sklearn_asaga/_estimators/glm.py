"""Poisson, gamma and Tweedie regression."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse
from sklearn.utils import Tags, check_consistent_length, column_or_1d

from .._problem import Model, RateSums, Tweedie
from .._solvers import Recipe, Targets
from .arguments.family import Family, Scored, explained_share
from .arguments.inputs import Data, check_real_targets, check_sample_weight
from .arguments.offsets import check_offset
from .core.base import Fit
from .core.by_sklearn import fit_tweedie
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.lazy import on_dask_too
from .core.offsets import OffsetModel
from .core.parameters import RULES
from .core.regressor import MeanSquaresRegressor
from .frames.encoding import Encoding
from .streams.streaming import Streaming


class TweedieModel(MeanSquaresRegressor, OffsetModel):
    """Base of the regressors whose loss is half a Tweedie deviance.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients. float32 if X was, unless that would spoil them.
    intercept_ : float
        The intercept; 0.0 if `fit_intercept` is False.
    n_iter_ : int
        The epochs run.
    """

    power: float
    link: str

    @property
    def _family(self) -> Family:
        return Family.of(self.power, self.link)

    def _check_data(self, X: Any, y: Any, sample_weight: Any, encoding: Encoding | None) -> Data:
        data = super()._check_data(X, y, sample_weight, encoding)
        self._family.check_targets(data.y, type(self).__name__)
        return data

    def _check_offsets(self, data: Data) -> None:
        if data.offsets is not None:
            self._family.check_offsets(data.offsets)

    @property
    def _has_log_link(self) -> bool:
        return self._family.has_log_link

    def _marks(self, y: Any) -> sparse.csc_array | None:
        can_vanish = self._family.has_log_link and 0 < self.power < 2
        return sparse.csc_array(y[:, None] > 0) if can_vanish else None

    def _recipes(self, data: Data, rows: Any) -> Iterator[Recipe]:
        if not (family := self._family).has_log_link or not family.is_convex:
            return super()._recipes(data, rows)
        sums = data.summary or RateSums.of(data.y, data.weights, data.offsets, family.power)
        return iter([Recipe(Tweedie(np.zeros(0), None, family.power, sums), takes_offsets=True)])

    def _targets(self, data: Data, n_threads: int, rows: Any = None) -> Targets:
        """For scikit-learn, they only hold the rows and their weight."""
        if not self._family.is_least_squares:
            return Targets(self._each_target(data, n_threads, rows))
        return super()._targets(data, n_threads, rows)

    def _foreign_choice(self) -> str | None:
        return None if self._family.is_convex else str(self._family)

    def _solve(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        if self._family.is_convex:
            return super()._solve(fit, targets, start)
        model, n_iter, solver = fit_tweedie(
            self, self._family, fit.data, fit.settings, self._strength(0), start
        )
        self._store_foreign(model, fit.data, [n_iter], solver)
        self._reached = *self._weight_and_loss(fit.data), 0.0

    def _weight_and_loss(self, data: Data) -> tuple[float, float]:
        """The rows' total weight, and the fitted model's mean loss on them."""
        scores = data.X @ self.coef_.astype(np.float64) + self.intercept_
        means = self._family.means(scores if data.offsets is None else scores + data.offsets)
        scored, rows = self._scored(data.y, data.weights, None)
        weight = float(scored.weights.sum())
        return weight, scored.deviance(means[rows]) / (2 * weight)

    @on_dask_too
    def predict(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the expected y of each row.

        Returns
        -------
        means : ndarray of shape (n_samples,)
            ``X @ coef_ + intercept_ + offset``, or under a log link its exponential.
        """
        return self._family.means(self._add_offset(self._scores(X), X, offset))

    def _scored(self, y: Any, weights: np.ndarray | None, offset: Any) -> tuple[Scored, np.ndarray]:
        """The rows that have weight, and a mask of them."""
        y, family = check_real_targets(column_or_1d(y)), self._family
        family.check_targets(y, type(self).__name__)
        weights = np.ones(len(y)) if weights is None else weights
        rows, offsets = weights > 0, check_offset(0 if offset is None else offset, len(y), 1)
        family.check_offsets(offsets)
        return Scored(family, y[rows], weights[rows], offsets[rows]), rows

    @on_dask_too
    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return D^2: the share of the deviance that is removed beyond an intercept and offset."""
        means = self.predict(X, offset).astype(np.float64, copy=False)
        check_consistent_length(means, y)
        weights = check_sample_weight(sample_weight, len(means))
        scored, rows = self._scored(y, weights, self._whole_offset(X, self._offset_of(X, offset)))
        null_mean = np.divide(*scored.null_ratio())
        return explained_share(scored.deviance(means[rows]), *scored.null_deviance(null_mean))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = RULES["power"].accepts(self.power) and bool(self.power > 0)
        return tags


@with_constructor
class PenalisedTweedie(TweedieModel, Streaming):
    _: KW_ONLY
    alpha: float = 1.0
    l1_ratio: float = 0.0
    fit_intercept: bool = True
    warm_start: bool = False

    def _strength(self, target: int) -> tuple[float, float]:
        return self.alpha, self.l1_ratio

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> Self:
        """Update the model with a batch, as `Ridge.partial_fit` does. `offset` is as in `fit`."""
        return self._partial_fit(X, y, sample_weight, offset, None)


@documented
@with_constructor
class PoissonRegressor(PenalisedTweedie):
    """Regression for counts and rates, whose variance grows with their mean.

    With sample weights s, r the `l1_ratio` and mu = exp(x . w + b + offset) it minimises::

        sum_i s_i (y_i log(y_i / mu_i) - y_i + mu_i) / sum_i s_i
        + alpha * (r * |w|_1 + (1 - r) / 2 * |w|^2)

    See Also
    --------
    TweedieRegressorCV : With ``power=1``, chooses the penalty by cross-validation.

    Examples
    --------
    Two groups have 3 claims in 6 years, and 8 in 4:

    >>> import numpy as np
    >>> from sklearn_asaga import PoissonRegressor
    >>> X, claims, years = [[0], [0], [1], [1]], [1, 2, 3, 5], [2, 4, 1, 3]
    >>> model = PoissonRegressor(alpha=0).fit(X, claims, offset=np.log(years))
    >>> model.predict([[0], [1]], offset=0).round(2)
    array([0.5, 2. ])
    """

    power: ClassVar[float] = 1.0  # type: ignore[misc]
    link: ClassVar[str] = "log"  # type: ignore[misc]


@documented
@with_constructor
class GammaRegressor(PenalisedTweedie):
    """Regression for positive amounts, whose standard deviation grows with their mean.

    With sample weights s, r the `l1_ratio` and mu = exp(x . w + b + offset) it minimises::

        sum_i s_i (log(mu_i / y_i) + y_i / mu_i - 1) / sum_i s_i
        + alpha * (r * |w|_1 + (1 - r) / 2 * |w|^2)

    See Also
    --------
    TweedieRegressorCV : With ``power=2``, chooses the penalty by cross-validation.

    Examples
    --------
    >>> from sklearn_asaga import GammaRegressor
    >>> model = GammaRegressor(alpha=0).fit([[0], [0], [1], [1]], [10, 30, 100, 300])
    >>> model.predict([[0], [1]]).round()
    array([ 20., 200.])
    """

    power: ClassVar[float] = 2.0  # type: ignore[misc]
    link: ClassVar[str] = "log"  # type: ignore[misc]


@documented
@with_constructor
class TweedieRegressor(PenalisedTweedie):
    """Regression for a y whose variance is a power of its mean, such as a policy's total claims.

    With sample weights s, r the `l1_ratio` and d the Tweedie deviance it minimises::

        sum_i s_i d(y_i, mu_i) / (2 * sum_i s_i) + alpha * (r * |w|_1 + (1 - r) / 2 * |w|^2)

    That is convex for powers from 1 to 2 under the log link, and for power 0 under the identity.
    scikit-learn fits the others, without a certificate; `solver_` then starts with "sklearn-".

    See Also
    --------
    TweedieRegressorCV : Chooses the penalty by cross-validation.

    Examples
    --------
    >>> from sklearn_asaga import TweedieRegressor
    >>> model = TweedieRegressor(power=1.5, alpha=0).fit([[0], [0], [1], [1]], [0, 40, 0, 400])
    >>> model.predict([[0], [1]]).round()
    array([ 20., 200.])
    """

    _: KW_ONLY
    power: float = 0.0
    link: str = "auto"
