"""Which columns a step moves, where the penalty holds most of them at zero."""

import numpy as np

from ..._problem import Certificate


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The positions of the highest scores, in no order."""
    if count >= len(scores):
        return np.arange(len(scores))
    return np.argpartition(-scores, count)[:count]


def pulls(gradient: np.ndarray, positive: bool | np.ndarray) -> np.ndarray:
    """How hard the loss draws coefficients away from zero. They leave it beyond their L1 weight."""
    sizes = np.abs(gradient)
    return np.where(positive, -gradient, sizes) if np.any(positive) else sizes


def working_set(here: Certificate, share: float, growth: float, fewest: float) -> np.ndarray:
    """Mark the slots in use, and of those pulled by this `share` of their L1 weight the hardest.

    These are `growth` times as many as are in use, and at least the `fewest`.
    """
    objective, design = here.objective, here.objective.design
    usable = design.usable
    if not objective.has_kinks:
        return usable
    wanted = usable & here.point.any(axis=1)
    wanted[0] = usable[0]
    pull = pulls(here.sums.gradient, objective.penalty.positive).max(axis=1)
    pull -= share * objective.l1 * objective.factors
    outside = np.flatnonzero((pull >= 0) & usable & ~wanted)
    room = min(max(fewest, growth * np.count_nonzero(wanted)), len(outside))
    wanted[outside[largest(pull[outside] ** 2 / design.squares[outside], int(room))]] = True
    return wanted
