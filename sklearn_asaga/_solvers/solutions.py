"""The results of several problems as arrays, so that a thousand of them cost no object each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .._problem import Model
from .settings import Result


@dataclass(frozen=True)
class Solutions:
    """Of one problem that the loop has solved, or of any number that were solved at once."""

    numbers: np.ndarray  # of the problems, counted along each target's path and then by target
    model: Model  # their rows, one problem's after another's
    gaps: np.ndarray
    epochs: np.ndarray
    steps: np.ndarray
    history: np.ndarray  # its "target" is the problem's number
    solver: str
    n_threads: int
    warning: str | None = None
    at_once: bool = False
    # As in Result.
    objective: float | None = None
    n_workers: int | None = None
    has_diverged: bool = False
    needs_double: bool = False
    curvature: float = 1.0
    width: float = 0.0

    @classmethod
    def of(cls, number: int, result: Result, model: Model) -> Self:
        result.history["target"] = number
        figures = (np.array([each]) for each in (result.gap, result.n_iter, result.step_size))
        gaps, epochs, steps = figures
        return cls(
            np.array([number]), model, gaps, epochs, steps, result.history, result.solver,
            result.n_threads, result.warning, n_workers=result.n_workers,
            objective=result.objective, curvature=result.curvature,
            has_diverged=result.has_diverged, needs_double=result.needs_double, width=result.width,
        )  # fmt: skip

    @classmethod
    def as_one(cls, number: int, model: Model, blocks: Sequence[Self]) -> Self:
        """All the targets under one penalty of a path, with the figures of the slowest."""
        slowest = max(blocks, key=lambda found: found.epochs.max())
        return replace(
            slowest,
            numbers=np.array([number]),
            model=model,
            epochs=slowest.epochs.max(keepdims=True),
            gaps=np.array([sum(found.gaps.sum() for found in blocks)]),
            steps=slowest.steps[:1],
            warning=next((found.warning for found in blocks if found.warning), None),
        )

    def __len__(self) -> int:
        return len(self.numbers)

    @property
    def rows(self) -> np.ndarray:
        """Where the model's rows belong among those of all problems."""
        height = len(self.model.coef) // len(self)
        return (height * self.numbers[:, None] + np.arange(height)).ravel()

    def take(self, chosen: slice | np.ndarray) -> Self:
        """Some of the problems that were solved at once: each has one row and one epoch."""
        model = Model(self.model.coef[chosen], self.model.intercept[chosen])
        names = "numbers", "gaps", "epochs", "steps", "history"
        return replace(self, model=model, **{name: vars(self)[name][chosen] for name in names})

    def without_model(self) -> Self:
        """For keeping its figures, once the model has been copied."""
        return replace(self, model=Model(np.empty((0, 0)), np.empty(0)))

    def one_by_one(self) -> list[Self]:
        if len(self) == 1:
            return [self]
        return [self.take(slice(index, index + 1)) for index in range(len(self))]
