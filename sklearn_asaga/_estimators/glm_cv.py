"""Tweedie regression, choosing its penalty by cross-validation."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem import Model, Penalty
from .._solvers import HISTORY, Solutions, Target, Targets
from .arguments.inputs import Data
from .core.base import Fit
from .core.by_sklearn import fit_tweedie
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.parameters import FRACTION, RULES, array_of
from .glm import TweedieModel, TweedieRegressor
from .paths import PathSearch
from .search.fold_fits import Leg
from .search.folds import FoldScorer, HeldOut, has_weight, model_by_model
from .search.grid import Search

# An automatic grid ends at this share of a weak curvature, where the penalty hardly matters.
_WEAKEST_RIDGE = 0.03
# That curvature is this quantile of the columns' curvatures, or one row's if that is less.
_WEAK_SHARE = 0.1


@documented
@with_constructor
class TweedieRegressorCV(TweedieModel, PathSearch):
    """`TweedieRegressor` with its penalty chosen by cross-validation.

    Parameters
    ----------
    l1_ratio : float or array-like, default=0.0
        The L1 share of the penalty, or the shares to try.
    alphas : int or array-like, default=20
        The strengths to try. An integer is their number, on a log scale. With an L1 share they fall
        by `eps` from the weakest that keeps every penalised coefficient at zero. Without one they
        fall from a ridge that about halves the best determined coefficient, to one that weighs
        less than a row.
    scoring : str or callable, default=None
        What to choose by; None is the mean deviance. The model that a scorer gets adds the
        held-out rows' offsets by itself, so it predicts only for the X that comes with it.

    Attributes
    ----------
    l1_ratio_ : float
        The chosen L1 share.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The strengths tried, decreasing. Each L1 share has its own automatic grid.
    scores_ : ndarray of shape (n_folds, n_l1_ratios, n_alphas)
        The held-out score of each fit: by default minus its mean deviance.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_asaga import TweedieRegressorCV
    >>> rng = np.random.default_rng(0)
    >>> X, years = rng.normal(size=(500, 3)), rng.uniform(0.5, 2, 500)
    >>> claims = rng.poisson(years * np.exp(0.5 * X[:, 0]))
    >>> model = TweedieRegressorCV(power=1).fit(X, claims, offset=np.log(years))
    >>> model.scores_.shape, float(model.coef_[0].round(1))
    ((5, 1, 20), 0.5)
    """

    _rules = RULES | {"l1_ratio": FRACTION | array_of(FRACTION)}

    _: KW_ONLY
    power: float = 0.0
    link: str = "auto"
    l1_ratio: ArrayLike = 0.0
    alphas: int | ArrayLike = 20
    eps: float = 1e-3
    cv: Any = None
    scoring: Any = None
    fit_intercept: bool = True

    def _penalties(self, fit: Fit, whole: Target) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(self.alphas, Integral) and not self._family.is_convex:
            raise ValueError(
                f"{self._family} has no automatic grid. Pass the strengths as `alphas`."
            )
        return super()._penalties(fit, whole)

    def _lay_out(self, search: Search) -> None:
        self.scores_ = search.scores

    def _check_fold(self, data: Data, index: int, train: np.ndarray) -> None:
        needs_amounts = self.fit_intercept and self._family.has_log_link
        if needs_amounts and not data.y[train[has_weight(data, train)]].any():
            raise ValueError(
                f"Fold {index} of cv has only zeros in y in its training rows, so its intercept "
                "has no optimum. Shuffle the folds, as by cv=KFold(shuffle=True)."
            )

    def _ridge_range(self, data: Data, whole: Target) -> tuple[float, float]:
        objective = whole.prepared.objective(
            whole.loss, Penalty(l2=1.0, factors=data.factors_of(2))
        )
        design, factors = whole.design, objective.penalty.factors
        if not (is_penalised := (factors > 0) & design.usable).any():
            return 0.0, 0.0
        curvatures = design.squares[is_penalised] / factors[is_penalised]
        curvatures *= objective.curvature.usual * design.unit / design.total_weight
        weak = min(np.quantile(curvatures, _WEAK_SHARE), curvatures.max() / design.total_weight)
        return curvatures.max(), _WEAKEST_RIDGE * weak

    def _plain_model(self) -> TweedieRegressor:
        return TweedieRegressor(power=self.power, link=self.link)

    def _fold_scorer(self, fit: Fit, held_out: HeldOut) -> FoldScorer:
        data, family = held_out.data, self._family
        y, weights, offsets = map(held_out.select, (data.y, data.weights, data.offsets))

        def minus_deviance(model: Model) -> float:
            scores = held_out.scores(model)[:, 0]
            means = family.means(scores if offsets is None else scores + offsets)
            return -np.average(family.deviances(y, means), weights=weights)

        is_own = self.scoring is None
        score = model_by_model(minus_deviance) if is_own else super()._fold_scorer(fit, held_out)
        return np.errstate(over="ignore")(score)

    def _solve_path(self, fit: Fit, targets: Targets, leg: Leg) -> Iterator[Solutions]:
        if self._family.is_convex:
            yield from super()._solve_path(fit, targets, leg)
            return
        data, rows, model = fit.data, targets.first.design.source.subset, None
        some = {name: vars(data)[name] for name in ("X", "y", "sample_weights", "offsets")}
        data = replace(
            data, **{name: each[rows] for name, each in some.items() if each is not None}
        )
        for number, alpha in enumerate(leg.alphas.tolist()):
            if leg.abandoned.is_set():
                return
            model, n_iter, solver = fit_tweedie(
                self, self._family, data, fit.settings, (alpha, leg.l1_ratio), model
            )
            unknown = np.full(1, np.nan)
            yield Solutions(
                np.array([number]), model, unknown, np.array([n_iter]), unknown,
                np.empty(0, HISTORY), f"sklearn-{solver}", n_threads=1,
            )  # fmt: skip
