"""L-BFGS on dense rows, whose first guess becomes each class's own Hessian once that pays.

A pass over dense rows runs at the speed of a matrix product, several times that of an epoch of row
steps. The Hessians are of a sample of the rows, drawn by their curvature, so they cost the same
however many rows there are.
"""

import math

import numpy as np
from scipy.linalg import blas, lapack

from .._problem import Certificate, LocalObjective, Objective, certify, costs
from .._problem.certificate import measure
from .._problem.gram import matrix_fits, products
from .._problem.resources import blas_threads
from .lbfgs import Lbfgs
from .settings import Settings

# A sample has so many rows for each column, and so many more shared out over the classes, whose
# coupling the guess leaves out anyway. It is larger if that costs no more than so many passes.
_ROWS_PER_COLUMN, _SHARED_ROWS_PER_COLUMN, _FREE_PASSES = 2, 6, 3
# Rows whose curvature is below this share of the mean are thinned out even if all could be had.
_FAINT = 0.05
# A sample may miss a rare column's rows, so its diagonal is kept to this share of the true one.
_LEAST_DIAGONAL = 0.5
# Added to the diagonal in proportion, for columns that depend on each other and have no ridge.
_JITTER = 1e-9
# Passes that new Hessians cost apart from their products: the curvatures and the diagonal.
_EXTRA_PASSES = 2
# They are made once (steps since the last) x (steps still expected) is this share of their cost
# squared, unless the steps expected are fewer than the second share of their cost.
_RENT_SHARE, _LEAST_AHEAD = 0.4, 0.8
# The rate of the steps is judged after so many.
_FEWEST_STEPS = 3


def sample_weights(curvatures: np.ndarray, count: float) -> np.ndarray:
    """Keep about `count` rows, evenly spaced by their curvature, at weights that make up for it."""
    least = curvatures.sum() / count
    for _ in range(3):  # Rows that are sure to be kept leave their surplus to the others.
        is_sure = curvatures >= least
        least = curvatures.sum(where=~is_sure) / max(count - np.count_nonzero(is_sure), 1)
    if not (least := max(least, _FAINT * curvatures.mean())) > 0:
        return curvatures
    marks = np.floor(np.minimum(curvatures / least, 1.0).cumsum() + 0.5)
    return np.maximum(curvatures, least) * (np.diff(marks, prepend=0.0) > 0)


class DenseLbfgs(Lbfgs):
    objective: LocalObjective

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        design, n_classes = objective.design, objective.n_outputs
        self.slots = np.flatnonzero(design.usable)
        self.roots: list[np.ndarray] = []  # one for each class, or one for all
        self.excesses: list[float] = []  # of each step since they were made
        self.head_start = 0.0

        size, one_pass = len(self.slots), costs.one_pass(design, objective.width)
        self.n_blocks = n_classes if matrix_fits(design, math.ceil(size * n_classes**0.5), 2) else 1
        per_row = costs.product(self.n_blocks, max(size, 1), design.n_threads)
        rows = size * (_ROWS_PER_COLUMN + _SHARED_ROWS_PER_COLUMN / self.n_blocks)
        self.n_sampled = min(max(rows, _FREE_PASSES * one_pass / per_row), design.n_rows)
        cost = per_row * self.n_sampled + self.n_blocks * (costs.factorisation(size) + costs.STEP)
        self.renewal_cost = _EXTRA_PASSES + cost / one_pass
        if objective.has_kinks or not matrix_fits(design, size):
            self.renewal_cost = math.inf

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        return isinstance(objective, LocalObjective) and objective.design.dense

    def evaluate(self, point: np.ndarray) -> Certificate:
        # The steps move the intercept too, and the last check makes it exact.
        return certify(self.objective, point, best_intercept=False)

    def change_penalty(self, here: Certificate) -> None:
        super().change_penalty(here)
        self.excesses, self.head_start = [], self.renewal_cost if self.roots else 0.0

    def advance(self) -> float:
        if self._renewal_pays():
            self._renew()
        with blas_threads():
            signal = super().advance()
        self.excesses.append(self.certificate.excess(self.settings.tol, expected=True))
        return signal

    def _renewal_pays(self) -> bool:
        excesses, cost = self.excesses, self.renewal_cost
        if len(excesses) < _FEWEST_STEPS or math.isinf(cost):
            return False
        half = len(excesses) // 2
        earlier, later = min(excesses[: half + 1]), min(excesses)
        ahead = math.inf
        if 1 < later < earlier:
            ahead = math.log(later) / math.log(earlier / later) * (len(excesses) - 1 - half)
        spent = len(excesses) + self.head_start
        is_due = spent * min(ahead, cost * _FEWEST_STEPS) >= _RENT_SHARE * cost**2
        return is_due and ahead >= _LEAST_AHEAD * cost

    def _renew(self) -> None:
        objective, design, slots = self.objective, self.objective.design, self.slots
        curvatures = objective.curvatures(self.certificate.point)
        diagonals = objective.hessian_diagonal(self.certificate.point, curvatures)
        curvatures, diagonals = (
            each[:, : objective.n_outputs].T for each in (curvatures, diagonals[slots])
        )
        if objective.n_outputs > 1:
            weights = design.source.weights
            curvatures = curvatures * (1 - curvatures) * (1.0 if weights is None else weights)
        if self.n_blocks < objective.n_outputs:
            curvatures, diagonals = curvatures.mean(axis=0)[None], diagonals.mean(axis=0)[None]
        self.roots, self.excesses, self.head_start = [], [], 0.0
        self.passes += self.renewal_cost
        roots, ridge = [], objective.l2 * objective.factors[slots]
        floor = _JITTER * objective.loss.largest_curvature * design.squares[slots]
        for own, diagonal in zip(curvatures, diagonals):
            scales = np.sqrt(sample_weights(np.ascontiguousarray(own), self.n_sampled))
            with blas_threads(self.settings.blas_threads(design.n_threads)):
                matrix = products(design, slots, scales).gram
            diagonal = np.maximum(matrix.diagonal(), _LEAST_DIAGONAL * diagonal)
            np.fill_diagonal(matrix, diagonal + ridge + floor)
            with blas_threads():
                root, failed = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
            if failed:
                return
            roots.append(root)
        self.roots = roots

    def precondition(self, slope: np.ndarray) -> np.ndarray:
        n_classes = self.objective.n_outputs
        if not self.roots:
            solved = super().precondition(slope)
        else:
            solved, columns = np.zeros_like(slope), slope[self.slots, :n_classes].T.copy()
            if len(self.roots) < n_classes:
                columns = lapack.dpotrs(self.roots[0], columns.T, lower=True)[0].T
            else:
                for root, column in zip(self.roots, columns):
                    column[:] = blas.dtrsv(root, blas.dtrsv(root, column, lower=1), lower=1, trans=1)
            solved[self.slots, :n_classes] = columns.T
            if n_classes > 1:
                # The loss is blind to what all classes share, which is best left at zero.
                solved[:, :n_classes] -= solved[:, :n_classes].mean(axis=1, keepdims=True)
        return solved

    def resume(self, here: Certificate) -> None:
        if self.objective.n_outputs > 1 and not self.objective.has_kinks:
            point, classes = here.point.copy(), slice(self.objective.n_outputs)
            point[:, classes] -= point[:, classes].mean(axis=1, keepdims=True)
            here = measure(self.objective, point, here.sums)
        super().resume(here)
