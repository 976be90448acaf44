"""The one judge of every model: the mean logistic objective, in plain NumPy.

    F(W, b) = (sum_i loss_i + alpha * penalty(W)) / n,     penalty |W|_1 or |W|^2 / 2

Two classes have one row of coefficients; more have the full softmax.
"""

from typing import Any

import numpy as np
from scipy.special import entr, logsumexp, softmax


def _scores(X: Any, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
    scores = X @ coef.T + intercept
    return np.column_stack([np.zeros(len(scores)), scores]) if len(coef) == 1 else scores


def objective(
    X: Any, y: np.ndarray, coef: np.ndarray, intercept: np.ndarray, alpha: float, l1: bool
) -> float:
    """Return F for labels 0, 1, ... and coefficients of shape (1 or n_classes, n_features)."""
    if len(coef) == 1:
        loss = np.logaddexp(0, (1 - 2 * y) * (X @ coef[0] + intercept[0]))
    else:
        scores = _scores(X, coef, intercept)
        loss = logsumexp(scores, axis=1) - scores[np.arange(len(y)), y]
    penalty = np.abs(coef).sum() if l1 else np.square(coef).sum() / 2
    return float((loss.sum() + alpha * penalty) / len(y))


def lower_bound(
    X: Any, y: np.ndarray, coef: np.ndarray, intercept: np.ndarray | None, alpha: float, l1: bool
) -> float:
    """Return a lower bound on F*: the dual objective at a nearly optimal model's probabilities.

    ``intercept`` is None for the problem without one.
    """
    scores = _scores(X, coef, np.zeros(1) if intercept is None else intercept)
    truth = np.eye(scores.shape[1])[y]
    proba = softmax(scores, axis=1)
    if intercept is not None:
        # The dual point is feasible only if each class's residuals sum to zero.
        for _ in range(5):
            hessian = np.diag(proba.sum(axis=0)) - proba.T @ proba
            scores[:, 1:] -= np.linalg.solve(hessian[1:, 1:], (proba - truth).sum(axis=0)[1:])
            proba = softmax(scores, axis=1)
        if not np.abs((proba - truth).mean(axis=0)).max() < 1e-13:
            return -np.inf
    residual = proba - truth
    gradient = X.T @ residual[:, -len(coef) :]
    if l1:
        shrink = alpha / max(alpha, np.abs(gradient).max())
        return float(entr(truth + shrink * residual).sum() / len(y))
    return float((entr(proba).sum() - np.square(gradient).sum() / (2 * alpha)) / len(y))
