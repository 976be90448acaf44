"""The variances of linear combinations of the coefficients, by the sandwich formula.

With H the Hessian and a the combination, u = X H^-1 a is how much each row's slope moves the
estimate. Every variance here is a sum of squares of those moves, alone or added up by cluster.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from ..._problem import Design, LocalObjective, Penalty, Squared
from ..._problem.linalg.centred import CentredColumns, dots
from ..._problem.linalg.inverse import GramInverse
from .optimum import Optimum

# Arrays of combinations x columns, or of rows x combinations, are made in blocks of so many cells.
_BLOCK_CELLS = 2**22


class Hessian:
    """A *combination* is a sparse row with a weight for the intercept and one for each column."""

    def __init__(
        self, optimum: Optimum, curvatures: np.ndarray, fit_intercept: bool, n_threads: int
    ) -> None:
        self.X, weights = optimum.X, optimum.weights * curvatures
        self.design = Design(self.X, weights, fit_intercept=fit_intercept, n_threads=n_threads)
        self.objective = LocalObjective(self.design, Squared(np.zeros(len(weights))), Penalty())
        self.columns = CentredColumns.of(self.objective)
        self.used = self.design.columns[self.columns.slots]
        self.inverse = GramInverse(self.objective, self.columns)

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

    def variances(
        self, combinations: sparse.csr_array, sums: sparse.csr_array | None
    ) -> np.ndarray:
        """Each row of `sums` adds up some rows' moves, with weights. None gives a' H^-1 a."""
        design, variances = self.design, np.zeros(combinations.shape[0])
        height = 1 + _BLOCK_CELLS // design.n_features
        for some in gen_batches(len(variances), height) if len(variances) else ():
            centred = self._centred(combinations[some])[:, self.used].toarray()
            steps = self.inverse.solve(centred) / design.unit
            shares = combinations[some][:, [0]].toarray()[:, 0]
            levels = shares / (design.unit * design.n_rows)
            if sums is None:
                variances[some] = dots(centred, steps) + shares * levels
                continue
            coef = np.zeros((design.n_features, len(steps)))
            coef[self.used] = steps.T
            variances[some] = _sums_of_squares(self.X, sums, coef, levels - self._means @ coef)
        return variances


def _sums_of_squares(
    X: Any, sums: sparse.csr_array, coef: np.ndarray, intercepts: np.ndarray
) -> np.ndarray:
    total, totals = np.zeros(len(intercepts)), sums.sum(axis=1)
    width = max(len(intercepts), 0 if sparse.issparse(X) else X.shape[1])
    for some in gen_batches(sums.shape[0], 1 + _BLOCK_CELLS // width):
        moves = (sums[some] @ X) @ coef + np.outer(totals[some], intercepts)
        total += np.einsum("ik,ik->k", moves, moves)
    return total
