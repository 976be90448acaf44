"""One numbering and one centring of the columns for all shards."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import kernels
from .._problem import Design
from .._problem.data.design import Slots

# A share of the weight above this is all of it, but for rounding.
_ALL = 1 - 1e-12


@dataclass(frozen=True)
class ColumnStats:
    """Statistics of the columns in use, which add up over shards without cancellation."""

    n_rows: int
    weight: float  # this and the next: as in Design.from_stats
    total_weight: float
    dense: bool
    columns: np.ndarray
    counts: np.ndarray
    # A shard knows a column's mean only if it centres it. These two cover the shards that do.
    centred_weights: np.ndarray
    means: np.ndarray
    squares: np.ndarray  # about `means` in those shards, and about 0 in the others

    @classmethod
    def of(cls, design: Design) -> "ColumnStats":
        means, centred_weights = np.zeros((2, design.n_slots))
        means[: len(design.centres)] = design.centres
        centred_weights[: len(design.centres)] = weight = design.unit * design.n_rows
        return cls(
            design.n_rows,
            weight,
            design.total_weight,
            design.dense,
            design.columns[1:],
            design.counts[1:],
            centred_weights[1:],
            means[1:],
            design.unit * design.squares[1:],
        )

    @classmethod
    def merge(cls, parts: list["ColumnStats"]) -> "ColumnStats":
        def joined(field: str) -> np.ndarray:
            return np.concatenate([getattr(part, field) for part in parts])

        columns, at = np.unique(joined("columns"), return_inverse=True)
        weights, part_means = joined("centred_weights"), joined("means")
        total_weights = np.bincount(at, weights)
        # Measured from one shard's mean, a constant column keeps a spread of exactly 0.
        means = np.zeros(len(columns))
        means[at[weights > 0]] = part_means[weights > 0]
        shares = np.divide(weights, total_weights[at], out=np.zeros(len(at)), where=weights > 0)
        means += np.bincount(at, shares * (part_means - means[at]))
        return cls(
            sum(part.n_rows for part in parts),
            sum(part.weight for part in parts),
            sum(part.total_weight for part in parts),
            any(part.dense for part in parts),
            columns,
            np.bincount(at, joined("counts")),
            total_weights,
            means,
            np.bincount(at, joined("squares") + weights * (part_means - means[at]) ** 2),
        )

    def __add__(self, other: "ColumnStats") -> "ColumnStats":
        return ColumnStats.merge([self, other])


def whole_design(stats: ColumnStats, no_rows: Any, fit_intercept: bool) -> Design:
    """The design of all the rows, as far as an `Objective` reads it without a pass over them."""
    share = stats.centred_weights / stats.weight
    centres = share * stats.means
    offsets = stats.centred_weights * stats.means**2
    leads = (share * offsets > kernels.CENTRED_SHARE * (stats.squares + offsets)) | stats.dense
    squares = stats.squares + offsets * np.where(leads, np.maximum(1 - share, 0.0), 1.0)
    whole = share > _ALL
    centres[whole], squares[whole & leads] = stats.means[whole], stats.squares[whole & leads]
    order = np.argsort(~leads, kind="stable")

    n_rows, unit = stats.n_rows, stats.weight / stats.n_rows
    slots = Slots(
        columns=np.r_[-1, stats.columns[order]],
        counts=np.r_[float(n_rows), np.where(leads, n_rows, stats.counts)[order]],
        squares=np.r_[n_rows * fit_intercept, squares[order] / unit],
        centres=np.r_[0.0, centres[leads]],
        tier_ends=np.array([1 + len(order)]),
    )
    return Design.from_stats(
        no_rows, slots, dense=stats.dense, weight=stats.weight, total_weight=stats.total_weight
    )


def recentred(own: Design, whole: Design) -> tuple[Design, Any]:
    """A shard's design with the centres of the whole, and where its slots lie among the whole's."""
    n_leading = len(whole.centres) if own.dense or own.fit_intercept else 1
    places = np.r_[0, whole.slot_of[own.columns[1:]]]
    is_rest = places >= n_leading
    order = np.r_[np.arange(n_leading), places[is_rest]]

    means = np.zeros(own.n_slots)
    means[: len(own.centres)] = own.centres
    squares, counts, offsets = np.zeros((3, n_leading))
    squares[places[~is_rest]], offsets[places[~is_rest]] = own.squares[~is_rest], means[~is_rest]
    squares += own.n_rows * (offsets - whole.centres[:n_leading]) ** 2
    counts[:] = own.n_rows

    slots = Slots(
        columns=whole.columns[order],
        counts=np.r_[counts, own.counts[is_rest]],
        squares=np.r_[squares, (own.squares + own.n_rows * means**2)[is_rest]],
        centres=whole.centres[: n_leading if own.dense or own.fit_intercept else 0],
        tier_ends=n_leading + is_rest.cumsum()[own.tier_ends - 1],
    )
    return own.with_slots(slots), order
