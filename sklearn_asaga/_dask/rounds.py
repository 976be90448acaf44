"""The loop of rounds: which kind of step to take, when to stop, history and callbacks."""

import math
import time
from collections.abc import Callable
from functools import partial

import numpy as np

from .._kernels import kernels
from .._problem import Model, Squared
from .._solvers import Progress, Result, Settings
from .._solvers.newton import _moving_slots
from .._solvers.settings import HISTORY
from .newton import Newton
from .objective import NO_SLOTS, Evaluation, Objective
from .passes import WIDEST_INTERCEPT
from .quasi_newton import QuasiNewton

# Newton's steps move this many coefficients from the start, and so many more for each round that
# the other steps have used, up to a Hessian of 8 MiB.
_NEWTON_AT_ONCE, _NEWTON_PER_ROUND, _NEWTON_AT_MOST = 128, 8, 1024
# Multiples of a gradient's rounding error that count as zero; the second is the certificate's.
_NEAR_ROUNDING, _CERTIFIED = 100, 1000
_LONGEST_INTERCEPT_STEP = 4.0


def _without_crumbs(objective: Objective, here: Evaluation) -> Evaluation:
    for _ in range(3):
        if not here.crumbs:
            break
        point = here.point.copy()
        kernels.measure(here.problem, point, here.gradient, sweep_crumbs=True)
        swept = objective.at(point)
        if not swept.objective <= here.objective + here.rounding_error:
            break
        here = swept
    return here


def _step_intercept(objective: Objective, here: Evaluation) -> Evaluation:
    direction = np.zeros(here.point.shape)
    direction[0] = here.intercept_step()
    if not isinstance(here.problem.loss, Squared):
        direction /= max(1.0, np.abs(direction[0]).max() / _LONGEST_INTERCEPT_STEP)
    return objective.descend(here, lambda length: here.point + length * direction)[0]


def _certified(objective: Objective, here: Evaluation, settings: Settings) -> Evaluation:
    """Make the unpenalised coefficients optimal, without which there is no dual point."""
    problem, here = here.problem, _without_crumbs(objective, here)
    if not problem.penalised:
        return here
    slots = np.flatnonzero((problem.factors == 0) & (problem.design.squares > 1e-290))
    step: Callable[[Evaluation], Evaluation]
    if not problem.has_free_columns and problem.width <= WIDEST_INTERCEPT:
        step = partial(_step_intercept, objective)
    elif len(slots) * problem.n_outputs <= _NEWTON_AT_MOST:
        step = partial(Newton(objective).step, slots=slots)
    else:
        step = QuasiNewton(objective, settings, slots).step
    for _ in range(200):
        if here.free_over_rounding <= _CERTIFIED or (there := step(here)) is here:
            break
        here = there
    return here


class _Fit:
    def __init__(self, objective: Objective, settings: Settings, start: Model | None) -> None:
        self.objective, self.settings, self.problem = objective, settings, objective.problem
        self.quasi_newton, self.newton = QuasiNewton(objective, settings), Newton(objective)
        self.round = self.idle = 0
        self.least_violation = math.inf
        self.is_certified = self.by_newton = False

        problem = self.problem
        movable = np.flatnonzero(problem.design.squares > 1e-290)
        self.here = objective.at(
            problem.null_point() if start is None else problem.to_start(start),
            movable if self._suits_newton(movable, _NEWTON_AT_ONCE) else NO_SLOTS,
        )
        if not self.here.objective <= problem.null_objective and start is not None:
            self.here = objective.at(problem.null_point())

    def _suits_newton(self, slots: np.ndarray, most: int) -> bool:
        return len(slots) * self.problem.n_outputs <= min(most, _NEWTON_AT_MOST)

    def advance(self) -> bool:
        """Run one round, unless no step finds a lower point."""
        here, slots = self.here, _moving_slots(self.here)
        most = _NEWTON_AT_ONCE + _NEWTON_PER_ROUND * self.round
        order = [True, False] if self._suits_newton(slots, most) else [False, True]
        for by_newton in order:
            if not by_newton:
                self.here = self.quasi_newton.step(here)
            elif self._suits_newton(slots, _NEWTON_AT_MOST):
                self.here = self.newton.step(here, slots)
            if self.here is not here:
                self.round, self.by_newton, self.is_certified = self.round + 1, by_newton, False
                self.idle = 0 if self.here.over_rounding < self.least_violation else self.idle + 1
                self.least_violation = min(self.least_violation, self.here.over_rounding)
                return True
        return False

    def certify(self) -> None:
        if not self.is_certified:
            self.here = _certified(self.objective, self.here, self.settings)
            self.is_certified = True

    def has_converged(self) -> bool:
        """Pays for the certificate only if it is forecast to pass."""
        tol = self.settings.tol
        if tol == 0:
            return False
        if self.idle >= 3 and self.here.over_rounding < _NEAR_ROUNDING:
            return True
        if self.here.violation_excess(tol) > 1 or self.here.forecast().excess(tol) > 1:
            return False
        self.certify()
        return self.here.excess(tol) <= 1 and not self.here.crumbs

    def warning(self, stalled: bool) -> str | None:
        here, tol = self.here, self.settings.tol
        if tol == 0 or here.excess(tol) <= 1 or (stalled and here.over_rounding < _CERTIFIED):
            return None
        share = here.gap / max(self.problem.null_objective, 1e-300)
        cause = "stopped improving after " if stalled else "reached max_iter="
        advice = "Raise tol" if stalled else "Raise max_iter or tol"
        return (
            f"The fit on Dask did not converge to tol={tol:g}: it {cause}{self.round} rounds, "
            f"where the duality gap is {share:.1e} of the intercept-only objective and the "
            f"optimality violation is {here.violation:.1e}. {advice}, or strengthen the penalty."
        )


def solve_on_shards(
    objective: Objective,
    settings: Settings,
    start: Model | None,
    on_round: Callable[[Progress], bool | None] | None,
) -> Result:
    """Like `solve`, with a round in the place of an epoch."""
    began, problem, history = time.perf_counter(), objective.problem, []
    unit, stalled, stopped = problem.design.unit, False, False
    with np.errstate(all="ignore"):
        fit = _Fit(objective, settings, start)
        converged = fit.has_converged()
    while not (converged or stopped) and fit.round < settings.max_iter:
        with np.errstate(all="ignore"):
            if stalled := not fit.advance():
                break
            converged = fit.has_converged()
            if fit.round == settings.max_iter:
                fit.certify()
        here, paused = fit.here, time.perf_counter()
        gap = unit * here.gap if fit.is_certified else math.nan
        history.append((fit.round, paused - began, unit * here.objective, gap, fit.by_newton))
        if on_round is not None:
            progress = Progress(*history[-1][:4], lambda: problem.to_model(fit.here.point))
            stopped = bool(on_round(progress))
            began += time.perf_counter() - paused
    with np.errstate(all="ignore"):
        fit.certify()
        warning = None if converged or stopped else fit.warning(stalled)
    return Result(
        model=problem.to_model(fit.here.point),
        objective=unit * fit.here.objective,
        gap=unit * fit.here.gap,
        n_iter=fit.round,
        solver="asaga",
        step_size=fit.quasi_newton.step_size,
        n_threads=objective.n_threads,
        history=np.array(history, dtype=HISTORY),
        warning=warning,
    )
