"""The solution of least norm, where the null space is too large to find.

Without scaling, no step of conjugate gradients enters the null space.
"""

import numpy as np

from ..._problem.linalg.centred import CentredColumns
from ..._problem.linalg.conjugate_gradients import conjugate_gradients

# The iteration ends with a scaled gradient of this share of the targets' length. Much below that,
# rounding would make it diverge.
ACCURACY = 1e-13
# Without scaling, a column with this multiple of the usual sum of squares would drown the others.
_HUGE = 1e6
# The most columns that are treated as huge, since each adds a system to solve.
_MOST_HUGE = 31
# What is left of a probe below this share of its length is the iteration's error.
_PROBE_ERROR = 1e-7


def shortest_step(
    columns: CentredColumns, gradient: np.ndarray, end: float
) -> tuple[np.ndarray, int]:
    """That cancels the gradient, down to a squared size of `end`; and the passes that it took.

    A few huge columns must be scaled down all the same. That changes the norm only in them, so a
    null vector for each is enough to make up for it.
    """
    squares, usual = columns.squares, np.median(columns.squares)
    huge = np.argsort(-squares)[: min(np.sum(squares > _HUGE * usual), _MOST_HUGE)]
    scales, probes = np.ones(len(squares)), np.zeros((len(huge), len(squares)))
    scales[huge] = usual / squares[huge]
    probes[np.arange(len(huge)), huge] = np.sqrt(scales[huge])
    steps, passes = conjugate_gradients(
        columns.times,
        np.concatenate([gradient, columns.times(probes)[0]]) if len(huge) else gradient,
        np.append(end, [usual * ACCURACY**2] * len(huge)),
        lambda gradients: gradients * scales,
        lambda gradients: gradients / squares,
    )
    _, values, null = np.linalg.svd((probes + steps[1:]) / np.sqrt(scales), False)
    null = null[values > _PROBE_ERROR] * np.sqrt(scales)
    return steps[:1] - np.linalg.lstsq(null.T, steps[0], rcond=None)[0] @ null, passes
