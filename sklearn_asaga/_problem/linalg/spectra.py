"""Decompositions of a Gram matrix that serve a ridge of any strength."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..data.design import Design
from ..data.gram import dense_copy
from ..intercept import EPSILON
from .centred import CentredColumns
from .column_factor import ColumnFactor
from .null_space import ROUNDING_SHARE
from .row_kernel import RowKernel

# Eigenvalues serve while their rounding errors are below this share of what they are added to.
# Otherwise singular values are taken, which keep twice the digits.
_LARGEST_ERROR = 1e-7


class Spectrum(NamedTuple):
    values: np.ndarray
    vectors: np.ndarray  # columns
    is_by_svd: bool


def column_spectrum(
    columns: CentredColumns, gram: np.ndarray, ridge: np.ndarray, most_strength: float
) -> Spectrum:
    """A basis in which gram + ridge is the identity, and the ridge is diagonal with these values.

    Unlike the eigenvectors of the Gram matrix itself, it loses nothing to the columns' scales. The
    ridge will be multiplied by up to `most_strength`.
    """

    def times(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products, squares = columns.times(vectors)
        return products + ridge * vectors, squares + vectors**2 @ ridge

    root = ColumnFactor(
        gram + np.diag(ridge), columns.squares + ridge, columns.noise, times, columns.design.n_rows
    ).inverse_root()
    penalised = root * np.sqrt(ridge)
    if is_by_svd := EPSILON * most_strength > _LARGEST_ERROR:
        vectors, singular, _ = linalg.svd(penalised, full_matrices=False)
        shares = singular**2
    else:
        shares, vectors = np.linalg.eigh(penalised @ penalised.T)
    return Spectrum(shares.clip(0.0, 1.0), root.T @ vectors, is_by_svd)


def row_spectrum(
    design: Design, kernel: RowKernel, free_slots: np.ndarray, weakest: float
) -> Spectrum:
    """Of K, beside what the intercept and these unpenalised slots can fit."""
    free, matrix = kernel.along[:, None][:, : int(design.fit_intercept)], kernel.matrix
    if len(free_slots):
        columns = dense_copy(design, free_slots, design.root_weights)
        columns = columns / np.sqrt(design.squares[free_slots])
        free = linalg.orth(np.column_stack([kernel.along, columns]), rcond=ROUNDING_SHARE)
        matrix = matrix - free @ (free.T @ matrix)
        matrix -= (matrix @ free) @ free.T
    # A negative eigenvalue sets those directions apart from any others that K lacks.
    values, vectors = np.linalg.eigh(matrix - (kernel.size or 1.0) * free @ free.T)
    values, vectors = values[free.shape[1] :].clip(0.0), vectors[:, free.shape[1] :]
    most_squares = _LARGEST_ERROR * (values.min(initial=np.inf) + weakest) / EPSILON
    if kernel.size <= most_squares:
        return Spectrum(values, vectors, False)
    rows = (vectors.T * kernel.roots) @ kernel.dense_root(most_squares)
    turn, singular, _ = linalg.svd(rows, full_matrices=False)
    return Spectrum(singular**2, vectors @ turn, True)
