"""The gap where the penalty gives none: by Newton's decrement, which no mixing of columns changes.

A small gradient proves nothing about unpenalised columns that nearly cancel. But with the Newton
step d on them, the slopes theta + D X d have no gradient there at all, and so are a dual point.
They open a gap of at most d' H d in the loss.
"""

import math
from dataclasses import replace

import numpy as np

from .certificate import Certificate, measure
from .factor import Factor
from .losses import Squared
from .resources import blas_threads

# The new slopes are those of probabilities if no margin moves by 1. Under separation one does.
_SAFE_MOVE = 0.5
# Margins that still grow for a gain below this share of the value do so for ever.
_NO_GAIN = 1e-12
# Without the matrix, columns are assumed to cancel to no less than this share of their size. The
# gradient's rounding error alone then accounts for about a millionth of the objective.
_CLOSEST_CANCELLATION = 1e-9


def with_decrement(here: Certificate, among: np.ndarray) -> tuple[Certificate, np.ndarray]:
    """Bound the gap by a Newton step on the slots marked in `among`; return that step too."""
    objective, n_classes = here.objective, here.objective.n_outputs
    l1, moves = objective.l1 * objective.factors[:, None], among.copy()
    if objective.has_kinks:
        # Coefficients that their kink holds at zero stay there.
        pull = -here.sums.gradient if objective.penalty.positive else abs(here.sums.gradient)
        is_free = (l1 == 0) & ((pull > 0) | (not objective.penalty.positive))
        moves[1:] &= ((here.point != 0) | is_free).any(axis=1)[1:]
    slots, step = np.flatnonzero(moves), objective.new_point(zeros=True)
    cells, ridge = (slots, slice(n_classes)), objective.l2 * objective.factors[slots]
    slope = (here.slope() + l1 * np.sign(here.point))[cells]

    gradient, is_exact = (
        here.sums.gradient.copy(),
        math.isfinite(objective.hessian_cost(len(slots))),
    )
    if is_exact and len(slots):
        with blas_threads():
            step[cells] = Factor.at(objective, here.point, slots, ridge).step(
                here.point[cells], slope
            )
        gradient += objective.hessian_operator(here.point)(step)
        decrement = abs(float(np.sum(slope * step[cells])))
    else:
        curvatures = objective.hessian_diagonal(here.point)[cells] * _CLOSEST_CANCELLATION**2
        decrement = float(np.sum(slope**2 / (curvatures + ridge[:, None]), where=slope != 0))
    is_solved = not is_exact or _remeasured(here, gradient).has_dual_point
    # The gradient that the step leaves on its own slots is known without rounding.
    gradient[cells] = -ridge[:, None] * (here.point + step)[cells]
    gradient[cells] -= (l1 * np.sign(here.point))[cells]
    corrected = _remeasured(here, gradient)

    expected = corrected.expected_gap + decrement
    is_dual, separable = isinstance(objective.loss, Squared) or not is_exact, False
    if is_exact and objective.loss.can_separate:
        is_dual = max(np.abs(objective.margin_range(step))) <= _SAFE_MOVE
        separable = (
            not is_dual
            and not (ridge.any() or l1[slots].any())
            and decrement <= _NO_GAIN * here.value
        )
    elif not is_dual:
        # Any step that matters may take a row off the hinge, where the curvature ends.
        is_dual = decrement <= here.rounding_error
    is_bound = is_solved and is_dual and corrected.has_dual_point
    gap = min(here.gap, expected) if is_bound else here.gap
    return replace(here, gap=gap, expected_gap=expected, separable=separable), step


def _remeasured(here: Certificate, gradient: np.ndarray) -> Certificate:
    return measure(here.objective, here.point, here.sums._replace(gradient=gradient))
