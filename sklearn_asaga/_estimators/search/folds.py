"""One fold of a cross-validation: its path of fits, and their scores on its held-out rows."""

import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ..._problem import Model, Penalty
from ..._problem.data.moments import Moments
from ..._solvers import Batch, Result, Route, Settings, Solutions, solve_path
from ..core.inputs import Data
from ..core.target import Target

# Scores one model on one fold's held-out rows; greater is better.
FoldScorer = Callable[[Model], float]
# Held-out scores of many models are taken in blocks of so many cells.
_BLOCK_CELLS = 2**18


@dataclass
class Fold:
    """`target` and `scorer` prepare their rows once, and only if they are wanted."""

    target: Callable[[], Target]
    scorer: Callable[[], FoldScorer]
    penalty_of: Callable[[float, float, float], Penalty]  # from total weight, alpha and l1_ratio
    settings: Settings
    abandoned: threading.Event

    @property
    def weight(self) -> float:
        return self.target().design.total_weight

    def path(self, alphas: np.ndarray, l1_ratio: float) -> Iterator[tuple[Result, Model, float]]:
        """Each strength's fit, its model in the estimator's classes, and its score."""
        penalties = [self.penalty_of(self.weight, alpha, l1_ratio) for alpha in alphas.tolist()]
        return self._walk(penalties)

    def _walk(
        self, penalties: Sequence[Penalty], start: Model | None = None
    ) -> Iterator[tuple[Result, Model, float]]:
        target, is_abandoned = self.target(), self.abandoned.is_set
        for result in solve_path(
            target.design, target.loss, penalties, self.settings, start, lambda _: is_abandoned()
        ):
            if is_abandoned():
                return
            model = target.expand(result.model)
            yield result, model, self.scorer()(model)


@dataclass
class LeastSquaresFold(Fold):
    """Solves as much of a path at once as the policy allows."""

    data: Data
    test: np.ndarray
    whole: Batch
    # Of the training rows and of the test rows, if one pass found those of all folds.
    moments: tuple[Moments, Moments] | None
    own_moments: Moments | None = None  # otherwise, kept from one l1_ratio to the next

    @property
    def weight(self) -> float:
        return self.moments[0].weight if self.moments else super().weight

    def _solve_at_once(self, penalties: Sequence[Penalty]) -> Solutions | None:
        batch = self.whole if self.moments else Batch(self.target().design, self.settings)
        route, targets = batch.route(penalties, is_path=True), self.data.y[:, None]
        if route and self.moments:
            return batch.solve_moments(self.moments[0], penalties)
        if route is Route.GRAM:
            self.own_moments = self.own_moments or batch.moments(targets)
            return batch.solve_moments(self.own_moments, penalties)
        return route and batch.solve(route, targets, penalties, self.abandoned.is_set)

    def _walk(
        self, penalties: Sequence[Penalty], start: Model | None = None
    ) -> Iterator[tuple[Result, Model, float]]:
        done = 0
        if found := self._solve_at_once(penalties):
            done = found.n_leading_certified
            errors = self._squared_errors(Model(*(part[:done] for part in found.model)))
            for index, error in enumerate(errors.tolist()):
                result = found.result(index)
                start = result.model
                yield result, result.model, -error
        if done < len(penalties):
            yield from super()._walk(penalties[done:], start)

    def _squared_errors(self, models: Model) -> np.ndarray:
        if self.moments:
            return self.moments[1].squared_errors(
                models.coef[:, self.whole.columns], models.intercept
            )
        data, used = self.data, np.flatnonzero(models.coef.any(axis=0))
        coef = np.ascontiguousarray(models.coef[:, used].T)
        weights = np.ones(len(self.test)) if data.weights is None else data.weights[self.test]
        errors, height = np.zeros(len(models.coef)), 1 + _BLOCK_CELLS // (sum(coef.shape) + 1)
        for first in range(0, len(self.test), height):
            rows = self.test[first : first + height]
            residuals = data.X[rows][:, used] @ coef + models.intercept - data.y[rows, None]
            errors += weights[first : first + height] @ residuals**2
        return errors / weights.sum()


def partitions_rows(folds: Sequence[tuple[np.ndarray, np.ndarray]], n_rows: int) -> bool:
    """Whether each row is held out by exactly one fold, and used once by each of the others."""

    def is_each_row_once(*parts: np.ndarray) -> bool:
        seen = np.zeros(n_rows, dtype=bool)
        for part in parts:
            seen[part] = True
        return sum(map(len, parts)) == n_rows and bool(seen.all())

    return is_each_row_once(*(test for _, test in folds)) and all(
        is_each_row_once(*fold) for fold in folds
    )
