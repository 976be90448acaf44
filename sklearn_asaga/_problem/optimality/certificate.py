"""How far a point is from the optimum: the duality gap and the optimality violation.

The dual point is the loss's slope at each row. It is feasible only where the unpenalised
coefficients are optimal, so the intercept is first moved to its best value. For other
unpenalised columns, see decrement.py.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..intercept import EPSILON, AlongIntercept, RowSums, best_shift
from ..objective import TINY, Objective

# A score may be off by this multiple of the machine's precision.
_SCORE_ROUNDINGS = 8
# A sum over few rows may be off by this multiple of the machine's precision.
_SUM_ROUNDINGS = 32
# A gradient within this multiple of its estimated rounding error is as good as zero.
AS_GOOD_AS_ZERO = 1000
# Within this multiple, a gradient that has stopped falling is done.
NEAR_ROUNDING = 100
# Rounding excuses a gap of at most this share of the objective.
EXCUSED_GAP = 1e-5
# It excuses this share of the targets' size too, which matters where the fit is exact.
_EXCUSED_SIZE = 1e-14
# Where the minimum is 0, no relative gap can be met. This share of the intercept-only value leaves
# residuals with ten zeros.
PERFECT_FIT = 1e-20
# An excess is capped where its square is still finite.
_LARGEST_EXCESS = 1e150


@dataclass(frozen=True)
class Certificate:
    objective: Objective
    point: np.ndarray
    sums: RowSums
    value: float
    gap: float
    expected_gap: float  # once the unpenalised coefficients are optimal
    rounding_error: float  # of the value
    gradient_rounding: float  # over a column's norm
    n_spurious: int  # non-zeros that their own proximal step would take to zero
    violation: float  # largest over the coefficients, of the mean objective
    entry_violation: float  # the same, in units of each column's entries
    # The largest violation of all coefficients, and of the unpenalised ones, as a multiple of
    # what rounding alone would cause.
    over_rounding: float
    free_over_rounding: float
    # The intercept that the point came with, and by how much more the value was then.
    given: tuple[np.ndarray, float] | None = None
    separable: bool = False  # it is proved that there is no optimum

    @property
    def has_dual_point(self) -> bool:
        return self.free_over_rounding <= AS_GOOD_AS_ZERO

    @cached_property
    def slope(self) -> np.ndarray:
        """The gradient of the loss and the ridge."""
        return self.sums.gradient + self.objective.penalty.ridge[:, None] * self.point

    def is_no_worse_than(self, other: "Certificate") -> bool:
        return self.value <= other.value + other.rounding_error

    def under(self, objective: Objective) -> "Certificate":
        """The same point under another penalty on the same data, without a pass over it."""
        return measure(objective, self.point, self.sums)

    def as_given(self) -> "Certificate":
        """The point with the intercept that it came with, and its value and gap."""
        if self.given is None:
            return self
        point, (intercept, loss) = self.point.copy(), self.given
        point[0] = intercept
        return replace(self, point=point, value=self.value + loss, gap=self.gap + loss, given=None)

    def given_gap(self, gap: float) -> "Certificate":
        """With a bound that was found elsewhere, if that is smaller."""
        if not (gap := gap + self.rounding_error) < self.gap:
            return self
        return replace(self, gap=gap, expected_gap=gap)

    def given_lower_bound(self, bound: float) -> "Certificate":
        """With the gap to a bound on the minimum that was found elsewhere, if that is smaller."""
        if (found := self.given_gap(max(self.value - bound, 0.0))) is self:
            return self
        return replace(found, expected_gap=min(found.gap, self.expected_gap))

    def allowed_gap(self, tol: float) -> float:
        # Coefficients that cancel wildly make the value meaningless, which is no excuse.
        excusable = EXCUSED_GAP * self.value + _EXCUSED_SIZE * self.objective.target_size
        floor = min(2 * self.rounding_error, excusable) + PERFECT_FIT * self.objective.null_value
        return tol * self.value + floor + TINY

    def excess(self, tol: float, expected: bool = False, roundings: float = 1.0) -> float:
        """At most 1 if the point is good enough; it falls about as the suboptimality does.

        A gradient within this many `roundings` is good enough for any `tol`, if the gap is small.
        """
        objective, gap = self.objective, self.expected_gap if expected else self.gap
        if not math.isfinite(self.value + self.violation) or math.isnan(gap):
            return np.inf
        violation = self.violation * (not objective.loss.is_clipped)
        if not objective.penalty.is_active:
            # This test says when the decrement is worth its cost, whatever a column's units.
            relative = self.entry_violation / max(objective.constant.slope_size, TINY)
            violation = max(violation, relative)
        gaps = gap / self.allowed_gap(tol), gap / self.allowed_gap(max(tol, EXCUSED_GAP))
        return float(excess_of(violation / tol, self.over_rounding / roundings, *gaps))

    def has_small_gap(self, tol: float) -> bool:
        return self.gap <= self.allowed_gap(tol)

    def lacks_only_gap(self, tol: float) -> bool:
        """Whether the gap is further from `tol` than the violation, and too far."""
        violation = self.violation * (not self.objective.loss.is_clipped)
        return self.excess(tol, expected=True) > max(min(violation / tol, _LARGEST_EXCESS) ** 2, 1)

    def is_stuck_above(self, tol: float) -> bool:
        """Whether the gradient is down to rounding, and the gap is still too large."""
        is_stuck = self.over_rounding < AS_GOOD_AS_ZERO
        return is_stuck and not self.has_small_gap(max(tol, EXCUSED_GAP))


def excess_of(violation: Any, over_rounding: Any, gap: Any, excused_gap: Any) -> Any:
    """The rule by which `tol` is met, for one problem or for arrays of them.

    Each argument is a multiple of what is allowed. In large units no gradient comes down to `tol`,
    so one that is down to rounding will do, with the gap that is allowed in that case.
    """
    asked = np.maximum(np.minimum(violation, _LARGEST_EXCESS) ** 2, gap)
    return np.fmin(asked, np.maximum(np.minimum(over_rounding, _LARGEST_EXCESS) ** 2, excused_gap))


def certify(
    objective: Objective,
    point: np.ndarray,
    *,
    best_intercept: bool | None = None,
    sums_at: AlongIntercept | None = None,
) -> Certificate:
    """Measure `point`, which is taken over.

    By default its intercept is made optimal, except on shards, where each trial is an exchange.
    """
    sums_at = sums_at or objective.along_intercept(point)
    best_intercept = not objective.is_sharded if best_intercept is None else best_intercept
    if not (objective.design.fit_intercept and best_intercept):
        return measure(objective, point, sums_at(np.zeros(objective.width), True))
    shift, given_loss = best_shift(objective, sums_at, objective.null_value)
    sums = sums_at(shift, True)
    given = point[0].copy(), max(given_loss - sums.loss, 0.0)
    point[0] += shift
    return measure(objective, point, sums, given)


def duality_gap(
    measures: Mapping[str, Any], loss: Any, shrink_cost: Any, has_l1: bool, has_l2: bool
) -> Any:
    """Of one problem or, with arrays for numbers, of many."""
    gap = measures["penalty_gap"] if has_l2 else np.inf
    if has_l1:
        # Shrunk until the L1 constraints hold, the slopes are a dual point with or without L2.
        shrink = 1 - 1 / np.maximum(measures["dual_norm"], 1.0)
        loss_gap = shrink * np.fmin(loss, (shrink + TINY) * shrink_cost)
        penalty_gap = measures["penalty"] + (1 - shrink) * measures["alignment"]
        gap = np.fmin(gap, loss_gap + np.maximum(penalty_gap, 0.0))
    return np.maximum(gap, 0.0)


def sum_rounding(n_terms: int) -> float:
    """The share of their norm by which a sum of products may be off."""
    return EPSILON * (_SUM_ROUNDINGS + n_terms**0.5)


def measure(
    objective: Objective,
    point: np.ndarray,
    sums: RowSums,
    given: tuple[np.ndarray, float] | None = None,
) -> Certificate:
    measures = kernels.measure(objective.compiled, point, sums.gradient)
    return certificate_of(objective, point, sums, measures, given)


def certificate_of(
    objective: Objective,
    point: np.ndarray,
    sums: RowSums,
    measures: Mapping[str, Any],
    given: tuple[np.ndarray, float] | None = None,
) -> Certificate:
    design, n_rows = objective.design, objective.design.n_rows
    penalty, free_violation = measures["penalty"], measures["free_violation"]
    value, squared_scores = sums.loss + penalty, measures["squared_scores"]
    shared_square = float(point[0] @ point[0]) + objective.loss.score_floor**2
    score_norm = (squared_scores + n_rows * shared_square) ** 0.5

    # A gradient's rounding error over its column's norm: from adding n terms, and from the scores.
    score_error = EPSILON * _SCORE_ROUNDINGS * score_norm
    slope_error = objective.curvature.largest * score_error
    rounding = sum_rounding(n_rows) * sums.squared_slopes**0.5 + slope_error + TINY
    slope_norm = sums.squared_slopes**0.5 + slope_error
    # A clipped loss's curvature may have any size, which says nothing of its value's error.
    value_error = score_error if objective.loss.is_clipped else slope_error
    rounding_error = EPSILON * _SUM_ROUNDINGS * value + value_error * slope_norm

    expected = 0.0
    if objective.penalty.is_active:
        has_l1, has_l2 = objective.penalty.l1 > 0, objective.penalty.l2 > 0
        expected = float(duality_gap(measures, sums.loss, sums.shrink_cost, has_l1, has_l2))
    is_bound = objective.penalty.covers_all
    is_bound &= free_violation <= AS_GOOD_AS_ZERO * rounding
    if is_bound and objective.penalty.l1:
        # What is left of the intercept's gradient can outweigh a tiny L1 penalty. The optimal
        # intercept differs from this one by what the columns of either model add to the scores.
        expected += 2 * free_violation * squared_scores**0.5
    # No loss is negative, so the value is itself a bound.
    gap = expected if is_bound and expected < value else value
    return Certificate(
        objective,
        point,
        sums,
        value,
        gap=gap + rounding_error,
        expected_gap=expected + rounding_error,
        rounding_error=rounding_error,
        gradient_rounding=rounding,
        n_spurious=int(measures["n_spurious"]),
        violation=measures["violation"] / (design.total_weight / design.unit),
        entry_violation=measures["entry_violation"] / n_rows,
        over_rounding=measures["norm_violation"] / rounding,
        free_over_rounding=free_violation / rounding,
        given=given,
    )
