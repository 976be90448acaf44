"""Independent problems on the same sparse rows, each in one lane of a point.

They share a kind of loss and a penalty, and differ in their rows' targets, offsets and weights. A
problem with a stronger penalty than the others gets lighter rows instead.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Self

import numpy as np

from .._kernels import kernels
from .data.cache import Cache
from .local import LocalObjective, PerRow, SweepKind
from .losses import Constant, Loss
from .penalty import Penalty, SlotPenalty
from .prepared import Prepared


def _mean_weight(base: Prepared, multiples: np.ndarray | None) -> float:
    source = base.design.source
    mean = 1.0 if multiples is None else np.average(source.select(multiples), None, source.weights)
    return base.design.unit * float(mean)


class JointObjective(LocalObjective):
    """Their sum, as far as SAGA's steps need it. Each is certified as one of the `members`."""

    def __init__(
        self, base: Prepared, rows: Sequence[Prepared], losses: Sequence[Loss],
        penalties: Sequence[Penalty],
    ) -> None:  # fmt: skip
        """`rows` have the same base. The penalties are multiples of each other."""
        designs = [base.design] * len(rows)
        if any(each.multiples is not None for each in rows):
            strengths = np.array([each.strength for each in penalties])
            means = [_mean_weight(base, each.multiples) for each in rows]
            units = strengths * np.mean(means / strengths)  # so that all weights average 1
            designs = [
                base.design.reweighted(each.multiples, unit, each.total_weight)
                for each, unit in zip(rows, units.tolist())
            ]
        first = LocalObjective(designs[0], losses[0], penalties[0], base.cache)
        vars(self).update(vars(first), design=base.design, n_outputs=len(rows))
        self.width = kernels.padded_width(len(rows), in_lanes=True)
        self.shape = first.shape[0], self.width
        self.members = [copy.copy(first) for _ in rows]
        for member, design, loss in zip(self.members, designs, losses):
            member.design = design
            member.loss = first.loss if loss is losses[0] else loss.take(design.source.subset)
            member.cache = Cache()

    def under(self, penalty: SlotPenalty) -> Self:
        other = super().under(penalty)
        other.members = [each.under(penalty) for each in self.members]
        return other

    @cached_property
    def compiled(self) -> "kernels.Problem":
        loss, penalty = self.loss, self.penalty
        return kernels.Problem(
            self.design.compiled, loss.compiled, self.n_outputs, self.curvature.largest, None,
            penalty.l1, penalty.l2, penalty.positive, penalty.factors, penalty.l1_factors,
            form=loss.form,
        )  # fmt: skip

    @cached_property
    def constant(self) -> Constant:
        scores, mean_losses, slope_sizes = zip(*(each.constant for each in self.members))
        return Constant(np.concatenate(scores), sum(mean_losses), max(slope_sizes))

    def per_row(self) -> PerRow:
        members = self.members
        return PerRow(
            [each.loss.targets for each in members],
            [each.loss.offsets for each in members],
            [each.design.source.weights for each in members],
        )

    def per_row_array(self, purpose: str) -> np.ndarray:
        return kernels.filled((self.design.n_rows, self.n_outputs), 0.0, self.n_threads)

    def new_lines(self) -> np.ndarray:
        """Room for a value of every row, for each problem."""
        return kernels.allocate((self.n_outputs, self.design.n_rows))

    def scores(self, point: np.ndarray, out: np.ndarray) -> np.ndarray:
        """A line for each problem."""
        kernels.sweep(self.compiled, SweepKind.SCORES, point, scores=out)
        return out

    def gradient_of(self, thetas: np.ndarray, out: np.ndarray) -> np.ndarray:
        """From a line of weighted slopes for each problem."""
        kernels.sweep(self.compiled, SweepKind.GIVEN_THETAS, None, thetas=thetas, product=out)
        return out

    def product_with(self, slopes: np.ndarray) -> np.ndarray:
        thetas = self.new_lines()
        for theta, own, member in zip(thetas, slopes.T, self.members):
            weights = member.design.source.weights
            np.multiply(own, 1.0 if weights is None else weights, out=theta)
        return self.gradient_of(thetas, self.new_point())

    def slopes_and_gradient(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        slopes = self.per_row_array("the gradient memory")
        lines = self.scores(point, self.new_lines())
        for lane, (member, scores) in enumerate(zip(self.members, lines)):
            kernels.sweep(member.compiled, SweepKind.SLOPES, None, scores=scores, slopes=scores)
            slopes[:, lane] = scores
        return slopes, self.product_with(slopes)
