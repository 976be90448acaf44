"""Minimise a quadratic model plus an L1 term, with the Hessian as a matrix or as an operator.

Vectors are over chosen coordinates. Both forms add `ridge` to the loss's diagonal, and `solve` over
the coordinates that are `free`, at most `solves_left` times: once for each pattern of signs.
"""

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from .._problem import Objective
from .._problem.factor import cholesky
from .._problem.local import USUAL_SOLVES

# A step under L1 may spend about a second's multiplications on solves, each with its overhead.
_SOLVING_PRODUCTS, _MOST_SOLVES = 2e9, 300
# The model is only a model, so conjugate gradients stop at this residual, or after so many passes.
_ENOUGH_RESIDUAL, _MOST_ITERATIONS = 0.02, 250
# Shares of a step to try beyond the first change of sign.
_TRIAL_LENGTHS = (1.0, 0.3, 0.1, 0.01)


class HessianMatrix:
    exact = True

    def __init__(self, matrix: np.ndarray, ridge: np.ndarray) -> None:
        """`matrix` is taken over."""
        self.matrix = matrix
        matrix[np.diag_indices_from(matrix)] += ridge
        affordable = int(_SOLVING_PRODUCTS / len(matrix) ** 3)
        self.solves_left = max(USUAL_SOLVES, min(affordable, _MOST_SOLVES))

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix @ vector

    def solve(self, free: np.ndarray, right: np.ndarray) -> np.ndarray:
        solution = np.zeros(len(right))
        solution[free] = cholesky(self.matrix[free][:, free])(right[free])
        return solution


class HessianOperator:
    exact = False
    solves_left = 2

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


Hessian = HessianMatrix | HessianOperator


def minimise(
    hessian: Hessian, start: np.ndarray, slope: np.ndarray, l1: np.ndarray, positive: np.ndarray
) -> np.ndarray:
    """Minimise the quadratic model plus l1 . |x| by solving on one pattern of signs at a time."""
    x, kinked = start, (l1 > 0) | positive
    if not kinked.any():
        return x - hessian.solve(~kinked, slope)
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
