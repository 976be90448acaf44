"""The best intercept for given coefficients, by Newton's method in a trust region."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import NamedTuple, Protocol

import numpy as np

from .data.design import Design
from .losses import Constant, Loss
from .resources import blas_threads

EPSILON = float(np.finfo(np.float64).eps)
# This and the next are in the loss's `score_unit`. Beyond this, its curvature says little.
_FIRST_RADIUS = 4.0
# The search ends at a trust region too small to change the loss.
_SMALLEST_RADIUS = 1e-9
# A step that fails shrinks the trust region to this share of its length.
_RADIUS_CUT = 0.25
# The error after a step is about its square, and so below rounding.
_LAST_STEP = 3e-8
# Enough for a radius that doubles to cross any score.
_MOST_STEPS = 100
# A summed slope may be off by this multiple of the machine's precision.
_SLOPE_ROUNDINGS = 8
# A summed loss may be off by this multiple of the machine's precision.
_LOSS_ROUNDINGS = 450
# On shards a slope within this multiple of its worst rounding stays. A certificate allows twice it.
_WORTH_AN_EXCHANGE = 60
# Keeps the step finite where every row is certain.
_LEAST_CURVATURE = 1e-200
# Keeps the system regular, although a shift of all classes changes nothing.
_DIAGONAL_BOOST = 1 + 1e-12
# BLAS starts no threads for a system of up to this many classes.
_FEW_CLASSES = 32


class RowSums(NamedTuple):
    """What a pass over the rows finds, which holds under any penalty."""

    loss: float
    shrink_cost: float
    squared_slopes: float
    intercept_gradient: np.ndarray
    intercept_hessian: np.ndarray  # for the softmax, the sum of p p' below the diagonal
    gradient: np.ndarray  # of the loss


# The sums once a shift is added to the intercept: with the gradient if asked, else with the
# intercept's Hessian.
AlongIntercept = Callable[[np.ndarray, bool], RowSums]


class _Rows(Protocol):
    """What is needed here of an Objective."""

    design: Design
    loss: Loss
    n_outputs: int
    width: int

    @property
    def is_sharded(self) -> bool: ...

    @property
    def is_least_squares(self) -> bool: ...

    def along_constants(self) -> AlongIntercept: ...


def newton_step(sums: RowSums, n_classes: int) -> np.ndarray:
    slope = sums.intercept_gradient
    if n_classes == 1:
        return -slope / max(sums.intercept_hessian[0, 0], _LEAST_CURVATURE)
    pairs = np.tril(sums.intercept_hessian[:n_classes, :n_classes], -1)
    pairs += pairs.T
    diagonal = pairs.sum(axis=1)
    # Only differences between classes matter: hold the best determined one still.
    others = np.delete(np.arange(n_classes), diagonal.argmax())
    hessian = np.diag(diagonal * _DIAGONAL_BOOST + _LEAST_CURVATURE) - pairs
    step = np.zeros(len(slope))
    with blas_threads() if n_classes > _FEW_CLASSES else nullcontext():
        step[others] = -np.linalg.solve(hessian[others][:, others], slope[others])
    step[:n_classes] -= step[:n_classes].mean()
    return step


def best_shift(
    objective: _Rows, sums_at: AlongIntercept, null_value: float
) -> tuple[np.ndarray, float]:
    """Return the change that makes the intercept optimal, and the loss without it."""
    unit = objective.loss.score_unit
    shift, radius = np.zeros(objective.width), _FIRST_RADIUS * unit
    first = sums = sums_at(shift, False)
    for _ in range(_MOST_STEPS):
        if not np.isfinite(sums.loss):
            break
        slope, n_rows = np.abs(sums.intercept_gradient).max(), objective.design.n_rows
        noise = _SLOPE_ROUNDINGS * EPSILON * np.sqrt(sums.squared_slopes * n_rows)
        if objective.is_sharded and slope <= _WORTH_AN_EXCHANGE * noise * n_rows**0.5:
            break
        step = newton_step(sums, objective.n_outputs)
        size = np.abs(step).max()
        if objective.is_least_squares or size < _LAST_STEP * unit:
            return shift + step, first.loss
        if slope <= noise or radius < _SMALLEST_RADIUS * unit:
            break
        step *= min(1.0, radius / size)
        trial = sums_at(shift + step, False)
        if trial.loss <= sums.loss + _LOSS_ROUNDINGS * EPSILON * (sums.loss + null_value):
            shift, sums, radius = shift + step, trial, 2 * radius
        else:
            radius = min(radius, size) * _RADIUS_CUT
    return shift, first.loss


def best_constant(objective: _Rows, guess: Constant, improves: bool = True) -> Constant:
    """The best model without features where there is no formula for it, or the guess as it is."""
    n_rows, sums_at = objective.design.n_rows, objective.along_constants()
    scores = np.zeros(objective.width)
    scores[: objective.n_outputs] = guess.scores
    if objective.design.fit_intercept and improves:
        scores += best_shift(
            objective, lambda shift, _: sums_at(scores + shift, False), n_rows * guess.mean_loss
        )[0]
    sums = sums_at(scores, False)
    slope_size = (sums.squared_slopes / n_rows) ** 0.5
    return Constant(scores[: objective.n_outputs], sums.loss / n_rows, slope_size)
