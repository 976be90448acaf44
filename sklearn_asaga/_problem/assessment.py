"""How far a point is from the optimum: the duality gap and the optimality violation.

The dual point is the loss's slope at each row. It is feasible only where the unpenalised
coefficients are optimal, so the intercept is first moved to its best value.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._kernels import kernels
from .losses import Squared
from .problem import SLOPES, Problem
from .resources import one_blas_thread

EPSILON = float(np.finfo(np.float64).eps)
_N_TOTALS = 4


class _RowSums(NamedTuple):
    """What the sweeps found, which holds under any penalty."""

    loss: float
    shrink_cost: float
    squared_slopes: float
    first_intercept: np.ndarray
    shift_gain: float  # from moving it to its best value


@dataclass(frozen=True)
class Assessment:
    problem: Problem
    point: np.ndarray  # with the best intercept
    gradient: np.ndarray  # of the loss alone
    objective: float
    gap: float
    rounding_error: float  # of the objective
    rows: _RowSums
    crumbs: int  # non-zeros that their own proximal step would take to zero
    violation: float  # largest over the coefficients, of the mean objective
    entry_violation: float  # the same, in units of each column's entries
    # The largest violation of all coefficients, and of the unpenalised ones, as a multiple of
    # what rounding alone would cause.
    over_rounding: float
    free_over_rounding: float

    def under(self, problem: Problem) -> "Assessment":
        """The same point under another penalty on the same data, without a pass over it."""
        return _measure(problem, self.point, self.gradient, self.rows)

    def unpolished(self) -> "Assessment":
        """The point with the intercept that it came with, and its objective and gap."""
        point, gain = self.point.copy(), self.rows.shift_gain
        point[0] = self.rows.first_intercept
        return replace(self, point=point, objective=self.objective + gain, gap=self.gap + gain)

    def violation_excess(self, tol: float) -> float:
        excess = self.violation / tol
        if not self.problem.penalised and self.entry_violation:
            # No gap backs this test up, so a column's small units must not pass it.
            slope_size = max(self.problem.constant.slope_size, 1e-300)
            excess = max(excess, self.entry_violation / slope_size / tol)
        return min(excess, self.over_rounding)

    def excess(self, tol: float) -> float:
        """At most 1 if the point is good enough; it falls about as the suboptimality does."""
        if not np.isfinite(self.objective + self.gap + self.violation):
            return np.inf
        excess = min(self.violation_excess(tol), 1e150) ** 2
        if self.problem.penalised:
            excess = max(excess, self.gap / max(tol * self.problem.null_objective, 1e-300))
        return min(excess, min(self.over_rounding, 1e150) ** 2)


class _Scores:
    """Sweeps that differ only in the intercept, and so share X w where it is cheap to keep."""

    def __init__(self, problem: Problem, point: np.ndarray) -> None:
        self.problem = problem
        self.coef: np.ndarray | None = point
        self.kept = None
        if problem.design.fit_intercept and problem.per_row_array_is_cheap():
            self.kept = kernels.allocate((problem.design.n_rows, problem.width))

    def sweep(self, shift: np.ndarray, **outputs: Any) -> np.ndarray:
        totals = kernels.sweep(self.problem, SLOPES, self.coef, shift, scores=self.kept, **outputs)
        if self.kept is not None:
            self.coef = None
        return totals


def _intercept_step(problem: Problem, totals: np.ndarray) -> np.ndarray:
    """Newton's step for the intercept alone."""
    width, n_classes = problem.width, problem.n_outputs
    slope = totals[_N_TOTALS : _N_TOTALS + width]
    if width == 1:
        return -slope / max(totals[_N_TOTALS + 1], 1e-200)
    pairs = totals[_N_TOTALS + width :][: width * width].reshape(width, width)
    pairs = np.tril(pairs[:n_classes, :n_classes], -1)
    pairs += pairs.T
    diagonal = pairs.sum(axis=1)
    # Only differences between classes matter: hold the best determined one still.
    others = np.delete(np.arange(n_classes), diagonal.argmax())
    hessian = np.diag(diagonal * (1 + 1e-12) + 1e-200) - pairs
    step = np.zeros(width)
    # BLAS starts no threads for a small system.
    with one_blas_thread() if n_classes > 32 else nullcontext():
        step[others] = -np.linalg.solve(hessian[others][:, others], slope[others])
    step[:n_classes] -= step[:n_classes].mean()
    return step


def _best_shift(scores: _Scores) -> tuple[np.ndarray, float]:
    """Return the change that makes the intercept optimal, and the loss without it."""
    problem = scores.problem
    shift, reach = np.zeros(problem.width), 4.0
    totals = scores.sweep(shift, intercept_hessian=True)
    first_loss = float(totals[0])
    for _ in range(100):
        if not np.isfinite(totals[0]):
            break
        step = _intercept_step(problem, totals)
        size = np.abs(step).max()
        # Newton's error after a step is about the square of the step.
        if isinstance(problem.loss, Squared) or size < 3e-8:
            return shift + step, first_loss
        slope = np.abs(totals[_N_TOTALS : _N_TOTALS + problem.width]).max()
        if slope <= 8 * EPSILON * np.sqrt(totals[2] * problem.design.n_rows) or reach < 1e-9:
            break
        step *= min(1.0, reach / size)
        trial = scores.sweep(shift + step, intercept_hessian=True)
        if trial[0] <= totals[0] + 1e-13 * (totals[0] + problem.null_objective):
            shift, totals, reach = shift + step, trial, 2 * reach
        else:
            reach = min(reach, size) / 4
    return shift, first_loss


def assess(problem: Problem, point: np.ndarray, **per_row: np.ndarray | None) -> Assessment:
    """Measure `point`, which is taken over; fill in its `slopes` or `curvatures` if given."""
    scores, gradient = _Scores(problem, point), problem.new_point()
    shift, first_loss = np.zeros(problem.width), None
    if problem.design.fit_intercept:
        shift, first_loss = _best_shift(scores)
    loss, shrink_cost, squared_slopes = scores.sweep(shift, product=gradient, **per_row)[
        :3
    ].tolist()
    gain = 0.0 if first_loss is None else max(first_loss - loss, 0.0)
    rows = _RowSums(loss, shrink_cost, squared_slopes, point[0].copy(), gain)
    point[0] += shift
    return _measure(problem, point, gradient, rows)


def _measure(
    problem: Problem, point: np.ndarray, gradient: np.ndarray, rows: _RowSums
) -> Assessment:
    n_rows = problem.design.n_rows
    loss, shrink_cost, squared_slopes = rows[:3]
    (
        penalty, gap, alignment, squared_scores, crumbs,
        dual_norm, violation, entry_violation, norm_violation, free_violation,
    ) = kernels.measure(problem, point, gradient)  # fmt: skip
    objective = loss + penalty

    # A gradient's rounding error over its column's norm: from adding n terms, and from the scores.
    score_error = 8 * problem.loss.largest_curvature * squared_scores**0.5
    slope_error = (32 + n_rows**0.5) * squared_slopes**0.5
    rounding = EPSILON * (slope_error + score_error) + 1e-300

    if problem.l2 == 0:
        gap = np.inf
    if problem.l1 > 0:
        # Shrunk until the L1 constraints hold, the slopes are a dual point with or without L2.
        shrink = 1 - 1 / max(dual_norm, 1.0)
        loss_gap = min(shrink * loss, shrink**2 * shrink_cost) if shrink else 0.0
        gap = min(gap, loss_gap + max(penalty + (1 - shrink) * alignment, 0.0))
    if not isinstance(problem.loss, Squared):
        # An unpenalised column that separates the classes has no optimum: its gradient vanishes,
        # but only as its coefficient grows.
        gap += free_violation * squared_scores**0.5
    # No loss is negative, so the objective is itself a bound.
    if not (problem.penalised and free_violation <= 1000 * rounding and gap < objective):
        gap = objective
    rounding_error = EPSILON * (32 * objective + score_error * squared_slopes**0.5)
    return Assessment(
        problem,
        point,
        gradient,
        objective,
        gap=max(gap, 0.0) + rounding_error,
        rounding_error=rounding_error,
        rows=rows,
        crumbs=int(crumbs),
        violation=violation / n_rows,
        entry_violation=entry_violation / n_rows,
        over_rounding=norm_violation / rounding,
        free_over_rounding=free_violation / rounding,
    )
