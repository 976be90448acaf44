"""Block conjugate gradients: a few systems with one Gram matrix, which may be singular."""

from collections.abc import Callable

import numpy as np

from ..data.design import MOST_FREQUENT
from ..objective import Objective, Operator
from .centred import CentredColumns, Times, dots
from .column_factor import ColumnFactor
from .effects import effects_inverse

# Exact arithmetic would need a step for each dimension. It gives up after this many for each.
_STEPS_PER_DIMENSION = 4
# It also gives up if the last half of its steps, and at least this many, made no progress.
_PATIENCE = 256
# Progress is a cut of the squared gradient to this share.
_PROGRESS = 0.9
# A squared gradient within this factor of its goal is near rounding error.
_NEAR_END = 1e4
# There, a rise by this factor means that rounding has taken over.
_RISE = 1e2
# A mix of directions that has less than this share of their curvature is rounding error.
_DEPENDENT = 1e-12


class Preconditioner:
    """Eliminates the largest category if there is one. Otherwise it scales each column.

    Either way the `frequent` ones, which may be nearly collinear, get a factor of their own.
    """

    def __init__(
        self,
        objective: Objective,
        columns: CentredColumns,
        factorise: Callable[[CentredColumns], ColumnFactor],
    ) -> None:
        design = columns.design
        squares = columns.squares - design.n_rows * columns.means**2
        self.units = np.maximum(squares, columns.roundings**2) ** -0.5
        places = np.flatnonzero(design.is_frequent(columns.slots))
        self.frequent = places[: MOST_FREQUENT if len(places) > 1 else 0]
        # Along centred columns, the intercept is a column that has no gradient.
        self._n_intercepts = int(design.fit_intercept)
        slots = np.pad(columns.slots, (self._n_intercepts, 0))
        self._effects = effects_inverse(
            objective, slots, design.source.weights, np.zeros(len(slots)), columns.precision
        )
        self.eliminates = self._effects is not None
        has_factor = len(self.frequent) and not self.eliminates
        self._factor = factorise(columns.some(self.frequent)) if has_factor else None

    def __call__(self, gradients: np.ndarray) -> np.ndarray:
        if self._effects:
            steps = self._effects(np.pad(gradients, ((0, 0), (self._n_intercepts, 0))))
            return steps[:, self._n_intercepts :]
        steps = gradients * self.units**2
        if self._factor is not None:
            steps[:, self.frequent] = self._factor.solve(gradients[:, self.frequent])
        return steps


def descend(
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
        ceiling = np.where(low < _NEAR_END * end, _RISE * low, np.inf)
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
