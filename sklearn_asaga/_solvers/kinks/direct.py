"""SAGA on a clipped loss itself. The implicit step is exact, and the memories are a dual point."""

import math
from typing import cast

import numpy as np

from ..._problem import TINY, Clipped, Objective
from ..descent.newton import step_cost
from ..policy import engine_for_kinks
from ..settings import Mode, Settings
from ..stochastic.asaga import Asaga
from ..stochastic.block_saga import BlockSaga
from .bounds import Bounds

# On wide rows a ridge's first step is that of dual ascent, which needs no damping against noise. It
# keeps this share.
_WIDE_STEP_SHARE = 0.15
# The gap after an epoch is about this share of the one that its steps have met.
_GAP_PER_ESTIMATE = 0.3
# Where no gap is expected to be small, the first check comes after this many epochs.
_FIRST_CHECK = 16
# Each further one comes after this multiple of the epochs so far.
_CHECK_GROWTH = 1.3
# The rate is taken over this many checks.
_RATE_CHECKS = 4
# All the rounds of multipliers are expected to take this many of Newton's steps.
_NEWTON_STEPS = 30
# These epochs may plan to take this share of those that are left.
_PLANNED_SHARE = 0.7
# Until they have had this share of all epochs, they give way only to Newton's steps on a matrix.
_TRIAL_SHARE = 0.25


def direct_steps(
    objective: Objective, settings: Settings, bounds: Bounds, is_warm: bool
) -> "DirectSteps | None":
    """None where they do not suit."""
    if cast(Clipped, objective.loss).has_scale:
        return None
    if not (engine := engine_for_kinks(objective, settings)):
        return None
    method = engine(objective, settings)
    if method.adaptation and objective.design.has_long_tail and not objective.penalty.l1:
        method.adaptation.lowest = _WIDE_STEP_SHARE * method.step
    if is_warm:
        method.resume(bounds.best)
    else:
        method.start()
    return DirectSteps(method, bounds)


class DirectSteps:
    """Under L1 the iterates circle the optimum, so their mean since the last check is checked."""

    def __init__(self, method: Asaga | BlockSaga, bounds: Bounds) -> None:
        self.method, self.bounds, self.settings = method, bounds, method.settings
        self.name, self.n_workers, self.step = method.name, method.n_workers, method.step
        self.epoch, self.next_check, self.is_too_slow = 0, _FIRST_CHECK, False
        self.passes, self.estimate, self.gap_per_estimate = 0.0, math.nan, _GAP_PER_ESTIMATE
        self.excesses: dict[int, float] = {}  # by epoch
        self.totals: tuple[np.ndarray, np.ndarray] | None = None  # of points, and of memories
        self.n_terms, self.has_checked = 0, False

    def point(self) -> np.ndarray:
        return self.method.point()

    def memories(self) -> np.ndarray:
        return cast(np.ndarray, self.method.memories())

    def advance(self) -> bool:
        method, bounds, self.epoch = self.method, self.bounds, self.epoch + 1
        self.estimate = method.advance()
        self.estimate = method.expected_gap or self.estimate
        self.step, self.passes = method.step, method.passes
        if not self.settings.tol:
            return False
        if method.objective.penalty.is_mostly_l1 and self.excesses:
            self._add_to_mean()
        is_late = self.epoch >= self.next_check or not math.isfinite(self.estimate)
        if not (is_late or self._is_near()):
            return False
        self.check()
        self.gap_per_estimate = bounds.gap / (self.estimate + TINY)
        if is_late:
            self.next_check = math.ceil(_CHECK_GROWTH * self.epoch)
            self.excesses[self.epoch] = bounds.excess
            self.is_too_slow = not (method.has_constant_step or self._will_arrive())
        return True

    def _is_near(self) -> bool:
        bounds, gap = self.bounds, self.gap_per_estimate * self.estimate
        if gap > bounds.allowed or self.has_checked:
            return gap <= bounds.allowed
        return gap <= bounds.tol * self.method.value_estimate()  # the best value is not known yet

    def _add_to_mean(self) -> None:
        self.totals = self.totals or (np.zeros(self.method.objective.shape), 0 * self.memories())
        for total, term in zip(self.totals, (self.point(), self.memories())):
            total += term
        self.n_terms += 1

    def check(self) -> None:
        method = self.method
        point, slopes = (
            (each / self.n_terms for each in self.totals)
            if self.totals
            else (self.point(), self.memories())
        )
        self.totals, self.n_terms, self.has_checked = None, 0, True
        gradient = self.bounds.note_slopes(method.objective, point, slopes)
        if isinstance(method, BlockSaga):
            method.bring_back_slots(point, gradient)

    def _will_arrive(self) -> bool:
        """In time, and sooner than Newton's steps. At a kink the gap falls as a power."""
        if not math.isfinite(self.estimate):
            return False
        recent = list(self.excesses.items())[-_RATE_CHECKS:]
        (then, earlier), (now, later) = recent[0], recent[-1]
        if then == now:
            return True
        power = math.log(earlier / later) / math.log(now / then)
        max_iter, objective = self.settings.max_iter, self.method.objective
        most = _PLANNED_SHARE * (max_iter - now) if now >= _TRIAL_SHARE * max_iter else math.inf
        has_matrix = math.isfinite(
            objective.hessian_cost(int(np.count_nonzero(self.bounds.best.point)))
        )
        if has_matrix and self.settings.mode is not Mode.NAMED:
            cost = _NEWTON_STEPS * step_cost(self.bounds.best)
            most = min(most, cost if now >= _TRIAL_SHARE * cost else math.inf)
        return most == math.inf or math.log(later) <= power * math.log(1 + most / now)
