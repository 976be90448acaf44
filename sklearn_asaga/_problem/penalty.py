"""The weighted elastic net, with an optional bound at zero.

sum_v l1_factor_v l1 |w_v| + factor_v l2 / 2 w_v^2,    where w_v >= 0 if `positive`

The two kinds of factor differ only for standardised columns, and are zero in the same places.
Its proximal steps are in _kernels/objective/penalty.pxi.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from .._kernels import kernels
from .data.design import Design


def pulls(gradient: np.ndarray, is_bounded: bool | np.ndarray) -> np.ndarray:
    """The negative gradient, along the better of the directions in which a zero may move.

    A coefficient leaves zero when this exceeds its L1 weight.
    """
    sizes = np.abs(gradient)
    return np.where(is_bounded, -gradient, sizes) if np.any(is_bounded) else sizes


@dataclass(frozen=True)
class Penalty:
    """As a user states it: by column of X, beside the summed loss."""

    l1: float = 0.0
    l2: float = 0.0
    factors: np.ndarray | None = None  # None for ones
    positive: bool = False
    own_l1_factors: np.ndarray | None = None  # None if they are `factors`

    @property
    def l1_factors(self) -> Any:
        return self.factors if self.own_l1_factors is None else self.own_l1_factors

    @property
    def is_smooth(self) -> bool:
        return not (self.l1 > 0 or self.positive)

    @property
    def is_ridge(self) -> bool:
        return self.is_smooth and self.l2 > 0

    @property
    def is_lasso(self) -> bool:
        return self.l1 > 0 and not self.l2

    @property
    def is_none(self) -> bool:
        return self.is_smooth and not self.l2

    @property
    def strength(self) -> float:
        return self.l1 + self.l2

    def is_multiple_of(self, other: "Penalty") -> bool:
        """To rounding error."""
        is_same_kind = self.factors is other.factors and self.positive == other.positive
        return is_same_kind and math.isclose(self.l1 * other.l2, self.l2 * other.l1, rel_tol=1e-14)

    def scaled(self, l1: float, l2: float) -> Self:
        """The same factors and bound at other strengths."""
        return replace(self, l1=l1, l2=l2)

    def value(self, coef: np.ndarray) -> float:
        """`coef` has a column for each factor."""
        l1, l2 = self.l1 * np.abs(coef), self.l2 / 2 * coef**2
        is_even = self.factors is None
        return float(np.sum(l1 + l2 if is_even else l1 * self.l1_factors + l2 * self.factors))

    def on(self, places: np.ndarray) -> Self:
        """With only these of its factors."""
        both = self.factors, self.own_l1_factors
        factors, own = (None if each is None else each[places] for each in both)
        return replace(self, factors=factors, own_l1_factors=own)

    def in_slots(self, design: Design) -> "SlotPenalty":
        l1, l2 = self.l1 / design.unit, self.l2 / design.unit
        if not (0 <= l1 < np.inf and 0 <= l2 < np.inf):
            raise ValueError("The penalty over the mean weight must be finite and non-negative.")
        factors = kernels.filled((design.n_slots,), 1.0, design.n_threads)
        has_any = has_all = True
        if self.factors is not None:
            factors[1:] = np.asarray(self.factors)[design.columns[1:]]
            has_any, has_all = bool(factors[1:].any()), bool(factors[1:].all())
        factors[0], own = 0.0, self.own_l1_factors
        own = None if own is None else np.r_[0.0, own[design.columns[1:]]]
        return SlotPenalty(l1, l2, factors, self.positive, own, has_any, has_all)


@dataclass(frozen=True)
class SlotPenalty(Penalty):
    """As the solvers see it: by slot, beside a loss whose weights average 1.

    Slot 0, the intercept, has a factor of 0 and no bound.
    """

    factors: np.ndarray = field(default_factory=lambda: np.zeros(1))
    has_any_factor: bool = True  # this and the next: above zero, among the columns
    has_all_factors: bool = True

    @property
    def is_active(self) -> bool:
        """Whether it adds anything to the objective."""
        return (self.l1 > 0 or self.l2 > 0) and self.has_any_factor

    @property
    def covers_all(self) -> bool:
        """Whether only the intercept has no penalty."""
        return self.is_active and self.has_all_factors

    @property
    def has_free_columns(self) -> bool:
        """Whether some columns have a penalty and others none."""
        return self.is_active and not self.has_all_factors

    @property
    def is_mostly_l1(self) -> bool:
        return self.is_active and self.l1 > 0 and self.l1 >= self.l2

    @cached_property
    def ridge(self) -> np.ndarray:
        """Each slot's L2 weight."""
        return self.l2 * self.factors

    @cached_property
    def l1_weights(self) -> np.ndarray:
        return self.l1 * self.l1_factors

    @cached_property
    def is_bounded(self) -> np.ndarray:
        """Which slots must not be negative."""
        is_bounded = np.full(len(self.factors), self.positive)
        is_bounded[0] = False
        return is_bounded

    @property
    def is_free(self) -> np.ndarray:
        """Which slots have no penalty."""
        return (self.factors == 0) | (not self.is_active)

    def is_smooth_on(self, slots: np.ndarray) -> bool:
        return self.is_smooth or not (self.is_bounded[slots].any() or self.l1_weights[slots].any())

    def pulls(self, gradient: np.ndarray) -> np.ndarray:
        """`gradient` is shaped like a point."""
        return pulls(gradient, self.positive and self.is_bounded[:, None])

    def clip(self, point: np.ndarray) -> np.ndarray:
        """Move `point` within the bound, in place, and return it."""
        if self.positive:
            np.maximum(point[1:], 0.0, out=point[1:])
        return point

    def moved_within_signs(self, point: np.ndarray, step: np.ndarray) -> tuple[np.ndarray, bool]:
        """Go along `step` until a coefficient stops at zero; return too whether none did."""
        stops = (self.is_bounded | (self.l1_weights > 0))[:, None] & (point * step < 0)
        lengths = np.divide(-point, step, out=np.full(point.shape, np.inf), where=stops)
        length = min(lengths.min(), 1.0)
        return self.clip(np.where(lengths <= length, 0.0, point + length * step)), length == 1

    def l1_change(self, start: np.ndarray, end: np.ndarray) -> float:
        """Of the L1 term between two points, without the cancellation of two large sums."""
        if not self.l1:
            return 0.0
        return self.l1 * np.sum(self.l1_factors[:, None] * (abs(end) - abs(start)))


@dataclass(frozen=True)
class PenaltyStack:
    """Penalties that differ only in strength, on some columns and beside a mean loss.

    Either all have an L1 term, or all only an L2 term, with no factor of 0; or all are none.
    """

    l1: np.ndarray
    l2: np.ndarray
    factors: np.ndarray
    l1_factors: np.ndarray
    positive: bool

    @staticmethod
    def can_hold(penalties: Sequence[Penalty]) -> bool:
        if penalties[0].factors is not None and not penalties[0].factors.all():
            return False
        all_have_l1 = all(each.l1 > 0 for each in penalties)
        return all_have_l1 or all(each.l2 > 0 and not each.l1 for each in penalties)

    @classmethod
    def of(cls, penalties: Sequence[Penalty], columns: np.ndarray, total_weight: float) -> Self:
        l1, l2 = np.array([[each.l1 for each in penalties], [each.l2 for each in penalties]])
        first = penalties[0].on(columns)
        if first.factors is None:
            first = replace(first, factors=np.ones(len(columns)))
        assert first.factors is not None
        return cls(
            l1 / total_weight, l2 / total_weight, first.factors, first.l1_factors, first.positive
        )

    def __len__(self) -> int:
        return len(self.l1)

    @property
    def is_smooth(self) -> bool:
        return not (self.l1[0] > 0 or self.positive)

    def some(
        self, problems: slice = slice(None), columns: np.ndarray | slice = slice(None)
    ) -> Self:
        return replace(
            self, l1=self.l1[problems], l2=self.l2[problems], factors=self.factors[columns],
            l1_factors=self.l1_factors[columns],
        )  # fmt: skip

    def pulls(self, gradient: np.ndarray) -> np.ndarray:
        """`gradient` has a row for each problem."""
        return pulls(gradient, self.positive)
