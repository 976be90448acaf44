"""The lasso and the elastic net by coordinate descent on a Gram matrix, ended by a linear solve.

Where the matrix of all columns is too costly, a working set's serves for a stretch of the path. One
pass over the rows then checks the whole stretch, and shows which columns it lacked.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._kernels import kernels
from ..._problem import Design
from ..._problem.data.gram import dense_blocks, matrix_fits
from ..._problem.data.moments import Moments
from ..._problem.optimality.batch import Verdicts, certify_each
from ..._problem.penalty import PenaltyStack
from ..descent.quadratic import small_violation
from ..descent.working_set import largest
from .copies import Copies

# A working set has this many other columns for each non-zero coefficient.
_GROWTH = 1.5
# The other columns that it may always have.
_SMALLEST_WORKING_SET = 96
# The number of penalties in the first stretch.
_FIRST_STRETCH = 12
# The number of penalties in the longest stretch.
_LONGEST_STRETCH = 32
# A pass is quickest with this many rows at once, however long they are.
_BLOCK_ROWS = 64


def _coordinate_descent(
    gram: np.ndarray,
    cross: np.ndarray,
    counts: np.ndarray,
    penalties: PenaltyStack,
    tol: float,
    start: np.ndarray,
) -> np.ndarray:
    """Each column stands for `counts` columns that have the same coefficient."""
    l1, factors = penalties.l1, counts * penalties.l1_factors
    if counts.max() > 1:
        gram, cross = gram * counts * counts[:, None], cross * counts
    return kernels.minimise_quadratics(
        gram, cross, counts * penalties.factors, factors, np.full(len(gram), penalties.positive),
        l1, penalties.l2, start, small_violation(tol, l1.max() * factors.max()),
    )  # fmt: skip


def descend_on_gram(moments: Moments, penalties: PenaltyStack, tol: float) -> np.ndarray:
    """Each problem starts from the last, unless it has a target of its own."""
    gram, cross = moments.gram, moments.cross
    copies = Copies(gram.__matmul__, len(gram), penalties)
    if len(firsts := np.flatnonzero(copies.is_first)) < len(gram):
        gram, cross = gram[np.ix_(firsts, firsts)], cross.take(firsts, axis=1)
    own, start = penalties.some(columns=firsts), np.zeros(len(firsts))
    return copies.spread(
        firsts, _coordinate_descent(gram, cross, copies.counts[firsts], own, tol, start)
    )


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
    coef, verdicts = (
        np.zeros((count, len(slots))),
        Verdicts(*np.full((len(Verdicts._fields), count), np.nan)),
    )
    start, held = np.zeros(len(slots)), np.zeros(0, dtype=np.intp)
    at_zero = partial(_loss_and_gradient, design, slots, held=held, coef=np.zeros((1, 0)))
    loss, gradient = at_zero(centred)
    copies = Copies(lambda vector: at_zero(vector)[1][0], design.n_rows, penalties)
    firsts = np.flatnonzero(copies.is_first)
    variances = design.squares[slots] / design.n_rows, 2 * loss
    done, stretch, has_moved = 0, _FIRST_STRETCH, True
    while done < count and not is_abandoned():
        scores = penalties.pulls(gradient).max(axis=0) / penalties.l1_factors
        kept = firsts[start[firsts] != 0] if has_moved else held
        scores[kept] = np.inf
        room = max(int(_GROWTH * np.count_nonzero(start[firsts])), _SMALLEST_WORKING_SET)
        held = firsts[np.sort(largest(scores[firsts], len(kept) + room))]
        if not matrix_fits(design, len(held)):
            break
        problems = slice(done, done + stretch)
        moments = Moments.of(design, columns[held], centred[:, None])
        counts, own = copies.counts[held], penalties.some(problems, held)
        found = _coordinate_descent(moments.gram, moments.cross, counts, own, tol, start[held])
        coef[problems] = copies.spread(held, found)
        loss, gradient = _loss_and_gradient(design, slots, centred, held, found * counts)
        own = penalties.some(problems)
        checked = certify_each(own, coef[problems], loss, gradient, variances, design.n_rows)
        for whole, part in zip(verdicts, checked):
            whole[problems] = part

        # A problem that fails although it lacks no column gains nothing from another set.
        lacking = penalties.pulls(gradient) / penalties.l1_factors
        lacking[:, held] = lacking[:, ~copies.is_first] = 0.0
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
