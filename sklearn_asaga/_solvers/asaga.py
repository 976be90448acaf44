"""ASAGA: SAGA's step, whose memory is each row's last slope, taken without locks.

Leblond, Pedregosa and Lacoste-Julien, "ASAGA: Asynchronous Parallel SAGA" (2017). With an L1
penalty it is their ProxASAGA, and on one thread Sparse SAGA.
"""

import numpy as np

from .row_method import RowMethod


class Asaga(RowMethod):
    name = "asaga"

    def _remember(self, point: np.ndarray, informed: bool) -> np.ndarray | None:
        if self.memory is None:
            self.memory = self.problem.per_row_array("the gradient memory")
        if not informed:
            return None
        sums = self.problem.new_point()
        self.problem.sweep(point, slopes=self.memory, product=sums)
        self.passes += 1
        return sums

    def _take_steps(self, n_steps: int) -> None:
        if self.steering:
            self.steering.push(self.records)
        self._run(n_steps)
        if self.steering:
            noise, mismatch, _ = self.epoch_sums.tolist()
            self._change_step(self.steering.step_by_noise(self.records, self.step, noise, mismatch))

    def calm(self) -> bool:
        # Under the softmax the swings of a few very long rows pass for drift, and hold the step
        # too high. With one output such rises pass, and a lower step only costs epochs.
        if not self.steering or self.problem.width == 1 or self.steering.highest < 0.02:
            return False
        self.steering.highest = self.step / 4
        self.steering.restart(self.records.read())
        self._change_step(self.steering.highest)
        return True
