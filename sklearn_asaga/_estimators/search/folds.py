"""Which rows the folds of a cross-validation hold out, and models' squared errors there."""

from collections.abc import Callable, Sequence

import numpy as np

from ..._problem import Model
from ..._solvers import Solutions
from ..core.inputs import Data

# Scores each of the models on one fold's held-out rows; greater is better.
FoldScorer = Callable[[Solutions], float | np.ndarray]
# Held-out scores of many models are taken in blocks of so many cells.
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


def partitions_rows(folds: Sequence[tuple[np.ndarray, np.ndarray]], n_rows: int) -> bool:
    """Whether each row is held out by exactly one fold, and used once by each of the others."""

    def is_each_row_once(*parts: np.ndarray) -> bool:
        seen = np.zeros(n_rows, dtype=bool)
        for part in parts:
            seen[part] = True
        return sum(map(len, parts)) == n_rows and bool(seen.all())

    return is_each_row_once(*(test for _, test in folds)) and all(
        is_each_row_once(*fold) for fold in folds
    )
