"""When to pay for the duality gap, and what the gaps seen so far say about the fit."""

import math

import numpy as np

from .._kernels import kernels
from .._problem import Assessment, Problem, assess
from .newton import Newton, step_cost

# Newton steps that a fit is expected to need once epochs have brought it near.
_NEWTON_STEPS = 4


def _is_no_worse(candidate: Assessment, other: Assessment) -> bool:
    return candidate.objective <= other.objective + other.rounding_error


def without_crumbs(here: Assessment) -> Assessment:
    """Threads that add up their changes leave tiny values where there should be zeros."""
    for _ in range(3):
        if not here.crumbs:
            break
        point = here.point.copy()
        kernels.measure(here.problem, point, here.gradient, sweep_crumbs=True)
        swept = assess(here.problem, point)
        if not _is_no_worse(swept, here):
            break
        here = swept
    return here


def with_free_columns_optimal(here: Assessment) -> Assessment:
    """Like the intercept, unpenalised columns must be optimal before there is a dual point."""
    problem = here.problem
    if not problem.has_free_columns or not math.isfinite(here.objective):
        return here
    newton = Newton(problem)
    slots = np.flatnonzero((problem.factors == 0) & (problem.design.squares > 1e-290))
    for _ in range(50):
        if here.free_over_rounding <= 10:
            break
        there = assess(problem, newton.step(here, slots))
        if (
            there.objective >= here.objective
            and there.free_over_rounding >= here.free_over_rounding
        ):
            break
        here = there
    return here


class Referee:
    """Keeps the best point, and predicts the gap from the methods' free measure."""

    def __init__(self, problem: Problem, tol: float) -> None:
        self.problem, self.tol = problem, tol
        self.best: Assessment | None = None
        self.converged = False
        # Before the first check, a guess that is right for well-conditioned problems.
        self.excess_per_signal = 0.3 / max(tol * problem.null_objective, 1e-300)
        self.forget(0)

    def forget_signal(self) -> None:
        self.lowest_signal = math.inf

    def forget(self, epoch: int) -> None:
        """The method has been moved, so its past says nothing of its future."""
        self.forget_signal()
        self.checks: list[tuple[int, float]] = []
        self.began = epoch
        self.next_check = epoch + 8

    def wants_check(self, epoch: int, signal: float) -> bool:
        suspicious = not signal <= 4 * self.lowest_signal + 1e-12 * self.problem.null_objective
        self.lowest_signal = signal if suspicious else min(self.lowest_signal, signal)
        if suspicious or not math.isfinite(signal):
            return True
        return self.tol > 0 and (signal * self.excess_per_signal <= 1 or epoch >= self.next_check)

    def judge(self, here: Assessment, epoch: int, signal: float) -> Assessment:
        """Record a check; return the assessment, improved if it may be the last one."""
        if self.tol > 0:
            excess = here.excess(self.tol)
            if self.problem.has_free_columns:
                excess = min(here.violation_excess(self.tol), 1e150) ** 2
            if excess <= 1:
                here = with_free_columns_optimal(without_crumbs(here))
                excess = max(here.excess(self.tol), 2.0 * bool(here.crumbs))
                self.converged = excess <= 1
            self.checks.append((epoch, excess))
            self.converged |= here.over_rounding < 100 and not here.crumbs and self._rate() <= 0
            if signal > 0:
                # A check too early costs as much as an epoch too many, so lean towards late.
                self.excess_per_signal = 3 * min(excess, 1e300) / signal
            self.next_check = epoch + max(4, (epoch - self.began) // 3)
        if math.isfinite(here.objective) and (
            self.converged or self.best is None or _is_no_worse(here, self.best)
        ):
            self.best = here
        return here

    def has_diverged(self, here: Assessment) -> bool:
        """Whether `here` has lost more than noise explains against the best point, or the start."""
        ceiling = self.problem.null_objective
        if self.best is not None:
            lost = max(ceiling - self.best.objective, 0.0)
            ceiling = min(ceiling, self.best.objective + min(0.25 * lost, 30 * self.best.gap))
        return not here.objective <= ceiling + 1e-9 * self.problem.null_objective

    def _rate(self) -> float:
        """The fall of log(excess) per epoch over the last checks; infinite until there are two."""
        if len(self.checks) < 2:
            return math.inf
        (then, earlier), (now, later) = self.checks[-min(3, len(self.checks))], self.checks[-1]
        if not 0 < later < earlier:
            return 0.0
        return (math.log(earlier) - math.log(later)) / max(now - then, 1)

    def newton_is_quicker(self, here: Assessment, epochs_left: int, passes: float) -> bool:
        """Whether epochs, of `passes` passes over the data each, would cost more from here."""
        epoch, excess = self.checks[-1]
        if epoch - self.began < 8 or not excess > 1:
            return False
        cost = _NEWTON_STEPS * step_cost(here) / max(passes, 1.0)
        # Never before epochs have had a fair share of the time: their rate often improves.
        if epoch - self.began < min(cost / 6, epochs_left):
            return False
        return math.log(excess) > min(cost, 0.7 * epochs_left) * self._rate()
