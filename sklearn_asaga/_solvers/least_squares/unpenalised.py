"""The methods of the loop for least squares without a penalty.

They need only an Objective, so they run on a cluster too.
"""

from abc import abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np

from ..._problem import Certificate, Objective, certify
from ..._problem.linalg.centred import CentredColumns
from ..._problem.linalg.column_factor import LAST_STEP, MOST_REFINEMENTS
from ..._problem.linalg.inverse import FactorInverse, GramInverse, IterativeInverse
from ..._problem.optimality.decrement import with_inverse
from ..._problem.resources import blas_threads
from ..settings import Settings
from .shortest import ACCURACY, shortest_step
from .whole_solve import WholeSolve

# Two models have the same scores if those differ by this share of the targets' squares.
_SAME_SCORES = 1e-14


class Unpenalised(WholeSolve):
    kind: ClassVar[type[GramInverse]]

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        is_free = not objective.penalty.is_active and objective.penalty.is_smooth
        return objective.is_least_squares and is_free and bool(objective.design.usable[1:].any())

    @cached_property
    def inverse(self) -> GramInverse:
        return self.kind(self.objective)

    def change_penalty(self, here: Certificate) -> None:
        vars(self).pop("inverse", None)  # it reads the last objective's shards
        super().change_penalty(here)

    def _sums(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """The gradient and the loss."""
        sums = self.objective.along_intercept(point)(np.zeros(1), True)
        self.passes += 1
        return sums.gradient, sums.loss

    @abstractmethod
    def _next_point(self) -> np.ndarray: ...

    def _solve(self) -> Certificate:
        with blas_threads():
            passes = self.inverse.passes
            here = certify(self.objective, self._next_point())
            here = with_inverse(here, self.inverse, self.settings.tol)
        self.passes += self.inverse.passes - passes
        return here


class Factorisation(Unpenalised):
    name, kind = "direct", FactorInverse
    inverse: FactorInverse

    def _next_point(self) -> np.ndarray:
        columns, start = self.inverse.columns, self.objective.null_point()

        def residuals(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            gradient, loss = self._sums(start + columns.points(coef))
            return columns.centred(gradient), np.array([loss])

        cross = -columns.centred(self._sums(start)[0])
        return start + columns.points(self.inverse.factor.fit(cross, residuals).coef)


class ConjugateGradients(Unpenalised):
    """Scaling the columns makes the iteration quick, and its result independent of their units.

    But where columns depend on each other, it then ends at a solution that is not the shortest.
    """

    name, kind = "cg", IterativeInverse
    inverse: IterativeInverse

    @property
    def _end(self) -> float:
        return 2 * self.objective.null_value * ACCURACY**2

    def _next_point(self) -> np.ndarray:
        point, is_wide = self.point(), self.objective.design.is_wide
        if self.certificate is None:
            point = point + self._first_step(self._sums(point)[0])
        lengths, last = np.sqrt(self.objective.design.squares), np.inf
        for _ in range(MOST_REFINEMENTS):
            step = self.inverse.step(self._sums(point)[0], self._end)
            point = point + (step if is_wide else self.inverse.shortest(step))
            size, whole = np.linalg.norm(lengths[1:] * [step[1:, 0], point[1:, 0]], axis=1)
            if not LAST_STEP * whole < size < last / 2:
                break
            last = size
        return point

    def _first_step(self, gradient: np.ndarray) -> np.ndarray:
        if self.objective.design.is_wide:
            columns = CentredColumns.of(self.objective)
            return columns.points(self._unscaled(columns, columns.centred(gradient)))
        step = self.inverse.shortest(self.inverse.step(gradient, self._end, with_probes=True))
        if self.inverse.null.is_complete:
            return step
        # Fit the dependent columns' own scores again, without scaling; unless that fails.
        is_tied = abs(self.inverse.null.vectors).sum(axis=0)
        columns = CentredColumns.of(self.objective, np.flatnonzero(is_tied))
        coef = step[columns.slots].T
        change = self._unscaled(columns, -columns.times(coef)[0]) - coef
        is_null = columns.times(change)[1][0] <= _SAME_SCORES * self.objective.null_value
        return step + columns.points(change) if is_null else step

    def _unscaled(self, columns: CentredColumns, gradient: np.ndarray) -> np.ndarray:
        step, passes = shortest_step(columns, gradient, self._end)
        self.passes += passes
        return step
