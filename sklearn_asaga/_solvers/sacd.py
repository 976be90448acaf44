"""SACD: proximal steps along one coordinate at a time, without locks.

Cheung, Cole and Tao, "(Near) Optimal Parallelism Bound for Fully Asynchronous Coordinate Descent
with Linear Speedup" (2018). As published it descends on the loss itself, with each coordinate's
curvature bound. Tuned, it descends on the loss's quadratic model over a working set of columns,
and an epoch is one such model followed by a line search.
"""

from dataclasses import dataclass, field

import numpy as np

from .._kernels import kernels
from .._problem import Assessment, Design, Problem, assess, require_memory
from .line_search import search_line
from .method import Method
from .settings import Settings

_SMALLEST_WORKING_SET = 256
_GROWTH = 12
_MOST_PASSES = 30
# Passes end once their progress has fallen this far: the model is only a model.
_ENOUGH_PROGRESS = 0.003


class Columns:
    """Some slots of a design, in rising order, stored by column."""

    def __init__(self, design: Design, slots: np.ndarray) -> None:
        self.slots = slots
        n_entries = int(design.counts[slots].sum())
        require_memory(12 * n_entries, f"a copy of {n_entries:,} entries by column")
        positions = np.full(design.n_slots, -1, dtype=np.int32)
        positions[slots] = np.arange(len(slots))
        n_bands = min(design.n_threads, 1 + n_entries // (4 * len(slots) + 1))
        counts = np.zeros((n_bands, len(slots)), dtype=np.int64)
        kernels.transpose(design, positions, counts, None, None)
        self.starts = np.concatenate([[0], counts.sum(axis=0).cumsum()])
        self.rows = kernels.allocate((self.starts[-1],), np.int32)
        self.values = kernels.allocate((self.starts[-1],))
        cursors = self.starts[:-1] + counts.cumsum(axis=0) - counts
        kernels.transpose(design, positions, cursors, self.rows, self.values)


@dataclass
class Descent:
    """The state that the kernel `descend` reads and writes; its struct explains the fields."""

    columns: Columns
    factors: np.ndarray
    coef: np.ndarray
    stiffness: np.ndarray
    scores: np.ndarray
    gradient: np.ndarray | None = None
    curvatures: np.ndarray | None = None
    mean_scores: np.ndarray | None = None
    means: np.ndarray | None = None
    total_curvature: float = 0.0
    intercept: np.ndarray = field(default_factory=lambda: np.zeros(1))


class _Sacd(Method):
    name = "sacd"

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.step = settings.step_size or 1.0
        self.scores = problem.per_row_array("the predictions")
        self.n_descenders = self.n_workers
        self.usable = problem.design.squares > 1e-290

    def _descend(self, state: Descent, order: np.ndarray) -> float:
        simulated = self.settings.simulated_threads is not None
        return kernels.descend(self.problem, state, order, self.n_descenders, simulated)

    def point(self) -> np.ndarray:
        return self.current.copy()

    def start(self, point: np.ndarray, informed: bool) -> None:
        self.current = point.copy()
        self.assessment = None


class PublishedSacd(_Sacd):
    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.columns = Columns(problem.design, np.flatnonzero(self.usable))

    def epoch(self) -> float:
        problem, slots = self.problem, self.columns.slots
        # Recomputed, the predictions cannot drift from the coefficients by rounding.
        problem.sweep(self.current, scores=self.scores)
        bounds = problem.loss.largest_curvature * problem.design.squares[slots] / self.step
        stiffness = np.repeat(bounds, problem.width)
        state = Descent(
            self.columns, problem.factors[slots], self.current[slots], stiffness, self.scores
        )
        n_coordinates = len(slots) * problem.n_outputs
        draws = self.random.integers(max(n_coordinates, 1), size=n_coordinates)
        column, output = np.divmod(draws, problem.n_outputs)
        progress = self._descend(state, column * problem.width + output)
        self.current[slots] = state.coef
        self.passes += 1
        return progress


class TunedSacd(_Sacd):
    columns: Columns | None = None

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        self.curvatures = problem.per_row_array("the curvatures")
        if settings.solver == "auto" and settings.simulated_threads is None:
            # Each step writes to predictions all over the rows, so threads take the same cache
            # lines from each other. The other passes still use them all.
            self.n_descenders = 1

    def _assess(self, point: np.ndarray) -> Assessment:
        self.assessment = assess(self.problem, point, curvatures=self.curvatures)
        self.current = self.assessment.point
        self.passes += 1
        return self.assessment

    def _working_set(self, here: Assessment) -> tuple[Columns, np.ndarray]:
        """Columns that hold the non-zeros and the worst violators, and which of them those are."""
        problem, design = self.problem, self.problem.design
        wanted = self.usable.copy()
        if problem.has_kinks:
            pull = -here.gradient if problem.penalty.positive else np.abs(here.gradient)
            pull = pull.max(axis=1) - problem.l1 * problem.factors
            wanted &= here.point.any(axis=1)
            wanted[0] = self.usable[0]
            outside = np.flatnonzero((pull > 0) & self.usable & ~wanted)
            room = max(_SMALLEST_WORKING_SET, _GROWTH * int(wanted.sum()))
            if len(outside) > room:
                gains = pull[outside] ** 2 / design.squares[outside]
                outside = outside[np.argpartition(-gains, room)[:room]]
            wanted[outside] = True
        if self.columns is None or wanted[self.columns.slots].sum() < wanted.sum():
            stored = wanted.copy()
            if problem.has_kinks:
                # Those close to violating are likely to be wanted next.
                stored |= self.usable & (pull > -0.4 * problem.l1 * problem.factors)
            self.columns = None
            self.columns = Columns(design, np.flatnonzero(stored))
        return self.columns, wanted[self.columns.slots]

    def _quadratic_model(self, here: Assessment, columns: Columns) -> Descent:
        problem, slots = self.problem, columns.slots
        totals, stiffness = kernels.column_curvatures(problem, columns, self.curvatures)
        self.scores.fill(0.0)
        state = Descent(
            columns, problem.factors[slots], here.point[slots], stiffness, self.scores,
            gradient=here.gradient[slots], curvatures=self.curvatures,
        )  # fmt: skip
        if problem.width > 1:
            state.mean_scores = np.zeros(problem.design.n_rows)
        elif problem.design.fit_intercept and totals[0, 0] > 0:
            # Letting the intercept follow each step centres the columns without filling them in.
            state.total_curvature, state.means = totals[0, 0], totals / totals[0, 0]
            stiffness = np.maximum(stiffness - totals * state.means, 1e-10 * stiffness)
        floor = 1e-12 * problem.loss.largest_curvature * problem.design.squares[slots, None]
        state.stiffness = np.maximum(stiffness, floor) / self.step
        return state

    def epoch(self) -> float:
        problem = self.problem
        here = self.assessment or self._assess(self.current)
        columns, wanted = self._working_set(here)
        state = self._quadratic_model(here, columns)
        movable = np.zeros(state.coef.shape, dtype=bool)
        movable[wanted, : problem.n_outputs] = True
        if state.means is not None:
            movable[0] = False
        coordinates, first = np.flatnonzero(movable), 0.0
        lengths = np.diff(columns.starts) / max(problem.design.n_entries, 1)
        for _ in range(_MOST_PASSES):
            progress = self._descend(state, self.random.permutation(coordinates))
            self.passes += lengths[coordinates // problem.width].sum()
            first = first or progress
            if not _ENOUGH_PROGRESS * first < progress < 4 * first:
                break
        if self.automatic:
            # Threads that step along similar columns at once overshoot together.
            self.step = self.step / 2 if progress > first else min(1.0, 1.2 * self.step)

        target = problem.copy_of(here.point)
        target[columns.slots] = state.coef
        target[0] += state.intercept
        # The full step nearly always holds, and then its assessment is needed anyway.
        there = self._assess(problem.copy_of(target))
        if not there.objective <= here.objective + here.rounding_error:
            there = self._assess(search_line(here, target)[0])
        return there.gap
