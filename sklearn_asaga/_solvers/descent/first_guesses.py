"""L-BFGS's first guesses of the inverse Hessian. Dense rows have a third: class_hessians.py."""

from typing import Protocol, Self, runtime_checkable

import numpy as np

from ..._problem.objective import Objective, Operator
from ..settings import Settings

# Frequent columns get longer steps than their curvature alone allows, by this power of their
# count: rare ones that stand in for them would otherwise take up errors that only the penalty
# removes.
_FREQUENCY_POWER = 0.2
# The local solves' first step, which is safe for any data.
_FIRST_STEP = 0.5
# Their longest step.
_HIGHEST_STEP = 8.0
# The factor by which the step may change in a round.
_MOST_CHANGE = 2.0
# A local direction whose length is off by more than this factor is not worth its exchange.
_WORST_LENGTH = 5


def diagonal_guess(objective: Objective) -> Operator:
    design = objective.design
    data = objective.curvature.usual * design.squares
    curvature = np.where(design.usable, data + objective.penalty.ridge, np.inf)
    diagonal = ((1 + design.counts * data / curvature) ** _FREQUENCY_POWER / curvature)[:, None]
    return lambda slope: diagonal * slope


@runtime_checkable
class SolvesLocally(Protocol):
    def local_change(
        self, point: np.ndarray, slope: np.ndarray, step_size: float, seed: tuple[int, int]
    ) -> np.ndarray:
        """An estimate of -Hessian^-1 slope from an epoch on each shard."""


class LocalSolves:
    """Shards that are not alike overshoot in directions that their own rows do not constrain.

    Once that shows, the diagonal takes over, at half the exchanges.
    """

    shortest_length = 1 / _WORST_LENGTH

    def __init__(self, shards: SolvesLocally, settings: Settings) -> None:
        self.shards, self.settings = shards, settings
        self.n_solves, self.step = 0, settings.step_size or _FIRST_STEP

    @classmethod
    def of(cls, objective: Objective, settings: Settings) -> Self | None:
        return cls(objective, settings) if isinstance(objective, SolvesLocally) else None

    def direction(self, point: np.ndarray, slope: np.ndarray) -> np.ndarray:
        self.n_solves += 1
        seed = self.settings.seed, self.n_solves
        return self.shards.local_change(point, slope, self.step, seed)

    def adapt(self, best_length: float) -> bool:
        """Too long a step overshoots, and too short a one stops early. Return whether to go on."""
        if self.settings.step_size is not None:
            return not best_length > _WORST_LENGTH
        factor = min(max(best_length, 1 / _MOST_CHANGE), _MOST_CHANGE)
        self.step = min(self.step * factor, _HIGHEST_STEP)
        return True
