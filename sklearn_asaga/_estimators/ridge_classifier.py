"""Classifiers that fit least squares to labels coded as -1 and 1."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.utils.class_weight import compute_sample_weight

from .._problem import Model, Squared, require_memory
from .._solvers import Recipe, Targets
from .arguments.inputs import Data
from .core.alphas import AlphaPerTarget
from .core.classifier import LinearClassifier
from .core.constructor import with_constructor
from .core.docstrings import documented
from .frames.encoding import Encoding
from .streams.methods import StreamingClassifier


class SquaresClassifier(LinearClassifier):
    """Base of the ridge classifiers: one least-squares problem per class or label, or one for two.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,) or (n_classes, n_features)
        The coefficients: a vector for two classes. float32 if X was.
    intercept_ : float or ndarray of shape (1,) or (n_classes,)
        The intercepts; 0.0 if `fit_intercept` is False.
    """

    # Both as in scikit-learn.
    _fewest_classes = 1
    _balances_weights = False

    def _check_data(self, X: Any, y: Any, sample_weight: Any, encoding: Encoding | None) -> Data:
        data = super()._check_data(X, y, sample_weight, encoding)
        if not (data.is_multilabel and self.class_weight):
            return data
        if self.class_weight != "balanced":
            raise ValueError(
                "For multi-output y, class_weight must be None or 'balanced', since all labels "
                "share the rows' weights. Pass other weights as sample_weight."
            )
        weights = _balancing_weights(data.y)
        if data.sample_weights is not None:
            weights *= data.sample_weights
        return replace(data, sample_weights=weights)

    def _shape(self, data: Data) -> tuple[int, int]:
        is_one = len(self.classes_) <= 2 and not data.is_multilabel
        return 1 if is_one else len(self.classes_), 1

    def _sign_table(self, data: Data) -> np.ndarray:
        """All the problems' targets, of shape (n_rows, n_problems)."""
        n_rows, n_problems = data.X.shape[0], self._shape(data)[0]
        if n_problems == 1:
            table = 2.0 * (data.y == 1)[:, None] - 1.0
            return table if data.offsets is None else table - data.offsets[:, None]
        require_memory(
            8 * n_rows * n_problems, f"the targets of {n_rows:,} rows x {n_problems:,} classes"
        )
        table = np.full((n_rows, n_problems), -1.0)
        table[data.y.nonzero() if data.is_multilabel else (np.arange(n_rows), data.y)] = 1.0
        return table if data.offsets is None else table - data.offsets

    def _recipes(self, data: Data, rows: Any) -> Iterator[Recipe]:
        classes = np.arange(2 if self._label_format else len(self.classes_))
        for index in classes if len(classes) > 2 else [1]:
            loss = Squared(2.0 * (classes == index) - 1.0)
            yield Recipe(loss, class_weights=data.class_weights, takes_offsets=True)

    def _targets(self, data: Data, n_threads: int, rows: Any = None) -> Targets:
        return Targets(self._each_target(data, n_threads, rows), lambda: self._sign_table(data))

    def _scale(self, total_weight: float) -> float:
        return 2.0

    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        attributes = super()._coefficient_attributes(model, data, dtype)
        if len(model.coef) == 1:
            attributes["coef_"] = attributes["coef_"][0]
        return attributes if self.fit_intercept else attributes | {"intercept_": 0.0}


def _balancing_weights(labels: Any) -> np.ndarray:
    """For each row, the product over the labels of the weight that balances its side of each."""
    with np.errstate(over="ignore", invalid="ignore"):
        weights = compute_sample_weight("balanced", labels.toarray())
    if not (weights.any() and weights.max() < np.finfo(np.float64).max / len(weights)):
        raise ValueError(
            "class_weight='balanced' multiplies a row's weights over all labels, and with so many "
            "labels the product is out of range. Pass weights of your own as sample_weight."
        )
    return weights


@documented
@with_constructor
class RidgeClassifier(AlphaPerTarget, SquaresClassifier, StreamingClassifier):
    """Least squares with an L2 penalty on labels coded as -1 and 1, one class against the rest.

    With such labels t and s the sample weight times the class weight, it minimises, for each
    class or each label of a multilabel y::

        sum_i s_i (t_i - x_i . w - b)^2 + alpha * |w|^2

    Parameters
    ----------
    alpha : float or array-like of shape (n_classes,), default=1.0
        The strength of the penalty, for all classes or for each.
    class_weight : dict or "balanced", default=None
        A weight per class, which multiplies `sample_weight`. "balanced" is inversely proportional
        to the class's number of rows. For multilabel y it is the product over the labels.

    Attributes
    ----------
    n_iter_ : ndarray of shape (1,) or (n_classes,)
        The epochs run.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn_asaga import RidgeClassifier
    >>> X, y = load_iris(return_X_y=True)
    >>> RidgeClassifier().fit(X, y).predict(X[[0, 60, 100]])
    array([0, 1, 2])
    """

    alpha: ArrayLike = 1.0
    _: KW_ONLY
    fit_intercept: bool = True
    class_weight: dict[Any, float] | str | None = None
    positive: bool = False
    copy_X: bool = True
