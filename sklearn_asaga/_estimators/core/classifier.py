"""Labels, class weights and predictions of the linear classifiers."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_is_fitted

from ..._problem import Model
from ..._solvers import Target, Targets
from .base import LinearModel, as_csr, by_column
from .inputs import (
    Data,
    check_class_weight,
    check_penalty_factor,
    check_sample_weight,
    check_training_set,
    column_names,
    encode_labels,
)
from .lazy import on_dask_too


class LinearClassifier(ClassifierMixin, LinearModel):
    """Base of the classifiers: one row of coefficients for two classes, else one per class.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients: one row for two classes. float32 if X was.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts; zero if `fit_intercept` is False.
    """

    class_weight: dict[Any, float] | str | None

    score = on_dask_too(ClassifierMixin.score)

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Data:
        shape: Any = getattr(y, "shape", ())
        if len(shape) == 2 and shape[1] > 1:
            raise ValueError(
                f"y should be a 1d array, got an array of shape {shape} instead. For multilabel "
                "targets, wrap the estimator in OneVsRestClassifier."
            )
        given, (X, y) = X, check_training_set(self, X, y)
        self.classes_, indices = encode_labels(y)
        weights = check_sample_weight(sample_weight, X.shape[0])
        class_weights = check_class_weight(self.class_weight, self.classes_, indices, weights)
        factors = check_penalty_factor(self.penalty_factor, X.shape[1], column_names(self, given))
        return Data(X, indices, weights, class_weights, factors)

    @abstractmethod
    def _each_target(self, data: Data, n_threads: int, rows: Any) -> Iterator[Target]: ...

    def _targets(self, data: Data, n_threads: int, rows: Any = None) -> Targets:
        return Targets(self._each_target(data, n_threads, rows))

    def _weighted_classes(self, data: Data, rows: Any = None) -> np.ndarray:
        """Which classes have any weight in `rows`."""
        if rows is None and data.weights is None:
            return np.ones(len(self.classes_), dtype=bool)
        chosen = slice(None) if rows is None else rows
        weights = None if data.weights is None else data.weights[chosen]
        return np.bincount(data.y[chosen], weights, len(self.classes_)) > 0

    def _coefficient_attributes(self, model: Model, data: Data) -> dict[str, Any]:
        return {
            "coef_": by_column(model.coef, data.X.dtype),
            "intercept_": model.intercept.astype(data.X.dtype),
        }

    @on_dask_too
    def decision_function(self, X: Any) -> np.ndarray:
        """Return the linear score of each row.

        Returns
        -------
        scores : ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, one score per row, positive for ``classes_[1]``.
        """
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    @on_dask_too
    def predict(self, X: Any) -> np.ndarray:
        """Return the class with the highest score for each row.

        Returns
        -------
        labels : ndarray of shape (n_samples,)
            Values of `classes_`.
        """
        indices = winning_class(self.decision_function(X))
        return self.classes_.take(indices)

    def sparsify(self) -> Self:
        """Store `coef_` as a CSR matrix, which saves memory when most is zero; return self."""
        check_is_fitted(self, "coef_")
        self.coef_ = as_csr(self.coef_)
        return self

    def densify(self) -> Self:
        """Store `coef_` as an array again, after `sparsify`; return self."""
        check_is_fitted(self, "coef_")
        if sparse.issparse(self.coef_):
            self.coef_ = self.coef_.toarray(order="F")
        return self


def winning_class(scores: np.ndarray) -> np.ndarray:
    return (scores.ravel() > 0).astype(np.intp) if scores.size == len(scores) else scores.argmax(1)
