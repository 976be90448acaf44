"""Many least-squares problems on the same rows, and the certificate of them all at once.

They are the targets of one fit or the penalties of a path. Arrays have a row for each problem and
a column for each column of X that is in play. The loss is a mean, and the intercept is optimal.
"""

from typing import NamedTuple

import numpy as np

from ..._kernels import kernels
from ..linalg.column_factor import dots
from ..linalg.row_kernel import RowKernel
from ..objective import TINY
from ..penalty import PenaltyStack
from .certificate import PERFECT_FIT, duality_gap, excess_of, sum_rounding


class Verdicts(NamedTuple):
    value: np.ndarray
    gap: np.ndarray
    violation: np.ndarray  # infinite where a coefficient should be zero and is not
    is_at_rounding: np.ndarray  # whether the gradient is as small as it can be seen to be
    null_value: np.ndarray  # of the intercept-only model

    def meet(self, tol: float) -> np.ndarray:
        """Rounding excuses no gap here, since the loop can still work on the rows."""
        gap = self.gap / (tol * self.value + PERFECT_FIT * self.null_value + TINY)
        excess = excess_of(self.violation / tol, np.where(self.is_at_rounding, 0, np.inf), gap, gap)
        return (excess <= 1) & np.isfinite(self.value + self.violation)


def certify_refined(
    losses: np.ndarray, gaps: np.ndarray, null_values: np.ndarray, n_rows: int
) -> Verdicts:
    """From sums over the rows. Refinement has left a gradient that is rounding error."""
    zeros = np.zeros(len(losses))
    return Verdicts(losses / n_rows, gaps / n_rows, zeros, zeros + 1, null_values)


def certify_duals(
    kernel: RowKernel, targets: np.ndarray, l2: np.ndarray, duals: np.ndarray, squares: np.ndarray
) -> Verdicts:
    """Of ridges by their rows, where (K + l2) a = y. `squares` are those of the columns.

    l2 a is a dual point, whose gap is half the square of what that equation misses by.
    """
    n_rows, scores = targets.shape[1], duals @ kernel.matrix
    residuals = targets - scores
    missed = residuals - l2[:, None] * duals
    size = kernel.size * np.sqrt(dots(duals, duals)) + np.sqrt(dots(targets, targets))
    seen, unseen = np.sqrt(dots(missed, missed)), sum_rounding(len(squares)) * size
    miss = seen + unseen
    value = (dots(residuals, residuals) + l2 * dots(duals, scores)) / 2
    return Verdicts(
        value / n_rows, miss**2 / 2 / n_rows, miss * np.sqrt(squares.max()) / n_rows,
        seen <= unseen, dots(targets, targets) / 2 / n_rows,
    )  # fmt: skip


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
    measures = kernels.measure_each(
        coef, gradient, squares, factors, penalties.l1_factors, l1, l2, penalties.positive
    )
    norms = np.sqrt(squares)
    size = np.sqrt(variances[1]) + np.abs(coef) @ norms
    error = sum_rounding(n_rows) * size  # of a gradient, over its column's norm
    has_l1, has_l2 = bool(l1[0] > 0), bool(l2[0] > 0)
    if has_l1:
        measures["dual_norm"] += error * (norms / penalties.l1_factors).max() / l1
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
