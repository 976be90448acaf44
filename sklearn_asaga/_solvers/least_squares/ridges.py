"""Ridge regression of many targets by one Cholesky factor of the smaller Gram matrix.

An ill-conditioned matrix is left to direct.py, which works on the rows.
"""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext

import numpy as np

from ..._problem import Design
from ..._problem.linalg.cholesky import least_eigenvalue, lower_root, solve_with
from ..._problem.linalg.row_kernel import RowKernel
from ..._problem.objective import WEAK_PIVOT
from ..._problem.optimality.batch import Verdicts, certify_duals
from ..._problem.penalty import PenaltyStack
from ..._problem.resources import blas_threads

# SciPy and NumPy each bring a BLAS, whose idle threads hold the other's up. Only a factor of this
# many rows makes up for that.
_THREADED_SIZE = 2048


def blas_threads_for(size: int) -> AbstractContextManager[None]:
    """For factorising a matrix of `size` rows."""
    return blas_threads() if size < _THREADED_SIZE else nullcontext()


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
    with blas_threads_for(len(gram)):
        for strength, chosen in _by_strength(l2):
            matrix, diagonal = gram.copy(), gram.diagonal() + strength * factors
            np.fill_diagonal(matrix, diagonal)
            root, least = lower_root(matrix), (strength * factors / diagonal).min()
            if root is not None and (
                least > WEAK_PIVOT or least_eigenvalue(root, diagonal) > WEAK_PIVOT
            ):
                solutions[chosen] = solve_with(root, right[chosen].T).T
    return solutions


def ridges_by_rows(
    design: Design,
    slots: np.ndarray,
    kernel: RowKernel,
    centred: np.ndarray,
    penalties: PenaltyStack,
) -> tuple[np.ndarray, Verdicts]:
    """For rows that are fewer than the columns, and targets that have a row each.

    With A the rows in units of their penalty and K = A A', w = A' a and (K + l2) a = y.
    """
    n_rows, l2 = design.n_rows, penalties.l2 * design.n_rows
    targets, along, matrix = centred * kernel.roots, kernel.along, kernel.matrix
    # The targets have nothing `along` either, so any curvature will do there.
    system = np.outer(along, along * (matrix.trace() / n_rows))
    system += matrix
    duals = solve_ridges(system, targets, l2, np.ones(n_rows))
    duals -= np.outer(duals @ along, along)
    verdicts = certify_duals(kernel, targets, l2, duals, design.squares[slots])
    return kernel.coefficients(duals), verdicts
