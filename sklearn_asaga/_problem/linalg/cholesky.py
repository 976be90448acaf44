"""Cholesky factors of matrices that are positive definite, or would be but for rounding."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..data.gram import panel_height

# Added to a unit diagonal in turn, until rounding lets Cholesky through.
_JITTERS = (1e-14, 1e-11, 1e-8, 1e-4)
# LAPACK's estimate of an inverse's norm is seldom low by more than a factor of 3.
_ESTIMATE_MARGIN = 10


def lower_root(matrix: np.ndarray) -> np.ndarray | None:
    """L with L L' = matrix, which is taken over; None if there is none. Its upper part is junk.

    A large one is made a panel of columns at a time, since Ctrl-C waits for each call of LAPACK.
    """
    root, size = matrix.T, len(matrix)
    if (width := panel_height(size * size // 4)) >= size:
        root, failed = lapack.dpotrf(root, lower=True, overwrite_a=True, clean=False)
        return None if failed else root
    for first in range(0, size, width):
        own, below = slice(first, first + width), slice(first + width, None)
        root[first:, own] -= (root[own, :first] @ root[first:, :first].T).T
        root[own, own], failed = lapack.dpotrf(root[own, own], lower=True, clean=False)
        if failed:
            return None
        root[below, own] = linalg.blas.dtrsm(
            1.0, root[own, own], root[below, own], side=1, lower=1, trans_a=1
        )
    return root


def pivoted_root(matrix: np.ndarray, weak: float = -1.0) -> tuple[np.ndarray, np.ndarray]:
    """L, with a column for each pivot above `weak` or else rounding; and its rows' order."""
    root, order, rank, _ = lapack.dpstrf(matrix, tol=weak, lower=True)
    return np.tril(root[:, :rank]), order - 1


def solve_with(root: np.ndarray, right: np.ndarray) -> np.ndarray:
    return lapack.dpotrs(root, right, lower=True)[0]


def least_eigenvalue(root: np.ndarray | None, diagonal: np.ndarray) -> float:
    """At least, of the matrix once it is scaled to a unit diagonal.

    Its pivots do not tell: that of a small column which is the difference of two large ones
    consists of their rounding errors.
    """
    if root is None:
        return 0.0
    return lapack.dpocon(root / np.sqrt(diagonal)[:, None], 1.0, "L")[0] / _ESTIMATE_MARGIN


def cholesky(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The solver of a system that is positive definite but for rounding."""
    diagonal = matrix.diagonal()
    if len(matrix):
        plain = lower_root(matrix.copy())
        if plain is not None and (plain.diagonal() ** 2 > _JITTERS[0] / 2 * diagonal).all():
            return partial(solve_with, plain)
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(matrix)), where=diagonal > 0)
    balanced = matrix * scale * scale[:, None]
    for jitter in _JITTERS if len(matrix) else ():
        np.fill_diagonal(balanced, 1 + jitter)
        root = lower_root(balanced.copy())
        if root is not None and root.diagonal().min() ** 2 > _JITTERS[0] / 2:
            return lambda right: (scale * solve_with(root, (scale * right.T).T).T).T
    return np.zeros_like
