"""Which columns each thread copies, and how often it trades its changes with the others.

A frequent column written by all threads would spend its time moving between their caches. So each
thread steps on its own copy of the hot slots, and every `period` touches or so adds its changes
to the shared records. The other slots are read and written in place.
"""

import os
from dataclasses import dataclass

import numpy as np

from .._problem import Problem
from .._problem.resources import usable_cores

K = lambda name, default: float(os.environ.get(name, default))
# Of one thread's copy, so that memory does not grow by a model per thread.
_PRIVATE_BYTES = K("PB", 4 * 2**20)
_EXCHANGES_PER_EPOCH = K("EE", 8)


@dataclass(frozen=True)
class Sharing:
    n_workers: int
    simulated: bool
    rivals: int  # other threads that run at the same moment
    n_hot: int
    period: int
    tier_ends: np.ndarray

    def damping(self, rates: np.ndarray) -> np.ndarray:
        """Weights for a thread's changes of the hot coefficients.

        `rates` is the fraction of each one's error that a step removes, on average over all rows.
        Between two exchanges all threads remove the same fraction z, so the sum of their changes
        is scaled to move at most the whole way.
        """
        if not self.rivals:
            return np.ones(self.n_hot)
        sizes = np.diff(self.tier_ends, prepend=0)
        steps = np.repeat(K("KAPPA", 2) * self.period * 2.0 ** np.arange(len(sizes)), sizes)
        return 1 / (1 + self.rivals * -np.expm1(-steps * rates))


def plan_sharing(problem: Problem, n_workers: int, simulated: bool, copies: bool) -> Sharing:
    design = problem.design
    rivals = (n_workers if simulated else min(n_workers, usable_cores())) - 1
    if n_workers == 1 or not copies:
        n_hot = design.n_slots if n_workers == 1 else 0
        return Sharing(n_workers, simulated, rivals, n_hot, 1, np.array([n_hot]))

    longest_wait = max(design.n_rows / (_EXCHANGES_PER_EPOCH * (rivals + 1)), 1)
    period = int(max(min(K("T", 256) / (rivals + 1), longest_wait), 2))
    n_tiers = 1 + int(np.log2(max(longest_wait / period, 1)))
    # A copy pays only if it is touched a few times between exchanges.
    last_tier = int(np.log2(max(longest_wait / K("TOUCH", 1) / max(rivals, 1) ** K("HP", 1), 1)))
    n_hot = int(design.tier_ends[min(last_tier, len(design.tier_ends) - 1)])
    n_hot = min(n_hot, int(1 + _PRIVATE_BYTES // (32 * problem.width + 16)))
    tier_ends = np.append(np.minimum(design.tier_ends[: n_tiers - 1], n_hot), n_hot)
    return Sharing(n_workers, simulated, rivals, n_hot, period, tier_ends)
