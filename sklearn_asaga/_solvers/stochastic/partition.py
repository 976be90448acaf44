"""How an epoch on sparse rows is cut into rounds, and which columns each worker copies.

A column that all threads wrote to would spend its time moving between their caches. So workers
step on copies, and meet a few times an epoch to merge the columns that have changed enough.
"""

from dataclasses import dataclass

import numpy as np

from ..._problem import Design

# Slots are merged in whole cache lines.
_LINE = 8
# An epoch needs this many rounds to apply the mean-gradient term smoothly.
_FEWEST_ROUNDS = 8
# The rounds of up to two workers, if the blocks stay large enough.
_USUAL_ROUNDS = 16
# With more workers a row misses more of the other rows' steps, so they merge more often.
_MANY_WORKERS_ROUNDS = 64
# On wide data with buffers, large blocks cost epochs. So an epoch has up to this many rounds.
_WIDE_ROUNDS = 128
# Those further rounds must leave a block about this many entries.
_AMPLE_BLOCK = 2**14
# The entries x classes that a block needs to outlast a barrier.
_SMALLEST_BLOCK = 2**12
# A larger block would keep Ctrl-C waiting.
_LARGEST_BLOCK = 2**24
# Entries x classes of an epoch from which a second worker pays for its merges.
_LEAST_SHARED_WORK = 2**17
# A column waits for about this many rows to touch it before it is merged.
_TOUCHES_PER_MERGE = 2
# A lock-free exchange, or a wide record, costs three times as much as a plain merge. Where a long
# tail is copied, that is as much as the steps cost. Its rows hardly disturb each other, so a column
# can wait for this many.
_TOUCHES_PER_TAIL_EXCHANGE = 8
# A record in a buffer costs as much as merging this many copies of a column.
_BUFFER_COST = 2
# The bytes that all copies together may always take.
_FREE_BYTES = 2**24
# Beyond that, they may take this share of X's bytes.
_COPIES_SHARE = 0.25
# Up to this many workers copy all columns if they can. Their blocks are few, and with buffers the
# same rows would meet in a round again and again.
_FEW_WORKERS = 4
# Rows of this many entries are read from anywhere in X about as fast as from a stream.
_LONG_ROW = 128
# With fewer entries than this to a column, the model leaves no room in the size of X for values.
_ENTRIES_PER_SLOT = 32
# Reading rows in batches delays their steps, which costs epochs on fewer rows than this.
_MANY_ROWS = 16384
# Wide records leave the cache sooner, and can be fetched ahead only for rows that lie in order.
_MANY_WIDE_ROWS = 8192
# On rows of at most this many entries, solving for one at a time costs more than those epochs.
_TINY_ROW = 32
# That holds from this many rows on.
_SOME_ROWS = 2048
# Only rows of at most this many entries, on average, are read in batches.
_LONGEST_BATCHED_ROW = 127
# The rows of a batch fill a vector register.
_BATCH = 4
# Rows keep their order within a chunk of this many entries, so that memory is read as a stream.
_CHUNK_ENTRIES = 4096
# With fewer chunks than this, the order changes too little between epochs.
_FEWEST_CHUNKS = 1024
# If most columns are rare, longer chunks than this many rows multiply the epochs.
_LONG_TAIL_CHUNK = 8


@dataclass(frozen=True)
class Plan:
    n_workers: int
    n_copied: int  # slots; a worker gets the others that its block needs in a buffer
    tier_ends: np.ndarray  # slots below tier_ends[t] are merged after every 2^t rounds

    @property
    def n_rounds(self) -> int:
        return 2 ** (len(self.tier_ends) - 1)


def _whole_lines(n_slots: float) -> int:
    return -(-int(n_slots) // _LINE) * _LINE


def _slots_in(design: Design, n_rows: float) -> int:
    """How many slots are in about `n_rows` rows or more."""
    if n_rows <= 1:
        return _whole_lines(design.n_slots)
    tier = round(np.log2(design.n_rows / n_rows)) - 1
    return _whole_lines(design.tier_ends[min(tier, len(design.tier_ends) - 1)] if tier >= 0 else 0)


def _work(design: Design, width: int) -> int:
    return (design.n_entries + design.n_rows) * width


def useful_workers(design: Design, width: int, offered: int) -> int:
    """As many as have more to do in a round than to wait for each other.

    Fewer rounds would leave room for more workers, but cost more epochs than those make up for.
    """
    work = _work(design, width)
    if work < _LEAST_SHARED_WORK:
        return 1
    return min(offered, max(2, work // (_MANY_WORKERS_ROUNDS * _SMALLEST_BLOCK)))


def borrows_values(design: Design) -> bool:
    """Whether the blocks leave their values in X, which saves memory."""
    is_long = design.n_entries >= _LONG_ROW * design.n_rows and len(design.centres) <= 1
    is_wanted = is_long and design.n_entries < _ENTRIES_PER_SLOT * design.n_slots
    return is_wanted and not (design.skips_columns or design.source.table)


def _count_rounds(design: Design, width: int, n_workers: int) -> int:
    work = _work(design, width) / n_workers
    wanted = min(_USUAL_ROUNDS, work / _SMALLEST_BLOCK) if n_workers <= 2 else _MANY_WORKERS_ROUNDS
    if design.is_wide and n_workers > _FEW_WORKERS:
        wanted = max(wanted, min(work / _AMPLE_BLOCK, _WIDE_ROUNDS))
    return 2 ** int(np.ceil(np.log2(max(wanted, _FEWEST_ROUNDS, work / _LARGEST_BLOCK))))


def _count_copied(design: Design, width: int, n_workers: int, n_rounds: int) -> int:
    worth_it = _whole_lines(design.n_slots)
    if n_workers <= 2:
        return worth_it
    if n_workers > _FEW_WORKERS:
        worth_it = _slots_in(design, n_workers * n_rounds / _BUFFER_COST)
    room = max(_FREE_BYTES, _COPIES_SHARE * design.source.nbytes) / n_workers
    return min(worth_it, _whole_lines(room / (8 * (2 if width == 1 else 1 + width // 2))))


def plan_rounds(design: Design, width: int, n_workers: int, lock_free: bool) -> Plan:
    n_rounds = _count_rounds(design, width, n_workers)
    merges = n_rounds >> np.arange(n_rounds.bit_length())
    waits_long = (lock_free or width > 1) and design.has_long_tail and n_workers <= _FEW_WORKERS
    touches = _TOUCHES_PER_TAIL_EXCHANGE if waits_long else _TOUCHES_PER_MERGE
    # A tier begins where the one above would be merged too often for its touches.
    ends = [_slots_in(design, touches * count / 2) for count in merges[:-1]]
    tier_ends = np.array([*ends, _whole_lines(design.n_slots)])
    return Plan(n_workers, _count_copied(design, width, n_workers, n_rounds), tier_ends)


def plan_chunks(design: Design, width: int) -> tuple[int, int]:
    """The rows of a batch, and the number of chunks that an epoch shuffles."""
    n_rows, n_entries = design.n_rows, design.n_entries
    has_many = n_rows >= (_MANY_ROWS if width == 1 else _MANY_WIDE_ROWS)
    longest = _LONGEST_BATCHED_ROW if has_many else _TINY_ROW * (n_rows >= _SOME_ROWS)
    batch_size = _BATCH if n_entries <= longest * n_rows else 1
    # Few rows stay in the cache, so they can be shuffled one by one, which saves epochs.
    n_chunks = n_rows
    if has_many or batch_size > 1:
        n_chunks = max(n_entries // _CHUNK_ENTRIES, _FEWEST_CHUNKS)
    n_chunks = max(n_chunks, design.has_long_tail * n_rows // _LONG_TAIL_CHUNK)
    return batch_size, min(n_chunks, n_rows)
