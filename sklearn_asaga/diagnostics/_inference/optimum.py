"""A fitted model taken to its exact optimum, with what each row contributes there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import expit
from sklearn.exceptions import ConvergenceWarning

from ..._estimators.arguments.family import Family
from ..._estimators.core.by_sklearn import fit_tweedie
from ..._estimators.core.parameters import warn
from ..._estimators.core.regressor import ClippedRegressor, LinearRegressor
from ..._estimators.logistic import LogisticModel
from ..._problem import Model, Penalty, certify
from ..._solvers import Settings
from ..._solvers.zero_levels import solve_around_zero_levels
from .._adapter import Setup

# Leaves even the estimate of a rare level within a thousandth of its standard error.
_EXACT_TOL = 1e-12
# A direct solve goes on to rounding error, unless it has failed and left a larger gap than this.
_SOLVED_GAP = 1e-6
# Two objectives are the same if they differ by less than this share, which is far above rounding.
_SAME_OBJECTIVE = 1e-9
# Where the fit is all but perfect, this share of the intercept-only objective takes its place.
_SAME_FIT = 1e-12
# Weights may have been stored in float32 since the fit.
_SAME_WEIGHT = 1e-6
# This many times a gap, or a rounding error, are allowed for: without a penalty both are estimates.
_MARGIN = 4
# Where there is no optimum, a row with less than this share of all rows' slopes and of their
# curvatures is separated, and tells nothing. The fit leaves such rows about _EXACT_TOL of them.
_VANISHED = 100 * _EXACT_TOL


@dataclass(frozen=True)
class Optimum:
    """The arrays have a value for each row that counts. The derivatives are by its score."""

    X: Any
    rows: np.ndarray  # their numbers among all rows
    model: Model
    separated: np.ndarray  # the numbers of the rows that have weight, and were left out
    weights: np.ndarray
    sample_weights: np.ndarray  # without the class weights
    slopes: np.ndarray
    observed: np.ndarray  # the curvatures
    expected: np.ndarray  # their means under the model
    has_dispersion: bool  # whether the variance has a factor that must be estimated
    is_least_squares: bool


def _check_kind(estimator: Any) -> None:
    name = type(estimator).__name__
    if isinstance(estimator, ClippedRegressor):
        raise TypeError(f"{name} has no standard errors. For least squares, use LinearRegression.")
    if not isinstance(estimator, LinearRegressor | LogisticModel):
        raise TypeError(f"{name} has no likelihood, and so no standard errors.")
    if estimator.coef_.shape[:-1] not in ((), (1,)):
        raise ValueError(
            "coefficient_table takes one target, or two classes. Fit a model for each target."
        )
    if getattr(estimator, "positive", False):
        raise ValueError("With positive=True the usual standard errors do not hold. Leave it out.")


def _check_unpenalised(setup: Setup) -> None:
    estimator, factors = setup.estimator, setup.data.factors
    alpha, l1_ratio = estimator._strength(0)
    if alpha and (factors is None or factors.any()):
        name, kind = type(estimator).__name__, "an L1" if l1_ratio else "a ridge"
        raise ValueError(
            f"This {name} has {kind} penalty. That pulls the estimates towards zero, so p-values "
            f"and intervals would not be valid. Fit {name.removesuffix('CV')} with alpha=0"
            f"{', and without C' * hasattr(estimator, 'C')}."
        )


def _check_training_data(
    estimator: Any, weight: float, value: float, slack: float = 0.0, excess: float = 0.0
) -> None:
    """The objective's `value`, and its `excess` over the minimum, must be those of the fit."""
    # A model of pickle format 2 has only its gap to go by.
    fitted_weight, fitted_value, error = estimator._reached or (weight, value, 0.0)
    slack += _SAME_OBJECTIVE * value
    if (
        not math.isclose(weight, fitted_weight, rel_tol=_SAME_WEIGHT)
        or not abs(value - fitted_value) <= slack + _MARGIN * error
        or excess > slack + _MARGIN * estimator.dual_gap_
    ):
        raise ValueError(
            "These are not the rows that the model was fitted on, so the table would be of another "
            "model. Pass the X, y, sample_weight and offset of its fit."
        )


def _exact_model(setup: Setup, family: Family | None, names: Sequence[str]) -> tuple[Model, bool]:
    """It, and whether some rows may be separated."""
    estimator, data, (start,) = setup.estimator, setup.data, setup.fitted_models()
    settings = Settings(tol=_EXACT_TOL, threads_were_chosen=False, column_names=names)
    if family and not family.is_convex:
        _check_training_data(estimator, *estimator._weight_and_loss(data))
        unpenalised = replace(
            data, X=data.X[:].astype(np.float64, copy=False), factors=None, units=None
        )
        return fit_tweedie(estimator, family, unpenalised, settings, (0.0, 0.0), start)[0], False
    ((target, problem),) = setup.problems(setup.n_threads)
    design, scale = problem.design, setup.scale(target)
    rounding = certify(problem, problem.to_point(start)).rounding_error
    slack = scale * design.unit * (_MARGIN * rounding + _SAME_FIT * problem.null_value)
    value = scale * problem.value_of(start)
    check = partial(_check_training_data, estimator, design.total_weight, value, slack)
    check()  # before the fit, which takes far longer
    is_solved = estimator.solver_ in ("direct", "cg") and estimator.coef_.dtype == np.float64
    if is_solved and estimator._reached and estimator.dual_gap_ <= _SOLVED_GAP * value:
        return start, False
    (result,) = solve_around_zero_levels(
        target.prepared, target.loss, [Penalty()], settings, start, lambda _: False
    )
    check(value - scale * result.objective)
    if result.warning and not result.unbounded:
        warn(f"The estimates could not be made exact. {result.warning}", ConvergenceWarning)
    return result.model, bool(result.warning and target.loss.can_separate)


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
    _check_unpenalised(setup)
    model, may_be_separated = _exact_model(setup, family, names)
    ones = np.ones(data.X.shape[0])
    weights = ones if data.weights is None else data.weights
    rows = np.flatnonzero(weights)
    scores = (data.X @ model.coef[0])[rows] + model.intercept[0]
    scores += 0.0 if data.offsets is None else data.offsets[rows]
    slopes, observed, expected = _derivatives(family, data.y.ravel()[rows], scores)
    counts = np.ones(len(rows), dtype=bool)
    if may_be_separated:
        pulls = weights[rows] * np.maximum(np.abs(slopes), expected)
        counts = pulls > _VANISHED * pulls.sum()
    rows, separated = rows[counts], rows[~counts]
    if not len(rows):
        raise ValueError("The model separates all rows, so no coefficient has a standard error.")
    X = data.X if len(rows) == len(ones) else data.X[rows]
    return Optimum(
        sparse.csr_array(X) if sparse.issparse(X) else X, rows, model, separated,
        weights[rows], (ones if data.sample_weights is None else data.sample_weights)[rows],
        slopes[counts], observed[counts], expected[counts],
        has_dispersion=bool(family and family.power != 1),
        is_least_squares=bool(family and family.is_least_squares),
    )  # fmt: skip
