"""The objectives with a clipped slope, by scikit-learn's definitions, and their minima by CVXPY."""

import warnings
from dataclasses import dataclass
from typing import Any

import cvxpy
import numpy as np
import pytest
from scipy import sparse
from sklearn.base import is_classifier

import sklearn_asaga as ours

MODELS = [
    ours.LinearSVC(loss="hinge"),
    ours.LinearSVR(epsilon=0.1),
    ours.LinearSVR(epsilon=0.3, loss="squared_epsilon_insensitive"),
    ours.QuantileRegressor(quantile=0.8, alpha=0.002),
    ours.HuberRegressor(alpha=0.5),
    ours.SGDClassifier(alpha=0.003),
    ours.SGDClassifier("modified_huber", alpha=0.003),
    ours.SGDRegressor("huber", alpha=0.001),
]
each_model = pytest.mark.parametrize("model", MODELS, ids=str)


def targets_for(model, X):
    """With heavy tails."""
    rng = np.random.default_rng(7)
    scores = X @ rng.normal(size=X.shape[1])
    noisy = 2 * scores / scores.std() + rng.standard_t(2, X.shape[0])
    return 1 * (noisy > np.median(noisy)) if is_classifier(model) else noisy


def kind_of(model):
    names = {ours.QuantileRegressor: "quantile", ours.HuberRegressor: "scaled huber"}
    return names.get(type(model)) or model.loss


def _beyond(errors, epsilon):
    return np.maximum(abs(errors) - epsilon, 0)


def losses(model, scores, y, scale=None):
    errors, epsilon, margins = y - scores, getattr(model, "epsilon", 0), y * scores
    match kind_of(model):
        case "hinge":
            return np.maximum(1 - margins, 0)
        case "squared_hinge":
            return np.maximum(1 - margins, 0) ** 2
        case "modified_huber":
            return np.where(margins < -1, -4 * margins, np.maximum(1 - margins, 0) ** 2)
        case "log_loss":
            return np.logaddexp(0, -margins)
        case "squared_error":
            return errors**2 / 2
        case "huber":
            return np.where(
                abs(errors) < epsilon, errors**2 / 2, epsilon * (abs(errors) - epsilon / 2)
            )
        case "epsilon_insensitive":
            return _beyond(errors, epsilon)
        case "squared_epsilon_insensitive":
            return _beyond(errors, epsilon) ** 2
        case "quantile":
            return np.maximum(model.quantile * errors, (model.quantile - 1) * errors)
    is_small = abs(errors) < epsilon * scale
    return scale + np.where(
        is_small, (is_small * errors) ** 2 / scale, epsilon * (2 * abs(errors) - epsilon * scale)
    )


def _programmed_losses(model, scores, y, scale):
    errors, epsilon, slack = y - scores, getattr(model, "epsilon", 0), 1 - cvxpy.multiply(y, scores)
    match kind_of(model):
        case "hinge":
            return cvxpy.pos(slack), []
        case "squared_hinge":
            return cvxpy.pos(slack) ** 2, []
        case "modified_huber":
            return cvxpy.huber(above := cvxpy.Variable(len(y), nonneg=True), 2), [above >= slack]
        case "log_loss":
            return cvxpy.logistic(slack - 1), []
        case "squared_error":
            return errors**2 / 2, []
        case "huber":
            return cvxpy.huber(errors, epsilon) / 2, []
        case "epsilon_insensitive":
            return cvxpy.pos(cvxpy.abs(errors) - epsilon), []
        case "squared_epsilon_insensitive":
            return cvxpy.pos(cvxpy.abs(errors) - epsilon) ** 2, []
        case "quantile":
            return cvxpy.maximum(model.quantile * errors, (model.quantile - 1) * errors), []
    inner, squares = cvxpy.Variable(len(y)), cvxpy.Variable(len(y))  # inner^2 / scale
    cone = cvxpy.SOC(squares + scale, cvxpy.vstack([2 * inner, squares - scale]))
    return scale + squares + 2 * epsilon * cvxpy.abs(errors - inner), [cone]


@dataclass
class Judge:
    """Of one target, or of two classes. `weights` include any class weights."""

    model: Any
    X: Any
    y: np.ndarray
    weights: np.ndarray | None = None

    def __post_init__(self):
        model, n_rows = self.model, len(self.y)
        self.X = sparse.csr_array(self.X, dtype=np.float64)
        self.y = np.where(self.y == self.y.max(), 1.0, -1.0) if is_classifier(model) else self.y
        weights = np.ones(n_rows) if self.weights is None else self.weights
        factors = model.penalty_factor
        factors = np.ones(self.X.shape[1]) if factors is None else np.asarray(factors)
        if isinstance(model, ours.LinearSVC | ours.LinearSVR):
            self.weights, alpha, share = model.C * weights, 1.0, model.penalty == "l1"
        elif isinstance(model, ours.SGDClassifier | ours.SGDRegressor):
            self.weights, alpha = weights / n_rows, model.alpha * bool(model.penalty)
            share = model.l1_ratio if model.penalty == "elasticnet" else model.penalty == "l1"
        else:
            is_mean = isinstance(model, ours.QuantileRegressor)
            self.weights = weights / (weights.sum() if is_mean else 1)
            alpha, share = model.alpha, model.l1_ratio
        self.l1 = alpha * share * factors
        self.l2 = alpha * (1 - share) * factors / (1 if kind_of(model) == "scaled huber" else 2)

    def objective(self, coef, intercept, scale=None):
        coef = np.ravel(coef).astype(np.float64)
        scores = self.X @ coef + float(np.ravel(intercept)[0])
        loss = self.weights @ losses(self.model, scores, self.y, scale)
        return loss + self.l1 @ abs(coef) + self.l2 @ coef**2

    def value(self):
        model = self.model
        return self.objective(model.coef_, model.intercept_, getattr(model, "scale_", None))

    def solution(self):
        """By linear, quadratic or cone programming: coefficients, intercept and scale."""
        coef, scale = cvxpy.Variable(self.X.shape[1]), cvxpy.Variable(nonneg=True)
        intercept = cvxpy.Variable() if self.model.fit_intercept else cvxpy.Constant(0.0)
        each, constraints = _programmed_losses(self.model, self.X @ coef + intercept, self.y, scale)
        total = self.weights @ each + self.l1 @ cvxpy.abs(coef)
        total += self.l2 @ coef**2 if self.l2.any() else 0
        with warnings.catch_warnings(action="ignore"):
            cvxpy.Problem(cvxpy.Minimize(total), constraints).solve("CLARABEL")
        if coef.value is None:
            raise cvxpy.SolverError
        return coef.value, intercept.value, max(scale.value or 0, 1e-200)

    def least(self):
        """It is the value of a real model, and so never below the minimum."""
        return self.objective(*self.solution())

    def rounding(self):
        """What evaluating the model in the user's own coordinates may lose, and a perfect fit."""
        model = self.model
        scores = self.X @ np.ravel(model.coef_) + np.ravel(model.intercept_)[0]
        sizes = abs(self.X) @ abs(np.ravel(model.coef_)) + abs(self.y) + abs(scores)
        errors = 1e-12 * sizes + 1e-9 * np.abs(self.y).max()
        own, *others = (
            losses(model, scores + side * errors, self.y, getattr(model, "scale_", None))
            for side in (0, -1, 1)
        )
        return self.weights @ (np.maximum(*others) - own + errors**2) + 1e-12 * self.value() + 1e-20

    def assert_certified(self, tol=None):
        """The gap is a true bound, and it meets `tol` unless that is 0."""
        value, gap, slack = self.value(), self.model.dual_gap_, self.rounding()
        assert value - self.least() <= gap + slack
        tol = self.model.tol if tol is None else tol
        perfect = 1e-9 * self.objective(np.zeros(self.X.shape[1]), 0.0, 1e-200)
        assert not tol or gap <= tol * value + 100 * slack + perfect
