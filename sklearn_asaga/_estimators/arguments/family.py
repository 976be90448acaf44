"""A Tweedie distribution and its link: what y may be, its deviance, and who can fit it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

# The kernels' exponential ends here. An offset that is larger is an exposure, not its logarithm.
_LARGEST_LOG_OFFSET = 200
# The relative error of a mean that has been through a long sum and an exponential.
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Family:
    power: float
    has_log_link: bool

    @classmethod
    def of(cls, power: float, link: str) -> "Family":
        return cls(float(power), power > 0 if link == "auto" else link == "log")

    def __str__(self) -> str:
        return f"power={self.power:g} with the {'log' if self.has_log_link else 'identity'} link"

    @property
    def is_least_squares(self) -> bool:
        return self.power == 0 and not self.has_log_link

    @property
    def is_convex(self) -> bool:
        """In the scores, whatever they and the targets are."""
        return self.is_least_squares or (self.has_log_link and 1 <= self.power <= 2)

    def check_targets(self, y: np.ndarray, owner: str) -> None:
        lowest = y.min()
        if self.power <= 0 or lowest > 0 or (lowest == 0 and self.power < 2):
            return
        rule = "y >= 0" if self.power < 2 else "y > 0"
        advice = " For amounts that may be zero, use TweedieRegressor(power=1.5)." * int(
            lowest == 0
        )
        raise ValueError(
            f"Some value(s) of y are out of the valid range of the loss: {owner} needs {rule} at "
            f"power {self.power:g}, but y holds {lowest:g}.{advice}"
        )

    def check_offsets(self, offsets: np.ndarray) -> None:
        if not (self.has_log_link or self.is_convex) and offsets.any():
            raise ValueError(f"{self} takes no offset. Use link='log'.")
        largest = offsets.flat[np.abs(offsets).argmax()]
        if self.has_log_link and abs(largest) > _LARGEST_LOG_OFFSET:
            raise ValueError(
                f"offset holds {largest:g}, but it is added to the logarithm of the mean, and must "
                f"be within {_LARGEST_LOG_OFFSET} of zero. For an exposure, pass np.log(exposure)."
            )

    def means(self, scores: np.ndarray) -> np.ndarray:
        return np.exp(scores) if self.has_log_link else scores

    @np.errstate(divide="ignore", over="ignore", invalid="ignore")
    def deviances(self, y: np.ndarray, means: np.ndarray | float) -> np.ndarray:
        """Of each row; infinite where a mean has overflowed."""
        power = self.power
        if power == 0:
            return (y - means) ** 2
        if power == 1:
            halves = xlogy(y, y) - xlogy(y, means) - y + means
        elif power == 2:
            halves = np.log(means / y) + y / means - 1
        else:
            halves = np.maximum(y, 0) ** (2 - power) / ((1 - power) * (2 - power))
            halves = halves - np.where(y == 0, 0, y * np.power(means, 1 - power)) / (1 - power)
            halves += np.power(means, 2 - power) / (2 - power)
        return np.where(np.isinf(means), np.inf, 2 * halves)


@dataclass(frozen=True)
class Scored:
    """The rows of non-zero weight that D^2 is taken on. Its sums add up over chunks of rows.

    D^2 is measured from the *null model*, which has an intercept and the offsets.
    """

    family: Family
    y: np.ndarray
    weights: np.ndarray
    offsets: np.ndarray

    def deviance(self, means: np.ndarray | float) -> float:
        return float(np.sum(self.weights * self.family.deviances(self.y, means)))

    def null_ratio(self) -> np.ndarray:
        """Two sums whose ratio is the null model's mean at an offset of zero."""
        power, y, offsets = self.family.power, self.y, self.offsets
        terms = y - offsets, np.ones(len(y))
        if self.family.has_log_link:
            terms = y * np.exp((1 - power) * offsets), np.exp((2 - power) * offsets)
        return np.array([np.sum(self.weights * each) for each in terms])

    def null_deviance(self, mean: float) -> np.ndarray:
        """It, and the number of rows whose y the null model misses by more than rounding."""
        means = mean * np.exp(self.offsets) if self.family.has_log_link else mean + self.offsets
        misses = np.abs(self.y - means) > _ROUNDING * np.abs(self.y)
        return np.array([self.deviance(means), misses.sum()])


def explained_share(deviance: float, null_deviance: float, n_missed: float) -> float:
    """D^2. As for R^2, a y that the null model fits scores 1 if it is predicted exactly, else 0."""
    return float(1 - deviance / null_deviance if n_missed and null_deviance > 0 else deviance <= 0)
