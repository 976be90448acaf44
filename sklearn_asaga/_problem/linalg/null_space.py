"""The directions in which columns cancel, so that no score changes along them."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import cg

from ..intercept import EPSILON
from .cholesky import cholesky

# Columns of float64 that cancel to this share of their size differ by rounding alone. It includes
# the rounding of the scores.
ROUNDING_SHARE = 128 * EPSILON
# The same share for columns of float32: four units in their last place.
_SINGLE_SHARE = 4 * float(np.finfo(np.float32).eps)
# Stands in for a weight of zero, so that it can be divided by.
_NO_WEIGHT = 1e-200
# A sparse basis with at most this many cells is made dense, which keeps more digits.
_DENSE_CELLS = 2**22


def noise_of(sizes: np.ndarray, dtype: np.dtype | type = np.float64) -> np.ndarray:
    """For columns with these sums of squares: the length of a change that is only rounding."""
    return (_SINGLE_SHARE if dtype == np.float32 else ROUNDING_SHARE) * np.sqrt(sizes)


class NullSpace:
    """The rows of `vectors` span it. `weights` are those of the norm that `shortest` minimises."""

    def __init__(self, vectors: np.ndarray | sparse.csr_array, weights: np.ndarray) -> None:
        self._roots = np.sqrt(np.maximum(weights, _NO_WEIGHT))
        if sparse.issparse(vectors) and np.prod(vectors.shape) > _DENSE_CELLS:
            basis = vectors @ sparse.diags_array(self._roots)
            self._basis = sparse.diags_array(basis.power(2).sum(axis=1) ** -0.5) @ basis
            gram = self._basis @ self._basis.T
            self._solve = lambda right: np.column_stack(
                [cg(gram, each, rtol=EPSILON**0.5)[0] for each in right.T]
            )
            return
        weighted = (vectors if isinstance(vectors, np.ndarray) else vectors.toarray()) * self._roots
        # Elimination keeps unrelated sets of columns apart, in a well-conditioned basis.
        self._basis = linalg.lu(weighted.T, permute_l=True, check_finite=False)[0].T
        self._solve = cholesky(self._basis @ self._basis.T)

    def shortest(self, coef: np.ndarray) -> np.ndarray:
        """For each row, the coefficients of least norm that have the same scores."""
        # The first time leaves an error in proportion to what it took away.
        for _ in range(2):
            shares = self._solve(self._basis @ (coef * self._roots).T)
            coef = coef - shares.T @ self._basis / self._roots
        return coef
