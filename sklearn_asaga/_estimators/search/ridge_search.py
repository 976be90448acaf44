"""Choose a ridge for any number of targets: by leave-one-out, or by folds."""

import threading
from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from numbers import Real
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import get_scorer
from sklearn.utils import check_scalar, gen_batches

from ..._problem import Model, Penalty, require_memory
from ..._problem.resources import blas_threads
from ..._solvers import LeastSquaresBatch, Settings, Solutions, Target, Targets, solve_many
from ..._solvers.leave_one_out import (
    LARGEST_SPARSE_SIDE,
    LeaveOneOut,
    is_too_large,
    smaller_side,
)
from ..arguments.inputs import Data
from ..core.alphas import ridge_strength
from ..core.base import Fit
from ..core.callbacks import routing_enabled
from ..core.constructor import with_constructor
from ..core.parameters import NON_NEGATIVE, POSITIVE, RULES, Rule, array_of
from .cross_validation import CrossValidated
from .fold_fits import Leg
from .folds import FoldScorer, HeldOut, best_of, has_weight, linear_scores, model_by_model
from .grid import Search
from .scoring import Judge

DEFAULT_ALPHAS = (0.1, 1.0, 10.0)
_LIST = Rule("a non-empty list of numbers", array_of(Rule("anything", lambda entry: True)).accepts)
# A scorer needs all rows' predictions at once. This many are held, or else those of one penalty.
_PREDICTION_CELLS = 2**24


@with_constructor
class RidgeSearch(CrossValidated):
    """Base of `RidgeCV` and `RidgeClassifierCV`.

    Attributes
    ----------
    best_score_ : float
        The score of `alpha_`. By default that is minus the mean squared leave-one-out error; with
        `cv`, the mean over the folds of what `score` gives.
    cv_results_ : ndarray of shape (n_samples, n_alphas) or (n_samples, n_targets, n_alphas)
        With `store_cv_results`, each row's squared leave-one-out error times its weight; or its
        prediction, if `scoring` is set. NaN for a row that the others cannot predict, such as the
        only one of an unpenalised level.
    n_iter_ : ndarray of shape (n_targets,)
        The epochs of the final fit.
    """

    _rules = RULES | {"alphas": POSITIVE | _LIST}
    _default_scoring: ClassVar[str]

    _: KW_ONLY
    alphas: ArrayLike = DEFAULT_ALPHAS
    fit_intercept: bool = True
    scoring: Any = None
    cv: Any = None
    store_cv_results: bool = False

    def _check_parameters(self) -> None:
        super()._check_parameters()
        for name in ("store_cv_results", "alpha_per_target"):
            if self.cv is not None and getattr(self, name, False):
                raise ValueError(f"cv!=None and {name}=True are incompatible")
        # Without a penalty, a row may have a leverage of 1 and no leave-one-out residual.
        bounds = "neither" if self.cv is None else "left"
        for index, alpha in enumerate(np.array(self.alphas, dtype=object, ndmin=1)):
            check_scalar(alpha, f"alphas[{index}]", Real, min_val=0.0, include_boundaries=bounds)
            NON_NEGATIVE.check(alpha, f"alphas[{index}]")

    def _strength(self, target: int) -> tuple[float, float]:
        return ridge_strength(self.alpha_, target)

    def _scale(self, total_weight: float) -> float:
        return 2.0

    def _may_drop_zeros(self, n_rows: int, n_columns: int) -> bool:
        is_in_reach = self.cv is not None or min(n_rows, n_columns) <= LARGEST_SPARSE_SIDE
        return is_in_reach and super()._may_drop_zeros(n_rows, n_columns)

    def _scorer(self) -> Any:
        scorer = get_scorer(self.scoring or self._default_scoring)
        if self.scoring is None and routing_enabled():
            scorer.set_score_request(sample_weight=True)
        return scorer

    def _penalties(self, fit: Fit, whole: Target) -> tuple[np.ndarray, np.ndarray]:
        return np.zeros(1), np.array(self.alphas, dtype=np.float64, ndmin=2)

    def _choose(self, fit: Fit, search: Search) -> None:
        self._keep_best(search.alphas[0], search.scores.mean(axis=0))

    def _run(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        if self.cv is not None:
            return super()._run(fit, targets, start)
        _, (alphas,) = self._penalties(fit, targets.first)
        self._keep_best(alphas, self._leave_one_out(fit, targets, alphas))
        self._refit(fit, targets, None)

    def _keep_best(self, alphas: np.ndarray, scores: np.ndarray) -> None:
        scores = scores.reshape(len(alphas), -1)
        best = best_of(scores.T)
        chosen = alphas[best], scores[best, np.arange(len(best))]
        self.alpha_, self.best_score_ = (
            each if len(best) > 1 else float(each[0]) for each in chosen
        )

    def _leave_one_out(self, fit: Fit, targets: Targets, alphas: np.ndarray) -> np.ndarray:
        """The scores of each penalty: one, or one for each target."""
        batch = LeastSquaresBatch(targets.first.prepared, fit.settings)
        design, table = batch.design, np.asarray(targets.table)
        if is_too_large(design):
            raise ValueError(
                f"Leave-one-out on this sparse X would decompose a dense matrix of "
                f"{smaller_side(design):,} rows and columns. Pass cv=5, which needs none."
            )
        if design.n_rows < 2:
            raise ValueError("Leave-one-out needs 2 rows of non-zero weight, but X has 1 sample.")
        if self.store_cv_results:
            require_memory(fit.data.X.dtype.itemsize * table.size * len(alphas), "cv_results_")
            self.cv_results_ = np.zeros((*table.shape, len(alphas)), fit.data.X.dtype)
        task = fit.task.subtask("search").begin()
        with blas_threads(fit.settings.blas_threads(design.n_threads)), np.errstate(all="ignore"):
            left_out = LeaveOneOut.of(batch, table, fit.data.factors_of(2), alphas / design.unit)
            if left_out.is_alone.all():
                raise ValueError(
                    "Leave-one-out can predict no row from the others, because unpenalised columns "
                    "fit each exactly. Penalise them."
                )
            if self.scoring is None:
                scores = self._negative_squared_errors(left_out, table, alphas)
        if self.scoring is not None:
            rows = np.arange(len(table))
            alone = design.source.select(rows)[left_out.is_alone]
            rows = np.setdiff1d(rows[has_weight(fit.data, rows)], alone, assume_unique=True)
            judge = Judge(self, fit, HeldOut(fit.data, rows), self._scorer())
            predictions = self._predictions(fit, left_out, targets, alphas)
            scores = np.array([self._scored(judge, each[rows]) for each in predictions], np.float64)
        if self.store_cv_results and fit.data.y.ndim == 1 and not hasattr(self, "classes_"):
            self.cv_results_ = self.cv_results_[:, 0]
        task.end()
        return scores

    def _scored(self, judge: Judge, predictions: np.ndarray) -> Any:
        if not getattr(self, "alpha_per_target", False):
            return judge.of_scores(predictions)
        return list(map(judge.of_scores, predictions.T, judge.y.reshape(predictions.shape).T))

    def _negative_squared_errors(
        self, left_out: LeaveOneOut, table: np.ndarray, alphas: np.ndarray
    ) -> np.ndarray:
        design, sums = left_out.design, np.zeros((len(alphas), table.shape[1]))
        stored = design.source.select(np.arange(len(table)))
        for rows, errors in left_out.residuals(alphas / design.unit):
            if self.store_cv_results:
                self.cv_results_[stored[rows]] = design.unit * errors**2
            errors[left_out.is_alone[rows]] = 0.0
            sums += np.einsum("ika,ika->ak", errors, errors)
        scores = -design.unit * sums / (len(table) - left_out.is_alone.sum())
        return scores if getattr(self, "alpha_per_target", False) else scores.mean(axis=1)

    def _predictions(
        self, fit: Fit, left_out: LeaveOneOut, targets: Targets, alphas: np.ndarray
    ) -> Iterator[np.ndarray]:
        """For each penalty in turn, every row's predictions by the other rows."""
        design, table = left_out.design, np.asarray(targets.table)
        stored = design.source.select(np.arange(len(table)))
        weightless = np.setdiff1d(np.arange(len(table)), stored, assume_unique=True)
        for some in gen_batches(len(alphas), 1 + _PREDICTION_CELLS // table.size):
            predictions = np.empty((len(alphas[some]), *table.shape))
            with blas_threads(fit.settings.blas_threads(design.n_threads)):
                for rows, errors in left_out.residuals(alphas[some] / design.unit):
                    errors /= left_out.roots[rows, None, None]
                    predictions[:, stored[rows]] = table[stored[rows]] - errors.transpose(2, 0, 1)
            for index, each in enumerate(predictions, some.start):
                if len(weightless):  # the model of all rows has never seen these
                    model, _ = self._solve_all(fit.data, fit.settings, targets, alphas[index])
                    each[weightless] = linear_scores(fit.data.X[weightless], model)
                if self.store_cv_results:
                    self.cv_results_[..., index] = HeldOut(fit.data, slice(None)).with_offsets(each)
                yield each

    def _solve_all(
        self,
        data: Data,
        settings: Settings,
        targets: Targets,
        alpha: float,
        start: Model | None = None,
        abandoned: threading.Event | None = None,
    ) -> tuple[Model, list[Solutions]]:
        """Every target under one penalty. `targets` is not used up."""
        n_targets, blocks = self._shape(data)[0], []
        paths = [[self._penalty(data, targets.total_weight, 2 * alpha, 0.0)]] * n_targets
        model = Model(np.zeros((n_targets, data.X.shape[1])), np.zeros(n_targets))
        for found in solve_many(targets.again(), paths, settings, start, abandoned=abandoned):
            model.assign(found.rows, found.model)
            blocks.append(found.without_model())
        return model, blocks

    def _fold_scorer(self, fit: Fit, held_out: HeldOut) -> FoldScorer:
        sums, is_r2 = held_out.moments, self.scoring is None and self._default_scoring == "r2"
        is_r2 &= fit.data.offsets is None  # the moments are those of y less the offsets
        if not (is_r2 and sums and sums.n_rows > 1 and (sums.variances > 0).all()):
            return super()._fold_scorer(fit, held_out)
        return model_by_model(
            lambda model: float(np.mean(1 - held_out.squared_errors(model) / sums.variances))
        )

    def _path(
        self, data: Data, weight: float, alphas: np.ndarray, l1_ratio: float
    ) -> list[Penalty]:
        return super()._path(data, weight, 2 * alphas, l1_ratio)

    def _solve_path(self, fit: Fit, targets: Targets, leg: Leg) -> Iterator[Solutions]:
        if self._shape(fit.data)[0] == 1:
            yield from super()._solve_path(fit, targets, leg)
            return
        model = None
        for number, alpha in enumerate(leg.alphas):
            settings = replace(fit.settings, tol=fit.settings.tol * leg.leeway())
            model, blocks = self._solve_all(
                fit.data, settings, targets, alpha, model, leg.abandoned
            )
            if leg.abandoned.is_set():
                return
            yield Solutions.as_one(number, model, blocks)
