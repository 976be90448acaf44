"""A data frame as a matrix: each column of numbers, and an indicator for each level of a category.

The indicators are never stored. The kernels read the codes: see _kernels/data/fields.pxi.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Field(NamedTuple):
    """One column of the frame."""

    cells: np.ndarray  # floats, or codes from 0; -1 is the last level
    first: int  # its first column in the matrix
    n_levels: int  # 0 for numbers


@dataclass(frozen=True)
class Table:
    fields: Sequence[Field]
    dtype, ndim = np.dtype(np.float64), 2

    @property
    def shape(self) -> tuple[int, int]:
        cells, first, n_levels = self.fields[-1]
        return len(cells), first + max(n_levels, 1)

    @property
    def size(self) -> int:
        """Its entries, at most."""
        return self.shape[0] * len(self.fields)

    def __sizeof__(self) -> int:
        return sum(field.cells.nbytes for field in self.fields)

    def to_csr(self, rows: Any = slice(None), columns: Any = None) -> sparse.csr_array:
        """These rows, and these columns if they are given. Other fields are not read."""
        n_rows, n_columns = len(self.fields[0].cells[rows]), self.shape[1]
        is_wanted = np.zeros(n_columns, dtype=bool)
        is_wanted[slice(None) if columns is None else columns] = True
        fields = [f for f in self.fields if is_wanted[f.first : f.first + max(f.n_levels, 1)].any()]
        shape = n_rows, len(fields)
        index: Any = np.int32 if n_rows * len(fields) < 2**31 else np.int64
        values, indices = np.ones(shape), np.zeros(shape, index)
        for place, (cells, first, n_levels) in enumerate(fields):
            if n_levels:
                indices[:, place] = np.arange(first, first + n_levels, dtype=index)[cells[rows]]
            else:
                values[:, place], indices[:, place] = cells[rows], first
        indptr = np.arange(n_rows + 1, dtype=index) * index(len(fields))
        matrix = sparse.csr_array((values.ravel(), indices.ravel(), indptr), (n_rows, n_columns))
        matrix.eliminate_zeros()
        return matrix if columns is None else matrix[:, columns]

    def __matmul__(self, coef: np.ndarray) -> np.ndarray:
        """`coef` has a value, or a row of them, for each column."""
        scores = np.zeros((self.shape[0], *coef.shape[1:]))
        for cells, first, n_levels in self.fields:
            own = coef[first : first + n_levels]
            scores += own.take(cells, axis=0) if n_levels else np.dot(cells[:, None], coef[[first]])
        return scores

    def __getitem__(self, key: Any) -> sparse.csr_array:
        """Some rows, or some rows and columns, as a CSR matrix."""
        return self.to_csr(*key) if isinstance(key, tuple) else self.to_csr(key)
