"""Which columns a step moves, where the penalty holds most of them at zero."""

import numpy as np

from ..._problem import Certificate


def largest(scores: np.ndarray, count: int) -> np.ndarray:
    """The positions of the highest scores, in no order."""
    if count >= len(scores):
        return np.arange(len(scores))
    return np.argpartition(-scores, count)[:count]


def working_set(here: Certificate, share: float, growth: float, fewest: float) -> np.ndarray:
    """Mark the slots in use, and the zeros that are most likely to move.

    A zero is a candidate if its gradient reaches this `share` of its L1 weight. Those taken are
    `growth` times as many as are in use, and at least the `fewest`.
    """
    penalty, design = here.objective.penalty, here.objective.design
    usable = design.usable
    if penalty.is_smooth:
        return usable
    wanted = usable & here.point.any(axis=1)
    wanted[0] = usable[0]
    excess = penalty.pulls(here.sums.gradient).max(axis=1) - share * penalty.l1_weights
    outside = np.flatnonzero((excess >= 0) & usable & ~wanted)
    room = min(max(fewest, growth * np.count_nonzero(wanted)), len(outside))
    wanted[outside[largest(excess[outside] ** 2 / design.squares[outside], int(room))]] = True
    return wanted
