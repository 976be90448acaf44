"""The directions in which columns cancel, so that no score changes along them."""

from functools import cached_property

import numpy as np
from scipy import linalg

from ..data.design import Design
from ..objective import WEAK_PIVOT

# Columns that cancel to this share of their size differ by rounding alone.
ROUNDING_SHARE = WEAK_PIVOT**1.5
# The intercept is a pivot only where no column is a thousandth as good.
_INTERCEPT_AS_PIVOT = 1e-3


class NullSpace:
    """A basis in which each vector has a slot of its own, its pivot, where the others are zero.

    So unrelated sets of dependent columns get separate vectors, and any other column has exact
    zeros. Rounding errors there would tie a small column's coefficient to those of large ones.
    """

    def __init__(
        self, design: Design, slots: np.ndarray, vectors: np.ndarray, weights: np.ndarray
    ) -> None:
        """`weights` are those of the norm by which one model is shorter than another."""
        self.as_found, self.roots = vectors, np.sqrt(weights)
        sizes = np.sqrt(design.sizes_of(slots))[:, None]
        scaled = linalg.qr(vectors * sizes, mode="economic", check_finite=False)[0]
        preferred = scaled * np.where(slots > 0, 1.0, _INTERCEPT_AS_PIVOT)[:, None]
        order = linalg.qr(preferred.T, mode="r", pivoting=True, check_finite=False)[1]
        self.pivots, self.others = order[: vectors.shape[1]], np.sort(order[vectors.shape[1] :])
        scaled = np.linalg.solve(scaled[self.pivots].T, scaled.T).T
        effects = np.abs(scaled) * np.sqrt(design.squares[slots])[:, None] / sizes
        scaled[(effects < ROUNDING_SHARE) & (slots > 0)[:, None]] = 0.0
        scaled[self.pivots] = np.eye(len(self.pivots))
        self.vectors = scaled / sizes

    @cached_property
    def _inverse(self) -> np.ndarray:
        weighted = self.vectors * self.roots[:, None]
        lengths = np.linalg.norm(weighted, axis=0)
        lengths[lengths == 0] = 1.0
        return linalg.pinv(weighted / lengths, check_finite=False) * self.roots / lengths[:, None]

    def shortest(self, moves: np.ndarray) -> np.ndarray:
        """For each column of `moves`, the shortest one with the same scores."""
        return moves - self.vectors @ (self._inverse @ moves)

    def sparsest(self, move: np.ndarray) -> np.ndarray:
        """A move with the same scores, in which most of each set of dependent columns is zero."""
        for vector in self.vectors.T:
            if len(used := np.flatnonzero(vector * self.roots)):
                median = np.sort(move[used] / vector[used])[(len(used) - 1) // 2]
                move = move - vector * median
        return move
