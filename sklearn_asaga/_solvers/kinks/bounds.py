"""The two sides of a clipped loss's certificate: the best point, and a bound on the minimum."""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..._kernels import kernels
from ..._problem import TINY, Certificate, Clipped, LocalObjective, Objective
from ..._problem.intercept import EPSILON, RowSums
from ..._problem.local import SweepKind
from ..._problem.optimality.certificate import EXCUSED_GAP, PERFECT_FIT, measure
from ..._problem.optimality.memories import balancing_shift, with_dual_point

# A row's miss may be off by this multiple of the machine's precision, times its score's size.
_MISS_ROUNDINGS = 64
# Gross outliers would make any gap look small. So the value that `tol` is a share of is at most
# that of rows which all miss by this many times the targets' spread.
_MOST_SPREADS = 10.0
# A hinge's model is tried longer by `tol`, but at least by this share.
_LEAST_STRETCH = 1e-12
# While that gains, the share grows by this factor.
_STRETCH_GROWTH = 2.0


def spread_of(objective: Objective) -> float:
    """The median distance of the targets from their middle, among those that are not there."""
    if objective.loss.form.one_sided:
        return 1.0
    targets, weights = objective.sample
    distances = np.abs(targets - objective.constant.scores)
    if not (is_off := distances > 0).any():
        return objective.constant.mean_loss or 1.0
    return float(
        np.quantile(distances[is_off], 0.5, weights=weights[is_off], method="inverted_cdf")
    )


def row_sums(objective: Objective, point: np.ndarray) -> RowSums:
    """Without the gradient."""
    return objective.along_intercept(point)(np.zeros(objective.width), False)


class Bounds:
    """`best` is a certificate only in its point and value."""

    best: Certificate

    def __init__(self, objective: Objective, spread: float, tol: float) -> None:
        loss, n_rows = cast(Clipped, objective.loss), objective.design.n_rows
        self.tol, self.value, self.lower, self.error = tol, math.inf, 0.0, 0.0
        self.most_value = _MOST_SPREADS * spread * loss.span * n_rows
        perfect = PERFECT_FIT if loss.form.width else PERFECT_FIT**0.5
        self.floor = perfect * min(objective.null_value, self.most_value) + TINY
        self.steepest = loss.span
        # An offset may bring a score to its target, and is rounded as one of that size.
        has_offsets = loss.offsets is not None
        self.offset_squares = n_rows * np.mean(objective.sample[0] ** 2) if has_offsets else 0.0

    def note_point(
        self, objective: Objective, point: np.ndarray, sums: RowSums, extra: float = 0.0
    ) -> Certificate:
        """The true value is `extra` more than that of `objective`."""
        here = measure(objective, point, sums._replace(gradient=point))
        if here.value + extra < self.value:
            self.best, self.value = here, here.value + extra
            n_rows, squares = objective.design.n_rows, objective.design.squares
            scores = np.einsum("v,vk,vk->", squares, point, point)  # without BLAS's threads
            scores, steepest = scores + self.offset_squares, self.steepest
            slopes = n_rows * steepest**2 if math.isfinite(steepest) else sums.squared_slopes
            self.error = _MISS_ROUNDINGS * EPSILON * (math.sqrt(scores) * slopes**0.5 + self.value)
        return here

    def note_bound(self, bound: float) -> None:
        self.lower = bound if bound > self.lower else self.lower

    def note_slopes(
        self, objective: LocalObjective, point: np.ndarray, slopes: np.ndarray
    ) -> np.ndarray:
        """Check SAGA's point and memories; return their gradient. Both are taken over."""
        shift = balancing_shift(objective, slopes)
        dual = objective.remembered(slopes, shift, True)
        measures = kernels.measure(objective.compiled, point, dual.gradient, zero_spurious=True)
        if measures["n_spurious"]:
            measures = kernels.measure(objective.compiled, point, dual.gradient)
        stretch, sums = self._best_stretch(objective, point, measures["penalty"])
        if stretch != 1:
            point *= stretch
            measures = kernels.measure(objective.compiled, point, dual.gradient)
        here = self.note_point(objective, point, sums)
        here = replace(here, gap=here.value, free_over_rounding=math.inf)
        here = with_dual_point(
            here, dual, measures, lambda scale: objective.conjugate(slopes, shift, scale), dict
        )
        self.note_bound(here.value - here.gap)
        return dual.gradient

    def _best_stretch(
        self, objective: LocalObjective, point: np.ndarray, penalty: float
    ) -> tuple[float, RowSums]:
        """Noise leaves rows just short of a hinge. Under a weak penalty, a longer model wins."""
        scores, problem = objective.per_row_array("the scores"), objective.compiled
        totals = kernels.sweep(problem, SweepKind.SLOPES, point, scores=scores)
        best, more = 1.0, max(self.tol, _LEAST_STRETCH)
        while objective.loss.form.one_sided and more < 1:
            trial = kernels.sweep(problem, SweepKind.SLOPES, None, scores=(1 + more) * scores)
            if not trial[0] + (1 + more) ** 2 * penalty < totals[0] + best**2 * penalty:
                break
            best, totals, more = 1 + more, trial, _STRETCH_GROWTH * more
        return best, RowSums(*totals, point)

    @property
    def gap(self) -> float:
        return max(self.value - self.lower, 0.0) + min(self.error, self.value)

    @property
    def allowed(self) -> float:
        return self.tol * min(self.value, self.most_value) + 4 * self.error + self.floor

    @property
    def is_excusable(self) -> bool:
        return self.gap <= EXCUSED_GAP * min(self.value, self.most_value)

    @property
    def excess(self) -> float:
        """At most 1 if the best point is good enough."""
        return self.gap / self.allowed
