"""Block conjugate gradients: a few systems with one Gram matrix, which may be singular."""

import numpy as np

from ..objective import Operator
from .column_factor import Times, dots

# Exact arithmetic would need a step for each dimension. It gives up after this many for each.
_STEPS_PER_DIMENSION = 4
# It also gives up if the last half of its steps, and at least this many, made no progress.
_PATIENCE = 256
# Progress is a cut of the squared gradient to this share.
_PROGRESS = 0.9
# Rounding has taken over if the squared gradient rises by this factor, and also by the factor that
# it still had to fall.
_RISE = 1e2
# A mix of directions that has less than this share of their curvature is rounding error.
_DEPENDENT = 1e-12


def conjugate_gradients(
    times: Times,
    gradients: np.ndarray,
    ends: np.ndarray,
    precondition: Operator,
    measure: Operator | None = None,
) -> tuple[np.ndarray, int]:
    """The steps that cancel each of these gradients, and the number of passes that they took.

    A gradient g is done once g . measure(g) is below its end; by default that is `precondition`.
    Each system uses the directions of all, which saves most iterations.
    """
    best, lowest = np.zeros(gradients.shape), np.full(len(ends), np.inf)
    running, improved_at = np.arange(len(ends)), np.zeros(len(ends))
    residuals, steps = -gradients, best.copy()
    directions = products = best[:0]
    for count in range(_PATIENCE + _STEPS_PER_DIMENSION * gradients.shape[1]):
        scaled = precondition(residuals)
        errors = dots(residuals, measure(residuals) if measure else scaled)
        low, end = lowest[running], ends[running]
        is_better = (errors < _PROGRESS * low) | (errors <= end)
        better = running[is_better]
        best[better], lowest[better] = steps[is_better], errors[is_better]
        improved_at[better] = count
        with np.errstate(all="ignore"):
            ceiling = low * np.fmax(_RISE, low / end)
        goes_on = (end < errors) & (errors < ceiling)
        goes_on &= count - improved_at[running] < np.maximum(improved_at[running], _PATIENCE)
        goes_on |= not count  # one step still gains digits in a weak direction
        if not goes_on.all():
            running, residuals = running[goes_on], residuals[goes_on]
            steps, scaled = steps[goes_on], scaled[goes_on]
        if not len(running):
            break
        directions = scaled - (scaled @ products.T) @ directions
        products, squares = times(directions)
        mixing = _orthonormalising(directions @ products.T, squares)
        directions, products = mixing @ directions, mixing @ products
        lengths = residuals @ directions.T
        steps += lengths @ directions
        residuals -= lengths @ products
    return best, count


def _orthonormalising(gram: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """The mixes of some directions whose scores are orthonormal. There may be fewer."""
    units = np.where(squares > 0, squares, np.inf) ** -0.5
    scaled = gram * units * units[:, None]
    np.fill_diagonal(scaled, squares > 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled))
    is_kept = values > _DEPENDENT
    return (vectors[:, is_kept] * values[is_kept] ** -0.5).T * units
