"""Where to start on a path, given its last two solutions."""

import math

from .._problem import Certificate, certify
from .method import AsynchronousMethod, Method

# A guess goes at most so many times as far as the last two solutions are apart.
_FURTHEST = 1.5


def ahead_on_path(
    earlier: Certificate, last: Certificate, here: Certificate, method: Method
) -> Certificate:
    """Go on in a straight line, by the logarithm of the ridge, if that is lower than `here`."""
    first, second, third = (each.objective.l2 for each in (earlier, last, here))
    suits = not isinstance(method, AsynchronousMethod) and not here.objective.has_kinks
    if not (suits and first > second > third > 0):
        return here
    length = min(math.log(second / third) / math.log(first / second), _FURTHEST)
    there = certify(here.objective, last.point + length * (last.point - earlier.point))
    return there if there.value < here.value else here
