"""Proximal Newton steps, for the problems on which epochs stall.

No first-order method is quick on strongly correlated columns under a weak penalty. These steps
are indifferent to that, but cost many passes each, so the loop turns to them last.
"""

import numpy as np

from .._problem import Assessment, Problem
from .._problem.resources import one_blas_thread
from .hessian import Hessian, HessianMatrix, HessianOperator, matrix_cost
from .line_search import search_line

# Epochs that a step by conjugate gradients takes on a problem that is hard enough to need it.
_OPERATOR_COST = 120.0
# The matrix gives the better step, so it may cost more.
_DEAREST_MATRIX = 300.0


def _moving_slots(here: Assessment) -> np.ndarray:
    problem = here.problem
    moving = problem.design.squares > 1e-290
    if problem.l1 > 0:
        near = np.abs(here.gradient).max(axis=1) >= 0.9 * problem.l1 * problem.factors
        moving &= near | here.point.any(axis=1)
    return np.flatnonzero(moving)


def step_cost(here: Assessment) -> float:
    """About how many epochs one step takes."""
    n_slots = here.problem.design.n_slots if here.problem.l1 == 0 else len(_moving_slots(here))
    return 3 + min(matrix_cost(here.problem, n_slots), _OPERATOR_COST)


def _minimise_with_kinks(
    hessian: Hessian, start: np.ndarray, slope: np.ndarray, l1: np.ndarray, positive: np.ndarray
) -> np.ndarray:
    """Minimise the quadratic model plus l1 . |x| by solving on one pattern of signs at a time."""
    x, kinked = start, (l1 > 0) | positive
    settled, entered = True, False
    while hessian.solves_left > 0:
        # Zeros may enter only once the non-zeros have found their values, or they would zigzag.
        entering = (x == 0) & kinked & (np.where(positive, -slope, np.abs(slope)) > l1) & settled
        if settled and entered and not entering.any():
            break
        signs = np.where(entering, -np.sign(slope), np.sign(x)) * kinked
        while True:
            free = (x != 0) | ~kinked | entering
            if not free.any():
                return x
            step = hessian.solve(free, -(slope + l1 * signs))
            hessian.solves_left -= 1
            backwards = entering & (step * signs <= 0)
            step[backwards] = 0.0
            if not (backwards.any() and hessian.exact and hessian.solves_left > 0):
                break
            entering &= ~backwards

        # Beyond the first sign change, stopping each coefficient at zero may or may not help.
        crossings = np.divide(-x, step, out=np.full(len(x), np.inf), where=step * signs < 0)
        safe = min(crossings.min(), 1.0)
        for length in [*(trial for trial in (1.0, 0.3, 0.1, 0.01) if trial > safe), safe]:
            moved = np.where(crossings <= length, 0.0, x + length * step)
            change = moved - x
            pushback = hessian.multiply(change)
            if change @ (slope + l1 * signs + pushback / 2) < 0:
                break
        else:
            if settled:
                break
            settled = True
            continue
        x, slope = moved, slope + pushback
        settled, entered = safe == 1.0, True
    return x


class Newton:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.damping = 1e-12
        self.curvatures = problem.per_row_array("the curvatures")

    def step(self, here: Assessment, slots: np.ndarray | None = None) -> np.ndarray:
        """Return the next point, moving `slots` only if they are given."""
        problem, n_classes = self.problem, self.problem.n_outputs
        slots = _moving_slots(here) if slots is None else slots
        target = here.point.copy()
        if not len(slots):
            return target
        problem.sweep(here.point, curvatures=self.curvatures)
        factors = np.repeat(problem.factors[slots], n_classes)
        start = here.point[slots, :n_classes].ravel()
        slope = here.gradient[slots, :n_classes].ravel() + problem.l2 * factors * start
        small = matrix_cost(problem, len(slots)) < _DEAREST_MATRIX
        with one_blas_thread():
            form = HessianMatrix if small else HessianOperator
            hessian = form(problem, self.curvatures, slots, self.damping)
            if problem.has_kinks:
                positive = np.repeat((slots > 0) & problem.penalty.positive, n_classes)
                end = _minimise_with_kinks(hessian, start, slope, problem.l1 * factors, positive)
            else:
                end = start - hessian.solve(np.ones(len(start), dtype=bool), slope)
        target[slots, :n_classes] = end.reshape(len(slots), n_classes)
        point, length = search_line(here, target)
        if length == 1:
            self.damping = max(self.damping / 30, 1e-20)
        elif length < 0.2:
            self.damping = min(max(self.damping * 100, 1e-12), 1.0)
        return point
