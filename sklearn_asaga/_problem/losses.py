"""Each loss, with all that the solvers may ask of it. Its formulas are in _kernels/losses."""

import copy
from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.special import xlogy

from .._kernels import kernels


class Hessian(Enum):
    """How a row's curvature depends on its score."""

    CONSTANT = auto()  # it is always 1, so the problem is least squares
    PIECEWISE = auto()  # it is constant between points at which it jumps
    SMOOTH = auto()


class Curvature(NamedTuple):
    largest: float  # at any score; or, if there is no bound, of most rows near a typical optimum
    usual: float  # the mean over the rows, near a typical optimum
    is_bounded: bool = True


class Constant(NamedTuple):
    """The best model without features, for rows whose weights average 1."""

    scores: np.ndarray
    mean_loss: float
    slope_size: float  # root mean square


class Form(NamedTuple):
    """What picks a loss from its family. The Tweedie losses have a power; see clipped.py."""

    power: float = 0.0
    lowest: float = 0.0
    highest: float = 0.0
    flat: float = 0.0
    width: float = 0.0
    one_sided: bool = False


class Restated(NamedTuple):
    """Rows in the units in which a loss wants them."""

    targets: np.ndarray
    offsets: np.ndarray | None
    emphasis: np.ndarray | None = None  # multiplies their weights


class Loss(ABC):
    """A loss with its rows' targets, and the offsets that are added to their scores.

    The certificate assumes that it is convex and not negative.
    """

    compiled: ClassVar["kernels.CompiledLoss"]
    hessian: ClassVar[Hessian]
    curvature: Curvature
    # Whether it falls for ever as a row's margin grows, so that there may be no optimum.
    can_separate = False
    # For warnings: what some columns then do, and the sentence that names them.
    separates: ClassVar[str] = "separate the classes"
    separated_by: ClassVar[str] = "The classes are separable, wholly or in part, by {}"
    # If rows whose y is zero can be separated: the fall of a score that leaves them no loss.
    vanishing_fall = 0.0
    # The size of the terms of a row's conjugate that do not vanish with its slope. Their rounding
    # errors remain however small the loss is.
    conjugate_floor: ClassVar[float] = 1.0
    # Even a score of zero is rounded like one of this size.
    score_floor: ClassVar[float] = 0.0
    # Over this change of a score, its curvature may change beyond recognition.
    score_unit = 1.0
    # Whether its slope jumps, or as good as, within `score_unit`.
    has_kink = False
    # Whether most rows may have a slope and no curvature. A gradient then says little of the gap.
    is_clipped: ClassVar[bool] = False
    n_outputs, form = 1, Form()
    emphasis: np.ndarray | None = None  # of the rows that it was made for, as in Restated

    def __init__(self, targets: np.ndarray, offsets: np.ndarray | None = None) -> None:
        self.targets = _doubles(targets)
        self.offsets = None if offsets is None else _doubles(offsets)

    def restate(self, y: np.ndarray, offsets: np.ndarray | None) -> Restated:
        """The same problem, for rows as a user gives them."""
        return Restated(y, offsets)

    def on_rows(self, y: np.ndarray, offsets: np.ndarray | None) -> Self:
        """The same loss on other rows, which are restated."""
        targets, offsets, emphasis = self.restate(y, offsets)
        other = self.with_targets(targets, offsets)
        other.emphasis = emphasis
        return other

    def with_targets(self, targets: np.ndarray, offsets: np.ndarray | None = None) -> Self:
        """The same loss on other rows. The targets are in the form of its own."""
        other = copy.copy(self)
        Loss.__init__(other, targets, offsets)
        other.emphasis = None
        return other

    def take(self, rows: np.ndarray | None) -> Self:
        """The loss of some rows, or with None of all."""
        if rows is None:
            return self
        offsets = None if self.offsets is None else self.offsets[rows]
        return self.with_targets(self.targets[rows], offsets)

    @abstractmethod
    def constant(self, weights: np.ndarray | None, free: bool) -> Constant:
        """The best constant score; zero unless `free`. With offsets a guess will do."""

    def margins(self, scores: np.ndarray) -> np.ndarray:
        """For a loss that can separate: what it falls with. `scores` may be overwritten."""
        raise NotImplementedError(f"{type(self).__name__} has no margins.")

    def sides(self) -> tuple["Loss", "Loss"]:
        """For a loss that can separate: two whose slopes at zero tell which way its rows pull.

        The first one's have the signs in which the margins fall. The second one's have the same
        sizes, but are far larger for a row that has a best score.
        """
        plain = self.with_targets(self.targets)
        return plain, plain

    def mean_curvature(self, mean_squared_slope: float) -> float:
        """About that of the rows at an optimum, without a pass over them."""
        return self.curvature.usual

    def at_slopes(self, sizes: np.ndarray) -> np.ndarray:
        """About the loss of rows whose largest slope has this size. It only times the checks."""
        return sizes**2 / (2 * self.curvature.largest)


def _doubles(values: np.ndarray) -> np.ndarray:
    return np.require(values, np.float64, ["C_CONTIGUOUS", "ALIGNED", "ENSUREARRAY"])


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
    """The targets are -1 and 1."""

    def __init__(self, positive: np.ndarray, offsets: np.ndarray | None = None) -> None:
        super().__init__(kernels.allocate(np.shape(positive)), offsets)
        self.targets[:] = 2 * np.asarray(positive, dtype=np.int8) - 1

    def _shares(self, weights: np.ndarray | None, free: bool) -> np.ndarray:
        return _class_shares(self.targets > 0, weights, 2) if free else np.full(2, 0.5)


class Logistic(_Binary):
    """log(1 + exp(-target x score))."""

    compiled, hessian = kernels.LOGISTIC, Hessian.SMOOTH
    curvature = Curvature(largest=0.25, usual=0.15)
    can_separate = True

    def constant(self, weights: np.ndarray | None, free: bool) -> Constant:
        shares = self._shares(weights, free)
        odds = np.diff(np.log(shares))
        return Constant(odds, -xlogy(shares, shares).sum(), shares.prod() ** 0.5)

    def margins(self, scores: np.ndarray) -> np.ndarray:
        return self.targets * scores[:, 0]

    def mean_curvature(self, mean_squared_slope: float) -> float:
        return mean_squared_slope  # both are the labels' variance

    def at_slopes(self, sizes: np.ndarray) -> np.ndarray:
        return sizes


class SquaredHinge(_Binary):
    """max(0, 1 - target x score)^2."""

    compiled, hessian = kernels.SQUARED_HINGE, Hessian.PIECEWISE
    curvature = Curvature(largest=2.0, usual=1.2)
    conjugate_floor = 0.0

    def constant(self, weights: np.ndarray | None, free: bool) -> Constant:
        shares = self._shares(weights, free)
        return Constant(np.diff(shares), 4 * shares.prod(), 4 * shares.prod() ** 0.5)


class Softmax(Loss):
    """log(sum(exp(scores))) - scores[target], where the targets number the classes."""

    compiled, hessian = kernels.SOFTMAX, Hessian.SMOOTH
    curvature = Curvature(largest=0.5, usual=0.15)
    can_separate = True

    def __init__(
        self, labels: np.ndarray, n_classes: int, offsets: np.ndarray | None = None
    ) -> None:
        super().__init__(labels, offsets)
        self.n_outputs = n_classes
        if not 0 <= self.targets.min() <= self.targets.max() < n_classes:
            raise ValueError(f"Labels must number {n_classes} classes from 0.")

    def constant(self, weights: np.ndarray | None, free: bool) -> Constant:
        shares = np.full(self.n_outputs, 1 / self.n_outputs)
        if free:
            shares = _class_shares(self.targets, weights, self.n_outputs)
        scores = np.log(shares) - np.log(shares).mean() if free else np.zeros_like(shares)
        return Constant(scores, -xlogy(shares, shares).sum(), np.sum(shares * (1 - shares)) ** 0.5)

    def margins(self, scores: np.ndarray) -> np.ndarray:
        own = np.take_along_axis(scores, self.targets.astype(np.intp)[:, None], axis=1)
        return np.subtract(own, scores, out=scores)[:, : self.n_outputs]

    def mean_curvature(self, mean_squared_slope: float) -> float:
        return mean_squared_slope / (self.n_outputs - 1)

    def at_slopes(self, sizes: np.ndarray) -> np.ndarray:
        return sizes


class Squared(Loss):
    """(score - target)^2 / 2."""

    compiled, hessian = kernels.SQUARED, Hessian.CONSTANT
    curvature = Curvature(largest=1.0, usual=1.0)
    conjugate_floor = 0.0

    def restate(self, y: np.ndarray, offsets: np.ndarray | None) -> Restated:
        return Restated(y if offsets is None else y - offsets, None)

    def constant(self, weights: np.ndarray | None, free: bool) -> Constant:
        mean = np.average(self.targets, weights=weights) if free else 0.0
        variance = float(np.average((self.targets - mean) ** 2, weights=weights))
        return Constant(np.array([mean]), variance / 2, variance**0.5)
