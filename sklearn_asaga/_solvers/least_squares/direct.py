"""Dense least squares under a weak ridge, or on wide rows under none, for what no batch certifies.

It works on the rows, and so resolves what a Gram matrix alone cannot.
"""

import numpy as np

from ..._problem import Certificate, LocalObjective, Objective, certify
from ..._problem.data.gram import smaller_side_fits
from ..._problem.linalg.factor import Factor
from ..._problem.linalg.row_factor import RowFactor
from ..._problem.resources import blas_threads
from ..settings import Settings
from .whole_solve import WholeSolve


class Direct(WholeSolve):
    name = "direct"
    objective: LocalObjective

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        design = objective.design
        is_ridge = objective.is_least_squares and objective.penalty.is_smooth
        if not (is_ridge and design.dense and isinstance(objective, LocalObjective)):
            return False
        can_solve = design.usable[1:].any() and not (
            design.is_wide and objective.penalty.has_free_columns
        )
        return bool(can_solve) and smaller_side_fits(design)

    def start(self) -> None:
        super().start()
        self.dual = np.zeros(self.objective.design.n_rows)

    def _solve(self) -> Certificate:
        self.passes += 1
        with blas_threads(self.settings.blas_threads(self.objective.n_threads)):
            return self._by_rows() if self.objective.design.is_wide else self._by_columns()

    def _by_columns(self) -> Certificate:
        objective, point, slope = self.objective, self.point(), self.objective.new_point()
        objective.sweep(point, gradient=slope)
        slots = np.flatnonzero(objective.design.usable)
        ridge = objective.penalty.ridge[slots]
        slope = slope[slots] + ridge[:, None] * point[slots]
        point[slots] += Factor.at(objective, point, slots, ridge).step(point[slots], slope)
        return certify(objective, point)

    def _by_rows(self) -> Certificate:
        """With A the rows in units of their penalty, w = A' dual and (A A' + l2) dual = y."""
        objective, design, point = self.objective, self.objective.design, self.point()
        slots = 1 + np.flatnonzero(design.usable[1:])
        l2 = objective.penalty.l2 * objective.penalty.is_active
        units = objective.penalty.factors[slots] ** -0.5 if l2 else np.ones(len(slots))
        factor = RowFactor.kept(objective.cache, design, slots, units)
        roots = 1.0 if design.root_weights is None else design.root_weights
        targets = roots * (objective.loss.targets - objective.constant.scores)
        self.dual, coef, missed = factor.refine(targets, l2, self.dual, point[slots, 0] / units)
        point[slots, 0] = units * coef
        here = certify(objective, point)
        # The dual point is l2 x dual, plus whatever of the targets no model can reach.
        gap = np.sum(missed**2) + l2 * np.sum((coef - self.dual @ factor.rows) ** 2)
        return here.given_gap(gap) if factor.is_exact else here
