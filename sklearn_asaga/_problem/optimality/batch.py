"""Many least-squares problems on the same rows, and the certificate of them all at once.

They are the targets of one fit or the penalties of a path. Arrays have a row for each problem and
a column for each column of X that is in play. The loss is a mean, and the intercept is optimal.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import kernels
from ..objective import TINY
from ..penalty import PenaltyStack
from .certificate import duality_gap, sum_rounding


class Verdicts(NamedTuple):
    value: np.ndarray
    gap: np.ndarray
    violation: np.ndarray  # infinite where a coefficient should be zero and is not

    def meet(self, tol: float) -> np.ndarray:
        return (self.gap <= tol * self.value) & (self.violation <= tol) & np.isfinite(self.value)


def certify_each(
    penalties: PenaltyStack,
    coef: np.ndarray,
    loss: np.ndarray,
    gradient: np.ndarray,
    variances: tuple[np.ndarray, np.ndarray],
    n_rows: int,
) -> Verdicts:
    """`variances` are the columns' and the targets'.

    The loss and gradient may come from a Gram matrix. Its rounding errors are relative to the
    scores and not to the residuals, so they are allowed for at that size.
    """
    squares, l1, l2, factors = variances[0], penalties.l1, penalties.l2, penalties.factors
    measures = kernels.measure_each(coef, gradient, squares, factors, l1, l2, penalties.positive)
    norms = np.sqrt(squares)
    size = np.sqrt(variances[1]) + np.abs(coef) @ norms
    error = sum_rounding(n_rows) * size  # of a gradient, over its column's norm
    has_l1, has_l2 = bool(l1[0] > 0), bool(l2[0] > 0)
    if has_l1:
        measures["dual_norm"] += error * (norms / factors).max() / l1
    if has_l2:
        unseen = error * np.sqrt((squares / factors).sum() / (2 * l2))
        measures["penalty_gap"] = (np.sqrt(np.abs(measures["penalty_gap"])) + unseen) ** 2
    gap = duality_gap(measures, loss, loss, has_l1, has_l2) + 2 * error * size + TINY
    violation = measures["violation"] + error * norms.max()
    violation[measures["n_spurious"] > 0] = np.inf
    return Verdicts(loss + measures["penalty"], gap, violation)
