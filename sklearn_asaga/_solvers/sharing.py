"""Which columns each thread copies, and how often it trades its changes with the others.

A frequent column written by all threads would spend its time moving between their caches. So each
thread steps on its own copy of the hot slots, and every `period` touches or so adds its changes
to the shared records. The other slots are read and written in place.
"""

from dataclasses import dataclass

import numpy as np

from .._problem import Problem
from .._problem.resources import usable_cores

# Of all threads' copies together, so that memory does not grow by a model per thread.
_PRIVATE_BYTES = 16 * 2**20
# The share of the error along the mean row that the other threads may remove between two
# exchanges. A delayed correction starts to oscillate at about 1.5.
_SAFE_GAIN = 0.6


@dataclass(frozen=True)
class Sharing:
    n_workers: int
    simulated: bool
    rivals: int  # other threads that run at the same moment
    n_hot: int
    period: int
    tier_ends: np.ndarray

    def damping(
        self, problem: Problem, scales: np.ndarray, step: float, curvature: float
    ) -> np.ndarray:
        """Weights for a thread's changes of the hot coefficients.

        Between two exchanges every thread removes the same fraction z of a column's error, so
        their changes are scaled by 1 / (1 + rivals z), and together move at most the whole way.
        """
        design, hot = problem.design, slice(self.n_hot)
        sizes = np.diff(self.tier_ends, prepend=0)
        waits = np.repeat(self.period * 2.0 ** np.arange(len(sizes)), sizes) * (
            step / design.n_rows
        )
        closed = curvature * design.squares[hot] + problem.l2 * problem.factors[hot]
        closed *= waits * scales[hot]
        # Frequent columns also move together, along the mean row, and faster than any one of them.
        top = slice(min(self.n_hot, 1024))
        shares = scales[top] * design.squares[top] * design.counts[top] / design.n_rows**2
        together = -np.expm1(-self.period * step * curvature * shares.sum())
        shares *= self.rivals * together / max(shares.sum(), 1e-300)
        caution = 1.0
        while caution < 1e4 and np.sum(shares * self._weights(caution * closed[top])) > _SAFE_GAIN:
            caution *= 2
        return self._weights(caution * closed)

    def _weights(self, closed: np.ndarray) -> np.ndarray:
        return (1 + closed) / (1 + (self.rivals + 1) * closed)


def plan_sharing(problem: Problem, n_workers: int, simulated: bool, copies: bool) -> Sharing:
    design = problem.design
    rivals = (n_workers if simulated else min(n_workers, usable_cores())) - 1
    if n_workers == 1 or not copies:
        n_hot = design.n_slots if n_workers == 1 else 0
        return Sharing(n_workers, simulated, rivals, n_hot, 1, np.array([n_hot]))

    # More threads make a copy stale sooner: they trade more often, and copy fewer columns.
    threads = max(rivals + 1, 2)
    longest_wait = max(design.n_rows / (threads * min(2 * threads, 8)), 1)
    period = 4 * int(max(min(1024 / threads**1.4, longest_wait) // 4, 1))
    n_tiers = 1 + int(np.log2(max(longest_wait / period, 1)))
    # A copy pays only if it is touched between exchanges.
    last_tier = int(np.log2(max(longest_wait / (threads - 1), 1)))
    n_hot = int(design.tier_ends[min(last_tier, len(design.tier_ends) - 1)])
    n_hot = min(n_hot, int(1 + _PRIVATE_BYTES // (n_workers * (32 * problem.width + 16))))
    tier_ends = np.append(np.minimum(design.tier_ends[: n_tiers - 1], n_hot), n_hot)
    return Sharing(n_workers, simulated, rivals, n_hot, period, tier_ends)
