"""The Tweedie losses under a log link: Poisson at a power of 1, gamma at 2, and those between.

A row's curvature is about mean^(2 - power), and so differs between rows as widely as counts do. But
dividing a row's target and mean by a unit only divides its loss by unit^(2 - power). So each row is
restated in a unit near its own mean, and weighs that much more. The solvers then meet curvatures
near 1, and the column statistics, which follow the weights, give each column the right step.
"""

import math
from dataclasses import astuple, dataclass, replace
from operator import add

import numpy as np

from .._kernels import kernels
from .losses import Constant, Curvature, Form, Hessian, Loss, Restated, Squared

# Keeps a unit above zero, and its logarithm finite.
_SMALLEST_UNIT = 1e-300
# A loss that has fallen by this power of e is lost in rounding.
_VANISHING_EXPONENT = 40.0
# A mean that falls by at most this power of e stays above zero.
_LARGEST_FALL = 600.0
# Outweighs any ratio of two rows' weights that a fit can resolve.
_FAR_LARGER = 1e30


@dataclass(frozen=True)
class RateSums:
    """Weighted sums about the rates, y / exp(offset). Those of several chunks of rows add up."""

    weight: float
    # The best constant rate is the first over the second.
    total: float
    exposure: float
    # Over the rows whose y is above zero.
    positive_weight: float
    log_total: float

    @classmethod
    def of(
        cls, y: np.ndarray, weights: np.ndarray | None, offsets: np.ndarray | None, power: float
    ) -> "RateSums":
        def summed(values: np.ndarray) -> float:
            # Not by BLAS, whose threads would go on spinning beside the kernels'.
            return float(values.sum() if weights is None else np.einsum("i,i", values, weights))

        is_positive, weight = y > 0, len(y) if weights is None else float(weights.sum())
        logs = np.log(y + ~is_positive)
        if offsets is None:
            return cls(weight, summed(y), weight, summed(is_positive), summed(logs))
        total, exposure = y * np.exp((1 - power) * offsets), np.exp((2 - power) * offsets)
        logs -= is_positive * offsets
        return cls(weight, *map(summed, (total, exposure, is_positive, logs)))

    def __add__(self, other: "RateSums") -> "RateSums":
        return RateSums(*map(add, astuple(self), astuple(other)))

    @property
    def rate(self) -> float:
        return self.total / self.exposure

    @property
    def low_rate(self) -> float:
        """What to expect where y is small. A few huge rates would make the mean too high."""
        if not self.total:
            return 1.0
        return min(self.rate, math.exp(self.log_total / self.positive_weight))

    def constant(self, free: bool) -> Constant:
        if free and not self.total:
            raise ValueError(
                "y is zero in every row that has weight, so the intercept has no optimum: "
                "the fitted mean would be 0."
            )
        return Constant(np.array([math.log(self.rate) if free else 0.0]), 1.0, 1.0)


class Tweedie(Loss):
    """Half the deviance of the target from exp(score). The design needs its `emphasis`."""

    compiled, hessian = kernels.TWEEDIE, Hessian.SMOOTH
    curvature = Curvature(largest=1.5, usual=1.0, is_bounded=False)
    separates = "single out rows whose y is zero"
    separated_by = "There are only zeros in y for the rows singled out by {}"
    # The conjugate's terms hold the offsets, and the score's exponential is rounded.
    conjugate_floor, score_floor = 16.0, 1.0

    def __init__(
        self, y: np.ndarray, offsets: np.ndarray | None, power: float, sums: RateSums
    ) -> None:
        if not 1 <= power <= 2:
            raise ValueError(f"The loss is convex only for powers from 1 to 2, not {power}.")
        self.form, self.sums, self.can_separate = Form(float(power)), sums, power < 2
        if self.can_separate:
            self.vanishing_fall = min(_VANISHING_EXPONENT / (2 - power), _LARGEST_FALL)
        targets, offsets, self.emphasis = self.restate(y, offsets)
        super().__init__(targets, offsets)

    def restate(self, y: np.ndarray, offsets: np.ndarray | None) -> Restated:
        """Each row's unit lies halfway between its y and what a low rate predicts."""
        power, low_rate = self.form.power, self.sums.low_rate
        units = y + (low_rate if offsets is None else low_rate * np.exp(offsets))
        units *= 0.5
        np.maximum(units, _SMALLEST_UNIT, out=units)
        logs = np.log(units)
        emphasis = None if power == 2 else units if power == 1 else np.exp((2 - power) * logs)
        return Restated(y / units, np.subtract(0 if offsets is None else offsets, logs), emphasis)

    def constant(self, weights: np.ndarray | None, free: bool) -> Constant:
        # These rows may be only some of those that were summed.
        return (self.sums if self.targets.any() else replace(self.sums, total=0.0)).constant(free)

    def margins(self, scores: np.ndarray) -> np.ndarray:
        """A row whose y is above zero loses by a move either way."""
        return np.r_[-scores[:, 0], scores[self.targets > 0, 0]]

    def sides(self) -> tuple[Loss, Loss]:
        is_zero = self.targets == 0
        return Squared(-1.0 * is_zero), Squared(np.where(is_zero, 1.0, _FAR_LARGER))
