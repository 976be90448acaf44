"""The losses whose slope is clipped to an interval: hinges, quantiles, and Huber's.

A row's *miss* is its score less its target, less the `flat` zone on either side of 0. The slope is
the miss over `width`, clipped to [lowest, highest]. So a width of 0 leaves a kink.
"""

import math
from typing import Self

import numpy as np

from .._kernels import kernels
from .losses import Constant, Curvature, Form, Hessian, Loss

# The share of the rows that are expected to have any curvature.
_CURVED_SHARE = 0.5
# A row counts as lying on its hinge up to this far beyond it.
_NEAR_HINGE = 0.01
# Other kinks are spread over this share of the rows' mean error before their fit.
_KINK_REACH = 0.5


def hinge(steepest: float = 1.0, width: float = 0.0) -> Form:
    """For targets of -1 and 1. No slope has its target's sign."""
    return Form(lowest=-steepest, highest=steepest, width=width, one_sided=True)


def pinball(quantile: float) -> Form:
    return Form(lowest=-quantile, highest=1 - quantile)


def symmetric(steepest: float = 1.0, flat: float = 0.0, width: float = 0.0) -> Form:
    return Form(lowest=-steepest, highest=steepest, flat=flat, width=width)


class Clipped(Loss):
    """With `has_scale`, the width w is fitted too, and each row adds 2 w to its loss."""

    compiled, hessian = kernels.CLIPPED, Hessian.PIECEWISE
    conjugate_floor, is_clipped = 0.0, True
    given: "Clipped | None" = None  # from which it was reshaped

    def __init__(self, targets: np.ndarray, form: Form, has_scale: bool = False) -> None:
        super().__init__(targets)
        self.has_scale = has_scale
        self._set_form(form, form.width or 1.0)

    def _set_form(self, form: Form, width: float) -> None:
        self.form, self.curvature = form, Curvature(1 / width, _CURVED_SHARE / width)
        self.has_kink = form.width < width
        self.score_unit = width * self.span if math.isfinite(self.span) else form.flat or 1.0

    def reshaped(self, form: Form, usual_width: float, shifts: np.ndarray | None = None) -> Self:
        """Steps take its curvature to be that of the `usual_width`, which a kink lacks.

        `shifts` are added to the offsets of the loss that the user gave.
        """
        given = self.given or self
        if given.offsets is not None:
            shifts = given.offsets if shifts is None else given.offsets + shifts
        other = self.with_targets(self.targets, shifts)
        other.given = given
        other._set_form(form, usual_width)
        return other

    @property
    def span(self) -> float:
        """Of a row's slopes."""
        form = self.form
        return form.highest if form.one_sided else form.highest - form.lowest

    def mean_curvature(self, mean_squared_slope: float) -> float:
        return mean_squared_slope / self.span if self.form.one_sided else self.curvature.usual

    def stand_in_curvatures(self, scores: np.ndarray) -> np.ndarray:
        """For a quadratic that must stand in for these rows' loss. `scores` lack the offsets.

        A kink has no curvature of its own, so its jump is spread over the rows that lie near it.
        """
        form, span = self.form, self.span
        before = (0.0 if self.offsets is None else self.offsets) - self.targets
        errors = scores + before
        if form.one_sided:  # the slope over the miss, as in reweighted least squares
            misses = -self.targets * errors
            return (misses > -_NEAR_HINGE) * span / np.maximum(misses, max(span * form.width, 1.0))
        misses = np.abs(errors) - form.flat
        if form.width:
            return (misses > 0) / np.maximum(misses / form.highest, form.width)
        reach = _KINK_REACH * float(np.abs(before).mean()) or 1.0
        nearness = np.exp(-np.abs(misses) / reach) + np.exp(-(misses + 2 * form.flat) / reach)
        return form.highest * nearness / (2 * reach)

    def at_slopes(self, sizes: np.ndarray) -> np.ndarray:
        return sizes * self.score_unit / 2 if self.has_kink else super().at_slopes(sizes)

    def constant(self, weights: np.ndarray | None, free: bool) -> Constant:
        """Only its score, and that is the best one only at a kink without a flat zone."""
        form, score = self.form, 0.0
        if free and form.one_sided:
            score = float(np.average(self.targets, weights=weights))
            score = score if form.width else np.sign(score)
        elif free:
            level = -form.lowest / self.span if form.lowest != -form.highest else 0.5
            score = np.quantile(self.targets, level, weights=weights, method="inverted_cdf")
        return Constant(np.array([score]), math.nan, math.nan)
