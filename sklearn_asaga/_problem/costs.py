"""What each kind of work costs, in nanoseconds on a core with AVX2. Only their ratios decide."""

import numpy as np
from scipy import sparse

from .data.design import Design

# What the interpreter does around one step of a method.
STEP = 60_000.0
# The epochs that a solve with the Hessian takes if it eliminates a category.
ELIMINATION_EPOCHS = 12.0
# Reading an entry and using it twice, and doing so for each class.
_SPARSE_ENTRY, _SPARSE_CLASS, _DENSE_ENTRY, _DENSE_CLASS = 2.5, 0.6, 0.8, 0.14
# A row's own work in a pass, and for each class.
_ROW, _ROW_CLASS = 10.0, 3.0
# A step on a row takes this many times as long as its part of a pass.
_SPARSE_EPOCH, _DENSE_EPOCH, _DENSE_CLASSES_EPOCH = 1.5, 2.0, 6.0
# A multiplication in a product of matrices, in a factorisation, and on a pair of sparse entries.
_PRODUCT, _FACTOR_PRODUCT, _PAIR = 0.06, 0.12, 1.2
# The passes of coordinate descent, for each cell of its matrix.
_DESCENT_CELL = 1.0


def one_pass(design: Design, width: int = 1) -> float:
    """The loss and its gradient."""
    entry, per_class = (
        (_DENSE_ENTRY, _DENSE_CLASS) if design.dense else (_SPARSE_ENTRY, _SPARSE_CLASS)
    )
    entries = design.n_entries * (entry + per_class * (width > 1) * width)
    return (entries + design.n_rows * (_ROW + _ROW_CLASS * width)) / design.n_threads + STEP


def epoch(design: Design, width: int = 1) -> float:
    """A step on every row."""
    dense = _DENSE_EPOCH if width == 1 else _DENSE_CLASSES_EPOCH
    return one_pass(design, width) * (dense if design.dense else _SPARSE_EPOCH)


def product(n_rows: int, n_columns: int, n_threads: int = 1) -> float:
    """A' A of a dense matrix."""
    return _PRODUCT * n_rows * n_columns**2 / 2 / n_threads


def gram(design: Design, n_slots: int) -> float:
    """X' D X over so many slots, at most: they may be the most frequent."""
    counts = design.counts[:n_slots]
    if design.dense:
        return one_pass(design) / 2 + product(design.n_rows, len(counts), design.n_threads)
    share = min(float(counts.sum()) / (design.n_entries + design.n_rows), 1.0)
    pairs = _PAIR * design.pairs * share**2 / design.n_threads
    return one_pass(design) + pairs + _SPARSE_ENTRY * len(counts) ** 2


def blocks(design: Design, size: int) -> float:
    """A matrix of this size, from rows that are written out densely for BLAS on one thread."""
    return one_pass(design) + design.n_rows * size * _SPARSE_ENTRY + product(design.n_rows, size)


def factorisation(size: int) -> float:
    return _FACTOR_PRODUCT * size**3 / 6 + 2 * _SPARSE_ENTRY * size**2


def sparse_product(rows: sparse.csr_array) -> float:
    """rows' rows by SciPy."""
    return _SPARSE_ENTRY * float(np.square(np.diff(rows.indptr), dtype=float).sum())


def sparse_factorisation(heights: np.ndarray) -> float:
    """By SuperLU, if the factor's columns have these numbers of entries."""
    return _PAIR * float(np.square(heights, dtype=float).sum())


def descent(size: int) -> float:
    """Coordinate descent on a matrix, from a point nearby."""
    return _DESCENT_CELL * size**2
