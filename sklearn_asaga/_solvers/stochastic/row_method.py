"""What the methods that step along rows have in common: all but their memory of past gradients."""

from typing import ClassVar, cast

import numpy as np

from ..._kernels import kernels
from ..._problem import Certificate, LocalObjective, Objective, largest_row
from ..._problem.resources import fits_in_memory
from ..method import StochasticMethod
from ..settings import Mode, Settings
from .sharing import plan_sharing
from .step_control import Moves, StepAdaptation, column_scales, saga_steps

# A smaller relative change of the step or the curvature is not worth new merge weights.
_SMALLEST_CHANGE = 0.1
# The papers search for their steps up to 10 / L.
_LONGEST_PUBLISHED = 10.0


class RowMethod(StochasticMethod):
    published_step: ClassVar[float] = 0.2  # what is proved for serial SAGA

    memory: np.ndarray | None = None
    snapshot: np.ndarray | None = None
    merge_weights: np.ndarray | None = None
    weighed_at: np.ndarray  # the step and the curvature that the merge weights are for
    adaptation: StepAdaptation | None = None
    gamma = 0.0

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        design = objective.design
        stands_in_for_newton = settings.mode is Mode.AUTO and design.dense
        if stands_in_for_newton or not (settings.threads_were_chosen or self.simulated):
            self.n_workers = 1  # so that the fit repeats
        self.sharing = plan = plan_sharing(
            objective, self.n_workers, self.simulated, settings.tuned
        )
        by_field = design.dense and objective.width == 1 and plan.n_hot == design.n_slots
        team = min(design.n_threads, self.n_workers)
        self.records = kernels.Records(*objective.shape, by_field, team)
        self.kernel = kernels.RowSteps(
            objective.compiled, self.records, published=not settings.tuned, atomic=settings.atomic,
            n_workers=self.n_workers, simulated=self.simulated, n_others=plan.n_others,
            n_hot=plan.n_hot, period=plan.period, tier_ends=plan.tier_ends,
        )  # fmt: skip
        if not settings.tuned:
            self.largest_row = largest_row(design)
        elif self._packing_pays():
            self.kernel.pack(self._next_key())
        self.step = settings.step_size or self.published_step
        first, self.longest_step = self._step_range() if settings.tuned else (0, _LONGEST_PUBLISHED)
        if not self.has_constant_step:
            self.step, self.adaptation = first, StepAdaptation(self.longest_step)
            self.moves = Moves(objective, self.records)
        self._scale_steps()

    def _step_range(self) -> tuple[float, float]:
        """The first step, and the longest."""
        return saga_steps(self.objective)

    def _packing_pays(self) -> bool:
        """A packed copy halves an epoch's time, but data near the size of memory stays put."""
        source = self.objective.design.source
        if source.is_dense:
            return False
        return fits_in_memory(2 * (source.nbytes + self.kernel.packed_size()))

    def _scale_steps(self) -> None:
        objective, design = self.objective, self.objective.design
        if self.settings.tuned:
            self.scales = column_scales(objective)
            return
        ridge = objective.penalty.ridge
        smoothness = objective.curvature.largest * self.largest_row
        self.smoothness = smoothness + ridge.max() / design.n_rows or 1.0
        if self.settings.step_size is None and ridge.any():
            # A rare column takes its whole share of the penalty at once, and must not overshoot.
            self.step = min(self.step, self.smoothness / (ridge / design.counts).max())

    def _set_steps(self) -> None:
        if self.settings.tuned:
            self.records.set_steps(self.objective.compiled, self.scales, self.step)
        else:
            self.gamma = self.step / self.smoothness
            self.records.set_steps(self.objective.compiled, None, self.gamma)

    def _weigh_merges(self, curvature: float) -> None:
        """`curvature` is a row's, summed over the classes; its norm is what a column meets."""
        now = np.array([self.step, curvature])
        is_stale = not np.all(abs(now - self.weighed_at) <= _SMALLEST_CHANGE * now)
        if self.settings.tuned and self.n_workers > 1 and is_stale:
            self.weighed_at = now
            curvature /= self.objective.n_outputs**0.5
            self.merge_weights = self.sharing.merge_weights(
                self.objective, self.scales, self.step, curvature
            )

    def start(self) -> None:
        self._go_to(self.first_point(), informed=False)

    def resume(self, here: Certificate) -> None:
        self._go_to(here.point, informed=True)

    def _go_to(self, point: np.ndarray, informed: bool) -> None:
        """If `informed` the point is a good one, worth a pass to fill the memories."""
        self.records.load(point)
        self._remember(point, informed)
        self._set_steps()
        self.weighed_at = np.full(2, np.nan)
        # The implicit step meets c / (1 + q c), and q c is about half the step.
        self._weigh_merges(self.objective.curvature.usual / (1 + self.step / 2))
        if self.adaptation:
            self.adaptation.restart()
            self.moves.restart(point)

    def _remember(self, point: np.ndarray, informed: bool) -> None:
        """Reset the memory of past gradients, and their sum."""

    def _run(self, n_steps: int, flag_chance: float = 0.0) -> tuple[int, bool]:
        steps, flagged, overlap, sums = self.kernel.run_steps(
            self.objective.compiled, self._next_key(), n_steps, gamma=self.gamma,
            memory=self.memory, snapshot=self.snapshot, merge_weights=self.merge_weights,
            flag_chance=flag_chance,
        )  # fmt: skip
        self.epoch_sums += sums
        self.overlap = max(self.overlap, overlap)
        self.passes += steps / self.objective.design.n_rows
        return steps, flagged

    def _take_steps(self, n_steps: int) -> None:
        self._run(n_steps)

    def _change_step(self, step: float) -> None:
        if step != self.step:
            self.step = step
            self._set_steps()

    def advance(self) -> float:
        n_rows = self.objective.design.n_rows
        self.epoch_sums = np.zeros(3)
        self._take_steps(n_rows)
        _, variance, curvature = self.epoch_sums.tolist()
        self._weigh_merges(curvature / n_rows)
        return variance

    def point(self) -> np.ndarray:
        # Changes that several threads add up can overshoot the bound.
        return self.objective.penalty.clip(self.records.read())

    def retreat(self, here: Certificate) -> None:
        if self.adaptation:
            self.adaptation.highest = self.step / 2
        super().retreat(here)

    def change_penalty(self, here: Certificate) -> None:
        self.objective = cast(LocalObjective, here.objective)
        if self.adaptation:
            first, self.adaptation.highest = self._step_range()
            if self.objective.design.is_wide:
                # On wide data the right step follows the penalty, and quicker than it would adapt.
                self.step = first
        self._scale_steps()
        # The loss is the same, so the memories still hold.
        self._go_to(here.point, informed=False)
