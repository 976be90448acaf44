"""Backtracking towards the minimum of a quadratic model."""

import numpy as np

from .._problem import Assessment


def search_line(here: Assessment, target: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the first point, from `target` back to `here`, that is no worse, and how far it is."""
    # Close to the optimum the objective is flat to rounding while the gradient still improves.
    ceiling = here.objective + here.rounding_error
    length, point = 1.0, target
    while length > 1e-9 and np.isfinite(target).all():
        if here.problem.value(point) <= ceiling:
            return point, length
        length *= 0.5 if length > 0.2 else 0.1
        point = here.point + length * (target - here.point)
    return here.point.copy(), 0.0
