"""A Tweedie distribution and its link: what y may be, its deviance, and who can fit it."""

from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

# The kernels' exponential ends here. An offset that is larger is an exposure, not its logarithm.
_LARGEST_LOG_OFFSET = 200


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


def explained_share(deviance: float, null_deviance: float) -> float:
    """D^2. As for R^2, a constant target scores 1 if it is predicted exactly, and else 0."""
    return float(1 - deviance / null_deviance) if null_deviance > 0 else float(deviance <= 0)
