"""L-BFGS, with any first guess of the inverse Hessian.

Nocedal's two loops, restricted to one pattern of signs at a time where the penalty is not smooth,
as in Andrew and Gao's OWL-QN.
"""

from collections import deque
from typing import ClassVar

import numpy as np

from ..._problem import TINY, Certificate, Objective
from ..._problem.objective import Operator
from ..._problem.optimality.certificate import measure
from ..method import DescentMethod
from ..settings import Settings
from .first_guesses import LocalSolves, diagonal_guess
from .line_search import descend

# L-BFGS is slow with fewer pairs, so it keeps these whatever they take.
_FEWEST_PAIRS = 8
# More pairs are kept up to this many coefficients, which take 16 MiB.
_PAIR_CELLS = 2**20


def _dot(first: np.ndarray, second: np.ndarray) -> float:
    return float(np.vdot(first, second))


def _centred_on_medians(here: Certificate) -> Certificate:
    """The softmax is blind to what all classes share, and L1 alone would remove that slowly."""
    objective, penalty = here.objective, here.objective.penalty
    if objective.n_outputs == 1 or not penalty.l1 or penalty.l2 or penalty.positive:
        return here
    classes, point = objective.n_outputs, here.point.copy()
    rising = np.sort(point[:, :classes], axis=1)
    shifts = np.clip(0.0, rising[:, (classes - 1) // 2], rising[:, classes // 2])
    point[:, :classes] -= (shifts * ~penalty.is_free)[:, None]
    return measure(objective, point, here.sums)


class Lbfgs(DescentMethod):
    name = "lbfgs"
    most_pairs: ClassVar[int] = 30

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.local_solves = LocalSolves.of(objective, settings)
        self.step = self.local_solves.step if self.local_solves else 0.0
        n_pairs = np.clip(_PAIR_CELLS // np.prod(objective.shape), _FEWEST_PAIRS, self.most_pairs)
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=int(n_pairs))
        self._set_penalty()

    def _set_penalty(self) -> None:
        objective, usable = self.objective, self.objective.design.usable
        self.movable = usable[:, None] & (np.arange(objective.width) < objective.n_outputs)
        self.l1 = objective.penalty.l1_weights[:, None]
        self.nonsmooth = (self.l1 > 0) | objective.penalty.is_bounded[:, None]
        self.precondition: Operator = diagonal_guess(objective)

    def change_penalty(self, here: Certificate) -> None:
        # The loss is the same, so the pairs hold once they have the new ridge.
        old, new = self.objective.penalty, here.objective.penalty
        ridge = (new.l2 - old.l2) * new.factors[:, None]
        for step, change in self.pairs:
            change += ridge * step
        super().change_penalty(here)
        self._set_penalty()

    def scale_of_guess(self, change: np.ndarray, curvature: float) -> float:
        """What makes the first guess right along the last step."""
        return curvature / max(_dot(change, self.precondition(change)), TINY)

    def advance(self) -> float:
        here = self.certificate
        while (there := self._try(here)) is here and (self.local_solves or self.pairs):
            if not self.local_solves:
                self.pairs.clear()
            self.local_solves = None
        self.certificate, self.stalled, self.passes = there, there is here, self.passes + 1
        if not self.stalled:
            self.pairs.append((there.point - here.point, there.slope - here.slope))
            self.certificate = _centred_on_medians(there)
        return self.certificate.expected_gap

    def _try(self, here: Certificate) -> Certificate:
        point, slope, free = here.point, here.slope, self.movable
        signs = None
        if not self.objective.penalty.is_smooth:
            enters = self.objective.penalty.pulls(slope) > self.l1
            signs = np.where(point == 0, -np.sign(slope) * enters, np.sign(point)) * self.nonsmooth
            free = free & ((signs != 0) | ~self.nonsmooth)
            slope = slope + self.l1 * signs
        direction = self._direction(point, slope * free, free)

        def path(length: float) -> np.ndarray:
            moved = point + length * direction
            return moved if signs is None else np.where(moved * signs < 0, 0.0, moved)

        local = self.local_solves
        there, length = descend(here, path, self.evaluate, local.shortest_length if local else 0)
        if local and length:
            step, change = there.point - point, there.slope - here.slope
            best = -length * _dot(slope, step) / max(_dot(change, step), TINY)
            self.local_solves, self.step = local if local.adapt(best) else None, local.step
        return there

    def _direction(self, point: np.ndarray, slope: np.ndarray, free: np.ndarray) -> np.ndarray:
        pairs = []
        for step, change in self.pairs:
            if not self.objective.penalty.is_smooth:
                step, change = step * free, change * free
            if (curvature := _dot(step, change)) > 0:
                pairs.append((step, change, curvature))

        weights = []
        for step, change, curvature in reversed(pairs):
            weights.append(_dot(step, slope) / curvature)
            slope -= weights[-1] * change
        slope *= free
        if self.local_solves:
            direction = self.local_solves.direction(point, slope)
        else:
            direction = -self.precondition(slope)
            if pairs:
                direction *= self.scale_of_guess(*pairs[-1][1:])
            else:
                direction *= self._first_length(direction, slope)
        for (step, change, curvature), weight in zip(pairs, reversed(weights)):
            direction -= (weight + _dot(change, direction) / curvature) * step
        return direction * free

    def _first_length(self, direction: np.ndarray, slope: np.ndarray) -> float:
        """The best length if the columns were orthogonal."""
        objective = self.objective
        curvature = (objective.curvature_bounds() + objective.penalty.ridge)[:, None]
        return -_dot(direction, slope) / max(_dot(direction, curvature * direction), TINY)
