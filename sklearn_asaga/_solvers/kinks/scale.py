"""The width of Huber's loss, where that is fitted too.

Each row then adds 2 w to its loss of width w. The least value at a given width is convex in it, and
has the derivative 2 n - N^2 / 2, where N is the norm of the n rows' slopes at that optimum.
"""

import math
from typing import NamedTuple

from ..._problem import TINY, Certificate, Objective
from ..._problem.intercept import RowSums

# The width changes by at most this factor in a round.
_MOST_CHANGE = 10.0
# Its logarithm rises by this much if the clipped rows alone have too large a norm.
_BLIND_STEP = 1.0
# A width whose logarithm would move by less than this is near enough to start from.
_NEAR = 1e-3
# The secant may lengthen a step by this factor, or shorten it.
_MOST_STRETCH = 10.0
# Probes on both sides of the best width are meant to cost the bound this share of the allowed gap.
_PROBE_SHARE = 1 / 16
# A probe whose derivative has no certain sign is moved this many times as far out.
_PROBE_GROWTH = 2.0
# A width that adds less than this share of the allowed gap is as good as zero.
_NEGLIGIBLE_SHARE = 0.01


class _Tangent(NamedTuple):
    """At a width whose derivative has a certain sign."""

    width: float
    value: float  # at least
    steepest: float  # the derivative's size, at most


class Scale:
    def __init__(self, objective: Objective, spread: float) -> None:
        self.n_rows, self.steepest = objective.design.n_rows, objective.loss.form.highest
        self.width = spread / 2
        self.below: _Tangent | None = None
        self.above: _Tangent | None = None
        self.last: tuple[float, float] | None = None  # the width's logarithm, and its plain step
        self.is_certain, self.reach = False, 1.0

    @property
    def value(self) -> float:
        """What the width itself adds to the objective."""
        return 2 * self.n_rows * self.width

    def bound(self, here: Certificate, lower: float) -> float:
        """On the joint minimum, from a round's certificate and its `lower` bound at this width."""
        n_rows, width, norm = self.n_rows, self.width, here.sums.squared_slopes**0.5
        # The slopes of a smooth loss are no further from the optimal ones than its gap allows.
        doubt = (2 * here.gap / here.objective.loss.form.width) ** 0.5
        least, most = max(norm - doubt, 0.0), min(norm + doubt, self.steepest * n_rows**0.5)
        value, low, high = lower + self.value, 2 * n_rows - most**2 / 2, 2 * n_rows - least**2 / 2
        self.is_certain = high < 0 or low > 0
        if high < 0:
            self.below = _Tangent(width, value, -low)
        elif low > 0:
            self.above = _Tangent(width, value, high)
        # Slopes with a mean square of at most 4 are a dual point at any width.
        bound = min(2 * n_rows**0.5 / (most + TINY), 1.0) * (value - high * width)
        if not (self.below and self.above):
            return bound
        sides, distance = (self.below, self.above), max(self.above.width - self.below.width, 0.0)
        between = max(side.value - side.steepest * distance for side in sides)
        return max(bound, min(between, *(side.value for side in sides)))

    def approach(self, sums: RowSums) -> bool:
        """Step towards the best width for a point with these sums; return whether it is there."""
        step = self._plain_step(sums, self.width)
        self._change(step)
        return abs(step) < _NEAR

    def _change(self, step: float) -> None:
        limit = math.log(_MOST_CHANGE)
        self.width *= math.exp(min(max(step, -limit), limit))

    def _plain_step(self, sums: RowSums, width: float) -> float:
        """To the logarithm of the best width, if the residuals and the clipped rows stayed."""
        n_inside = width * float(sums.intercept_hessian[0, 0])
        fixed = self.steepest**2 * (self.n_rows - n_inside)
        if (room := 4 * self.n_rows - fixed) <= 0:
            return _BLIND_STEP
        return math.log(max(sums.squared_slopes - fixed, TINY) / room + TINY) / 2

    def move(self, here: Certificate, allowed: float) -> None:
        """By the secant method. Once that has arrived, to either side, which gives the bound."""
        place, stretch = math.log(self.width), 1.0
        step = self._plain_step(here.sums, here.objective.loss.form.width)
        if self.last and place != self.last[0]:
            rate = (self.last[1] - step) / (place - self.last[0])
            stretch = 1 / min(max(rate, 1 / _MOST_STRETCH), _MOST_STRETCH)
        self.last, step = (place, step), stretch * step
        probe = self.reach * math.sqrt(_PROBE_SHARE * allowed / self.value)
        if abs(step) < 2 * probe < 1:
            below = place - math.log(self.below.width) if self.below else math.inf
            above = math.log(self.above.width) - place if self.above else math.inf
            if abs(step) > probe / 2 and not self.is_certain:
                self.reach *= _PROBE_GROWTH
            step += math.copysign(probe, above - below if above != below else 1.0)
        self._change(step)
        self.width = max(self.width, _NEGLIGIBLE_SHARE * allowed / (2 * self.n_rows))
