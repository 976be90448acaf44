"""What a point needs before it is returned: exact zeros, and a dual point."""

import math

import numpy as np

from .._kernels import kernels
from .._problem import Certificate, certify
from .newton import Newton
from .settings import Settings

# Zeroing some coefficients can make others spurious, though seldom twice.
_MOST_ZEROINGS = 3
# A separating column's gradient falls by e a step, and must reach a few times its rounding error.
_MOST_NEWTON_STEPS, _CLOSE_TO_ROUNDING = 50, 10


def polished(here: Certificate) -> Certificate:
    if not math.isfinite(here.value):
        return here
    here, objective = _with_exact_zeros(here), here.objective
    if objective.has_free_columns:
        return _with_free_columns_optimal(here)
    if objective.penalised and here.given is None and not here.has_dual_point:
        return certify(objective, here.point.copy(), best_intercept=True)
    return here


def _with_exact_zeros(here: Certificate) -> Certificate:
    """Threads that add up their changes leave tiny values where there should be zeros."""
    for _ in range(_MOST_ZEROINGS):
        if not here.n_spurious:
            break
        point = here.point.copy()
        kernels.measure(here.objective.compiled, point, here.sums.gradient, zero_spurious=True)
        zeroed = certify(here.objective, point)
        if not zeroed.is_no_worse_than(here):
            break
        here = zeroed
    return here


def _with_free_columns_optimal(here: Certificate) -> Certificate:
    """Like the intercept, unpenalised columns must be optimal before there is a dual point."""
    objective = here.objective
    newton = Newton(objective, Settings())
    slots = np.flatnonzero((objective.factors == 0) & objective.design.usable)
    for _ in range(_MOST_NEWTON_STEPS):
        if here.free_over_rounding <= _CLOSE_TO_ROUNDING:
            break
        there = newton.step_from(here, slots)
        if there.value >= here.value and there.free_over_rounding >= here.free_over_rounding:
            break
        here = there
    return here
