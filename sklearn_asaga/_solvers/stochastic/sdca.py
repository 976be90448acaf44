"""SDCA: stochastic dual coordinate ascent, for a weak ridge on sparse rows.

The model is always w = -X' theta / l2, so it has no part that only the penalty would remove. Where
the rows that matter are fewer than the columns, that part is what makes every other method crawl.

The intercept has no ridge, and a column that is large or frequent has too weak a one for these
steps. Each gets a stronger ridge about an anchor instead, and the anchor follows it after every
pass. That is the method of multipliers, and leaves the optimum as it is.
"""

import numpy as np

from ..._kernels import kernels
from ..._problem import Certificate, Hessian, Objective
from ..method import COORDINATE_TRIAL, StochasticMethod
from ..settings import Settings

# A step counts on this much less curvature than there is, which saves a third of the passes.
_RELAXATION = 1.5
# A column ties rows together at most as an ordinary one would that this many active rows have.
# Fewer make the steps quicker, but the anchors slower, and on long rows of text they diverge.
_MOST_SHARING_ROWS = 256
# A stretch is a pass over all rows, then passes over the active ones, whose slopes are not zero.
# Those take as many steps as this number of whole passes would.
_PASSES_OF_WORK = 2
# The most passes over the active rows, since others may have become active meanwhile.
_MOST_PASSES = 16
# The stretches that count as an epoch.
_STRETCHES_PER_EPOCH = 3
# Heavy rows, or many that contradict each other, can keep the model behind the one that it took
# over from. After this many epochs of that, it is the other method's turn again.
_EPOCHS_TO_CATCH_UP = 24


class Sdca(StochasticMethod):
    name, trial_epochs = "sdca", COORDINATE_TRIAL

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.n_workers, self.slopes = 1, self.objective.per_row_array("the slopes")
        self.current = objective.new_point(zeros=True)
        self.earlier, self.n_agreeing = self.slopes.copy(), 0  # for the momentum

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        design, penalty = objective.design, objective.penalty
        is_ridge = penalty.covers_all and penalty.is_smooth and bool(design.usable[1:].any())
        # On a smooth loss Newton's method does better.
        suits = is_ridge and objective.loss.hessian is not Hessian.SMOOTH and not design.dense
        return suits and super().accepts(objective, settings)

    def start(self) -> None:
        self.resume(self.evaluate(self.objective.null_point()))

    def _derive_model(self) -> None:
        """From the slopes, with the anchors at the last model."""
        objective, design = self.objective, self.objective.design
        ridge, usable = objective.penalty.ridge, design.usable
        columns = 1 + np.flatnonzero(usable[1:])
        ordinary = np.median(design.squares[columns] / design.counts[columns] / ridge[columns])
        squares = design.squares * (np.count_nonzero(self.slopes) / design.n_rows or 1.0)
        firm_ridge = np.maximum(ridge, squares / (_MOST_SHARING_ROWS * ordinary))
        self.reach = np.divide(1, firm_ridge, out=np.zeros(design.n_slots), where=usable)
        self.anchored = np.flatnonzero(usable & (firm_ridge > ridge))
        self.pull = (1 - ridge * self.reach)[self.anchored, None]
        self.anchors = self.pull * self.current[self.anchored]
        self.current = -self.reach[:, None] * objective.product_with(self.slopes)
        self.current[self.anchored] += self.anchors

    def resume(self, here: Certificate) -> None:
        """`here` is only kept to be beaten: its slopes, over a weak ridge, are a poor start."""
        self.rival, self.is_ahead, self.stalled = here, False, False
        self.deadline = self.n_epochs + _EPOCHS_TO_CATCH_UP

    def _run_pass(self, rows: np.ndarray, drops_idle_rows: bool) -> tuple[np.ndarray, float]:
        n_kept, variance = kernels.ascend_dual(
            self.objective.compiled, self.current, self.slopes, self.reach, _RELAXATION, rows,
            self._next_key(), drops_idle_rows,
        )  # fmt: skip
        move = self.pull * self.current[self.anchored] - self.anchors
        self.anchors += move
        self.current[self.anchored] += move
        self.passes += len(rows) / len(self.slopes)
        return rows[:n_kept], variance

    def _run_stretch(self) -> float:
        """Rows that contradict each other raise their slopes steadily, so momentum is added."""
        last, n_rows = self.slopes.copy(), len(self.slopes)
        self.slopes += self.n_agreeing / (self.n_agreeing + 1) * (last - self.earlier)
        if self.objective.loss.hessian is Hessian.PIECEWISE:
            self.slopes *= self.slopes * last > 0  # beyond the hinge a slope stays zero
        self._derive_model()
        guess, self.earlier = self.slopes.copy(), last
        rows, variance = self._run_pass(np.arange(n_rows), True)
        for _ in range(min(_PASSES_OF_WORK * n_rows // max(len(rows), 1), _MOST_PASSES)):
            _, variance = self._run_pass(rows, False)
        has_overshot = np.sum((self.slopes - guess) * (self.slopes - last)) < 0
        self.n_agreeing = 0 if has_overshot else self.n_agreeing + 1
        return variance

    def advance(self) -> float:
        objective = self.objective
        for _ in range(_STRETCHES_PER_EPOCH):
            variance = self._run_stretch()
        value = objective.sweep(self.current) + objective.penalty_value(self.current)
        self.is_ahead, self.n_epochs = value <= self.rival.value, self.n_epochs + 1
        self.stalled = not self.is_ahead and self.n_epochs >= self.deadline
        return variance

    def point(self) -> np.ndarray:
        """Its own is far worse at first, and on a few problems the anchors diverge."""
        return (self.current if self.is_ahead else self.rival.point).copy()

    def memories(self) -> np.ndarray:
        return self.slopes
