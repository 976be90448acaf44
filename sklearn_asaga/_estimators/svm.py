"""Linear support vector machines."""

import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from .._problem import Clipped, Loss, Model, Squared, SquaredHinge
from .._problem.clipped import hinge, symmetric
from .._solvers import Targets
from .arguments.inputs import Data
from .core.base import Fit
from .core.by_sklearn import fit_by_liblinear
from .core.classifier import OneAgainstRest
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.parameters import POSITIVE, RULES, one_of
from .core.regressor import ClippedRegressor
from .streams.methods import StreamingClassifier


@documented
@with_constructor
class LinearSVC(OneAgainstRest, StreamingClassifier):
    """Linear support vector classifier, one class against the rest.

    With labels t of -1 or 1 and s the sample weight times the class weight, it minimises::

        C * sum_i s_i max(0, 1 - t_i (x_i . w + b))^2 + |w|^2 / 2

    or the same without the square on the loss, or with ``|w|_1`` as the last term. Unlike
    scikit-learn's `LinearSVC`, it does not penalise the intercept b. With more than two classes, a
    class's weight applies only in that class's own problem, as in scikit-learn. For multilabel y it
    fits each label by itself, as `OneVsRestClassifier` would.

    Parameters
    ----------
    penalty : {"l2", "l1"}, default="l2"
        The norm in the penalty.
    loss : {"squared_hinge", "hinge"}, default="squared_hinge"
        Under "hinge", `tol` bounds the duality gap alone.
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
    Crammer and Singer's loss is handed to scikit-learn's `LinearSVC`, on one thread, with its
    penalty on the intercept and its meaning of `tol`. `solver_` is then "sklearn-liblinear",
    `dual_gap_` and `step_size_` are NaN, and `history_` is empty.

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
        "loss": one_of("squared_hinge", "hinge"),
        "multi_class": one_of("ovr", "crammer_singer"),
    }

    penalty: str = "l2"
    loss: str = "squared_hinge"
    _: KW_ONLY
    C: float = 1.0
    fit_intercept: bool = True
    class_weight: dict[Any, float] | str | None = None
    warm_start: bool = False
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
        return "multi_class='crammer_singer'" if self.multi_class == "crammer_singer" else None

    def _run(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        if not (choice := self._foreign_choice()):
            return super()._run(fit, targets, start)
        models, epochs = zip(
            *(fit_by_liblinear(self, choice, one, fit.settings) for one in self._parts(fit.data))
        )
        model = Model(*map(np.concatenate, zip(*models)))
        self._store_foreign(model, fit.data, list(epochs), "liblinear")

    def _loss(self, is_positive: np.ndarray) -> Loss:
        if self.loss == "hinge":
            return Clipped(2.0 * is_positive - 1, hinge())
        return SquaredHinge(is_positive)

    def _strength(self, target: int) -> tuple[float, float]:
        return 1.0, float(self.penalty == "l1")

    def _scale(self, total_weight: float) -> float:
        return float(self.C)

    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        attributes = super()._coefficient_attributes(model, data, dtype)
        return attributes if self.fit_intercept else attributes | {"intercept_": 0.0}


@documented
@with_constructor
class LinearSVR(ClippedRegressor):
    """Linear support vector regression, whose loss ignores errors of up to `epsilon`.

    With sample weights s it minimises::

        C * sum_i s_i max(0, |y_i - x_i . w - b| - epsilon) + |w|^2 / 2

    or the same with each loss squared, or with ``|w|_1`` as the last term. Unlike scikit-learn's
    `LinearSVR`, it does not penalise the intercept b. `tol` bounds the duality gap alone.

    Parameters
    ----------
    epsilon : float, default=0.0
        The largest error that costs nothing, in the units of y.
    C : float, default=1.0
        The weight of the loss against the penalty.
    loss : {"epsilon_insensitive", "squared_epsilon_insensitive"}, default="epsilon_insensitive"
        Whether what exceeds `epsilon` counts as it is, or squared.
    penalty : {"l2", "l1"}, default="l2"
        The norm in the penalty.

    Attributes
    ----------
    intercept_ : ndarray of shape (1,)
        The intercept; 0.0 if `fit_intercept` is False.
    n_iter_ : int
        The epochs run.

    Examples
    --------
    >>> from sklearn_asaga import LinearSVR
    >>> X, y = [[0], [1], [2], [3], [4]], [1, 3, 50, 7, 9]
    >>> LinearSVR(C=10).fit(X, y).predict([[5]]).round(1)
    array([11.])
    """

    _rules = RULES | {
        "penalty": one_of("l2", "l1"),
        "C": POSITIVE,
        "loss": one_of("epsilon_insensitive", "squared_epsilon_insensitive"),
    }

    _: KW_ONLY
    epsilon: float = 0.0
    C: float = 1.0
    loss: str = "epsilon_insensitive"
    penalty: str = "l2"
    fit_intercept: bool = True
    warm_start: bool = False
    dual: bool | str = "auto"
    intercept_scaling: float = 1.0

    def _loss(self) -> Loss:
        if self.loss == "epsilon_insensitive":
            return Clipped(np.zeros(0), symmetric(flat=self.epsilon))
        if self.epsilon:
            return Clipped(np.zeros(0), symmetric(math.inf, self.epsilon, width=1.0))
        return Squared(np.zeros(0))

    def _strength(self, target: int) -> tuple[float, float]:
        return 1.0, float(self.penalty == "l1")

    def _scale(self, total_weight: float) -> float:
        return float(self.C) * (1 if self.loss == "epsilon_insensitive" else 2)

    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        attributes = super()._coefficient_attributes(model, data, dtype)
        return attributes | {
            "intercept_": model.intercept.astype(dtype) if self.fit_intercept else 0.0
        }
