"""Prepare each chunk's rows once, on its worker, as a term of the whole objective."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._problem import Design, LocalObjective, Loss, Penalty
from .._solvers import Recipe
from .bundle import total_size
from .columns import ColumnStats, recentred


@dataclass(frozen=True)
class Block:
    """One chunk's checked arguments."""

    position: int
    X: Any
    y: np.ndarray
    weights: np.ndarray | None
    offsets: np.ndarray | None
    feature_names: np.ndarray | None

    def __sizeof__(self) -> int:
        return total_size([self.X, self.y, self.weights, self.offsets])


@dataclass(frozen=True)
class Shard:
    """One chunk's rows that have weight."""

    position: int
    design: Design
    y: np.ndarray  # class indices, or targets
    offsets: np.ndarray | None

    def __sizeof__(self) -> int:
        design = self.design
        of_design = *vars(design).values(), *vars(design.source).values()
        return total_size([self.y, self.offsets, *of_design])


def prepare(
    blocks: list[Block],
    n_threads: int,
    fit_intercept: bool,
    classes: np.ndarray | None,
    recipe: Recipe,
) -> list[Shard]:
    """They serve all recipes that have the class weights of this one."""
    shards = []
    for block in blocks:
        y, weights = block.y if classes is None else classes.searchsorted(block.y), block.weights
        if recipe.class_weights is not None:
            weights = recipe.class_weights[y] * (1.0 if weights is None else weights)
        weightless = weights is not None and not weights.any()
        # Rows without weight are still checked.
        design = Design(
            block.X,
            None if weightless else weights,
            fit_intercept=fit_intercept,
            n_threads=n_threads,
            emphasis=recipe.loss.restate(y, block.offsets).emphasis,
        )
        if not weightless:
            shards.append(Shard(block.position, design, y, block.offsets))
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
        loss = self.objective.loss
        rows = Shard(0, self.objective.design, loss.targets, loss.offsets)
        return total_size([rows, self.slots, self.shares])


def pose(
    shards: list[Shard], n_threads: int, recipe: Recipe, whole: Design, penalty: Penalty
) -> list[Part]:
    return [Part(each, whole, recipe.loss_on(each.y, each.offsets), penalty) for each in shards]
