"""What is minimised, wherever its rows lie, and the two forms of a model.

A `Model` is in the user's columns. A *point* is the same model in the design's slots: an array
of shape (n_slots, width) whose row 0 is the intercept of the centred columns.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from .._kernels import kernels
from .data.cache import Cache, unlocked_property
from .data.design import Design
from .intercept import AlongIntercept, best_constant
from .losses import Constant, Curvature, Form, Hessian, Loss
from .penalty import Penalty, SlotPenalty
from .resources import require_memory

# Keeps a divisor off zero, and changes no other.
TINY = 1e-300
# The most arrays of the size of a point that a fit holds at once.
POINTS_HELD = 6
# A pivot above this share of its diagonal entry still has half its digits.
WEAK_PIVOT = 1e-9
# A column that has nothing to do with the targets has a gradient of up to this many deviations.
_CHANCE_GRADIENT = 2
_DERIVED = ("compiled", "ridge_is_firm", "eliminates_levels", "contested_share")

Operator = Callable[[np.ndarray], np.ndarray]


class Model(NamedTuple):
    coef: np.ndarray  # (n_outputs, n_features)
    intercept: np.ndarray  # (n_outputs,)

    def assign(self, outputs: slice | np.ndarray, part: "Model") -> None:
        self.coef[outputs], self.intercept[outputs] = part


class Objective(ABC):
    """Values are divided by `design.unit`, except where a method takes a Model."""

    # Whether each pass is an exchange with other machines.
    is_sharded: ClassVar[bool] = False

    def __init__(
        self, design: Design, loss: Loss, penalty: Penalty, cache: Cache | None = None
    ) -> None:
        if len(loss.targets) != design.source.n_stored_rows:
            raise ValueError(
                f"X has {design.source.n_stored_rows} rows but y has {len(loss.targets)}."
            )
        self.design, self.loss = design, loss.take(design.source.subset)
        self.cache = cache or Cache()
        self.n_outputs, self.width = loss.n_outputs, kernels.padded_width(loss.n_outputs)
        self.shape, self.n_threads = (design.n_slots, self.width), design.n_threads
        # Each thread sums the intercept's Hessian, and solving with it takes a few copies more.
        rows = design.fit_intercept * (design.n_threads + POINTS_HELD) * self.width
        rows += design.n_features + POINTS_HELD * design.n_slots
        purpose = f"the state of {design.n_features:,} columns x {self.n_outputs:,} classes"
        require_memory(8 * self.width * rows, purpose)
        self.given_penalty, self.penalty = penalty, penalty.in_slots(design)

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
    def gram_product(
        self, points: np.ndarray, at: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """X' S X `points`, and each point's sum of S x its squared scores. Points are columns.

        S is the weights or, `at` a point, the rows' curvatures there, summed over the classes.
        """

    @abstractmethod
    def hessian_diagonal(self, point: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def hessian_cost(self, n_slots: int) -> float:
        """Epochs that it takes to form and factor the matrix; infinite if it is out of reach."""

    @abstractmethod
    def pulls_by_side(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradients at zero of `loss.sides`: the second with each term taken as positive."""

    @abstractmethod
    def margin_range(self, point: np.ndarray) -> tuple[float, float]:
        """The least and the greatest of the rows' margins, for a loss that can separate."""

    @abstractmethod
    def keeps_slopes_possible(self, point: np.ndarray, step: np.ndarray) -> bool:
        """Whether the loss can have the slopes that its Hessian predicts after this step."""

    @abstractmethod
    def reshaped(
        self, form: Form, usual_width: float, pull: float = 0.0, at: np.ndarray | None = None
    ) -> Self:
        """For a clipped loss: another one, with offsets of `pull` times the slopes `at` a point."""

    @abstractmethod
    def _draw_sample(self) -> tuple[np.ndarray, np.ndarray]: ...

    @unlocked_property
    def sample(self) -> tuple[np.ndarray, np.ndarray]:
        """The targets and weights of some thousand rows."""
        return self._draw_sample()

    @property
    def can_eliminate(self) -> bool:
        """Whether a solve with the Hessian may eliminate a category first."""
        return not (self.is_sharded or self.design.dense) and self.n_outputs == 1

    def along_constants(self) -> AlongIntercept:
        """`along_intercept` at zero. It is not asked for the gradient."""
        return self.along_intercept(self.new_point(zeros=True))

    def expect_hessian(self, slots: np.ndarray) -> None:  # noqa: B027
        """A hint that `hessian_matrix` will be asked for at the points evaluated next."""

    def uncentred(self) -> Self:
        """On the columns as they were given, where that costs nothing."""
        return self

    def close(self) -> None:  # noqa: B027
        """Let go of what is held elsewhere."""

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be changed, and the kernels' classes cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    @unlocked_property
    def compiled(self) -> "kernels.Problem":
        loss, penalty = self.loss, self.penalty
        return kernels.Problem(
            self.design.compiled, loss.compiled, loss.n_outputs, self.curvature.largest,
            loss.targets, penalty.l1, penalty.l2, penalty.positive, penalty.factors,
            penalty.l1_factors, loss.offsets, loss.form,
        )  # fmt: skip

    def under(self, penalty: SlotPenalty) -> Self:
        """The same rows and loss under another penalty."""
        other = copy.copy(self)
        other.penalty = penalty
        return other

    @property
    def curvature(self) -> Curvature:
        """Of a row's loss, for a weight of 1."""
        return self.loss.curvature

    def curvature_bounds(self, slots: np.ndarray | slice = slice(None)) -> np.ndarray:
        """The most curvature that the loss can have along each of these slots."""
        return self.curvature.largest * self.design.squares[slots]

    @property
    def is_least_squares(self) -> bool:
        """Whether the loss's Hessian is the same at every point, and for any targets."""
        return self.loss.hessian is Hessian.CONSTANT

    @property
    def is_free(self) -> np.ndarray:
        """Which slots matter and have no penalty."""
        return self.design.usable & self.penalty.is_free

    @unlocked_property
    def ridge_is_firm(self) -> bool:
        """Whether it keeps the Hessian's pivots from being weak, however alike the columns are."""
        if not self.penalty.l2:
            return False
        design = self.design
        room = self.penalty.ridge / (WEAK_PIVOT * self.curvature.largest) - design.squares
        room[: len(design.centres)] -= design.n_rows * design.centres**2
        return bool(room[1:].min(initial=1.0) > 0)

    @unlocked_property
    def eliminates_levels(self) -> bool:
        """Whether Newton's steps can do without a matrix, by eliminating a category."""
        suits = self.penalty.is_smooth and self.can_eliminate and not self.ridge_is_firm
        design = self.design
        return suits and design.largest_category(np.flatnonzero(design.usable)) is not None

    @unlocked_property
    def contested_share(self) -> float:
        """The share of the entries in columns whose gradient may pass their L1 weight by chance."""
        design, by_chance = self.design, _CHANCE_GRADIENT * self.constant.slope_size
        is_contested = design.squares > np.square(
            self.penalty.l1 / max(by_chance, TINY) * self.penalty.l1_factors
        )
        return float(design.counts[1:].sum(where=is_contested[1:])) / max(design.n_entries, 1)

    def _constant_without_offsets(self) -> Constant:
        return self.loss.constant(self.design.source.weights, self.design.fit_intercept)

    @unlocked_property
    def constant(self) -> Constant:
        if self.loss.is_clipped:
            targets, weights = self.sample
            guess = self.loss.with_targets(targets).constant(weights, self.design.fit_intercept)
            return best_constant(self, guess, improves=False)
        loss, guess = self.loss, self._constant_without_offsets()
        if loss.offsets is None:
            return guess
        inputs = [loss.targets, loss.offsets, loss.form.power]
        return self.cache.get("constant", inputs, lambda: best_constant(self, guess))

    @property
    def null_value(self) -> float:
        """Of the intercept-only model."""
        return float(self.constant.mean_loss) * self.design.n_rows

    @unlocked_property
    def target_size(self) -> float:
        """Like `null_value`, but with the mean in it, to which rounding errors are relative."""
        squares = float(np.sum(self.constant.scores**2)) + self.loss.score_floor**2
        return self.null_value + self.design.n_rows * squares

    def penalty_value(self, point: np.ndarray) -> float:
        return kernels.measure(self.compiled, point, point)["penalty"]

    def new_point(self, zeros: bool = False) -> np.ndarray:
        return kernels.allocate(self.shape, zeros=zeros)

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
        return self.penalty.clip(point)

    def to_model(self, point: np.ndarray, precision: type = np.float64) -> Model:
        used = point[:, : self.n_outputs]
        if self.n_outputs > 1 and not self.penalty.covers_all:
            # Adding a constant to all classes changes nothing, so take the smallest solution.
            used = used - used.mean(axis=1, keepdims=True) * self.penalty.is_free[:, None]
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
