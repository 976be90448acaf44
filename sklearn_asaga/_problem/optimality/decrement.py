"""The gap where the penalty gives none: by Newton's decrement, which no mixing of columns changes.

A small gradient proves nothing about unpenalised columns that nearly cancel. But with the Newton
step d on them, the slopes theta + D X d have no gradient there at all, and so are a dual point.
They open a gap of at most d' H d in the loss.
"""

import math
from dataclasses import replace

import numpy as np

from ..linalg.factor import Factor
from ..linalg.inverse import CLOSEST_CANCELLATION, GramInverse, IterativeInverse
from ..objective import TINY
from ..resources import blas_threads
from .certificate import Certificate, certify, measure
from .separation import separates

# The new slopes are those of probabilities if no margin moves by 1. Under separation one does.
_SAFE_MOVE = 0.5
# Where columns nearly cancel, rounding leaves a step only a few digits. A row that it takes almost
# to its hinge may really cross it, so the step is tried this many times as long.
_ROUGH_STEP = 1.1
# Margins that still grow for a gain below this share of the value do so for ever.
_NO_GAIN = 1e-12
# Along a Factor's null vector, rounding moves no margin this far.
_NULL_MOVE = 1e4
# Terms whose sum is below this share of their sizes cancel.
_LEVEL = 1e-12
# A change of sign costs a factorisation, and few are left once the gradient is down to rounding.
_MOST_CHANGES = 16


def with_decrement(
    here: Certificate, among: np.ndarray, aim: float = 0.0
) -> tuple[Certificate, np.ndarray]:
    """Bound the gap by a Newton step on the slots marked in `among`; return that step too.

    Those with an L1 penalty must not be zero: the step holds their gradient at their L1 weight.
    With a gap to `aim` at, least squares finds the step even if the Hessian is too large to form.
    """
    objective, moves = here.objective, among.copy()
    # A coefficient that is held at its bound stays there.
    moves &= ~objective.penalty.is_bounded | (here.point[:, 0] > 0) | (here.sums.gradient[:, 0] < 0)
    slots, step = np.flatnonzero(moves), objective.new_point(zeros=True)
    cells, ridge = (slots, slice(objective.n_outputs)), objective.penalty.ridge[slots]
    l1_slope = objective.penalty.l1_weights[slots, None] * np.sign(here.point[cells])
    slope, gradient = here.slope[cells] + l1_slope, here.sums.gradient.copy()

    if len(slots) and math.isfinite(objective.hessian_cost(len(slots))):
        with blas_threads():
            factor = Factor.at(objective, here.point, slots, ridge)
            step[cells] = factor.step(here.point[cells], slope)
        gradient += objective.hessian_operator(here.point)(step)
        decrement = abs(float(np.sum(slope * step[cells])))
        is_dual, separable = _examine_step(here, step, decrement, factor, slots)
        is_dual &= _remeasured(here, gradient).has_dual_point and _can_balance(factor, l1_slope)
    else:
        curvatures = objective.hessian_diagonal(here.point)[cells]
        if objective.loss.is_clipped:
            # A column whose rows are all clipped has none. Its gradient must vanish just the same.
            bounds = objective.curvature_bounds(slots) / objective.design.counts[slots]
            curvatures = np.where(curvatures > 0, curvatures, bounds[:, None])
        curvatures = curvatures * CLOSEST_CANCELLATION**2
        decrement = float(np.sum(slope**2 / (curvatures + ridge[:, None]), where=slope != 0))
        is_dual, separable = not l1_slope.any(), False
        if 0 < aim < decrement:
            with blas_threads():
                inverse = IterativeInverse(objective, slots, np.float64)
                decrement, move = inverse.decrement(here.slope, aim)
                step = inverse.columns.points(move, -here.slope)
            gradient += objective.hessian_operator(here.point)(step)
    # The gradient that the step leaves on its own slots is known without rounding.
    gradient[cells] = -ridge[:, None] * (here.point + step)[cells] - l1_slope
    corrected = _remeasured(here, gradient)
    expected = corrected.expected_gap + decrement
    gap = min(here.gap, expected) if is_dual and corrected.has_dual_point else here.gap
    return replace(here, gap=gap, expected_gap=expected, separable=separable), step


def with_inverse(here: Certificate, inverse: GramInverse, tol: float) -> Certificate:
    """For least squares without a penalty, at a point that `inverse` has found."""
    if inverse.is_exact or not here.has_small_gap(tol):
        here = here.given_gap(inverse.decrement(here.sums.gradient, here.allowed_gap(tol) / 2)[0])
    # Refinement has gone on until it gained nothing, so what is left is rounding error.
    return replace(here, over_rounding=min(here.over_rounding, 0.5)) if inverse.is_exact else here


def _can_balance(factor: Factor, l1_slope: np.ndarray) -> bool:
    """The loss has no gradient where columns cancel, so the L1 term must be level there."""
    if not (factor.singular and l1_slope.any()):
        return True
    vectors = factor.singular.null_vectors
    return bool(np.all(abs(vectors @ l1_slope) <= _LEVEL * (abs(vectors) @ abs(l1_slope))))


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
        nearly_cancel = factor.has_weak_directions and not factor.singular
        longest = _ROUGH_STEP * step if nearly_cancel else step
        return is_tiny and objective.keeps_slopes_possible(here.point, longest), False
    is_free = not factor.ridge.any()
    if factor.singular and is_free:
        flat = objective.new_point(zeros=True)
        flat[slots, 0] = factor.singular.longest_null_vector()
        if max(np.abs(objective.margin_range(flat))) > _NULL_MOVE:
            return False, True  # The only rows that it moves have lost all their curvature.
    is_dual = max(np.abs(objective.margin_range(step))) <= _SAFE_MOVE
    if is_free and not is_dual and objective.design.is_wide:
        # Independent rows can be moved singly, so this step moves only those without an optimum.
        apart = objective.new_point(zeros=True)
        cells = slots, slice(objective.n_outputs)
        apart[cells] = factor.step(apart[cells], objective.pulls_by_side()[0][cells])
        if separates(objective, apart):
            return False, True
    return is_dual, is_free and not is_dual and decrement <= _NO_GAIN * here.value


def _after_active_set_steps(here: Certificate, tol: float) -> Certificate:
    """The gradient's error comes from the scores, and Newton's step on the non-zeros takes it out.

    Only then does it show which zero should enter. Nor can it show what is left to gain, so the
    step is taken if that does no harm.
    """
    objective, best, has_arrived = here.objective, here, False
    point: np.ndarray | None
    for _ in range(_MOST_CHANGES):
        is_used = objective.design.usable & (here.point[:, 0] != 0)
        here, step = with_decrement(here, objective.is_free | is_used)
        if not here.n_spurious and (has_arrived or here.gap < best.gap):
            best = here if here.is_no_worse_than(best) else best
        if not has_arrived:
            point, has_arrived = objective.penalty.moved_within_signs(here.point, step)
        elif here.has_small_gap(tol) or (point := _with_an_entrant(here, step)) is None:
            break
        else:
            has_arrived = False
        if not (there := certify(objective, point)).is_no_worse_than(here):
            break
        here = there
    return best


def _with_an_entrant(here: Certificate, step: np.ndarray) -> np.ndarray | None:
    """The point in which the zero that is pulled hardest after `step` has a sign, if any is."""
    objective, point = here.objective, here.point.copy()
    gradient = here.sums.gradient + objective.hessian_operator(point)(step)
    excess = objective.penalty.pulls(gradient)[:, 0] - objective.penalty.l1_weights
    excess[(point[:, 0] != 0) | objective.is_free | ~objective.design.usable] = 0.0
    point[excess.argmax()] = -TINY * np.sign(gradient[excess.argmax()])
    return point if excess.max() > 0 else None


def despite_weak_penalty(here: Certificate, tol: float) -> Certificate:
    """For a penalty that is lost in the gradient's rounding error, and so bounds nothing."""
    objective = here.objective
    if not objective.penalty.l1:
        return with_decrement(here, objective.design.usable)[0]
    n_used = np.count_nonzero(here.point) + np.count_nonzero(objective.is_free)
    if objective.n_outputs == 1 and math.isfinite(objective.hessian_cost(int(n_used))):
        here = _after_active_set_steps(here, tol)
    # The least loss is a lower bound too, but the gap to it is no less than the penalty.
    if here.has_small_gap(tol) or here.value - here.sums.loss >= here.gap:
        return here
    loss_alone = objective.under(objective.penalty.scaled(0.0, 0.0))
    alone = with_decrement(here.under(loss_alone), objective.design.usable)[0]
    gap = alone.gap + here.value - alone.value
    return replace(here, gap=gap, expected_gap=gap) if gap < here.gap else here


def _remeasured(here: Certificate, gradient: np.ndarray) -> Certificate:
    return measure(here.objective, here.point, here.sums._replace(gradient=gradient))
