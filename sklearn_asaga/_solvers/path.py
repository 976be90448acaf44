"""Where to start on a path, given its last two solutions."""

import math
from typing import NamedTuple

import numpy as np

from .._problem import TINY, Certificate

# Unless the curvature asks for more, a guess goes at most this many times as far as the last two
# solutions are apart.
_FURTHEST = 1.5


class Guess(NamedTuple):
    point: np.ndarray
    length: float  # as a multiple of the last move


def guess_ahead(earlier: Certificate, last: Certificate, here: Certificate) -> Guess | None:
    """Go on in a straight line. `here` is the last solution under the next penalty."""
    objective, move = here.objective, last.point - earlier.point
    first, second, third = (
        each.objective.penalty.l1 or each.objective.penalty.l2 for each in (earlier, last, here)
    )
    if not (first > second > third > 0 and move.any()):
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
        change = (
            last.sums.gradient - earlier.sums.gradient + objective.penalty.ridge[:, None] * move
        )
        fall, curvature = (np.einsum("vk,vk", move, each) for each in (-here.slope, change))
        length = max(length, min(fall / max(curvature, TINY), second / third))
    point = last.point + length * move
    if not objective.penalty.is_smooth:
        point[1:] *= point[1:] * last.point[1:] > 0
    return Guess(point, float(length))
