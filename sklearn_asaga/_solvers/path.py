"""Where to start on a path, given its last two solutions."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._problem import Objective, Penalty

# Unless the curvature asks for more, a guess goes at most this many times as far as the last two
# solutions are apart.
_FURTHEST = 1.5


class Guess(NamedTuple):
    point: np.ndarray
    length: float  # as a multiple of the last move


def guess_ahead(
    objective: Objective, earlier: np.ndarray, last: np.ndarray, penalties: Sequence[Penalty],
    out: np.ndarray | None = None,
) -> Guess | None:  # fmt: skip
    """Go on in a straight line from two solutions. `penalties` are theirs, and the objective's."""
    first, second, third = (each.l1 or each.l2 for each in penalties)
    if not (first > second > third > 0 and (move := np.subtract(last, earlier, out=out)).any()):
        return None
    if objective.penalty.l1:
        # The lasso's path is straight between changes of sign.
        length = (second - third) / (first - second)
    else:
        # Under a weak ridge, coefficients grow with its logarithm. Under a strong one they grow
        # faster, and the loss is nearly the parabola through the last two gradients.
        length = math.log(second / third) / math.log(first / second)
    length = min(length, _FURTHEST)
    if not objective.penalty.l1:
        # At a solution the loss's gradient is minus the ridge's, so three norms are all it takes.
        old, new, moved = (np.sum(objective.penalty_value(each)) for each in (earlier, last, move))
        along_new, along_old = (new - old + moved) / 2, (new - old - moved) / 2
        curvature = first * along_old - second * along_new + third * moved
        if curvature > 0:
            length = max(length, min((second - third) * along_new / curvature, second / third))
    move *= length
    point = np.add(move, last, out=move)
    if not objective.penalty.is_smooth:
        point[1:] *= point[1:] * last[1:] > 0
    return Guess(point, float(length))
