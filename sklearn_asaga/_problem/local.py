"""The objective of rows that are in this process."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np

from .._kernels import kernels
from . import costs
from .clipped import Clipped
from .data.cache import Cache
from .data.design import Design
from .data.gram import dense_blocks, matrix_fits, products, residual_product, self_product
from .intercept import AlongIntercept, RowSums
from .losses import Form, Squared
from .objective import POINTS_HELD, Model, Objective
from .penalty import Penalty
from .resources import require_memory

SweepKind = kernels.SweepKind

# An array of rows x classes up to this size is not worth saving.
_CHEAP_BYTES = 2**24
# The most epochs that a Hessian matrix may cost. It gives the better step, so that is more than
# conjugate gradients take.
_COSTLIEST_MATRIX = 300
# Under L1, finding the signs costs about this many factorisations.
_USUAL_FACTORISATIONS = 3
# Rows enough to tell the targets' middle and spread.
_SAMPLE = 4096


class PerRow(NamedTuple):
    """Each has an array, or None, for every problem."""

    targets: list
    offsets: list
    weights: list


class LocalObjective(Objective):
    keeps_curvatures = False
    kept: tuple[np.ndarray, np.ndarray] | None = None  # a point, and the curvatures there

    def _with_design(self, design: Design) -> Self:
        """For another view of the same rows."""
        if design is self.design:
            return self
        other = copy.copy(self)
        other.design, other.n_threads, other.kept = design, design.n_threads, None
        other.cache = Cache()
        return other

    def on_threads(self, n_threads: int) -> Self:
        return self._with_design(self.design.on_threads(n_threads))

    def on_slots(self, slots: np.ndarray) -> Self:
        """With all other coefficients held at zero. See `Design.on_slots`."""
        some = self._with_design(self.design.on_slots(slots))
        some.penalty = self.penalty.on(slots)
        some.shape = len(slots), self.width
        return some

    def uncentred(self) -> Self:
        return self._with_design(self.design.uncentred())

    def reshaped(
        self, form: Form, usual_width: float, pull: float = 0.0, at: np.ndarray | None = None
    ) -> Self:
        slopes = None
        if at is not None:
            self.sweep(at, slopes=(slopes := self.per_row_array("the slopes")))
        return self.with_multipliers(form, usual_width, pull, slopes)

    def with_multipliers(
        self, form: Form, usual_width: float, pull: float, slopes: np.ndarray | None
    ) -> Self:
        """`reshaped`, from the slopes themselves."""
        other, offsets = copy.copy(self), None if slopes is None else pull * slopes.ravel()
        other.loss = cast(Clipped, self.loss).reshaped(form, usual_width, offsets)
        other.kept = None
        return other

    def _draw_sample(self) -> tuple[np.ndarray, np.ndarray]:
        n_rows, weights = self.design.n_rows, self.design.source.weights
        rows = np.arange(n_rows)
        if n_rows > _SAMPLE:
            rows = np.random.default_rng(0).integers(n_rows, size=_SAMPLE)
        return self.loss.targets[rows], np.ones(len(rows)) if weights is None else weights[rows]

    def expect_hessian(self, slots: np.ndarray) -> None:
        self.keeps_curvatures = bool(len(slots)) and not self.is_least_squares

    def sweep(
        self,
        point: np.ndarray,
        *,
        scores: np.ndarray | None = None,
        slopes: np.ndarray | None = None,
        curvatures: np.ndarray | None = None,
        gradient: np.ndarray | None = None,
    ) -> float:
        """Return the loss at `point`, and fill in the arrays that are given."""
        return kernels.sweep(
            self.compiled, SweepKind.SLOPES, point,
            scores=scores, slopes=slopes, curvatures=curvatures, product=gradient,
        )[0]  # fmt: skip

    def per_row(self) -> PerRow:
        return PerRow([self.loss.targets], [self.loss.offsets], [self.design.source.weights])

    def slopes_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes, gradient = self.per_row_array("the gradient memory"), self.new_point()
        self.sweep(point, slopes=slopes, gradient=gradient)
        return slopes, gradient

    def along_intercept(
        self, point: np.ndarray, curvatures: np.ndarray | None = None
    ) -> AlongIntercept:
        """The sweeps share X w where that is cheap to keep. The gradient's fills `curvatures`."""
        problem, gradient, scores = self.compiled, self.new_point(), None
        coef: np.ndarray | None = point
        if self.design.fit_intercept and self.per_row_array_is_cheap():
            scores = kernels.allocate((self.design.n_rows, self.width))
        if keeps := curvatures is None and self.keeps_curvatures:
            self.kept, curvatures = None, self.per_row_array("the curvatures")

        def sums_at(shift: np.ndarray, with_gradient: bool) -> RowSums:
            nonlocal coef
            totals = kernels.sweep(
                problem, SweepKind.SLOPES, coef, shift, scores=scores,
                curvatures=curvatures if with_gradient else None,
                product=gradient if with_gradient else None, intercept_hessian=not with_gradient,
            )  # fmt: skip
            coef = point if scores is None else None
            if keeps and with_gradient and curvatures is not None:
                self.kept = point.copy(), curvatures
                self.kept[0][0] += shift
            return RowSums(*totals, gradient)

        return sums_at

    def along_constants(self) -> AlongIntercept:
        """Without a pass over X."""
        zeros, no_gradient = self.per_row_array("the scores"), np.zeros(0)

        def sums_at(shift: np.ndarray, _: bool) -> RowSums:
            totals = kernels.sweep(
                self.compiled, SweepKind.SLOPES, None, shift, scores=zeros, intercept_hessian=True
            )
            return RowSums(*totals, no_gradient)

        return sums_at

    def curvatures(self, point: np.ndarray) -> np.ndarray:
        """Each row's, times its weight; for the softmax, its probabilities."""
        if self.kept is not None and np.array_equal(point, self.kept[0]):
            return self.kept[1]
        curvatures = self.per_row_array("the curvatures")
        self.sweep(point, curvatures=curvatures)
        return curvatures

    def hessian_matrix(
        self, point: np.ndarray, slots: np.ndarray, basis: np.ndarray | None = None
    ) -> np.ndarray:
        design, n_classes, scales = self.design, self.n_outputs, self.design.root_weights
        if not self.is_least_squares:
            curvatures = self.curvatures(point)
            scales = np.sqrt(curvatures[:, 0]) if n_classes == 1 else scales
        if n_classes == 1 and basis is None:
            return products(design, slots, scales).gram
        n_slots = len(slots) if basis is None else basis.shape[1]
        matrix = np.zeros((n_slots * n_classes,) * 2)
        # A block also takes a pass over the matrix.
        for rows, block in dense_blocks(design, slots, scales, len(matrix), n_classes):
            block = block if basis is None else block @ basis
            if n_classes > 1:
                chances = curvatures[rows, None, :n_classes]
                block = (block[:, :, None] * chances).reshape(len(block), -1)
            matrix += self_product(block.T)
        if n_classes > 1:
            # diag(p) - p p' has rows that sum to 0, which gives its diagonal without cancellation.
            by_class = np.negative(matrix, out=matrix).reshape((n_slots, n_classes) * 2)
            own = np.einsum("ukvk->ukv", by_class)
            own[:] = 0.0
            own[:] = -by_class.sum(axis=3)
        return matrix

    def _product(self, kind: SweepKind, vector: np.ndarray | None, **per_row: Any) -> np.ndarray:
        product = self.new_point()
        kernels.sweep(self.compiled, kind, vector, product=product, **per_row)
        return product

    def remembered(self, slopes: np.ndarray, shift: np.ndarray, with_gradient: bool) -> RowSums:
        """Like `along_intercept` at these slopes, with the loss's conjugate for the loss."""
        gradient = self.new_point()
        totals = kernels.sweep(
            self.compiled, SweepKind.REMEMBERED_SLOPES, None, shift, slopes=slopes,
            product=gradient if with_gradient else None, intercept_hessian=not with_gradient,
        )  # fmt: skip
        return RowSums(*totals, gradient)

    def conjugate(self, slopes: np.ndarray, shift: np.ndarray, scale: float) -> float:
        """Of the loss, at `scale` times the shifted slopes."""
        return kernels.sweep(
            self.compiled, SweepKind.REMEMBERED_SLOPES, None, shift, slopes=slopes, scale=scale
        )[0]

    def product_with(self, slopes: np.ndarray) -> np.ndarray:
        """The gradient that the loss would have with these slopes."""
        return self.remembered(slopes, np.zeros(self.width), True).gradient

    def hessian_operator(self, point: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        curvatures = self.curvatures(point)
        return lambda direction: self._product(
            SweepKind.HESSIAN_PRODUCT, direction, curvatures=curvatures
        )

    def gram_product(
        self, points: np.ndarray, at: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        if at is None or self.is_least_squares:
            return residual_product(self.design.compiled, points)
        curvatures, weights = self.curvatures(at)[:, : self.n_outputs], self.design.source.weights
        if self.n_outputs > 1:
            # The sum of p (1 - p), without its cancellation.
            curvatures = 2 * np.einsum("ik,ik->i", curvatures[:, 1:], curvatures.cumsum(1)[:, :-1])
            curvatures *= 1.0 if weights is None else weights
        return residual_product(self.design.compiled_with(curvatures.ravel()), points)

    def hessian_diagonal(
        self, point: np.ndarray, curvatures: np.ndarray | None = None
    ) -> np.ndarray:
        curvatures = self.curvatures(point) if curvatures is None else curvatures
        return self._product(SweepKind.HESSIAN_DIAGONAL, None, curvatures=curvatures)

    def pulls_by_side(self) -> tuple[np.ndarray, np.ndarray]:
        net, gross, zero = copy.copy(self), copy.copy(self), self.new_point(zeros=True)
        net.loss, gross.loss = self.loss.sides()
        return net._product(SweepKind.SLOPES, zero), gross._product(SweepKind.ABSOLUTE_SLOPES, zero)

    def margin_range(self, point: np.ndarray) -> tuple[float, float]:
        self.sweep(point, scores=(scores := self.per_row_array("the scores")))
        margins = self.loss.margins(scores)
        return float(margins.min()), float(margins.max())

    def keeps_slopes_possible(self, point: np.ndarray, step: np.ndarray) -> bool:
        slopes, curvatures, moves = (self.per_row_array("the slopes") for _ in range(3))
        self.sweep(point, slopes=slopes, curvatures=curvatures)
        self.sweep(step, scores=moves)
        if (weights := self.design.source.weights) is not None:
            curvatures /= weights[:, None]
        slopes += curvatures * moves
        return bool(np.isfinite(self.conjugate(slopes, np.zeros(self.width), 1.0)))

    def hessian_cost(self, n_slots: int) -> float:
        size, design, penalty = n_slots * self.n_outputs, self.design, self.penalty
        if not matrix_fits(design, size):
            return np.inf
        count = 1 if penalty.is_smooth else _USUAL_FACTORISATIONS
        # Wide rows are spared this charge, since steps without a matrix hardly arrive there.
        if penalty.is_smooth and not (design.dense or design.is_wide or self.ridge_is_firm):
            count = costs.RANK_FACTORISATIONS
        cost = costs.gram(design, n_slots) if self.n_outputs == 1 else costs.blocks(design, size)
        cost = (cost + count * costs.factorisation(size)) / costs.epoch(design, self.width)
        is_beaten = cost > costs.ELIMINATION_EPOCHS and self.eliminates_levels
        return cost if cost < _COSTLIEST_MATRIX and not is_beaten else np.inf

    def per_row_array(self, purpose: str) -> np.ndarray:
        """Zeros, one for each row and class."""
        n_rows = self.design.n_rows
        require_memory(
            8 * self.width * (n_rows + POINTS_HELD * self.design.n_slots),
            f"{purpose} of {n_rows:,} rows x {self.n_outputs:,} classes "
            "(solver='kromagnon' keeps nothing of that size)",
        )
        return kernels.filled((n_rows, self.width), 0.0, self.n_threads)

    def per_row_array_is_cheap(self) -> bool:
        size = 8 * self.design.n_rows * self.width
        return self.width == 1 or size <= max(_CHEAP_BYTES, self.design.source.nbytes // 2)

    def value_of(self, model: Model) -> float:
        loss = self.design.unit * self.sweep(self.to_point(model))
        return loss + self.given_penalty.value(model.coef)

    def gradient_by_column(self, point: np.ndarray) -> np.ndarray:
        """The summed loss's, shaped like a Model's coef."""
        design, gradient = self.design, self.new_point()
        self.sweep(point, gradient=gradient)
        return kernels.to_columns(design.compiled, design.unit * gradient[:, : self.n_outputs])


def largest_row(design: Design) -> float:
    """The largest weighted squared norm of a row."""
    plain = LocalObjective(design, Squared(np.zeros(design.source.n_stored_rows)), Penalty())
    norms, weights = np.empty(design.n_rows), design.source.weights
    kernels.sweep(plain.compiled, SweepKind.HESSIAN_DIAGONAL, np.ones(plain.shape), scores=norms)
    return float(np.max(norms if weights is None else norms * weights))
