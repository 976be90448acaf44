"""Which columns each thread copies, and how often it trades its changes with the others.

A frequent column written by all threads would spend its time moving between their caches. So each
thread steps on its own copy of the hot slots, and every `period` touches or so adds its changes
to the shared records. The other slots are read and written in place.
"""

from dataclasses import dataclass

import numpy as np

from ..._problem import TINY, Objective
from ..._problem.resources import usable_cores

# Of all threads' copies together, so that memory does not grow by a model per thread.
_PRIVATE_BYTES = 16 * 2**20
# The share of the error along the mean row that the other threads may remove between two
# exchanges. A delayed correction starts to oscillate at about 1.5.
_SAFE_GAIN = 0.6
# The leading slots, in which nearly all of the mean row lies.
_MEAN_ROW_SLOTS = 1024
# The largest factor by which their weights are cut for it.
_MOST_CAUTION = 1e4
# The steps between exchanges are this number over a power of the threads.
_PERIOD_STEPS = 1024
# That power gives 388 steps for two threads, and 4 for forty. Rarer exchanges cost epochs in
# simulations.
_PERIOD_POWER = 1.4
# In an epoch every copied column is exchanged twice for each thread, but needs no more than this.
_ENOUGH_EXCHANGES = 8


@dataclass(frozen=True)
class Sharing:
    n_others: int  # other threads that run at the same moment
    n_hot: int
    period: int
    tier_ends: np.ndarray

    def merge_weights(
        self, objective: Objective, scales: np.ndarray, step: float, curvature: float
    ) -> np.ndarray:
        """Weights for a thread's changes of the hot coefficients.

        Between two exchanges every thread removes the same fraction z of a column's error, so
        their changes are scaled by 1 / (1 + n_others z), and together move at most the whole way.
        """
        design, hot = objective.design, slice(self.n_hot)
        sizes = np.diff(self.tier_ends, prepend=0)
        waits = np.repeat(self.period * 2.0 ** np.arange(len(sizes)), sizes) * (
            step / design.n_rows
        )
        closed = curvature * design.squares[hot] + objective.penalty.ridge[hot]
        closed *= waits * scales[hot]
        # Frequent columns also move together, along the mean row, and faster than any one of them.
        top = slice(min(self.n_hot, _MEAN_ROW_SLOTS))
        shares = scales[top] * design.squares[top] * design.counts[top] / design.n_rows**2
        together = -np.expm1(-self.period * step * curvature * shares.sum())
        shares *= self.n_others * together / max(shares.sum(), TINY)
        caution = 1.0
        while np.sum(shares * self._weights(caution * closed[top])) > _SAFE_GAIN:
            if (caution := 2 * caution) >= _MOST_CAUTION:
                break
        return self._weights(caution * closed)

    def _weights(self, closed: np.ndarray) -> np.ndarray:
        return (1 + closed) / (1 + (self.n_others + 1) * closed)


def plan_sharing(objective: Objective, n_workers: int, simulated: bool, copies: bool) -> Sharing:
    design = objective.design
    n_others = (n_workers if simulated else min(n_workers, usable_cores())) - 1
    if n_workers == 1 or not copies:
        n_hot = design.n_slots if n_workers == 1 else 0
        return Sharing(n_others, n_hot, 1, np.array([n_hot]))

    # More threads make a copy stale sooner: they trade more often, and copy fewer columns.
    threads = max(n_others + 1, 2)
    longest_wait = max(design.n_rows / (threads * min(2 * threads, _ENOUGH_EXCHANGES)), 1)
    # In whole batches of four rows.
    period = 4 * int(max(min(_PERIOD_STEPS / threads**_PERIOD_POWER, longest_wait) // 4, 1))
    n_tiers = 1 + int(np.log2(max(longest_wait / period, 1)))
    # A copy pays only if it is touched between exchanges.
    last_tier = int(np.log2(max(longest_wait / (threads - 1), 1)))
    n_hot = int(design.tier_ends[min(last_tier, len(design.tier_ends) - 1)])
    n_hot = min(n_hot, int(1 + _PRIVATE_BYTES // (n_workers * (32 * objective.width + 16))))
    tier_ends = np.append(np.minimum(design.tier_ends[: n_tiers - 1], n_hot), n_hot)
    return Sharing(n_others, n_hot, period, tier_ends)
