"""A second dual point: the slopes that SAGA remembers.

A point's own slopes carry the noise of its last steps, which a weak ridge magnifies in the gap.
The memories are spread over an epoch, and their gap is often a tenth of that or less.
"""

from dataclasses import replace

import numpy as np

from .._kernels import kernels
from .certificate import AS_GOOD_AS_ZERO, Certificate
from .intercept import EPSILON, newton_step
from .local import LocalObjective

# Multiples of the machine's precision that the dual value's terms may lose.
_ROUNDINGS = 64
# Halfway, a quarter of the point's own gap is left, so that must be within this factor.
_WORTH_MIXING = 4


def with_memories(here: Certificate, memories: np.ndarray) -> Certificate:
    """The certificate with the smallest gap of the two dual points and their mean."""
    objective = here.objective
    assert isinstance(objective, LocalObjective)
    is_ridge = objective.l2 > 0 and objective.penalised and not objective.has_free_columns
    if not (is_ridge and np.isfinite(here.value)):
        return here
    shift = np.zeros(objective.width)
    if objective.design.fit_intercept:
        # They must sum to 0. Their sum is linear in the shift, so one step gets there.
        shift = newton_step(objective.remembered(memories, shift, False), objective.n_outputs)
    sums = objective.remembered(memories, shift, True)
    measures = kernels.measure(objective.compiled, here.point, sums.gradient)
    if not measures["free_violation"] <= AS_GOOD_AS_ZERO * here.gradient_rounding:
        return here
    terms = here.sums.loss, sums.loss, -measures["alignment"]
    # The conjugate's terms hold the targets, which are as large as the scores.
    rounding = 2 * here.rounding_error + _ROUNDINGS * EPSILON * sum(map(abs, terms))
    gap = abs(sum(terms)) + measures["penalty_gap"]
    if here.has_dual_point and here.gap < _WORTH_MIXING * gap:
        # Halfway to the point's own slopes, the loss's part is at most half, since it is convex.
        halfway = (sums.gradient + here.sums.gradient) / 2
        penalty_gap = kernels.measure(objective.compiled, here.point, halfway)["penalty_gap"]
        gap = min(gap, abs(sum(terms)) / 2 + penalty_gap)
    gap += rounding
    return replace(here, gap=gap, expected_gap=gap) if gap < here.gap else here
