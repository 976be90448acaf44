"""What each kernel's call moves between cores and from memory, counted from its real plan.

A transfer is counted whenever a cache line passes from one worker to another, although a line that
has left the first one's cache by then costs less.
"""

from dataclasses import dataclass

import numpy as np

from benchmarks.forecast.units import own_cache_bytes
from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem import Design, LocalObjective
from sklearn_asaga._solvers.stochastic.row_method import RowMethod
from sklearn_asaga._solvers.stochastic.sync_saga import SyncSaga

LINE, _STATS, _SORTED_ENTRY = 64, 32, 16  # bytes
# Arrays of the size of the model that an epoch's first and last merges read or write.
_MODEL_ARRAYS = 16
# Rows that a thread claims at once from a shared counter, in a published epoch.
_EPOCH_CLAIM = 64


@dataclass
class Traffic:
    n_bytes: float = 0.0  # streamed from or to memory
    overlapped: float = 0.0  # transfers that other work hides in part
    waited: float = 0.0  # transfers that a thread stands still for
    hottest: float = 0.0  # transfers of the line that has the most
    atomics: float = 0.0
    imbalance: float = 1.0  # the busiest worker's work over the mean
    by_rows: float = 0.0  # transfers for a published step's atomic additions


def column_stats(design: Design, n_workers: int) -> Traffic:
    stats = _STATS * design.n_features * n_workers
    return Traffic(design.source.nbytes + 2 * stats, stats / LINE)


def stats_in_bands(design: Design) -> Traffic:
    """A line of sorted entries goes to its band's worker, and is taken back for the next turn."""
    stats, columns = _STATS * design.n_features, design.columns[1:].tolist()
    bands = [kernels.band_of(column, design.n_threads) for column in columns]
    by_band = np.bincount(bands, design.counts[1:], design.n_threads)
    return Traffic(
        n_bytes=design.source.nbytes + 2 * stats,
        overlapped=2 * (stats + _SORTED_ENTRY * design.n_entries) / LINE,
        imbalance=by_band.max() / by_band.mean(),
    )


def _copied_bytes(method: SyncSaga) -> int:
    return method.partition.n_bytes + method.partition.buffer_slots.nbytes + 16 * len(method.memory)


def partition(method: SyncSaga) -> Traffic:
    design = method.objective.design
    # New pages are cleared before they are written, and every thread reads the columns' slots.
    numbering = design.slot_of.nbytes / LINE * design.n_threads
    return Traffic(design.source.nbytes + 2 * _copied_bytes(method), numbering)


def rounds(method: SyncSaga) -> Traffic:
    """A line of a copy or a buffer goes to its owner and back once for each merge."""
    plan, width = method.plan, method.objective.width
    lines_per_record = 8 * (2 if width == 1 else width + 4) / LINE
    copied = np.diff(np.minimum(plan.tier_ends, plan.n_copied), prepend=0)
    merges = plan.n_rounds >> np.arange(len(copied))
    on_buffers = np.diff(method.partition.buffer_starts)
    lines = plan.n_workers * (copied @ merges) * lines_per_record
    lines += np.ceil(on_buffers * lines_per_record).sum()
    by_owner, memory = on_buffers.sum(axis=0), method.memory.nbytes
    rows = _copied_bytes(method) + method.borrows * method.objective.design.source.values.nbytes
    return Traffic(
        n_bytes=rows + 2 * memory + _MODEL_ARRAYS * method.rounds.point.nbytes,
        overlapped=2 * lines + memory / LINE,
        hottest=2 * plan.n_rounds,
        imbalance=by_owner.max() / by_owner.mean() if by_owner.any() else 1.0,
    )


def sweep(objective: LocalObjective, reads_point: bool, sums_gradient: bool) -> Traffic:
    design, width = objective.design, objective.width
    traffic = Traffic(24 * design.n_rows * width)
    if reads_point or sums_gradient:
        traffic.n_bytes += design.source.nbytes
    if reads_point:
        everywhere = 8 * width * design.n_slots / LINE * design.n_threads
        traffic.overlapped += min(everywhere, design.n_entries)
    if sums_gradient:
        n_private = min(kernels.private_cells(objective.compiled) // width, design.n_slots)
        shared = design.counts[n_private:]
        partials = 8 * width * n_private * design.n_threads
        traffic.n_bytes += 2 * partials
        # The other slots' entries go to their band's worker, as in `stats_in_bands`.
        traffic.overlapped += (partials + 2 * _SORTED_ENTRY * shared.sum()) / LINE
    return traffic


def published_epoch(method: RowMethod) -> Traffic:
    """Each entry adds to its coefficient and its gradient sum, and two slots share a line.

    One thread too has to fetch the rare slots from afar, so for them a transfer adds nothing.
    """
    design = method.objective.design
    entries, claims = design.counts.sum(), design.n_rows / _EPOCH_CLAIM
    cached = design.counts[: 2 * own_cache_bytes() // LINE].sum()
    # A line that another thread's row wants within the two steps from its prefetch to its write is
    # lost again. A row's reads overlap, but each atomic write waits.
    by_line = np.add.reduceat(design.counts, np.arange(0, design.n_slots, 2))
    lost = by_line @ np.minimum(2 * (design.n_threads - 1) * by_line / design.n_rows, 1.0)
    return Traffic(
        n_bytes=design.source.nbytes + 3 * LINE * design.n_rows,
        waited=claims + lost,
        by_rows=cached,
        hottest=design.counts[:2].sum(),
        atomics=2 * entries + design.n_rows + claims,
    )
