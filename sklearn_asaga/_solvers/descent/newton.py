"""Proximal Newton steps.

No first-order method is quick on strongly correlated columns under a weak penalty. These steps
are indifferent to that, but cost many passes each.
"""

import math

import numpy as np

from ..._problem import Certificate, Hessian, Objective, SquaredHinge, certify, costs
from ..._problem.data.gram import extended_gram
from ..._problem.linalg.factor import Factor, loss_hessian
from ..._problem.resources import blas_threads
from ..method import DescentMethod
from ..settings import Settings
from .line_search import descend, stretched
from .quadratic import (
    HessianOperator,
    minimise,
    minimise_on_matrix,
    small_violation,
    step_by_elimination,
)
from .working_set import working_set

# The epochs that a step costs apart from its Hessian. A matrix that costs more is worth keeping.
_PASSES_COST = 3.0
# The epochs that conjugate gradients cost, on a problem that is hard enough to need them.
_OPERATOR_COST = 120.0
# Under L1, a zero whose gradient is this share of its threshold may move during the step.
_NEARLY_ENTERING = 0.9
# A step takes in this many of those columns for each non-zero coefficient.
_GROWTH = 1.0
# The columns that a step may always take in.
_SMALLEST_WORKING_SET = 128
# The shift is Levenberg and Marquardt's multiple of each coordinate's largest curvature.
_FIRST_SHIFT = 1e-12
# It stays above zero, so that it can rise again.
_LEAST_SHIFT = 1e-20
# A full step divides it by this.
_SHIFT_FALL = 30
# A short step multiplies it by this, which is enough to matter within a few steps.
_SHIFT_RISE = 100
# Clipped rows have a slope and no curvature. A column that only they pull at moves its scores by
# this many of the loss's units at first.
_FIRST_REACH = 4.0
# That reach grows by this factor after a full step.
_REACH_GROWTH = 4.0
# It is cut as the step was, but to no less than this share.
_DEEPEST_REACH_CUT = 1 / 16
# A step is short if the line search cuts it below this share.
_SHORT_STEP = 0.2
# A kept matrix serves for as long as each step cuts the violation to this share.
_GOOD_STEP = 1 / 3
# A step that shows under this share of the expected curvature would spoil the BFGS update.
_LEAST_CURVATURE_SHARE = 0.01
# A step is fruitful if it removes this share of the gap.
_FRUITFUL_FALL = 1e-3
# It is also fruitful if it cuts the violation to this share.
_FRUITFUL_VIOLATION = 0.7
# The fruitless steps after which Newton's method gives up.
_PATIENCE = 25
# A step has moved if it lowers the objective by more than this many rounding errors.
_ROUNDINGS_MOVED = 100
# A step that has not moved counts as this many fruitless ones.
_STANDSTILL = 10
# Steps that may go uphill, before the line search's point is taken after all.
_MOST_FULL_STEPS = 8
# A matrix of up to this many coefficients is not worth BLAS's threads.
_FEW_COEFFICIENTS = 128
_NO_SLOTS = np.zeros(0, dtype=np.intp)


def moving_slots(here: Certificate) -> np.ndarray:
    if not here.objective.penalty.l1:
        return np.flatnonzero(here.objective.design.usable)
    # On shards it is the number of steps that costs.
    fewest = np.inf if here.objective.is_sharded else _SMALLEST_WORKING_SET
    return np.flatnonzero(working_set(here, _NEARLY_ENTERING, _GROWTH, fewest))


def step_cost(here: Certificate) -> float:
    """About how many epochs one step takes."""
    objective = here.objective
    n_slots = objective.design.n_slots if objective.penalty.l1 == 0 else len(moving_slots(here))
    without_matrix = costs.ELIMINATION_EPOCHS if objective.eliminates_levels else _OPERATOR_COST
    return _PASSES_COST + min(objective.hessian_cost(n_slots), without_matrix)


def creeps_over_signs(here: Certificate) -> bool:
    """Without a matrix, steps under L1 alone change a few signs at a time."""
    is_lasso = here.objective.penalty.is_lasso
    return is_lasso and math.isinf(here.objective.hessian_cost(len(moving_slots(here))))


def _has_moved(here: Certificate, there: Certificate) -> bool:
    return here.value - there.value > _ROUNDINGS_MOVED * here.rounding_error


def _is_fruitful(here: Certificate, there: Certificate) -> bool:
    has_fallen = here.value - there.value > _FRUITFUL_FALL * min(here.expected_gap, here.value)
    is_nearer = there.over_rounding < _FRUITFUL_VIOLATION * here.over_rounding
    return (has_fallen and _has_moved(here, there)) or is_nearer


class Newton(DescentMethod):
    name, uses_hessian = "newton", True
    # A Factor measures those on the rows, which works only beside an exact matrix.
    has_weak_directions = False

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.shift, self.fruitless = _FIRST_SHIFT, 0
        self.reach = _FIRST_REACH
        # The loss's Hessian over some slots, kept while it is costly and the steps go well.
        self.slots, self.matrix, self.goes_well = _NO_SLOTS, np.zeros((0, 0)), True

    def start(self) -> None:
        self.objective.expect_hessian(np.flatnonzero(self.objective.design.usable))
        super().start()

    def change_penalty(self, here: Certificate) -> None:
        self.shift, self.fruitless = _FIRST_SHIFT, 0
        super().change_penalty(here)

    def advance(self) -> float:
        here = self.certificate
        there = self.step_from(here, moving_slots(here))
        if not _is_fruitful(here, there):
            there = self._step_within_signs(there)
        self.certificate, self.passes = there, self.passes + step_cost(here)
        if not _is_fruitful(here, there):
            self.fruitless += 1 if _has_moved(here, there) else _STANDSTILL
        self.stalled = self.fruitless >= _PATIENCE
        self.fruitless *= not self.stalled
        return there.expected_gap

    def step_from(self, here: Certificate, slots: np.ndarray) -> Certificate:
        """The next point, moving `slots` only; or `here` if no lower one was found."""
        objective, n_classes = self.objective, self.objective.n_outputs
        if not len(slots):
            return here
        direction = objective.new_point(zeros=True)
        cost, is_constant = objective.hessian_cost(len(slots)), objective.is_least_squares
        direction[slots, :n_classes] = self._direction(here, slots, math.isfinite(cost))

        keeps = cost > _PASSES_COST and self.goes_well and not self.has_weak_directions
        keeps |= is_constant
        objective.expect_hessian(_NO_SLOTS if keeps or math.isinf(cost) else slots)
        there, length = descend(here, lambda length: here.point + length * direction, self.evaluate)
        has_minimum = objective.penalty.covers_all
        may_stretch = objective.loss.can_separate and has_minimum and objective.penalty.is_smooth
        if length == 1 and may_stretch and not objective.is_sharded:
            there = stretched(here, there, self.evaluate)
        objective.expect_hessian(_NO_SLOTS)

        has_hinge = isinstance(objective.loss, SquaredHinge)
        if length < _SHORT_STEP and has_hinge and not objective.penalty.l1:
            beyond = self._full_steps(here.point + direction, slots, there)
            there, length, keeps = beyond or there, 1.0 if beyond else length, False

        self.goes_well = length == 1 and there.over_rounding < _GOOD_STEP * here.over_rounding
        if not (keeps and length):
            self.slots = _NO_SLOTS
        elif not is_constant:
            self._correct(here, there)
        change = _REACH_GROWTH if length == 1 else max(length, _DEEPEST_REACH_CUT)
        self.reach = max(change * self.reach, 1.0)
        if length == 1:
            self.shift = max(self.shift / _SHIFT_FALL, _LEAST_SHIFT)
        elif not length or (length < _SHORT_STEP and objective.loss.hessian is Hessian.SMOOTH):
            self.shift = min(max(self.shift * _SHIFT_RISE, _FIRST_SHIFT), 1.0)
        return there

    def _step_within_signs(self, here: Certificate) -> Certificate:
        """Move the non-zeros alone, along which L1 is linear.

        The proximal step works on the Hessian matrix, in which nearly collinear columns are lost.
        This one is smooth, so a Factor can go back to the rows for them.
        """
        objective, penalty = self.objective, self.objective.penalty
        if penalty.is_smooth or objective.is_sharded or objective.n_outputs > 1:
            return here
        slots = np.flatnonzero(objective.is_free | (here.point[:, 0] != 0))
        if not (len(slots) and math.isfinite(objective.hessian_cost(len(slots)))):
            return here
        start, direction = here.point[slots], objective.new_point(zeros=True)
        slope = here.slope[slots] + penalty.l1_weights[slots, None] * np.sign(start)
        with blas_threads():
            factor = Factor.at(objective, here.point, slots, penalty.ridge[slots])
            direction[slots] = factor.step(start, slope)
        return descend(
            here,
            lambda length: penalty.moved_within_signs(here.point, length * direction)[0],
            self.evaluate,
        )[0]

    def _full_steps(
        self, point: np.ndarray, slots: np.ndarray, fallback: Certificate
    ) -> Certificate | None:
        """Go on from a point that was too high, in case that leads below `fallback`.

        A step that is cut short at a hinge finds one row that it had not allowed for. A full one
        finds them all, and a few of those usually settle which rows count.
        """
        for _ in range(_MOST_FULL_STEPS):
            # As it stands: the best intercept would unsettle those rows again.
            here = certify(self.objective, point, best_intercept=False)
            if not math.isfinite(here.value):
                break
            if here.value < fallback.value:
                return certify(self.objective, point)
            self.slots, point = _NO_SLOTS, here.point.copy()
            has_matrix = math.isfinite(self.objective.hessian_cost(len(slots)))
            point[slots, : self.objective.n_outputs] += self._direction(here, slots, has_matrix)
        return None

    def _direction(self, here: Certificate, slots: np.ndarray, has_matrix: bool) -> np.ndarray:
        objective, n_classes = self.objective, self.objective.n_outputs
        start, slope = here.point[slots, :n_classes], here.slope[slots, :n_classes]
        is_smooth = objective.penalty.is_smooth_on(slots)
        ridge = objective.penalty.ridge[slots]
        eliminates = objective.eliminates_levels and not has_matrix
        eliminates = eliminates and objective.design.largest_category(slots) is not None
        # A factorisation needs no shift, which would hide weak directions, until a step has failed.
        if not (is_smooth and (has_matrix or eliminates)) or self.shift > _FIRST_SHIFT:
            ridge += self.shift * objective.curvature_bounds(slots)
        if objective.loss.is_clipped:
            ridge += self._damping(here, slots)
        if has_matrix and not objective.is_sharded and len(slots) * n_classes > _FEW_COEFFICIENTS:
            with blas_threads(self.settings.blas_threads(objective.n_threads)):
                self._matrix(objective, here.point, slots)
        with blas_threads():
            if is_smooth and has_matrix:
                factor = Factor.at(objective, here.point, slots, ridge, self._matrix)
                self.has_weak_directions = factor.has_weak_directions
                return factor.step(start, slope)
            if eliminates:
                self.slots = _NO_SLOTS
                return step_by_elimination(objective, here.point, slots, ridge, slope)
            l1, positive = objective.penalty.l1_weights[slots], objective.penalty.is_bounded[slots]
            ridge, l1, positive = (each.repeat(n_classes) for each in (ridge, l1, positive))
            model = start.ravel(), slope.ravel(), l1, positive
            if has_matrix:
                matrix = self._matrix(objective, here.point, slots)
                enough = small_violation(self.settings.tol, l1.max() / objective.design.n_rows)
                found = minimise_on_matrix(matrix.copy(), ridge, *model, enough)
            else:
                self.slots = _NO_SLOTS
                found = minimise(HessianOperator(objective, here.point, slots, ridge), *model)
        return found.reshape(start.shape) - start

    def _damping(self, here: Certificate, slots: np.ndarray) -> np.ndarray:
        """It keeps each column's move within reach, and vanishes with the violations."""
        design, l1 = self.objective.design, self.objective.penalty.l1_weights[slots]
        signs, slope = np.sign(here.point[slots, 0]), here.slope[slots, 0]
        pulls = np.where(signs == 0, np.maximum(abs(slope) - l1, 0.0), abs(slope + l1 * signs))
        sizes = np.sqrt(design.squares[slots] / design.counts[slots])
        # A column that is hardly pulled, as by rounding error, must hardly move.
        pulls = np.maximum(pulls / sizes, np.mean(pulls / sizes))
        return pulls * sizes**2 / (self.reach * self.objective.loss.score_unit)

    def _matrix(self, objective: Objective, point: np.ndarray, slots: np.ndarray) -> np.ndarray:
        places = np.searchsorted(self.slots, slots)
        if places[-1] == len(self.slots) or (self.slots[places] != slots).any():
            matrix = None
            if objective.is_least_squares and not objective.is_sharded:
                matrix = extended_gram(objective.design, self.slots, self.matrix, slots)
            self.matrix = loss_hessian(objective, point, slots) if matrix is None else matrix
            self.slots = slots
        if len(slots) == len(self.slots):
            return self.matrix
        cells = objective.cells(places)
        return self.matrix[cells].take(cells, axis=1)

    def _correct(self, here: Certificate, there: Certificate) -> None:
        """The BFGS update of the kept matrix."""
        cells = self.slots, slice(self.objective.n_outputs)
        step = (there.point[cells] - here.point[cells]).ravel()
        change = (there.sums.gradient[cells] - here.sums.gradient[cells]).ravel()
        if not len(step):
            return
        expected = np.einsum("ij,j->i", self.matrix, step)  # without BLAS's threads
        if 0 < _LEAST_CURVATURE_SHARE * (step @ expected) < step @ change:
            self.matrix = self.matrix + np.outer(change, change / (step @ change))
            self.matrix -= np.outer(expected, expected / (step @ expected))
