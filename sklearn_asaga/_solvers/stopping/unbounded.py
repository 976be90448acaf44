"""Where the classes are separable: which coefficients have no optimum, and whether the rest do.

Each of Newton's steps then adds about 1 to the separated rows' margins, while its effect on the
other rows dies away.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._problem import Certificate, Objective, certify
from ..._problem.linalg.factor import Factor
from ..._problem.optimality.separation import one_sided_slots, separates
from ..._problem.resources import blas_threads
from ..descent.newton import Newton
from ..settings import Settings

# The separated rows' pull on the others falls by e a step, so it takes many steps to vanish.
_MOST_STEPS = 30
# Without a matrix, a step is far dearer.
_MOST_STEPS_WITHOUT_MATRIX = 8
# The other rows have settled once a step changes their scores by less than this norm.
_SETTLED = 0.01
# A column without an optimum changes the scores by a norm of about 1 or more, which is well above
# this.
_UNBOUNDED = 0.1
# A step that raises no margin by this much is not one of those.
_LEAST_RISE = 0.5
# A model that has gone so far that its separated rows have no curvature left is scaled by this.
_STEP_BACK = 0.25


class Unbounded(NamedTuple):
    columns: np.ndarray  # of X, rising: those that are known to have no optimum
    is_complete: bool  # whether all others have one
    leaves_some: bool = False  # whether there are such others


def find_unbounded(here: Certificate) -> tuple[Certificate, Unbounded]:
    """Step on until only the separated rows move; return that point too, if it is better."""
    objective, is_free = here.objective, here.objective.is_free
    if separates(objective, here.point):
        return here, Unbounded(_columns(objective, is_free), True)
    slots, there, newton = np.flatnonzero(is_free), here, Newton(objective, Settings())
    has_matrix = math.isfinite(objective.hessian_cost(len(slots)))
    if objective.penalty.is_active:
        # For the sake of the dual point, it was taken as far as rounding allows.
        there = certify(objective, here.point * np.where(is_free, _STEP_BACK, 1.0)[:, None])
    for _ in range(_MOST_STEPS if has_matrix else _MOST_STEPS_WITHOUT_MATRIX):
        before, there = there, newton.step_from(there, slots)
        lowest, highest = objective.margin_range(move := there.point - before.point)
        if highest > _LEAST_RISE and -lowest * objective.design.n_rows**0.5 < _SETTLED:
            found = _columns(objective, _moved_by(objective, move, has_matrix))
            if not objective.penalty.is_active:
                here = replace(there, separable=True)
            return here, Unbounded(found, True, len(found) < objective.design.n_features)
        if not move.any():
            break
    if there.value < here.value and not objective.penalty.is_active:
        here = replace(there, separable=True)
    return here, Unbounded(_columns(objective, one_sided_slots(objective)), False)


def _columns(objective: Objective, marks: np.ndarray) -> np.ndarray:
    return np.sort(objective.design.columns[1:][marks[1:]])


def _moved_by(objective: Objective, move: np.ndarray, has_matrix: bool) -> np.ndarray:
    """Mark the slots that the move needs."""
    slots, moves = np.flatnonzero(objective.is_free), move[:, : objective.n_outputs].copy()
    if objective.n_outputs > 1:
        moves -= moves.mean(axis=1, keepdims=True)
    if has_matrix:
        # With an indicator for every level, a factorisation spreads one level's move over them all.
        with blas_threads():
            factor = Factor.at(objective, objective.null_point(), slots, np.zeros(len(slots)))
        moves[slots] = np.column_stack([factor.sparsest(each) for each in moves[slots].T])
    return np.abs(moves).max(axis=1) * objective.design.squares**0.5 > _UNBOUNDED
