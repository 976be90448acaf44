"""A second dual point: the slopes that SAGA remembers.

A point's own slopes carry the noise of its last steps, which a weak ridge or L1 magnifies in the
gap. The memories are spread over an epoch, and their gap is often a tenth of that or less.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..intercept import EPSILON, RowSums, newton_step
from ..local import LocalObjective
from .certificate import AS_GOOD_AS_ZERO, Certificate

# Multiples of the machine's precision that the dual value's terms may lose.
_ROUNDINGS = 64
# Halfway, a quarter of the point's own gap is left, so that must be within this factor.
_WORTH_MIXING = 4

Measures = Mapping[str, Any]


def balancing_shift(objective: LocalObjective, memories: np.ndarray) -> np.ndarray:
    """With an intercept they must sum to 0. Their sum is linear in this, so one step gets there."""
    shift = np.zeros(objective.width)
    if not objective.design.fit_intercept:
        return shift
    return newton_step(objective.remembered(memories, shift, False), objective.n_outputs)


def with_memories(here: Certificate, memories: np.ndarray) -> Certificate:
    """The certificate with the smallest gap of the two dual points and their mean."""
    objective = here.objective
    assert isinstance(objective, LocalObjective)
    if not (objective.penalty.covers_all and np.isfinite(here.value)):
        return here
    shift = balancing_shift(objective, memories)
    sums, measure = objective.remembered(memories, shift, True), kernels.measure
    return with_dual_point(
        here, sums, measure(objective.compiled, here.point, sums.gradient),
        lambda scale: objective.conjugate(memories, shift, scale),
        lambda: measure(objective.compiled, here.point, (sums.gradient + here.sums.gradient) / 2),
    )  # fmt: skip


def with_dual_point(
    here: Certificate,
    sums: RowSums,
    measures: Measures,
    conjugate: Callable[[float], float],
    measure_halfway: Callable[[], Measures],
) -> Certificate:
    """`conjugate` is the loss's, at a multiple of the dual point. Halfway is to the own slopes.

    Of the gradient in `sums`, only the intercept's is read.
    """
    penalty = here.objective.penalty
    if not measures["free_violation"] <= AS_GOOD_AS_ZERO * here.gradient_rounding:
        return here
    gap = _ridge_gap(here, sums, measures, measure_halfway) if penalty.l2 else np.inf
    if penalty.l1:
        # Shrunk until the L1 constraints hold, they are a dual point with or without L2.
        terms = here.value, conjugate(1 / max(measures["dual_norm"], 1.0))
        gap = min(gap, abs(sum(terms)) + _rounding(here, terms))
    return replace(here, gap=gap, expected_gap=gap) if gap < here.gap else here


def _rounding(here: Certificate, terms: tuple[float, ...]) -> float:
    """The conjugate's terms hold the targets, which are as large as the scores."""
    objective = here.objective
    size = sum(map(abs, terms)) + objective.loss.conjugate_floor * objective.design.n_rows
    return 2 * here.rounding_error + _ROUNDINGS * EPSILON * size


def _ridge_gap(
    here: Certificate, sums: RowSums, measures: Measures, measure_halfway: Callable[[], Measures]
) -> float:
    terms = here.sums.loss, sums.loss, -measures["alignment"] - sums.gradient[0] @ here.point[0]
    gap = abs(sum(terms)) + measures["penalty_gap"]
    if here.has_dual_point and here.gap < _WORTH_MIXING * gap:
        # Halfway to the point's own slopes, the loss's part is at most half, since it is convex.
        gap = min(gap, abs(sum(terms)) / 2 + measure_halfway()["penalty_gap"])
    return gap + _rounding(here, terms)
