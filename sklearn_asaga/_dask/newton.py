"""Proximal Newton steps on the summed Hessian, for models so small that it is a small message."""

import numpy as np

from .._problem import Squared
from .._problem.resources import one_blas_thread
from .._solvers.hessian import HessianMatrix
from .._solvers.newton import _minimise_with_kinks
from .objective import NO_SLOTS, Evaluation, Objective

# Multiplications that take less time than an exchange.
_CHEAP_PRODUCTS = 10**8


class _SummedHessian(HessianMatrix):
    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        # A few seconds' worth at most: solves on the client save exchanges.
        self.solves_left = int(min(max(1e10 / len(matrix) ** 3, 20), 300))


class Newton:
    """A dear Hessian is kept, and corrected by each step, for as long as the steps go well."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.damping = 1e-12
        self.slots, self.matrix = NO_SLOTS, np.zeros((0, 0))
        self.goes_well = True

    def _cells(self, slots: np.ndarray) -> tuple[np.ndarray, ...]:
        n_classes = self.objective.problem.n_outputs
        among = np.searchsorted(self.slots, slots)
        cells = (n_classes * among[:, None] + np.arange(n_classes)).ravel()
        return np.ix_(cells, cells)

    def _hessian(self, here: Evaluation, slots: np.ndarray) -> _SummedHessian:
        if len(here.hessian_slots):
            self.slots, self.matrix = here.hessian_slots, here.sums.hessian
        if not np.isin(slots, self.slots).all():
            self.slots, self.matrix = slots, self.objective.at(here.point, slots).sums.hessian
        problem = here.problem
        bounds = problem.loss.largest_curvature * problem.design.squares[slots]
        ridge = np.diag(np.repeat(self.damping * bounds, problem.n_outputs))
        return _SummedHessian(self.matrix[self._cells(slots)] + ridge)

    def _correct(self, here: Evaluation, there: Evaluation) -> None:
        """The BFGS update."""
        cells = self.slots, slice(here.problem.n_outputs)
        step = (there.point - here.point)[cells].ravel()
        change, expected = (there.slope - here.slope)[cells].ravel(), self.matrix @ step
        if 0 < step @ expected < 100 * (step @ change):
            gained = np.outer(change, change / (step @ change))
            self.matrix = self.matrix + gained - np.outer(expected, expected / (step @ expected))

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

        # A new Hessian comes with the trial point. That of least squares never changes.
        is_dear = problem.design.n_rows * len(start) ** 2 > _CHEAP_PRODUCTS
        keeps = isinstance(problem.loss, Squared) or (is_dear and self.goes_well)
        there, length = self.objective.descend(
            here, lambda t: here.point + t * direction, NO_SLOTS if keeps else slots
        )
        self.goes_well = length == 1 and there.over_rounding < here.over_rounding / 3
        if keeps and not isinstance(problem.loss, Squared):
            self._correct(here, there)
        if not length:
            self.slots = NO_SLOTS
        if length == 1:
            self.damping = max(self.damping / 30, 1e-20)
        elif length < 0.2:
            self.damping = min(max(self.damping * 100, 1e-12), 1.0)
        return there
