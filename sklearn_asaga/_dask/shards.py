"""Prepare each chunk's rows once, on its worker, as a term of the whole objective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._problem import Design, LocalObjective, Loss, Penalty
from .columns import ColumnStats, recentred
from .group import total_size


@dataclass(frozen=True)
class Block:
    """One chunk's checked arguments."""

    position: int
    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    feature_names: np.ndarray | None

    def __sizeof__(self) -> int:
        return total_size([self.X, self.y, self.weights])


@dataclass(frozen=True)
class Shard:
    """One chunk's rows that have weight."""

    position: int
    design: Design
    y: np.ndarray  # class indices, or targets

    def __sizeof__(self) -> int:
        design = self.design
        return total_size([self.y, *vars(design).values(), *vars(design.source).values()])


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


def gather_stats(shards: list[Shard], n_threads: int) -> ColumnStats | None:
    return ColumnStats.merge([ColumnStats.of(shard.design) for shard in shards]) if shards else None


class Part:
    """A shard's term of the smooth objective: its loss, and its share of each column's ridge."""

    def __init__(self, shard: Shard, whole: Design, loss: Loss, penalty: Penalty) -> None:
        self.position = shard.position
        design, self.slots = recentred(shard.design, whole)
        # The whole objective is divided by the mean weight of all rows, this one by the shard's.
        self.scale = design.unit / whole.unit
        total = whole.squares[self.slots]
        self.shares = np.zeros(design.n_slots)
        np.divide(self.scale * design.squares, total, out=self.shares, where=total > 0)
        smooth = LocalObjective(design, loss, replace(penalty, l1=0.0, positive=False))
        own_factors = smooth.penalty.factors * self.shares
        self.objective = smooth.under(replace(smooth.penalty, factors=own_factors))

    def __sizeof__(self) -> int:
        rows = Shard(0, self.objective.design, self.objective.loss.targets)
        return total_size([rows, self.slots, self.shares])


def pose(
    shards: list[Shard],
    n_threads: int,
    column: int | None,
    whole: Design,
    loss: Loss,
    penalty: Penalty,
) -> list[Part]:
    """Pose the problem for a `column` of y, or for classes: made-up row k is of class k."""
    parts = []
    for shard in shards:
        y = shard.y
        own = (
            loss.take(y) if column is None else loss.with_targets(y.reshape(len(y), -1)[:, column])
        )
        parts.append(Part(shard, whole, own, penalty))
    return parts
