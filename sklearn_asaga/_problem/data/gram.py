"""Products of a design's columns with each other. X is read in blocks, and never copied whole."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..._kernels import kernels
from ..resources import blas_thread_count, blas_threads, fits_in_memory
from .design import Design

LANES = 4  # doubles in the kernels' vectors
# Rows are made dense for BLAS in blocks that stay in the cache.
_BLOCK_CELLS = 2**18
# From this many dense columns on, BLAS is quicker than the kernel.
BLAS_COLUMNS = 512
# It wins sooner where it may use threads and the kernel may not.
_THREADED_BLAS_COLUMNS = 192
# Sums of squares within this many decades of 1 are far from the limits of float32.
_SINGLE_DECADES = 20
# All threads' own sums together, beyond one matrix.
_PRIVATE_BYTES = 2**26
# New columns' products cannot use the symmetry, and run on one thread.
_MOST_NEW_SHARE = 0.5
# Matrices of one size that a method holds at once, at most.
_MATRICES_HELD = 8
# A matrix may have as many cells as X has entries, or this many: 4,096 squared, or 128 MiB.
_FEW_CELLS = 2**24
# The multiplications in one call of BLAS, for which Ctrl-C has to wait: half a second of one core.
_PANEL_WORK = 2**33
# BLAS is slow on a panel of fewer rows.
_LOWEST_PANEL = 128


class Products(NamedTuple):
    gram: np.ndarray  # (slots, slots)
    cross: np.ndarray  # (targets, slots)
    squares: np.ndarray  # of each target


def matrix_fits(design: Design, size: int, count: int = _MATRICES_HELD) -> bool:
    """The one limit on Gram and Hessian matrices. With X, they may take half of the memory."""
    is_small = size**2 <= max(_FEW_CELLS, design.n_entries)
    return is_small and fits_in_memory(2 * (8 * count * size**2 + design.source.nbytes))


def smaller_side_fits(design: Design) -> bool:
    """A wide matrix is also copied, and once more by an SVD."""
    copies = design.is_wide * 2 * 8 * design.n_entries
    side = min(design.n_rows, design.n_slots - 1)
    return matrix_fits(design, side) and fits_in_memory(2 * (copies + design.source.nbytes))


def panel_height(work_per_row: int) -> int:
    """How many rows of a result one call of BLAS may compute."""
    return max(_PANEL_WORK // max(work_per_row, 1), _LOWEST_PANEL)


def self_product(rows: np.ndarray) -> np.ndarray:
    """rows @ rows.T, a panel at a time."""
    if (height := panel_height(rows.size // 2)) >= len(rows):
        return rows @ rows.T
    product = np.empty((len(rows),) * 2, rows.dtype)
    for first in range(0, len(rows), height):
        own = slice(first, first + height)
        product[own, own] = rows[own] @ rows[own].T
        product[own, :first] = panel = rows[own] @ rows[:first].T
        product[:first, own] = panel.T
    return product


def dense_blocks(
    design: Design, slots: np.ndarray, scales: np.ndarray | None, least_rows: int, copies: int = 1
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the numbers of some rows, and those rows times their scales, unless that is 0.

    A block is overwritten by the next. It is small enough for this many `copies` to be made of it.
    """
    chosen = kernels.Chosen(design.compiled, slots, scales)
    numbers = np.arange(design.n_rows) if scales is None else np.flatnonzero(scales)
    height = max(_BLOCK_CELLS // max(copies * len(slots), 1), least_rows)
    block = kernels.allocate((min(height, len(numbers)), len(slots)))
    for first in range(0, len(numbers), height):
        rows = numbers[first : first + height]
        kernels.densify(chosen, rows, block)
        yield rows, block[: len(rows)]


def dense_copy(design: Design, slots: np.ndarray, scales: np.ndarray | None) -> np.ndarray:
    """All rows at once, for a dense matrix that has few."""
    rows = kernels.allocate((design.n_rows, len(slots)))
    kernels.densify(kernels.Chosen(design.compiled, slots, scales), np.arange(len(rows)), rows)
    return rows


def sparse_copy(
    design: Design, slots: np.ndarray, order: np.ndarray | None = None
) -> sparse.csr_array:
    """These slots of sparse rows, centred where the design centres them; the rows in this order."""
    if design.dense:
        return sparse.csr_array(dense_copy(design, slots, None))
    values, places, starts = kernels.copy_sparse(
        kernels.Chosen(design.compiled, slots, None), order
    )
    # SciPy gives both arrays of indices the wider type.
    starts = starts.astype(np.int32) if len(values) < 2**31 else starts
    return sparse.csr_array((values, places, starts), (design.n_rows, len(slots)))


def in_lanes(points: np.ndarray) -> np.ndarray:
    """With zeros for columns, up to whole lanes."""
    if not points.shape[1] % LANES:
        return np.ascontiguousarray(points)
    padded = np.zeros((len(points), LANES * (1 + points.shape[1] // LANES)))
    padded[:, : points.shape[1]] = points
    return padded


def residual_product(
    rows: "kernels.Rows",
    points: np.ndarray,
    targets: np.ndarray | None = None,
    origins: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """X' S (X points - (targets - origins)), and each point's sum of S x its squared residuals."""
    product, squares = kernels.residual_product(rows, in_lanes(points), targets, origins)
    return product[:, : points.shape[1]], squares[: points.shape[1]]


def sparse_self_product(rows: sparse.csr_array) -> np.ndarray:
    """rows @ rows.T as a dense matrix, a panel at a time."""
    product, columns = np.empty((rows.shape[0],) * 2), rows.T.tocsr()
    for first in range(0, len(product), _LOWEST_PANEL):
        panel = slice(first, first + _LOWEST_PANEL)
        (rows[panel] @ columns).toarray(out=product[panel])
    return product


def products(
    design: Design,
    slots: np.ndarray,
    scales: np.ndarray | None,
    targets: np.ndarray | None = None,
    origins: np.ndarray | None = None,
    rough: bool = False,
) -> Products:
    """Of the slots and of targets - origins, with each row times its scale.

    If `rough`, the Gram matrix may be summed in float32.
    """
    origins = np.zeros(0) if origins is None else origins
    size = len(slots) + len(origins)
    if design.is_full(slots) and size >= _THREADED_BLAS_COLUMNS:
        is_threaded = blas_thread_count() > design.n_threads
        rough = rough and bool(np.abs(np.log10(design.squares[slots])).max() < _SINGLE_DECADES)
        if is_threaded or len(slots) >= BLAS_COLUMNS or (rough and design.n_threads == 1):
            return _by_blas(design, slots, scales, targets, origins, rough)
    n_workers = min(design.n_threads, 1 + _PRIVATE_BYTES // (8 * size * len(slots)))
    chosen = kernels.Chosen(design.compiled, slots, scales)
    return Products(*kernels.gram(chosen, targets, origins, n_workers, design.is_full(slots)))


def extended_gram(
    design: Design, known: np.ndarray, matrix: np.ndarray, slots: np.ndarray
) -> np.ndarray | None:
    """The weighted Gram matrix of `slots` from that of the `known` ones, if that saves time."""
    is_known = np.isin(slots, known)
    old, new = np.flatnonzero(is_known), np.flatnonzero(~is_known)
    if not design.dense or len(new) * design.n_threads > _MOST_NEW_SHARE * len(slots):
        return None
    fresh = np.zeros((len(new), len(slots)))
    with blas_threads():
        for _, block in dense_blocks(design, slots, design.root_weights, len(new)):
            fresh += block.take(new, axis=1).T @ block
    places = np.zeros(len(slots), dtype=np.intp)
    places[old] = np.searchsorted(known, slots[old])
    gram = matrix[places].take(places, axis=1)
    gram[new], gram[:, new] = fresh, fresh.T
    return gram


def _by_blas(
    design: Design,
    slots: np.ndarray,
    scales: np.ndarray | None,
    targets: np.ndarray | None,
    origins: np.ndarray,
    rough: bool,
) -> Products:
    gram, cross = np.zeros((len(slots),) * 2), np.zeros((len(origins), len(slots)))
    squares = np.zeros(len(origins))
    # Each block also takes a pass over the matrix.
    for rows, block in dense_blocks(design, slots, scales, least_rows=2 * len(slots)):
        stored = block.astype(np.float32) if rough else block
        gram += self_product(stored.T)
        if targets is not None:
            centred = targets[rows]
            centred -= origins
            if scales is not None:
                centred *= scales[rows, None]
            cross += centred.T @ block
            squares += np.einsum("ik,ik->k", centred, centred)
    return Products(gram, cross, squares)
