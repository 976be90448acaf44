# A compact copy of sparse rows, shuffled once and cut into blocks: one for each worker and round.
#
# Each entry names a record in its worker's copy of the model. That copy holds the frequent slots,
# a spare record for the padding, and a *buffer* with a record for each rare slot of the block.
# Every slot has one worker as its *owner*, who fills those records before a round and collects
# their changes after it.
#
# Rows of a block that share a rare slot must share its record. With one each, they would all
# correct the same error at once, and do so again in every epoch.

cdef enum:
    # Slots are owned in turn, this many at a time: a cache line of each array of the model.
    OWNED_SLOTS = 8
    # Records of a buffer that lie together and have one owner: four cache lines, with one output.
    BUFFER_RUN = 16
    # Entries that may be read beyond the last, to prefetch their records. A wide record
    # takes longer to work on, so fewer will do.
    ENTRIES_AHEAD = 192
    WIDE_ENTRIES_AHEAD = 96


cdef struct Blocks:
    int n_workers
    double per_worker           # 1 / n_workers
    int n_rounds
    int64_t n_copied            # slots; the spare record follows them
    bint has_buffers            # whether there are other slots
    # Block number worker x n_rounds + round has the positions from its bound to the next.
    const int64_t* bounds
    int64_t* starts             # of the entries, at position + block
    double* weights             # by position; NULL for ones
    char* records               # each entry's, in `record_bytes`, lowest byte first
    char* values
    int record_bytes
    int value_bytes             # 0 if all values are 1
    bint borrows                # whether they stay in X, and are read from there row by row
    const int32_t* order        # the row at each position
    int32_t* buffer_slots       # by block, and within it by owner
    int64_t* buffer_starts      # n_workers + 1 for each block


cdef struct Partitioning:
    Blocks blocks
    Matrix X
    const int64_t* room         # entries before each position, at most
    int64_t* fullest            # each block's most records of one owner
    double* scratch
    int64_t scratch_size
    int index_bits
    Claims claims
    Counter buffers_used


# The slots go to the owners a cache line at a time, in *laps* of one line for each owner. Addresses
# that are an even number of lines apart compete for a few of the cache's sets. So one owner's
# lines, and its runs in a buffer, are kept an odd number of lines apart.

cdef inline int32_t laps_in(const Blocks* blocks, int32_t lines) noexcept nogil:
    """lines // n_workers, without a division."""
    return <int32_t>((lines + 0.5) * blocks.per_worker)


cdef inline int owner_of(const Blocks* blocks, int64_t slot) noexcept nogil:
    cdef int32_t line = slot // OWNED_SLOTS
    if not blocks.n_workers & 1:
        line += laps_in(blocks, line)
    return line - laps_in(blocks, line) * blocks.n_workers


cdef inline int64_t owned_line(const Blocks* blocks, int owner, int64_t lap) noexcept nogil:
    """The first slot of the owner's line in a lap."""
    cdef uint32_t n_workers = blocks.n_workers, behind = 0 if n_workers & 1 else lap % n_workers
    return OWNED_SLOTS * (lap * n_workers + (owner + n_workers - behind) % n_workers)


cdef inline int64_t buffer_record(const Blocks* blocks, int owner, int64_t number) noexcept nogil:
    """An owner has the same places in every round, so that owners need not wait for each other."""
    cdef int64_t run = 1 + (number // BUFFER_RUN) * (blocks.n_workers | 1) + owner
    return blocks.n_copied + BUFFER_RUN * run + number % BUFFER_RUN


cdef int64_t shuffle_span(
    const Matrix* X, uint64_t key, int64_t first, int32_t* order, int64_t* room
) noexcept nogil:
    """Fill in a span of positions; return the entries that they need."""
    cdef int64_t rows[CHUNK]
    cdef int64_t total = 0, stop = min(first + SLOT_BLOCK, X.n_rows), position = first
    cdef int at
    while position < stop:
        for at in range(shuffled_rows(key, position, X.n_rows, rows)):
            total += whole_lanes(count_entries(X, rows[at]) + X.n_leading)
            order[position + at], room[position + at + 1] = rows[at], total
        position += CHUNK
    return total


cdef void cut_span(
    int64_t* room, int64_t first, int64_t stop, int64_t before, double blocks_per_entry,
    int64_t* bounds, int64_t n_blocks,
) noexcept nogil:
    """Add the entries `before` a span to its room, and note the blocks that begin in it."""
    cdef int64_t position, block = <int64_t>(before * blocks_per_entry) + 1
    for position in range(first + 1, stop + 1):
        room[position] += before
        while block < n_blocks and room[position] * blocks_per_entry >= block:
            bounds[block] = position
            block += 1


cdef tuple shuffle_rows(const Matrix* X, uint64_t key, int64_t n_blocks):
    """Return the row at each position, the most entries before it, and the blocks' bounds."""
    order_array, room_array = allocate([X.n_rows], np.int32), allocate([X.n_rows + 1], np.int64)
    cdef int64_t n_spans = count_blocks(X.n_rows), span
    before = np.zeros(n_spans + 1, dtype=np.int64)
    cdef int32_t* order = <int32_t*>memory_of(order_array, np.int32, 0, True)
    cdef int64_t* room = <int64_t*>memory_of(room_array, np.int64, 0, True)
    cdef int64_t* totals = <int64_t*>memory_of(before, np.int64, 0, True)
    cdef int team = team_for(X.n_rows, X.n_threads)
    for span in prange(n_spans, nogil=True, num_threads=team, schedule="static"):
        totals[span + 1] = shuffle_span(X, key, span * SLOT_BLOCK, order, room)
    before.cumsum(out=before)
    room[0], bound_array = 0, np.zeros(n_blocks + 1, dtype=np.int64)
    cdef int64_t* bounds = <int64_t*>memory_of(bound_array, np.int64, 0, True)
    cdef double blocks_per_entry = <double>n_blocks / max(totals[n_spans], 1)
    for span in prange(n_spans, nogil=True, num_threads=team, schedule="static"):
        cut_span(
            room, span * SLOT_BLOCK, min((span + 1) * SLOT_BLOCK, X.n_rows), totals[span],
            blocks_per_entry, bounds, n_blocks,
        )
    bounds[n_blocks] = X.n_rows
    return order_array, room_array, bound_array


cdef inline void store_row(const Blocks* blocks, int64_t start, Row row) noexcept nogil:
    cdef int64_t at
    cdef uint64_t low, high
    cdef int n_bytes = blocks.record_bytes
    cdef int value_bytes = 0 if blocks.borrows else blocks.value_bytes
    cdef char* records = blocks.records + start * n_bytes
    cdef char* values = blocks.values + start * value_bytes
    for at in range(4):
        row.slots[row.length + at], row.values[row.length + at] = blocks.n_copied, 0.0
    for at in range(0, row.length, 4):
        if value_bytes == 4:
            lanes_narrow(<float*>values + at, lanes_collect(row.values + at))
        elif value_bytes == 8:
            lanes_store(<double*>values + at, lanes_collect(row.values + at))
        low = row.slots[at] | <uint64_t>row.slots[at + 1] << (8 * n_bytes)
        high = row.slots[at + 2] | <uint64_t>row.slots[at + 3] << (8 * n_bytes)
        memcpy(records + at * n_bytes, &low, 8)
        # No byte beyond the row is written: another thread may be copying the next block.
        if n_bytes == 2:
            memcpy(records + at * 2 + 4, &high, 4)
        elif n_bytes == 3:
            memcpy(records + at * 3 + 6, &high, 6)
        else:
            memcpy(records + at * 4 + 8, &high, 8)


cdef struct BufferEntry:
    int32_t slot                # plus 1, so that 0 marks a free entry
    int32_t record


cdef struct BufferIndex:
    # A hash table from a slot to its record in one block's buffer.
    BufferEntry* entries
    int bits                    # of a position in it
    int64_t* counts             # of each owner's records
    int32_t* slots              # in the order in which they got a record
    int64_t n_slots


cdef inline int32_t record_for(
    const Blocks* blocks, BufferIndex* index, int32_t slot
) noexcept nogil:
    cdef uint32_t at = <uint32_t>slot * GOLDEN_RATIO >> (32 - index.bits)
    while index.entries[at].slot != slot + 1 and index.entries[at].slot:
        at = (at + 1) & ((1u << index.bits) - 1)
    cdef int owner
    if not index.entries[at].slot:
        owner = owner_of(blocks, slot)
        index.entries[at] = BufferEntry(slot + 1, buffer_record(blocks, owner, index.counts[owner]))
        index.counts[owner] += 1
        index.slots[index.n_slots] = slot
        index.n_slots += 1
    return index.entries[at].record


cdef inline void move_to_buffer(const Blocks* blocks, Row row, BufferIndex* index) noexcept nogil:
    """Point the entries that are not copied at the buffer."""
    # They are listed first, without a branch that would be mispredicted. A new slot never takes
    # the place of one that is still to be read.
    cdef int32_t* rare = index.slots + index.n_slots
    cdef int64_t at, count = 0, entry
    for at in range(row.length):
        rare[count] = at
        count += row.slots[at] >= blocks.n_copied
    for at in range(count):
        entry = rare[at]
        row.slots[entry] = record_for(blocks, index, row.slots[entry])


cdef void copy_block(Partitioning* job, int64_t block, double* scratch) noexcept nogil:
    cdef Blocks blocks = job.blocks
    cdef const Matrix* X = &job.X
    cdef Row row = new_row(X, scratch)
    cdef int64_t* counts = <int64_t*>(scratch + row_size(X))
    cdef BufferIndex index
    index.entries, index.bits = <BufferEntry*>(counts + blocks.n_workers), job.index_bits
    index.counts, index.n_slots = counts, 0
    index.slots = <int32_t*>(index.entries + (<int64_t>1 << index.bits))
    cdef int64_t first = blocks.bounds[block], stop = blocks.bounds[block + 1]
    cdef int64_t start = job.room[first]
    cdef int64_t ahead = RUN if X.row_length < SHORT_ROW else 1, position, i
    cdef bint has_values = blocks.value_bytes and not blocks.borrows
    memset(counts, 0, <char*>index.slots - <char*>counts)
    for position in range(first, stop):
        i = blocks.order[min(position + CHUNK, stop - 1)]
        if not X.n_fields:
            prefetch_start(X, i)
            prefetch_row(X, blocks.order[min(position + ahead, stop - 1)], has_values)
        elif i % RUN == 0:  # in each field, the rows of a run share a cache line
            prefetch_row(X, i, has_values)
        i = blocks.order[position]
        blocks.starts[position + block] = start
        if blocks.weights != NULL:
            blocks.weights[position] = X.weights[i]
        if X.skips_columns:
            read_sparse_row(X, i, &row, True)
        elif has_values:
            read_sparse_row(X, i, &row, False)
        else:
            read_slots(X, i, &row)
        if blocks.has_buffers:
            move_to_buffer(&blocks, row, &index)
        store_row(&blocks, start, row)
        start += whole_lanes(row.length)
    blocks.starts[stop + block] = start

    cdef int64_t* buffer_starts = blocks.buffer_starts + block * (blocks.n_workers + 1)
    cdef int owner
    buffer_starts[0] = counter_claim(&job.buffers_used, index.n_slots)
    for owner in range(blocks.n_workers):
        job.fullest[block] = max(job.fullest[block], counts[owner])
        buffer_starts[owner + 1] = buffer_starts[owner] + counts[owner]
        counts[owner] = buffer_starts[owner]
    for position in range(index.n_slots):
        owner = owner_of(&blocks, index.slots[position])
        blocks.buffer_slots[counts[owner]] = index.slots[position]
        counts[owner] += 1


cdef void copy_blocks(void* partitioning, int worker) noexcept nogil:
    cdef Partitioning* job = <Partitioning*>partitioning
    cdef int64_t block, last
    while claim(&job.claims, 1, &block, &last):
        copy_block(job, block, job.scratch + worker * job.scratch_size)


cdef class Partition:
    """Sparse rows in blocks of about as many entries each. Fits of any targets may share it."""

    cdef Blocks blocks
    cdef readonly object order, bounds, starts, weights, buffer_starts, buffer_slots
    cdef readonly int64_t n_records, n_bytes
    cdef int64_t borrowed_size, fullest_buffer  # doubles of a row; one owner's records in a buffer
    cdef tuple arrays

    def __init__(
        self, Problem problem not None, uint64_t key, int n_workers, int n_rounds, int64_t n_copied,
        int value_bytes, bint borrows,
    ):
        cdef const Matrix* X = &problem.X
        if X.is_dense or n_copied % OWNED_SLOTS or value_bytes not in (0, 4, 8):
            raise ValueError("A partition needs sparse rows, lines of slots, and floats or ones.")
        if X.n_leading > 1 and (borrows or not value_bytes) or borrows and value_bytes != 8:
            raise ValueError("Centred values must be copied, and borrowed ones read as doubles.")
        if borrows and (X.skips_columns or X.n_fields):
            raise ValueError("Only whole rows of a CSR matrix can be borrowed.")
        cdef Partitioning job
        cdef Blocks* blocks = &job.blocks
        cdef int64_t n_blocks = n_workers * n_rounds, has_buffers = n_copied < X.n_slots
        self.order, room, self.bounds = shuffle_rows(X, key, n_blocks)
        n_entries = int(room[-1])
        largest = int(np.diff(room[self.bounds]).max())
        blocks.n_workers, blocks.n_rounds, blocks.n_copied = n_workers, n_rounds, n_copied
        blocks.per_worker = 1.0 / n_workers
        last_record = buffer_record(blocks, n_workers, largest) if has_buffers else n_copied
        if last_record >= 2**31:
            raise ValueError(f"A row has too many entries to share among {n_workers} threads.")
        blocks.record_bytes = max(2, (int(last_record).bit_length() + 7) // 8)
        blocks.value_bytes, blocks.has_buffers, blocks.borrows = value_bytes, has_buffers, borrows
        self.borrowed_size = borrows * X.row_capacity

        records = allocate([(n_entries + 2 * ENTRIES_AHEAD) * blocks.record_bytes], np.uint8)
        values = np.ones(4, np.float32)
        if value_bytes and not borrows:
            values = allocate([n_entries], f"f{value_bytes}")
        self.starts = allocate([X.n_rows + n_blocks], np.int64)
        self.weights = None if X.weights == NULL else allocate([X.n_rows])
        self.buffer_slots = allocate([buffer_entries(X, n_copied)], np.int32)
        self.buffer_starts = np.empty((n_blocks, n_workers + 1), dtype=np.int64)
        self.arrays, self.n_bytes = (records, values), records.nbytes + values.nbytes
        blocks.bounds = <const int64_t*>memory_of(self.bounds, np.int64, 0)
        blocks.starts = <int64_t*>memory_of(self.starts, np.int64, 0, True)
        blocks.weights = writing(self.weights, 0)
        blocks.records = <char*>memory_of(records, np.uint8, 0, True)
        blocks.values = <char*>memory_of(values, values.dtype, 0, True)
        blocks.buffer_slots = <int32_t*>memory_of(self.buffer_slots, np.int32, 0, True)
        blocks.buffer_starts = <int64_t*>memory_of(self.buffer_starts, np.int64, 0, True)

        cdef int team = pass_team(X, 1)
        job.X, job.buffers_used.value = problem.X, 0
        blocks.order = <const int32_t*>memory_of(self.order, np.int32, 0)
        job.room = <const int64_t*>memory_of(room, np.int64, 0)
        # The index of a buffer stays under half full.
        job.index_bits = has_buffers * int(2 * min(largest, X.n_slots)).bit_length()
        index_size = n_workers + (<int64_t>1 << job.index_bits) + has_buffers * (largest // 2 + 1)
        job.scratch_size = padded(row_size(X) + index_size)
        scratch = allocate([team * job.scratch_size])
        job.scratch = writing(scratch, 0)
        fullest = np.zeros(n_blocks, dtype=np.int64)
        job.fullest = <int64_t*>memory_of(fullest, np.int64, 0, True)
        at_once = team * (1 + SLICE_WORK // (1 + largest))
        run_team(copy_blocks, &job, &job.claims, team, n_blocks, at_once)
        self.blocks = job.blocks
        self.fullest_buffer = fullest.max()
        self.n_records = buffer_record(blocks, 0, round_up(self.fullest_buffer, BUFFER_RUN))

    def by_position(self, by_row, int n_threads):
        """An array with a number or a line for each row, in the order of the positions."""
        cdef int64_t n_rows = len(self.order), width = by_row.size // n_rows, position, k
        cdef const int32_t* order = <const int32_t*>memory_of(self.order, np.int32, 0)
        cdef const double* source = reading(by_row, n_rows)
        out = allocate(by_row.shape)
        cdef double* target = writing(out, 0)
        cdef int team = team_for(n_rows, n_threads)
        for position in prange(n_rows, nogil=True, num_threads=team, schedule="static"):
            for k in range(width):
                target[position * width + k] = source[order[position] * width + k]
        return out

    def in_lanes(self, arrays, int n_threads):
        """Arrays with a number for each row, side by side in the order of the positions."""
        cdef int64_t n_rows = len(self.order), width = len(arrays), position, k
        cdef const int32_t* order = <const int32_t*>memory_of(self.order, np.int32, 0)
        table, out = np.empty(width, np.uintp), allocate([n_rows, width])
        cdef const double** sources = <const double**>memory_of(table, np.uintp, 0, True)
        for k in range(width):
            sources[k] = reading(arrays[k], n_rows)
        cdef double* target = writing(out, 0)
        cdef int team = team_for(n_rows * width, n_threads)
        for position in prange(n_rows, nogil=True, num_threads=team, schedule="static"):
            for k in range(width):
                target[position * width + k] = sources[k][order[position]]
        return out

    def by_row(self, by_position, int n_threads, bint by_lane=False):
        """An array with a line for each position, in the order of the rows.

        With `by_lane` it is in Fortran order.
        """
        cdef int64_t n_rows = len(self.order), width = by_position.shape[1], position, k
        cdef const int32_t* order = <const int32_t*>memory_of(self.order, np.int32, 0)
        cdef const double* source = reading(by_position, n_rows * width)
        cdef int64_t down = 1 if by_lane else width, across = n_rows if by_lane else 1
        out = allocate([width, n_rows] if by_lane else [n_rows, width])
        cdef double* target = writing(out, 0)
        cdef int team = team_for(n_rows * width, n_threads)
        for position in prange(n_rows, nogil=True, num_threads=team, schedule="static"):
            for k in range(width):
                target[order[position] * down + k * across] = source[position * width + k]
        return out.T if by_lane else out


cdef int64_t buffer_entries(const Matrix* X, int64_t n_copied) noexcept nogil:
    cdef int64_t slot, total = 0
    for slot in prange(
        n_copied, X.n_slots, num_threads=team_for(X.n_slots - n_copied, X.n_threads)
    ):
        total += <int64_t>X.counts[slot]
    return total
