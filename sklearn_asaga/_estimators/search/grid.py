"""The candidates of a search, and what the folds have found for each."""

from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from ..._solvers import Solutions


@dataclass
class Search:
    """Each fold's thread fills in its own cells, so nothing depends on which ends first."""

    l1_ratios: np.ndarray
    alphas: np.ndarray  # (l1_ratios, alphas)
    scores: np.ndarray  # this and the next two: (folds, l1_ratios, alphas)
    epochs: np.ndarray
    leeways: np.ndarray  # the multiple of `tol` that each fit had to meet
    models: np.ndarray | None  # (folds, l1_ratios, alphas, rows, features + intercept)
    solvers: list[str]  # this and the next: by fold
    n_threads: list[int]
    warnings: dict[tuple[int, int, int], str | None] = field(default_factory=dict)  # by cell

    @classmethod
    def empty(
        cls, l1_ratios: np.ndarray, alphas: np.ndarray, n_folds: int,
        model_shape: tuple[int, int] | None, dtype: Any,
    ) -> Self:  # fmt: skip
        shape = (n_folds, *alphas.shape)
        models = None if model_shape is None else np.empty(shape + model_shape, dtype)
        return cls(
            l1_ratios, alphas, np.empty(shape), np.empty(shape, np.int32), np.ones(shape), models,
            solvers=[""] * n_folds, n_threads=[1] * n_folds,
        )  # fmt: skip

    @property
    def orders(self) -> np.ndarray:
        """Of each row's alphas, from the strongest. Each solution starts the next weaker one."""
        return np.argsort(-self.alphas, axis=1, kind="stable")

    def record(self, fold: int, row: int, columns: np.ndarray, found: Solutions) -> None:
        """All but the scores."""
        # Finding the last solution still optimal took a pass too.
        self.epochs[fold, row, columns] = np.maximum(found.epochs, 1)
        if self.models is not None:
            models, (coef, intercept) = self.models[fold, row], found.model
            height, n_features = models.shape[1], coef.shape[1]
            models[columns, :, :n_features] = coef.reshape(-1, height, n_features)
            models[columns, :, n_features:] = intercept.reshape(-1, height, 1)
        self.solvers[fold] = found.solver
        self.n_threads[fold] = max(self.n_threads[fold], found.n_threads)
        self.warnings[fold, row, int(columns[0])] = found.warning

    def all_warnings(self) -> list[str]:
        by_fold = sorted(self.warnings.items(), key=lambda item: item[0][0])
        return [warning for _, warning in by_fold if warning]
