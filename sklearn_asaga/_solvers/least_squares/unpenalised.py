"""The methods of the loop for least squares without a penalty. An epoch is one whole solve.

They need only an Objective, so they run on a cluster too. They start from zero whatever they are
given, since only that leads to the solution of least norm.
"""

from abc import abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..._problem import Certificate, Objective, certify
from ..._problem.linalg.centred import CentredColumns, centred_gram, dots
from ..._problem.linalg.column_factor import ColumnFactor
from ..._problem.resources import blas_threads
from ..method import Method
from ..settings import Settings

COLUMN_FACTOR = "columns' factor"  # its name in the cache


def factor_of(
    objective: Objective, columns: CentredColumns, cached_as: str = COLUMN_FACTOR
) -> ColumnFactor:
    return objective.cache.get(
        cached_as,
        [columns.slots],
        lambda: ColumnFactor.of(columns, centred_gram(objective, columns)),
    )


class Unpenalised(Method):
    cached_as = COLUMN_FACTOR
    coef: np.ndarray | None

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        is_free = not objective.penalty.is_active and objective.penalty.is_smooth
        return objective.is_least_squares and is_free and bool(objective.design.usable[1:].any())

    @cached_property
    def columns(self) -> CentredColumns:
        return CentredColumns.of(self.objective)

    def start(self) -> None:
        self.certificate = self.coef = None

    def resume(self, here: Certificate) -> None:
        self.start()

    def change_penalty(self, here: Certificate) -> None:
        vars(self).pop("columns", None)  # they read the last objective's shards
        super().change_penalty(here)

    def point(self) -> np.ndarray:
        return self.objective.null_point() if self.coef is None else self._point(self.coef)

    def _point(self, coef: np.ndarray) -> np.ndarray:
        return self.objective.null_point() + self.columns.points(coef, 1)

    def _residuals(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums = self.objective.along_intercept(self._point(coef))(np.zeros(1), True)
        self.passes += 1
        return self.columns.centred(sums.gradient, 1), np.array([sums.loss])

    def _factor(self, columns: CentredColumns) -> ColumnFactor:
        return factor_of(self.objective, columns, self.cached_as)

    @abstractmethod
    def _solve(self) -> np.ndarray:
        """The coefficients, as one row: the first, or better ones."""

    @abstractmethod
    def _with_gap(self, here: Certificate, gradient: np.ndarray) -> Certificate:
        """With what this method knows of the Hessian. `gradient` is along the centred columns."""

    def _bounded(self, here: Certificate, decrement: float) -> Certificate:
        intercept = here.sums.gradient[0, 0] ** 2 / self.objective.design.n_rows
        gap = min(decrement + intercept + here.rounding_error, here.gap)
        return replace(here, gap=gap, expected_gap=gap)

    def advance(self) -> float:
        with blas_threads():
            self.coef, before = self._solve(), self.certificate
            here = certify(self.objective, self.point())
            self.certificate = self._with_gap(here, self.columns.centred(here.sums.gradient, 1))
        self.stalled = before is not None and not here.over_rounding < before.over_rounding / 2
        return self.certificate.expected_gap


class Factorisation(Unpenalised):
    name = "direct"

    def _solve(self) -> np.ndarray:
        gradient, _ = self._residuals(np.zeros((1, len(self.columns.slots))))
        return self._factor(self.columns).fit(-gradient, self._residuals).coef

    def _with_gap(self, here: Certificate, gradient: np.ndarray) -> Certificate:
        decrement = abs(dots(gradient, self._factor(self.columns).solve(gradient))[0])
        # Refinement has gone on until it gained nothing, so what is left is rounding error.
        return replace(self._bounded(here, decrement), over_rounding=min(here.over_rounding, 0.5))
