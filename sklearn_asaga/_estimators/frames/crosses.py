"""Several categories as one, whose levels are the combinations that occur."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

# A table of all possible pairs is quicker than sorting while it has this many cells to a row.
_CELLS_PER_ROW = 16


def _paired(left: np.ndarray, right: np.ndarray, n_right: int) -> np.ndarray:
    pairs = np.multiply(left, n_right, dtype=np.int64)
    pairs += right
    return pairs


class Cross(NamedTuple):
    """The categories join one at a time, and only the pairs that occur get a code.

    So a code stays below the number of rows, and a pair of codes fits in 64 bits.
    """

    sizes: tuple[int, ...]  # the levels of each category
    pairs: tuple[np.ndarray, ...] = ()  # for each but the first, sorted

    @classmethod
    def of(cls, sizes: Sequence[int], members: Sequence[np.ndarray]) -> tuple["Cross", np.ndarray]:
        """It and each row's level, from the rows' levels in each category."""
        codes, n_codes, found = members[0], sizes[0], []
        for size, levels in zip(sizes[1:], members[1:]):
            pairs = _paired(codes, levels, size)
            if n_codes * size <= _CELLS_PER_ROW * len(pairs):
                occurs = np.zeros(n_codes * size, dtype=bool)
                occurs[pairs] = True
                distinct = np.flatnonzero(occurs)
                code_of = np.empty(len(occurs), np.min_scalar_type(len(distinct) - 1))
                code_of[distinct] = np.arange(len(distinct))
                codes = code_of.take(pairs)
            else:
                distinct, codes = np.unique(pairs, return_inverse=True)
                codes = codes.astype(np.int32)
            n_codes = len(distinct)
            found.append(distinct)
        return cls(tuple(sizes), tuple(found)), codes

    @property
    def n_levels(self) -> int:
        return len(self.pairs[-1]) if self.pairs else self.sizes[0]

    def find(self, members: Sequence[np.ndarray]) -> np.ndarray:
        """The level of each row; -1 if the combination is none, or one of its members is -1."""
        codes = members[0]
        for size, levels, known in zip(self.sizes[1:], members[1:], self.pairs):
            pairs = np.where(levels < 0, -1, _paired(codes, levels, size))
            codes = np.minimum(known.searchsorted(pairs), len(known) - 1).astype(np.int32)
            codes[known[codes] != pairs] = -1
        return codes

    def members(self, levels: np.ndarray | None = None) -> list[np.ndarray]:
        """Of these levels, or of all: their level in each category."""
        found = [np.arange(self.n_levels) if levels is None else levels]
        for size, known in zip(self.sizes[:0:-1], self.pairs[::-1]):
            found[:1] = np.divmod(known[found[0]], size)
        return found

    def __add__(self, other: "Cross") -> "Cross":  # type: ignore[override]
        """Of the rows of both."""
        both = zip(self.members(), other.members())
        return Cross.of(self.sizes, list(map(np.concatenate, both)))[0]
