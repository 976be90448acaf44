"""What the solvers need to know of each loss. The per-row formulas are in _kernels/losses."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.special import xlogy

from .._kernels import kernels


class Constant(NamedTuple):
    """The best model without features, for rows whose weights average 1."""

    scores: np.ndarray
    mean_loss: float
    slope_size: float  # root mean square


class Loss(ABC):
    kind: ClassVar["kernels.LossKind"]
    largest_curvature: ClassVar[float]
    usual_curvature: ClassVar[float]  # over the rows, near a typical optimum
    can_separate: ClassVar[bool] = False  # whether it falls for ever as a margin grows
    is_quadratic: ClassVar[bool] = False  # wherever it is not flat
    n_outputs = 1
    targets: np.ndarray

    @abstractmethod
    def constant(self, targets: np.ndarray, weights: np.ndarray | None, free: bool) -> Constant:
        """The best constant prediction of these targets; the zero one unless `free`."""

    def at_slopes(self, sizes: np.ndarray) -> np.ndarray:
        """About the loss of rows whose largest slope has this size."""
        return sizes if self.can_separate else sizes**2 / (2 * self.largest_curvature)


def _class_shares(labels: np.ndarray, weights: np.ndarray | None, n_classes: int) -> np.ndarray:
    if labels.dtype == bool and weights is None:
        totals = np.diff([0, len(labels) - np.count_nonzero(labels), len(labels)])
    else:
        totals = np.bincount(labels.astype(np.intp), weights, minlength=n_classes)
    if not totals.all():
        raise ValueError(
            f"Class number {totals.argmin()} has no rows with a positive weight, so its "
            "intercept has no optimum. Drop that class or give it weight."
        )
    return totals / totals.sum()


class _Binary(Loss):
    def __init__(self, positive: np.ndarray) -> None:
        self.targets = kernels.allocate(np.shape(positive))
        self.targets[:] = 2 * np.asarray(positive, dtype=np.int8) - 1


class Logistic(_Binary):
    """log(1 + exp(-sign x score))."""

    kind, largest_curvature, usual_curvature = kernels.LossKind.LOGISTIC, 0.25, 0.15
    can_separate = True

    def constant(self, targets: np.ndarray, weights: np.ndarray | None, free: bool) -> Constant:
        shares = _class_shares(targets > 0, weights, 2) if free else np.full(2, 0.5)
        odds = np.diff(np.log(shares))
        return Constant(odds, -xlogy(shares, shares).sum(), shares.prod() ** 0.5)


class SquaredHinge(_Binary):
    """max(0, 1 - sign x score)^2."""

    kind, largest_curvature, usual_curvature = kernels.LossKind.SQUARED_HINGE, 2.0, 1.2
    is_quadratic = True

    def constant(self, targets: np.ndarray, weights: np.ndarray | None, free: bool) -> Constant:
        shares = _class_shares(targets > 0, weights, 2) if free else np.full(2, 0.5)
        return Constant(np.diff(shares), 4 * shares.prod(), 4 * shares.prod() ** 0.5)


class Softmax(Loss):
    """log(sum(exp(scores))) - scores[label]."""

    kind, largest_curvature, usual_curvature = kernels.LossKind.SOFTMAX, 0.5, 0.15
    can_separate = True

    def __init__(self, labels: np.ndarray, n_classes: int) -> None:
        self.targets = np.asarray(labels, dtype=np.float64)
        self.n_outputs = n_classes
        if not 0 <= self.targets.min() <= self.targets.max() < n_classes:
            raise ValueError(f"Labels must number {n_classes} classes from 0.")

    def constant(self, targets: np.ndarray, weights: np.ndarray | None, free: bool) -> Constant:
        shares = np.full(self.n_outputs, 1 / self.n_outputs)
        if free:
            shares = _class_shares(targets, weights, self.n_outputs)
        scores = np.log(shares) - np.log(shares).mean() if free else np.zeros_like(shares)
        return Constant(scores, -xlogy(shares, shares).sum(), np.sum(shares * (1 - shares)) ** 0.5)


class Squared(Loss):
    """(score - target)^2 / 2."""

    kind, largest_curvature, usual_curvature = kernels.LossKind.SQUARED, 1.0, 1.0
    is_quadratic = True

    def __init__(self, targets: np.ndarray) -> None:
        self.targets = np.require(targets, np.float64, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])

    def constant(self, targets: np.ndarray, weights: np.ndarray | None, free: bool) -> Constant:
        mean = np.average(targets, weights=weights) if free else 0.0
        variance = float(np.average((targets - mean) ** 2, weights=weights))
        return Constant(np.array([mean]), variance / 2, variance**0.5)
