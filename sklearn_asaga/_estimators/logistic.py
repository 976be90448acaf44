"""Logistic and softmax regression."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from typing import Any, Self

import numpy as np
from scipy.special import expit, log_expit, log_softmax, softmax

from .._problem import Logistic, Penalty, Softmax
from .._solvers import Recipe
from .arguments.inputs import Data
from .core.classifier import MarginClassifier, constant_score
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.lazy import on_dask_too
from .core.offsets import OffsetModel
from .core.parameters import FRACTION, NONE, RULES, is_set, warn
from .streams.methods import StreamingClassifier


class LogisticModel(MarginClassifier):
    """The loss and the probabilities of `LogisticRegression` and `LogisticRegressionCV`."""

    penalty: str | None
    multi_class: str

    def _check_shape(self, data: Data) -> None:
        if self.multi_class == "ovr" and len(self.classes_) > 2 and not data.is_multilabel:
            raise ValueError(
                "multi_class='ovr' left scikit-learn in 1.8. To fit each class against the rest, "
                "wrap the estimator in sklearn.multiclass.OneVsRestClassifier."
            )

    def _shape(self, data: Data) -> tuple[int, int]:
        if data.is_multilabel:
            return len(self.classes_), 1
        return 1, 1 if len(self.classes_) == 2 else len(self.classes_)

    def _penalty(self, data: Data, total_weight: float, alpha: float, l1_ratio: float) -> Penalty:
        penalty = super()._penalty(data, total_weight, alpha, l1_ratio)
        if self.multi_class == "multinomial" and self._shape(data)[1] == 1:
            # A softmax of two classes has the coefficients w / 2 and -w / 2.
            return replace(penalty, l2=penalty.l2 / 2)
        return penalty

    def _has_optimum(self, rows: np.ndarray, marked: np.ndarray) -> np.ndarray:
        if self._label_format:
            return super()._has_optimum(rows, marked)
        # In a softmax, one class that a level lacks moves its effects on all.
        return np.all(marked[:, marked.any(axis=0)] > 0, axis=1)[:, None]

    def _recipes(self, data: Data, rows: Any) -> Iterator[Recipe]:
        occurs, weights = self._occurring(data, rows), data.class_weights
        classes = np.arange(len(occurs))
        present = occurs if weights is None else occurs & (weights > 0)
        if len(classes) == 2:
            yield self._binary(Logistic, classes == 1, occurs, weights)
        elif present.all() or not self.fit_intercept:
            yield Recipe(Softmax(classes, len(classes)), class_weights=weights, takes_offsets=True)
        elif present.sum() <= 1:
            yield Recipe(constant_score(len(classes), 0.0), class_weights=weights, present=present)
        else:
            loss = Softmax(np.where(present, present.cumsum() - 1, 0), int(present.sum()))
            yield Recipe(loss, class_weights=weights, present=present, takes_offsets=True)

    def _ratios_under_penalty(self, name: str, ratios: Any) -> np.ndarray:
        """The L1 shares asked for. The older `penalty` parameter wins, as in scikit-learn 1.9."""
        if not is_set(ratios):
            if self.penalty == "elasticnet":
                raise ValueError(f"penalty='elasticnet' needs a value for {name}.")
            ratios = 0.0
        values = np.array(ratios, dtype=np.float64, ndmin=1)
        is_fixed = self.penalty in ("l1", "l2", None)
        return np.full_like(values, self.penalty == "l1") if is_fixed else values

    @on_dask_too
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class for each row.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            Columns are in the order of `classes_`. For multilabel y each is that label's own
            probability, so a row need not sum to 1.
        """
        return self._by_class(self.decision_function(X), expit, softmax)

    @on_dask_too
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithm of `predict_proba`, finite even where that rounds to zero.

        Returns
        -------
        log_probabilities : ndarray of shape (n_samples, n_classes)
            Columns are in the order of `classes_`.
        """
        return self._by_class(self.decision_function(X), log_expit, log_softmax)

    def _by_class(self, scores: np.ndarray, binary: Any, multiclass: Any) -> np.ndarray:
        if scores.ndim == 1:
            return binary(np.column_stack([-scores, scores]))
        return binary(scores) if self._label_format else multiclass(scores, axis=1)


@documented
@with_constructor
class LogisticRegression(LogisticModel, OffsetModel, StreamingClassifier):
    """Logistic regression, with a full softmax for more than two classes.

    With s the sample weight times the class weight and r the `l1_ratio`, it minimises::

        sum_i s_i log_loss_i + alpha * (r * |W|_1 + (1 - r) / 2 * |W|^2)

    For multilabel y it fits each label by itself, as `OneVsRestClassifier` would.

    Parameters
    ----------
    penalty : {"auto", "l1", "l2", "elasticnet", None}, default="auto"
        For older code. "l1" and "l2" override `l1_ratio`, and None removes the penalty. "auto"
        and "elasticnet" leave the choice to `l1_ratio`.
    alpha : float, default=1.0
        The strength of the penalty; 0 removes it.
    C : float, default=None
        1 / `alpha`. Set one or the other.

    Attributes
    ----------
    n_iter_ : ndarray of shape (1,) or (n_labels,)
        The epochs run.

    See Also
    --------
    LogisticRegressionCV : Chooses the penalty by cross-validation.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn_asaga import LogisticRegression
    >>> X, y = load_iris(return_X_y=True)
    >>> model = LogisticRegression().fit(X, y)
    >>> model.predict(X[[0, 50, 100]])
    array([0, 1, 2])
    >>> model.predict_proba(X[:1]).round(2)
    array([[0.98, 0.02, 0.  ]])
    """

    _rules = RULES | {"l1_ratio": FRACTION | NONE}

    penalty: str | None = "auto"
    _: KW_ONLY
    alpha: float = 1.0
    C: float | None = None
    l1_ratio: float | None = 0.0
    fit_intercept: bool = True
    class_weight: dict[Any, float] | str | None = None
    warm_start: bool = False
    dual: bool | str = False
    intercept_scaling: float = 1
    multi_class: str = "auto"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if is_set(self.C) and self.alpha != 1:
            raise ValueError(
                f"Set either 'alpha' or 'C' (which is 1 / alpha), but not both. "
                f"Got alpha={self.alpha} and C={self.C}."
            )
        self._ratios_under_penalty("l1_ratio", self.l1_ratio)
        if self.penalty is None and self._alpha() not in (0, 1):
            warn("penalty=None means no penalty, so alpha and C are ignored.")

    def partial_fit(
        self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None, offset: Any = None
    ) -> Self:
        """Update the model as `LinearSVC.partial_fit` does. `offset` is as in `fit`."""
        return self._partial_fit(X, y, sample_weight, offset, classes)

    def _alpha(self) -> float:
        return 1 / float(self.C) if self.C and is_set(self.C) else self.alpha

    def _strength(self, target: int) -> tuple[float, float]:
        (l1_ratio,) = self._ratios_under_penalty("l1_ratio", self.l1_ratio)
        return 0.0 if self.penalty is None else self._alpha(), l1_ratio

    @on_dask_too
    def decision_function(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the linear score of each row.

        Returns
        -------
        scores : ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, one score per row, positive for ``classes_[1]``.
        """
        return self._add_offset(super().decision_function(X), X, offset)

    @on_dask_too
    def predict(self, X: Any, offset: Any = None) -> Any:
        """Return the most probable class of each row, or the labels that are more likely than not.

        Returns
        -------
        labels : ndarray of shape (n_samples,) or (n_samples, n_classes)
            Values of `classes_`. For multilabel y, 0 or 1 for each label: as a CSR matrix if y
            was sparse.
        """
        return self._labels(self.decision_function(X, offset))

    @on_dask_too
    def predict_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the probability of each class for each row.

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            Columns are in the order of `classes_`. For multilabel y a row need not sum to 1.
        """
        return self._by_class(self.decision_function(X, offset), expit, softmax)

    @on_dask_too
    def predict_log_proba(self, X: Any, offset: Any = None) -> np.ndarray:
        """Return the logarithm of `predict_proba`, finite even where that rounds to zero."""
        return self._by_class(self.decision_function(X, offset), log_expit, log_softmax)

    @on_dask_too
    def score(self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
        """Return the share of the rows whose class, or whole set of labels, is predicted right."""
        return self._accuracy(self.predict(X, offset), y, sample_weight)
