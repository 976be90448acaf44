"""The optimum of the objectives that scikit-learn's stochastic gradient descent approaches."""

import math
from dataclasses import KW_ONLY
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import log_expit, log_softmax
from sklearn.utils.metaestimators import available_if

from .._problem import Clipped, Logistic, Loss, Model, Squared, SquaredHinge
from .._problem.clipped import hinge, symmetric
from .._solvers import Settings
from .arguments.inputs import Data
from .core.base import LinearModel
from .core.classifier import OneAgainstRest
from .core.constructor import with_constructor
from .core.docstrings import PARAMETERS, documented
from .core.lazy import on_dask_too
from .core.parameters import (
    BOOLEAN,
    COUNT,
    FRACTION,
    NON_NEGATIVE,
    NONE,
    RULES,
    names_no_steps,
    number,
    one_of,
)
from .core.regressor import ClippedRegressor
from .core.sparse_coef import SparseCoef
from .streams.methods import StreamingClassifier, StreamingRegressor

_REGRESSION_LOSSES = "squared_error", "huber", "epsilon_insensitive", "squared_epsilon_insensitive"
_MARGIN_LOSSES = "hinge", "log_loss", "modified_huber", "squared_hinge"
_RULES = RULES | {
    "penalty": one_of("l2", "l1", "elasticnet", None),
    "l1_ratio": FRACTION | NONE,
    "tol": NON_NEGATIVE | NONE,
    "shuffle": BOOLEAN,
    "learning_rate": one_of("optimal", "constant", "invscaling", "adaptive", "pa1", "pa2"),
    "eta0": NON_NEGATIVE,
    "power_t": number("a finite number", math.isfinite),
    "early_stopping": BOOLEAN,
    "validation_fraction": FRACTION,
    "n_iter_no_change": COUNT,
    "average": BOOLEAN | number("a number >= 0", lambda value: value >= 0),
}
_GLOSSARY = """
penalty : {"l2", "l1", "elasticnet", None}, default="l2"
    The L1 share is 0, 1 or `l1_ratio`. None removes the penalty.
alpha : float, default=0.0001
    The strength of the penalty.
l1_ratio : float, default=0.15
    The L1 share under "elasticnet".
epsilon : float, default=0.1
    The error at which "huber" and the two insensitive losses bend.
tol : float or None, default=1e-4
    The duality gap to reach, as a share of the objective. A larger one, 0 and None all mean the
    default, unless a `solver` is named.
max_iter : int, default=1000
    The most epochs to run. Fewer than the default mean the default, unless a `solver` is named.
""" + "".join(
    f"{name} : {kind}\n    Has no effect: it steers SGD.\n"
    for name, kind in [
        ("learning_rate", "str"), ("eta0", "float"), ("power_t", "float"), ("shuffle", "bool"),
        ("early_stopping", "bool"), ("validation_fraction", "float"), ("n_iter_no_change", "int"),
        ("average", "bool or int"),
    ]
)  # fmt: skip
_documented = partial(documented, glossary=PARAMETERS + _GLOSSARY)


class _HasLoss:
    loss: str


@with_constructor
class SGDModel(_HasLoss, LinearModel):
    """What the two have in common.

    Attributes
    ----------
    n_iter_ : int
        The most epochs run for any class or target.
    t_ : float
        As in scikit-learn: one more than `n_iter_` times the number of rows.
    """

    _n_rows = 0  # of the last fit

    _: KW_ONLY
    penalty: str | None = "l2"
    alpha: float = 1e-4
    l1_ratio: float | None = 0.15
    epsilon: float = 0.1
    fit_intercept: bool = True
    warm_start: bool = False
    shuffle: bool = True
    eta0: float = 0.01
    early_stopping: bool = False
    validation_fraction: float = 0.1
    n_iter_no_change: int = 5
    average: bool | int = False

    def fit(
        self, X: Any, y: Any, coef_init: Any = None, intercept_init: Any = None,
        sample_weight: Any = None, **params: Any,
    ) -> Self:  # fmt: skip
        """Fit the model, as `Ridge.fit` does.

        `coef_init` and `intercept_init` are ignored, since the optimum does not depend on them. As
        in scikit-learn, the weighted losses are divided by the number of rows, and not by the total
        weight.
        """
        return super().fit(X, y, sample_weight, **params)

    def _check_parameters(self) -> None:
        if self.loss == "perceptron":
            raise ValueError(
                "loss='perceptron' has only the trivial optimum, at which every coefficient is "
                "zero. Use loss='hinge', or scikit-learn's Perceptron."
            )
        super()._check_parameters()
        if self.loss == "huber" and not self.epsilon:
            raise ValueError("With epsilon=0, loss='huber' is zero for any model. Raise epsilon.")
        if self.penalty == "elasticnet" and self.l1_ratio is None:
            raise ValueError("l1_ratio must be set when penalty is 'elasticnet'.")

    def _limits(self) -> tuple[float, int]:
        """Scripts set these to steer SGD, so they can only ask for more than the defaults."""
        tol, max_iter = super()._limits()
        if not names_no_steps(self):
            return Settings.tol if tol is None else tol, max_iter
        return min(tol or Settings.tol, Settings.tol), max(max_iter, Settings.max_iter)

    def _check_shape(self, data: Data) -> None:
        self._n_rows = data.n_rows

    def _scale(self, total_weight: float) -> float:
        return 1 / self._n_rows

    def _strength(self, target: int) -> tuple[float, float]:
        l1_ratio = self.l1_ratio if self.penalty == "elasticnet" else self.penalty == "l1"
        return self.alpha if self.penalty else 0.0, float(l1_ratio or 0)

    def _regression_loss(self, targets: np.ndarray) -> Loss:
        forms = {
            "huber": symmetric(self.epsilon, width=1.0),
            "epsilon_insensitive": symmetric(flat=self.epsilon),
            "squared_epsilon_insensitive": symmetric(math.inf, self.epsilon, width=0.5),
        }
        return Clipped(targets, forms[self.loss]) if self.loss in forms else Squared(targets)

    def _after_fit(self, X: Any, y: Any, data: Data) -> None:
        self.t_ = float(self.n_iter_ * self._n_rows + 1)


def _has_probabilities(model: Any) -> bool:
    if model.loss not in ("log_loss", "modified_huber"):
        raise AttributeError(f"probability estimates are not available for loss={model.loss!r}")
    return True


@_documented
@with_constructor
class SGDClassifier(SGDModel, OneAgainstRest, StreamingClassifier):
    """The optimum that scikit-learn's `SGDClassifier` approaches, one class against the rest.

    With n rows, s the sample weight times the class weight and r the L1 share, it minimises::

        sum_i s_i loss_i / n + alpha * (r * |w|_1 + (1 - r) / 2 * |w|^2)

    It does not run SGD, and ignores the arguments that steer that. In scikit-learn, early stopping
    and few passes act as a further penalty, so `alpha` is worth tuning again. For multilabel y it
    fits each label by itself.

    Parameters
    ----------
    loss : str, default="hinge"
        "hinge", "log_loss", "modified_huber" or "squared_hinge"; or one of `SGDRegressor`'s, with
        targets of -1 and 1. "perceptron" is refused, since its optimum is zero.

    Examples
    --------
    >>> from sklearn_asaga import SGDClassifier
    >>> X, y = [[-1, -1], [-2, -1], [1, 1], [2, 1]], [1, 1, 2, 2]
    >>> SGDClassifier(max_iter=5, tol=None).fit(X, y).predict([[-0.8, -1]])
    array([1])
    """

    _rules = _RULES | {"loss": one_of(*_MARGIN_LOSSES, *_REGRESSION_LOSSES)}
    _balances_weights = False

    loss: str = "hinge"
    _: KW_ONLY
    class_weight: dict[Any, float] | str | None = None
    learning_rate: str = "optimal"
    power_t: float = 0.5

    def _loss(self, is_positive: np.ndarray) -> Loss:
        if smooth := {"log_loss": Logistic, "squared_hinge": SquaredHinge}.get(self.loss):
            return smooth(is_positive)
        targets = 2.0 * is_positive - 1
        if form := {"hinge": hinge(), "modified_huber": hinge(4.0, width=0.5)}.get(self.loss):
            return Clipped(targets, form)
        return self._regression_loss(targets)

    def _has_optimum(self, rows: np.ndarray, marked: np.ndarray) -> np.ndarray:
        return super()._has_optimum(rows, marked) | (self.loss in _REGRESSION_LOSSES)

    @available_if(_has_probabilities)
    @on_dask_too
    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class, under "log_loss" or "modified_huber".

        Returns
        -------
        probabilities : ndarray of shape (n_samples, n_classes)
            Each class's own probability against the rest, divided by their sum. For multilabel y
            they are not divided.
        """
        if self.loss == "log_loss":
            return np.exp(self.predict_log_proba(X))
        chances = (np.clip(self._scores_by_class(X), -1, 1) + 1) / 2
        if self._label_format:
            return chances
        chances[~chances.any(axis=1)] = 1.0
        return chances / chances.sum(axis=1, keepdims=True)

    @available_if(_has_probabilities)
    @on_dask_too
    def predict_log_proba(self, X: Any) -> np.ndarray:
        """Return the logarithm of `predict_proba`."""
        if self.loss != "log_loss":
            return np.log(self.predict_proba(X))
        logarithms = log_expit(self._scores_by_class(X))
        return logarithms if self._label_format else log_softmax(logarithms, axis=1)

    def _scores_by_class(self, X: Any) -> np.ndarray:
        scores = self.decision_function(X)
        return np.column_stack([-scores, scores]) if scores.ndim == 1 else scores


@_documented
@with_constructor
class SGDRegressor(SGDModel, SparseCoef, ClippedRegressor, StreamingRegressor):
    """The optimum that scikit-learn's `SGDRegressor` approaches.

    With n rows, sample weights s and r the L1 share, it minimises::

        sum_i s_i loss_i / n + alpha * (r * |w|_1 + (1 - r) / 2 * |w|^2)

    It does not run SGD, and ignores the arguments that steer that. In scikit-learn, early stopping
    and few passes act as a further penalty, so `alpha` is worth tuning again.

    Parameters
    ----------
    loss : str, default="squared_error"
        "squared_error" is half the squared error. "huber" is the same up to an error of `epsilon`,
        and goes on in a straight line. "epsilon_insensitive" is what the error has beyond
        `epsilon`, and "squared_epsilon_insensitive" is its square.

    Attributes
    ----------
    intercept_ : ndarray of shape (1,)
        The intercept; zero if `fit_intercept` is False.

    Examples
    --------
    >>> from sklearn_asaga import SGDRegressor
    >>> SGDRegressor().fit([[0], [100], [200]], [1, 3, 5]).predict([[300]]).round(1)
    array([7.])
    """

    _rules = _RULES | {"loss": one_of(*_REGRESSION_LOSSES)}

    loss: str = "squared_error"
    _: KW_ONLY
    learning_rate: str = "invscaling"
    power_t: float = 0.25

    def _loss(self) -> Loss:
        return self._regression_loss(np.zeros(0))

    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        attributes = super()._coefficient_attributes(model, data, dtype)
        return attributes | {"intercept_": model.intercept.astype(dtype)}

    def _scores(self, X: Any) -> Any:
        return super()._scores(X).ravel()  # a sparse `coef_` has two dimensions
