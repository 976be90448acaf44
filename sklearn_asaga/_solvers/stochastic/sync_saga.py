"""Synchronous SAGA on sparse rows: the workers step in rounds, and wait for each other after each.

The step is SAGA's, but its term in the mean gradient is applied a few times an epoch, in bulk. A
row then reads and writes one number a column, and workers' changes simply add up. The step is in
_kernels/stochastic/synchronous.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np

from ..._kernels import kernels
from ..._problem import Certificate, Design, Hessian, LocalObjective, Objective
from ..._problem.optimality.certificate import duality_gap
from ..._problem.resources import fits_in_memory, require_memory, usable_cores
from ..method import StochasticMethod
from ..path import Guess
from ..settings import Settings
from .partition import borrows_values, plan_rounds, useful_workers
from .step_control import StepAdaptation, column_scales, steps_in_rounds

# The drift's shares add up to this in an epoch. More than SAGA's 1 acts as a little momentum.
# The squared losses, whose curvature is at its bound, bear less of it, and on a long tail none.
_MEAN_WEIGHT, _SQUARED_MEAN_WEIGHT = 2.0, 1.4
# Momentum on wide data, where many workers' shared errors pass for a drift.
_MOST_CROWDED_MOMENTUM = 0.4
# A large change of a row's slope, in units of the root mean square.
_LARGE_PUSH = 2.0
# Values are copied as float32 until the variance falls to this share of the targets' size, which is
# a hundred times the square of their rounding. The certificate always reads X itself.
_ROUNDING_SHOWS = 1e-12
# Mean squares of columns between which float32 neither overflows nor loses digits.
_SINGLE_SQUARES = 1e-50, 1e50
# From so many rows on, short ones are read four at a time.
_MANY_ROWS, _LONGEST_BATCHED_ROW, _BATCH = 16384, 127, 4
# Entries that keep their order from epoch to epoch: enough to be read as a stream.
_CHUNK_ENTRIES = 4096
# On a long tail, more rows than this in a fixed order repeat their errors, and double the epochs.
_LONG_TAIL_CHUNK = 8
# A buffer keeps a whole block's rows together. So on a long tail they are copied again when an
# epoch leaves this share of the variance, but only after so many epochs: it costs more than one.
_STALLED, _EPOCHS_PER_SHUFFLE = 0.3, 3
# Rows enough to estimate a mean loss.
_SAMPLE = 2000


def _copy_bytes(design: Design) -> int:
    """At most: an index and a float64 for each entry."""
    return 12 * design.n_entries


def copy_fits(design: Design) -> bool:
    """Whether X and its shuffled copy leave half of the memory free."""
    return fits_in_memory(2 * (design.source.nbytes + _copy_bytes(design)))


class SyncSaga(StochasticMethod):
    name = "sync-saga"
    needs = "a sparse X and variant='tuned'; solver='asaga' needs neither"
    # On a path, the memories and their sums over l2 at the last two solutions.
    duals: Sequence[tuple[np.ndarray, np.ndarray]] = ()

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        design = objective.design
        require_memory(_copy_bytes(design), "a shuffled copy of X (solver='asaga' needs none)")
        offered = self.n_workers if self.simulated else min(self.n_workers, usable_cores())
        self.n_workers = useful_workers(design, objective.width, offered)
        # The share of the workers at a column that move it the same way: as chance has it.
        self.coherence = self.n_workers**-0.5
        self.plan = plan_rounds(design, objective.width, self.n_workers)
        mean_weight = _MEAN_WEIGHT
        if objective.loss.hessian is not Hessian.SMOOTH:
            mean_weight = 1.0 if design.has_long_tail else _SQUARED_MEAN_WEIGHT
        team = min(design.n_threads, self.n_workers)
        self.rounds = kernels.Rounds(objective.compiled, self.plan.tier_ends, mean_weight, team)
        self.shuffle_key, self.value_bytes = self._next_key(), self._fewest_value_bytes()
        self.borrows = bool(self.value_bytes) and borrows_values(design)
        self.value_bytes = 8 if self.borrows else self.value_bytes
        self._copy_rows()
        self.epochs_since_shuffle, self.has_stalled = 0, False
        self.memory = self.objective.per_row_array("the gradient memory")
        first, self.longest_step = steps_in_rounds(objective, self.n_workers)
        self.step = settings.step_size or first
        self.adaptation = StepAdaptation(self.longest_step)
        self._scale_steps()

        is_short = design.n_entries <= _LONGEST_BATCHED_ROW * design.n_rows
        is_batched = is_short and design.n_rows >= _MANY_ROWS and objective.width == 1
        self.batch_size = _BATCH if is_batched else 1
        # Few rows stay in the cache, and are shuffled one by one.
        chunks = design.n_rows if design.n_rows < _MANY_ROWS else design.n_entries // _CHUNK_ENTRIES
        chunks = max(chunks, design.has_long_tail * design.n_rows // _LONG_TAIL_CHUNK)
        self.n_chunks = 1 + min(chunks, design.n_rows) // (self.n_workers * self.plan.n_rounds)

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        is_local = super().accepts(objective, settings)
        return is_local and settings.tuned and not objective.design.dense

    def _scale_steps(self) -> None:
        # Under L1 the gap waits for the rarest column, which steep scales and long steps hurry.
        is_l1 = self.objective.penalty.is_mostly_l1
        self.scales = column_scales(
            self.objective, is_l1 or not self.objective.design.has_long_tail
        )
        self.adaptation.damps = not is_l1
        design = self.objective.design
        if design.is_wide and not design.has_long_tail and self.objective.width == 1:
            # Workers shorten the intercept's step by this, and rare columns would stand in for it.
            self.scales[0] *= self.n_workers**0.5
            if self._has_buffers():
                self.adaptation.most_momentum = _MOST_CROWDED_MOMENTUM

    def _fewest_value_bytes(self) -> int:
        design = self.objective.design
        is_centred = len(design.centres) > 1
        if design.all_ones and not is_centred:
            return 0
        smallest, largest = (design.n_rows * bound for bound in _SINGLE_SQUARES)
        return 4 if smallest <= design.spread.least and design.spread.most <= largest else 8

    def _copy_rows(self) -> None:
        plan = self.plan
        self.partition = kernels.Partition(
            self.objective.compiled, self.shuffle_key, plan.n_workers, plan.n_rounds, plan.n_copied,
            self.value_bytes, self.borrows,
        )  # fmt: skip

    def _has_buffers(self) -> bool:
        return self.plan.n_copied < self.objective.design.n_slots

    def _shuffle_again(self) -> None:
        copied = [self.memory, *(memory for memory, _ in self.duals)]
        by_row = [self.partition.by_row(memory, self.objective.n_threads) for memory in copied]
        self.shuffle_key, self.epochs_since_shuffle = self._next_key(), 0
        del self.partition
        self._copy_rows()
        for source, target in zip(by_row, copied):
            source.take(self.partition.order, axis=0, out=target, mode="clip")

    def _by_slot(self, padded: np.ndarray) -> np.ndarray:
        return padded[: self.objective.design.n_slots]

    def memories(self) -> np.ndarray:
        return self.partition.by_row(self.memory, self.objective.n_threads)

    def point(self) -> np.ndarray:
        self.rounds.release()  # a check is about to need the room
        return self.objective.copy_of(self._by_slot(self.rounds.point))

    def start(self) -> None:
        self.rounds.point[0, : self.objective.n_outputs] = self.objective.constant.scores
        self.reach = _LARGE_PUSH * self.objective.constant.slope_size

    def resume(self, here: Certificate) -> None:
        slopes = self.objective.per_row_array("the gradient memory")
        self.objective.sweep(here.point, slopes=slopes, gradient=self._by_slot(self.rounds.sums))
        slopes.take(self.partition.order, axis=0, out=self.memory, mode="clip")
        self.passes += 1
        self._go_to(here.point)

    def _go_to(self, point: np.ndarray) -> None:
        self._by_slot(self.rounds.point)[:] = point
        self.rounds.change.fill(0.0)
        self.reach = _LARGE_PUSH * self.objective.constant.slope_size
        self.adaptation.restart()
        self.has_stalled = False

    def _run_epoch(self) -> tuple[float, float, float, float, float]:
        return self.rounds.run_epoch(
            self.objective.compiled, self.partition, self.memory, self._next_key(),
            scales=self.scales, step=self.step, momentum=self.adaptation.momentum,
            coherence=self.coherence, undamping=self.adaptation.undamping * (self.n_workers > 1),
            reach=self.reach, batch_size=self.batch_size, n_chunks=self.n_chunks,
        )  # fmt: skip

    def advance(self) -> float:
        objective, adaptation = self.objective, self.adaptation
        is_due = self.has_stalled and self.epochs_since_shuffle >= _EPOCHS_PER_SHUFFLE
        if is_due and self._has_buffers() and objective.design.has_long_tail:
            self._shuffle_again()
        noise, variance, pushes, move, cosine = self._run_epoch()
        self.passes += 1
        self.epochs_since_shuffle += 1
        self.has_stalled = variance > _STALLED * (adaptation.last_variance or np.inf)
        self.reach = _LARGE_PUSH * (pushes / objective.design.n_rows) ** 0.5
        if not self.has_constant_step:
            self.step = adaptation.step_by_noise(self.step, move, cosine, noise, variance)
        self.expected_gap = variance + self._l1_gap() if objective.penalty.l1 else None
        if self.value_bytes == 4 and variance < _ROUNDING_SHOWS * objective.target_size:
            self._copy_exact_values()
        return variance

    def _l1_gap(self) -> float:
        """The penalty's part of the memories' gap, which lags far behind the variance."""
        objective, rounds = self.objective, self.rounds
        measures = kernels.measure(objective.compiled, rounds.point, rounds.sums)
        return float(duality_gap(measures, 0.0, 0.0, True, objective.penalty.l2 > 0))

    def _copy_exact_values(self) -> None:
        design = self.objective.design
        self.value_bytes = 8
        if design.source.values.itemsize == 8 or len(design.centres) > 1:
            del self.partition
            self._copy_rows()
            self._by_slot(self.rounds.sums)[:] = self.objective.product_with(self.memories())

    def value_estimate(self) -> float:
        objective, rows = self.objective, slice(None, None, 1 + len(self.memory) // _SAMPLE)
        sizes = objective.loss.at_slopes(np.abs(self.memory[rows]).max(axis=1))
        weights = self.partition.weights
        mean_loss = np.mean(sizes if weights is None else sizes * weights[rows])
        penalty = objective.penalty_value(self._by_slot(self.rounds.point))
        return float(mean_loss) * len(self.memory) + penalty

    def retreat(self, here: Certificate) -> None:
        self.adaptation.highest = self.step / 2
        super().retreat(here)

    def change_penalty(self, here: Certificate) -> None:
        last, self.objective = self.objective, cast(LocalObjective, here.objective)
        first, self.adaptation.highest = steps_in_rounds(self.objective, self.n_workers)
        if last.design.has_long_tail and not (last.penalty.is_mostly_l1 or self.has_constant_step):
            # The right step follows the penalty, and quicker than adaptation would.
            self.step = first
            if last.penalty.l2 and last.penalty.is_smooth and self.settings.wants_only_the_answer:
                dual = self.memory / last.penalty.l2, self.rounds.sums / last.penalty.l2
                self.duals = [*self.duals[-1:], dual]
        self._scale_steps()
        # The loss is the same, so the memories still hold.
        self._go_to(here.point)

    def try_guess(self, guess: Guess, here: Certificate) -> None:
        if len(self.duals) < 2:
            super().try_guess(guess, here)
            return
        # A rare column is held to -(its sum) / l2, so the memories must go along with the point.
        self.memory, self.rounds.sums[:] = (
            self.objective.penalty.l2 * (last + guess.length * (last - earlier))
            for earlier, last in zip(*self.duals)
        )
        self._go_to(guess.point)
