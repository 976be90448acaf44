"""A data frame as a matrix: each column of numbers, and an indicator for each level of a category.

The indicators are never stored. The kernels read the codes: see _kernels/data/fields.pxi.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse


class Field(NamedTuple):
    """One entry in each row: its code says in which column, and its number is the value."""

    first: int  # column in the matrix
    n_levels: int  # its columns
    codes: np.ndarray | None  # from 0; -1 is the last level. None with one column
    numbers: np.ndarray | None = None  # floats; None for ones
    fill: float = np.nan  # stands in for NaN
    marks_gaps: bool = False  # whether all other numbers count as 0

    def values(self, rows: Any = slice(None)) -> np.ndarray:
        """Of a field with numbers. They may be the user's own array."""
        assert self.numbers is not None
        if self.fill != self.fill or not (
            (is_gap := np.isnan(self.numbers[rows])).any() or self.marks_gaps
        ):
            return self.numbers[rows]
        return np.where(is_gap, np.float64(self.fill), 0 if self.marks_gaps else self.numbers[rows])


@dataclass(frozen=True)
class Table:
    fields: Sequence[Field]
    n_rows: int
    dtype, ndim = np.dtype(np.float64), 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, self.fields[-1].first + self.fields[-1].n_levels

    @property
    def size(self) -> int:
        """Its entries, at most."""
        return self.n_rows * len(self.fields)

    def __sizeof__(self) -> int:
        arrays = {id(each): each for field in self.fields for each in (field.codes, field.numbers)}
        return sum(each.nbytes for each in arrays.values() if each is not None)

    def to_csr(self, rows: Any = slice(None), columns: Any = None) -> sparse.csr_array:
        """These rows, and these columns if they are given. Other fields are not read."""
        n_rows, n_columns = len(np.broadcast_to(False, self.n_rows)[rows]), self.shape[1]
        is_wanted = np.zeros(n_columns, dtype=bool)
        is_wanted[slice(None) if columns is None else columns] = True
        fields = [f for f in self.fields if is_wanted[f.first : f.first + f.n_levels].any()]
        shape = n_rows, len(fields)
        index: Any = np.int32 if n_rows * len(fields) < 2**31 else np.int64
        values, indices = np.ones(shape), np.zeros(shape, index)
        for place, field in enumerate(fields):
            own = np.arange(field.first, field.first + field.n_levels, dtype=index)
            indices[:, place] = own if field.codes is None else own[field.codes[rows]]
            if field.numbers is not None:
                values[:, place] = field.values(rows)
        indptr = np.arange(n_rows + 1, dtype=index) * index(len(fields))
        matrix = sparse.csr_array((values.ravel(), indices.ravel(), indptr), (n_rows, n_columns))
        matrix.eliminate_zeros()
        return matrix if columns is None else matrix[:, columns]

    def __matmul__(self, coef: np.ndarray) -> np.ndarray:
        """`coef` has a value, or a row of them, for each column."""
        scores = np.zeros((self.n_rows, *coef.shape[1:]))
        for field in self.fields:
            own = coef[field.first : field.first + field.n_levels]
            own = own if field.codes is None else own[field.codes]
            scores += own if field.numbers is None else (own.T * field.values()).T
        return scores

    def __getitem__(self, key: Any) -> sparse.csr_array:
        """Some rows, or some rows and columns, as a CSR matrix."""
        return self.to_csr(*key) if isinstance(key, tuple) else self.to_csr(key)
