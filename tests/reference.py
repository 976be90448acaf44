"""Judges that share no code with the package, and the data that most tests fit.

The objective is always the summed one, with the intercept not penalised::

    sum_i s_i loss_i + sum_v factor_v (l1 |w_v|_1 + l2/2 |w_v|^2)

``y`` is 0 or 1 for "logistic" and "squared_hinge", a class index for "softmax" and a number
for the others. ``offsets`` are added to the scores. ``coef`` is (K, n_features) or (n_features,).
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse


def _logistic(scores, y):
    sign = 2.0 * y[:, None] - 1
    margin = sign * scores
    return np.logaddexp(0, -margin)[:, 0], -sign * np.exp(-np.logaddexp(0, margin))


def _softmax(scores, y):
    log_probability = scores - np.logaddexp.reduce(scores, axis=1, keepdims=True)
    is_label = y[:, None] == np.arange(scores.shape[1])
    return -log_probability[is_label], np.exp(log_probability) - is_label


def _squared(scores, y):
    error = scores - y[:, None]
    return error[:, 0] ** 2 / 2, error


def _squared_hinge(scores, y):
    sign = 2.0 * y[:, None] - 1
    slack = np.maximum(0, 1 - sign * scores)
    return slack[:, 0] ** 2, -2 * sign * slack


def _tweedie(power, scores, y):
    """Half the deviance, summed without cancellation where the mean is near y."""
    a, b, z, is_zero = 2 - power, power - 1, scores[:, 0], y == 0
    with np.errstate(over="ignore", invalid="ignore"):
        miss = z - np.log(y + is_zero)
        above = sum(
            (np.expm1(rate * miss) - rate * miss) / abs(rate) for rate in (a, -b) if rate != 0
        )
        values = np.where(is_zero, np.exp(a * z) / (a or 1), y**a * above)
        return values, (np.exp(a * z) - np.where(is_zero, 0, y * np.exp(-b * z)))[:, None]


POWERS = {"poisson": 1.0, "tweedie": 1.3, "gamma": 2.0}
# Each maps (n, K) scores and labels to the rows' losses and their (n, K) derivatives.
LOSSES = {
    "logistic": _logistic,
    "softmax": _softmax,
    "squared": _squared,
    "squared_hinge": _squared_hinge,
    **{name: partial(_tweedie, power) for name, power in POWERS.items()},
}


@dataclass
class Reference:
    """One problem, evaluated in float64 whatever the type of X."""

    X: object
    y: object
    loss: str = "logistic"
    l1: float = 0.0
    l2: float = 0.0
    weights: object = None
    factors: object = None
    positive: bool = False
    fit_intercept: bool = True
    offsets: object = None

    def __post_init__(self):
        if sparse.issparse(self.X):
            self.X = sparse.csr_array(self.X, dtype=np.float64, copy=True)
        else:
            self.X = np.asarray(self.X, dtype=np.float64)
        n_samples, n_features = self.X.shape
        self.y = np.asarray(self.y, dtype=np.float64)
        self.weights = _ones_if_none(self.weights, n_samples)
        self.factors = _ones_if_none(self.factors, n_features)

    def _losses(self, coef, intercept):
        scores = self.X @ coef.T + np.asarray(intercept, dtype=np.float64)
        if self.offsets is not None:
            scores = scores + np.reshape(self.offsets, scores.shape)
        scores[self.weights == 0] = 0.0  # where they might overflow
        return LOSSES[self.loss](scores, self.y)

    def objective(self, coef, intercept=0.0):
        """The summed objective; infinite if `positive` is violated."""
        coef = _as_rows(coef)
        if self.positive and (coef < 0).any():
            return np.inf
        losses, _ = self._losses(coef, intercept)
        penalty = self.factors * (self.l1 * np.abs(coef) + self.l2 / 2 * coef**2)
        return float(self.weights @ losses + penalty.sum())

    def gradient(self, coef, intercept=0.0):
        """The gradient of the summed loss and the L2 term, in coef and in the intercept."""
        coef = _as_rows(coef)
        derivatives = self.weights[:, None] * self._losses(coef, intercept)[1]
        return (self.X.T @ derivatives).T + self.l2 * self.factors * coef, derivatives.sum(axis=0)

    def residual(self, coef, intercept=0.0):
        """The largest entry of the smallest subgradient, per unit of weight: 0 at the optimum."""
        coef = _as_rows(coef)
        if self.positive and (coef < 0).any():
            return np.inf
        gradient, intercept_gradient = self.gradient(coef, intercept)
        threshold = self.l1 * self.factors
        pull = -gradient if self.positive else np.abs(gradient)
        violations = np.where(
            coef == 0, np.maximum(pull - threshold, 0), np.abs(gradient + threshold * np.sign(coef))
        )
        if self.fit_intercept:
            violations = np.append(violations, np.abs(intercept_gradient))
        return float(violations.max() / self.weights.sum())


def _ones_if_none(values, length):
    return np.ones(length) if values is None else np.asarray(values, dtype=np.float64)


def _as_rows(coef):
    return np.atleast_2d(np.asarray(coef, dtype=np.float64))


def matrix_b(n_samples=2000, n_features=500, per_row=10, *, n_classes=2, seed=0):
    """A CSR matrix of unit rows, and class indices drawn from a logistic (softmax) model."""
    rng = np.random.default_rng(seed)
    columns = np.sort([rng.choice(n_features, per_row, replace=False) for _ in range(n_samples)])
    values = rng.standard_normal((n_samples, per_row))
    values /= np.linalg.norm(values, axis=1, keepdims=True)
    indptr = per_row * np.arange(n_samples + 1, dtype=np.int32)
    X = sparse.csr_array(
        (values.ravel(), columns.ravel().astype(np.int32), indptr), shape=(n_samples, n_features)
    )
    scores = X @ (2 * rng.standard_normal((n_features, n_classes)))
    return X, np.argmax(scores + rng.gumbel(size=scores.shape), axis=1)


def regression_target(X, *, seed=0):
    """A noisy linear response to a fifth of the columns, with an offset."""
    rng = np.random.default_rng(seed)
    n_samples, n_features = X.shape
    coef = 3 * rng.standard_normal(n_features) * (np.arange(n_features) % 5 == 0)
    return X @ coef + 2 + 0.5 * rng.standard_normal(n_samples)


def amounts(log_means, loss, rng):
    """Counts for "poisson", positive amounts for "gamma", and their product for "tweedie"."""
    means, sizes = np.exp(log_means), rng.gamma(2, 0.5, len(log_means))
    if loss == "gamma":
        return means * sizes
    return rng.poisson(means) * (1.0 if loss == "poisson" else sizes)
