"""The objective of all the shards together: its value, a line search, and its certificate."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._problem import Assessment, Problem
from .._problem.assessment import _intercept_step, _measure, _RowSums
from .engine import Engine, Groups
from .passes import Sums, evaluate, solve_locally

NO_SLOTS = np.zeros(0, dtype=np.intp)
_MOST_TRIALS = 30


@dataclass(frozen=True)
class Evaluation(Assessment):
    """An assessment at the intercept as given: until that is optimal, its gap is the objective."""

    sums: Sums
    hessian_slots: np.ndarray

    @property
    def slope(self) -> np.ndarray:
        """The gradient of the loss and the ridge."""
        return self.gradient + self.problem.l2 * self.problem.factors[:, None] * self.point

    def intercept_step(self) -> np.ndarray:
        return _intercept_step(self.problem, self.sums.totals)

    def forecast(self) -> Assessment:
        """About what the assessment will be once the unpenalised coefficients are optimal."""
        gradient = self.gradient * (self.problem.factors > 0)[:, None]
        return _measure(self.problem, self.point, gradient, self.rows)


def _change(here: Evaluation, point: np.ndarray, slope: np.ndarray) -> float:
    """The objective's change from `here` to `point`, if its smooth part had this slope."""
    problem = here.problem
    change = np.sum(slope * (point - here.point))
    if problem.l1:
        change += problem.l1 * np.sum(problem.factors[:, None] * (abs(point) - abs(here.point)))
    return float(change)


class Objective:
    def __init__(self, engine: Engine, parts: Groups, problem: Problem) -> None:
        self.engine, self.parts, self.problem = engine, parts, problem
        self.n_threads = 1

    def at(self, point: np.ndarray, hessian_slots: np.ndarray = NO_SLOTS) -> Evaluation:
        """One exchange with the workers."""
        sums = self.engine.sum(evaluate, self.parts, point, hessian_slots)
        self.n_threads = max(self.n_threads, sums.n_threads)
        loss, shrink_cost, squared_slopes = sums.totals[:3].tolist()
        rows = _RowSums(loss, shrink_cost, squared_slopes, np.zeros(self.problem.width), 0.0)
        assessment = _measure(self.problem, point, sums.gradient, rows)
        return Evaluation(**vars(assessment), sums=sums, hessian_slots=hessian_slots)

    def local_change(
        self, point: np.ndarray, slope: np.ndarray, step_size: float, seed: tuple[int, int]
    ) -> np.ndarray:
        """One exchange: the shards' merged estimate of -Hessian^-1 slope."""
        return self.engine.sum(solve_locally, self.parts, point, slope, step_size, seed)

    def descend(
        self,
        here: Evaluation,
        path: Callable[[float], np.ndarray],
        hessian_slots: np.ndarray = NO_SLOTS,
        shortest: float = 0.0,
    ) -> tuple[Evaluation, float]:
        """Go back from path(1) towards path(0), which is `here`, until the objective falls enough.

        Returns the point and its length; or `here` and 0. No other code moves the point, so the
        objective cannot rise, whatever the workers propose.
        """
        length, slope = 1.0, here.slope
        for _ in range(_MOST_TRIALS):
            point = path(length)
            promised, shrink = _change(here, point, slope), 0.3
            if -np.inf < promised < 0:
                there = self.at(point, hessian_slots)
                change = there.objective - here.objective
                if abs(change) < 10 * here.rounding_error:
                    # Where the objective is flat to rounding, its gradients still tell.
                    change = _change(here, point, (slope + there.slope) / 2)
                    shortest = max(shortest, length / 100)
                if change <= 1e-4 * promised:
                    return there, length
                # The minimum of the parabola through what is known.
                shrink = promised / (2 * (promised - change))
            length *= min(shrink, 0.5) if shrink > 0.05 else 0.05
            if length < shortest:
                break
        return here, 0.0
