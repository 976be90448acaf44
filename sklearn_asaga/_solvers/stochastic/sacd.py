"""SACD: proximal steps along one coordinate at a time, without locks.

Cheung, Cole and Tao, "(Near) Optimal Parallelism Bound for Fully Asynchronous Coordinate Descent
with Linear Speedup" (2018). As published it descends on the loss itself, with each coordinate's
curvature bound. Tuned, it descends on the loss's quadratic model over a working set of columns,
and an epoch is one such model followed by a line search.
"""

import numpy as np

from ..._kernels import kernels
from ..._problem import Certificate, Design, Objective, certify, require_memory
from ..descent.line_search import descend
from ..descent.working_set import working_set
from ..method import COORDINATE_TRIAL, StochasticMethod
from ..path import Guess
from ..settings import Settings

# The working set takes in this many violators for each non-zero: an epoch's passes over all columns
# cost more than coordinates that turn out to be zero.
_GROWTH = 12
# The violators that it may always take in.
_SMALLEST_WORKING_SET = 256
# Columns within this share of their threshold are copied too, as likely to be wanted next.
_NEARLY_VIOLATING = 0.4
# The quadratic model is inexact, so passes end at this share of the first one's progress.
_ENOUGH_PROGRESS = 0.003
# At this multiple of the first one's progress, they are diverging.
_DIVERGING = 4
# After this many passes, a new model is of more use.
_MOST_PASSES = 30
# A step that was halved grows back by this factor an epoch.
_RECOVERY = 1.2
# Centring leaves at least this share of a column's curvature, against cancellation.
_LEAST_CENTRED = 1e-10
# A column whose rows are all but certain keeps this share of its largest curvature.
_LEAST_CURVATURE = 1e-12
# A thread copies a band of rows only if it has this many entries a column, to pay for its cursors.
_ENTRIES_PER_CURSOR = 4


def by_column(design: Design, slots: np.ndarray) -> "kernels.Columns":
    n_entries = int(design.counts[slots].sum())
    require_memory(12 * n_entries, f"a copy of {n_entries:,} entries by column")
    n_bands = min(design.n_threads, 1 + n_entries // (_ENTRIES_PER_CURSOR * len(slots) + 1))
    return kernels.Columns(design.compiled, slots, n_bands)


class _Sacd(StochasticMethod):
    name = "sacd"

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.step = settings.step_size or 1.0
        self.scores = self.objective.per_row_array("the predictions")

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        return super().accepts(objective, settings) and settings.tuned == (cls is TunedSacd)

    def start(self) -> None:
        self.current = self.first_point()

    def resume(self, here: Certificate) -> None:
        self.current, self.certificate = here.point.copy(), None

    def point(self) -> np.ndarray:
        return self.current.copy()


class PublishedSacd(_Sacd):
    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.columns = by_column(objective.design, np.flatnonzero(objective.design.usable))

    def advance(self) -> float:
        objective, slots = self.objective, self.columns.slots
        # Recomputed, the predictions cannot drift from the coefficients by rounding.
        objective.sweep(self.current, scores=self.scores)
        bounds = objective.curvature_bounds(slots) / self.step
        coef, diagonal = self.current[slots], np.repeat(bounds, objective.width)
        descent = kernels.Descent(
            objective.compiled,
            self.columns,
            objective.penalty.factors[slots],
            objective.penalty.l1_factors[slots],
            coef,
            diagonal,
            self.scores,
        )
        n_coordinates = len(slots) * objective.n_outputs
        draws = self.random.integers(max(n_coordinates, 1), size=n_coordinates)
        column, output = np.divmod(draws, objective.n_outputs)
        progress = descent.run(column * objective.width + output, self.n_workers, self.simulated)
        self.current[slots] = coef
        self.passes += 1
        return progress


class TunedSacd(_Sacd):
    trial_epochs = COORDINATE_TRIAL
    columns: "kernels.Columns | None" = None

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.curvatures = self.objective.per_row_array("the curvatures")
        if settings.solver == "auto" and not self.simulated:
            # Each step writes to predictions all over the rows, so threads take the same cache
            # lines from each other. The other passes still use them all.
            self.n_workers = 1

    def evaluate(self, point: np.ndarray) -> Certificate:
        self.passes += 1
        sums_at = self.objective.along_intercept(point, self.curvatures)
        return certify(self.objective, point, sums_at=sums_at)

    def try_guess(self, guess: Guess, here: Certificate) -> None:
        if (there := self.evaluate(guess.point)).value < here.value:
            self.certificate, self.current = there, there.point

    def _working_set(self, here: Certificate) -> tuple["kernels.Columns", np.ndarray]:
        """Columns that hold the non-zeros and the worst violators, and which of them those are."""
        wanted = working_set(here, 1.0, _GROWTH, _SMALLEST_WORKING_SET)
        if self.columns is None or wanted[self.columns.slots].sum() < wanted.sum():
            stored = working_set(here, 1 - _NEARLY_VIOLATING, 0.0, np.inf)
            self.columns = None
            self.columns = by_column(self.objective.design, np.flatnonzero(stored))
        return self.columns, wanted[self.columns.slots]

    def _minimise_model(self, here: Certificate) -> np.ndarray:
        """The way from `here` to about the minimum of its quadratic model on the working set."""
        objective, design = self.objective, self.objective.design
        columns, wanted = self._working_set(here)
        slots, coef, intercept = columns.slots, here.point[columns.slots], np.zeros(1)
        movable = np.zeros(coef.shape, dtype=bool)
        movable[wanted, : objective.n_outputs] = True

        totals, diagonal = kernels.column_curvatures(objective.compiled, columns, self.curvatures)
        means, total_curvature = None, 0.0
        if objective.width == 1 and design.fit_intercept and totals[0, 0] > 0:
            # Letting the intercept follow each step centres the columns without filling them in.
            means, total_curvature, movable[0] = totals / totals[0, 0], totals[0, 0], False
            diagonal = np.maximum(diagonal - totals * means, _LEAST_CENTRED * diagonal)
        floor = _LEAST_CURVATURE * objective.curvature_bounds(slots)[:, None]
        self.scores.fill(0.0)
        descent = kernels.Descent(
            objective.compiled, columns, objective.penalty.factors[slots],
            objective.penalty.l1_factors[slots], coef,
            np.maximum(diagonal, floor) / self.step, self.scores,
            gradient=here.sums.gradient[slots], curvatures=self.curvatures,
            mean_scores=np.zeros(design.n_rows) if objective.width > 1 else None,
            means=means, total_curvature=total_curvature, intercept=intercept,
        )  # fmt: skip
        coordinates = np.flatnonzero(movable)
        entries = np.diff(columns.starts)[coordinates // objective.width].sum()
        self.passes += self._run_passes(descent, coordinates) * entries / max(design.n_entries, 1)

        direction = objective.new_point(zeros=True)
        direction[slots] = coef - here.point[slots]
        direction[0] += intercept
        return direction

    def _run_passes(self, descent: "kernels.Descent", coordinates: np.ndarray) -> int:
        first, count = 0.0, 0
        while count < _MOST_PASSES:
            order = self.random.permutation(coordinates)
            progress = descent.run(order, self.n_workers, self.simulated)
            first, count = first or progress, count + 1
            if not _ENOUGH_PROGRESS * first < progress < _DIVERGING * first:
                break
        if self.settings.step_size is None:
            # Threads that step along similar columns at once overshoot together.
            self.step = self.step / 2 if progress > first else min(1.0, _RECOVERY * self.step)
        return count

    def advance(self) -> float:
        here = self.certificate or self.evaluate(self.current)
        direction = self._minimise_model(here)
        there, length = descend(here, lambda t: here.point + t * direction, self.evaluate)
        # After a search, the curvatures are those of its last trial.
        self.certificate = there if length == 1 else self.evaluate(there.point.copy())
        self.current = self.certificate.point
        return there.gap
