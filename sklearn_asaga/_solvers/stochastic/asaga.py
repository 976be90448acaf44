"""ASAGA: SAGA's step, whose memory is each row's last slope, taken without locks.

Leblond, Pedregosa and Lacoste-Julien, "ASAGA: Asynchronous Parallel SAGA" (2017). With an L1
penalty it is their ProxASAGA, and on one thread Sparse SAGA. `BlockAsaga` is the quicker form,
for sparse rows that can be copied. `Asaga` runs anywhere; its step is in
_kernels/stochastic/lock_free.
"""

import numpy as np

from ..._kernels import kernels
from ..._problem import Certificate, Objective
from ..path import Guess
from ..settings import Settings
from .block_saga import BlockSaga, copy_fits
from .precision import penalty_gap
from .row_method import RowMethod


class BlockAsaga(BlockSaga):
    """A worker takes a block of rows at a time, and then publishes its changes atomically."""

    name = "asaga"
    is_lock_free = True

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        """A numeric step is that of `Asaga`, and so means the same as for its relatives."""
        is_usual = settings.step_size is None and settings.atomic
        return is_usual and super().accepts(objective, settings) and copy_fits(objective.design)


class Asaga(RowMethod):
    """Each step applies the mean-gradient term to its own row's columns."""

    name = "asaga"

    def _remember(self, point: np.ndarray, informed: bool) -> None:
        if self.memory is None:
            self.memory = self.objective.per_row_array("the gradient memory")
        if informed:
            sums = self.objective.new_point()
            self.objective.sweep(point, slopes=self.memory, gradient=sums)
            self.records.load(sums, sums=True)
            self.passes += 1

    def memories(self) -> np.ndarray | None:
        return self.memory

    def try_guess(self, guess: Guess, here: Certificate) -> None:
        self._go_to(guess.point, informed=True)

    def _take_steps(self, n_steps: int) -> None:
        if adaptation := self.adaptation:
            self.moves.push(adaptation.momentum)
        self._run(n_steps)
        if adaptation:
            noise, variance, _ = self.epoch_sums.tolist()
            move = self.moves.measure(adaptation.momentum)
            step = adaptation.step_by_noise(self.step, *move, noise, variance)
            if (objective := self.objective).loss.has_kink:
                point, sums = self.point(), self.records.read(sums=True)
                lag = penalty_gap(objective, kernels.measure(objective.compiled, point, sums))
                step = adaptation.step_at_kink(self.step, step, lag, variance)
            self._change_step(step)

    def value_estimate(self) -> float:
        assert self.memory is not None
        weights = self.objective.design.source.weights
        return self._value_by_slopes(self.memory, weights, self.records.read())
