"""Runs of the solvers on one problem, followed epoch by epoch.

Objectives here are the papers' mean one: the summed objective over the total weight.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._estimators.core.parameters import COUNT, NON_NEGATIVE, warn
from .._problem import TINY, LocalObjective, Model, threads_allowed
from .._problem.resources import configured_jobs
from .._solvers import Mode, Progress, Settings, Target, solve
from ._adapter import Setup
from ._progress import Bar

# A run whose objective has grown by this factor is not coming back.
_DIVERGED = 1e6
# F* is found to this share of the precision that is needed.
_MARGIN = 1e-3
# Rounding allows no smaller `tol`.
_SMALLEST_TOL = 1e-12
# F* is never less precise than this `tol` makes it.
_LARGEST_TOL = 1e-6
# Enough epochs for that `tol` not to be cut short.
_MOST_EPOCHS = 10_000
# An error of F* above this share of the precision would show in the results.
_VISIBLE_SHARE = 0.1


@dataclass(frozen=True)
class Run:
    """One entry per epoch, the first for the starting point. Divergence ends it at infinity."""

    seconds: np.ndarray
    passes: np.ndarray
    objective: np.ndarray
    n_threads: int
    solver: str = ""  # the method that ran
    n_workers: int = 1  # of the threads, those that took its steps

    def cost_to_reach(self, optimum: float, suboptimality: float) -> tuple[float, float, float]:
        """(epochs, passes, seconds), interpolated within the last epoch; NaN if never reached."""
        excess = self.objective - optimum
        reached = np.flatnonzero(excess <= suboptimality)
        if not len(reached):
            return math.nan, math.nan, math.nan
        epochs = float(last := reached[0])
        if last > 0 and excess[last] > 0:
            # Convergence is linear, so the logarithm is what falls evenly.
            before, after = np.log(excess[last - 1 : last + 1])
            epochs -= (math.log(suboptimality) - after) / (before - after)
        axis = np.arange(len(excess))
        passes, seconds = (np.interp(epochs, axis, cost) for cost in (self.passes, self.seconds))
        return epochs, float(passes), float(seconds)


class Experiment(Setup):
    """The single problem of an estimator with a fixed penalty."""

    def __init__(self, estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> None:
        super().__init__(estimator, X, y, sample_weight)
        name = type(estimator).__name__
        if hasattr(estimator, "cv"):
            raise TypeError(f"{name} has many penalties. Pass a {name.removesuffix('CV')} instead.")
        if self.n_targets > 1:
            raise ValueError(
                f"{name} would solve {self.n_targets} separate problems on this y. Pass one "
                "target, or one class against the rest."
            )
        self._problems: dict[int, tuple[Target, LocalObjective]] = {}

    def problem(self, n_threads: int) -> LocalObjective:
        if n_threads not in self._problems:
            (self._problems[n_threads],) = self.problems(n_threads)
        return self._problems[n_threads][1]

    def thread_counts(self, counts: Any) -> list[int]:
        """Those of the counts that real threads will honour; by default up to all cores."""
        wanted = check_thread_counts(counts, threads_allowed(-1))
        most = self.problem(threads_allowed(wanted[-1])).design.n_threads
        if most < wanted[-1]:
            warn(
                f"This fit can use at most {most} thread(s), so larger counts are left out. "
                "Small inputs use fewer threads than offered."
            )
        return sorted({min(count, most) for count in wanted})

    def optimum(self, given: float | None, precision: float, bar: Bar) -> float:
        """F*, well within `precision`, by the default solver unless it is given."""
        if given is not None:
            NON_NEGATIVE.check(given, "optimum")
            return float(given)
        problem = self.problem(threads_allowed(self.estimator.n_jobs))
        weight = problem.design.total_weight
        null_value = max(problem.null_value * problem.design.unit / weight, TINY)
        tol = float(np.clip(_MARGIN * precision / null_value, _SMALLEST_TOL, _LARGEST_TOL))
        result = solve(
            problem,
            Settings(tol=tol, max_iter=_MOST_EPOCHS),
            on_epoch=lambda progress: bar.note(f"finding the optimum, epoch {progress.epoch}"),
        )
        if result.warning and result.gap > _VISIBLE_SHARE * precision * weight:
            warn(
                f"The optimum is known only to within {result.gap / weight:.1e}, so smaller "
                "suboptimalities mean nothing. A stronger penalty would help.",
                ConvergenceWarning,
            )
        return result.objective / weight

    def run(
        self,
        settings: Settings,
        n_threads: int,
        max_epochs: int,
        optimum: float,
        within: float,
        bar: Bar,
    ) -> Run:
        """Run until the objective is `within` so much of F*. Its evaluation is off the clock."""
        problem, goal = self.problem(n_threads), optimum + within
        design = problem.design

        def objective(model: Model) -> float:
            with np.errstate(all="ignore"):
                return problem.value_of(model) / design.total_weight

        start = problem.null_point() if settings.tuned else np.zeros(problem.shape)
        points = [(0.0, 0.0, objective(problem.to_model(start)))]
        ceiling = _DIVERGED * max(points[0][2], TINY)

        def on_epoch(progress: Progress) -> bool:
            value = objective(progress.model())
            value = value if value <= ceiling else math.inf
            points.append((progress.seconds, progress.passes, value))
            bar.note(f"{settings.solver}, epoch {progress.epoch}")
            return not goal < value < math.inf or progress.epoch >= max_epochs

        # One epoch to spare: in its last one a fit would certify its result, on the clock.
        tol, max_iter = 0.0, max_epochs + 1
        if settings.mode <= Mode.SAGA:
            # The choice depends on these two, and with tol=0 it would always be SAGA.
            tol = min(settings.tol, within / max(optimum, TINY))
            max_iter = max(settings.max_iter, max_iter)
        target = self._problems[n_threads][0]
        own = replace(settings, tol=tol, max_iter=max_iter, threads_were_chosen=True)
        found = self.solve(0, target, own, on_epoch)
        seconds, passes, objectives = np.array(points).T
        if found.warning and not tol:
            objectives[-1] = math.inf  # It overflowed, and reported an earlier model instead.
        bar.finish_run()
        n_workers = found.n_workers or settings.simulated_threads or found.n_threads
        return Run(seconds, passes, objectives, found.n_threads, found.solver, n_workers)


def lock_free_threads(n_jobs: int | None) -> int:
    return threads_allowed(configured_jobs(n_jobs) or 1)


def repeated(settings: Settings, repeat: int) -> Settings:
    return replace(settings, seed=settings.seed + repeat)


def doubling_counts(most: int) -> list[int]:
    """1, 2, 4, ... and last `most`."""
    return sorted({most, *(2**power for power in range(most.bit_length()))})


def check_thread_counts(counts: Any, most: int) -> list[int]:
    """The counts in rising order, with 1, against which the others are measured."""
    counts = doubling_counts(most) if counts is None else counts
    if not isinstance(counts, Iterable):
        raise ValueError(f"n_threads must be a list of counts, such as [1, 2, 4]. Got {counts!r}.")
    counts = list(counts)
    for count in counts:
        COUNT.check(count, "Each of n_threads")
    return sorted({1, *map(int, counts)})
