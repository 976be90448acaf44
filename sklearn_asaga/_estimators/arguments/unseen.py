"""What a level that the fit never saw adds to a score.

A penalty pulls a level without rows to zero, so zero it is. Without a penalty zero means nothing,
since a constant can move between a category's levels and the intercept. Such a level gets the
weighted mean of the others' effects, which gives the same prediction wherever that constant lies.
"""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from ..._problem import Table
from ..frames.encoding import Encoding, Term
from .coefficients import dense_rows

# The share of a cross's effects that may stay in it although its categories could take them.
_EXACT = 1e-12


@dataclass(frozen=True)
class LevelCounts:
    """With a row for each coefficient. Those of several chunks of rows add up."""

    weights: np.ndarray
    rows: np.ndarray  # of those that have weight
    marked: Any  # of those rows, the ones in each column of the marks; None if all have an optimum

    @classmethod
    def of(
        cls, X: Table, firsts: list[int], weights: np.ndarray | None, marks: sparse.csc_array | None
    ) -> "LevelCounts":
        """For the terms with these first coefficients. `marks` are from `LinearModel._marks`."""
        total, rows = np.zeros((2, X.shape[1]))
        marked = np.zeros((X.shape[1], 0 if marks is None else marks.shape[1]))
        has_weight = None if weights is None else weights > 0
        for first, n_levels, cells, *_ in (each for each in X.fields if each.first in firsts):
            assert cells is not None
            own, levels = slice(first, first + n_levels), np.arange(n_levels).take(cells)
            rows[own] = np.bincount(levels, has_weight, n_levels)
            total[own] = rows[own] if weights is None else np.bincount(levels, weights, n_levels)
            if marks is None:
                continue
            for column, some in enumerate(np.split(marks.indices, marks.indptr[1:-1])):
                counted = some if has_weight is None else some[has_weight[some]]
                marked[own, column] = np.bincount(levels[counted], minlength=n_levels)
        return cls(total, rows, marked)

    def __add__(self, other: "LevelCounts") -> "LevelCounts":
        return LevelCounts(*map(np.add, vars(self).values(), vars(other).values()))


def unpenalised_terms(estimator: Any, factors: np.ndarray | None, n_targets: int) -> dict[int, int]:
    """Those with levels that have no penalty, for any target: by number, the first coefficient."""
    if not (encoding := Encoding.of(estimator)) or not encoding.levels:
        return {}
    terms = encoding.special_terms()
    firsts = {at: int(encoding.firsts[at]) for at in terms if terms[at].cross}
    if not all(estimator._strength(target)[0] for target in range(n_targets)):
        return firsts
    return {at: first for at, first in firsts.items() if factors is not None and not factors[first]}


def _hand_down(
    coef: np.ndarray, encoding: Encoding, number: int, free: dict[int, Term], weights: np.ndarray
) -> None:
    """Move to the free terms within a cross all of its effects that they can take.

    No training row's score changes. But an unseen combination then gets what its levels give on
    average, wherever the solver had left that.
    """
    term, own = free[number], encoding.span(number)
    assert term.cross
    members, blocks, places = dict(zip(term.categories, term.cross.members())), [], []
    for at, lower in free.items():
        if lower.cross and lower.kind[0] < term.kind[0] and lower.kind[1] == term.kind[1]:
            levels = lower.cross.find([members[place] for place in lower.categories])
            blocks.append(sparse.eye_array(lower.cross.n_levels, format="csr")[levels])
            places.append(np.r_[encoding.span(at)])
    if not blocks:
        return
    indicators = sparse.hstack(blocks, format="csr")
    for row, shares in zip(coef, weights.T):
        if not shares.any():
            continue
        roots, totals = np.sqrt(shares), shares @ indicators
        scales = np.where(totals > 0, totals, np.inf) ** -0.5
        balanced = indicators * roots[:, None] * scales
        moved = scales * lsqr(balanced, roots * row[own], atol=_EXACT, btol=_EXACT)[0]
        row[np.concatenate(places)] += moved
        row[own] -= indicators @ moved


def settle_unseen(
    estimator: Any, counts: LevelCounts, places: list[int], factors: np.ndarray | None, height: int
) -> None:
    """Record each such term's mean effect, and give it to its levels that had no weight."""
    encoding, coef = Encoding.of(estimator), np.atleast_2d(estimator.coef_)
    assert encoding
    has_no_penalty = np.array([not estimator._strength(at // height)[0] for at in range(len(coef))])
    estimator._unseen_effects = {}
    terms = {place: encoding.term(place) for place in places}
    for place in sorted(terms, key=lambda at: -len(terms[at].categories)):
        own = encoding.span(place)
        # An effect without an optimum is as large as the solver left it, and would swamp the mean.
        is_finite = counts.marked is None or estimator._has_optimum(
            counts.rows[own], counts.marked[own]
        )
        shares = counts.weights[own, None] * is_finite
        shares = np.where(shares.any(axis=0), shares, counts.weights[own, None])
        is_free = has_no_penalty | (factors is not None and not factors[own.start])
        if not getattr(estimator, "positive", False):
            shares = np.broadcast_to(shares, (len(shares), len(coef)))
            _hand_down(coef, encoding, place, terms, shares * is_free)
        effects = np.sum(coef[:, own].T * shares, axis=0) / shares.sum(axis=0)
        effects = np.where(is_free, effects, 0.0)
        estimator._unseen_effects[place] = effects.reshape(estimator.coef_.shape[:-1])
        coef[:, own][:, counts.rows[own] == 0] = effects[:, None]


def with_unseen_at_zero(estimator: Any) -> Any:
    """A shallow copy with the same predictions, in which an unseen level adds nothing.

    For each unpenalised term with levels and numbers, it has a further coefficient of the numbers.
    """
    twin, encoding = copy.copy(estimator), Encoding.of(estimator)
    if not (effects := vars(twin).pop("_unseen_effects", None)):
        return twin
    assert encoding
    coef = dense_rows(twin.coef_)
    for place, effect in effects.items():
        coef[:, encoding.span(place)] -= effect.reshape(-1, 1)
        if encoding.term(place).numbers:
            coef = np.hstack([coef, effect.reshape(-1, 1)])
        else:
            twin.intercept_, twin.fit_intercept = twin.intercept_ + effect, True
    twin.coef_ = coef.reshape(*twin.coef_.shape[:-1], -1)
    return twin
