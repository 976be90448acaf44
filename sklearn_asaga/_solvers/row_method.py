"""What the methods that step along rows have in common: all but their memory of past gradients."""

from typing import ClassVar

import numpy as np

from .._kernels import kernels
from .._problem import Assessment, Problem
from .method import Method
from .settings import Settings
from .sharing import K, plan_sharing
from .step_control import Steering, column_scales


class RowMethod(Method):
    """The kernel `run_steps` reads this object's attributes."""

    published_step: ClassVar[float] = 0.2
    highest_step: ClassVar[float] = K("AMAX", 16.0)

    memory: np.ndarray | None = None
    snapshot: np.ndarray | None = None
    scratch: np.ndarray | None = None

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        design = problem.design
        self.atomic = settings.atomic
        simulated = settings.simulated_threads is not None
        self.sharing = plan_sharing(problem, self.n_workers, simulated, copies=self.tuned)
        by_field = design.dense and problem.width == 1 and self.sharing.n_hot == design.n_slots
        self.records = kernels.Records(*problem.shape, by_field, design.n_threads)
        self.steering: Steering | None = None
        if settings.step_size is not None:
            self.step = settings.step_size
        elif self.tuned:
            self.steering = Steering(problem, self.highest_step)
            self.step = self.steering.first_step
        else:
            self.step = self.published_step
        self._scale_steps()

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
        problem, design, hot = self.problem, self.problem.design, slice(self.sharing.n_hot)
        self.paper_step = 0.0 if self.tuned else max(self.step / self.smoothness, 5e-324)
        self.damping = None
        if not self.tuned:
            self.records.set_steps(problem, design.counts, None, self.paper_step)
            return
        self.records.set_steps(problem, design.counts, self.scales, self.step)
        if self.n_workers > 1:
            curvature = problem.loss.usual_curvature * design.squares[hot]
            curvature += problem.l2 * problem.factors[hot]
            # The implicit step takes a row at most the whole way, however long the step.
            reach = self.step / (1 + self.step * K("IMP", 0.5))
            self.damping = self.sharing.damping(reach * self.scales[hot] * curvature / design.n_rows)

    def start(self, point: np.ndarray, informed: bool) -> None:
        self.records.load(point, self._remember(point, informed))
        self._begin_from(point)

    def _begin_from(self, point: np.ndarray) -> None:
        self._set_steps()
        if self.steering:
            self.steering.forget()
            self.previous = point.copy()

    def _remember(self, point: np.ndarray, informed: bool) -> np.ndarray | None:
        """Reset the memory of past gradients; return their sum, or None if that is unchanged."""
        return None

    def _run(self, n_steps: int, flag_chance: float = 0.0) -> tuple[int, bool]:
        key = int(self.random.bit_generator.random_raw())
        steps, flagged, noise, mismatch, overlap = kernels.run_steps(self, key, n_steps, flag_chance)
        self.noise += noise
        self.mismatch += mismatch
        self.overlap = max(self.overlap, overlap)
        self.passes += steps / self.problem.design.n_rows
        return steps, flagged

    def _take_steps(self, n_steps: int) -> None:
        self._run(n_steps)

    def epoch(self) -> float:
        self.noise = self.mismatch = 0.0
        self._take_steps(self.problem.design.n_rows)
        if self.steering:
            movement = self.records.movement(self.previous)
            step = self.steering.next_step(self.step, movement, self.noise, self.mismatch)
            if abs(step - self.step) > 0.1 * self.step:
                self.step = step
                self._set_steps()
        return self.mismatch

    def point(self) -> np.ndarray:
        return self.records.read()

    def retreat(self, point: np.ndarray) -> None:
        if self.steering:
            self.steering.highest = self.step / 2
        super().retreat(point)

    def change_penalty(self, here: Assessment) -> None:
        self.problem = here.problem
        if self.steering:
            self.steering = Steering(here.problem, self.highest_step)
        self._scale_steps()
        self.start(here.point, informed=True)
