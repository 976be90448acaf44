"""SAGA on blocks of sparse rows: what "sync-saga" and lock-free "asaga" have in common.

The step is SAGA's, but its term in the mean gradient is applied a few times an epoch, in bulk. A
row then reads and writes one number a column, and workers' changes simply add up. The step is in
_kernels/stochastic/blocks.
"""

from collections.abc import Sequence
from typing import Any, ClassVar, cast

import numpy as np

from ..._kernels import kernels
from ..._problem import (
    Certificate,
    Design,
    Hessian,
    JointObjective,
    LocalObjective,
    Objective,
)
from ..._problem.resources import fits_in_memory, require_memory, usable_cores
from ..method import StochasticMethod
from ..path import Guess
from ..settings import Mode, Settings
from . import precision
from .active_slots import choose_slots, needs_other_slots
from .partition import borrows_values, plan_chunks, plan_rounds, useful_workers
from .step_control import StepAdaptation, column_scales, steps_in_rounds

# The weights of the mean-gradient term add up to this in an epoch. In plain SAGA they add up to 1,
# and more acts as a little momentum.
_MEAN_WEIGHT = 2.0
# Piecewise quadratic losses oscillate beyond this weight.
_QUADRATIC_MEAN_WEIGHT = 1.4
# On wide data, many workers repeat the same error in every epoch. That looks like a steady
# direction, so momentum is capped there.
_MOST_MOMENTUM_WITH_BUFFERS = 0.4
# A change of a row's slope counts as large from this multiple of their root mean square.
_LARGE_PUSH = 2.0
# Sums in float32 drift from those of the memories, and are made again after this many epochs.
_EPOCHS_PER_RENEWAL = 32
# With buffers, the rows of a block always step together. If most columns are rare that slows the
# fit, so the rows are shuffled into new blocks when an epoch leaves this share of the variance.
_STALLED = 0.3
# A shuffle costs more than an epoch, so it waits for this many.
_EPOCHS_PER_SHUFFLE = 3


def _copy_bytes(design: Design) -> int:
    """At most: an index and a float64 for each entry."""
    return 12 * design.n_entries


def copy_fits(design: Design) -> bool:
    """Whether X and its shuffled copy leave half of the memory free."""
    return fits_in_memory(2 * (design.source.nbytes + _copy_bytes(design)))


class BlockSaga(StochasticMethod):
    is_lock_free: ClassVar[bool]
    # On a path, the memories and their sums over l2 at the last two solutions.
    duals: Sequence[tuple[np.ndarray, np.ndarray]] = ()
    copied_by: int | None = None  # the key of the order in which the rows' own values are

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        design = objective.design
        require_memory(_copy_bytes(design), "a shuffled copy of X (solver='asaga' needs none)")
        offered = self.n_workers if self.simulated else min(self.n_workers, usable_cores())
        self.n_workers = useful_workers(design, objective.width, offered)
        self.shuffle_key, self.needs_exact_values = self._next_key(), False
        self._lay_out(None)
        self.n_epochs = self.epochs_since_shuffle = self.epochs_since_renewal = 0
        self.has_stalled = False
        self.memory = self.objective.per_row_array("the gradient memory")
        first, self.longest_step = steps_in_rounds(objective, self.n_workers)
        self.step = settings.step_size or first
        self.adaptation = StepAdaptation(self.longest_step)
        self._scale_steps()

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        is_local = super().accepts(objective, settings)
        return is_local and settings.tuned and not objective.design.dense

    def _lay_out(self, slots: np.ndarray | None) -> None:
        """Plan and copy for steps on these slots, or on all. The rows' order stays the same."""
        self.slots = slots
        self.active = active = self.objective if slots is None else self.objective.on_slots(slots)
        design = active.design
        n_workers = useful_workers(design, active.width, self.n_workers)
        # The share of the workers at a column that move it the same way, if their moves are random.
        self.coherence = n_workers**-0.5
        # A single worker waits for nobody in rounds, and needs no atomic additions.
        lock_free = self.is_lock_free and n_workers > 1
        self.plan = plan_rounds(design, active.width, n_workers, lock_free)
        is_smooth = active.loss.hessian is Hessian.SMOOTH
        self.single = not self.needs_exact_values and precision.records_fit_single(active)
        self.rounds = kernels.Rounds(
            active.compiled, self.plan.tier_ends,
            _MEAN_WEIGHT if is_smooth else _QUADRATIC_MEAN_WEIGHT, min(design.n_threads, n_workers),
            lock_free=lock_free, simulated=self.simulated, single=self.single,
        )  # fmt: skip
        self.value_bytes = self._fewest_value_bytes()
        self.borrows = bool(self.value_bytes) and borrows_values(design)
        self.value_bytes = 8 if self.borrows else self.value_bytes
        self._copy_rows()

        self.batch_size, n_chunks = plan_chunks(design, active.width)
        self.n_chunks = 1 + n_chunks // (n_workers * self.plan.n_rounds)

    def _scale_steps(self) -> None:
        # Under L1 the gap waits for the rarest column, so rare columns get longer steps.
        objective, design = self.objective, self.objective.design
        is_l1 = objective.penalty.is_mostly_l1
        self.scales = column_scales(objective, steeply=is_l1 or not design.has_long_tail)
        self.adaptation.damps = not is_l1
        if design.is_wide and not design.has_long_tail and objective.loss.n_outputs == 1:
            # Workers shorten the intercept's step by this, and rare columns would stand in for it.
            self.scales[0] *= self.n_workers**0.5
            if self._has_buffers():
                self.adaptation.most_momentum = _MOST_MOMENTUM_WITH_BUFFERS

    def _fewest_value_bytes(self) -> int:
        design = self.objective.design
        is_centred = len(design.centres) > 1
        if design.all_ones and not is_centred:
            return 0
        is_single = not self.needs_exact_values and precision.values_fit_single(self.objective)
        return 4 if is_single else 8

    def _copy_rows(self) -> None:
        objective, plan = self.active, self.plan
        layout = self.shuffle_key, plan.n_workers, plan.n_rounds, plan.n_copied
        inputs = *layout, self.value_bytes, self.borrows
        self.partition = objective.cache.get(
            "partition", inputs, lambda: kernels.Partition(objective.compiled, *inputs)
        )
        if self.copied_by != self.shuffle_key:
            self.targets, self.offsets, self.weights = map(self._by_position, objective.per_row())
        self.copied_by = self.shuffle_key

    def _by_position(self, arrays: list) -> Any:
        """Of one array for each problem. Where all have the same, there is one copy."""
        objective, first = self.objective, arrays[0]
        if any(each is not first for each in arrays):
            return self.partition.in_lanes(arrays, objective.n_threads)
        if first is self.objective.design.source.weights:
            return None if first is None else self.partition.weights
        return None if first is None else self.partition.by_position(first, objective.n_threads)

    @property
    def _has_lanes(self) -> bool:
        return isinstance(self.objective, JointObjective)

    def _has_buffers(self) -> bool:
        return self.plan.n_copied < self.active.design.n_slots

    def _shuffle_again(self) -> None:
        copied = [self.memory, *(memory for memory, _ in self.duals)]
        by_row = [self.partition.by_row(memory, self.objective.n_threads) for memory in copied]
        self.shuffle_key, self.epochs_since_shuffle = self._next_key(), 0
        del self.partition
        self._copy_rows()
        for source, target in zip(by_row, copied):
            source.take(self.partition.order, axis=0, out=target, mode="clip")

    def _by_slot(self, padded: np.ndarray) -> np.ndarray:
        return padded[: self.active.design.n_slots]

    def _of_active(self, whole: np.ndarray) -> np.ndarray:
        return whole if self.slots is None else whole[self.slots]

    def _whole(self, padded: np.ndarray) -> np.ndarray:
        """With zeros for the slots that are left out. If there are none, it is a view."""
        if self.slots is None:
            return self._by_slot(padded)
        whole = kernels.allocate(self.objective.shape, padded.dtype, zeros=True)
        whole[self.slots] = self._by_slot(padded)
        return whole

    def _choose_slots(self, point: np.ndarray, sums: np.ndarray) -> None:
        """Go on from this point and these sums of the memories, on the slots that may move."""
        slots = choose_slots(self.objective, self.slots, point, sums, self.reach)
        if slots is not None or self.slots is not None:
            self._move(slots, point, sums)

    def _move(
        self, slots: np.ndarray | None, point: np.ndarray, sums: np.ndarray | None = None
    ) -> None:
        """Into a new layout. The arrays have all slots. Without `sums`, a pass finds them."""
        change = self._whole(self.rounds.change)
        del self.partition, self.rounds
        self._lay_out(slots)
        self._by_slot(self.rounds.point)[:] = self._of_active(point)
        self._by_slot(self.rounds.change)[:] = self._of_active(change)
        self._by_slot(self.rounds.sums)[:] = (
            self.active.product_with(self.memories()) if sums is None else self._of_active(sums)
        )

    def _lacks_slots(self, point: np.ndarray, gradient: np.ndarray) -> bool:
        slots = self.slots
        return slots is not None and needs_other_slots(self.objective, slots, point, gradient)

    def bring_back_slots(self, point: np.ndarray, gradient: np.ndarray) -> bool:
        """Those that were left out, and that a check finds to be needed. Return whether any is."""
        if lacks_slots := self._lacks_slots(point, gradient):
            own = self._whole(self.rounds.point)
            self._move(choose_slots(self.objective, self.slots, own, gradient, self.reach), own)
        return lacks_slots

    def correct(self, here: Certificate) -> bool:
        if lacked_slots := self.bring_back_slots(here.point, here.sums.gradient):
            self.expected_gap = self.expected_gap and self.expected_gap + self._penalty_gap()
        return lacked_slots

    def memories(self) -> np.ndarray:
        return self.partition.by_row(self.memory, self.objective.n_threads, self._has_lanes)

    def point(self) -> np.ndarray:
        self.rounds.release()  # a check is about to need the room
        return self.write_point(self.objective.new_point())

    def write_point(self, out: np.ndarray) -> np.ndarray:
        if self.slots is None:
            return kernels.copy_of(self._by_slot(self.rounds.point), self.objective.n_threads, out)
        out.fill(0.0)
        out[self.slots] = self._by_slot(self.rounds.point)
        return out

    def start(self) -> None:
        self.rounds.point[0, : self.objective.n_outputs] = self.objective.constant.scores
        self.reach = _LARGE_PUSH * self.objective.constant.slope_size

    def resume(self, here: Certificate) -> None:
        self.resume_at(here.point)

    def resume_at(self, point: np.ndarray) -> None:
        slopes, sums = self.objective.slopes_and_gradient(point)
        if self._lacks_slots(point, sums):
            self._choose_slots(point, sums)
        self._by_slot(self.rounds.sums)[:] = self._of_active(sums)
        slopes.take(self.partition.order, axis=0, out=self.memory, mode="clip")
        self.passes += 1
        self._go_to(point)

    def _go_to(self, point: np.ndarray) -> None:
        self._by_slot(self.rounds.point)[:] = self._of_active(point)
        self.rounds.change.fill(0.0)
        self.reach = _LARGE_PUSH * self.objective.constant.slope_size
        self.adaptation.restart()
        self.has_stalled = False

    def _run_epoch(self) -> tuple[float, Any, Any, float, float]:
        return self.rounds.run_epoch(
            self.active.compiled, self.partition, self.memory, self._next_key(),
            targets=self.targets, scales=self._of_active(self.scales), step=self.step,
            momentum=self.adaptation.momentum, coherence=self.coherence,
            undamping=self.adaptation.undamping * (self.plan.n_workers > 1),
            reach=self.reach, batch_size=self.batch_size, n_chunks=self.n_chunks,
            offsets=self.offsets, weights=self.weights,
        )  # fmt: skip

    def advance(self) -> float:
        objective, adaptation = self.objective, self.adaptation
        is_due = self.has_stalled and self.epochs_since_shuffle >= _EPOCHS_PER_SHUFFLE
        if is_due and self._has_buffers() and self.active.design.has_long_tail:
            self._shuffle_again()
        if self._may_leave_slots_out():
            self._choose_slots(self._by_slot(self.rounds.point), self._by_slot(self.rounds.sums))
        noise, self.variances, pushes, move, cosine = self._run_epoch()
        variance = float(np.sum(self.variances))
        self.passes += 1
        self.n_epochs += 1
        self.epochs_since_shuffle += 1
        self.has_stalled = variance > _STALLED * (adaptation.last_variance or np.inf)
        self.reach = _LARGE_PUSH * float(np.max(pushes) / objective.design.n_rows) ** 0.5
        self._keep_precision(variance)
        is_lagging = (objective.penalty.l1 or objective.loss.has_kink) and not self._has_lanes
        self.expected_gap = variance + (lag := self._penalty_gap()) if is_lagging else None
        if not self.has_constant_step:
            step = adaptation.step_by_noise(self.step, move, cosine, noise, variance)
            if objective.loss.has_kink:
                step = adaptation.step_at_kink(self.step, step, lag, variance)
            self.step = step
        return variance

    def _keep_precision(self, variance: float) -> None:
        is_rounded = self.single or self.value_bytes == 4
        self.epochs_since_renewal += self.single
        if is_rounded and precision.rounding_shows(self.objective, variance, self.single):
            self._go_on_exactly()
        elif self.single and self.epochs_since_renewal >= _EPOCHS_PER_RENEWAL:
            sums, self.epochs_since_renewal = self.active.product_with(self.memories()), 0
            point, kept = map(self._by_slot, (self.rounds.point, self.rounds.sums))
            if precision.sums_are_astray(self.active, point, kept, sums.astype(np.float32)):
                self._go_on_exactly()
            else:
                kept[:] = sums

    def _may_leave_slots_out(self) -> bool:
        """After 1, 2, 4, ... epochs, in a fit that has checks to correct it."""
        is_open = self.slots is None and self.settings.tol > 0 and not self.has_constant_step
        return is_open and self.objective.penalty.l1 > 0 and self.n_epochs.bit_count() == 1

    def _penalty_gap(self) -> float:
        """The penalty's part of the memories' gap, which may lag far behind the variance."""
        measures = kernels.measure(self.active.compiled, self.rounds.point, self.rounds.sums)
        return float(precision.penalty_gap(self.active, measures))

    def _go_on_exactly(self) -> None:
        design, self.needs_exact_values, self.duals = self.objective.design, True, ()
        is_exact = design.source.values.itemsize == 4 and len(design.centres) <= 1
        if is_exact and not self.single:  # the copy has lost nothing
            self.value_bytes = 8
            return
        self._move(self.slots, self._whole(self.rounds.point))

    def value_estimate(self) -> float:
        point = self._whole(self.rounds.point)
        return self._value_by_slopes(self.memory, self.partition.weights, point)

    def retreat(self, here: Certificate) -> None:
        self.adaptation.highest = self.step / 2
        super().retreat(here)

    def change_penalty(self, here: Certificate) -> None:
        self.go_on_under(cast(LocalObjective, here.objective), here.point, here.sums.gradient)

    def go_on_under(
        self, objective: LocalObjective, point: np.ndarray, gradient: np.ndarray
    ) -> None:
        """From the last solution, with its loss's gradient."""
        last, self.objective = self.objective, objective
        self.active = self.objective if self.slots is None else self.objective.on_slots(self.slots)
        self.n_epochs = 0
        if self.single and not precision.records_fit_single(self.objective):
            self._go_on_exactly()
        self.bring_back_slots(point, gradient)
        first, self.adaptation.highest = steps_in_rounds(self.objective, self.n_workers)
        if last.design.has_long_tail and not (last.penalty.is_mostly_l1 or self.has_constant_step):
            # The right step follows the penalty, and quicker than adaptation would.
            self.step = first
            if last.penalty.l2 and last.penalty.is_smooth and self.settings.mode is Mode.AUTO:
                self._keep_dual(last.penalty.l2)
        self._scale_steps()
        # The loss is the same, so the memories still hold.
        self._go_to(point)

    def _keep_dual(self, l2: float) -> None:
        memory, sums = self.duals[0] if len(self.duals) == 2 else (None, None)
        dual = np.divide(self.memory, l2, out=memory), np.divide(self.rounds.sums, l2, out=sums)
        self.duals = [*self.duals[-1:], dual]

    def try_guess(self, guess: Guess, here: Certificate) -> None:
        if len(self.duals) < 2:
            super().try_guess(guess, here)
        else:
            self.jump(guess)

    def jump(self, guess: Guess) -> None:
        """Without a pass to see whether it is better."""
        # A rare column is held to -(its sum) / l2, so the memories must go along with the point.
        if len(self.duals) == 2:
            for own, earlier, last in zip((self.memory, self.rounds.sums), *self.duals):
                np.subtract(last, earlier, out=own)
                own *= guess.length
                own += last
                own *= self.objective.penalty.l2
        self._go_to(guess.point)
