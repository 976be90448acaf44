"""Solve with the Hessian, however nearly collinear its columns are.

Forming X' D X squares the condition number, so a direction in which the columns cancel to 1e-8 is
lost in it. Where the matrix has such weak directions, it is formed again from the rows, in a basis
that stretches them. This is repeated Cholesky QR, and like any sum over rows it works on shards.
"""

from collections.abc import Callable
from typing import TypeVar

import numpy as np
from scipy import linalg

from .objective import WEAK_PIVOT, Objective

T = TypeVar("T")

# Each pass resolves as much as a weak pivot again, so three resolve columns that cancel to 3e-14 of
# their size. Beyond that they differ by rounding alone.
_PASSES = 3
# Added to a unit diagonal in turn, until rounding lets Cholesky through.
_JITTERS = (1e-14, 1e-11, 1e-8, 1e-4)


def _kept(objective: Objective, name: str, inputs: list, make: Callable[[], T]) -> T:
    """The Hessian of least squares is the same at every point, and for every target."""
    return objective.cache.get(name, inputs, make) if objective.is_least_squares else make()


def loss_hessian(objective: Objective, point: np.ndarray, slots: np.ndarray) -> np.ndarray:
    return _kept(objective, "hessian", [slots], lambda: objective.hessian_matrix(point, slots))


def cholesky(matrix: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The solver of a system that is positive definite but for rounding."""
    diagonal = matrix.diagonal()
    if len(matrix):
        plain, failed = linalg.lapack.dpotrf(matrix.T, lower=True, clean=False)
        if not failed and (plain.diagonal() ** 2 > _JITTERS[0] / 2 * diagonal).all():
            return lambda right: linalg.lapack.dpotrs(plain, right, lower=True)[0]
    scale = np.divide(1, np.sqrt(diagonal), out=np.zeros(len(matrix)), where=diagonal > 0)
    balanced = matrix * scale * scale[:, None]
    for jitter in _JITTERS if len(matrix) else ():
        np.fill_diagonal(balanced, 1 + jitter)
        root, failed = linalg.lapack.dpotrf(balanced.T, lower=True, clean=False)
        if not failed and root.diagonal().min() ** 2 > _JITTERS[0] / 2:
            return lambda right: scale * linalg.lapack.dpotrs(root, scale * right, lower=True)[0]
    return np.zeros_like


class Factor:
    """The loss's Hessian over some slots, plus a ridge for each slot."""

    def __init__(
        self,
        objective: Objective,
        point: np.ndarray,
        slots: np.ndarray,
        ridge: np.ndarray,
        matrix: np.ndarray,
    ) -> None:
        n_classes = objective.n_outputs
        self.ridge, self.is_column = ridge, slots > 0
        self.basis: np.ndarray | None = None
        self.null_space: np.ndarray | None = None
        hessian = matrix.copy()
        np.fill_diagonal(hessian, matrix.diagonal() + ridge.repeat(n_classes))
        if not objective.ridge_is_firm:
            hessian = self._resolve(objective, point, slots, hessian)
        if n_classes > 1:
            # The loss is blind to what all classes share, which `step` leaves to the ridge alone.
            shared = _over_classes(hessian, n_classes)[:, None, :, None] / n_classes**2
            hessian.reshape((len(shared), n_classes) * 2)[...] += shared
        self._solve = cholesky(hessian)

    def _resolve(
        self, objective: Objective, point: np.ndarray, slots: np.ndarray, hessian: np.ndarray
    ) -> np.ndarray:
        """The Hessian again, in a basis in which it has no weak direction."""
        design, n_classes, ridge = objective.design, objective.n_outputs, self.ridge
        # A column's rounding error is relative to its size before centring.
        sizes = design.squares[slots] + design.n_rows * design.centres_of(slots) ** 2
        scale = (objective.curvature.largest * sizes + ridge) ** -0.5
        basis, gram = np.diag(scale), _over_classes(hessian, n_classes) * scale * scale[:, None]
        for done in range(1, _PASSES + 1):
            order, root, rank = _pivoted_root(gram)
            if rank == len(slots) or not np.isfinite(root).all():
                break
            stretched = linalg.solve_triangular(root, basis[:, order].T, trans="T").T
            if done == _PASSES:
                self.basis, self.null_space = basis[:, order[:rank]], stretched[:, rank:]
                hessian = hessian[np.ix_(*[objective.cells(order[:rank])] * 2)]
                break
            self.basis = basis = stretched
            hessian = objective.hessian_matrix(point, slots, basis)
            hessian += np.kron((basis.T * ridge) @ basis, np.eye(n_classes))
            gram = _over_classes(hessian, n_classes)
        return np.ascontiguousarray(hessian)

    @classmethod
    def at(
        cls,
        objective: Objective,
        point: np.ndarray,
        slots: np.ndarray,
        ridge: np.ndarray,
        matrix_of: Callable[[Objective, np.ndarray, np.ndarray], np.ndarray] = loss_hessian,
    ) -> "Factor":
        inputs = [slots, ridge, matrix_of(objective, point, slots)]
        return _kept(objective, "factor", inputs, lambda: cls(objective, point, *inputs))

    def step(self, start: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Newton's step, as (slots, classes). Of several, the one that moves the columns least."""
        is_softmax = slope.shape[1] > 1
        right = slope.mean(axis=1, keepdims=True) - slope if is_softmax else -slope
        right = right if self.basis is None else self.basis.T @ right
        solution = self._solve(right.ravel()).reshape(right.shape)
        solution = solution if self.basis is None else self.basis @ solution
        if self.null_space is not None:
            null_space, columns = self.null_space, self.is_column
            solution -= null_space @ linalg.lstsq(null_space[columns], solution[columns])[0]
        if is_softmax:
            solution -= (self.ridge > 0)[:, None] * start.mean(axis=1, keepdims=True)
        return solution


def _over_classes(hessian: np.ndarray, n_classes: int) -> np.ndarray:
    return np.einsum("ukvk->uv", hessian.reshape((len(hessian) // n_classes, n_classes) * 2))


def _pivoted_root(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """R with R' R = gram[order][:, order], but WEAK_PIVOT I for what is left beyond the rank."""
    root, order, rank, _ = linalg.lapack.dpstrf(gram, tol=WEAK_PIVOT)
    rank *= bool(gram.diagonal().max() > WEAK_PIVOT)  # LAPACK never refuses the first pivot
    root = np.triu(root)
    root[rank:] = WEAK_PIVOT**0.5 * np.eye(len(gram))[rank:]
    return order - 1, root, rank
