"""L-BFGS whose first guess of the inverse Hessian is a diagonal, or the shards' local solves.

Nocedal's two loops, restricted to one pattern of signs at a time where the penalty is not smooth,
as in Andrew and Gao's OWL-QN. Shards that are not alike overshoot in directions that their own
rows do not constrain. Once that shows, the first guess is a diagonal, at half the exchanges.
"""

from collections import deque
from typing import ClassVar, Protocol, runtime_checkable

import numpy as np

from ..._problem import TINY, Certificate, Objective
from ..._problem.optimality.certificate import measure
from ..method import DescentMethod
from ..settings import Settings
from .line_search import descend

# The local solves' first step, which is safe for any data.
_FIRST_STEP = 0.5
# Their longest step.
_HIGHEST_STEP = 8.0
# The factor by which the step may change in a round.
_MOST_CHANGE = 2.0
# L-BFGS is slow with fewer pairs, so it keeps these whatever they take.
_FEWEST_PAIRS = 8
# More pairs are kept up to this many coefficients, which take 16 MiB.
_PAIR_CELLS = 2**20
# A local direction whose length is off by more than this factor is not worth its exchange.
_WORST_LOCAL_LENGTH = 5
# Frequent columns get longer steps than their curvature alone allows, by this power of their
# count: rare ones that stand in for them would otherwise take up errors that only the penalty
# removes.
_FREQUENCY_POWER = 0.2


@runtime_checkable
class SolvesLocally(Protocol):
    def local_change(
        self, point: np.ndarray, slope: np.ndarray, step_size: float, seed: tuple[int, int]
    ) -> np.ndarray:
        """An estimate of -Hessian^-1 slope from an epoch on each shard."""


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
        self.shards = objective if isinstance(objective, SolvesLocally) else None
        self.n_solves, self.step = 0, settings.step_size or _FIRST_STEP
        n_pairs = np.clip(_PAIR_CELLS // np.prod(objective.shape), _FEWEST_PAIRS, self.most_pairs)
        self.pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=int(n_pairs))
        self._set_penalty()

    def _set_penalty(self) -> None:
        objective, design = self.objective, self.objective.design
        usable = design.usable
        self.movable = usable[:, None] & (np.arange(objective.width) < objective.n_outputs)
        self.l1 = objective.penalty.l1_weights[:, None]
        self.nonsmooth = (self.l1 > 0) | objective.penalty.is_bounded[:, None]
        data = objective.curvature.usual * design.squares
        curvature = np.where(usable, data + objective.penalty.ridge, np.inf)
        boost = (1 + design.counts * data / curvature) ** _FREQUENCY_POWER
        self.diagonal = (boost / curvature)[:, None]

    def change_penalty(self, here: Certificate) -> None:
        # The loss is the same, so the pairs hold once they have the new ridge.
        old, new = self.objective.penalty, here.objective.penalty
        ridge = (new.l2 - old.l2) * new.factors[:, None]
        for step, change in self.pairs:
            change += ridge * step
        super().change_penalty(here)
        self._set_penalty()

    def precondition(self, slope: np.ndarray) -> np.ndarray:
        return self.diagonal * slope

    def scale_of_guess(self, change: np.ndarray, curvature: float) -> float:
        """What makes the first guess right along the last step."""
        return curvature / max(_dot(change, self.precondition(change)), TINY)

    def advance(self) -> float:
        here = self.certificate
        while (there := self._try(here)) is here and (self.shards or self.pairs):
            if not self.shards:
                self.pairs.clear()
            self.shards = None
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

        shortest = 1 / _WORST_LOCAL_LENGTH if self.shards else 0
        there, length = descend(here, path, self.evaluate, shortest)
        if self.shards and length:
            # Too long a local step overshoots, and too short a one stops early.
            step, change = there.point - point, there.slope - here.slope
            best = -length * _dot(slope, step) / max(_dot(change, step), TINY)
            if self.settings.step_size is None:
                factor = min(max(best, 1 / _MOST_CHANGE), _MOST_CHANGE)
                self.step = min(self.step * factor, _HIGHEST_STEP)
            elif best > _WORST_LOCAL_LENGTH:
                self.shards = None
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
        if self.shards:
            self.n_solves += 1
            seed = (self.settings.seed, self.n_solves)
            direction = self.shards.local_change(point, slope, self.step, seed)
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
