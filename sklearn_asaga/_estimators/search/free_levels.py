"""Which held-out rows a fold's training rows can predict.

A *free level* is a set of rows that has an unpenalised coefficient to itself, as under a fixed
effect. If the training rows have none of it, or only rows without claims or of one class, then that
coefficient is arbitrary or infinite. Its held-out rows would score wildly, whatever the penalty.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..._problem.data.categories import factor_numbers
from ..arguments.inputs import Data


def _free_columns(data: Data, is_free: np.ndarray) -> sparse.csr_array:
    """Without those that are in every row, and so single none out."""
    if isinstance(data.X, np.ndarray):
        is_free = is_free & ~data.X.all(axis=0)
    X = sparse.csr_array(data.X[:, is_free], copy=True)
    X.sum_duplicates()
    X.eliminate_zeros()
    return X


def _baselines(X: sparse.csr_array) -> list[sparse.csr_array]:
    """Beside an intercept, the level that a factor's indicators leave out is free too."""
    factors = factor_numbers(X)
    is_indicator = np.ones(factors[-1] + 1, dtype=bool)
    is_indicator[factors[X.indices[X.data != 1]]] = False
    # With rare words for factors, nearly all rows would be in each baseline.
    is_indicator &= np.bincount(factors[X.indices], minlength=len(is_indicator)) >= X.shape[0] / 2
    return [
        sparse.csr_array(1 - (X @ (factors == each))[:, None])
        for each in np.flatnonzero(is_indicator)
    ]


class FreeLevels:
    def __init__(self, estimator: Any, data: Data, X: sparse.csr_array) -> None:
        if estimator.fit_intercept:
            X = sparse.hstack([X, *_baselines(X)], format="csr")
        self.members, self.weights = sparse.csr_array(X != 0, dtype=np.float64), data.weights
        # Rows of both signs hold a coefficient back, whatever their y.
        self.has_both_signs = ((X > 0).sum(axis=0) > 0) & ((X < 0).sum(axis=0) > 0)
        marks = estimator._marks(data.y)
        self.marks = None if marks is None else sparse.csr_array(marks, dtype=np.float64)

    @classmethod
    def of(cls, estimator: Any, data: Data) -> "FreeLevels | None":
        if data.factors is None or data.factors.all():
            return None
        X = _free_columns(data, data.factors == 0)
        return cls(estimator, data, X) if X.nnz else None

    def predictable(self, train: np.ndarray, test: np.ndarray) -> np.ndarray:
        """Those of the rows `test`."""
        train = train if self.weights is None else train[self.weights[train] > 0]
        while True:
            rows = self.members[train]
            is_lost, lacks = rows.sum(axis=0) == 0, None
            if self.marks is not None:
                lacks = ((rows.T @ self.marks[train]).toarray() == 0) & ~self.has_both_signs[
                    :, None
                ]
                # The marks are one for y above zero, or one for each class.
                is_lost |= (~lacks).sum(axis=1) < min(lacks.shape[1], 2)
            # The rows of such a level say nothing of the other levels that they are in.
            if not (is_silent := rows @ is_lost > 0).any():
                break
            train = train[~is_silent]
        rows = self.members[test]
        is_kept = rows @ is_lost == 0
        if self.marks is not None and lacks is not None:
            is_kept &= self.marks[test].multiply(rows @ lacks).sum(axis=1) == 0
        return test[is_kept]
