"""The lasso and the elastic net by coordinate descent on a Gram matrix, ended by a linear solve.

Where the matrix of all columns is too costly, a working set's serves for a stretch of the path. One
pass over the rows then checks the whole stretch, and shows which columns it lacked.
"""

from collections.abc import Callable

import numpy as np

from ..._kernels import kernels
from ..._problem import Design
from ..._problem.data.gram import dense_blocks, matrix_fits
from ..._problem.data.moments import Moments
from ..._problem.optimality.batch import Verdicts, certify_each
from ..._problem.penalty import PenaltyStack
from ..descent.quadratic import small_violation
from ..descent.working_set import largest

# A working set has so many other columns for each non-zero, and at least so many.
_GROWTH, _SMALLEST_WORKING_SET = 1.5, 96
# The penalties of the first stretch, and of the longest.
_FIRST_STRETCH, _LONGEST_STRETCH = 12, 32
# A pass is quickest with so many rows at once, however long they are.
_BLOCK_ROWS = 64


def descend_on_gram(
    moments: Moments, penalties: PenaltyStack, tol: float, start: np.ndarray | None = None
) -> np.ndarray:
    """Each problem starts from the last, unless it has a target of its own."""
    size, l1 = len(moments.gram), penalties.l1
    return kernels.minimise_quadratics(
        moments.gram, moments.cross, penalties.factors, np.full(size, penalties.positive), l1,
        penalties.l2, np.zeros(size) if start is None else start,
        small_violation(tol, l1.max() * penalties.factors.max()),
    )  # fmt: skip


def descend_on_working_sets(
    design: Design,
    slots: np.ndarray,
    centred: np.ndarray,
    penalties: PenaltyStack,
    tol: float,
    is_abandoned: Callable[[], bool],
) -> tuple[np.ndarray, Verdicts]:
    """For one target on dense rows, and falling penalties. What is not reached is NaN."""
    count, columns = len(penalties), design.columns[slots]
    coef, verdicts = np.zeros((count, len(slots))), Verdicts(*np.full((4, count), np.nan))
    start, held = np.zeros(len(slots)), np.zeros(0, dtype=np.intp)
    loss, gradient = _loss_and_gradient(design, slots, centred, held, np.zeros((1, 0)))
    variances = design.squares[slots] / design.n_rows, 2 * loss
    done, stretch, has_moved = 0, _FIRST_STRETCH, True
    while done < count and not is_abandoned():
        scores = penalties.pulls(gradient).max(axis=0) / penalties.factors
        kept = np.flatnonzero(start) if has_moved else held
        scores[kept] = np.inf
        room = max(int(_GROWTH * np.count_nonzero(start)), _SMALLEST_WORKING_SET)
        held = np.sort(largest(scores, len(kept) + room))
        if not matrix_fits(design, len(held)):
            break
        problems = slice(done, done + stretch)
        moments = Moments.of(design, columns[held], centred[:, None])
        found = descend_on_gram(moments, penalties.some(problems, held), tol, start[held])
        coef[problems], coef[problems, held] = 0.0, found
        loss, gradient = _loss_and_gradient(design, slots, centred, held, found)
        own = penalties.some(problems)
        checked = certify_each(own, coef[problems], loss, gradient, variances, design.n_rows)
        for whole, part in zip(verdicts, checked):
            whole[problems] = part

        # A problem that fails although it lacks no column gains nothing from another set.
        lacking = penalties.pulls(gradient) / penalties.factors
        lacking[:, held] = 0.0
        is_open = ~checked.meet(tol) & (lacking.max(axis=1) > own.l1)
        n_settled = int(is_open.argmax()) if is_open.any() else len(own)
        first = min(n_settled, len(own) - 1)
        start, gradient = coef[done + first].copy(), gradient[first:] / own.l1[first:, None]
        done, has_moved = done + n_settled, n_settled > 0
        stretch = min(max(n_settled * 3 // 2, _FIRST_STRETCH), _LONGEST_STRETCH)
    return coef, verdicts


def _loss_and_gradient(
    design: Design, slots: np.ndarray, centred: np.ndarray, held: np.ndarray, coef: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the rows, for models whose rows of `coef` are their coefficients at `held`."""
    roots = np.ones(design.n_rows) if design.root_weights is None else design.root_weights
    loss, gradient = np.zeros(len(coef)), np.zeros((len(coef), len(slots)))
    for rows, block in dense_blocks(design, slots, design.root_weights, _BLOCK_ROWS):
        residuals = coef @ block[:, held].T - centred[rows] * roots[rows]
        loss += np.einsum("ki,ki->k", residuals, residuals)
        gradient += residuals @ block
    return loss / (2 * design.n_rows), gradient / design.n_rows
