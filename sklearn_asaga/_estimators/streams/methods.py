"""`partial_fit` as regressors and classifiers offer it."""

from typing import Any, Self

import numpy as np

from ..arguments.inputs import (
    Data,
    check_class_weight,
    check_classes,
    check_sample_weight,
    check_training_set,
    number_labels,
)
from ..arguments.labels import has_several_columns
from .streaming import Streaming

_DOC = """Update the model with a batch of rows. If it is refused or interrupted, nothing changes.

        The model remembers earlier batches, and an earlier `fit`, as a quadratic in its
        coefficients. The penalty means what it would in one fit of all those rows. `dual_gap_` and
        `tol` are about this batch's problem, and not about all rows. Least squares on up to 4,096
        coefficients is exact.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            The batch. A category's new levels get new coefficients.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            Its labels or targets.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights.

        Returns
        -------
        self : object
            The updated estimator.
        """


class StreamingRegressor(Streaming):
    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        return self._partial_fit(X, y, sample_weight, None, None)

    partial_fit.__doc__ = _DOC


class StreamingClassifier(Streaming):
    classes_: np.ndarray
    class_weight: Any

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        return self._partial_fit(X, y, sample_weight, None, classes)

    partial_fit.__doc__ = _DOC.replace(
        "        sample_weight :",
        """        classes : array-like of shape (n_classes,), default=None
            All the classes that any batch will have. The first call needs them.
        sample_weight :""",
    )

    def _check_batch(
        self, X: Any, y: Any, sample_weight: Any, classes: Any, is_first: bool
    ) -> Data:
        if isinstance(self.class_weight, str):
            raise ValueError(
                "class_weight 'balanced' is not supported for partial_fit, since a batch does not "
                "tell how frequent the classes are. Pass a dict, as from compute_class_weight."
            )
        if is_first and classes is None and not has_several_columns(y):
            raise ValueError("classes must be passed on the first call to partial_fit.")
        if not is_first and has_several_columns(y) != bool(self.__dict__.get("_label_format")):
            raise ValueError("y must have the same form in all batches: classes, or labels.")
        if has_several_columns(y):
            return self._check_data(X, y, sample_weight, None)
        if classes is not None:
            given = check_classes(number_labels(np.asarray(classes))[0], 2)
            if not (is_first or np.array_equal(given, self.classes_)):
                raise ValueError(
                    f"`classes={classes!r}` is not the same as on last call to partial_fit, was: "
                    f"{self.classes_!r}"
                )
            self.classes_ = given
        rows, y = check_training_set(self, X, y)
        labels, indices = number_labels(y)
        place_of = {label: place for place, label in enumerate(self.classes_.tolist())}
        if unknown := [label for label in labels.tolist() if label not in place_of]:
            raise ValueError(f"y has the labels {unknown[:10]}, which are not in {self.classes_}.")
        y = np.array([place_of[label] for label in labels.tolist()])[indices]
        weights = check_sample_weight(sample_weight, len(y))
        return Data(rows, y, weights, check_class_weight(self.class_weight, self.classes_, y, None))
