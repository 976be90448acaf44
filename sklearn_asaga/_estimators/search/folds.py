"""Which rows the folds of a cross-validation hold out, and models' squared errors there."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._problem import Model
from ..._solvers import Solutions
from ..arguments.inputs import Data

# Scores each of the models on one fold's held-out rows; greater is better.
FoldScorer = Callable[[Solutions], float | np.ndarray]
# Held-out scores of many models are taken in blocks of this many cells.
_BLOCK_CELLS = 2**18


def squared_errors(data: Data, test: np.ndarray, models: Model) -> np.ndarray:
    """Each model's mean on the rows `test`, which are never copied all at once."""
    used = np.flatnonzero(models.coef.any(axis=0))
    coef = np.ascontiguousarray(models.coef[:, used].T)
    weights = np.ones(len(test)) if data.weights is None else data.weights[test]
    errors, height = np.zeros(len(models.coef)), 1 + _BLOCK_CELLS // (sum(coef.shape) + 1)
    for first in range(0, len(test), height):
        rows = test[first : first + height]
        residuals = data.X[rows][:, used] @ coef + models.intercept - data.y[rows, None]
        errors += weights[first : first + height] @ residuals**2
    return errors / weights.sum()


def has_weight(data: Data, rows: np.ndarray) -> np.ndarray:
    """By sample weight. Class weights shape the fit, and take no row from a scorer."""
    weights = data.sample_weights
    return np.ones(len(rows), dtype=bool) if weights is None else weights[rows] > 0


def held_out_rows(data: Data, test: np.ndarray) -> Any:
    """In float64, since in float32 the terms of a score may cancel and leave only rounding."""
    return data.X[test].astype(np.float64, copy=False)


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
