"""Kromagnon and AHSVRG: SVRG's step, whose memory is one snapshot of the model, without locks.

Mania et al., "Perturbed Iterate Analysis for Asynchronous Stochastic Optimization" (2017), and
Leblond, Pedregosa and Lacoste-Julien, "Improved Asynchronous Parallel Optimization Analysis for
Stochastic Incremental Methods" (2018). They differ in when the snapshot is renewed.
"""

import math
from abc import abstractmethod

import numpy as np

from ..settings import Settings
from .row_method import RowMethod

# Steps are in units of 1 / L. This one is safe to start with.
_FIRST_STEP = 0.25
# Far from the snapshot the noise is that of plain SGD, which bears no longer step.
_HIGHEST_STEP = 1.0
# Over fewer passes than this, the direction of a move says little.
_SHORTEST_ADAPTED_STRETCH = 1.5
# A rise of less than this share of the intercept-only objective may be rounding.
_HARMLESS_RISE = 1e-12


class _Svrg(RowMethod):
    saves_memory = True

    due = True  # for a new snapshot

    def _step_range(self) -> tuple[float, float]:
        return _FIRST_STEP, _HIGHEST_STEP

    def _remember(self, point: np.ndarray, informed: bool) -> None:
        self.due, self.snapshot, self.adapted_at = True, None, self.passes

    def _renew_snapshot(self) -> None:
        adaptation, last = self.adaptation, self.snapshot
        if adaptation and self.passes - self.adapted_at >= _SHORTEST_ADAPTED_STRETCH:
            self.adapted_at = self.passes
            _, cosine = self.moves.measure(adaptation.momentum)
            self._change_step(adaptation.step_by_direction(self.step, cosine))
            self.moves.push(adaptation.momentum)
        value = self._take_snapshot(self.point())
        slack = _HARMLESS_RISE * self.objective.null_value
        if adaptation and last is not None and not value <= self.snapshot_value + slack:
            # The objective came for free, so a stretch that did harm can be undone at once.
            if not adaptation.momentum:
                self._change_step(self.step / 2)
            adaptation.restart()
            self.moves.restart(last)
            value = self._take_snapshot(last)
            self.records.load(last)
            self._set_steps()
        self.snapshot_value: float = value
        self.due, self.age = False, 0

    def _take_snapshot(self, point: np.ndarray) -> float:
        self.snapshot, sums = point, self.objective.new_point()
        loss = self.objective.sweep(point, gradient=sums)
        self.records.load(sums, sums=True)
        self.passes += 1
        return loss + self.objective.penalty_value(point) if self.adaptation else loss

    def _take_steps(self, n_steps: int) -> None:
        while n_steps:
            if self.due:
                self._renew_snapshot()
            n_steps -= self._step_until_due(n_steps)

    @abstractmethod
    def _step_until_due(self, most: int) -> int:
        """Return how many steps were taken."""


class Kromagnon(_Svrg):
    name = "kromagnon"

    @staticmethod
    def _lifetime(n_rows: int, settings: Settings) -> int:
        """The steps that a snapshot serves."""
        return settings.epoch_size or 2 * n_rows

    @classmethod
    def passes_in(cls, n_epochs: int, n_rows: int, settings: Settings) -> float:
        return n_epochs + math.ceil(n_epochs * n_rows / cls._lifetime(n_rows, settings))

    def _step_until_due(self, most: int) -> int:
        lifetime = self._lifetime(self.objective.design.n_rows, self.settings)
        steps, _ = self._run(min(most, lifetime - self.age))
        self.age += steps
        self.due = self.age == lifetime
        return steps


class Ahsvrg(_Svrg):
    name = "ahsvrg"

    @classmethod
    def passes_in(cls, n_epochs: int, n_rows: int, settings: Settings) -> float:
        return 2 * n_epochs + 1

    def _step_until_due(self, most: int) -> int:
        # With a single row, a flag before every step would let no step be taken.
        steps, self.due = self._run(most, flag_chance=1 / max(self.objective.design.n_rows, 2))
        return steps
