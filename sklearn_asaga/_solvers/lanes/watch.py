"""When the lanes are worth a check, and when they are too slow to be worth more epochs."""

import numpy as np

from ..._problem import TINY
from ..settings import Settings

# A check costs about three epochs, so it waits until gaps are expected to be this share of tol.
_MARGIN = 0.7
# The variance is expected to fall to no less than this share in an epoch.
_QUICKEST_FALL = 0.1
# Where no gap is expected to be small, the first check comes after this many epochs.
_FIRST_CHECK = 16
# Each further one comes after this multiple of the epochs so far.
_CHECK_GROWTH = 1.5
# For each problem that waits, the lanes may plan to take this many epochs in all. A problem that
# needs more is likely to be quicker by Newton's method, or by coordinates.
_PATIENCE = 40
# One that leaves stays away, which costs this many epochs for each later penalty of its path.
_PATIENCE_PER_PENALTY = 4
# However few the slots are, the rows' losses cost this share of a usual epoch.
_CHEAPEST_EPOCH = 0.2


class Watch:
    """For one penalty of a path. Its arrays have a value for each lane."""

    def __init__(self, tols: np.ndarray, settings: Settings, last: "Watch | None") -> None:
        self.tols, self.settings = tols, settings
        self.variances: list[np.ndarray] = []  # of each epoch
        self.estimates = np.zeros(len(tols))  # of the memories' gaps
        self.epoch_cost = 1.0  # as a share of that on all slots
        self._checks: list[tuple[int, np.ndarray]] = []
        self._next_check = _FIRST_CHECK
        # What the estimates must be multiplied by. In large units it is the gradient that is slow
        # to meet tol, and it will be so again.
        self._corrections: np.ndarray = np.ones(len(tols))
        if last:
            self._corrections = np.fmax(last._corrections * last.tols / tols, 1.0)

    @property
    def epoch(self) -> int:
        return len(self.variances)

    def note_epoch(self, variances: np.ndarray, cost: float) -> None:
        """The loss's part of a gap is about the variance that the next epoch would see."""
        falls = variances / (self.variances[-1] + TINY) if self.variances else 1.0
        self.variances.append(variances)
        self.estimates = np.clip(falls, _QUICKEST_FALL, 1.0) * variances
        self.epoch_cost = max(cost, _CHEAPEST_EPOCH)

    def add_to_estimates(self, penalty_gaps: np.ndarray) -> None:
        self.estimates += penalty_gaps

    def is_near(self, waiting: list[int], values: np.ndarray) -> bool:
        """Cheap epochs are run to make sure."""
        expected = self._corrections * self.estimates / (self.tols * values + TINY)
        return bool(expected[waiting].max() <= _MARGIN * self.epoch_cost)

    @property
    def is_late(self) -> bool:
        """Whether it is time for a check, however large the gaps are expected to be."""
        is_due = self.epoch >= min(self._next_check, self.settings.max_iter)
        return is_due or not np.isfinite(self.estimates).all()

    def note_check(self, excesses: np.ndarray, values: np.ndarray) -> None:
        self._checks.append((self.epoch, excesses))
        self._corrections = excesses * self.tols * values / (self.estimates + TINY)
        self._next_check = max(self._next_check, int(_CHECK_GROWTH * self.epoch))

    def forget(self) -> None:
        """Other slots have come in, so the checks so far say nothing of the future."""
        self._corrections, self._checks = np.ones(len(self.tols)), []

    def is_too_slow(self, waiting: list[int], n_later: int, is_patient: bool) -> bool:
        """At the rate since the last check that is well in the past. `n_later` penalties follow.

        With patience, only `max_iter` counts.
        """
        most: float = self.settings.max_iter - self.epoch
        earlier = [each for each in self._checks if _CHECK_GROWTH * each[0] <= self.epoch + 1]
        if not np.isfinite(self.estimates).all() or most <= 0:
            return True
        if self.epoch < _FIRST_CHECK or not earlier:
            return False
        (then, before), (now, after) = earlier[-1], self._checks[-1]
        # Two checks may show no progress by chance, so as many epochs again are trusted to gain e.
        rates = np.fmax(np.log(before[waiting] / after[waiting]) / (now - then), 1 / now)
        if not is_patient:
            patience = _PATIENCE + _PATIENCE_PER_PENALTY * n_later
            most = min(most, patience * len(waiting) / self.epoch_cost - now)
        return not np.all(np.log(np.maximum(after[waiting], np.e)) < most * rates)
