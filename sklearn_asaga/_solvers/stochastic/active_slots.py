"""Which columns SAGA leaves out of its steps under L1, since they are likely to stay at zero.

That is only a guess. The certificate reads all columns, and brings back those that want to move.
"""

import numpy as np

from ..._kernels import kernels
from ..._problem import LocalObjective

# A zero is kept if noise could bring its gradient to this share of its L1 weight.
_NEARLY_MOVING = 0.75
# Copying the rows again costs about an epoch, so at most this share of its work may be left.
_MOST_WORK = 0.5


def share_of_work(objective: LocalObjective, n_entries: float, n_slots: int) -> float:
    """In an epoch on some slots. A wide record is merged at the cost of an entry for each lane."""
    design, per_slot = objective.design, objective.width * (objective.width > 1)
    return (n_entries + per_slot * n_slots) / (design.n_entries + per_slot * design.n_slots)


def choose_slots(
    objective: LocalObjective,
    earlier: np.ndarray | None,
    point: np.ndarray,
    gradient: np.ndarray,
    slope_change: float,
) -> np.ndarray | None:
    """The slots worth stepping on while rows' slopes may change by so much; None for all.

    An `earlier` choice only grows, so that a fit cannot go round in circles.
    """
    design = objective.design
    highest = kernels.largest_pulls(objective.compiled, point, gradient)
    highest += slope_change * np.sqrt(design.squares)
    is_kept = highest >= _NEARLY_MOVING * objective.penalty.l1_weights
    is_kept[: max(len(design.centres), 1)] = True
    if earlier is not None:
        is_kept[earlier] = True
    slots = np.flatnonzero(is_kept)
    is_few = share_of_work(objective, design.counts[slots].sum(), len(slots)) <= _MOST_WORK
    return slots if is_few else None


def needs_other_slots(
    objective: LocalObjective, slots: np.ndarray, point: np.ndarray, gradient: np.ndarray
) -> bool:
    """Whether any slot but these is not zero, or would leave zero."""
    pulls = kernels.largest_pulls(objective.compiled, point, gradient)
    is_needed = pulls > objective.penalty.l1_weights
    is_needed[slots] = False
    return bool(is_needed.any())
