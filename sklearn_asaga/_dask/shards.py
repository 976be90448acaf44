"""Prepare each chunk's rows once, on its worker, as a term of the whole objective."""

import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from dask.sizeof import sizeof

from .._problem import Design, Loss, Penalty, Problem
from .columns import Census, recentred
from .summary import Block


@dataclass(frozen=True)
class Shard:
    """One chunk's rows that have weight."""

    position: int
    design: Design
    y: np.ndarray  # class indices, or targets

    def __sizeof__(self) -> int:
        return sizeof([self.y, *vars(self.design).values(), *vars(self.design.source).values()])


def prepare(
    blocks: list[Block],
    n_threads: int,
    fit_intercept: bool,
    classes: np.ndarray | None,
    class_weights: np.ndarray | None,
) -> list[Shard]:
    shards = []
    for block in blocks:
        y, weights = block.y, block.weights
        if classes is not None:
            y = np.searchsorted(classes, y)
        if class_weights is not None:
            weights = class_weights[y] * (1.0 if weights is None else weights)
        weightless = weights is not None and not weights.any()
        # Rows without weight are still checked.
        design = Design(
            block.X,
            None if weightless else weights,
            fit_intercept=fit_intercept,
            n_threads=n_threads,
        )
        if not weightless:
            shards.append(Shard(block.position, design, y))
    return shards


def take_census(shards: list[Shard], n_threads: int) -> Census | None:
    return Census.merge([Census.of(shard.design) for shard in shards]) if shards else None


class Part:
    """A shard's term of the smooth objective: its loss, and its share of each column's ridge."""

    def __init__(self, shard: Shard, whole: Problem, targets: np.ndarray) -> None:
        self.position = shard.position
        design, self.slots = recentred(shard.design, whole.design)
        # The whole objective is divided by the mean weight of all rows, this one by the shard's.
        self.scale = design.unit / whole.design.unit
        total = whole.design.squares[self.slots]
        self.shares = np.zeros(design.n_slots)
        np.divide(self.scale * design.squares, total, out=self.shares, where=total > 0)
        ridge = Penalty(l2=whole.penalty.l2, factors=whole.penalty.factors)
        self.problem = Problem(design, _ShardLoss(whole, targets), ridge)
        self.problem.factors *= self.shares

    def on_threads(self, n_threads: int) -> Problem:
        if n_threads >= self.problem.design.n_threads:
            return self.problem
        problem = copy.copy(self.problem)
        problem.design = design = copy.copy(problem.design)
        design.n_threads, design.source = n_threads, replace(design.source, n_threads=n_threads)
        return problem

    def __sizeof__(self) -> int:
        return sizeof(
            [Shard(0, self.problem.design, self.problem.targets), self.slots, self.shares]
        )


class _ShardLoss(Loss):
    """The whole problem's loss on a shard, which may lack a class and so an optimum of its own."""

    def __init__(self, whole: Problem, targets: np.ndarray) -> None:
        for name in ("kind", "largest_curvature", "usual_curvature", "n_outputs"):
            setattr(self, name, getattr(whole.loss, name))
        self.targets, self.whole_constant = targets, whole.constant

    def constant(self, targets: np.ndarray, weights: np.ndarray | None, free: bool) -> Any:
        return self.whole_constant


def pose(shards: list[Shard], n_threads: int, whole: Problem, column: int | None) -> list[Part]:
    """Pose the problem for a `column` of y, or for classes: made-up row k is of class k."""

    def targets(y: np.ndarray) -> np.ndarray:
        if column is None:
            return whole.loss.targets[y]
        return np.ascontiguousarray(y.reshape(len(y), -1)[:, column])

    return [Part(shard, whole, targets(shard.y)) for shard in shards]
