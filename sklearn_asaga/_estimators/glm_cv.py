"""Tweedie regression, choosing its penalty by cross-validation."""

import threading
from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import get_scorer
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from .._problem import Model, Penalty
from .._solvers import HISTORY, Solutions, Target, Targets
from .arguments.inputs import Data
from .core.base import Fit
from .core.by_sklearn import fit_tweedie
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.parameters import FRACTION, RULES, array_of
from .core.regressor import LinearRegressor
from .glm import TweedieModel, TweedieRegressor
from .paths import PathRegressor
from .search.cross_validation import CrossValidated, held_out_scores
from .search.folds import FoldScorer, best_of, has_weight, held_out_rows
from .search.scoring import KnownScores, scorer_metadata

# An automatic grid ends at this share of a weak curvature, where the penalty hardly matters.
_WEAKEST_RIDGE = 0.03
# That curvature is this quantile of the columns' curvatures, or one row's if that is less.
_WEAK_SHARE = 0.1


class _FoldModel(KnownScores, TweedieRegressor):
    _offsets: np.ndarray | None  # of the held-out rows

    def _offset_of(self, X: Any, offset: Any) -> Any:
        if offset is not None or self._offsets is None:
            return offset
        if X is not self._held_out:
            raise ValueError(
                "The scorer predicts for a copy or a part of its X, whose offsets are unknown. "
                "Predict for X as it was given, and take rows from the result."
            )
        return self._offsets


@documented
@with_constructor
class TweedieRegressorCV(TweedieModel, PathRegressor, CrossValidated):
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

    def _targets(self, data: Data, n_threads: int, rows: Any = None) -> Targets:
        """For scikit-learn, they only hold the rows and their weight."""
        kind = TweedieModel if self._family.is_convex else LinearRegressor
        return kind._targets(self, data, n_threads, rows)

    def _run(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        data, whole = fit.data, targets.first  # before the folds, for its check of all of X
        if isinstance(self.alphas, Integral) and not self._family.is_convex:
            raise ValueError(
                f"{self._family} has no automatic grid. Pass the strengths as `alphas`."
            )
        l1_ratios = np.array(self.l1_ratio, dtype=np.float64, ndmin=1)
        alphas = self._grid(data, fit.settings, whole, l1_ratios)
        self.alphas_ = alphas if np.ndim(self.alphas) == 0 and len(l1_ratios) > 1 else alphas[0]
        folds = self._folds(fit)

        def open_fold(index: int, n_threads: int) -> tuple[Targets, FoldScorer]:
            train, test = folds[index]
            return self._targets(data, n_threads, train), self._fold_scorer(fit, test)

        self.scores_ = self._search(fit, len(folds), l1_ratios, alphas, open_fold).scores
        means = self.scores_.mean(axis=0)
        row, column = np.unravel_index(best_of(means.ravel()), means.shape)
        self.alpha_, self.l1_ratio_ = float(alphas[row, column]), float(l1_ratios[row])
        self._refit(fit, targets, None)

    def _check_fold(self, data: Data, index: int, train: np.ndarray) -> None:
        needs_amounts = self.fit_intercept and self._family.has_log_link
        if needs_amounts and not data.y[train[has_weight(data, train)]].any():
            raise ValueError(
                f"Fold {index} of cv has only zeros in y in its training rows, so its intercept "
                "has no optimum. Shuffle the folds, as by cv=KFold(shuffle=True)."
            )

    def _ridge_range(self, data: Data, whole: Target) -> tuple[float, float]:
        objective = whole.prepared.objective(whole.loss, Penalty(l2=1.0, factors=data.factors))
        design, factors = whole.design, objective.penalty.factors
        if not (is_penalised := (factors > 0) & design.usable).any():
            return 0.0, 0.0
        curvatures = design.squares[is_penalised] / factors[is_penalised]
        curvatures *= objective.curvature.usual * design.unit / design.total_weight
        weak = min(np.quantile(curvatures, _WEAK_SHARE), curvatures.max() / design.total_weight)
        return curvatures.max(), _WEAKEST_RIDGE * weak

    def _fold_scorer(self, fit: Fit, test: np.ndarray) -> FoldScorer:
        data, family = fit.data, self._family
        X, y = held_out_rows(data, test), data.y[test]
        weights = None if data.weights is None else data.weights[test]
        offsets = None if data.offsets is None else data.offsets[test]
        scorer = None if self.scoring is None else get_scorer(self.scoring)
        metadata = {} if scorer is None else scorer_metadata(fit, scorer, self.scoring, test)

        @np.errstate(over="ignore")
        def score_one(coef: np.ndarray, intercept: np.ndarray) -> float:
            scores = held_out_scores(X, Model(coef, intercept))
            if scorer is None:
                means = family.means(scores if offsets is None else scores + offsets)
                return -np.average(family.deviances(y, means), weights=weights)
            fitted = _FoldModel(power=self.power, link=self.link)
            fitted.coef_, fitted.intercept_, fitted._offsets = coef, intercept, offsets
            return fitted.scored(scorer, X, scores, y, metadata)

        return lambda found: np.array(list(map(score_one, *found.model)))

    def _solve_path(
        self,
        fit: Fit,
        targets: Targets,
        alphas: np.ndarray,
        l1_ratio: float,
        abandoned: threading.Event,
    ) -> Iterator[Solutions]:
        if self._family.is_convex:
            yield from super()._solve_path(fit, targets, alphas, l1_ratio, abandoned)
            return
        data, rows, model = fit.data, targets.first.design.source.subset, None
        some = {name: vars(data)[name] for name in ("X", "y", "sample_weights", "offsets")}
        data = replace(
            data, **{name: each[rows] for name, each in some.items() if each is not None}
        )
        for number, alpha in enumerate(alphas.tolist()):
            if abandoned.is_set():
                return
            model, n_iter, solver = fit_tweedie(
                self, self._family, data, fit.settings, (alpha, l1_ratio), model
            )
            unknown = np.full(1, np.nan)
            yield Solutions(
                np.array([number]), model, unknown, np.array([n_iter]), unknown,
                np.empty(0, HISTORY), f"sklearn-{solver}", n_threads=1,
            )  # fmt: skip

    def get_metadata_routing(self) -> MetadataRouter:
        router = super().get_metadata_routing()
        if self.scoring is None:
            return router
        to_score = MethodMapping().add(caller="fit", callee="score")
        return router.add(scorer=get_scorer(self.scoring), method_mapping=to_score)
