"""The covariances of linear combinations of the coefficients, by the sandwich formula.

With H the Hessian and a the combination, u = X H^-1 a is how much each row's slope moves the
estimate. Every variance here is a sum of squares of those moves, alone or added up by cluster.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from ..._problem import Design, LocalObjective, Penalty, Squared, Table, require_memory
from ..._problem.linalg.centred import CentredColumns
from ..._problem.linalg.inverse import GramInverse
from .optimum import Optimum

# The cells of a block of rows x combinations.
_BLOCK_CELLS = 2**22
# The arrays of combinations x columns that are held at once.
_COPIES = 4

# The terms of a sandwich's filling: a sign, and a matrix whose rows add up some rows' moves.
Meats = list[tuple[int, sparse.csr_array]]


class Hessian:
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
        self.objective = LocalObjective(self.design, Squared(np.zeros(len(weights))), Penalty())
        self.columns = CentredColumns.of(self.objective)
        self.used = self.design.columns[self.columns.slots]
        self.inverse = GramInverse(self.objective, self.columns, n_reported)

    def rank(self, left_out: np.ndarray | None = None) -> int:
        """Of X with its intercept, but without the columns that are marked."""
        inverse = self.inverse
        if left_out is not None and left_out.any():
            rest = self.columns.some(np.flatnonzero(~left_out[self.used]))
            inverse = GramInverse(self.objective, rest)
        return inverse.rank + self.design.fit_intercept

    @cached_property
    def _means(self) -> np.ndarray:
        """Of X's columns, weighted by the curvatures; zeros without an intercept."""
        design, means = self.design, np.zeros(self.design.n_features)
        means[design.columns[1 : len(design.centres)]] = design.centres[1:]
        means[self.used] += self.columns.means
        return means

    def _centred(self, combinations: sparse.csr_array) -> sparse.csr_array:
        """Their weights on the columns, once the intercept is that of the centred columns."""
        return combinations[:, 1:] - combinations[:, [0]] @ sparse.csr_array(self._means[None])

    def determines(self, combinations: sparse.csr_array) -> np.ndarray:
        centred = self._centred(combinations)
        # The data say nothing of a column that is constant.
        is_idle = np.ones(self.design.n_features)
        is_idle[self.used] = 0.0
        return self.inverse.determines(centred[:, self.used]) & (abs(centred) @ is_idle == 0)

    def covariance(self, combinations: sparse.csr_array, meats: Meats) -> np.ndarray:
        """Without `meats` it is a' H^-1 a."""
        design, count = self.design, combinations.shape[0]
        require_memory(
            8 * _COPIES * count * design.n_features, f"a table of {count:,} coefficients"
        )
        centred = self._centred(combinations)[:, self.used].toarray()
        steps = self.inverse.solve(centred) / design.unit
        shares = combinations[:, [0]].toarray()[:, 0]
        levels = shares / (design.unit * design.n_rows)
        if not meats:
            covariance = centred @ steps.T + np.outer(shares, levels)
            return (covariance + covariance.T) / 2
        coef = np.zeros((design.n_features, count))
        coef[self.used] = steps.T
        intercepts = levels - self._means @ coef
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
