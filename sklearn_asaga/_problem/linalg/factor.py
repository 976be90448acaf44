"""Solve with the Hessian, however nearly collinear its columns are.

Forming X' D X squares the condition number, so a direction in which the columns cancel to 1e-8 is
lost in it. Where the matrix has such weak directions, it is measured again on the rows, in a basis
that stretches them. This is repeated Cholesky QR, and like any sum over rows it works on shards.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
from scipy import linalg, sparse

from ..objective import WEAK_PIVOT, Objective
from .cholesky import cholesky
from .null_space import NullSpace

T = TypeVar("T")

# Each pass resolves as much as a weak pivot again, so three resolve columns that cancel to 3e-14 of
# their size. Beyond that they differ by rounding alone.
_PASSES = 3
# Pivots above this share of their diagonal have enough digits not to be measured again.
_SOUND_PIVOT = 1e-7
# Among solutions with the least penalty, free columns are kept short too, at this share of a ridge.
_FREE_WEIGHT = 1e-14


def _kept(objective: Objective, name: str, inputs: list, make: Callable[[], T]) -> T:
    """The Hessian of least squares is the same at every point, and for every target."""
    return objective.cache.get(name, inputs, make) if objective.is_least_squares else make()


def loss_hessian(objective: Objective, point: np.ndarray, slots: np.ndarray) -> np.ndarray:
    return _kept(objective, "hessian", [slots], lambda: objective.hessian_matrix(point, slots))


class _Resolved(NamedTuple):
    hessian: np.ndarray  # in the basis
    basis: np.ndarray | None = None  # None for the slots themselves
    null_vectors: np.ndarray | None = None  # what the basis leaves out


def _resolve(
    objective: Objective, point: np.ndarray, slots: np.ndarray, matrix: np.ndarray, ridge: Any
) -> _Resolved:
    """The loss's `matrix` plus the `ridge` matrix, in a basis that has no weak direction."""
    n_classes, sizes = objective.n_outputs, objective.design.sizes_of(slots)
    scale = (objective.curvature.largest * sizes + ridge.diagonal()) ** -0.5

    def with_ridge(loss_part: np.ndarray, ridge_part: Any) -> np.ndarray:
        total = loss_part.copy()
        np.einsum("ukvk->kuv", total.reshape((len(slots), n_classes) * 2))[...] += ridge_part
        return total

    found = _Resolved(with_ridge(matrix, ridge.toarray() if sparse.issparse(ridge) else ridge))
    basis, gram = np.diag(scale), _over_classes(found.hessian, n_classes) * scale * scale[:, None]
    for done in range(1, _PASSES + 1):
        order, root, rank = _pivoted_root(gram)
        if rank == len(slots) or not np.isfinite(root).all():
            break
        stretched = linalg.solve_triangular(root, basis[:, order].T, trans="T").T
        if done == _PASSES:
            hessian = found.hessian[np.ix_(*[objective.cells(order[:rank])] * 2)]
            return _Resolved(hessian, basis[:, order[:rank]], stretched[:, rank:])
        basis = stretched
        has_digits = root.diagonal()[:rank] ** 2 > _SOUND_PIVOT * gram.diagonal()[order[:rank]]
        if has_digits.all() and (times := objective.hessian_product(point, slots)):
            # The other directions are orthonormal already, to the digits that a step needs.
            weak, hessian = basis[:, rank:], np.eye(len(slots))
            hessian[:, rank:] = basis.T @ (times(weak) + ridge @ weak)
            hessian[rank:, :rank] = hessian[:rank, rank:].T
            hessian[rank:, rank:] = (hessian[rank:, rank:] + hessian[rank:, rank:].T) / 2
        else:
            matrix = objective.hessian_matrix(point, slots, basis)
            hessian = with_ridge(matrix, basis.T @ (ridge @ basis))
        found = _Resolved(hessian, basis)
        gram = _over_classes(found.hessian, n_classes)
    return found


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
        n_classes, self.ridge = objective.n_outputs, ridge
        self.null_space: NullSpace | None = None
        # If dependent columns were taken out: the model of least penalty for each one that is left.
        self.spread: np.ndarray | None = None
        if objective.ridge_is_firm:
            found = _Resolved(matrix.copy())
            np.fill_diagonal(found.hessian, matrix.diagonal() + ridge.repeat(n_classes))
        else:
            found = _resolve(objective, point, slots, matrix, sparse.diags(ridge))
            is_ridge = objective.is_least_squares and objective.penalty.is_smooth and ridge.any()
            is_unshifted = np.array_equal(ridge, objective.penalty.ridge[slots])
            if is_ridge and is_unshifted and found.basis is not None:
                found = self._without_dependent_columns(objective, point, slots, matrix) or found
            if found.null_vectors is not None and self.spread is None:
                self.null_space = NullSpace(
                    objective.design, slots, found.null_vectors, 1.0 * (slots > 0)
                )
        hessian, self.basis = np.ascontiguousarray(found.hessian), found.basis
        if n_classes > 1:
            # The loss is blind to what all classes share, which `step` leaves to the ridge alone.
            shared = _over_classes(hessian, n_classes)[:, None, :, None] / n_classes**2
            hessian.reshape((len(shared), n_classes) * 2)[...] += shared
        self._solve = cholesky(hessian)

    def _without_dependent_columns(
        self, objective: Objective, point: np.ndarray, slots: np.ndarray, matrix: np.ndarray
    ) -> _Resolved | None:
        """Where columns cancel, the gradient is rounding error, which a weak ridge would magnify.

        So the loss sees only the independent columns, and the ridge alone shares their
        coefficients out.
        """
        ridge = self.ridge
        vectors = _resolve(objective, point, slots, matrix, sparse.diags(0 * ridge)).null_vectors
        if vectors is None:
            return None
        weights = np.maximum(ridge, _FREE_WEIGHT * ridge[ridge > 0].min()) * (slots > 0)
        self.null_space = NullSpace(objective.design, slots, vectors, weights)
        kept = self.null_space.others
        self.spread = spread = self.null_space.shortest(np.eye(len(slots))[:, kept])
        own_ridge = (spread.T * ridge) @ spread
        return _resolve(objective, point, slots[kept], matrix[np.ix_(kept, kept)], own_ridge)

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
        null_space, ridge = self.null_space, self.ridge[:, None]
        if null_space is not None and self.spread is not None:
            of_loss = (slope - ridge * start)[null_space.others]
            step = self.spread @ self._in_basis(-of_loss - self.spread.T @ (ridge * start))
            return step + (null_space.shortest(start) - start)
        is_softmax = slope.shape[1] > 1
        step = self._in_basis(slope.mean(axis=1, keepdims=True) - slope if is_softmax else -slope)
        step = step if null_space is None else null_space.shortest(step)
        if is_softmax:
            step -= (ridge > 0) * start.mean(axis=1, keepdims=True)
        return step

    def _in_basis(self, right: np.ndarray) -> np.ndarray:
        right = right if self.basis is None else self.basis.T @ right
        solution = self._solve(right.ravel()).reshape(right.shape)
        return solution if self.basis is None else self.basis @ solution


def _over_classes(hessian: np.ndarray, n_classes: int) -> np.ndarray:
    return np.einsum("ukvk->uv", hessian.reshape((len(hessian) // n_classes, n_classes) * 2))


def _pivoted_root(gram: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """R with R' R = gram[order][:, order], but WEAK_PIVOT I for what is left beyond the rank."""
    root, order, rank, _ = linalg.lapack.dpstrf(gram, tol=WEAK_PIVOT)
    rank *= bool(gram.diagonal().max() > WEAK_PIVOT)  # LAPACK never refuses the first pivot
    root = np.triu(root)
    root[rank:] = WEAK_PIVOT**0.5 * np.eye(len(gram))[rank:]
    return order - 1, root, rank
