"""Targets and predictions of the linear regressors."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import get_tags

from ..._problem import Loss, Model, Squared
from ..._solvers import Recipe, Targets
from ..arguments.coefficients import by_column
from ..arguments.inputs import (
    Data,
    check_real_targets,
    check_sample_weight,
    check_training_set,
)
from ..frames.encoding import Encoding
from .base import LinearModel
from .lazy import on_dask_too


def _less_offsets(data: Data) -> Data:
    """For a loss of the errors alone."""
    if data.offsets is None:
        return data
    return replace(data, y=data.y - data.offsets.reshape(data.y.shape), offsets=None)


class LinearRegressor(RegressorMixin, LinearModel):
    """Base of the regressors: one independent problem per column of y.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_targets, n_features)
        The coefficients. float32 if X was, unless that would spoil them.
    intercept_ : float or ndarray of shape (n_targets,)
        The intercept; 0.0 if `fit_intercept` is False.
    """

    score = on_dask_too(RegressorMixin.score)

    def _check_data(self, X: Any, y: Any, sample_weight: Any, encoding: Encoding | None) -> Data:
        multi_output = get_tags(self).target_tags.multi_output
        X, y = check_training_set(self, X, y, multi_output=multi_output, encoding=encoding)
        weights = check_sample_weight(sample_weight, X.shape[0])
        return Data(X, check_real_targets(y), weights, None)

    def _shape(self, data: Data) -> tuple[int, int]:
        return 1 if data.y.ndim == 1 else data.y.shape[1], 1

    def _recipes(self, data: Data, rows: Any) -> Iterator[Recipe]:
        return (Recipe(Squared(np.zeros(0)), column) for column in range(self._shape(data)[0]))

    def _targets(self, data: Data, n_threads: int, rows: Any = None) -> Targets:
        data = _less_offsets(data)
        return Targets(self._each_target(data, n_threads, rows), data.y.reshape(len(data.y), -1))

    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        coef = by_column(model.coef, dtype)
        intercept: Any = model.intercept.astype(dtype)
        if not self.fit_intercept:
            intercept = 0.0
        elif data.y.ndim == 1:
            intercept = intercept[0]
        return {"coef_": coef[0] if len(coef) == 1 else coef, "intercept_": intercept}

    @on_dask_too
    def predict(self, X: Any) -> np.ndarray:
        """Return the prediction for each row.

        Returns
        -------
        predictions : ndarray of shape (n_samples,) or (n_samples, n_targets)
            ``X @ coef_.T + intercept_``.
        """
        return self._scores(X)


class MeanSquaresRegressor(LinearRegressor):
    """The scaling of the lasso and the elastic net, whose loss is a mean and not a sum."""

    def _scale(self, total_weight: float) -> float:
        return 1 / total_weight

    def _n_iter_attribute(self, epochs: list[int]) -> Any:
        return epochs[0] if len(epochs) == 1 else epochs


class ClippedRegressor(LinearRegressor):
    """Base of the regressors of one target whose loss may have a clipped slope."""

    @abstractmethod
    def _loss(self) -> Loss:
        """Without targets."""

    def _recipes(self, data: Data, rows: Any) -> Iterator[Recipe]:
        yield Recipe(self._loss())

    def _targets(self, data: Data, n_threads: int, rows: Any = None) -> Targets:
        if isinstance(self._loss(), Squared):
            return super()._targets(data, n_threads, rows)
        return Targets(self._each_target(_less_offsets(data), n_threads, rows))

    def _n_iter_attribute(self, epochs: list[int]) -> Any:
        return epochs[0]
