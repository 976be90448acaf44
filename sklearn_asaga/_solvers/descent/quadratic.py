"""Minimise a quadratic model plus an L1 term, with the Hessian as a matrix or as an operator.

Vectors are over chosen coordinates. Both forms add `ridge` to the loss's diagonal.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from ..._kernels import kernels
from ..._problem import LocalObjective, Objective
from ..._problem.linalg.column_factor import dots
from ..._problem.linalg.conjugate_gradients import conjugate_gradients
from ..._problem.linalg.demeaned import DemeanedColumns
from ..._problem.penalty import pulls

# A violation of this share of tol x the L1 weight leaves the gap well within tol.
_SHARE_OF_TOL = 0.1
# The quadratic model is inexact, so conjugate gradients stop at this relative residual.
_ENOUGH_RESIDUAL = 0.02
# They also stop after this many passes, which a new model would put to better use.
_MOST_ITERATIONS = 250
# After an elimination each of their steps gains much, so they leave only this share of the gain.
_ENOUGH_DECREMENT = 1e-4
# They run once for each pattern of signs that is tried.
_MOST_SOLVES = 2
# Shares of a step to try beyond the first change of sign.
_TRIAL_LENGTHS = (1.0, 0.3, 0.1, 0.01)


def small_violation(tol: float, largest_l1: float) -> float:
    """The share of an L1 weight, of the mean objective, that coordinate descent may stop at."""
    return _SHARE_OF_TOL * tol / max(1.0, largest_l1)


def minimise_on_matrix(
    matrix: np.ndarray,
    ridge: np.ndarray,
    start: np.ndarray,
    slope: np.ndarray,
    l1: np.ndarray,
    positive: np.ndarray,
    enough: float,
) -> np.ndarray:
    """`matrix` is taken over."""
    np.fill_diagonal(matrix, matrix.diagonal() + ridge)
    linear = (matrix @ start - slope)[None]
    return kernels.minimise_quadratics(
        matrix, linear, l1, l1, positive, np.ones(1), np.zeros(1), start, enough
    )[0]


class HessianOperator:
    def __init__(
        self, objective: Objective, point: np.ndarray, slots: np.ndarray, ridge: np.ndarray
    ) -> None:
        self.product, self.ridge = objective.hessian_operator(point), ridge
        self.direction, self.cells = np.zeros(objective.shape), (slots, slice(objective.n_outputs))
        self.diagonal = objective.hessian_diagonal(point)[self.cells].ravel() + ridge

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        self.direction[self.cells] = vector.reshape(len(self.cells[0]), -1)
        return self.product(self.direction.copy())[self.cells].ravel() + self.ridge * vector

    def solve(self, free: np.ndarray, right: np.ndarray) -> np.ndarray:
        scale = free / np.sqrt(self.diagonal)
        balanced = LinearOperator(
            (len(right), len(right)), lambda v: scale * self.multiply(scale * v), dtype=np.float64
        )
        scaled, _ = cg(balanced, scale * right, rtol=_ENOUGH_RESIDUAL, maxiter=_MOST_ITERATIONS)
        return scale * scaled


def step_by_elimination(
    objective: Objective, point: np.ndarray, slots: np.ndarray, ridge: np.ndarray, slope: np.ndarray
) -> np.ndarray:
    """Newton's step, as a column, for slots among which the design has a largest category."""
    assert isinstance(objective, LocalObjective)
    right, ridges = objective.new_point(zeros=True), np.zeros(objective.design.n_slots)
    right[slots], ridges[slots] = -slope, ridge
    curvatures = objective.curvatures(point).ravel()
    # The certificate resolves columns to float64's rounding whatever their type, so steps must too.
    columns = DemeanedColumns.of(objective, slots, curvatures, ridges, np.float64)
    assert columns
    gradient, precondition = -columns.centred(right), columns.preconditioner(objective)
    end = _ENOUGH_DECREMENT * dots(gradient, precondition(gradient))
    step, _ = conjugate_gradients(columns.times, gradient, end, precondition)
    return columns.points(step, right)[slots]


def minimise(
    hessian: HessianOperator,
    start: np.ndarray,
    slope: np.ndarray,
    l1: np.ndarray,
    positive: np.ndarray,
) -> np.ndarray:
    """Minimise the quadratic model plus l1 . |x| by solving on one pattern of signs at a time."""
    x, nonsmooth = start, (l1 > 0) | positive
    if not nonsmooth.any():
        return x - hessian.solve(~nonsmooth, slope)
    settled, entered = True, False
    for _ in range(_MOST_SOLVES):
        # Zeros may enter only once the non-zeros have found their values, or they would zigzag.
        entering = (x == 0) & nonsmooth & (pulls(slope, positive) > l1) & settled
        if settled and entered and not entering.any():
            break
        signs = np.where(entering, -np.sign(slope), np.sign(x)) * nonsmooth
        if not (free := (x != 0) | ~nonsmooth | entering).any():
            break
        step = hessian.solve(free, -(slope + l1 * signs))
        step[entering & (step * signs <= 0)] = 0.0

        # Beyond the first sign change, stopping each coefficient at zero may or may not help.
        crossings = np.divide(-x, step, out=np.full(len(x), np.inf), where=step * signs < 0)
        safe = min(crossings.min(), 1.0)
        for length in [*(trial for trial in _TRIAL_LENGTHS if trial > safe), safe]:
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
