"""The objective of all the shards together. Each of its passes is an exchange."""

import copy
from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import Any, Self, cast

import numpy as np

from .._problem import Clipped, Design, Form, LocalObjective, Loss, Objective, Penalty, Prepared
from .._problem.data.cache import Cache
from .._problem.intercept import AlongIntercept, RowSums
from .._problem.losses import Constant
from . import passes
from .engine import Engine
from .passes import Sums, add_by_slot

# The most coefficients of a Hessian that is sent, which is then 8 MiB.
_LARGEST_MATRIX = 1024
# Multiplications that take about as long as an exchange does apart from its work.
_PRODUCTS_PER_EXCHANGE = 3e7
# Up to this many classes, the intercept's Hessian costs so little that every pass sums it.
_FEW_CLASSES = 32


class ShardedObjective(Objective):
    """`design` has the columns of all shards. Neither it nor `loss` holds a row."""

    is_sharded = True

    def __init__(self, shards: "PreparedShards", loss: Loss, penalty: Penalty) -> None:
        super().__init__(shards.design, loss, penalty, shards.cache)
        self.engine, self.parts = shards.engine, shards.pose(shards.design, penalty)
        self._constant = shards.constant
        self.expected = np.zeros(0, dtype=np.intp)
        # The last exchange's point, the slots of its Hessian, and its sums.
        self.last: tuple[Any, ...] = (None, self.expected, None)

    def _constant_without_offsets(self) -> Constant:
        return self._constant

    def close(self) -> None:
        self.engine.release(self.parts.handles)

    def _sums(self, point: np.ndarray, slots: np.ndarray, for_intercept: bool = False) -> Sums:
        for_intercept |= self.width <= _FEW_CLASSES
        last_point, last_slots, sums = self.last
        is_known = np.array_equal(point, last_point) and np.isin(slots, last_slots).all()
        if is_known and (sums.rows.intercept_hessian.size or not for_intercept):
            return sums
        sums = self.engine.sum(passes.evaluate, self.parts, point, slots, for_intercept)
        self.last, self.n_threads = (point, slots, sums), max(self.n_threads, sums.n_threads)
        return sums

    def along_intercept(self, point: np.ndarray) -> AlongIntercept:
        def sums_at(shift: np.ndarray, with_gradient: bool) -> RowSums:
            shifted = point.copy()
            shifted[0] += shift
            return self._sums(shifted, self.expected, not with_gradient).rows

        return sums_at

    def expect_hessian(self, slots: np.ndarray) -> None:
        self.expected = slots

    def hessian_matrix(
        self, point: np.ndarray, slots: np.ndarray, basis: np.ndarray | None = None
    ) -> np.ndarray:
        if basis is not None:
            return self.engine.sum(passes.hessian_matrix, self.parts, point, slots, basis)
        sums = self._sums(point, slots)
        cells = self.cells(np.searchsorted(self.last[1], slots))
        return sums.hessian[np.ix_(cells, cells)]

    def hessian_operator(self, point: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        return partial(self.engine.sum, add_by_slot, self.parts, passes.hessian_product, point)

    def gram_product(
        self, points: np.ndarray, at: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        sums = self.engine.sum(passes.gram_product, self.parts, points, at)
        return sums[:-1], sums[-1]

    def hessian_diagonal(self, point: np.ndarray) -> np.ndarray:
        return self.engine.sum(add_by_slot, self.parts, LocalObjective.hessian_diagonal, point)

    def pulls_by_side(self) -> tuple[np.ndarray, np.ndarray]:
        net, gross = self.engine.sum(passes.pulls_by_side, self.parts, self.shape)
        return net, gross

    def margin_range(self, point: np.ndarray) -> tuple[float, float]:
        ranges = np.array(self.engine.sum(passes.margin_range, self.parts, point))
        return float(ranges.min()), float(ranges.max())

    def keeps_slopes_possible(self, point: np.ndarray, step: np.ndarray) -> bool:
        return not self.engine.sum(passes.count_impossible_slopes, self.parts, point, step)

    def reshaped(
        self, form: Form, usual_width: float, pull: float = 0.0, at: np.ndarray | None = None
    ) -> Self:
        other, arguments = copy.copy(self), (form, usual_width, pull, at)
        other.loss = cast(Clipped, self.loss).reshaped(form, usual_width)
        other.parts = self.engine.map(passes.reshape, self.parts, *arguments, last=False)
        other.last = None, self.expected, None
        return other

    def _draw_sample(self) -> tuple[np.ndarray, np.ndarray]:
        _, *columns = zip(*sorted(self.engine.sum(passes.sample, self.parts), key=itemgetter(0)))
        targets, weights = map(np.concatenate, columns)
        return targets, weights

    def hessian_cost(self, n_slots: int) -> float:
        size = n_slots * self.n_outputs
        products = self.design.n_rows * size**2
        return products / _PRODUCTS_PER_EXCHANGE if size <= _LARGEST_MATRIX else np.inf

    def local_change(
        self, point: np.ndarray, slope: np.ndarray, step_size: float, seed: tuple[int, int]
    ) -> np.ndarray:
        return self.engine.sum(passes.solve_locally, self.parts, point, slope, step_size, seed)


class PreparedShards(Prepared):
    """For one target. `pose` makes each shard's term of an objective, on its worker."""

    is_sharded = True

    def __init__(
        self, design: Design, cache: Cache, engine: Engine, pose: Callable, constant: Constant
    ) -> None:
        self.design, self.cache = design, cache
        self.engine, self.pose, self.constant = engine, pose, constant

    def objective(self, loss: Loss, penalty: Penalty) -> Objective:
        return ShardedObjective(self, loss, penalty)
