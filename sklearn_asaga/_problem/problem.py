"""Data, loss and penalty together, and the two forms of a model.

A `Model` is in the user's columns. A *point* is the same model in the design's slots: an array
of shape (n_slots, width) whose row 0 is the intercept of the centred columns.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._kernels import kernels
from .design import Design
from .losses import Loss
from .resources import require_memory

# The tasks of a sweep.
SLOPES, HESSIAN_PRODUCT, HESSIAN_DIAGONAL = range(3)


@dataclass(frozen=True)
class Penalty:
    l1: float = 0.0
    l2: float = 0.0
    factors: np.ndarray | None = None
    positive: bool = False


class Model(NamedTuple):
    coef: np.ndarray  # (n_outputs, n_features)
    intercept: np.ndarray  # (n_outputs,)


class Problem:
    """The objective, divided by `design.unit` everywhere but in the methods that take a Model."""

    def __init__(self, design: Design, loss: Loss, penalty: Penalty) -> None:
        if len(loss.targets) != design.source.n_stored_rows:
            raise ValueError(
                f"X has {design.source.n_stored_rows} rows but y has {len(loss.targets)}."
            )
        self.design, self.loss, self.penalty = design, loss, penalty
        self.n_outputs = loss.n_outputs
        # Classes are padded with zeros to whole vectors of four.
        self.width = 1 if self.n_outputs == 1 else -(-self.n_outputs // 4) * 4
        self.shape = (design.n_slots, self.width)
        intercept_hessians = design.fit_intercept * (design.n_threads + 4) * self.width
        require_memory(
            8 * self.width * (design.n_features + 6 * design.n_slots + intercept_hessians),
            f"the state of {design.n_features:,} columns x {self.n_outputs:,} classes",
        )
        self.l1, self.l2 = penalty.l1 / design.unit, penalty.l2 / design.unit
        if not (0 <= self.l1 < np.inf and 0 <= self.l2 < np.inf):
            raise ValueError("The penalty over the mean weight must be finite and non-negative.")
        self.factors = kernels.allocate((design.n_slots,))
        self.factors.fill(1.0)
        self.penalised = self.l1 > 0 or self.l2 > 0
        self.has_free_columns = False
        if penalty.factors is not None:
            self.factors[1:] = np.asarray(penalty.factors)[design.columns[1:]]
            self.penalised &= bool(self.factors[1:].any())
            self.has_free_columns = self.penalised and not self.factors.all()
        self.factors[0] = 0.0
        self.has_kinks = self.l1 > 0 or penalty.positive
        self.targets = design.source.select(loss.targets)
        self.constant = loss.constant(self.targets, design.source.weights, design.fit_intercept)
        self.null_objective = float(self.constant.mean_loss) * design.n_rows

    def new_point(self, zeros: bool = False) -> np.ndarray:
        return kernels.allocate(self.shape, zeros=zeros)

    def copy_of(self, point: np.ndarray) -> np.ndarray:
        copy = self.new_point()
        copy[:] = point
        return copy

    def null_point(self) -> np.ndarray:
        point = self.new_point(zeros=True)
        point[0, : self.n_outputs] = self.constant.scores
        return point

    def to_point(self, model: Model) -> np.ndarray:
        design, point = self.design, self.new_point(zeros=True)
        used = point[:, : self.n_outputs]
        used[1:] = model.coef.T[design.columns[1:]]
        if design.fit_intercept:
            used[0] = model.intercept + self._offset(used)
        return point

    def to_start(self, model: Model) -> np.ndarray:
        """Like `to_point`, but feasible, and zero in the columns that no row depends on."""
        point = self.to_point(model)
        point[self.design.squares == 0] = 0.0
        if self.penalty.positive:
            np.maximum(point[1:], 0.0, out=point[1:])
        return point

    def to_model(self, point: np.ndarray) -> Model:
        design, used = self.design, point[:, : self.n_outputs]
        if self.n_outputs > 1 and (self.has_free_columns or not self.penalised):
            # Adding a constant to all classes changes nothing, so take the smallest solution.
            free = (self.factors == 0) | (not self.penalised)
            used = used - used.mean(axis=1, keepdims=True) * free[:, None]
        intercept = used[0] - self._offset(used)
        if self.n_outputs > 1:
            intercept -= intercept.mean()
        return Model(kernels.to_columns(design, np.ascontiguousarray(used)), intercept)

    def _offset(self, coef: np.ndarray) -> np.ndarray:
        centres = self.design.centres
        return np.einsum("v,vk->k", centres, coef[: len(centres)])

    def sweep(self, point: np.ndarray, **outputs: Any) -> float:
        """Return the loss at `point`, and fill in scores, slopes, curvatures or product."""
        return float(kernels.sweep(self, SLOPES, point, np.zeros(self.width), **outputs)[0])

    def value(self, point: np.ndarray) -> float:
        return self.sweep(point) + self.penalty_value(point)

    def penalty_value(self, point: np.ndarray) -> float:
        return kernels.measure(self, point, point)[0]

    def hessian_product(self, curvatures: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The loss's Hessian, at the point where `curvatures` was filled in, times a direction."""
        product = self.new_point()
        kernels.sweep(
            self, HESSIAN_PRODUCT, direction, None, curvatures=curvatures, product=product
        )
        return product

    def hessian_diagonal(self, curvatures: np.ndarray) -> np.ndarray:
        diagonal = self.new_point()
        kernels.sweep(self, HESSIAN_DIAGONAL, None, None, curvatures=curvatures, product=diagonal)
        return diagonal

    def per_row_array(self, purpose: str) -> np.ndarray:
        """Zeros, one for each row and class."""
        n_rows = self.design.n_rows
        require_memory(
            8 * self.width * (n_rows + 6 * self.design.n_slots),
            f"{purpose} of {n_rows:,} rows x {self.n_outputs:,} classes "
            "(solver='kromagnon' keeps nothing of that size)",
        )
        return kernels.allocate((n_rows, self.width), zeros=True)

    def per_row_array_is_cheap(self) -> bool:
        size = 8 * self.design.n_rows * self.width
        return self.width == 1 or size <= max(2**24, self.design.source.nbytes // 2)

    def objective(self, model: Model) -> float:
        penalty = self.penalty
        sizes = penalty.l1 * np.abs(model.coef) + penalty.l2 / 2 * model.coef**2
        weighted = sizes if penalty.factors is None else sizes * penalty.factors
        return self.design.unit * self.sweep(self.to_point(model)) + float(weighted.sum())

    def null_gradient(self) -> np.ndarray:
        """The summed loss's gradient at the intercept-only model, shaped like a Model's coef."""
        gradient = self.new_point()
        self.sweep(self.null_point(), product=gradient)
        return kernels.to_columns(self.design, self.design.unit * gradient[:, : self.n_outputs])
