"""The warm-started path over folds and penalties beneath the cross-validating estimators."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from ..._problem import Model, Penalty
from ..._problem.data.gram import matrix_fits
from ..._problem.data.moments import Moments
from ..._problem.resources import blas_threads
from ..._solvers import LeastSquaresBatch, Route, Settings, Solutions, Target, Targets, solve_many
from ..arguments.inputs import Data
from ..arguments.preparation import differs_by_fold, of_fold
from ..core.base import Fit, LinearModel
from ..core.parameters import is_set, warn
from .fold_fits import FoldFits, Leg
from .folds import FoldScorer, HeldOut, has_weight, model_by_model, partitions_rows
from .free_levels import FreeLevels
from .grid import Search
from .scoring import Judge, as_given


def warn_of_path(warnings: Sequence[str], n_fits: int, fits: str = "fits") -> None:
    message = f"{len(warnings)} of the {n_fits} {fits} did not converge. The first: {warnings[0]}"
    warn(message, ConvergenceWarning)


class CrossValidated(LinearModel):
    """Base of the estimators that choose their penalty.

    Attributes
    ----------
    alpha_ : float
        The chosen strength.
    """

    _keeps_models: ClassVar[bool] = False  # those of the folds, for `_choose`

    cv: Any
    alpha_: float

    @abstractmethod
    def _penalties(self, fit: Fit, whole: Target) -> tuple[np.ndarray, np.ndarray]:
        """The L1 shares to try, and a row of strengths for each."""

    @abstractmethod
    def _choose(self, fit: Fit, search: Search) -> Model | None:
        """Record the best penalty. Return a start for the final fit, if there is one."""

    def _lay_out(self, search: Search) -> None:
        """Record the rest of the search, after the final fit."""

    def _scorer(self) -> Any:
        """scikit-learn's, unless the class scores the folds by a formula of its own."""
        return get_scorer(scoring) if is_set(scoring := getattr(self, "scoring", None)) else None

    def _fold_scorer(self, fit: Fit, held_out: HeldOut) -> FoldScorer:
        """By `_scorer`. A class that has one must also have a `_plain_model` for the Judge."""
        return model_by_model(Judge(self, fit, held_out, self._scorer()).of_model)

    def _run(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        # The first target comes before the folds, for its check of all of X.
        search = self._search(fit, targets, *self._penalties(fit, targets.first))
        start = self._choose(fit, search)
        if getattr(self, "refit", True):
            self._refit(fit, targets, start)
        self._lay_out(search)

    def _strength(self, target: int) -> tuple[float, float]:
        # The legacy attributes of a classifier repeat these for each class.
        return np.ravel(self.alpha_)[0], np.ravel(getattr(self, "l1_ratio_", 1.0))[0]

    def _n_subtasks(self, data: Data, settings: Settings) -> int:
        return 2 if getattr(self, "refit", True) else 1

    def _folds(self, fit: Fit) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each one's training rows, and those of its held-out rows that may choose the penalty."""
        data, free_levels = fit.data, FreeLevels.of(self, fit.data)
        y = as_given(data, getattr(self, "classes_", None))
        coded = y if data.is_multilabel else data.y
        splitter = check_cv(self.cv, coded, classifier=is_classifier(self))
        metadata = {} if fit.routed is None else fit.routed.splitter.split
        rows = np.arange(len(y))  # indexing it reads masks and lists, and checks the range
        folds, X = [], fit.task.X if data.rows.cells is not data.X else data.X
        for index, parts in enumerate(splitter.split(X, y, **metadata)):
            try:
                train, test = (rows[part if len(part) else []] for part in parts)
            except IndexError as error:
                raise ValueError(f"Fold {index} of cv does not index X's rows: {error}") from error
            for name, part in [("training", train), ("test", test)]:
                if not (len(part) and (data.weights is None or data.weights[part].any())):
                    raise ValueError(f"Fold {index} of cv has no {name} rows of non-zero weight.")
            self._check_fold(data, index, train)
            folds.append((train, test[has_weight(data, test)]))
        if not folds:
            raise ValueError("cv gave no folds. A generator can be used only once: pass a list.")
        if free_levels:
            folds = [(train, free_levels.predictable(train, test)) for train, test in folds]
        if not (folds := [(train, test) for train, test in folds if len(test)]):
            raise ValueError(
                "No penalty can be chosen, because the training rows can predict no held-out row: "
                "each is of an unpenalised level that they lack, or that has no optimum there. "
                "Shuffle the folds, as by cv=KFold(shuffle=True), or penalise that column."
            )
        return folds

    def _check_fold(self, data: Data, index: int, train: np.ndarray) -> None:
        """Refuse training rows that have no optimum."""

    def _search(
        self, fit: Fit, whole: Targets, l1_ratios: np.ndarray, alphas: np.ndarray
    ) -> Search:
        """Fit and score every penalty on every fold."""
        folds, batch = self._folds(fit), LeastSquaresBatch(whole.first.prepared, fit.settings)
        typical = self._path(fit.data, whole.total_weight, alphas[0], l1_ratios[0])
        parts, route = [], whole.has_table and batch.route(typical * len(alphas), is_path=True)
        has_gaps = bool(fit.data.rows.encoding and fit.data.rows.encoding.gaps)
        if route is Route.GRAM and not has_gaps:  # each fold fills them in its own way
            parts = self._held_out_moments(fit, batch, folds, whole)

        def data_of(index: int) -> Data:
            return of_fold(self, fit.data, folds[index][0])

        def open_fold(index: int, data: Data, n_threads: int) -> Targets:
            targets = self._targets(data, n_threads, folds[index][0])
            if parts:
                targets.summary = batch.prepared, Moments.joined(parts[:index] + parts[index + 1 :])
            return targets

        def hold_out(index: int, data: Data) -> HeldOut:
            known = (parts[index], batch.columns) if parts else ()
            return HeldOut(data, folds[index][1], *known)

        model_shape = (self._shape(fit.data)[1], fit.data.X.shape[1] + self.fit_intercept)
        search = Search.empty(
            l1_ratios,
            alphas,
            len(folds),
            model_shape if self._keeps_models else None,
            fit.data.X.dtype,
        )
        # The folds' models are scored before any rounding to float32.
        fit = replace(fit, settings=replace(fit.settings, single=False))
        is_one_problem = self._shape(fit.data)[0] == 1 and not self._foreign_choice()
        is_shared = is_one_problem and not (route or differs_by_fold(fit.data))
        fits = FoldFits(self, fit, search, data_of, open_fold, hold_out)
        fits.run([train for train, _ in folds], whole.first if is_shared else None)
        if warnings := search.all_warnings():
            warn_of_path(warnings, search.scores.size, "fits in the folds")
        return search

    def _perfect_score(self) -> float:
        """NaN for a scorer of the user's own, whose scale is unknown."""
        scoring = getattr(self, "scoring", None)
        name = scoring if is_set(scoring) else getattr(self, "_default_scoring", "neg_loss")
        return float(not name.startswith("neg_")) if isinstance(name, str) else np.nan

    def _path(
        self, data: Data, weight: float, alphas: np.ndarray, l1_ratio: float
    ) -> list[Penalty]:
        return [self._penalty(data, weight, each, l1_ratio) for each in alphas.tolist()]

    def _solve_path(self, fit: Fit, targets: Targets, leg: Leg) -> Iterator[Solutions]:
        path = self._path(fit.data, targets.total_weight, leg.alphas, leg.l1_ratio)
        return solve_many(targets, [path], fit.settings, leg.start, None, leg.abandoned, leg.leeway)

    def _held_out_moments(
        self, fit: Fit, whole: LeastSquaresBatch, folds: list, targets: Targets
    ) -> list[Moments]:
        """Each fold's test rows' moments, where those of its training rows are the others' sum."""
        design, data = whole.design, fit.data
        is_wanted = matrix_fits(design, int(len(whole.columns) * len(folds) ** 0.5))
        if not (is_wanted and partitions_rows(folds, data)):
            return []
        parts = []
        with blas_threads(fit.settings.blas_threads(design.n_threads)):
            for _, test in folds:
                own = self._prepare(data, fit.n_threads, test).design
                parts.append(Moments.of(own, whole.columns, own.source.select(targets.table)))
        return parts

    def _refit(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        task = fit.task.subtask("refit", fit.settings.max_iter + 1).begin()
        self._solve(replace(fit, task=task), targets, start)
        task.end()

    def get_metadata_routing(self) -> MetadataRouter:
        """Return how the metadata passed to `fit` reaches the splitter, scorer and callbacks.

        Returns
        -------
        routing : MetadataRouter
            For scikit-learn's meta-estimators.
        """
        to_split = MethodMapping().add(caller="fit", callee="split")
        # Not check_cv, which would use up a generator of folds.
        splitter = self.cv if hasattr(self.cv, "split") else None
        router = self._router().add(splitter=splitter, method_mapping=to_split)
        scorer, callers = self._routed_scorer()
        to_score = MethodMapping()
        for caller in callers:
            to_score.add(caller=caller, callee="score")
        return router.add(scorer=scorer, method_mapping=to_score) if scorer else router

    def _routed_scorer(self) -> tuple[Any, list[str]]:
        """And the methods that call it."""
        return self._scorer(), ["fit"]
