"""Each row's residual under a ridge that was fitted to the other rows, for many strengths.

It is the row's own residual over 1 - h, where h is its leverage. One eigendecomposition of the
smaller Gram matrix gives both for every strength.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any

import numpy as np
from sklearn.utils import gen_batches

from .._problem import Design, require_memory
from .._problem.data.gram import dense_blocks, sparse_copy
from .._problem.linalg.row_kernel import RowKernel
from .._problem.linalg.spectra import column_spectrum, row_spectrum
from .._problem.resources import fits_in_memory
from .batch import LeastSquaresBatch
from .least_squares.ridges import blas_threads_for

# Matrices of the smaller side's size that the decomposition holds at once.
_MATRICES_HELD = 8
# Beyond this many rows a decomposition takes many minutes, where folds of sparse rows take seconds.
LARGEST_SPARSE_SIDE = 12_288
# A leverage this near to 1 is 1: the rest is rounding error.
_FULL_LEVERAGE = 1 - 1e-8
# Residuals are made in blocks of this many cells, which stay in the cache.
_BLOCK_CELLS = 2**18
# A product is slow on a block of fewer rows.
_FEWEST_ROWS = 256

# The numbers of some of the design's rows, and their values by (row, target, strength).
Block = tuple[np.ndarray | slice, np.ndarray]


def smaller_side(design: Design) -> int:
    return min(design.n_rows, int(np.count_nonzero(design.usable[1:])))


def is_too_large(design: Design) -> bool:
    """Whether the rows are sparse, and so many that folds should be used instead."""
    side = smaller_side(design)
    fits = side <= LARGEST_SPARSE_SIDE and fits_in_memory(8 * _MATRICES_HELD * side**2)
    return not (design.dense or fits)


class LeaveOneOut(ABC):
    """Strengths are those beside the summed loss, with weights that average 1."""

    @staticmethod
    def of(
        batch: LeastSquaresBatch,
        table: np.ndarray,
        factors: np.ndarray | None,
        strengths: np.ndarray,
    ) -> "LeaveOneOut":
        """`table` has a column for each target, and `factors` a value for each column of X."""
        design, side = batch.design, smaller_side(batch.design)
        require_memory(8 * _MATRICES_HELD * side**2, "leave-one-out (cv=5 needs less)")
        factors = np.ones(len(batch.slots)) if factors is None else factors[batch.columns]
        kind = _ByRows if side == design.n_rows else _ByColumns
        left_out = kind(batch, table, factors, strengths)
        if not factors.all():
            left_out.is_alone = left_out._free_leverages(strengths.max()) > _FULL_LEVERAGE
        return left_out

    def __init__(self, batch: LeastSquaresBatch, table: np.ndarray) -> None:
        self.design = design = batch.design
        self.roots = np.ones(design.n_rows) if design.root_weights is None else design.root_weights
        targets = design.source.select(table)
        for _ in range(2 * design.fit_intercept):  # the first mean is rounded
            targets = targets - np.average(targets, axis=0, weights=design.source.weights)
        self.targets = targets * self.roots[:, None]
        # The rows that unpenalised columns fit whatever their y, so that no others predict them.
        self.is_alone = np.zeros(design.n_rows, dtype=bool)

    def residuals(self, strengths: np.ndarray) -> Iterator[Block]:
        """Each is times the root of its row's weight; NaN for a row that is alone."""
        for rows, errors, rests in self._parts(strengths):
            rests[self.is_alone[rows]] = np.nan
            errors /= rests[:, None]
            yield rows, errors

    @abstractmethod
    def _parts(self, strengths: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Blocks of the residuals' numerators, with their denominators by (row, strength)."""

    @abstractmethod
    def _free_leverages(self, strongest: float) -> np.ndarray:
        """Of each row under the unpenalised columns alone, or as near to that as `strongest`."""

    def _height(self, n_cells: int) -> int:
        return max(_BLOCK_CELLS // max(n_cells, 1), _FEWEST_ROWS)


def _outer_by_row(by_target: np.ndarray, by_strength: np.ndarray) -> np.ndarray:
    cells = by_target[:, :, None] * by_strength[:, None, :]
    return cells.reshape(len(cells), by_target.shape[1] * by_strength.shape[1])


class _ByColumns(LeaveOneOut):
    """In a basis where the Gram matrix plus a ridge of any strength is diagonal."""

    def __init__(
        self,
        batch: LeastSquaresBatch,
        table: np.ndarray,
        factors: np.ndarray,
        strengths: np.ndarray,
    ) -> None:
        super().__init__(batch, table)
        design, self.slots, self.weakest = self.design, batch.slots, strengths.min()
        if not len(self.slots):
            self.basis, self.cross = np.zeros((0, 0)), np.zeros((0, table.shape[1]))
            self.shares = self.offsets = np.zeros(0)
            return
        moments, ridge = batch.moments(table), self.weakest * factors
        columns = batch.centred_columns(moments)

        with blas_threads_for(len(ridge)):
            self.shares, self.basis, _ = column_spectrum(
                columns, design.n_rows * moments.gram, ridge, strengths.max() / self.weakest
            )
            self.cross = design.n_rows * (moments.cross @ self.basis).T
            self.offsets = columns.means @ self.basis

    def _rows_in_basis(self, height: int) -> Iterator[Block]:
        design = self.design
        if design.dense or not len(self.slots):
            copies = 1 + _BLOCK_CELLS // (height * len(self.slots) + 1)
            for rows, block in dense_blocks(design, self.slots, None, height, copies):
                yield slice(rows[0], rows[-1] + 1), block @ self.basis
        else:
            whole = sparse_copy(design, self.slots)
            for some in gen_batches(design.n_rows, height):
                yield some, whole[some] @ self.basis

    def _free_leverages(self, strongest: float) -> np.ndarray:
        return 1 - np.concatenate([rests[:, 0] for *_, rests in self._parts(np.array([strongest]))])

    def _parts(self, strengths: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        design, n_targets = self.design, self.targets.shape[1]
        inverses = 1 / (1 + np.outer(self.shares, strengths / self.weakest - 1))
        models = _outer_by_row(self.cross, inverses)
        for rows, block in self._rows_in_basis(self._height(sum(models.shape))):
            block -= self.offsets
            if design.root_weights is not None:
                block *= self.roots[rows, None]
            errors = (block @ models).reshape(len(block), n_targets, len(strengths))
            np.subtract(self.targets[rows, :, None], errors, out=errors)
            leverages = np.square(block, out=block) @ inverses
            rest = 1 - design.fit_intercept * self.roots[rows, None] ** 2 / design.n_rows
            yield rows, errors, np.subtract(rest, leverages, out=leverages)


class _ByRows(LeaveOneOut):
    """With G the inverse of K + strength beside the unpenalised columns, it is (G y)_i / G_ii."""

    def __init__(
        self,
        batch: LeastSquaresBatch,
        table: np.ndarray,
        factors: np.ndarray,
        strengths: np.ndarray,
    ) -> None:
        super().__init__(batch, table)
        self.kernel = kernel = RowKernel.kept(batch.cache, self.design, batch.slots, factors)
        with blas_threads_for(self.design.n_rows):
            self.values, self.vectors, self.lacks_digits = row_spectrum(
                self.design, kernel, batch.slots[factors == 0], strengths.min()
            )
        self.cross = self.vectors.T @ self.targets

    def _free_leverages(self, strongest: float) -> np.ndarray:
        return 1 - np.einsum("ij,ij->i", self.vectors, self.vectors)

    def _parts(self, strengths: np.ndarray) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        inverses = 1 / (self.values[:, None] + strengths)
        duals = _outer_by_row(self.cross, inverses)
        refined = self._refined(self.vectors @ duals, strengths) if self.lacks_digits else None
        for rows in gen_batches(self.design.n_rows, self._height(sum(duals.shape))):
            block = self.vectors[rows]
            errors = block @ duals if refined is None else refined[rows]
            yield rows, errors.reshape(len(block), -1, len(strengths)), block**2 @ inverses

    def _refined(self, solved: np.ndarray, strengths: np.ndarray) -> np.ndarray:
        """G y, improved on X itself. It is tiny in a row that has a large column to itself."""
        targets = self.targets.repeat(len(strengths), axis=1)
        strengths = np.tile(strengths, self.targets.shape[1])
        left = targets - strengths * solved
        for columns in gen_batches(len(strengths), 1 + _BLOCK_CELLS // self.kernel.rows.shape[1]):
            left[:, columns] -= self.kernel.times(solved[:, columns])
        return solved + self.vectors @ (self.vectors.T @ left / (self.values[:, None] + strengths))
