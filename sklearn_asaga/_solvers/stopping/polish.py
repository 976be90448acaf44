"""What a point needs before it is returned: exact zeros, a dual point, and the user's precision."""

import math
from dataclasses import replace

import numpy as np

from ..._kernels import kernels
from ..._problem import Certificate, Model, certify
from ..._problem.intercept import EPSILON
from ..._problem.optimality.decrement import despite_weak_penalty, with_decrement
from ..._problem.optimality.separation import one_sided_slots, separates
from ..descent.newton import Newton
from ..settings import Settings

# Zeroing some coefficients can make others spurious, though seldom twice.
_MOST_ZEROINGS = 3
# A separating column's gradient falls by e a step, so it needs dozens of steps.
_MOST_NEWTON_STEPS = 50
# That gradient must come within this factor of its rounding error.
_CLOSE_TO_ROUNDING = 10
# Without a matrix, each of Newton's steps gains nearly two digits of the gradient.
_MOST_STEPS_FOR_A_BOUND = 5


def polished(here: Certificate, tol: float, earlier: Certificate | None = None) -> Certificate:
    """The way from an `earlier` point may show that the classes are separable."""
    if not math.isfinite(here.value):
        return here
    here, objective = _with_exact_zeros(here), here.objective
    if objective.penalty.has_free_columns:
        here = _with_free_columns_optimal(here)
    elif objective.penalty.is_active and here.given is None and not here.has_dual_point:
        here = certify(objective, here.point.copy(), best_intercept=True)
    is_proved = here.has_small_gap(tol) and not objective.loss.can_separate  # as a perfect fit is
    is_unpenalised = tol > 0 and not objective.penalty.is_active
    if (
        is_unpenalised
        and not is_proved
        and objective.is_least_squares
        and objective.penalty.positive
    ):
        return _with_non_zeros_exact(here, tol)
    if objective.penalty.has_free_columns or (is_unpenalised and not is_proved):
        here = _with_free_columns_examined(here, earlier)
    if tol > 0 and objective.penalty.is_active and not here.separable and here.is_stuck_above(tol):
        here = despite_weak_penalty(here, tol)
    return here


def bound_by_newton(here: Certificate, tol: float) -> float:
    """A lower bound under a negligible penalty: the dual value at the minimum without L1.

    The gradient is far below the L1 weight there, and no signs have to be found on the way.
    """
    objective = here.objective
    smooth = objective.under(objective.penalty.scaled(0.0, objective.penalty.l2))
    newton, there, bound = Newton(smooth, Settings()), here.under(smooth), -math.inf
    for _ in range(_MOST_STEPS_FOR_A_BOUND):
        before, there = there, newton.step_from(there, np.flatnonzero(objective.design.usable))
        exact = certify(objective, there.point.copy(), best_intercept=True)
        bound = max(bound, exact.value - exact.gap)
        if here.given_lower_bound(bound).has_small_gap(tol) or there is before:
            break
    return bound


def _with_exact_zeros(here: Certificate) -> Certificate:
    """Threads that add up their changes leave tiny values where there should be zeros."""
    for _ in range(_MOST_ZEROINGS):
        if not here.n_spurious:
            break
        point = here.point.copy()
        kernels.measure(here.objective.compiled, point, here.sums.gradient, zero_spurious=True)
        zeroed = certify(here.objective, point)
        if not zeroed.is_no_worse_than(here):
            break
        here = zeroed
    return here


def _with_non_zeros_exact(here: Certificate, tol: float) -> Certificate:
    """For non-negative least squares: the step that gives the gap also gives the last digits."""
    objective = here.objective
    checked, step = with_decrement(here, objective.is_free, aim=tol * here.value / 2)
    there = certify(objective, objective.penalty.clip(here.point + step))
    if not there.is_no_worse_than(here) or there.n_spurious:
        return checked
    return there.given_lower_bound(checked.value - checked.gap)


def _with_free_columns_optimal(here: Certificate) -> Certificate:
    """Like the intercept, unpenalised columns must be optimal before there is a dual point."""
    objective, separable = here.objective, False
    newton, slots = Newton(objective, Settings()), np.flatnonzero(objective.is_free)
    for _ in range(_MOST_NEWTON_STEPS):
        before, here = here, newton.step_from(here, slots)
        if objective.loss.can_separate and not separable:
            separable = separates(objective, here.point - before.point)
        is_flat = here.value >= before.value - before.rounding_error
        if is_flat and not _CLOSE_TO_ROUNDING < here.free_over_rounding < before.free_over_rounding:
            break
    return replace(here, separable=separable)


def _with_free_columns_examined(here: Certificate, earlier: Certificate | None) -> Certificate:
    objective = here.objective
    if not objective.loss.can_separate:
        return with_decrement(here, objective.is_free)[0]
    if not (here.separable or separates(objective, here.point) or one_sided_slots(objective).any()):
        checked, step = with_decrement(here, objective.is_free)
        moves = [step, here.point - earlier.point] if earlier else [step]
        # Wide rows tend to a perfect fit, beside which no decrement would ever be small.
        is_proved = checked.separable and objective.design.is_wide
        if not (is_proved or any(move.any() and separates(objective, move) for move in moves)):
            return checked
    return replace(here, separable=True)


def as_returned(here: Certificate, single: bool) -> tuple[Model, float]:
    """The model in the user's columns and precision, and how much worse that makes it."""
    objective, point = here.objective, here.point
    if not single:
        # Only the intercept is rounded, as it takes up the columns' centres.
        centres = np.abs(objective.design.centres)
        error = EPSILON * np.sum(centres[:, None] * abs(point[: len(centres)]))
        curvature = objective.curvature.largest * objective.design.n_rows
        return objective.to_model(point), curvature * error**2
    model = objective.to_model(point, np.float32)
    point = objective.to_point(model)
    loss = objective.along_intercept(point)(np.zeros(objective.width), False).loss
    return model, max(loss + objective.penalty_value(point) - here.value, 0.0)
