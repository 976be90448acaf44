"""Each class's own block of the Hessian, roughly, as a preconditioner for dense rows.

The blocks are those of a sample of the rows, drawn by their curvature, so they cost the same
however many rows there are.
"""

import math

import numpy as np
from scipy.linalg import lapack

from ..._kernels import kernels
from ..._problem import Certificate, LocalObjective, costs
from ..._problem.data.gram import BLAS_COLUMNS, matrix_fits, products
from ..._problem.resources import blas_threads, fits_in_memory

# The rows that a sample has for each column.
_ROWS_PER_COLUMN = 2
# Further rows for each column, shared out over the classes, whose coupling the blocks leave out.
_SHARED_ROWS_PER_COLUMN = 6
# The sample is made larger as long as that costs at most this many passes.
_FREE_PASSES = 3
# Rows whose curvature is below this share of the mean are thinned out even if all could be had.
_FAINT = 0.05
# A sample may miss a rare column's rows, so its diagonal is kept to this share of the true one.
_LEAST_DIAGONAL = 0.5
# This share of the diagonal is added, for columns that depend on each other and have no ridge.
_JITTER = 1e-9
# Under a faint ridge the softmax's blocks overshoot where only rows that are all but certain hold
# them. So this share of the largest curvature is added.
_DAMPING = 1e-4
# What is added is at most this multiple of the ridge, or collinear columns would crawl.
_MOST_RIDGES = 16
# Without a ridge, each row gets this share of the largest curvature, which spares such columns.
_ROW_DAMPING = 1e-3
# A ridge above this share of the diagonal covers the rounding errors of sums in float32.
_COVERS_SINGLE = 1e-4
# Passes that the blocks cost apart from their products: the curvatures and the diagonal.
_EXTRA_PASSES = 2
# Arrays of rows x classes that are held while they are made.
_PER_ROW_ARRAYS = 3


def sample_weights(curvatures: np.ndarray, count: float) -> np.ndarray:
    """Keep about `count` rows, evenly spaced by their curvature, at weights that make up for it."""
    least = curvatures.sum() / count
    for _ in range(3):  # Rows that are sure to be kept leave their surplus to the others.
        is_sure = curvatures >= least
        least = (curvatures * ~is_sure).sum() / max(count - np.count_nonzero(is_sure), 1)
    if not (least := max(least, _FAINT * curvatures.mean())) > 0:
        return curvatures
    marks = np.floor(np.minimum(curvatures / least, 1.0).cumsum() + 0.5)
    return np.maximum(curvatures, least) * (np.diff(marks, prepend=0.0) > 0)


class ClassHessians:
    """Where a block for each class is too much memory, all classes share their mean."""

    def __init__(self, objective: LocalObjective) -> None:
        self.design = design = objective.design
        self.slots, self.n_classes = np.flatnonzero(design.usable), objective.n_outputs
        size = max(len(self.slots), 1)
        all_fit = matrix_fits(design, math.ceil(size * self.n_classes**0.5), count=2)
        self.n_blocks = self.n_classes if all_fit else 1
        self.one_pass = costs.one_pass(design, objective.width)
        self.per_row = costs.product(self.n_blocks, size, design.n_threads)
        largest = objective.curvature.usual * design.squares[1:].max(initial=0.0)
        if size >= BLAS_COLUMNS and objective.penalty.l2 >= _COVERS_SINGLE * largest:
            self.per_row /= 2  # in float32
        rows = size * (_ROWS_PER_COLUMN + _SHARED_ROWS_PER_COLUMN / self.n_blocks)
        self.n_sampled = max(rows, _FREE_PASSES * self.one_pass / self.per_row)
        self.roots: np.ndarray | None = None  # of the blocks, scaled to a unit diagonal
        self.scales = np.ones((self.n_blocks, size))

    @property
    def cost(self) -> float:
        """Of a renewal, in passes."""
        size = len(self.slots)
        per_row_bytes = 8 * _PER_ROW_ARRAYS * self.design.n_rows * self.n_classes
        if not (size and matrix_fits(self.design, size) and fits_in_memory(2 * per_row_bytes)):
            return math.inf
        cost = self.per_row * min(self.n_sampled, self.design.n_rows)
        cost += self.n_blocks * (costs.factorisation(size) + 2 * costs.STEP)
        return _EXTRA_PASSES + cost / self.one_pass

    def renew(self, here: Certificate, n_blas_threads: int) -> None:
        objective, design, slots = here.objective, self.design, self.slots
        assert isinstance(objective, LocalObjective)
        curvatures, bounds = objective.curvatures(here.point), objective.curvature_bounds(slots)
        diagonals = objective.hessian_diagonal(here.point, curvatures)[slots, : self.n_classes].T
        curvatures = curvatures[:, : self.n_classes].T.copy()
        if self.n_classes > 1:
            curvatures *= 1 - curvatures
            if not objective.penalty.is_active:
                curvatures += _ROW_DAMPING * objective.curvature.largest
                diagonals = diagonals + _ROW_DAMPING * bounds
            curvatures *= 1.0 if design.source.weights is None else design.source.weights
        if self.n_blocks < self.n_classes:
            curvatures, diagonals = curvatures.mean(axis=0)[None], diagonals.mean(axis=0)[None]
        ridge = objective.penalty.ridge[slots]
        floor = _JITTER * bounds
        if self.n_classes > 1:
            floor += np.minimum(_DAMPING * bounds, _MOST_RIDGES * ridge)
        # float32 is as good for a guess, and a solve then reads half as much.
        self.roots, roots = None, np.empty((self.n_blocks, len(slots), len(slots)), np.float32)
        for number, (own, diagonal) in enumerate(zip(curvatures, diagonals)):
            row_scales = np.sqrt(sample_weights(own, self.n_sampled))
            rough = bool(((ridge >= _COVERS_SINGLE * diagonal) | (slots == 0)).all())
            with blas_threads(n_blas_threads):
                matrix = products(design, slots, row_scales, rough=rough).gram
            diagonal = np.maximum(matrix.diagonal(), _LEAST_DIAGONAL * diagonal) + ridge + floor
            self.scales[number] = scales = diagonal**-0.5
            matrix *= scales
            matrix *= scales[:, None]
            np.fill_diagonal(matrix, 1.0)
            with blas_threads():
                root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if failed:
                return
            roots[number] = root.T
        self.roots = roots

    def solve(self, slope: np.ndarray) -> np.ndarray:
        assert self.roots is not None
        columns = np.ascontiguousarray(slope[self.slots, : self.n_classes].T * self.scales)
        kernels.solve_each(self.roots, columns, self.design.n_threads)
        columns *= self.scales
        if self.n_classes > 1:
            columns -= columns.mean(axis=0)  # the loss is blind to what all classes share
        solved = np.zeros_like(slope)
        solved[self.slots, : self.n_classes] = columns.T
        return solved
