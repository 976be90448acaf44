"""What each kind of work costs, in nanoseconds on a core with AVX2. Only their ratios decide."""

import numpy as np
from scipy import sparse

from .data.design import Design

# What the interpreter does around one step of a method.
STEP = 60_000.0
# The epochs that a solve with the Hessian takes if it eliminates a category.
ELIMINATION_EPOCHS = 12.0
# A factor that finds the rank and the null space costs as much as this many plain ones.
RANK_FACTORISATIONS = 4
# Reading a sparse entry and using it twice.
_SPARSE_ENTRY = 2.5
# Using it for one class.
_SPARSE_CLASS = 0.6
# Reading a dense entry and using it twice.
_DENSE_ENTRY = 0.8
# Using it for one class.
_DENSE_CLASS = 0.14
# A row's own work in a pass.
_ROW = 10.0
# Its work for each class.
_ROW_CLASS = 3.0
# An epoch on sparse rows, as a multiple of a pass over them.
_SPARSE_EPOCH = 1.5
# The same on dense rows.
_DENSE_EPOCH = 2.0
# The same on dense rows with several classes, where a pass is a product of matrices.
_DENSE_CLASSES_EPOCH = 6.0
# A multiplication in a product of matrices.
_PRODUCT = 0.06
# A multiplication in a factorisation.
_FACTOR_PRODUCT = 0.12
# A multiplication of two sparse entries.
_PAIR = 1.2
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
    """X' D X over `n_slots` slots, at most: they may be the most frequent."""
    counts = design.counts[:n_slots]
    if design.is_full(slice(n_slots)):
        return one_pass(design) / 2 + product(design.n_rows, len(counts), design.n_threads)
    share = min(float(counts.sum()) / (design.n_entries + design.n_rows), 1.0)
    pairs = _PAIR * design.pairs * share**2 / design.n_threads
    return one_pass(design) + pairs + _SPARSE_ENTRY * len(counts) ** 2


def blocks(design: Design, size: int) -> float:
    """A matrix of this size, from rows that are written out densely for BLAS on one thread."""
    return one_pass(design) + design.n_rows * size * _SPARSE_ENTRY + product(design.n_rows, size)


def factorisation(size: int) -> float:
    return _FACTOR_PRODUCT * size**3 / 6 + 2 * _SPARSE_ENTRY * size**2


def gram_with_rank(design: Design, n_slots: int) -> float:
    """`gram`, and its ColumnFactor."""
    return gram(design, n_slots) + RANK_FACTORISATIONS * factorisation(n_slots)


def sparse_product(rows: sparse.csr_array) -> float:
    """rows' rows by SciPy."""
    return _SPARSE_ENTRY * float(np.square(np.diff(rows.indptr), dtype=float).sum())


def sparse_factorisation(heights: np.ndarray) -> float:
    """By SuperLU, if the factor's columns have these numbers of entries."""
    return _PAIR * float(np.square(heights, dtype=float).sum())


def descent(size: int) -> float:
    """Coordinate descent on a matrix, from a point nearby."""
    return _DESCENT_CELL * size**2
