"""The covariances of linear combinations of the coefficients, by the sandwich formula.

With H the Hessian and a the combination, u = X H^-1 a is how much each row's slope moves the
estimate. Every variance here is a sum of squares of those moves, alone or added up by cluster.
"""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from ..._problem import Design, LocalObjective, Penalty, Squared, Table, require_memory
from ..._problem.linalg.inverse import GramInverse
from .optimum import Optimum

# The cells of a block of rows x combinations.
_BLOCK_CELLS = 2**22
# The arrays of combinations x columns that are held at once.
_COPIES = 4

# The terms of a sandwich's filling: a sign, and a matrix whose rows add up some rows' moves.
Meats = list[tuple[int, sparse.csr_array]]


class InverseHessian:
    """A *combination* is a sparse row with a weight for the intercept and one for each column."""

    def __init__(
        self,
        optimum: Optimum,
        curvatures: np.ndarray,
        fit_intercept: bool,
        n_threads: int,
        n_reported: int,
    ) -> None:
        self.X, weights = optimum.X, optimum.weights * curvatures
        self.design = Design(self.X, weights, fit_intercept=fit_intercept, n_threads=n_threads)
        objective = LocalObjective(self.design, Squared(np.zeros(len(weights))), Penalty())
        slots = np.flatnonzero(self.design.usable)
        self.used = self.design.columns[slots[slots > 0]]
        self.inverse = GramInverse.quickest(objective, slots, n_reported)
        self._centres = np.zeros(self.design.n_features)
        self._centres[self.design.columns[1 : len(self.design.centres)]] = self.design.centres[1:]

    def rank(self, left_out: np.ndarray | None = None) -> int:
        """Of X with its intercept, but without the columns that are marked."""
        by_slot = np.zeros(self.design.n_slots, dtype=bool)
        by_slot[1:] = False if left_out is None else left_out[self.design.columns[1:]]
        return self.inverse.rank(by_slot)

    def _centred(self, combinations: sparse.csr_array) -> sparse.csr_array:
        """Once the intercept is that of the centred columns."""
        centres = sparse.csr_array(np.append(0.0, self._centres)[None])
        return combinations - combinations[:, [0]] @ centres

    def determines(self, combinations: sparse.csr_array) -> np.ndarray:
        centred = self._centred(combinations)
        # The data say nothing of a column that is constant.
        is_idle = np.append(0.0, np.ones(self.design.n_features))
        is_idle[1 + self.used] = 0.0
        by_slot = centred[:, 1 + self.design.columns]
        return self.inverse.determines(by_slot) & (abs(centred) @ is_idle == 0)

    def covariance(self, combinations: sparse.csr_array, meats: Meats) -> np.ndarray:
        """Without `meats` it is a' H^-1 a."""
        design, count = self.design, combinations.shape[0]
        if not count:
            return np.zeros((0, 0))
        require_memory(
            8 * _COPIES * count * design.n_features, f"a table of {count:,} coefficients"
        )
        by_slot = self._centred(combinations)[:, 1 + design.columns]
        steps = self.inverse.solve(by_slot.T.toarray(order="C")) / design.unit
        if not meats:
            covariance = by_slot @ steps
            return (covariance + covariance.T) / 2
        coef = np.zeros((design.n_features, count))
        coef[design.columns[1:]] = steps[1:]
        intercepts = steps[0] - self._centres @ coef
        terms = (sign * _products(self.X, sums, coef, intercepts) for sign, sums in meats)
        return sum(terms, np.zeros((count, count)))


def _products(X: Any, sums: sparse.csr_array, coef: np.ndarray, intercepts: np.ndarray) -> Any:
    """Of the summed moves with each other."""
    if X.shape[0] * len(intercepts) <= _BLOCK_CELLS:
        moves = sums @ (X @ coef + intercepts)
        return moves.T @ moves
    total, totals, X = 0.0, sums.sum(axis=1), X.to_csr() if isinstance(X, Table) else X
    width = max(len(intercepts), 0 if sparse.issparse(X) else X.shape[1])
    for some in gen_batches(sums.shape[0], 1 + _BLOCK_CELLS // width):
        moves = (sums[some] @ X) @ coef + np.outer(totals[some], intercepts)
        total += moves.T @ moves
    return total
