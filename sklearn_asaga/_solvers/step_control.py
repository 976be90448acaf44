"""The tuned variant's steps: one scale per column, and a common factor that steers itself."""

import numpy as np

from .._kernels import kernels
from .._problem import Problem
from .sharing import K

# Mean squared entries within this factor of the usual one are taken to share its units.
_SAME_UNITS = 2.0
_FREQUENT_SLOTS = 1024


def usual_square(problem: Problem) -> float:
    """The median, over the entries of the frequent columns, of their column's mean square."""
    design = problem.design
    counts, squares = design.counts[1:_FREQUENT_SLOTS], design.squares[1:_FREQUENT_SLOTS]
    counts, squares = counts[squares > 0], squares[squares > 0]
    if not len(counts):
        return 1.0
    order = np.argsort(squares / counts)
    entries = counts[order].cumsum()
    middle = order[np.searchsorted(entries, entries[-1] / 2)]
    return float(squares[middle] / counts[middle])


def column_scales(problem: Problem) -> np.ndarray:
    """Each slot's step at a = 1, at which the mean row has a step of 1 / L."""
    design, usual = problem.design, usual_square(problem)
    scales = kernels.allocate((design.n_slots,))
    # Columns in only a few rows all get the same step.
    floor = K("FLOOR", 8) * problem.loss.usual_curvature * usual
    total = kernels.precondition(problem, usual / _SAME_UNITS, usual * _SAME_UNITS, floor, scales)
    if total > 0:
        scales *= design.n_rows / (problem.loss.largest_curvature * total)
    return scales


class Steering:
    """Moves the step towards the one at which drift and noise move the coefficients equally."""

    def __init__(self, problem: Problem, highest: float) -> None:
        design = problem.design
        self.highest = highest
        row_square = design.squares[1:].sum() / design.n_rows
        penalty = max(problem.l2 + problem.l1, 1e-300)
        balanced = np.sqrt(problem.loss.largest_curvature * row_square / penalty)
        self.first_step = float(np.clip(balanced, 0.25, min(K("A0", 4), highest)))
        self.forget()

    def forget(self) -> None:
        self.last_mismatch: float | None = None
        self.hold = 0
        self.momentum = 0.0
        self.streak = 0

    def next_step(self, step: float, movement: float, cosine: float, noise: float, mismatch: float) -> float:
        last, self.last_mismatch = self.last_mismatch, mismatch
        if not noise > 0 or not np.isfinite(movement + noise):
            return step
        self.hold = 3 if last is not None and mismatch > 1.2 * last else self.hold - 1
        ceiling = 1.0 if self.hold > 0 or last is None else K("UP", 1.4)
        factor = min(max((movement / noise / K("RHO", 1)) ** K("POW", 0.7), K("DOWN", 0.25)), ceiling)
        if K("DBG", 0):
            print(f"   a={step:.3f} rho={movement / noise:.2f} cos={cosine:.2f} b={self.momentum:.2f} mis={mismatch:.1e}")
        self.streak = self.streak + 1 if cosine > K("MC", 0.1) else 0
        self.momentum = K("MB", 1) * self.streak / (self.streak + K("MK", 1))
        if cosine < K("COS", -0.3):
            factor = min(factor, K("BACK", 0.8))
        if last is None:
            factor = factor ** K("FIRST", 1)
        return min(max(step * factor, 1e-4), self.highest)
