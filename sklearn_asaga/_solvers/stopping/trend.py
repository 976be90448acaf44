"""Whether a fit with a constant step is still getting anywhere, and if not, why not."""

from enum import Enum

import numpy as np

from ..._problem import Certificate

# The epochs over which a fit is judged: enough to tell a slow fall from noise.
_WINDOW = 72
# Fewer epochs do for a hopeless fit.
_HOPELESS_WINDOW = 24
# A fit is hopeless if it stays above this multiple of the intercept-only objective.
_HOPELESS = 2.0
# A trend needs the checks to be at most this many epochs apart.
LONGEST_INTERVAL = 8
# The signals fall if, in this share of the pairs from their two halves, the later is the lower.
# Chance gives that about once in a hundred times.
_SIGNALS_FALL = 0.7
# There are fewer checks than signals, so they need a larger share for the same odds.
_CHECKS_FALL = 0.9
# A fall is no progress if all of max_iter would bring less than tol, and this share of the excess.
_NEGLIGIBLE_FALL = 0.01
# Steps that overshoot raise the objective between at least this share of the checks.
_RESTLESS = 0.15
# A step below 1 / L that never overshoots could be longer.
_SHORT_STEP = 1.0


class Fault(Enum):
    TOO_LARGE = "too large"
    TOO_SMALL = "too small"


def _falls(series: list[float], share: float) -> bool:
    earlier, later = np.array(series[: len(series) // 2]), np.array(series[len(series) // 2 :])
    return bool(len(earlier) and np.mean(later[:, None] < earlier) >= share)


class Trend:
    def __init__(self, null_value: float, tol: float, max_iter: int) -> None:
        self.null_value, self.tol, self.max_iter = null_value, tol, max_iter
        self.signals: list[float] = []
        self.epochs: list[int] = []  # this and the next two: of each check
        self.values: list[float] = []
        self.excesses: list[float] = []
        self.rounding_error = 0.0

    def note(self, epoch: int, here: Certificate) -> None:
        if self.tol > 0 and epoch not in (0, *self.epochs[-1:]):
            self.epochs.append(epoch)
            self.values.append(here.value + (here.given[1] if here.given else 0.0))
            self.excesses.append(here.excess(self.tol, expected=True))
            self.rounding_error = here.rounding_error

    def _since(self, n_epochs: int) -> int:
        """The first check within `n_epochs` epochs of the last."""
        return int(np.searchsorted(self.epochs, self.epochs[-1] - n_epochs))

    def has_stopped(self) -> bool:
        if len(self.signals) < _HOPELESS_WINDOW or not self.values:
            return False
        lowest = min(self.values[self._since(_HOPELESS_WINDOW) :])
        window = _HOPELESS_WINDOW if lowest > _HOPELESS * self.null_value else _WINDOW
        first = self._since(window)
        values, excesses = self.values[first:], self.excesses[first:]
        if len(self.signals) < window or len(values) < 3:
            return False
        falls = _falls(values, _CHECKS_FALL) or _falls(excesses, _CHECKS_FALL)
        if not (falls or _falls(self.signals[-window:], _SIGNALS_FALL)):
            return True
        windows = self.max_iter / (self.epochs[-1] - self.epochs[first])
        is_creeping = windows * (max(values) - min(values)) <= self.tol * values[-1]
        return is_creeping and windows * (1 - min(excesses) / max(excesses)) <= _NEGLIGIBLE_FALL

    def fault(self, step: float, longest: float) -> Fault | None:
        """What kept the fit from arriving, if that shows. No step beyond `longest` is of use."""
        values = self.values[self._since(_WINDOW) :] if self.values else [0.0]
        rises = np.diff(values) > self.rounding_error
        if step > longest or (len(rises) > 1 and rises.mean() >= _RESTLESS):
            return Fault.TOO_LARGE
        if step < _SHORT_STEP:
            return Fault.TOO_SMALL if len(rises) > 1 else None
        return Fault.TOO_LARGE if values[-1] > self.null_value or self.has_stopped() else None
