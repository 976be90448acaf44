"""Rows that have been read by column, and the matrix that an encoding makes of them."""

import reprlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
from scipy import sparse

from ..._problem import Field, Table, check_sparse_structure, require_memory
from .crosses import Cross
from .encoding import CoefNames, Encoding, Term

# A term's key is its categories' positions.
Key = tuple[int, ...]


@dataclass(frozen=True)
class Cells:
    """Each column is numbers, which may have gaps, or the levels of a category.

    As in a Field, a level of -1 is the last. One that the encoding lacks is marked in `unseen`.
    """

    columns: Sequence[np.ndarray]
    crossed: dict[Key, np.ndarray] = field(default_factory=dict)  # the levels of each cross
    unseen: dict[Key, np.ndarray] = field(default_factory=dict)  # only where there are any

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.columns[0]), len(self.columns)

    def __sizeof__(self) -> int:
        return sum(each.nbytes for each in (*self.columns, *self.crossed.values()))

    def members(self, term: Term) -> list[np.ndarray]:
        """The levels of its categories, as Cross takes them."""
        assert term.cross
        found = []
        for place, size in zip(term.categories, term.cross.sizes):
            levels = self.columns[place]
            if levels.dtype.kind == "i" and levels.min() < 0:
                levels = np.where(levels < 0, np.int32(size - 1), levels)
            if (is_unseen := self.unseen.get((place,))) is not None:
                levels = np.where(is_unseen, np.int32(-1), levels)
            found.append(levels)
        return found

    def learn_cross(self, term: Term) -> Cross:
        assert term.cross
        cross, self.crossed[term.categories] = Cross.of(term.cross.sizes, self.members(term))
        return cross

    def levels(self, term: Term) -> np.ndarray:
        if len(key := term.categories) == 1:
            return self.columns[key[0]]
        if key not in self.crossed:
            assert term.cross
            self.crossed[key] = levels = term.cross.find(self.members(term))
            if (is_unseen := levels < 0).any():
                self.unseen[key] = is_unseen
        return self.crossed[key]

    def numbers(self, term: Term, means: np.ndarray | None) -> Field:
        """Its numbers alone. Those of one column stay where they are."""
        fills = [np.nan if means is None else means[place] for place in term.numbers]
        fields = [
            Field(0, 1, None, self.columns[at], fill) for at, fill in zip(term.numbers, fills)
        ]
        if term.marks_gaps:
            return fields[0]._replace(fill=1.0, marks_gaps=True)
        if len(fields) <= 1:
            return fields[0] if fields else Field(0, 1, None)
        product = np.ones(self.shape[0])
        with np.errstate(over="ignore"):
            for each in fields:
                product *= each.values()
        if np.isinf(product).any():
            raise ValueError(f"The product of the columns {term.numbers} overflows. Rescale them.")
        return Field(0, 1, None, product)

    def table(self, encoding: Encoding) -> Table:
        """An unseen level has no entry."""
        fields, firsts = [], encoding.firsts.tolist()
        for number, term in encoding.terms():
            _, size, codes, numbers, fill, marks_gaps = own = self.numbers(term, encoding.means)
            if term.cross:
                size, codes = term.cross.n_levels, self.levels(term)
                if (is_unseen := self.unseen.get(term.categories)) is not None:
                    numbers = np.where(is_unseen, 0.0, 1.0 if numbers is None else own.values())
            fields.append(Field(firsts[number], size, codes, numbers, fill, marks_gaps))
        return Table(fields, self.shape[0])

    def unseen_scores(self, encoding: Encoding, effects: Mapping[int, np.ndarray]) -> Any:
        """After `table`. By a term's number, `effects` has what an unseen level adds to a score."""
        total: Any = 0.0
        for number, effect in effects.items() if self.unseen else ():
            term = encoding.term(number)
            if (sizes := self.unseen.get(term.categories)) is not None:
                sizes = sizes * (self.numbers(term, encoding.means).values() if term.numbers else 1)
                total += np.multiply.outer(sizes, effect)
        return total

    def refuse_unseen_crosses(self, encoding: Encoding, names: Any) -> None:
        """After `table`, for rows whose own levels are all known."""
        for key, is_unseen in self.unseen.items():
            members = self.members(encoding.term_of(key))
            parts = [
                CoefNames(encoding, names).of_term(encoding.term(place), levels[is_unseen][:100])
                for place, levels in zip(key, members)
            ]
            shown = reprlib.repr(list(dict.fromkeys(map(":".join, zip(*parts)))))
            raise ValueError(f"X has combinations that the fit never saw: {shown}. {UNSEEN_REMEDY}")


UNSEEN_REMEDY = "Correct them, or set handle_unknown='ignore'."


def require_room(encoding: Encoding, n_rows: int) -> None:
    """For the interactions: each cross has a code for each row, and each product a number."""
    terms = list(map(encoding.term_of, encoding.interactions))
    crosses = sum(len(term.categories) - 1 for term in terms if term.categories)
    products = sum(len(term.numbers) > 1 for term in terms)
    # A cross may have a level for each row too, with its pair of codes and its coefficient.
    size = n_rows * (20 * crosses + 8 * products)
    require_memory(size, f"{len(terms):,} interaction(s) of {n_rows:,} rows")


def canonical(X: Any) -> sparse.csr_array:
    """Without duplicates, which would be imputed or multiplied apart. X itself is left as it is."""
    check_sparse_structure(X)
    X = sparse.csr_array(X)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    return X


def _extended(X: Any, encoding: Encoding) -> sparse.csr_array:
    X = filled = canonical(X)
    blocks = []
    if encoding.means is not None:
        is_gap, structure = np.isnan(X.data), (X.indices, X.indptr)
        values = np.where(is_gap, encoding.means[X.indices], X.data)
        filled = sparse.csr_array((values, *structure), X.shape)
        blocks.append(sparse.csr_array((is_gap, *structure), X.shape)[:, list(encoding.gaps)])
        blocks[0].eliminate_zeros()
    for columns in encoding.interactions:
        own = filled[:, list(columns)].astype(np.float64).tocsc()
        blocks.append(reduce(mul, (own[:, [at]] for at in range(len(columns)))))
    if encoding.known:
        filled = filled[:, np.flatnonzero(encoding.sizes[: encoding.n_columns])]
    return sparse.hstack([filled, *blocks], format="csr")


def has_gaps(X: Any) -> bool:
    """Of a matrix."""
    values = X.data if sparse.issparse(X) else X
    return bool(values.dtype.kind == "f" and values.size and np.isnan(values.min()))


def matrix_of(rows: Any, encoding: Encoding | None) -> Any:
    """With a column for each coefficient. `rows` are Cells, or a matrix of X's own columns."""
    if encoding is None:
        return rows
    if isinstance(rows, Cells):
        return rows.table(encoding)
    if not (encoding.changes_columns or has_gaps(rows)):
        return rows
    return _extended(rows, encoding) if sparse.issparse(rows) else Cells(rows.T).table(encoding)


def numbers_in(rows: Any, place: int) -> np.ndarray:
    """One of X's own columns, as float64."""
    if sparse.issparse(rows):
        return canonical(rows)[:, [place]].toarray().ravel().astype(np.float64)
    return np.array(rows.columns[place] if isinstance(rows, Cells) else rows[:, place], np.float64)
