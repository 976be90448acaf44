"""Solve a fit, many targets, one class against the rest, a path or a fold.

All are targets that have a path of one or more penalties each. Least squares is solved at once
where the policy allows, and many targets on sparse rows in lanes. Whatever those do not certify
goes to the loop.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import groupby
from typing import cast

import numpy as np

from .._problem import Model, Penalty, Prepared
from .batch import LeastSquaresBatch
from .kinks.fit import solve_clipped
from .lanes.groups import engine_for, solve_side_by_side
from .lanes.walk import Lane, Solved
from .least_squares.routes import Route
from .loop import Leeway, OnEpoch, no_leeway
from .settings import Progress, Settings
from .side_by_side import gains_side_by_side, run_side_by_side
from .solutions import Solutions
from .stochastic.block_saga import BlockSaga
from .targets import Target, Targets
from .zero_levels import solve_around_zero_levels

# Called with a target and its index before it is solved.
Watch = Callable[[int, Target], OnEpoch]
# A target, with its index and where it starts.
Numbered = tuple[int, Target, Model | None]


def solve_many(
    targets: Targets,
    paths: Sequence[Sequence[Penalty]],
    settings: Settings,
    start: Model | None = None,
    watch: Watch | None = None,
    abandoned: threading.Event | None = None,
    leeway: Leeway = no_leeway,
) -> Iterator[Solutions]:
    """Yield the solutions as they are found. Those of one path come in order.

    `paths` has a path for each target, all of one length, and `start` has each target's rows.
    With `watch`, targets are solved and yielded one at a time and in order. Once `abandoned` is
    set, nothing more is yielded. `leeway` is for a single target.
    """
    job = _Job(targets, paths, settings, start, abandoned or threading.Event(), leeway)
    found = job.solve_at_once()
    if found and not watch and len(found) == len(paths) * len(paths[0]):
        yield found
        return
    solved = {int(one.numbers[0]): one for one in found.one_by_one()} if found else {}
    numbered = (
        (index, target, job.start_of(index, target)) for index, target in enumerate(targets)
    )
    if watch:
        for index, target, own_start in numbered:
            yield from job.solve_rest(index, target, own_start, solved, watch(index, target))
        return
    is_for_lanes = not solved and len(paths[0]) == 1
    if is_for_lanes and (engine := engine_for(targets.first, paths[0][0], settings, len(paths))):
        yield from job.solve_in_lanes(numbered, engine)
    else:
        yield from job.solve_each(numbered, len(paths), solved)


def _as_progress(one: Solutions) -> Progress:
    epoch, seconds, value, gap, *_ = one.history.item()
    return Progress(epoch, seconds, value, gap, lambda: one.model, 1.0)


@dataclass(frozen=True)
class _Job:
    targets: Targets
    paths: Sequence[Sequence[Penalty]]
    settings: Settings
    start: Model | None
    abandoned: threading.Event
    leeway: Leeway

    def solve_at_once(self) -> Solutions | None:
        """Those problems that least squares certifies."""
        summary, is_path = self.targets.summary, len(self.paths[0]) > 1
        # A batch holds at most one path.
        if not self.targets.has_table or (is_path and len(self.paths) > 1):
            return None
        penalties = [penalty for path in self.paths for penalty in path]
        # Under L1 a single fit is quicker from its warm start. A factorisation needs no start.
        if self.start is not None and not (is_path or penalties[0].is_smooth):
            return None
        batch = LeastSquaresBatch(
            summary[0] if summary else self.targets.first.prepared, self.settings
        )
        if not (route := batch.route(penalties, is_path)):
            return None
        if summary and route is not Route.GRAM:
            return None
        if summary:
            found, certified = batch.solve_moments(summary[1], penalties)
        else:
            table = cast(np.ndarray, self.targets.table)
            found, certified = batch.solve(route, table, penalties, self.abandoned.is_set)
        return found if certified.all() else found.take(certified)

    def solve_rest(
        self,
        index: int,
        target: Target,
        start: Model | None,
        solved: dict[int, Solutions],
        on_epoch: OnEpoch | None,
    ) -> Iterator[Solutions]:
        """One target's path, in order. The loop runs on each stretch that is not solved yet."""
        path = self.paths[index]
        first = index * len(path)
        for is_solved, stretch in groupby(range(first, first + len(path)), solved.__contains__):
            numbers = list(stretch)
            if is_solved:
                for one in map(solved.__getitem__, numbers):
                    if on_epoch:
                        on_epoch(_as_progress(one))
                    yield one
                start = one.model
                continue
            arguments = (
                target.prepared, target.loss, [path[number - first] for number in numbers],
                self.settings, start, on_epoch or (lambda _: self.abandoned.is_set()),
            )  # fmt: skip
            if target.loss.is_clipped:
                results = solve_clipped(*arguments)
            else:
                results = solve_around_zero_levels(*arguments, self.leeway)
            for number, result in zip(numbers, results, strict=True):
                if self.abandoned.is_set():
                    return
                yield Solutions.of(number, result, target.expand(result.model))

    def start_of(self, index: int, target: Target) -> Model | None:
        if self.start is None:
            return None
        height = len(self.start.coef) // len(self.paths)
        rows = slice(index * height, (index + 1) * height)
        return target.restrict(Model(self.start.coef[rows], self.start.intercept[rows]))

    def solve_each(
        self, numbered: Iterator[Numbered], count: int, solved: dict[int, Solutions]
    ) -> Iterator[Solutions]:
        """Side by side where that gains. Each target is made only when a thread is free for it."""
        if count < 2 or not gains_side_by_side(self.targets.first.prepared.base):
            for each in numbered:
                yield from self.solve_rest(*each, solved, None)
            return
        turn = threading.Lock()
        on_threads = lru_cache(maxsize=1)(Prepared.on_threads)  # so that they still share a cache
        budget, found = self.targets.first.prepared.base.design.n_threads, []

        def run(_: int, n_threads: int) -> None:
            with turn:
                index, target, start = next(numbered)
                target = replace(target, prepared=on_threads(target.prepared, n_threads))
            found.extend(list(self.solve_rest(index, target, start, solved, None)))

        run_side_by_side(run, count, budget, self.settings, self.abandoned)
        while found:
            yield replace(found.pop(), n_threads=budget)

    def solve_in_lanes(
        self, numbered: Iterator[Numbered], engine: type[BlockSaga]
    ) -> Iterator[Solutions]:
        lanes = (Lane(index, target, self.paths[index], start) for index, target, start in numbered)
        design, count = self.targets.first.prepared.base.design, len(self.paths)
        budget, settings = design.n_threads, self.settings
        for outcomes in solve_side_by_side(lanes, count, design, engine, settings, self.abandoned):
            unsolved = []
            for each in outcomes:
                if isinstance(each, Solved):
                    result = replace(each.result, n_threads=max(budget, each.result.n_threads))
                    yield Solutions.of(each.lane.number, result, result.model)
                else:
                    unsolved.append((each.lane.number, each.lane.target, each.start))
            yield from self.solve_each(iter(unsolved), len(unsolved), {})
