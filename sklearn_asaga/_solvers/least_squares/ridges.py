"""Ridge regression of many targets by one Cholesky factor of the smaller Gram matrix.

An ill-conditioned matrix is left to direct.py, which works on the rows.
"""

from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from ..._problem import Design
from ..._problem.cholesky import least_eigenvalue, lower_root, solve_with
from ..._problem.data.gram import dense_copy, self_product
from ..._problem.objective import WEAK_PIVOT
from ..._problem.optimality.batch import Verdicts
from ..._problem.optimality.certificate import sum_rounding
from ..._problem.penalty import PenaltyStack
from ..._problem.resources import blas_threads

# SciPy and NumPy each bring a BLAS, whose idle threads hold the other's up. Only a factor of so
# many rows makes up for that.
_THREADED_SIZE = 2048
# Rows are centred in their Gram matrix if the means' squares are at most so many times the rest.
_LARGEST_OFFSETS = 100


def _by_strength(l2: np.ndarray) -> Iterator[tuple[float, np.ndarray | slice]]:
    if (l2 == l2[0]).all():
        yield l2[0], slice(None)
    else:
        yield from ((strength, l2 == strength) for strength in np.unique(l2))


def solve_ridges(
    gram: np.ndarray, right: np.ndarray, l2: np.ndarray, factors: np.ndarray
) -> np.ndarray:
    """Solve (gram + l2 x factors) x = right for each row of `right`; NaN where digits are lost."""
    solutions = np.full(right.shape, np.nan)
    with blas_threads() if len(gram) < _THREADED_SIZE else nullcontext():
        for strength, chosen in _by_strength(l2):
            matrix, diagonal = gram.copy(), gram.diagonal() + strength * factors
            np.fill_diagonal(matrix, diagonal)
            root, least = lower_root(matrix), (strength * factors / diagonal).min()
            if root is not None and (
                least > WEAK_PIVOT or least_eigenvalue(root, diagonal) > WEAK_PIVOT
            ):
                solutions[chosen] = solve_with(root, right[chosen].T).T
    return solutions


def _rows_of(design: Design, slots: np.ndarray, units: np.ndarray | None) -> np.ndarray:
    """X itself where that costs few digits, or else a centred copy of the slots."""
    source, offsets = design.source, design.n_rows * (design.centres @ design.centres)
    is_whole = source.subset is None and source.values.dtype == np.float64 and units is None
    if is_whole and offsets <= _LARGEST_OFFSETS * design.spread.total:
        return source.values
    rows = dense_copy(design, slots, None)
    return rows if units is None else np.multiply(rows, units, out=rows)


def ridges_by_rows(
    design: Design, slots: np.ndarray, centred: np.ndarray, penalties: PenaltyStack
) -> tuple[np.ndarray, Verdicts]:
    """For dense rows that are fewer than the columns, and targets that have a row each.

    With A the rows in units of their penalty and K = A A', w = A' a and (K + l2) a = y. Then l2 a
    is a dual point, whose gap is half the square of what that equation misses by.
    """
    n_rows, l2, roots = design.n_rows, penalties.l2 * design.n_rows, design.root_weights
    roots = np.ones(n_rows) if roots is None else roots
    units = None if (penalties.factors == 1).all() else 1 / np.sqrt(penalties.factors)
    rows, targets = _rows_of(design, slots, units), centred * roots
    kernel = self_product(rows)
    if design.root_weights is not None:
        kernel *= np.outer(roots, roots)
    trace, along = kernel.trace(), roots * (design.fit_intercept / n_rows**0.5)
    # Centring the rows takes the direction `along` out of K.
    sums = kernel @ along
    outer = np.outer(along, sums - along * (sums @ along / 2))
    kernel -= outer
    kernel -= outer.T
    # The targets have nothing in that direction either, so any curvature will do there.
    system = np.outer(along, along * (kernel.trace() / n_rows), out=outer)
    system += kernel
    duals = solve_ridges(system, targets, l2, np.ones(n_rows))
    duals -= np.outer(duals @ along, along)
    coef, scores = (duals * roots) @ rows, duals @ kernel
    if rows.shape[1] > len(slots):
        coef = coef[:, slots - 1]
    if units is not None:
        coef *= units

    def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.einsum("ki,ki->k", first, second)

    residuals = targets - scores
    missed = residuals - l2[:, None] * duals
    size = trace * np.sqrt(dots(duals, duals)) + np.sqrt(dots(targets, targets))
    seen, unseen = np.sqrt(dots(missed, missed)), sum_rounding(len(slots)) * size
    miss = seen + unseen
    value = (dots(residuals, residuals) + l2 * dots(duals, scores)) / 2
    violation = miss * np.sqrt(design.squares[slots].max())
    return coef, Verdicts(
        value / n_rows, miss**2 / 2 / n_rows, violation / n_rows, seen <= unseen,
        dots(targets, targets) / 2 / n_rows,
    )  # fmt: skip
