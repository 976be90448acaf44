"""The Gram matrix of rows that are fewer than the columns, for a ridge of any strength."""

from typing import Any, Self

import numpy as np

from ..data.cache import Cache
from ..data.design import Design
from ..data.gram import dense_copy, self_product, sparse_copy, sparse_self_product
from ..resources import require_memory

ROW_KERNEL = "rows' kernel"  # its name in the cache
# Rows are centred in their Gram matrix if the means' squares are at most this many times the rest.
_LARGEST_OFFSETS = 100
# The copies of a matrix that exist while it is decomposed.
_SVD_COPIES = 4


def _rows_of(design: Design, slots: np.ndarray, units: np.ndarray | None) -> Any:
    """X itself where that costs few digits, or else a centred copy of the slots."""
    if not design.dense:
        rows = sparse_copy(design, slots)
        rows.data *= 1.0 if units is None else units[rows.indices]
        return rows
    source, offsets = design.source, design.n_rows * (design.centres @ design.centres)
    is_whole = source.subset is None and source.values.dtype == np.float64 and units is None
    if is_whole and offsets <= _LARGEST_OFFSETS * design.spread.total:
        return source.values
    rows = dense_copy(design, slots, None)
    return rows if units is None else np.multiply(rows, units, out=rows)


class RowKernel:
    """K = A A', where A is the weighted, centred rows in units of their penalty.

    Columns whose factor is 0 are left out.
    """

    def __init__(self, design: Design, slots: np.ndarray, factors: np.ndarray) -> None:
        n_rows, self._slots = design.n_rows, slots
        self.roots = np.ones(n_rows) if design.root_weights is None else design.root_weights
        self._units = None if (factors == 1).all() else np.where(factors, factors, np.inf) ** -0.5
        # They are not weighted, and maybe not centred.
        self.rows = rows = _rows_of(design, slots, self._units)
        self.matrix = matrix = self_product(rows) if design.dense else sparse_self_product(rows)
        if design.root_weights is not None:
            matrix *= np.outer(self.roots, self.roots)
        self.size = matrix.trace()  # to which its rounding errors are relative
        # Centring the rows takes this direction out of K.
        self.along = along = self.roots * (design.fit_intercept / n_rows**0.5)
        sums = matrix @ along
        outer = np.outer(along, sums - along * (sums @ along / 2))
        matrix -= outer
        matrix -= outer.T
        self.means = design.centres_of(slots)
        if design.fit_intercept and not design.dense:  # most sparse columns are not centred
            self.means = self.means + (self.roots**2 @ rows) / n_rows * np.sqrt(factors)

    @classmethod
    def kept(cls, cache: Cache, design: Design, slots: np.ndarray, factors: np.ndarray) -> Self:
        return cache.get(ROW_KERNEL, [factors], lambda: cls(design, slots, factors))

    def dense_root(self, most_squares: float) -> np.ndarray:
        """Dense columns with the Gram matrix of `rows`, which keep the digits that it loses.

        Of sparse rows, the smallest columns go through that matrix: up to `most_squares` in all.
        """
        if isinstance(self.rows, np.ndarray):
            return self.rows
        order = np.argsort(squares := self.roots**2 @ self.rows.power(2))
        small, large = np.split(order, [squares[order].cumsum().searchsorted(most_squares)])
        require_memory(8 * _SVD_COPIES * len(self.roots) * len(large), "X's largest columns")
        values, vectors = np.linalg.eigh(sparse_self_product(self.rows[:, small]))
        return np.hstack([vectors * np.sqrt(values.clip(0.0)), self.rows[:, large].toarray()])

    def times(self, duals: np.ndarray) -> np.ndarray:
        """K times these columns, on the rows themselves; but for a part `along`."""
        roots = self.roots[:, None]
        return roots * (self.rows @ (self.rows.T @ (roots * duals)))

    def coefficients(self, duals: np.ndarray) -> np.ndarray:
        """A' a in the columns' own units, for each row a. They must have nothing `along`."""
        coef = np.ascontiguousarray((duals * self.roots) @ self.rows)
        coef = coef[:, self._slots - 1] if coef.shape[1] > len(self._slots) else coef
        return coef if self._units is None else coef * self._units
