"""Which columns SAGA leaves out of its steps under L1, since they are likely to stay at zero.

That is only a guess. The certificate reads all columns, and brings back those that want to move.
"""

import numpy as np

from ..._problem import LocalObjective

# A zero is kept if noise could bring its gradient to this share of its L1 weight.
_NEARLY_MOVING = 0.75
# Copying the rows again costs about an epoch, so at most this share of the entries may be left.
_MOST_ENTRIES = 0.5


def _pulls(objective: LocalObjective, gradient: np.ndarray) -> np.ndarray:
    return objective.penalty.pulls(gradient[:, : objective.n_outputs]).max(axis=1)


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
    highest = _pulls(objective, gradient) + slope_change * np.sqrt(design.squares)
    is_kept = (highest >= _NEARLY_MOVING * objective.penalty.l1_weights) | point.any(axis=1)
    is_kept[: max(len(design.centres), 1)] = True
    if earlier is not None:
        is_kept[earlier] = True
    slots = np.flatnonzero(is_kept)
    return slots if design.counts[slots].sum() <= _MOST_ENTRIES * design.n_entries else None


def needs_other_slots(
    objective: LocalObjective, slots: np.ndarray, point: np.ndarray, gradient: np.ndarray
) -> bool:
    """Whether any slot but these is not zero, or would leave zero."""
    is_needed = (_pulls(objective, gradient) > objective.penalty.l1_weights) | point.any(axis=1)
    is_needed[slots] = False
    return bool(is_needed.any())
