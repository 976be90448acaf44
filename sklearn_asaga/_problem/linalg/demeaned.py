"""X' W X plus a ridge, once the largest category is eliminated.

The category's indicators share no row, so their block of the matrix is diagonal, and they are
eliminated exactly. That amounts to demeaning every other column within the levels.
"""

import operator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np
from scipy import sparse

from ..._kernels import kernels
from .. import costs
from ..data.design import Design
from ..data.gram import LANES, in_lanes, sparse_copy
from ..data.source import Source
from ..objective import TINY, WEAK_PIVOT, Objective, Operator
from .centred import Columns
from .column_factor import ColumnFactor, dots
from .null_space import noise_of
from .sparse_factor import sparse_solver

# The most epochs of one thread that making or factorising the sparse matrix may cost.
_MOST_EPOCHS = 30
# The rows that have no level are shared out among the threads in groups of this many.
_LOOSE_ROWS = 256


@dataclass
class _RowsByLevel:
    """A copy of the other columns, with the rows of each level together and the loose ones last."""

    levels: np.ndarray  # this and the next: slots
    others: np.ndarray
    order: np.ndarray  # of the rows
    starts: np.ndarray  # of the groups of rows
    entries: np.ndarray | None  # of each row in its level's column; None for ones
    rows: sparse.csr_array
    # Whether the sparse factor has proved too costly. It would be so under any weights.
    fills_in: bool = False

    @classmethod
    def of(cls, design: Design, slots: np.ndarray) -> Self | None:
        if (is_level := design.largest_category(slots)) is None:
            return None
        levels, others, n_rows = slots[is_level], slots[~is_level], design.n_rows
        by_level = sparse_copy(design, levels).tocsc()
        order, starts = by_level.indices.astype(np.int64), by_level.indptr.astype(np.int64)
        entries = None if (by_level.data == 1).all() else np.resize(by_level.data, n_rows)
        if len(order) < n_rows:
            starts = np.r_[starts[:-1], np.arange(len(order), n_rows, _LOOSE_ROWS), n_rows]
            order = np.r_[order, np.delete(np.arange(n_rows), order)]
        return cls(levels, others, order, starts, entries, sparse_copy(design, others, order))


def _inverse_of(values: np.ndarray) -> np.ndarray:
    """Zero where a column's rows have lost all their curvature."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > TINY)


def _links(rows: sparse.csr_array, weights: np.ndarray | None, n_threads: int) -> sparse.csr_array:
    """rows' W rows, but for its diagonal, which is all that a row with one entry adds to."""

    def product(numbers: np.ndarray) -> sparse.csr_array:
        transposed = (some := rows[numbers]).T.tocsr()
        if weights is not None:
            transposed.data *= weights[numbers][transposed.indices]
        return transposed @ some

    parts = np.array_split(np.flatnonzero(np.diff(rows.indptr) > 1), n_threads)
    with ThreadPoolExecutor(n_threads) as pool:
        return reduce(operator.add, pool.map(product, parts))


class DemeanedColumns(Columns):
    """`weights` are by row, and `ridge` by slot. `dtype` is as in CentredColumns."""

    def __init__(
        self,
        design: Design,
        copy: _RowsByLevel,
        weights: np.ndarray | None,
        ridge: np.ndarray,
        dtype: np.dtype | type,
    ) -> None:
        self.design, self.slots, self.eliminated = design, copy.others, copy.levels
        self._copy, self._ridge, n_levels = copy, ridge[copy.others], len(copy.levels)
        self._weights = None if weights is None else weights[copy.order]
        by_row = self._weights
        if copy.entries is not None:
            by_row = copy.entries**2 * (1.0 if by_row is None else by_row)
        starts = copy.starts
        curvatures = np.diff(starts) if by_row is None else np.add.reduceat(by_row, starts[:-1])
        level_ridge, inverses = np.zeros((2, len(curvatures)))
        level_ridge[:n_levels] = ridge[copy.levels]
        inverses[:n_levels] = self._inverses = _inverse_of((curvatures + level_ridge)[:n_levels])
        rows = replace(Source.of(copy.rows), weights=self._weights, n_threads=design.n_threads)
        self._groups = kernels.Groups(rows.compiled, starts, copy.entries, inverses, level_ridge)
        squares, self._explained = self._groups.product(None)[:-1, :2].T
        self.squares = squares + self._ridge
        total = design.n_rows if weights is None else weights.sum()
        self.noise = noise_of(self.squares + total * design.centres_of(self.slots) ** 2, dtype)
        self.units = np.sqrt(_inverse_of(np.maximum(self.squares, self.noise**2)))

    @classmethod
    def of(
        cls,
        objective: Objective,
        slots: np.ndarray,
        weights: np.ndarray | None,
        ridge: np.ndarray,
        dtype: np.dtype | type,
    ) -> Self | None:
        """None unless the objective can eliminate a category among these slots."""
        if not objective.can_eliminate:
            return None
        design = objective.design
        copy = objective.cache.get("by level", [slots], lambda: _RowsByLevel.of(design, slots))
        return cls(design, copy, weights, ridge, dtype) if copy else None

    def _passes(
        self, coef: np.ndarray, effects: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The loss's part of `times`. `effects` are as in the kernel, with a row for each level."""
        sums = np.empty((len(coef), len(self.slots) + 1))
        for some in (slice(first, first + LANES) for first in range(0, len(coef), LANES)):
            count, own = len(coef[some]), None
            if effects is not None:
                own = np.zeros((len(self._copy.starts) - 1, LANES))
                own[: len(effects), :count] = effects[:, some]
            sums[some] = self._groups.product(in_lanes(coef[some].T), own).T[:count]
            if effects is not None and own is not None:
                effects[:, some] = own[: len(effects), :count]
        return sums[:, :-1], sums[:, -1]

    def times(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (products, squares), of_ridge = self._passes(vectors), self._ridge * vectors
        squares = squares + dots(vectors, of_ridge)
        # A direction in which only rounding is left must not be taken for a weak one.
        squares *= squares > np.square(vectors) @ self.noise**2
        return products + of_ridge, squares

    def centred(self, gradients: np.ndarray) -> np.ndarray:
        own, of_levels = gradients[self.slots].T, gradients[self.eliminated]
        return own - self._passes(np.zeros(own.shape), of_levels)[0] if of_levels.any() else own

    def points(self, coef: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
        points = np.zeros((self.design.n_slots, len(coef)))
        self._passes(coef, effects := (points if right is None else right)[self.eliminated])
        points[self.slots], points[self.eliminated] = coef.T, effects
        return points

    def _sums_by_level(self, rows: sparse.csr_array) -> sparse.csr_array:
        """The block of the matrix between the levels and these columns."""
        starts, scales = self._copy.starts[: len(self.eliminated) + 1], np.ones(rows.shape[0])
        for each in (self._weights, self._copy.entries):
            scales *= 1.0 if each is None else each
        index = rows.indices.dtype
        entries = scales[: starts[-1]], np.arange(starts[-1], dtype=index), starts.astype(index)
        return sparse.csr_array(entries, (len(starts) - 1, len(scales))) @ rows

    def effects_of(self, vectors: sparse.csr_array) -> sparse.csr_array:
        if vectors.shape[0] <= 2 * LANES:
            return sparse.csr_array(self.points(vectors.toarray())[self.eliminated].T)
        sums = self._sums_by_level(self._copy.rows @ vectors.T)
        return sparse.csr_array(sums.T @ sparse.diags_array(-self._inverses))

    def eliminated_gain(self, gradient: np.ndarray) -> float:
        return float(np.sum(gradient[self.eliminated, 0] ** 2 * self._inverses))

    @cached_property
    def _rare(self) -> np.ndarray:
        return np.delete(np.arange(len(self.slots)), self.frequent)

    def _solvers(self, objective: Objective) -> tuple[Operator, ColumnFactor | None]:
        """The rare columns, such as a second category, have a sparse matrix.

        Where that would fill in, its diagonal is nearly as good. Where the diagonal is poor, as
        for firms that few workers link, the matrix stays sparse and is factorised.
        """
        diagonal, rare = self.squares - self._explained, self._rare
        # What is left of a column that is constant within the levels is rounding error.
        is_absorbed = diagonal <= WEAK_PIVOT * self.squares
        units, solve = np.sqrt(_inverse_of(np.where(is_absorbed, self.squares, diagonal))), None
        if len(rare) > 1 and not self._copy.fills_in:
            solve = self._sparse_solver((units * ~is_absorbed)[rare])
        self._copy.fills_in = solve is None

        def roughly(gradients: np.ndarray) -> np.ndarray:
            steps = gradients * units
            if solve:
                steps[:, rare] = solve(steps[:, rare])
            return steps * units

        frequent = sparse.eye_array(len(units), format="csr")[self.frequent]
        return roughly, self.factor_of_sums(frequent) if len(self.frequent) else None

    def _sparse_solver(self, units: np.ndarray) -> Operator | None:
        """For the rare columns' matrix in these units."""
        rare, budget = self._rare, _MOST_EPOCHS * costs.epoch(self.design) * self.design.n_threads
        sample = np.zeros((LANES, len(self.slots)))
        sample[np.arange(LANES), rare[len(rare) * (1 + 2 * np.arange(LANES)) // (2 * LANES)]] = 1.0
        usual = np.median(np.count_nonzero(self.times(sample)[0][:, rare], axis=1))
        if costs.sparse_factorisation(np.full(len(rare), usual / 2)) > budget:
            return None
        rows = sparse_copy(self.design, self.slots[rare], self._copy.order)
        if costs.sparse_product(cross := self._sums_by_level(rows)) > budget:
            return None
        n_threads = self.design.n_threads
        matrix = _links(rows, self._weights, n_threads) - _links(cross, self._inverses, n_threads)
        return sparse_solver(sparse.csr_array(matrix * units * units[:, None]), budget)
