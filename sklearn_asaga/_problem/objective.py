"""What is minimised, wherever its rows lie, and the two forms of a model.

A `Model` is in the user's columns. A *point* is the same model in the design's slots: an array
of shape (n_slots, width) whose row 0 is the intercept of the centred columns.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._kernels import kernels
from .data.design import Design
from .losses import Constant, Loss
from .resources import require_memory

# Keeps a divisor off zero, and changes no other.
TINY = 1e-300
# The most arrays of the size of a point that a fit holds at once.
POINTS_HELD = 6
# A pivot above this share of its diagonal entry still has half its digits.
WEAK_PIVOT = 1e-9
# A column that has nothing to do with the targets has a gradient of up to so many deviations.
_CHANCE_PULL = 2
_DERIVED = ("compiled", "ridge", "ridge_is_firm")


@dataclass(frozen=True)
class Penalty:
    l1: float = 0.0
    l2: float = 0.0
    factors: np.ndarray | None = None
    positive: bool = False


class Model(NamedTuple):
    coef: np.ndarray  # (n_outputs, n_features)
    intercept: np.ndarray  # (n_outputs,)


class RowSums(NamedTuple):
    """What a pass over the rows finds, which holds under any penalty."""

    loss: float
    shrink_cost: float
    squared_slopes: float
    intercept_gradient: np.ndarray
    intercept_hessian: np.ndarray  # for the softmax, the sum of p p' below the diagonal
    gradient: np.ndarray  # of the loss


# The sums once a shift is added to the intercept: with the gradient if asked, else with the
# intercept's Hessian.
AlongIntercept = Callable[[np.ndarray, bool], RowSums]


class Objective(ABC):
    """Values are divided by `design.unit`, except where a method takes a Model."""

    # Whether each pass is an exchange with other machines.
    is_sharded: ClassVar[bool] = False

    def __init__(self, design: Design, loss: Loss, penalty: Penalty) -> None:
        if len(loss.targets) != design.source.n_stored_rows:
            raise ValueError(
                f"X has {design.source.n_stored_rows} rows but y has {len(loss.targets)}."
            )
        self.design, self.loss, self.penalty = design, loss, penalty
        self.n_outputs, self.width = loss.n_outputs, kernels.padded_width(loss.n_outputs)
        self.shape, self.n_threads = (design.n_slots, self.width), design.n_threads
        # Each thread sums the intercept's Hessian, and solving with it takes a few copies more.
        rows = design.fit_intercept * (design.n_threads + POINTS_HELD) * self.width
        rows += design.n_features + POINTS_HELD * design.n_slots
        purpose = f"the state of {design.n_features:,} columns x {self.n_outputs:,} classes"
        require_memory(8 * self.width * rows, purpose)
        self.l1, self.l2 = penalty.l1 / design.unit, penalty.l2 / design.unit
        if not (0 <= self.l1 < np.inf and 0 <= self.l2 < np.inf):
            raise ValueError("The penalty over the mean weight must be finite and non-negative.")
        self.factors = kernels.filled((design.n_slots,), 1.0, design.n_threads)
        self.penalised = self.l1 > 0 or self.l2 > 0
        self.has_free_columns = False
        if penalty.factors is not None:
            self.factors[1:] = np.asarray(penalty.factors)[design.columns[1:]]
            self.penalised &= bool(self.factors[1:].any())
            self.has_free_columns = self.penalised and not self.factors.all()
        self.factors[0] = 0.0
        self.has_kinks = self.l1 > 0 or penalty.positive
        self.targets = design.source.select(loss.targets)

    @abstractmethod
    def along_intercept(self, point: np.ndarray) -> AlongIntercept:
        """The loss and its derivatives at `point`, and at others that differ in the intercept."""

    @abstractmethod
    def hessian_matrix(
        self, point: np.ndarray, slots: np.ndarray, basis: np.ndarray | None = None
    ) -> np.ndarray:
        """The loss's Hessian over X[:, slots], or that @ basis; by column, then by class."""

    @abstractmethod
    def hessian_operator(self, point: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """The product of the loss's Hessian with an array shaped like a point."""

    @abstractmethod
    def hessian_diagonal(self, point: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def hessian_cost(self, n_slots: int) -> float:
        """Epochs that it takes to form and factor the matrix; infinite if it is out of reach."""

    @abstractmethod
    def absolute_gradient(self, point: np.ndarray) -> np.ndarray:
        """The loss's gradient with each row's term taken as positive."""

    @abstractmethod
    def margin_range(self, point: np.ndarray) -> tuple[float, float]:
        """The least and the most by which a row's class is scored above another class."""

    def expect_hessian(self, slots: np.ndarray) -> None:  # noqa: B027
        """A hint that `hessian_matrix` will be asked for at the points evaluated next."""

    def close(self) -> None:  # noqa: B027
        """Let go of what is held elsewhere."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be changed, and the kernels' classes cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    @cached_property
    def compiled(self) -> "kernels.Problem":
        loss = self.loss
        return kernels.Problem(
            self.design.compiled, loss.kind, loss.n_outputs, loss.largest_curvature, self.targets,
            self.l1, self.l2, self.penalty.positive, self.factors,
        )  # fmt: skip

    @property
    def is_all_penalised(self) -> bool:
        """Whether the intercept alone is free."""
        return self.penalised and not self.has_free_columns

    @property
    def is_free(self) -> np.ndarray:
        """Which slots matter and have no penalty."""
        return self.design.usable & ((self.factors == 0) | (not self.penalised))

    @cached_property
    def ridge(self) -> np.ndarray:
        """Each slot's L2 weight."""
        return self.l2 * self.factors

    @cached_property
    def ridge_is_firm(self) -> bool:
        """Whether it keeps the Hessian's pivots from being weak, however alike the columns are."""
        if not self.l2:
            return False
        design = self.design
        room = self.ridge / (WEAK_PIVOT * self.loss.largest_curvature) - design.squares
        room[: len(design.centres)] -= design.n_rows * design.centres**2
        return bool(room[1:].min(initial=1.0) > 0)

    @cached_property
    def contested_share(self) -> float:
        """Of the entries: those in columns that chance alone might pull beyond their L1 weight."""
        design, pull = self.design, _CHANCE_PULL * self.constant.slope_size
        is_contested = design.squares > np.square(self.l1 / max(pull, TINY) * self.factors)
        return float(design.counts[1:].sum(where=is_contested[1:])) / max(design.n_entries, 1)

    @cached_property
    def constant(self) -> Constant:
        design = self.design
        return self.loss.constant(self.targets, design.source.weights, design.fit_intercept)

    @property
    def null_value(self) -> float:
        """Of the intercept-only model."""
        return float(self.constant.mean_loss) * self.design.n_rows

    @cached_property
    def target_size(self) -> float:
        """Like `null_value`, but with the mean in it, to which rounding errors are relative."""
        return self.null_value + self.design.n_rows * float(np.sum(self.constant.scores**2))

    def penalty_value(self, point: np.ndarray) -> float:
        return kernels.measure(self.compiled, point, point)["penalty"]

    def new_point(self, zeros: bool = False) -> np.ndarray:
        return kernels.allocate(self.shape, zeros=zeros)

    def copy_of(self, point: np.ndarray) -> np.ndarray:
        return kernels.copy_of(point, self.n_threads)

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
        point[~self.design.usable] = 0.0
        if self.penalty.positive:
            np.maximum(point[1:], 0.0, out=point[1:])
        return point

    def to_model(self, point: np.ndarray, precision: type = np.float64) -> Model:
        used = point[:, : self.n_outputs]
        if self.n_outputs > 1 and (self.has_free_columns or not self.penalised):
            # Adding a constant to all classes changes nothing, so take the smallest solution.
            free = (self.factors == 0) | (not self.penalised)
            used = used - used.mean(axis=1, keepdims=True) * free[:, None]
        intercept = used[0].copy()
        if precision is not np.float64:
            # First, so that the intercept makes up for what the centres lose.
            used = used.astype(precision).astype(np.float64)
        intercept -= self._offset(used)
        if self.n_outputs > 1:
            intercept -= intercept.mean()
        coef = kernels.to_columns(self.design.compiled, np.ascontiguousarray(used))
        return Model(coef, intercept.astype(precision).astype(np.float64))

    def _offset(self, coef: np.ndarray) -> np.ndarray:
        centres = self.design.centres
        return np.einsum("v,vk->k", centres, coef[: len(centres)])

    def cells(self, positions: np.ndarray) -> np.ndarray:
        """Where the slots at these positions lie in a vector by slot and then by class."""
        return (self.n_outputs * positions[:, None] + np.arange(self.n_outputs)).ravel()
