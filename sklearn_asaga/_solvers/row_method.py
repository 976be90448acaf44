"""What the methods that step along rows have in common: all but their memory of past gradients."""

from typing import ClassVar

import numpy as np

from .._kernels import kernels
from .._problem import Assessment, Problem
from .._problem.resources import fits_in_memory
from .method import Method
from .settings import Settings
from .sharing import plan_sharing
from .step_control import Steering, balanced_step, column_scales


class RowMethod(Method):
    """The kernel `run_steps` reads this object's attributes."""

    published_step: ClassVar[float] = 0.2
    highest_step: ClassVar[float] = 16.0

    memory: np.ndarray | None = None
    snapshot: np.ndarray | None = None
    scratch: np.ndarray | None = None
    damping: np.ndarray | None = None
    paper_step = 0.0
    arena: np.ndarray | None = None
    starts: np.ndarray | None = None

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        design = problem.design
        self.atomic = settings.atomic
        simulated = settings.simulated_threads is not None
        self.sharing = plan_sharing(problem, self.n_workers, simulated, copies=self.tuned)
        by_field = design.dense and problem.width == 1 and self.sharing.n_hot == design.n_slots
        self.records = kernels.Records(*problem.shape, by_field, design.n_threads)
        if self.tuned and self._packing_pays():
            self.arena, self.starts = kernels.pack(self, self._next_key())
        self.steering: Steering | None = None
        if settings.step_size is not None:
            self.step = settings.step_size
        elif self.tuned:
            self.steering = Steering(problem, self._highest_step())
            self.step = self._first_step()
        else:
            self.step = self.published_step
        self._scale_steps()

    def _highest_step(self) -> float:
        # The softmax's implicit step is rougher, and lets very long rows overshoot.
        return self.highest_step if self.problem.width == 1 else min(self.highest_step, 3.0)

    def _first_step(self) -> float:
        return balanced_step(self.problem, self._highest_step())

    def _packing_pays(self) -> bool:
        """A packed copy halves an epoch's time, but data near the size of memory stays put."""
        source = self.problem.design.source
        if source.indices is None or source.is_mapped:
            return False
        return fits_in_memory(2 * (source.nbytes + kernels.packed_size(self)))

    def _next_key(self) -> int:
        return int(self.random.bit_generator.random_raw())

    def _scale_steps(self) -> None:
        problem, design = self.problem, self.problem.design
        if self.tuned:
            self.scales = column_scales(problem)
            return
        ridge = problem.l2 * problem.factors
        smoothness = problem.loss.largest_curvature * kernels.largest_row(design)
        self.smoothness = smoothness + ridge.max() / design.n_rows or 1.0
        if self.automatic and ridge.any():
            # A rare column takes its whole share of the penalty at once, and must not overshoot.
            self.step = min(self.step, self.smoothness / (ridge / design.counts).max())

    def _set_steps(self) -> None:
        problem, counts = self.problem, self.problem.design.counts
        if self.tuned:
            self.records.set_steps(problem, counts, self.scales, self.step)
        else:
            self.paper_step = max(self.step / self.smoothness, 5e-324)
            self.records.set_steps(problem, counts, None, self.paper_step)

    def _set_damping(self, curvature: float) -> None:
        if self.tuned and self.n_workers > 1:
            self.damping = self.sharing.damping(self.problem, self.scales, self.step, curvature)

    def start(self, point: np.ndarray, informed: bool) -> None:
        self.records.load(point, self._remember(point, informed))
        self._set_steps()
        usual = self.problem.loss.usual_curvature / self.problem.n_outputs**0.5
        self._set_damping(usual / (1 + self.step / 2))
        if self.steering:
            self.steering.restart(point)

    def _remember(self, point: np.ndarray, informed: bool) -> np.ndarray | None:
        """Reset the memory of past gradients; return their sum, or None if that is unchanged."""
        return None

    def _run(self, n_steps: int, flag_chance: float = 0.0) -> tuple[int, bool]:
        key = self._next_key()
        steps, flagged, overlap, sums = kernels.run_steps(self, key, n_steps, flag_chance)
        self.epoch_sums += sums
        self.overlap = max(self.overlap, overlap)
        self.passes += steps / self.problem.design.n_rows
        return steps, flagged

    def _take_steps(self, n_steps: int) -> None:
        self._run(n_steps)

    def _change_step(self, step: float) -> None:
        # A small change is not worth a pass over the records.
        if abs(step - self.step) > 0.1 * self.step:
            self.step = step
            self._set_steps()

    def epoch(self) -> float:
        n_rows = self.problem.design.n_rows
        self.epoch_sums = np.zeros(3)
        self._take_steps(n_rows)
        _, mismatch, curvature = self.epoch_sums.tolist()
        self._set_damping(curvature / (n_rows * self.problem.n_outputs**0.5))
        return mismatch

    def point(self) -> np.ndarray:
        point = self.records.read()
        if self.problem.penalty.positive:
            # Changes that several threads add up can overshoot the bound.
            np.maximum(point[1:], 0.0, out=point[1:])
        return point

    def retreat(self, point: np.ndarray) -> None:
        if self.steering:
            self.steering.highest = self.step / 2
        super().retreat(point)

    def change_penalty(self, here: Assessment) -> None:
        self.problem = here.problem
        if self.steering:
            self.steering = Steering(here.problem, self._highest_step())
            if here.problem.design.n_slots > here.problem.design.n_rows:
                # On wide data the right step follows the penalty, and quicker than steering would.
                self.step = self._first_step()
        self._scale_steps()
        # The loss is the same, so the memories still hold.
        self.start(here.point, informed=False)
