"""The Hessian of the smooth part of the objective, as a matrix or as an operator.

Both forms work on vectors over chosen coordinates, and are damped by a multiple of the largest
curvature that each coordinate could have.
"""

from abc import ABC, abstractmethod

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from .._kernels import kernels
from .._problem import Problem

_BLOCK_CELLS = 2**18
_LARGEST_MATRIX = 2500
_MOST_ITERATIONS = 250
_FEWEST_SOLVES = 12
# About how many of BLAS's multiplications take as long as one entry and class of an epoch.
_PRODUCTS_PER_ENTRY = 30


def matrix_cost(problem: Problem, n_slots: int) -> float:
    """Epochs that it takes to form and factor the Hessian over this many slots."""
    size, design = n_slots * problem.n_outputs, problem.design
    if size > _LARGEST_MATRIX:
        return np.inf
    # The constant stands for the interpreter's time around an epoch.
    epoch = (design.n_entries + 8 * design.n_rows) * (1 + problem.width / 4) + 20_000
    solves = _FEWEST_SOLVES if problem.has_kinks else 1
    return size**2 * (design.n_rows / 2 + solves * size / 2) / (_PRODUCTS_PER_ENTRY * epoch)


class Hessian(ABC):
    exact: bool
    # For a step under L1, which solves once for each pattern of signs that it tries.
    solves_left: int

    def __init__(
        self, problem: Problem, curvatures: np.ndarray, slots: np.ndarray, damping: float
    ) -> None:
        self.problem, self.curvatures, self.slots = problem, curvatures, slots
        bounds = problem.loss.largest_curvature * problem.design.squares[slots]
        ridge = problem.l2 * problem.factors[slots] + damping * bounds
        self.ridge = np.repeat(ridge, problem.n_outputs)

    @abstractmethod
    def multiply(self, vector: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def solve(self, free: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Solve over the coordinates that are `free`; the others stay zero."""


class HessianMatrix(Hessian):
    exact = True

    def __init__(
        self, problem: Problem, curvatures: np.ndarray, slots: np.ndarray, damping: float
    ) -> None:
        super().__init__(problem, curvatures, slots, damping)
        design, n_slots, n_classes = problem.design, len(slots), problem.n_outputs
        self.solves_left = max(_FEWEST_SOLVES, min(int(2e9 / len(self.ridge) ** 3), 300))
        positions = np.full(design.n_slots, -1, dtype=np.int32)
        positions[slots] = np.arange(n_slots)
        self.matrix = np.diag(self.ridge)
        by_class = self.matrix.reshape(n_slots, n_classes, n_slots, n_classes)
        height = max(_BLOCK_CELLS // len(self.ridge), 256)
        for first in range(0, design.n_rows, height):
            stored = curvatures[first : first + height, :n_classes]
            block = np.empty((len(stored), n_slots))
            kernels.densify(design, positions, first, block)
            if n_classes == 1:
                block *= np.sqrt(stored)
                self.matrix += block.T @ block
                continue
            if design.source.weights is not None:
                block *= np.sqrt(design.source.weights[first : first + height, None])
            spread = (block[:, :, None] * stored[:, None, :]).reshape(len(block), -1)
            pairs = (spread.T @ spread).reshape(by_class.shape)
            # diag(p) - p p' has rows that sum to 0, which gives its diagonal without cancellation.
            own = np.einsum("ukvk->ukv", pairs)
            own[:] = 0.0
            own[:] = -pairs.sum(axis=3)
            by_class -= pairs

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        return self.matrix @ vector

    def solve(self, free: np.ndarray, right: np.ndarray) -> np.ndarray:
        scale = 1 / np.sqrt(self.matrix.diagonal()[free])
        balanced = self.matrix[free][:, free] * scale * scale[:, None]
        solution = np.zeros(len(right))
        for jitter in (1e-14, 1e-11, 1e-8, 1e-4):
            np.fill_diagonal(balanced, 1 + jitter)
            _, scaled, failed = linalg.lapack.dposv(balanced, scale * right[free])
            if not failed:
                solution[free] = scale * scaled
                break
        return solution


class HessianOperator(Hessian):
    exact = False
    solves_left = 2

    def __init__(
        self, problem: Problem, curvatures: np.ndarray, slots: np.ndarray, damping: float
    ) -> None:
        super().__init__(problem, curvatures, slots, damping)
        self.diagonal = self._gather(problem.hessian_diagonal(curvatures)) + self.ridge

    def _gather(self, array: np.ndarray) -> np.ndarray:
        return array[self.slots, : self.problem.n_outputs].ravel()

    def multiply(self, vector: np.ndarray) -> np.ndarray:
        direction = np.zeros(self.problem.shape)
        direction[self.slots, : self.problem.n_outputs] = vector.reshape(len(self.slots), -1)
        product = self.problem.hessian_product(self.curvatures, direction)
        return self._gather(product) + self.ridge * vector

    def solve(self, free: np.ndarray, right: np.ndarray) -> np.ndarray:
        scale = free / np.sqrt(self.diagonal)
        balanced = LinearOperator(
            (len(right), len(right)), lambda v: scale * self.multiply(scale * v), dtype=np.float64
        )
        return scale * cg(balanced, scale * right, rtol=0.02, maxiter=_MOST_ITERATIONS)[0]
