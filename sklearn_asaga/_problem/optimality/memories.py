"""A second dual point: the slopes that SAGA remembers.

A point's own slopes carry the noise of its last steps, which a weak ridge or L1 magnifies in the
gap. The memories are spread over an epoch, and their gap is often a tenth of that or less.
"""

from dataclasses import replace

import numpy as np

from ..._kernels import kernels
from ..intercept import EPSILON, RowSums, newton_step
from ..local import LocalObjective
from .certificate import AS_GOOD_AS_ZERO, Certificate

# Multiples of the machine's precision that the dual value's terms may lose.
_ROUNDINGS = 64
# Halfway, a quarter of the point's own gap is left, so that must be within this factor.
_WORTH_MIXING = 4


def with_memories(here: Certificate, memories: np.ndarray) -> Certificate:
    """The certificate with the smallest gap of the two dual points and their mean."""
    objective = here.objective
    assert isinstance(objective, LocalObjective)
    if not (objective.penalty.covers_all and np.isfinite(here.value)):
        return here
    shift = np.zeros(objective.width)
    if objective.design.fit_intercept:
        # They must sum to 0. Their sum is linear in the shift, so one step gets there.
        shift = newton_step(objective.remembered(memories, shift, False), objective.n_outputs)
    sums = objective.remembered(memories, shift, True)
    measures = kernels.measure(objective.compiled, here.point, sums.gradient)
    if not measures["free_violation"] <= AS_GOOD_AS_ZERO * here.gradient_rounding:
        return here
    gap = _ridge_gap(here, sums, measures) if objective.penalty.l2 else np.inf
    if objective.penalty.l1:
        # Shrunk until the L1 constraints hold, they are a dual point with or without L2.
        scale = 1 / max(measures["dual_norm"], 1.0)
        terms = here.value, objective.conjugate(memories, shift, scale)
        gap = min(gap, abs(sum(terms)) + _rounding(here, terms))
    return replace(here, gap=gap, expected_gap=gap) if gap < here.gap else here


def _rounding(here: Certificate, terms: tuple[float, ...]) -> float:
    """The conjugate's terms hold the targets, which are as large as the scores."""
    objective = here.objective
    size = sum(map(abs, terms)) + objective.loss.conjugate_floor * objective.design.n_rows
    return 2 * here.rounding_error + _ROUNDINGS * EPSILON * size


def _ridge_gap(here: Certificate, sums: RowSums, measures: "kernels.Measures") -> float:
    terms = here.sums.loss, sums.loss, -measures["alignment"] - sums.gradient[0] @ here.point[0]
    gap = abs(sum(terms)) + measures["penalty_gap"]
    if here.has_dual_point and here.gap < _WORTH_MIXING * gap:
        # Halfway to the point's own slopes, the loss's part is at most half, since it is convex.
        halfway = (sums.gradient + here.sums.gradient) / 2
        penalty_gap = kernels.measure(here.objective.compiled, here.point, halfway)["penalty_gap"]
        gap = min(gap, abs(sum(terms)) / 2 + penalty_gap)
    return gap + _rounding(here, terms)
