"""Newton's step from the Hessian matrix and a ridge, however nearly collinear the columns are."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from ..objective import Objective
from .cholesky import cholesky
from .column_factor import ColumnFactor, dots
from .null_space import NullSpace, noise_of

T = TypeVar("T")

# Among solutions with the least penalty, free columns are kept short too, at this share of a ridge.
_FREE_WEIGHT = 1e-14
# The intercept's scale is cut to this share, so that it is the first pivot. Each category then has
# a null vector of its own.
_INTERCEPT_SCALE = 1e-3


def _kept(objective: Objective, name: str, inputs: list, make: Callable[[], T]) -> T:
    """The Hessian of least squares is the same at every point, and for every target."""
    return objective.cache.get(name, inputs, make) if objective.is_least_squares else make()


def loss_hessian(objective: Objective, point: np.ndarray, slots: np.ndarray) -> np.ndarray:
    return _kept(objective, "hessian", [slots], lambda: objective.hessian_matrix(point, slots))


def _column_factor(
    objective: Objective, point: np.ndarray, slots: np.ndarray, matrix: np.ndarray, ridge: Any
) -> ColumnFactor:
    """Of the loss's `matrix`, summed over the classes, plus the `ridge` matrix."""
    design, bound = objective.design, objective.curvature.largest

    def times(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points, of_ridge = np.zeros((design.n_slots, len(vectors))), vectors @ ridge
        points[slots] = vectors.T
        products, squares = objective.gram_product(points, point)
        return products[slots].T + of_ridge, squares + dots(vectors, of_ridge)

    squares = objective.curvature_bounds(slots) * np.where(slots > 0, 1.0, _INTERCEPT_SCALE)
    return ColumnFactor(
        _over_classes(matrix, objective.n_outputs) + ridge, squares + ridge.diagonal(),
        noise_of(bound * design.sizes_of(slots) + ridge.diagonal()), times, design.n_rows,
    )  # fmt: skip


def _solve_by(columns: ColumnFactor, right: np.ndarray) -> np.ndarray:
    return columns.solve(right.T).T


class Factor:
    """The loss's Hessian over some slots, plus a ridge for each slot."""

    # These two are None under a firm ridge. The second also is if the columns are independent.
    columns: ColumnFactor | None = None
    singular: ColumnFactor | None = None
    # If dependent columns were taken out: the others, and the model of least penalty for each.
    _spread: tuple[np.ndarray, np.ndarray] | None = None

    def __init__(
        self,
        objective: Objective,
        point: np.ndarray,
        slots: np.ndarray,
        ridge: np.ndarray,
        matrix: np.ndarray,
    ) -> None:
        self.ridge, self._weights = ridge, 1.0 * (slots > 0)
        self._solve: Callable[[np.ndarray], np.ndarray]
        if not objective.ridge_is_firm and np.isfinite(matrix.trace()):
            self.columns = _column_factor(
                objective, point, slots, matrix, sparse.diags_array(ridge)
            )
            self.singular = self.columns if self.columns.is_singular else None
        if self.columns is None or objective.n_outputs > 1:
            self._solve = self._by_cholesky(objective, point, slots, matrix)
            return
        self._solve = partial(_solve_by, self.columns)
        is_ridge = objective.is_least_squares and objective.penalty.is_smooth and ridge.any()
        is_unshifted = np.array_equal(ridge, objective.penalty.ridge[slots])
        if is_ridge and is_unshifted and self.has_weak_directions:
            self._take_out_dependent_columns(objective, point, slots, matrix)

    @property
    def has_weak_directions(self) -> bool:
        return self.columns is not None and self.columns.has_weak_directions

    @cached_property
    def _null_space(self) -> NullSpace:
        assert self.singular
        return NullSpace(self.singular.null_vectors, self._weights)

    def _by_cholesky(
        self, objective: Objective, point: np.ndarray, slots: np.ndarray, matrix: np.ndarray
    ) -> Callable[[np.ndarray], np.ndarray]:
        """For any number of classes, in a basis of the columns that has no weak direction."""
        n_classes, basis = objective.n_outputs, None
        if self.columns and self.columns.nearly_cancels:
            basis = self.columns.inverse_root().T
            hessian = objective.hessian_matrix(point, slots, basis)
        elif self.singular:
            kept = self.singular.independent_columns()
            basis, cells = np.eye(len(slots))[:, kept], objective.cells(kept)
            hessian = matrix[cells].take(cells, axis=1)
        else:
            hessian = matrix.copy()
        by_class = hessian.reshape((len(hessian) // n_classes, n_classes) * 2)
        if basis is None:
            np.fill_diagonal(hessian, hessian.diagonal() + self.ridge.repeat(n_classes))
        else:
            np.einsum("ukvk->kuv", by_class)[...] += (basis.T * self.ridge) @ basis
        if n_classes > 1:
            # The loss is blind to what all classes share, which `step` leaves to the ridge alone.
            by_class += _over_classes(hessian, n_classes)[:, None, :, None] / n_classes**2
        solve_cells = cholesky(hessian)

        def solve(right: np.ndarray) -> np.ndarray:
            right = right if basis is None else basis.T @ right
            solution = solve_cells(right.ravel()).reshape(right.shape)
            return solution if basis is None else basis @ solution

        return solve

    def _take_out_dependent_columns(
        self, objective: Objective, point: np.ndarray, slots: np.ndarray, matrix: np.ndarray
    ) -> None:
        """Where columns cancel, the gradient is rounding error, which a weak ridge would magnify.

        So the loss sees only the independent columns, and the ridge alone shares their
        coefficients out.
        """
        ridge = self.ridge
        alone = _column_factor(objective, point, slots, matrix, sparse.diags_array(0 * ridge))
        if not (alone.is_singular and alone.rank):
            return
        self.singular, kept = alone, alone.independent_columns()
        self._weights *= np.maximum(ridge, _FREE_WEIGHT * ridge[ridge > 0].min())
        spread = self._null_space.shortest(np.eye(len(slots))[kept]).T
        own_matrix, own_ridge = matrix[np.ix_(kept, kept)], (spread.T * ridge) @ spread
        rest = _column_factor(objective, point, slots[kept], own_matrix, own_ridge)
        self._spread, self._solve = (kept, spread), partial(_solve_by, rest)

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

    def _shortest(self, moves: np.ndarray) -> np.ndarray:
        return self._null_space.shortest(moves.T).T if self.singular else moves

    def step(self, start: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Newton's step, as (slots, classes). Of several, the one that moves the columns least."""
        ridge = self.ridge[:, None]
        if self._spread:
            kept, spread = self._spread
            step = spread @ self._solve(-(slope - ridge * start)[kept] - spread.T @ (ridge * start))
            return step + (self._shortest(start) - start)
        if slope.shape[1] == 1:
            return self._shortest(self._solve(-slope))
        step = self._shortest(self._solve(slope.mean(axis=1, keepdims=True) - slope))
        return step - (ridge > 0) * start.mean(axis=1, keepdims=True)

    def sparsest(self, move: np.ndarray) -> np.ndarray:
        """A move with the same scores, in which most of each set of dependent columns is zero."""
        for vector in self.singular.null_vectors if self.singular else ():
            if len(used := np.flatnonzero(vector * self._weights)):
                median = np.sort(move[used] / vector[used])[(len(used) - 1) // 2]
                move = move - vector * median
        return move


def _over_classes(hessian: np.ndarray, n_classes: int) -> np.ndarray:
    return np.einsum("ukvk->uv", hessian.reshape((len(hessian) // n_classes, n_classes) * 2))
