"""Which rows the folds of a cross-validation hold out, and models' squared errors there."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from sklearn.utils import gen_batches

from ..._problem import Model
from ..._problem.data.moments import Moments
from ..._problem.resources import blas_threads
from ..._solvers import Solutions
from ..arguments.inputs import Data

# Scores each of the models on one fold's held-out rows; greater is better.
FoldScorer = Callable[[Solutions], float | np.ndarray]
# Held-out scores of many models are taken in blocks of this many cells.
_BLOCK_CELLS = 2**18


@dataclass
class HeldOut:
    """The rows on which one fold's models are scored."""

    data: Data
    rows: Any
    moments: Moments | None = None  # theirs, if the folds are solved from such sums
    columns: np.ndarray | None = None  # that those cover
    known: np.ndarray | None = None  # all rows' scores, if the solver gave them with its model

    @cached_property
    def X(self) -> Any:
        """In float64, since in float32 the terms of a score may cancel and leave only rounding."""
        return self.data.X[self.rows].astype(np.float64, copy=False)

    def select(self, per_row: Any) -> Any:
        return None if per_row is None else per_row[self.rows]

    def scores(self, model: Model) -> np.ndarray:
        return linear_scores(self.X, model) if self.known is None else self.known[self.rows, None]

    def with_offsets(self, scores: np.ndarray) -> np.ndarray:
        """They come from one column of X, so each of a row's scores has the same."""
        if (offsets := self.select(self.data.offsets)) is None:
            return scores
        return (scores.T + offsets.reshape(len(offsets), -1)[:, 0]).T

    def whole_scores(self, model: Model) -> np.ndarray:
        return self.with_offsets(self.scores(model))

    def squared_errors(self, models: Model) -> np.ndarray:
        """Each model's mean. The rows are never copied all at once."""
        if self.moments:
            return self.moments.squared_errors(models.coef[:, self.columns], models.intercept)
        data, used = self.data, np.flatnonzero(models.coef.any(axis=0))
        coef = np.ascontiguousarray(models.coef[:, used].T)
        weights = np.ones(len(self.rows)) if data.weights is None else data.weights[self.rows]
        errors = np.zeros(len(models.coef))
        for some in gen_batches(len(self.rows), 1 + _BLOCK_CELLS // (sum(coef.shape) + 1)):
            rows = self.rows[some]
            residuals = data.X[rows][:, used] @ coef + models.intercept - data.y[rows, None]
            residuals += 0.0 if data.offsets is None else data.offsets[rows, None]
            errors += weights[some] @ residuals**2
        return errors / weights.sum()


def linear_scores(X: Any, model: Model) -> np.ndarray:
    """Of shape (rows, K), on one thread."""
    with blas_threads():
        return X @ model.coef.T + model.intercept


def model_by_model(score: Callable[[Model], float]) -> FoldScorer:
    def score_each(found: Solutions) -> np.ndarray:
        models = map(Model, *(np.split(part, len(found)) for part in found.model))
        return np.array(list(map(score, models)))

    return score_each


def has_weight(data: Data, rows: np.ndarray) -> np.ndarray:
    """By sample weight. Class weights shape the fit, and take no row from a scorer."""
    weights = data.sample_weights
    return np.ones(len(rows), dtype=bool) if weights is None else weights[rows] > 0


def partitions_rows(folds: Sequence[tuple[np.ndarray, np.ndarray]], data: Data) -> bool:
    """Whether each row with weight is held out by one fold, and used once by each of the others."""
    counted = slice(None) if data.weights is None else data.weights > 0

    def is_each_row_once(*parts: np.ndarray) -> bool:
        return bool((np.bincount(np.concatenate(parts), None, data.X.shape[0])[counted] == 1).all())

    return is_each_row_once(*(test for _, test in folds)) and all(
        is_each_row_once(*fold) for fold in folds
    )


def best_of(scores: np.ndarray) -> Any:
    """The first highest score along the last axis, which has one for each penalty."""
    scores = np.where(np.isnan(scores), -np.inf, scores)
    if (scores == -np.inf).all(axis=-1).any():
        raise ValueError(
            "No penalty can be chosen, because each has a score of NaN or minus infinity. A fold's "
            "held-out rows may be too few for the scorer, as one row is for R^2, or may lack a "
            "class. Use fewer or stratified folds, or another `scoring`."
        )
    return scores.argmax(axis=-1)
