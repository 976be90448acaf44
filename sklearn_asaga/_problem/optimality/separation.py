"""Proofs that unpenalised columns separate the rows, so that there is no optimum."""

import numpy as np

from ..objective import Objective

# What one side may be of the other and still count as nothing: a direction comes from iterates.
_NEGLIGIBLE = 1e-9
# A move of the margins that is no rounding error.
_REAL_MOVE = 0.1


def separates(objective: Objective, direction: np.ndarray) -> bool:
    """Whether the unpenalised part of `direction` raises some rows' margins and lowers none."""
    lowest, highest = objective.margin_range(direction * objective.is_free[:, None])
    return highest > _REAL_MOVE and lowest >= -_NEGLIGIBLE * highest


def one_sided_slots(objective: Objective) -> np.ndarray:
    """Mark the unpenalised columns that all their rows pull the same way, as most rare words."""
    objective = objective.uncentred()  # a centred indicator is in every row
    net, gross = objective.pulls_by_side()
    one_sided = (gross > 0) & (np.abs(net) >= (1 - _NEGLIGIBLE) * gross)
    return objective.is_free & one_sided[:, : objective.n_outputs].any(axis=1)
