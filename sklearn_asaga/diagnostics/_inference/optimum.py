"""A fitted model taken to its exact optimum, with what each row contributes there."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from ..._estimators.core.by_sklearn import fit_tweedie
from ..._estimators.core.family import Family
from ..._estimators.core.parameters import warn
from ..._estimators.core.regressor import LinearRegressor
from ..._estimators.logistic import LogisticModel
from ..._problem import Model, Penalty
from ..._solvers import Settings
from ..._solvers.zero_levels import solve_around_zero_levels
from .._adapter import Setup

# Leaves even the estimate of a rare level within a thousandth of its standard error.
_EXACT_TOL = 1e-12
# A model was not fitted to these data if its objective is above the minimum by more than the first
# share of that, and the second of the targets' size.
_FAR_FROM_OPTIMUM, _NEARLY_PERFECT = 0.01, 1e-8
# A row whose curvature is below this share of the mean is separated, and tells nothing.
_VANISHED = 1e-13


@dataclass(frozen=True)
class Optimum:
    """The arrays have a value for each row that counts. The derivatives are by its score."""

    X: Any
    rows: np.ndarray  # their numbers among all rows
    model: Model
    penalty: Penalty
    unbounded: list[int]  # columns
    weights: np.ndarray
    sample_weights: np.ndarray  # without the class weights
    slopes: np.ndarray
    observed: np.ndarray  # the curvatures
    expected: np.ndarray  # their means under the model
    has_dispersion: bool  # whether the variance has a factor that must be estimated
    is_least_squares: bool


def _check_kind(estimator: Any) -> None:
    name = type(estimator).__name__
    if not isinstance(estimator, LinearRegressor | LogisticModel):
        raise TypeError(f"{name} has no likelihood, and so no standard errors.")
    if estimator.coef_.shape[:-1] not in ((), (1,)):
        raise ValueError(
            "coefficient_table takes one target, or two classes. Fit a model for each target."
        )
    alpha, l1_ratio = estimator._strength(0)
    if alpha * l1_ratio > 0:
        raise ValueError(
            f"This {name} has an L1 penalty. That chooses columns by the same data, so the usual "
            "standard errors do not hold. Fit the columns of interest without it."
        )
    if getattr(estimator, "positive", False):
        raise ValueError("With positive=True the usual standard errors do not hold. Leave it out.")


def _exact_model(
    setup: Setup, family: Family | None, names: Sequence[str]
) -> tuple[Model, Penalty, list[int]]:
    estimator, data, (start,) = setup.estimator, setup.data, setup.fitted_models()
    strength, settings = estimator._strength(0), Settings(tol=_EXACT_TOL, threads_were_chosen=False)
    if family and not family.is_convex:
        weight = data.X.shape[0] if data.weights is None else data.weights.sum()
        model, *_ = fit_tweedie(estimator, family, data, settings, strength, start)
        return model, estimator._penalty(data, weight, *strength), []
    ((target, problem),) = setup.problems(setup.n_threads)
    settings = replace(settings, column_names=names)
    (result,) = solve_around_zero_levels(
        target.prepared, target.loss, [problem.given_penalty], settings, start, lambda _: False
    )
    if result.warning and not result.unbounded:
        warn(f"The estimates could not be made exact. {result.warning}", ConvergenceWarning)
    excess = problem.value_of(start) - result.objective
    floor = _NEARLY_PERFECT * problem.design.unit * problem.target_size
    if excess > _FAR_FROM_OPTIMUM * result.objective + floor:
        warn(
            "The model is far from the optimum for these data, so the table's estimates are not "
            "its coefficients. Pass the X, y, sample_weight and offset that it was fitted on."
        )
    return result.model, problem.given_penalty, list(result.unbounded)


def _derivatives(family: Family | None, y: np.ndarray, scores: np.ndarray) -> list[np.ndarray]:
    """The slopes, and the observed and the expected curvatures. None is the logistic loss."""
    if family is None:
        curvatures = expit(scores) * expit(-scores)
        return [np.where(y > 0, -expit(-scores), expit(scores)), curvatures, curvatures]
    power = family.power
    if not family.has_log_link:
        expected = scores**-power
        return [(scores - y) * expected, expected, expected]
    rising, falling = np.exp((2 - power) * scores), y * np.exp((1 - power) * scores * (y != 0))
    observed = (2 - power) * rising + (power - 1) * falling if family.is_convex else rising
    return [rising - falling, observed, rising]


def find_optimum(setup: Setup, names: Sequence[str]) -> Optimum:
    estimator, data = setup.estimator, setup.data
    _check_kind(estimator)
    family = None
    if isinstance(estimator, LinearRegressor):
        family = getattr(estimator, "_family", Family(0.0, has_log_link=False))
    model, penalty, unbounded = _exact_model(setup, family, names)
    ones = np.ones(data.X.shape[0])
    weights = ones if data.weights is None else data.weights
    rows = np.flatnonzero(weights)
    scores = (data.X @ model.coef[0])[rows] + model.intercept[0]
    scores += 0.0 if data.offsets is None else data.offsets[rows]
    slopes, observed, expected = _derivatives(family, data.y.ravel()[rows], scores)
    counts = expected > _VANISHED * expected.mean() if unbounded else slice(None)
    rows = rows[counts]
    if not len(rows):
        raise ValueError("The model separates all rows, so no coefficient has a standard error.")
    X = data.X if len(rows) == len(ones) else data.X[rows]
    return Optimum(
        sparse.csr_array(X) if sparse.issparse(X) else X, rows, model, penalty, unbounded,
        weights[rows], (ones if data.sample_weights is None else data.sample_weights)[rows],
        slopes[counts], observed[counts], expected[counts],
        has_dispersion=bool(family and family.power != 1),
        is_least_squares=bool(family and family.is_least_squares),
    )  # fmt: skip
