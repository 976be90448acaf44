"""The warm-started path over folds and penalties beneath the cross-validating estimators."""

import threading
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any, ClassVar

import numpy as np
from sklearn import config_context, get_config
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import get_scorer
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping

from ..._problem import Model, Penalty, Table
from ..._problem.data.gram import matrix_fits
from ..._problem.data.moments import Moments
from ..._problem.resources import blas_threads
from ..._solvers import LeastSquaresBatch, Route, Settings, Solutions, Target, Targets, solve_many
from ..._solvers.side_by_side import run_side_by_side
from ..arguments.inputs import Data
from ..core.base import Fit, LinearModel
from ..core.parameters import is_set, warn
from ..core.progress import say, summary
from .folds import FoldScorer, HeldOut, has_weight, model_by_model, partitions_rows
from .free_levels import FreeLevels
from .scoring import Judge, as_given


def warn_of_path(warnings: Sequence[str], n_fits: int, fits: str = "fits") -> None:
    message = f"{len(warnings)} of the {n_fits} {fits} did not converge. The first: {warnings[0]}"
    warn(message, ConvergenceWarning)


@dataclass
class Search:
    """The grid, and what the folds found on it. Each fold's thread fills in its own rows."""

    l1_ratios: np.ndarray
    alphas: np.ndarray  # (l1_ratios, alphas)
    scores: np.ndarray  # (folds, l1_ratios, alphas)
    epochs: np.ndarray  # (folds, l1_ratios, alphas)
    models: np.ndarray | None  # (folds, l1_ratios, alphas, rows, features + intercept)
    # By fold, so that nothing depends on which of them ends first.
    warnings: list[list[str]]
    solvers: list[str]
    n_threads: list[int]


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
        folds, X = [], fit.task.X if isinstance(data.X, Table) else data.X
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
        typical = self._penalty(fit.data, whole.total_weight, alphas[0].max(), l1_ratios[0])
        n_folds, parts = len(folds), []
        if whole.has_table:
            parts = self._held_out_moments(fit, batch, folds, whole, [typical] * alphas.size)

        def open_fold(index: int, n_threads: int) -> tuple[Targets, FoldScorer]:
            train, test = folds[index]
            targets, held_out = self._targets(fit.data, n_threads, train), HeldOut(fit.data, test)
            if parts:
                held_out.moments, held_out.columns = parts[index], batch.columns
                targets.summary = batch.prepared, Moments.joined(parts[:index] + parts[index + 1 :])
            return targets, self._fold_scorer(fit, held_out)

        shape = (n_folds, *alphas.shape)
        model_shape = (self._shape(fit.data)[1], fit.data.X.shape[1] + self.fit_intercept)
        models = np.empty(shape + model_shape, fit.data.X.dtype) if self._keeps_models else None
        search = Search(
            l1_ratios, alphas, np.empty(shape), np.empty(shape, np.int32), models,
            warnings=[[] for _ in range(n_folds)], solvers=[""] * n_folds, n_threads=[1] * n_folds,
        )  # fmt: skip

        parent = fit.task.subtask("search", n_folds).begin()
        tasks = [parent.subtask("fold") for _ in range(n_folds)]
        config = get_config()  # it is local to each thread
        abandoned = threading.Event()

        # The folds' models are scored before any rounding to float32.
        fit = replace(fit, settings=replace(fit.settings, single=False))

        def run(index: int, n_threads: int) -> None:
            with config_context(**config):
                tasks[index].begin()
                self._run_fold(fit, search, index, *open_fold(index, n_threads), abandoned)
                if not abandoned.is_set():
                    tasks[index].end()

        # The user's own code is called from several threads only if the user asked for threads.
        has_own_scorer = callable(getattr(self, "scoring", None))
        is_watched = bool(self.verbose or fit.task.is_followed or has_own_scorer)
        in_turn = is_watched and not fit.settings.threads_were_chosen
        run_side_by_side(run, n_folds, fit.n_threads, fit.settings, abandoned, in_turn)
        parent.end()
        if warnings := list(chain.from_iterable(search.warnings)):
            warn_of_path(warnings, search.scores.size, "fits in the folds")
        return search

    def _run_fold(
        self,
        fit: Fit,
        search: Search,
        index: int,
        targets: Targets,
        scorer: FoldScorer,
        abandoned: threading.Event,
    ) -> None:
        weight, n_features = targets.total_weight, fit.data.X.shape[1]
        for row, (l1_ratio, alphas) in enumerate(zip(search.l1_ratios, search.alphas, strict=True)):
            order = np.argsort(-alphas, kind="stable")  # each solution starts the next weaker one
            for found in self._solve_path(fit, targets, alphas[order], l1_ratio, abandoned):
                cells = index, row, order[found.numbers]
                search.scores[cells] = scorer(found)
                # Finding the last solution still optimal took a pass too.
                search.epochs[cells] = np.maximum(found.epochs, 1)
                if search.models is not None:
                    models = np.column_stack(found.model)[:, : n_features + self.fit_intercept]
                    search.models[cells] = models.reshape(len(found), *search.models.shape[-2:])
                search.solvers[index] = found.solver
                search.n_threads[index] = max(search.n_threads[index], found.n_threads)
                if found.warning:
                    search.warnings[index].append(found.warning)
                for one, column in zip(found.one_by_one() if self.verbose else (), cells[-1]):
                    score = search.scores[index, row, column]
                    say(
                        f"fold {index}  l1_ratio {l1_ratio:g}  alpha {alphas[column]:.3e}  "
                        f"score {score:.5g}  {summary(one, self._scale(weight))}"
                    )
            if abandoned.is_set():
                return

    def _solve_path(
        self,
        fit: Fit,
        targets: Targets,
        alphas: np.ndarray,
        l1_ratio: float,
        abandoned: threading.Event,
    ) -> Iterator[Solutions]:
        weight = targets.total_weight
        path = [self._penalty(fit.data, weight, each, l1_ratio) for each in alphas.tolist()]
        return solve_many(targets, [path], fit.settings, abandoned=abandoned)

    def _held_out_moments(
        self, fit: Fit, whole: LeastSquaresBatch, folds: list, targets: Targets, path: list[Penalty]
    ) -> list[Moments]:
        """Each fold's test rows' moments, where those of its training rows are the others' sum."""
        design, data = whole.design, fit.data
        is_wanted = whole.route(path, is_path=True) is Route.GRAM
        is_wanted = is_wanted and matrix_fits(design, int(len(whole.columns) * len(folds) ** 0.5))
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
