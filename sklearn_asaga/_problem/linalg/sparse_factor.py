"""The factor of a sparse semidefinite matrix, if it stays sparse."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .. import costs
from ..objective import Operator

# Added to a unit diagonal, this lets a factorisation get past dependent columns.
_SHIFT = 1e-13
# Such a column's pivot is the shift times the number of columns that it depends on, so below this.
_DEPENDENT_PIVOT = 1e-6
# A column that shares rows with this many times the usual number of others is eliminated last.
_HUB = 10


def sparse_solver(matrix: sparse.csr_array, budget: float) -> Operator | None:
    """The diagonal is taken as 1. None if the factor would cost more than the budget."""
    matrix = sparse.csr_array(matrix + sparse.diags_array(1 + _SHIFT - matrix.diagonal()))
    degrees = np.diff(matrix.indptr)
    is_hub = degrees > _HUB * degrees.mean()
    hubs, rest = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    order = np.r_[rest[reverse_cuthill_mckee(matrix[rest][:, rest], symmetric_mode=True)], hubs]
    matrix = matrix[order][:, order].tocsc()
    # In this order the factor fills no more than each column from its first entry to the diagonal.
    firsts = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
    heights = np.bincount(firsts, minlength=len(order)).cumsum() - np.arange(len(order))
    if costs.sparse_factorisation(heights) > budget:
        return None
    options = {
        "permc_spec": "NATURAL",
        "diag_pivot_thresh": 0.0,
        "options": {"SymmetricMode": True},
    }
    factor = splu(matrix, **options)
    if (is_dependent := factor.U.diagonal()[factor.perm_c] < _DEPENDENT_PIVOT).any():
        # Any curvature will do where no gradient points, and a tiny one would magnify its errors.
        factor = splu(sparse.csc_array(matrix + sparse.diags_array(1.0 * is_dependent)), **options)
    places = np.argsort(order)
    return lambda gradients: factor.solve(gradients.T[order]).T[:, places]
