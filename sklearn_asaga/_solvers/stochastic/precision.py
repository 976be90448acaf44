"""Where SAGA on blocks may work in float32: in its copy of X's values, and in wide records.

The certificate always reads X itself, in float64. So too little precision costs epochs, and never
gives a wrong result.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..._problem import LocalObjective
from ..._problem.optimality.certificate import duality_gap

# Values are copied as float32 until the variance falls to this share of the targets' size, which is
# a hundred times the square of their rounding.
_VALUES_SHOW = 1e-12
# Records are rounded again in every step, so that shows sooner.
_RECORDS_SHOW = 1e-10
# Mean squares of columns between which float32 neither overflows nor loses digits.
_VALUE_SQUARES = 1e-50, 1e50
# Records hold products of several such sizes, so each must lie in this narrower range.
_RECORD_SIZES = 1e-12, 1e12
# Rounding has led the sums astray once the true ones are this much further from the optimum.
_ASTRAY = 2.0


def _are_within(limits: tuple[float, float], *sizes: float) -> bool:
    return all(limits[0] <= size <= limits[1] for size in sizes)


def values_fit_single(objective: LocalObjective) -> bool:
    design = objective.design
    squares = design.spread.least / design.n_rows, design.spread.most / design.n_rows
    return _are_within(_VALUE_SQUARES, *squares)


def records_fit_single(objective: LocalObjective) -> bool:
    design, penalty = objective.design, objective.penalty
    if objective.width == 1:
        return False
    sizes = [design.spread.least, design.spread.most / design.n_rows]
    sizes.append(objective.target_size / design.n_rows)
    if penalty.is_active:
        _, least, most = kernels.spread_of(penalty.factors, objective.n_threads)
        strengths = filter(None, (penalty.l1, penalty.l2))
        sizes += [strength * factor for strength in strengths for factor in (least, most)]
    return _are_within(_RECORD_SIZES, *sizes)


def rounding_shows(objective: LocalObjective, variance: float, in_records: bool) -> bool:
    return variance < (_RECORDS_SHOW if in_records else _VALUES_SHOW) * objective.target_size


def penalty_gap(objective: LocalObjective, measures: Mapping[str, Any]) -> Any:
    """The penalty's part of the memories' gap, for each problem, by the measures of their sums."""
    return duality_gap(measures, 0.0, 0.0, objective.penalty.l1 > 0, objective.penalty.l2 > 0)


def sums_are_astray(
    objective: LocalObjective, point: np.ndarray, kept: np.ndarray, true: np.ndarray
) -> bool:
    """Whether the steps have made good an error of the `kept` sums, and not of the `true` ones."""
    measures = (kernels.measure(objective.compiled, point, each) for each in (kept, true))
    if objective.penalty.covers_all:
        seen, real = (penalty_gap(objective, each) for each in measures)
    else:
        seen, real = (each["norm_violation"] ** 2 for each in measures)
    return bool(np.any(real > _ASTRAY * seen))
