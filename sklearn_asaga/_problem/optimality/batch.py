"""Many least-squares problems on the same rows, and the certificate of them all at once.

They are the targets of one fit or the penalties of a path. Arrays have a row for each problem and
a column for each column of X that is in play. The loss is a mean, and the intercept is optimal.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import kernels
from ..objective import TINY
from ..penalty import PenaltyStack
from .certificate import PERFECT_FIT, duality_gap, sum_rounding


class Verdicts(NamedTuple):
    value: np.ndarray
    gap: np.ndarray
    violation: np.ndarray  # infinite where a coefficient should be zero and is not
    is_at_rounding: np.ndarray  # whether the gradient is as small as it can be seen to be
    null_value: np.ndarray  # of the intercept-only model

    def meet(self, tol: float) -> np.ndarray:
        """In large units no gradient comes down to `tol`, however exact the model is."""
        is_level = (self.violation <= tol) | (self.is_at_rounding > 0)
        is_close = self.gap <= tol * self.value + PERFECT_FIT * self.null_value
        return is_close & is_level & np.isfinite(self.value + self.violation)


def certify_each(
    penalties: PenaltyStack,
    coef: np.ndarray,
    loss: np.ndarray,
    gradient: np.ndarray,
    variances: tuple[np.ndarray, np.ndarray],
    n_rows: int,
    least_eigenvalue: float = 0.0,
) -> Verdicts:
    """`variances` are the columns' and the targets'.

    `least_eigenvalue` is that of the columns' correlations, if it is known.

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
    gap, relative = duality_gap(measures, loss, loss, has_l1, has_l2), measures["norm_violation"]
    if least_eigenvalue:
        # The loss's own curvature bounds the gap too, however weak the penalty is in these units.
        gap = np.fmin(gap, len(squares) * (relative + error) ** 2 / (2 * least_eigenvalue))
    gap += 2 * error * size + TINY
    violation = measures["violation"] + error * norms.max()
    violation[measures["n_spurious"] > 0] = np.inf
    return Verdicts(loss + measures["penalty"], gap, violation, relative <= error, variances[1] / 2)
