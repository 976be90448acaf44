"""Proximal Newton steps on the summed Hessian, for models so small that it is a small message."""

import numpy as np

from .._problem import Squared
from .._problem.resources import one_blas_thread
from .._solvers.hessian import HessianMatrix
from .._solvers.newton import _minimise_with_kinks
from .objective import NO_SLOTS, Evaluation, Objective


class _SummedHessian(HessianMatrix):
    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix


class Newton:
    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.damping = 1e-12
        self.measured: Evaluation | None = None

    def _hessian(self, here: Evaluation, slots: np.ndarray) -> _SummedHessian:
        problem, n_classes = here.problem, here.problem.n_outputs
        if self.measured is None or not isinstance(problem.loss, Squared):
            self.measured = here
        if not np.isin(slots, self.measured.hessian_slots).all():
            self.measured = self.objective.at(here.point, slots)
        among = np.searchsorted(self.measured.hessian_slots, slots)
        cells = (n_classes * among[:, None] + np.arange(n_classes)).ravel()
        bounds = np.repeat(
            problem.loss.largest_curvature * problem.design.squares[slots], n_classes
        )
        matrix = self.measured.sums.hessian[np.ix_(cells, cells)]
        return _SummedHessian(matrix + np.diag(self.damping * bounds))

    def step(self, here: Evaluation, slots: np.ndarray) -> Evaluation:
        """The next point, moving `slots` only; or `here` if no lower one was found."""
        problem, n_classes = here.problem, here.problem.n_outputs
        if not len(slots):
            return here
        hessian = self._hessian(here, slots)
        start, slope = here.point[slots, :n_classes].ravel(), here.slope[slots, :n_classes].ravel()
        with one_blas_thread():
            if problem.has_kinks:
                l1 = np.repeat(problem.l1 * problem.factors[slots], n_classes)
                positive = np.repeat((slots > 0) & problem.penalty.positive, n_classes)
                end = _minimise_with_kinks(hessian, start, slope, l1, positive)
            else:
                end = start - hessian.solve(np.ones(len(start), dtype=bool), slope)
        direction = np.zeros(problem.shape)
        direction[slots, :n_classes] = (end - start).reshape(len(slots), n_classes)

        # The next step's Hessian comes with the trial point; that of least squares never changes.
        wanted = NO_SLOTS if isinstance(problem.loss, Squared) else slots
        there, length = self.objective.descend(here, lambda t: here.point + t * direction, wanted)
        if length == 1:
            self.damping = max(self.damping / 30, 1e-20)
        elif length < 0.2:
            self.damping = min(max(self.damping * 100, 1e-12), 1.0)
        return there
