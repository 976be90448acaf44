"""L-BFGS on dense rows, whose first guess becomes each class's own Hessian once that pays.

A pass over dense rows is a product of matrices, and several times quicker than an epoch of steps.
"""

import math

import numpy as np

from ..._problem import Certificate, LocalObjective, Objective
from ..._problem.linalg.cholesky import cholesky
from ..._problem.optimality.certificate import measure
from ..._problem.resources import blas_threads
from ..settings import Settings
from .class_hessians import ClassHessians
from .lbfgs import Lbfgs

# The rate of the steps is judged after this many.
_FEWEST_STEPS = 3
# Hessians are made if the steps still expected cost more than they do, and the steps so far have
# cost this share of them.
_FIRST_WAIT = 0.5
# They are renewed under the same penalty only after steps that cost this multiple of them.
_LATER_WAIT = 1.5
# A fit that needs new Hessians is a hard one, so their sample grows by this factor.
_SAMPLE_GROWTH = 1.4
# The renewals at which it grows.
_MOST_GROWTHS = 2
# With one output there is no coupling of classes for old pairs to tell of, and they mislead.
_PAIRS_KEPT = 2
# Curvature falls along a path as rows become certain, so only the last pairs go on to the next fit.
_PATH_PAIRS = 12
# The Hessians' scale takes a solve with them and changes little, so it serves this many steps.
_SCALE_PERIOD = 4
# Within this factor of tol, a mix of the last steps may end the fit.
_WITHIN_REACH = 20.0
# The steps that are mixed.
_MIXED_PAIRS = 16
# The mix is tried if it promises to get below this share of tol.
_PROMISING = 0.8
# Where the error falls as a power of the steps, a forecast stops at this many doublings.
_MOST_DOUBLINGS = 20


class DenseLbfgs(Lbfgs):
    objective: LocalObjective
    most_pairs, creeps = 60, True

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.hessians = ClassHessians(self.objective)
        self.excesses: list[float] = []  # of each step since they were made
        self.wait, self.n_renewals, self.scale = _FIRST_WAIT, 0, 1.0

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        return isinstance(objective, LocalObjective) and objective.design.dense

    def resume(self, here: Certificate) -> None:
        if self.objective.n_outputs > 1 and self.objective.penalty.is_smooth:
            # The Hessians' steps leave alone what all classes share, so it starts at its optimum.
            point, classes = here.point.copy(), slice(self.objective.n_outputs)
            point[:, classes] -= point[:, classes].mean(axis=1, keepdims=True)
            here = measure(self.objective, point, here.sums)
        super().resume(here)

    def change_penalty(self, here: Certificate) -> None:
        self._keep_pairs(_PATH_PAIRS)
        super().change_penalty(here)
        self.excesses, self.wait = [], _FIRST_WAIT

    def _keep_pairs(self, most: int) -> None:
        while len(self.pairs) > most:
            self.pairs.popleft()

    def scale_of_guess(self, change: np.ndarray, curvature: float) -> float:
        if len(self.excesses) % _SCALE_PERIOD == 0 or self.hessians.roots is None:
            self.scale = super().scale_of_guess(change, curvature)
        return self.scale

    def advance(self) -> float:
        hessians, spent = self.hessians, len(self.excesses)
        is_due = spent >= max(_FEWEST_STEPS, self.wait * hessians.cost)
        if is_due and self.objective.penalty.is_smooth and self._steps_ahead() >= hessians.cost:
            self.passes += hessians.cost
            hessians.renew(self.certificate, self.settings.blas_threads(self.objective.n_threads))
            self.excesses, self.wait, self.n_renewals = [], _LATER_WAIT, self.n_renewals + 1
            if self.objective.n_outputs == 1:
                self._keep_pairs(_PAIRS_KEPT)
            if 1 < self.n_renewals <= 1 + _MOST_GROWTHS:
                hessians.n_sampled *= _SAMPLE_GROWTH
        if hessians.roots is not None and self.objective.penalty.is_smooth:
            self.precondition = hessians.solve
        with blas_threads():
            super().advance()
            excess = self.certificate.excess(self.settings.tol, expected=True)
            if (
                1 < excess < _WITHIN_REACH
                and self.objective.penalty.l2
                and self.objective.penalty.is_smooth
            ):
                self._finish_early(excess)
        self.excesses.append(excess)
        return self.certificate.expected_gap

    def _finish_early(self, excess: float) -> None:
        """The gap goes by the gradient's length, which a mix of the last points makes shorter."""
        here, pairs = self.certificate, list(self.pairs)[-_MIXED_PAIRS:]
        if len(pairs) < _FEWEST_STEPS:
            return
        steps, changes = (np.array([pair[side].ravel() for pair in pairs]) for side in (0, 1))
        slope = here.slope.ravel()
        weights = cholesky(changes @ changes.T)(changes @ slope)
        left = slope - weights @ changes
        if excess * (left @ left) < _PROMISING * (slope @ slope):
            there = self.evaluate(here.point - (weights @ steps).reshape(here.point.shape))
            if there.excess(self.settings.tol, expected=True) <= 1:
                self.certificate = there

    def _steps_ahead(self) -> float:
        """Between what a steady rate gives, and what a steady fall in each doubling does."""
        spent = len(self.excesses)
        earlier, later = min(self.excesses[: (spent + 1) // 2]), min(self.excesses)
        if not 0 < later < earlier:
            return math.inf
        doublings = min(max(math.log(later), 0.0) / math.log(earlier / later), _MOST_DOUBLINGS)
        return spent * math.sqrt(doublings / 2 * (2**doublings - 1))
