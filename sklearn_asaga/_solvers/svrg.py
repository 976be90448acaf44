"""Kromagnon and AHSVRG: SVRG's step, whose memory is one snapshot of the model, without locks.

Mania et al., "Perturbed Iterate Analysis for Asynchronous Stochastic Optimization" (2017), and
Leblond, Pedregosa and Lacoste-Julien, "Improved Asynchronous Parallel Optimization Analysis for
Stochastic Incremental Methods" (2018). They differ in when the snapshot is renewed.
"""

import numpy as np

from .row_method import RowMethod


class _Svrg(RowMethod):
    highest_step = 1.0
    memory_is_spare = False

    due = True  # for a new snapshot

    def _first_step(self) -> float:
        return 0.25

    def _remember(self, point: np.ndarray, informed: bool) -> None:
        self.due, self.snapshot, self.steered_at = True, None, self.passes

    def _renew_snapshot(self) -> None:
        steering, last = self.steering, self.snapshot
        # Over a short stretch the direction of a move says little.
        if steering and self.passes - self.steered_at >= 1.5:
            self.steered_at = self.passes
            self._change_step(steering.step_by_direction(self.records, self.step))
            steering.push(self.records)
        objective = self._take_snapshot(self.point())
        slack = 1e-12 * self.problem.null_objective
        if steering and last is not None and not objective <= self.objective + slack:
            # The objective came for free, so a stretch that did harm can be undone at once.
            if not steering.momentum:
                self._change_step(self.step / 2)
            steering.restart(last)
            objective = self._take_snapshot(last)
            self.records.load(last, None)
            self._set_steps()
        self.objective: float = objective
        self.due = False

    def _take_snapshot(self, point: np.ndarray) -> float:
        self.snapshot, sums = point, self.problem.new_point()
        loss = self.problem.sweep(point, product=sums)
        self.records.load(None, sums)
        self.passes += 1
        return loss + self.problem.penalty_value(point) if self.steering else loss


class Kromagnon(_Svrg):
    name = "kromagnon"

    def _take_steps(self, n_steps: int) -> None:
        while n_steps:
            if self.due:
                self._renew_snapshot()
                self.steps_left = self.settings.epoch_size or 2 * self.problem.design.n_rows
            steps, _ = self._run(min(n_steps, self.steps_left))
            n_steps -= steps
            self.steps_left -= steps
            if not self.steps_left:
                self.due = True


class Ahsvrg(_Svrg):
    name = "ahsvrg"

    def _take_steps(self, n_steps: int) -> None:
        while n_steps:
            if self.due:
                self._renew_snapshot()
            # With a single row, a flag before every step would let no step be taken.
            steps, flagged = self._run(n_steps, flag_chance=1 / max(self.problem.design.n_rows, 2))
            n_steps -= steps
            if flagged:
                self.due = True
