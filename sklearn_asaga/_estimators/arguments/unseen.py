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

from ..._problem import Table
from ..frames.encoding import Encoding
from .coefficients import dense_rows


@dataclass(frozen=True)
class LevelCounts:
    """With a row for each coefficient. Those of several chunks of rows add up."""

    weights: np.ndarray
    rows: np.ndarray  # of those that have weight
    marked: np.ndarray  # of those rows, the ones in each column of the marks

    @classmethod
    def of(
        cls, X: Table, places: list[int], weights: np.ndarray | None, marks: sparse.csc_array | None
    ) -> "LevelCounts":
        """For the categories at `places`. `marks` are those of `LinearModel._marks`."""
        total, rows = np.zeros((2, X.shape[1]))
        marked = np.zeros((X.shape[1], 0 if marks is None else marks.shape[1]))
        has_weight = None if weights is None else weights > 0
        for cells, first, n_levels in map(X.fields.__getitem__, places):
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


def unpenalised_places(estimator: Any, factors: np.ndarray | None, n_targets: int) -> list[int]:
    """Of the categories that have no penalty, for any target."""
    if not (encoding := Encoding.of(estimator)):
        return []
    if not all(estimator._strength(target)[0] for target in range(n_targets)):
        return list(encoding.levels)
    return [
        at for at in encoding.levels if factors is not None and not factors[encoding.firsts[at]]
    ]


def settle_unseen(
    estimator: Any, counts: LevelCounts, places: list[int], factors: np.ndarray | None, height: int
) -> None:
    """Record each such category's mean effect, and give it to its levels that had no weight."""
    encoding, coef = Encoding.of(estimator), np.atleast_2d(estimator.coef_)
    assert encoding
    has_no_penalty = np.array([not estimator._strength(at // height)[0] for at in range(len(coef))])
    estimator._unseen_effects = {}
    for place in places:
        own = encoding.span(place)
        # An effect without an optimum is as large as the solver left it, and would swamp the mean.
        is_finite = estimator._has_optimum(counts.rows[own], counts.marked[own])
        shares = counts.weights[own, None] * is_finite
        shares = np.where(shares.any(axis=0), shares, counts.weights[own, None])
        effects = np.sum(coef[:, own].T * shares, axis=0) / shares.sum(axis=0)
        is_free = has_no_penalty | (factors is not None and not factors[own.start])
        effects = np.where(is_free, effects, 0.0)
        estimator._unseen_effects[place] = effects.reshape(estimator.coef_.shape[:-1])
        coef[:, own][:, counts.rows[own] == 0] = effects[:, None]


def with_unseen_at_zero(estimator: Any) -> Any:
    """A shallow copy with the same predictions, in which an unseen level adds nothing."""
    twin, encoding = copy.copy(estimator), Encoding.of(estimator)
    if not (effects := vars(twin).pop("_unseen_effects", None)):
        return twin
    assert encoding
    coef = dense_rows(twin.coef_)
    for place, effect in effects.items():
        coef[:, encoding.span(place)] -= effect.reshape(-1, 1)
    twin.coef_, twin.fit_intercept = coef.reshape(twin.coef_.shape), True
    twin.intercept_ = twin.intercept_ + sum(effects.values())
    return twin
