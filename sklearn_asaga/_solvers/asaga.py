"""ASAGA: SAGA's step, whose memory is each row's last slope, taken without locks.

Leblond, Pedregosa and Lacoste-Julien, "ASAGA: Asynchronous Parallel SAGA" (2017). With an L1
penalty it is their ProxASAGA, and on one thread Sparse SAGA. The step is in _kernels/step.pxi.
"""

from collections.abc import Sequence

import numpy as np

from .._problem import Certificate
from .path import Guess
from .row_method import RowMethod

# Rows enough to estimate a mean loss.
_SAMPLE = 2000


class Asaga(RowMethod):
    name = "asaga"
    # On a path, the memories and their sums over l2 at the last two solutions.
    duals: Sequence[tuple[np.ndarray, np.ndarray]] = ()

    def _remember(self, point: np.ndarray, informed: bool) -> None:
        if self.memory is None:
            self.memory = self.objective.per_row_array("the gradient memory")
        if informed:
            sums = self.objective.new_point()
            self.objective.sweep(point, slopes=self.memory, gradient=sums)
            self.records.load(sums, sums=True)
            self.passes += 1

    def change_penalty(self, here: Certificate) -> None:
        objective = self.objective
        if objective.design.is_wide and objective.l2 and not objective.has_kinks:
            assert self.memory is not None
            sums = self.records.read(sums=True)
            self.duals = [*self.duals[-1:], (self.memory / objective.l2, sums / objective.l2)]
        super().change_penalty(here)

    def try_guess(self, guess: Guess, here: Certificate) -> None:
        if len(self.duals) < 2:
            self._go_to(guess.point, informed=True)
            return
        # A rare column is held to -(its sum) / l2, so the memories must go along with the point.
        self.memory, sums = (
            self.objective.l2 * (last + guess.length * (last - earlier))
            for earlier, last in zip(*self.duals)
        )
        self.records.load(sums, sums=True)
        self._go_to(guess.point, informed=False)

    def _take_steps(self, n_steps: int) -> None:
        if self.steering:
            self.steering.push(self.records)
        self._run(n_steps)
        if self.steering:
            noise, mismatch, _ = self.epoch_sums.tolist()
            self._change_step(self.steering.step_by_noise(self.records, self.step, noise, mismatch))

    def value_estimate(self) -> float:
        assert self.memory is not None
        objective, rows = self.objective, slice(None, None, 1 + len(self.memory) // _SAMPLE)
        weights = objective.design.source.weights
        sizes = objective.loss.at_slopes(np.abs(self.memory[rows]).max(axis=1))
        mean_loss = np.mean(sizes if weights is None else sizes * weights[rows])
        return float(mean_loss) * len(self.memory) + objective.penalty_value(self.records.read())
