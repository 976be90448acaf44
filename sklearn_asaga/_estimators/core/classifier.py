"""Labels, class weights and predictions of the linear classifiers."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from scipy import sparse
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from ..._problem import Loss, Model, Squared
from ..._solvers.targets import ABSENT_CLASS_MARGIN, Recipe
from ..arguments.coefficients import as_csr, by_column
from ..arguments.inputs import (
    Data,
    check_class_weight,
    check_sample_weight,
    check_training_set,
    encode_labels,
)
from ..arguments.labels import check_labels, has_several_columns, rows_with
from ..frames.encoding import Encoding
from ..frames.libraries import names_of
from .base import LinearModel
from .lazy import on_dask_too
from .sparse_coef import SparseCoef


class LinearClassifier(ClassifierMixin, LinearModel):
    """Base of the classifiers: one row of coefficients for two classes, else one per class.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The classes, sorted. For multilabel y, the numbers of its columns.
    coef_ : ndarray of shape (1, n_features) or (n_classes, n_features)
        The coefficients: one row for two classes. float32 if X was, unless that would spoil them.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The intercepts; zero if `fit_intercept` is False.
    """

    _fewest_classes: ClassVar[int] = 2
    # Whether "balanced" evens out the classes' total sample weights, or their numbers of rows.
    _balances_weights: ClassVar[bool] = True
    # "dense" or "sparse" after a fit to multilabel y: how y was stored, and `predict` answers.
    _label_format: str | None = None
    _label_names: list[Any] | None = None  # its columns' names, if it was a frame

    class_weight: dict[Any, float] | str | None

    def _check_data(self, X: Any, y: Any, sample_weight: Any, encoding: Encoding | None) -> Data:
        self.__dict__.pop("_label_format", None)
        self.__dict__.pop("_label_names", None)
        if is_multilabel := has_several_columns(y):
            X, y = self._check_multilabel(X, y, encoding)
        else:
            X, y = check_training_set(self, X, y, encoding=encoding)
            self.classes_, y = encode_labels(y, self._fewest_classes)
        weights, class_weights = check_sample_weight(sample_weight, X.shape[0]), None
        if not is_multilabel:
            counted = weights if self._balances_weights else None
            class_weights = check_class_weight(self.class_weight, self.classes_, y, counted)
        return Data(X, y, weights, class_weights)

    def _check_multilabel(
        self, X: Any, y: Any, encoding: Encoding | None
    ) -> tuple[Any, sparse.csc_array]:
        if not self.__sklearn_tags__().classifier_tags.multi_label:
            raise ValueError(
                f"y should be a 1d array, got an array of shape {np.shape(y)} instead. For "
                f"multilabel targets, wrap {type(self).__name__} in OneVsRestClassifier."
            )
        labels = check_labels(self, y)
        X, _ = check_training_set(self, X, np.zeros(labels.shape[0], dtype=bool), encoding=encoding)
        self.classes_ = np.arange(labels.shape[1])
        self._label_format = "sparse" if sparse.issparse(y) else "dense"
        self._label_names = names_of(y)
        return X, labels

    def _parts(self, data: Data) -> Iterable[Data]:
        if not data.is_multilabel:
            return [data]
        return (self._label(data, index) for index in range(len(self.classes_)))

    def _label(self, data: Data, index: int) -> Data:
        """One column of a multilabel y, as two classes."""
        offsets = None if data.offsets is None else data.offsets[:, index]
        return replace(data, y=rows_with(data.y, index).view(np.uint8), offsets=offsets)

    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        return {"coef_": by_column(model.coef, dtype), "intercept_": model.intercept.astype(dtype)}

    @on_dask_too
    def decision_function(self, X: Any) -> np.ndarray:
        """Return the linear score of each row.

        Returns
        -------
        scores : ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, one score per row, positive for ``classes_[1]``.
        """
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1:] == (1,) else scores

    @on_dask_too
    def predict(self, X: Any) -> Any:
        """Return the class with the highest score for each row, or the labels that score above 0.

        Returns
        -------
        labels : ndarray of shape (n_samples,) or (n_samples, n_classes)
            Values of `classes_`. For multilabel y, 0 or 1 for each label: as a CSR matrix if y
            was sparse.
        """
        return self._labels(self.decision_function(X))

    @on_dask_too
    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of the rows whose class, or whole set of labels, is predicted right."""
        return self._accuracy(self.predict(X), y, sample_weight)

    def _accuracy(self, predictions: Any, y: Any, sample_weight: Any) -> float:
        if self._label_format and has_several_columns(y):
            check_labels(self, y)
        return accuracy_score(y, predictions, sample_weight=sample_weight)

    def _labels(self, scores: np.ndarray) -> Any:
        if self._label_format is None:
            return self.classes_.take(winning_class(scores), mode="clip")  # there may be one only
        marks = scores > 0
        return (as_csr(marks) if self._label_format == "sparse" else marks).astype(int)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags


class MarginClassifier(SparseCoef, LinearClassifier):
    """Base of the classifiers whose loss falls as a row's own class scores higher."""

    _weighs_classes_by_target = True

    def _marks(self, y: Any) -> sparse.csc_array:
        if sparse.issparse(y):
            return y
        entries = np.ones(len(y), dtype=bool), (np.arange(len(y)), y)
        return sparse.csc_array(entries, (len(y), len(self.classes_)))

    def _has_optimum(self, rows: np.ndarray, marked: np.ndarray) -> np.ndarray:
        has_both_sides = (marked > 0) & (marked < rows[:, None])
        is_one_score = len(self.classes_) == 2 and not self._label_format
        return has_both_sides[:, 1:] if is_one_score else has_both_sides

    def _label(self, data: Data, index: int) -> Data:
        """Each label's two classes have weights of their own."""
        own = super()._label(data, index)
        weights = check_class_weight(self.class_weight, np.arange(2), own.y, own.sample_weights)
        return replace(own, class_weights=weights)

    def _occurring(self, data: Data, rows: Any) -> np.ndarray:
        """Which classes have a row with a sample weight, among all rows or these."""
        if data.summary:
            return data.summary.totals > 0
        chosen = slice(None) if rows is None else rows
        y, weights = data.y[chosen], data.sample_weights
        weights = None if weights is None else weights[chosen]
        if self._label_format or len(self.classes_) == 2:
            y = y if weights is None else y[weights > 0]
            return np.array([not y.all(), y.any()])  # several times as quick as a count
        return np.bincount(y, weights, len(self.classes_)) > 0

    def _binary(
        self,
        loss: Callable[[np.ndarray], Loss],
        is_positive: np.ndarray,
        occurs: np.ndarray,
        weights: np.ndarray | None,
    ) -> Recipe:
        """The arrays have a value for each class."""
        sides = is_positive[occurs if weights is None else occurs & (weights > 0)]
        if self.fit_intercept and sides.all() == sides.any():
            score = ABSENT_CLASS_MARGIN if sides.any() else -ABSENT_CLASS_MARGIN
            return Recipe(constant_score(len(occurs), score), class_weights=weights)
        return Recipe(loss(is_positive), class_weights=weights, takes_offsets=True)


class OneAgainstRest(MarginClassifier):
    """Base of the classifiers that fit each of several classes against all the others."""

    @abstractmethod
    def _loss(self, is_positive: np.ndarray) -> Loss:
        """With a target for each class."""

    def _shape(self, data: Data) -> tuple[int, int]:
        return 1 if len(self.classes_) == 2 and not data.is_multilabel else len(self.classes_), 1

    def _recipes(self, data: Data, rows: Any) -> Iterator[Recipe]:
        occurs, weights = self._occurring(data, rows), data.class_weights
        classes = np.arange(len(occurs))
        if len(classes) == 2:
            yield self._binary(self._loss, classes == 1, occurs, weights)
            return
        for index in classes:
            own = None if weights is None else np.where(classes == index, weights, 1.0)
            yield self._binary(self._loss, classes == index, occurs, own)

    def _n_iter_attribute(self, epochs: list[int]) -> Any:
        return max(epochs)


def constant_score(n_classes: int, score: float) -> Squared:
    """Stands in for the loss of rows that are all on one side: an intercept alone fits them."""
    return Squared(np.full(n_classes, score))


def winning_class(scores: np.ndarray) -> np.ndarray:
    return (scores.ravel() > 0).astype(np.intp) if scores.size == len(scores) else scores.argmax(1)
