"""The linear support vector classifier."""

from collections.abc import Iterator
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from .._problem import Model, SquaredHinge
from .._solvers import Recipe, Targets
from .arguments.inputs import Data
from .core.base import Fit
from .core.by_sklearn import fit_by_liblinear
from .core.classifier import MarginClassifier
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.parameters import POSITIVE, RULES, one_of


@documented
@with_constructor
class LinearSVC(MarginClassifier):
    """Linear support vector classifier with the squared hinge loss, one class against the rest.

    With labels t of -1 or 1 and s the sample weight times the class weight, it minimises::

        C * sum_i s_i max(0, 1 - t_i (x_i . w + b))^2 + |w|^2 / 2

    or the same with ``|w|_1`` as the last term. Unlike scikit-learn's `LinearSVC`, it does not
    penalise the intercept b. With more than two classes, a class's weight applies only in that
    class's own problem, as in scikit-learn. For multilabel y it fits each label by itself, as
    `OneVsRestClassifier` would.

    Parameters
    ----------
    penalty : {"l2", "l1"}, default="l2"
        The norm in the penalty.
    loss : {"squared_hinge", "hinge"}, default="squared_hinge"
        "hinge" is fitted by scikit-learn: see Notes.
    multi_class : {"ovr", "crammer_singer"}, default="ovr"
        "crammer_singer" is fitted by scikit-learn, with a loss of its own and the L2 penalty.
    C : float, default=1.0
        The weight of the loss against the penalty.

    Attributes
    ----------
    n_iter_ : int
        The most epochs run for any class.

    Notes
    -----
    The plain hinge and Crammer and Singer's loss are not smooth, as the solvers here require.
    They are handed to scikit-learn's `LinearSVC`, on one thread, with its penalty on the intercept
    and its meaning of `tol`. `solver_` is then "sklearn-liblinear", `dual_gap_` and `step_size_`
    are NaN, and `history_` is empty.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn_asaga import LinearSVC
    >>> X, y = load_iris(return_X_y=True)
    >>> LinearSVC().fit(X, y).predict(X[[0, 50, 100]])
    array([0, 1, 2])
    """

    _rules = RULES | {
        "penalty": one_of("l2", "l1"),
        "C": POSITIVE,
        "multi_class": one_of("ovr", "crammer_singer"),
    }

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    C: float = 1.0
    fit_intercept: bool = True
    class_weight: dict[Any, float] | str | None = None
    dual: bool | str = "auto"
    intercept_scaling: float = 1
    multi_class: str = "ovr"

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if self.multi_class == "crammer_singer" and self.penalty == "l1":
            raise ValueError(
                "multi_class='crammer_singer' has only the L2 penalty. For penalty='l1', use "
                "multi_class='ovr'."
            )

    def _foreign_choice(self) -> str | None:
        if self.multi_class == "crammer_singer":
            return "multi_class='crammer_singer'"
        return "loss='hinge'" if self.loss == "hinge" else None

    def _run(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        if not (choice := self._foreign_choice()):
            return super()._run(fit, targets, start)
        models, epochs = zip(
            *(fit_by_liblinear(self, choice, one, fit.settings) for one in self._parts(fit.data))
        )
        model = Model(*map(np.concatenate, zip(*models)))
        self._store_foreign(model, fit.data, list(epochs), "liblinear")

    def _shape(self, data: Data) -> tuple[int, int]:
        return 1 if len(self.classes_) == 2 and not data.is_multilabel else len(self.classes_), 1

    def _recipes(self, data: Data, rows: Any) -> Iterator[Recipe]:
        occurs, weights = self._occurring(data, rows), data.class_weights
        classes = np.arange(len(occurs))
        if len(classes) == 2:
            yield self._binary(SquaredHinge, classes == 1, occurs, weights)
            return
        for index in classes:
            own = None if weights is None else np.where(classes == index, weights, 1.0)
            yield self._binary(SquaredHinge, classes == index, occurs, own)

    def _strength(self, target: int) -> tuple[float, float]:
        return 1.0, float(self.penalty == "l1")

    def _scale(self, total_weight: float) -> float:
        return float(self.C)

    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        attributes = super()._coefficient_attributes(model, data, dtype)
        return attributes if self.fit_intercept else attributes | {"intercept_": 0.0}

    def _n_iter_attribute(self, epochs: list[int]) -> Any:
        return max(epochs)
