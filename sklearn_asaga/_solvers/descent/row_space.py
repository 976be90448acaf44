"""Wide dense rows under a ridge: the same problem in as many coordinates as there are rows.

The solution is a combination of the rows. With A those in units of their penalty and A A' = Z Z',
coefficients v on Z have the scores and the penalty of w = A' Z^-T v. Another method finds v.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from ..._problem import (
    Certificate,
    Design,
    LocalObjective,
    Model,
    Objective,
    Penalty,
    Prepared,
    certify,
)
from ..._problem.data.gram import dense_blocks, dense_copy, self_product, smaller_side_fits
from ..._problem.linalg.cholesky import pivoted_root
from ..._problem.resources import blas_threads
from ..method import DescentMethod, Method
from ..settings import Settings
from .dense_lbfgs import DenseLbfgs
from .newton import Newton

# Newton's method runs on Z if its matrix costs at most this many epochs there.
_CHEAP_MATRIX = 16


class _Basis(NamedTuple):
    prepared: Prepared  # Z
    pivots: np.ndarray  # the rows that span the others
    triangle: np.ndarray  # Z at those rows


def _find_basis(design: Design, slots: np.ndarray, units: np.ndarray) -> _Basis:
    rows = dense_copy(design, slots, None)
    rows *= units
    kernel = self_product(rows)
    with blas_threads():
        root, order = pivoted_root(kernel)
    rank = root.shape[1]
    own = Design(
        root[np.argsort(order)],
        design.source.weights,
        fit_intercept=design.fit_intercept,
        n_threads=design.n_threads,
    )
    return _Basis(Prepared(own), order[:rank], root[:rank])


class RowSpace(Method):
    name, creeps = Newton.name, True
    objective: LocalObjective

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        design = objective.design
        self.slots = slots = 1 + np.flatnonzero(design.usable[1:])
        self.units = units = objective.penalty.factors[slots] ** -0.5
        with blas_threads(settings.blas_threads(design.n_threads)):
            self.basis = objective.cache.get(
                "basis", [units], lambda: _find_basis(design, slots, units)
            )
        reduced = self._reduced(self.objective)
        kind = Newton if reduced.hessian_cost(reduced.shape[0]) <= _CHEAP_MATRIX else DenseLbfgs
        self.inner: DescentMethod = kind(reduced, settings)
        self.name = kind.name  # type: ignore[misc]

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        design = objective.design
        if not (design.is_wide and design.dense and isinstance(objective, LocalObjective)):
            return False
        is_ridge = objective.penalty.covers_all and objective.penalty.is_smooth
        return is_ridge and bool(design.usable[1:].any()) and smaller_side_fits(design)

    def _reduced(self, objective: Objective) -> Objective:
        prepared = self.basis.prepared
        return prepared.objective(
            objective.loss, Penalty(l2=objective.penalty.l2 * prepared.design.unit)
        )

    def _measure(self, point: np.ndarray, reduced: Objective) -> Certificate:
        """The part of `point` that lies in the rows' span, which has the same scores."""
        objective, classes = self.objective, slice(self.objective.n_outputs)
        objective.sweep(point, scores=(scores := objective.per_row_array("the scores")))
        scores = scores[self.basis.pivots, classes] - point[0, classes]
        with blas_threads():
            coef = linalg.solve_triangular(
                self.basis.triangle, scores, lower=True, check_finite=False
            )
        return certify(reduced, reduced.to_start(Model(coef.T, point[0, classes])))

    def start(self) -> None:
        self.inner.start()

    def resume(self, here: Certificate) -> None:
        self.inner.resume(self._measure(here.point, self.inner.objective))

    def change_penalty(self, here: Certificate) -> None:
        assert isinstance(here.objective, LocalObjective)
        self.objective, self.stalled = here.objective, False
        self.inner.change_penalty(self._measure(here.point, self._reduced(here.objective)))

    def advance(self) -> float:
        signal = self.inner.advance()
        self.stalled, self.passes = self.inner.stalled, self.passes + 1
        return signal

    def value_estimate(self) -> float:
        return self.inner.certificate.value

    def point(self) -> np.ndarray:
        objective, basis = self.objective, self.basis
        coef, intercept = self.inner.objective.to_model(self.inner.certificate.point)
        duals = np.zeros((objective.design.n_rows, len(coef)))
        point = objective.new_point(zeros=True)
        used = point[:, : len(coef)]
        with blas_threads():
            duals[basis.pivots] = linalg.solve_triangular(
                basis.triangle, coef.T, lower=True, trans="T", check_finite=False
            )
            blocks = dense_blocks(objective.design, self.slots, None, len(coef))
            combined = sum(block.T @ duals[rows] for rows, block in blocks)
        used[0], used[self.slots] = intercept, combined * self.units[:, None] ** 2
        return point
