"""L-BFGS whose first guess of the inverse Hessian is the shards' local solves.

Nocedal's two loops, restricted to one pattern of signs at a time where the penalty has kinks, as
in Andrew and Gao's OWL-QN. Shards that are not alike overshoot in directions that their own rows
do not constrain. Once that shows, the first guess is a diagonal instead, at half the exchanges.
"""

from collections import deque

import numpy as np

from .._solvers import Settings
from .objective import Evaluation, Objective

_FIRST_STEP, _HIGHEST_STEP = 0.5, 8.0
_FEWEST_PAIRS, _MOST_PAIRS, _PAIR_CELLS = 8, 30, 2**20
# A local direction that must be cut to less than this is not worth its exchange.
_SHORTEST_LOCAL = 0.2


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second))


class QuasiNewton:
    def __init__(
        self, objective: Objective, settings: Settings, slots: np.ndarray | None = None
    ) -> None:
        """Moves all coefficients, or only `slots` and then without local solves."""
        self.objective, self.settings = objective, settings
        problem = objective.problem
        design = problem.design
        self.solves_locally = slots is None
        self.n_solves = 0
        self.step_size = settings.step_size or _FIRST_STEP
        n_pairs = np.clip(_PAIR_CELLS // np.prod(problem.shape), _FEWEST_PAIRS, _MOST_PAIRS)
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=int(n_pairs))

        movable = design.squares > 1e-290
        if slots is not None:
            movable &= np.isin(np.arange(design.n_slots), slots)
        self.movable = movable[:, None] & (np.arange(problem.width) < problem.n_outputs)
        self.l1 = problem.l1 * problem.factors[:, None]
        self.positive = (problem.penalty.positive & (np.arange(design.n_slots) > 0))[:, None]
        self.kinked = (self.l1 > 0) | self.positive
        data = problem.loss.usual_curvature * design.squares
        curvature = np.where(movable, data + problem.l2 * problem.factors, np.inf)
        # Frequent columns get longer steps than their curvature alone allows: rare ones that
        # stand in for them would otherwise take up errors that only the penalty removes.
        boost = (1 + design.counts * data / curvature) ** 0.2
        self.diagonal = (boost / curvature)[:, None]

    def step(self, here: Evaluation) -> Evaluation:
        """The next point, or `here` if no lower one was found."""
        while True:
            there = self._try(here)
            if there is not here:
                self.pairs.append((there.point - here.point, there.slope - here.slope))
                return there
            if self.solves_locally:
                self.solves_locally = False
            elif self.pairs:
                self.pairs.clear()
            else:
                return here

    def _try(self, here: Evaluation) -> Evaluation:
        point, slope, free = here.point, here.slope, self.movable
        signs = None
        if here.problem.has_kinks:
            enters = np.where(self.positive, -slope, np.abs(slope)) > self.l1
            signs = np.where(point == 0, -np.sign(slope) * enters, np.sign(point)) * self.kinked
            free = free & ((signs != 0) | ~self.kinked)
            slope = slope + self.l1 * signs
        direction = self._direction(point, slope * free, free)

        def path(length: float) -> np.ndarray:
            moved = point + length * direction
            return moved if signs is None else np.where(moved * signs < 0, 0.0, moved)

        shortest = _SHORTEST_LOCAL if self.solves_locally else 0.0
        there, length = self.objective.descend(here, path, shortest=shortest)
        if self.solves_locally and length and self.settings.step_size is None:
            # Too long a local step overshoots, and too short a one stops early.
            step = there.point - point
            best = -length * _dot(slope, step) / max(_dot(there.slope - here.slope, step), 1e-300)
            self.step_size = min(self.step_size * min(max(best, 0.5), 2.0), _HIGHEST_STEP)
        return there

    def _direction(self, point: np.ndarray, slope: np.ndarray, free: np.ndarray) -> np.ndarray:
        pairs = []
        for step, change in self.pairs:
            if self.objective.problem.has_kinks:
                step, change = step * free, change * free
            if (curvature := _dot(step, change)) > 0:
                pairs.append((step, change, curvature))

        weights = []
        for step, change, curvature in reversed(pairs):
            weights.append(_dot(step, slope) / curvature)
            slope -= weights[-1] * change
        slope *= free
        if self.solves_locally:
            self.n_solves += 1
            seed = (self.settings.seed, self.n_solves)
            direction = self.objective.local_change(point, slope, self.step_size, seed)
        else:
            direction = -self.diagonal * slope
            if pairs:
                _, change, curvature = pairs[-1]
                direction *= curvature / _dot(change, self.diagonal * change)
            else:
                direction *= self._first_length(direction, slope)
        for (step, change, curvature), weight in zip(pairs, reversed(weights)):
            direction -= (weight + _dot(change, direction) / curvature) * step
        return direction * free

    def _first_length(self, direction: np.ndarray, slope: np.ndarray) -> float:
        """The best length if the columns were orthogonal."""
        problem = self.objective.problem
        curvature = problem.loss.largest_curvature * problem.design.squares
        curvature = (curvature + problem.l2 * problem.factors)[:, None]
        return -_dot(direction, slope) / max(_dot(direction, curvature * direction), 1e-300)
