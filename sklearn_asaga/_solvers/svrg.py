"""Kromagnon and AHSVRG: SVRG's step, whose memory is one snapshot of the model, without locks.

Mania et al., "Perturbed Iterate Analysis for Asynchronous Stochastic Optimization" (2017), and
Leblond, Pedregosa and Lacoste-Julien, "Improved Asynchronous Parallel Optimization Analysis for
Stochastic Incremental Methods" (2018). They differ in when the snapshot is renewed.
"""

import numpy as np

from .row_method import RowMethod
from .sharing import K


class _Svrg(RowMethod):
    highest_step = K("SMAX", 2.0)
    memory_is_spare = False

    def _remember(self, point: np.ndarray, informed: bool) -> None:
        self.snapshot = None

    def _renew_snapshot(self) -> None:
        self.snapshot, sums = self.records.read(), self.problem.new_point()
        self.problem.sweep(self.snapshot, product=sums)
        self.records.load(None, sums)
        self.passes += 1


class Kromagnon(_Svrg):
    name = "kromagnon"

    def _take_steps(self, n_steps: int) -> None:
        while n_steps:
            if self.snapshot is None:
                self._renew_snapshot()
                self.steps_left = self.settings.epoch_size or 2 * self.problem.design.n_rows
            steps, _ = self._run(min(n_steps, self.steps_left))
            n_steps -= steps
            self.steps_left -= steps
            if not self.steps_left:
                self.snapshot = None


class Ahsvrg(_Svrg):
    name = "ahsvrg"

    def _take_steps(self, n_steps: int) -> None:
        while n_steps:
            if self.snapshot is None:
                self._renew_snapshot()
            # With a single row, a flag before every step would let no step be taken.
            steps, flagged = self._run(n_steps, flag_chance=1 / max(self.problem.design.n_rows, 2))
            n_steps -= steps
            if flagged:
                self.snapshot = None
