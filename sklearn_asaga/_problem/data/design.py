"""X as the solvers see it, without a copy of X.

Each column in use gets a slot, the frequent ones first, and slot 0 is the intercept. With an
intercept, dense columns and nearly full sparse ones are centred as they are read. That changes
the coordinates and not the optimum.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import kernels
from ..resources import require_memory
from .categories import category_numbers
from .source import BAD_INDPTR, Source, bad_index, check_sparse_structure

# A thread needs this much work to pay for waking it.
_ENTRIES_PER_THREAD = 2048
_ROWS_PER_THREAD = 16
# Leaves room to add squares up, and to multiply them by a step.
_LARGEST_SQUARES = 1e300
# Below this a column's step would overflow, so it counts as empty.
_SMALLEST_SQUARES = 1e-290
# Below this share of a column's sum of squares, its spread is lost to rounding.
_LOST_SPREAD = 1e-15
# Below this share, the spread has lost half its digits.
_INEXACT_SPREAD = 1e-8
# With less of their entries in the tail, rows disturb each other as those of a tall matrix do.
_LONG_TAIL = 0.05
# Sorting the entries so that threads share one set of statistics is up to this many times as slow.
_SORTING_COST = 4
# Sparse columns count as full if this share of their cells are entries.
_FULL_SHARE = 1 / 3
# Fewer columns than this have too few pairs for that to matter.
_FEWEST_FULL = 16
# A smaller category is no obstacle to a matrix of all columns.
_FEWEST_LEVELS = 64
# Among more than these, eliminating one saves few passes, unless it has most of the columns.
_MANY_CATEGORIES = 10
# A category with a smaller share of the columns leaves nearly as hard a problem behind.
_LEAST_LEVEL_SHARE = 0.1
# The most frequent columns of sparse rows that are worth a dense matrix of their own.
MOST_FREQUENT = 256
_DERIVED = ("compiled", "usable", "spread")


class Spread(NamedTuple):
    total: float
    least: float  # of those that are not zero
    most: float


class Slots(NamedTuple):
    """As in Design."""

    columns: np.ndarray
    counts: np.ndarray
    squares: np.ndarray
    centres: np.ndarray
    tier_ends: np.ndarray


class Design:
    """Checked rows with their column statistics. Never changed, so fits may share one.

    Weights are divided by their mean, `unit`, and rows without weight are left out. `emphasis`
    multiplies them first, but is part of the loss, and so does not count in `total_weight`.
    """

    slot_of: np.ndarray  # column -> slot; -1 where unused
    columns: np.ndarray  # slot -> column; meaningless at slot 0
    counts: np.ndarray  # rows that use each slot
    squares: np.ndarray  # weighted sum of squares of each slot, after centring
    centres: np.ndarray  # of the leading slots, which every row has
    tier_ends: np.ndarray  # slots below tier_ends[t] are in over 2^-(t + 1) of the rows
    skips_columns = False  # whether some that have entries are left without a slot
    all_ones = False  # whether every stored value of a sparse matrix is 1

    def __init__(
        self,
        X: Any,
        weights: np.ndarray | None = None,
        *,
        fit_intercept: bool,
        rows: np.ndarray | None = None,
        n_threads: int = 1,
        emphasis: np.ndarray | None = None,
    ) -> None:
        self.fit_intercept = bool(fit_intercept)
        product = weights
        if emphasis is not None:
            product = emphasis if weights is None else weights * emphasis
        self.source = self._weigh(Source.of(X), product, rows, n_threads)
        self.n_rows, self.n_features = self.source.n_rows, self.source.n_columns
        self.n_threads = self.source.n_threads
        self.total_weight = (self.unit if emphasis is None else 1.0) * self.n_rows
        if emphasis is not None and weights is not None:
            self.total_weight = float(self.source.select(weights).sum())
        self.dense = self.source.is_dense
        with np.errstate(over="ignore", invalid="ignore"):
            if self.dense:
                self._measure_dense()
            else:
                self._measure_sparse(X)
        is_off_centre = np.abs(self.centres).max(initial=0.0) > _LARGEST_SQUARES**0.5
        if is_off_centre or np.isnan(self.spread.total) or self.spread.most >= _LARGEST_SQUARES:
            raise self.source.explain_non_finite()
        self.n_slots = len(self.counts)
        if self.spread.least < _SMALLEST_SQUARES:
            self.squares[self.squares < _SMALLEST_SQUARES] = 0.0
            del self.spread

    @classmethod
    def from_stats(
        cls, no_rows: Any, slots: Slots, *, dense: bool, weight: float, total_weight: float
    ) -> "Design":
        """Of rows that lie elsewhere. `no_rows` is a CSR matrix of their width and type.

        `weight` is their total with any emphasis. The intercept's slot tells their number.
        """
        design = cls.__new__(cls)
        design.source, design.n_features, design.n_threads = Source.of(no_rows), no_rows.shape[1], 1
        design.n_rows, design.fit_intercept = int(slots.counts[0]), bool(slots.squares[0])
        design.unit, design.total_weight, design.dense = weight / design.n_rows, total_weight, dense
        design.n_entries = design.longest_row = 0  # of the rows that it holds
        design._set_slots(slots)
        return design

    def _set_slots(self, slots: Slots) -> None:
        self.columns, self.counts, self.squares, self.centres, self.tier_ends = slots
        self.n_slots, self.slot_of = len(self.columns), np.full(self.n_features, -1, np.int32)
        self.slot_of[self.columns[1:]] = np.arange(1, self.n_slots)

    @cached_property
    def spread(self) -> Spread:
        """Of the columns' squares."""
        return Spread(*kernels.spread_of(self.squares[1:], self.n_threads))

    @cached_property
    def usable(self) -> np.ndarray:
        """Which slots any prediction depends on."""
        return self.squares > 0

    @property
    def is_wide(self) -> bool:
        return self.n_slots > self.n_rows

    @cached_property
    def has_long_tail(self) -> bool:
        """Whether it is wide in effect: so much lies beyond as many columns as it has rows."""
        if not self.is_wide:
            return False
        in_front = float(self.counts[1 : self.n_rows].sum())
        return in_front < (1 - _LONG_TAIL) * self.n_entries

    @cached_property
    def root_weights(self) -> np.ndarray | None:
        return None if self.source.weights is None else np.sqrt(self.source.weights)

    @cached_property
    def pairs(self) -> float:
        """Of a sparse matrix's entries that share a row."""
        lengths = self.source.row_lengths() + (1.0 + len(self.centres))
        return float(np.square(lengths, out=lengths).sum()) / 2

    @cached_property
    def categories(self) -> np.ndarray:
        """A number for each column of sparse rows. Those with the same number share no row."""
        return category_numbers(self.source)

    @property
    def is_categorical(self) -> bool:
        """Whether sparse rows have an entry in most of those groups, as a frame's do."""
        return bool(self.categories[-1] * self.n_rows < 2 * self.n_entries)

    def is_full(self, slots: np.ndarray | slice) -> bool:
        """Whether these slots are multiplied with each other more quickly as dense columns."""
        counts = self.counts[slots]
        return self.dense or _FEWEST_FULL <= len(counts) < counts.sum() / self.n_rows / _FULL_SHARE

    def is_frequent(self, slots: np.ndarray) -> np.ndarray:
        """Whether most rows use each. The intercept and the centred columns are in all."""
        return 2 * self.counts[slots] > self.n_rows

    def largest_category(self, slots: np.ndarray) -> np.ndarray | None:
        """Mark those of the slots that are its levels, if it is worth eliminating."""
        is_rare = ~self.is_frequent(slots)
        if is_rare.sum() < _FEWEST_LEVELS or (~is_rare).sum() > MOST_FREQUENT:
            return None
        numbers = self.categories[self.columns[slots]]
        sizes = np.bincount(numbers[is_rare])
        if sizes.max() < max(_FEWEST_LEVELS, _LEAST_LEVEL_SHARE * len(slots)):
            return None
        is_level, counts = is_rare & (numbers == sizes.argmax()), self.counts[slots]
        is_one_of_many = counts[is_rare].sum() > _MANY_CATEGORIES * counts[is_level].sum()
        return None if is_one_of_many and 2 * sizes.max() < len(slots) else is_level

    def centres_of(self, slots: np.ndarray) -> np.ndarray:
        centres = self.centres if self.dense else np.append(self.centres, 0.0)
        return centres.take(slots, mode="clip")

    def sizes_of(self, slots: np.ndarray) -> np.ndarray:
        """Sums of squares before centring, to which a column's rounding errors are relative."""
        return self.squares[slots] + self.n_rows * self.centres_of(slots) ** 2

    @cached_property
    def compiled(self) -> "kernels.Rows":
        return self.compiled_with(self.source.weights)

    def compiled_with(self, weights: np.ndarray | None) -> "kernels.Rows":
        """The same slots and centres, for a product in which the rows have these weights."""
        slots = self.slot_of, self.centres, self.counts, self.squares
        sizes, rows = (self.n_entries, self.longest_row), replace(self.source, weights=weights)
        return rows.compiled.in_slots(*slots, *sizes, self.fit_intercept, self.skips_columns)

    def __getstate__(self) -> dict[str, Any]:
        """A copy may be changed, and the kernels' classes cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name not in _DERIVED}

    def _weigh(
        self, source: Source, weights: np.ndarray | None, rows: np.ndarray | None, n_threads: int
    ) -> Source:
        if rows is not None:
            source = replace(source, subset=np.arange(source.n_stored_rows)[rows])
        if not source.n_rows:
            raise ValueError("There are no rows to fit on.")
        self.unit = 1.0
        if weights is not None:
            weights = source.select(np.asarray(weights, dtype=np.float64))
            lightest, heaviest = weights.min(), weights.max()
            if not (lightest >= 0 and 0 < heaviest < np.inf):
                raise ValueError("Weights must be finite, non-negative and not all zero.")
            if lightest == 0:
                stored = source.select(np.arange(source.n_stored_rows))
                _check_only(replace(source, subset=stored[weights == 0]))
                source, weights = replace(source, subset=stored[weights > 0]), weights[weights > 0]
            self.unit = float(heaviest * np.mean(weights / heaviest))
            source = replace(source, weights=None if lightest == heaviest else weights / self.unit)
        entries = source.n_stored * source.n_rows // source.n_stored_rows
        useful = min(entries // _ENTRIES_PER_THREAD, source.n_rows // _ROWS_PER_THREAD)
        return replace(source, n_threads=max(1, min(n_threads, useful)))

    def _measure_dense(self) -> None:
        n_rows, n_columns = self.n_rows, self.n_features
        # Measured from a value of its own, a column's offset costs no digits.
        origins = self.source.first_row() if self.fit_intercept else np.zeros(n_columns)
        sums = _gather_stats(self.source, origins)[0].sum(axis=0)
        totals, squares = sums[:n_columns], sums[2 * n_columns : 3 * n_columns]
        if self.fit_intercept:
            origins, squares = origins + totals / n_rows, _centred(totals, squares, n_rows)
        self.slot_of = np.arange(1, n_columns + 1, dtype=np.int32)
        self.columns = np.arange(-1, n_columns)
        self.counts = np.full(n_columns + 1, float(n_rows))
        self.squares = np.concatenate([[n_rows * self.fit_intercept], squares])
        self.centres = np.concatenate([[0.0], origins])
        self.tier_ends = np.array([n_columns + 1])
        self.longest_row = 0
        self.n_entries = n_rows * n_columns

    def _measure_sparse(self, X: Any) -> None:
        n_rows = self.n_rows
        stats, self.longest_row, found = _gather_stats(self.source)
        if found & kernels.Finding.DUPLICATE:
            self.source = _summed_duplicates(self.source, X)
            stats, self.longest_row, found = _gather_stats(self.source)
        self.all_ones = not found & kernels.Finding.NOT_ONE
        self.slot_of, self.columns, self.counts, self.squares, tier_sizes = kernels.number_columns(
            self.source.compiled, stats, self.fit_intercept
        )
        self.columns[0], self.counts[0], self.squares[0] = -1, n_rows, n_rows * self.fit_intercept
        self.tier_ends = 1 + tier_sizes.cumsum()[1:]
        self.centres = np.zeros(1 + tier_sizes[0] if self.fit_intercept else 0)
        self.n_entries = self.source.n_stored
        if self.source.subset is not None or self.source.table:
            self.n_entries = int(self.counts[1:].sum())
        if tier_sizes[0]:
            self._centre(stats[:1])

    def _centre(self, merged: np.ndarray) -> None:
        n_rows, slots = self.n_rows, slice(1, len(self.centres))
        columns = self.columns[slots]
        _, totals, squares = _sums_of(merged, columns)
        full = self.counts[slots] == n_rows
        if np.any(full & (_centred(totals, squares, n_rows) < _INEXACT_SPREAD * squares)):
            # The offset has swallowed the spread: measure again, from the first row.
            origins = np.zeros(self.n_features)
            origins[columns[full]] = self.source.first_row()[columns[full]]
            _, totals, squares = _sums_of(_gather_stats(self.source, origins)[0], columns)
            self.centres[slots] = origins[columns]
        self.centres[slots] += totals / n_rows
        self.squares[slots] = _centred(totals, squares, n_rows)
        self.counts[slots] = n_rows

    def means_and_variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Weighted, of each column of X. The design must have an intercept."""
        means, variances = np.zeros((2, self.n_features))
        slots, columns = np.arange(1, self.n_slots), self.columns[1:]
        means[columns], variances[columns] = self.centres_of(slots), self.squares[1:] / self.n_rows
        if len(uncentred := self.columns[len(self.centres) :]):
            means[uncentred] = _sums_of(_gather_stats(self.source)[0], uncentred)[1] / self.n_rows
            variances[uncentred] -= means[uncentred] ** 2
        return means, variances

    def on_threads(self, n_threads: int) -> "Design":
        """The same design on at most this many threads."""
        if n_threads >= self.n_threads:
            return self
        fewer = copy.copy(self)
        fewer.n_threads, fewer.source = n_threads, replace(self.source, n_threads=n_threads)
        return fewer

    def without_rows(self, dropped: np.ndarray) -> "Design":
        """For rows that are known to add no loss. They still count in the total weight."""
        source = self.source
        stored, weights = (
            source.select(np.arange(source.n_stored_rows)),
            np.zeros(source.n_stored_rows),
        )
        weights[stored] = self.unit * (1.0 if source.weights is None else source.weights)
        rest = Design(
            source, weights, fit_intercept=self.fit_intercept, rows=stored[~dropped],
            n_threads=self.n_threads,
        )  # fmt: skip
        rest.total_weight = self.total_weight
        return rest

    def reweighted(
        self, multiples: np.ndarray | None, unit: float, total_weight: float
    ) -> "Design":
        """For a lane: the weights times `multiples`, one for each stored row, and over `unit`.

        They may be zero, and need not average 1. The columns' statistics stay those of these rows,
        and so can only guide steps and estimates of rounding.
        """
        other, source = copy.copy(self), self.source
        vars(other).pop("root_weights", None)
        weights = np.full(self.n_rows, self.unit / unit)
        for each in (source.weights, None if multiples is None else source.select(multiples)):
            weights *= 1.0 if each is None else each
        other.source, other.unit = replace(source, weights=weights), unit
        other.total_weight = total_weight
        return other

    def with_slots(self, slots: Slots) -> "Design":
        """The same rows, with their columns numbered or centred otherwise."""
        other = copy.copy(self)
        vars(other).pop("has_long_tail", None)
        other._set_slots(slots)
        return other

    def on_slots(self, slots: np.ndarray) -> "Design":
        """The same sparse rows without the other slots. These rise, and hold the leading ones."""
        columns, counts, squares = self.columns[slots], self.counts[slots], self.squares[slots]
        tier_ends = slots.searchsorted(self.tier_ends)
        some = self.with_slots(Slots(columns, counts, squares, self.centres, tier_ends))
        some.n_entries, some.skips_columns = int(counts[1:].sum()), True
        return some

    def uncentred(self) -> "Design":
        """The same slots with the columns as given, for the methods as published."""
        if not self.centres.any():
            return self
        plain = copy.copy(self)
        plain.squares = self.squares.copy()
        plain.squares[: len(self.centres)] += self.n_rows * self.centres**2
        plain.centres = np.zeros_like(self.centres) if self.dense else self.centres[:1]
        if not self.dense:
            slots, plain.counts = slice(1, len(self.centres)), self.counts.copy()
            plain.counts[slots] = _sums_of(_gather_stats(self.source)[0], self.columns[slots])[0]
        return plain


def _sums_of(stats: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """These sparse columns' counts, totals and squares."""
    return stats.reshape(len(stats), -1, 4)[:, columns, :3].sum(axis=0).T


def _centred(totals: np.ndarray, squares: np.ndarray, n_rows: int) -> np.ndarray:
    return np.maximum(squares - totals * (totals / n_rows), _LOST_SPREAD * squares)


def _gather_stats(source: Source, origins: np.ndarray | None = None) -> tuple[np.ndarray, int, int]:
    """Return each worker's statistics, the longest row, and the harmless Findings."""
    size = 4 * (source.n_columns + 4)  # four fields, and cache lines between the workers'
    require_memory(8 * size, f"the statistics of {source.n_columns:,} columns")
    n_workers = min(source.n_threads, 1 + source.nbytes // 2 // (8 * size))  # within half of X
    count = kernels.gather_stats
    can_sort = source.indices is not None and max(source.n_rows, source.n_columns) < 2**32
    if can_sort and source.n_threads >= _SORTING_COST * n_workers:
        count, n_workers = kernels.gather_stats_in_bands, 1
    # Where most columns may be unused, their statistics are best never touched.
    if source.n_columns > source.n_stored:
        stats = kernels.allocate((n_workers, size), zeros=True)
    else:
        stats = kernels.filled((n_workers, size), 0.0, source.n_threads)
    findings, longest_row = count(source.compiled, origins, stats)
    if findings & kernels.Finding.BAD_INDPTR:
        raise ValueError(BAD_INDPTR)
    if findings & kernels.Finding.BAD_INDEX:
        raise ValueError(bad_index(source.n_columns))
    return stats, longest_row, findings


def _check_only(source: Source) -> None:
    origins = np.zeros(source.n_columns) if source.is_dense else None
    if not np.isfinite(_gather_stats(source, origins)[0]).all():
        raise source.explain_non_finite()


def _summed_duplicates(source: Source, X: Any) -> Source:
    check_sparse_structure(X)
    canonical = type(X)((X.data, X.indices, X.indptr), shape=X.shape, copy=True)
    canonical.sum_duplicates()
    summed = Source.of(canonical)
    return replace(source, values=summed.values, indices=summed.indices, indptr=summed.indptr)
