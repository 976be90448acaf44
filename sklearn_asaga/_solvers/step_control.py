"""The tuned variant's steps: one scale per column, and a common factor that steers itself."""

import math

import numpy as np

from .._kernels import kernels
from .._problem import Problem

# Mean squares within this factor of the usual one are taken to share its units.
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
    floor = 8 * problem.loss.usual_curvature * usual
    total = kernels.precondition(problem, usual / _SAME_UNITS, usual * _SAME_UNITS, floor, scales)
    if total > 0:
        scales *= design.n_rows / (problem.loss.largest_curvature * total)
    return scales


def balanced_step(problem: Problem, highest: float) -> float:
    """SAGA's first step, from how the curvature of a row compares with the penalty."""
    design = problem.design
    row_square = float(design.squares[1:].sum()) / design.n_rows
    ratio = problem.loss.largest_curvature * row_square / max(problem.l2 + problem.l1, 1e-300)
    if design.n_slots > design.n_rows and ratio > 1:
        # Rows of a wide matrix hardly disturb each other, so each can be fitted in one step.
        return min(ratio, highest)
    # With very many rows to a column, short steps already cross the whole way within an epoch.
    return min(max(ratio**0.5, 0.25), 4.0, highest, max(100 * design.n_slots / design.n_rows, 0.01))


class Steering:
    """Sets the step and the momentum from how the coefficients have just moved.

    Successive moves that point the same way are a slow drift, which momentum speeds up. Moves
    that undo each other are noise, which a shorter step lessens.
    """

    def __init__(self, problem: Problem, highest: float) -> None:
        self.highest = highest
        self.previous, self.last_change = problem.new_point(), problem.new_point()

    def restart(self, point: np.ndarray) -> None:
        self.previous[:] = point
        self.last_change.fill(0.0)
        self.last_mismatch: float | None = None
        self.hold = self.streak = 0
        self.momentum = 0.0

    def observe(self, records: "kernels.Records") -> tuple[float, float]:
        """Return the squared length of the last move and its cosine with the one before."""
        length, cosine = records.movement(self.previous, self.last_change, self.momentum)
        self.streak = self.streak + 1 if cosine > 0.1 else 0
        self.momentum = self.streak / (self.streak + 1)
        return length, cosine

    def push(self, records: "kernels.Records") -> None:
        if self.momentum:
            records.advance(self.last_change, self.momentum)

    def step_by_noise(
        self, records: "kernels.Records", step: float, noise: float, mismatch: float
    ) -> float:
        """For SAGA: approach the step at which an epoch's move is as long as its noise."""
        length, cosine = self.observe(records)
        last, self.last_mismatch = self.last_mismatch, mismatch
        if not noise > 0 or not math.isfinite(length + noise):
            return step
        self.hold = 3 if last is not None and mismatch > 1.2 * last else self.hold - 1
        ceiling = 1.0 if self.hold > 0 or last is None else 1.4
        factor = min(max((length / noise) ** 0.7, 0.25), 0.8 if cosine < -0.3 else ceiling)
        return self._bounded(step * factor)

    def step_by_direction(self, records: "kernels.Records", step: float) -> float:
        """For SVRG, whose noise depends on the age of its snapshot more than on its step."""
        cosine = self.observe(records)[1]
        return self._bounded(step * (1.3 if cosine > 0.5 else 0.75 if cosine < 0 else 1.0))

    def _bounded(self, step: float) -> float:
        return min(max(step, 1e-4), self.highest)
