"""Run the fits of a search: all folds in lanes where that suits, and the rest fold by fold."""

import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context, get_config

from ..._problem import Model, Prepared, Reweighted
from ..._solvers import Leeway, Solutions, Target, Targets, no_leeway
from ..._solvers.lanes.groups import engine_for, solve_in_turn
from ..._solvers.lanes.walk import Lane, Solved
from ..._solvers.side_by_side import run_side_by_side
from ..arguments.inputs import Data
from ..core.base import Fit
from ..core.progress import say, summary
from .folds import FoldScorer, HeldOut
from .grid import Search
from .leeway import Allowance, Trail


class Leg(NamedTuple):
    """Some penalties of a path, as an estimator's `_solve_path` gets them."""

    alphas: np.ndarray
    l1_ratio: float
    start: Model | None
    abandoned: threading.Event
    leeway: Leeway


class _Rest(NamedTuple):
    """What one fold has yet to fit of one row of the grid."""

    row: int
    columns: np.ndarray
    trail: Trail | None  # None where all must meet `tol`
    start: Model | None = None


class _Fold(NamedTuple):
    number: int
    weight: float  # of its training rows
    held_out: HeldOut
    scorer: FoldScorer


class FoldFits:
    """Fills in `search`. The functions take a fold's number, then its data, then its threads."""

    def __init__(
        self,
        estimator: Any,
        fit: Fit,
        search: Search,
        data_of: Callable[[int], Data],
        open_fold: Callable[[int, Data, int], Targets],
        hold_out: Callable[[int, Data], HeldOut],
    ) -> None:
        self.estimator, self.fit, self.search = estimator, fit, search
        self.data_of, self.open_fold, self.hold_out = data_of, open_fold, hold_out
        self.allowance = Allowance(fit.settings.tol, estimator._perfect_score())
        self.abandoned, self.began, self.counter = threading.Event(), time.perf_counter(), count(1)

    def run(self, trains: Sequence[np.ndarray], shared: Target | None) -> None:
        """`shared` is the problem on all rows, if the folds differ from it in weights alone."""
        parent = self.fit.task.subtask("search", len(trains)).begin()
        tasks = [parent.subtask("fold") for _ in trains]
        rests = [
            [
                _Rest(row, order, Trail(self.allowance))
                for row, order in enumerate(self.search.orders)
            ]
            for _ in trains
        ]
        # Callbacks follow the folds one by one.
        if shared and not self.fit.task.is_followed:
            for row in range(len(self.search.l1_ratios)):
                self._run_in_lanes(trains, shared, row, rests)
        self._run_folds(rests, tasks)
        while any(rests := self._too_rough()):
            self._run_folds(rests)
        parent.end()

    def _fold(self, index: int, data: Data, weight: float) -> _Fold:
        held_out = self.hold_out(index, data)
        return _Fold(index, weight, held_out, self.estimator._fold_scorer(self.fit, held_out))

    def _run_in_lanes(
        self, trains: Sequence[np.ndarray], shared: Target, row: int, rests: list[list[_Rest]]
    ) -> None:
        """A fold is a lane in which the held-out rows have no weight. `rests` are shortened."""
        data, settings, search = self.fit.data, self.fit.settings, self.search
        order = rests[0][row].columns
        path_for = partial(
            self.estimator._path,
            data,
            alphas=search.alphas[row, order],
            l1_ratio=search.l1_ratios[row],
        )
        strongest = path_for(shared.prepared.total_weight)[0]
        if not (engine := engine_for(shared, strongest, settings, len(trains))):
            return
        folds: dict[int, _Fold] = {}

        def prepare(index: int) -> Prepared:
            return self.open_fold(index, data, self.fit.n_threads).first.prepared

        def lane_of(index: int) -> Lane:
            weight, trail = data.weight_of(trains[index]), rests[index][row].trail
            assert trail is not None
            folds[index] = self._fold(index, data, weight)
            uses = np.bincount(trains[index], minlength=len(data.y))
            rows = Reweighted(shared.prepared, uses, weight, partial(prepare, index))
            return Lane(index, Target(rows, shared.loss), path_for(weight), None, trail.leeway)

        lanes = map(lane_of, range(len(trains)))
        for each in solve_in_turn(lanes, len(trains), engine, settings, self.abandoned):
            index = each.lane.number
            rest = rests[index][row]
            if isinstance(each, Solved):
                folds[index].held_out.known = each.scores
                found = Solutions.of(each.place, each.result, each.result.model)
                self._record(folds[index], rest._replace(columns=order), found)
                rests[index][row] = rest = rest._replace(columns=order[each.place + 1 :])
            else:
                rests[index][row] = rest._replace(start=each.start)
            if not (isinstance(each, Solved) and len(rest.columns)):
                del folds[index]  # and with it any copy of its rows

    def _run_folds(self, rests: list[list[_Rest]], tasks: Sequence[Any] = ()) -> None:
        fit, config = self.fit, get_config()  # it is local to each thread
        left = [[rest for rest in own if len(rest.columns)] for own in rests]
        indices = [index for index, own in enumerate(left) if own]

        def run(number: int, n_threads: int) -> None:
            index = indices[number]
            with config_context(**config):
                task = tasks[index].begin() if tasks else None
                self._run_fold(index, n_threads, left[index])
                if task and not self.abandoned.is_set():
                    task.end()

        # The user's own code is called from several threads only if the user asked for threads.
        has_own_scorer = callable(getattr(self.estimator, "scoring", None))
        is_watched = bool(self.estimator.verbose or fit.task.is_followed or has_own_scorer)
        in_turn = is_watched and not fit.settings.threads_were_chosen
        run_side_by_side(run, len(indices), fit.n_threads, fit.settings, self.abandoned, in_turn)

    def _run_fold(self, index: int, n_threads: int, rests: list[_Rest]) -> None:
        fit = replace(self.fit, data=self.data_of(index))
        targets = self.open_fold(index, fit.data, n_threads)
        search, fold = self.search, self._fold(index, fit.data, targets.total_weight)
        for rest in rests:
            leg = Leg(
                search.alphas[rest.row, rest.columns], search.l1_ratios[rest.row], rest.start,
                self.abandoned, rest.trail.leeway if rest.trail else no_leeway,
            )  # fmt: skip
            for found in self.estimator._solve_path(fit, targets, leg):
                self._record(fold, rest, found)
            if self.abandoned.is_set():
                return

    def _record(self, fold: _Fold, rest: _Rest, found: Solutions) -> None:
        search, columns, trail = self.search, rest.columns[found.numbers], rest.trail
        cells = fold.number, rest.row, columns
        search.scores[cells] = fold.scorer(found)
        search.leeways[cells] = trail.granted if trail and not found.at_once else 1.0
        search.record(*cells, found)
        if trail:
            trail.scores += search.scores[cells].tolist()
        for one, column in zip(found.one_by_one() if self.estimator.verbose else (), columns):
            self._report(fold, rest, column, one)

    def _report(self, fold: _Fold, rest: _Rest, column: int, one: Solutions) -> None:
        search, total, row = self.search, self.search.scores.size, rest.row
        place = f"{next(self.counter):{len(str(total))}}/{total}" if rest.trail else "again"
        say(
            f"[{place}  {time.perf_counter() - self.began:.1f} s]  fold {fold.number}  "
            f"l1_ratio {search.l1_ratios[row]:g}  alpha {search.alphas[row, column]:.3e}  "
            f"score {search.scores[fold.number, row, column]:.5g}  "
            f"{summary(one, self.estimator._scale(fold.weight))}"
        )

    def _too_rough(self) -> list[list[_Rest]]:
        """For each fold, the fits that had leeway and turned out to be near the best."""
        search, orders = self.search, self.search.orders
        scores, leeways = (
            np.take_along_axis(each, orders[None], axis=2)
            for each in (search.scores, search.leeways)
        )
        judged = scores
        if getattr(self.estimator, "refit", True):
            judged = scores.mean(axis=0, keepdims=True)
        chosen = judged == np.fmax.reduce(judged, axis=-1, keepdims=True)
        marks = self.allowance.too_rough(scores, leeways, chosen)
        return [
            [_Rest(row, orders[row, own], None) for row, own in enumerate(by_row) if own.any()]
            for by_row in marks
        ]
