"""From an estimator and its data to the problems that its `fit` would solve.

Apart from `_inference`, the only module here that knows the estimators' private methods.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import check_is_fitted

from .._estimators.arguments.coefficients import dense_rows
from .._estimators.arguments.rows import rows_to_predict
from .._estimators.core.base import LinearModel
from .._estimators.core.parameters import solver_settings, threads_for
from .._estimators.frames.encoding import Encoding
from .._estimators.frames.libraries import names_of
from .._problem import LocalObjective, Model, Penalty, Prepared
from .._solvers import OnEpoch, Settings, Solutions, Target, Targets, solve_many


def check_ours(estimator: Any) -> None:
    if not isinstance(estimator, LinearModel):
        name = f"{type(estimator).__module__}.{type(estimator).__name__}"
        is_pipeline = isinstance(estimator, Pipeline)
        advice = " Transform X first, and pass its last step." if is_pipeline else ""
        raise TypeError(f"Expected an estimator of sklearn_asaga. Got {name}.{advice}")


def last_step(estimator: Any, X: Any) -> tuple[Any, Any]:
    """The final estimator of a fitted pipeline, and X as it sees it. Others pass through."""
    while isinstance(estimator, Pipeline):
        if X is not None and len(estimator) > 1:
            X = estimator[:-1].transform(X)
        estimator = estimator[-1]
    check_ours(estimator)
    check_is_fitted(estimator, "coef_")
    return estimator, X


def names_in(estimator: Any, X: Any) -> list[str] | None:
    """Of the columns that a fitted model, or the last step of a pipeline, gets from X."""
    names = getattr(estimator, "feature_names_in_", names_of(X))
    while isinstance(estimator, Pipeline):
        try:
            names = estimator[:-1].get_feature_names_out(names) if len(estimator) > 1 else names
        except (AttributeError, ValueError):  # not every transformer can tell
            names = None
        estimator = estimator[-1]
    names = getattr(estimator, "feature_names_in_", names)
    return None if names is None else list(map(str, names))


class Setup:
    """An estimator's checked parameters and data. The estimator itself is left as it was."""

    def __init__(
        self, estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any = None,
        encoding: Encoding | None = None,
    ) -> None:  # fmt: skip
        check_ours(estimator)
        self.estimator = copy.copy(estimator)
        self.estimator._check_parameters()
        self.data = self.estimator._check_fit(X, y, sample_weight, offset, encoding)
        self.n_targets, _ = self.estimator._shape(self.data)

    @classmethod
    def of_fitted(
        cls, estimator: Any, X: Any, y: Any, sample_weight: Any, offset: Any = None
    ) -> "Setup":
        """The same, for data that must have the fitted model's columns, classes and targets."""
        if offset is None and getattr(estimator, "_has_offset", False):
            raise ValueError("The model was fitted with an offset. Pass the same as offset=....")
        rows_to_predict(estimator, X, encoding := Encoding.of(estimator))  # for its checks
        encoding = encoding or Encoding({}, estimator.n_features_in_)
        setup = cls(estimator, X, y, sample_weight, offset, encoding)
        fitted, given = (getattr(each, "classes_", []) for each in (estimator, setup.estimator))
        if not np.array_equal(fitted, given):
            raise ValueError(
                f"y has the classes {given}, but the model has {fitted}. Pass its training data."
            )
        n_rows = 1 if estimator.coef_.ndim == 1 else estimator.coef_.shape[0]
        if n_rows != np.prod(setup.estimator._shape(setup.data)):
            raise ValueError(f"y has {setup.n_targets} target(s), but the model has {n_rows}.")
        return setup

    def settings(self, **params: Any) -> Settings:
        """The solver's settings, with some of the estimator's parameters replaced."""
        estimator = copy.copy(self.estimator).set_params(**params)
        estimator._check_parameters()
        return solver_settings(estimator)

    @property
    def n_threads(self) -> int:
        """That a default solver would take."""
        return threads_for(self.estimator.n_jobs, Settings(threads_were_chosen=False), self.data.X)

    def targets(self, n_threads: int) -> Targets:
        if choice := self.estimator._foreign_choice():
            raise ValueError(f"{choice} is fitted by scikit-learn, so it cannot be studied here.")
        targets = self.estimator._targets(self.data, n_threads)
        if targets.first.loss.is_clipped:
            raise ValueError(
                "A hinge, a quantile, and Huber's and the insensitive losses cannot be studied "
                "here. Read the model's history_, or pick a smooth loss."
            )
        return targets

    def scale(self, target: Target) -> float:
        """The estimator's documented objective over the summed one."""
        return self.estimator._scale(target.design.total_weight)

    def penalty(self, target: Target, alpha: float, l1_ratio: float) -> Penalty:
        return self.estimator._penalty(self.data, target.design.total_weight, alpha, l1_ratio)

    def problems(self, n_threads: int) -> Iterator[tuple[Target, LocalObjective]]:
        for index, target in enumerate(self.targets(n_threads)):
            penalty = self.penalty(target, *self.estimator._strength(index))
            yield target, LocalObjective(target.design, target.loss, penalty, target.prepared.cache)

    def solve(self, index: int, target: Target, settings: Settings, on_epoch: OnEpoch) -> Solutions:
        """One target as `fit` would solve it, with nothing kept from an earlier run."""
        alone = replace(target, prepared=Prepared(target.design))
        table = self.targets(1).table
        targets = Targets([alone], None if table is None else table[:, [index]])
        path = [self.penalty(target, *self.estimator._strength(index))]
        (found,) = solve_many(targets, [path], settings, watch=lambda *_: on_epoch)
        return found

    def fitted_models(self) -> list[Model]:
        """The estimator's coefficients, split by target."""
        coef = dense_rows(self.estimator.coef_)
        intercept = np.zeros(len(coef)) + self.estimator.intercept_
        return list(map(Model, np.split(coef, self.n_targets), np.split(intercept, self.n_targets)))
