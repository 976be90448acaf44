"""The gap where the penalty gives none: by Newton's decrement, which no mixing of columns changes.

A small gradient proves nothing about unpenalised columns that nearly cancel. But with the Newton
step d on them, the slopes theta + D X d have no gradient there at all, and so are a dual point.
They open a gap of at most d' H d in the loss.
"""

import math
from dataclasses import replace

import numpy as np

from ..factor import Factor
from ..resources import blas_threads
from .certificate import Certificate, measure

# The new slopes are those of probabilities if no margin moves by 1. Under separation one does.
_SAFE_MOVE = 0.5
# Margins that still grow for a gain below this share of the value do so for ever.
_NO_GAIN = 1e-12
# Along a Factor's null vector, rounding moves no margin this far.
_NULL_MOVE = 1e4
# Without the matrix, columns are assumed to cancel to no less than this share of their size. The
# gradient's rounding error alone then accounts for about a millionth of the objective.
_CLOSEST_CANCELLATION = 1e-9


def with_decrement(here: Certificate, among: np.ndarray) -> tuple[Certificate, np.ndarray]:
    """Bound the gap by a Newton step on the slots marked in `among`; return that step too.

    Those slots must have no L1 penalty.
    """
    objective, moves = here.objective, among.copy()
    # A coefficient that is held at its bound stays there.
    moves &= ~objective.penalty.is_bounded | (here.point[:, 0] > 0) | (here.sums.gradient[:, 0] < 0)
    slots, step = np.flatnonzero(moves), objective.new_point(zeros=True)
    cells, ridge = (slots, slice(objective.n_outputs)), objective.penalty.ridge[slots]
    slope, gradient = here.slope[cells], here.sums.gradient.copy()

    if len(slots) and math.isfinite(objective.hessian_cost(len(slots))):
        with blas_threads():
            factor = Factor.at(objective, here.point, slots, ridge)
            step[cells] = factor.step(here.point[cells], slope)
        gradient += objective.hessian_operator(here.point)(step)
        decrement = abs(float(np.sum(slope * step[cells])))
        is_dual, separable = _examine_step(here, step, decrement, factor, slots)
        is_dual &= _remeasured(here, gradient).has_dual_point
    else:
        curvatures = objective.hessian_diagonal(here.point)[cells] * _CLOSEST_CANCELLATION**2
        decrement = float(np.sum(slope**2 / (curvatures + ridge[:, None]), where=slope != 0))
        is_dual, separable = True, False
    # The gradient that the step leaves on its own slots is known without rounding.
    gradient[cells] = -ridge[:, None] * (here.point + step)[cells]
    corrected = _remeasured(here, gradient)
    expected = corrected.expected_gap + decrement
    gap = min(here.gap, expected) if is_dual and corrected.has_dual_point else here.gap
    return replace(here, gap=gap, expected_gap=expected, separable=separable), step


def _examine_step(
    here: Certificate, step: np.ndarray, decrement: float, factor: Factor, slots: np.ndarray
) -> tuple[bool, bool]:
    """Whether the loss can have the step's slopes, and whether it has no minimum."""
    objective = here.objective
    if not objective.loss.can_separate:
        if objective.is_least_squares:
            return True, False
        # Otherwise any step that matters may change the curvature beyond recognition. So may a
        # tiny one, if a row that it carries over a hinge had all the curvature in some direction.
        is_tiny = decrement <= here.rounding_error
        return is_tiny and objective.keeps_slopes_possible(here.point, step), False
    is_free = not factor.ridge.any()
    if factor.null_space is not None and is_free:
        flat = objective.new_point(zeros=True)
        flat[slots, 0] = factor.null_space.sum(axis=1)
        if max(np.abs(objective.margin_range(flat))) > _NULL_MOVE:
            return False, True  # The only rows that it moves have lost all their curvature.
    is_dual = max(np.abs(objective.margin_range(step))) <= _SAFE_MOVE
    return is_dual, is_free and not is_dual and decrement <= _NO_GAIN * here.value


def despite_weak_penalty(here: Certificate) -> Certificate:
    """For a penalty that is lost in the gradient's rounding error, and so bounds nothing."""
    objective = here.objective
    if not objective.penalty.l1:
        return with_decrement(here, objective.design.usable)[0]
    # The least loss is a lower bound too.
    loss_alone = objective.under(objective.penalty.scaled(0.0, 0.0))
    alone = with_decrement(here.under(loss_alone), objective.design.usable)[0]
    gap = alone.gap + here.value - alone.value
    return replace(here, gap=gap, expected_gap=gap) if gap < here.gap else here


def _remeasured(here: Certificate, gradient: np.ndarray) -> Certificate:
    return measure(here.objective, here.point, here.sums._replace(gradient=gradient))
