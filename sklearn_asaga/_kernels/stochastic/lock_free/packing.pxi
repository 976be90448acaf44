# Rows in the form that the row step reads: hot entries, then cold ones, each padded to whole
# lanes. A fit packs all rows once, in shuffled order, or each row as it comes to it.

cdef enum:
    # A block of the arena holds at least this many of the longest row, which bounds the waste.
    ROWS_PER_BLOCK = 8
    SMALLEST_BLOCK = 1 << 16


cdef struct Packed:
    # Followed by the hot values, the cold values, the hot offsets and the cold offsets.
    double target
    double weight
    int64_t index
    int32_t n_hot
    int32_t n_cold


cdef struct Entries:
    char* values
    uint32_t* offsets   # 4 x slot, which an address can use as it is
    int64_t length


cdef struct Packer:
    Matrix X
    const double* targets
    int64_t n_hot       # slots below it are hot
    bint single         # values are packed as float32


cdef inline int64_t packed_bytes(int64_t length, bint single) noexcept nogil:
    """The most that a row with this many entries takes, however they are split."""
    return sizeof(Packed) + (whole_lanes(length) + 4) * (12 - 4 * single)


cdef inline Entries hot_entries(const Packed* row, bint single) noexcept nogil:
    cdef Entries entries
    cdef int64_t n_values = whole_lanes(row.n_hot) + whole_lanes(row.n_cold)
    entries.values = <char*>(row + 1)
    entries.offsets = <uint32_t*>(entries.values + n_values * (8 - 4 * single))
    entries.length = row.n_hot
    return entries


cdef inline Entries cold_entries(const Packed* row, bint single) noexcept nogil:
    cdef Entries entries = hot_entries(row, single)
    entries.values += whole_lanes(row.n_hot) * (8 - 4 * single)
    entries.offsets += whole_lanes(row.n_hot)
    entries.length = row.n_cold
    return entries


cdef inline Lanes four_values(Entries entries, int64_t at, bint single) noexcept nogil:
    if single:
        return lanes_widen(<const float*>entries.values + at)
    return lanes_load(<const double*>entries.values + at)


cdef inline void split_row(Row* row, Row* cold_row, int32_t n_hot) noexcept nogil:
    """Move the cold entries to their own list, without a branch that would be mispredicted."""
    cdef Row hot = row[0], cold = cold_row[0]
    cdef int64_t at, n_cold = 0
    cdef int32_t slot
    cdef double value
    for at in range(hot.length):
        slot = hot.slots[at]
        value = hot.values[at]
        hot.slots[at - n_cold] = slot
        hot.values[at - n_cold] = value
        cold.slots[n_cold] = slot
        cold.values[n_cold] = value
        n_cold += slot >= n_hot
    row.length -= n_cold
    cold_row.length = n_cold


cdef inline void pack_entries(Row row, int32_t spare, Entries out, bint single) noexcept nogil:
    """Copy a list, padded with zeros in the spare slot."""
    cdef int64_t at
    for at in range(0, row.length, 4):
        pack_offsets(out.offsets + at, row.slots + at, row.length - at, spare)
        if single:
            lanes_narrow(<float*>out.values + at, lanes_first(row.values + at, row.length - at))
        else:
            lanes_store(<double*>out.values + at, lanes_first(row.values + at, row.length - at))


cdef inline void pack_header(const Packer* job, int64_t i, Packed* out) noexcept nogil:
    out.index = i
    out.target = job.targets[i]
    out.weight = weight_of(&job.X, i)
    out.n_cold = 0


cdef inline void prefetch_header(const Packer* job, int64_t i) noexcept nogil:
    prefetch(job.targets + i)
    prefetch_start(&job.X, i)


cdef char* pack_row(const Packer* job, int64_t i, Row* scratch, Packed* out) noexcept nogil:
    """Pack row i with the help of two scratch rows; return where it ends."""
    cdef int32_t slot
    cdef bint single = job.single
    pack_header(job, i, out)
    read_row(&job.X, i, scratch)
    if job.n_hot < job.X.n_slots:
        if job.X.is_dense:
            for slot in range(job.X.n_slots):
                scratch.slots[slot] = slot
        split_row(scratch, scratch + 1, job.n_hot)
        out.n_cold = scratch[1].length
    out.n_hot = scratch.length
    pack_entries(scratch[0], job.n_hot, hot_entries(out, single), single)
    if out.n_cold:
        pack_entries(scratch[1], job.X.n_slots, cold_entries(out, single), single)
    return <char*>(cold_entries(out, single).offsets + whole_lanes(out.n_cold))


cdef struct Packing:
    Packer packer
    uint64_t key
    char* arena
    int64_t* starts     # of the row at each position
    int64_t block       # bytes of the arena that a thread takes at once
    double* scratch     # two rows for each thread, `scratch_size` apart
    int64_t scratch_size
    int64_t* rooms      # where each thread's block is free, on a cache line of its own
    Claims claims
    Counter used


cdef void pack_chunks(void* packing, int worker) noexcept nogil:
    """Pack rows into the arena from room[0] to room[1], and into new blocks when that is full."""
    cdef Packing* job = <Packing*>packing
    cdef double* memory = job.scratch + worker * job.scratch_size
    cdef int64_t* room = job.rooms + worker * padded(2)
    cdef const Matrix* X = &job.packer.X
    cdef int64_t rows[2 * CHUNK]
    cdef int64_t first = 0, upcoming, longest = packed_bytes(X.row_capacity, job.packer.single)
    cdef int count = 0, more, at, ahead = RUN if X.row_length < SHORT_ROW else 1
    cdef Row scratch[2]
    scratch[0] = new_row(X, memory)
    scratch[1] = new_row(X, memory + row_size(X))
    while True:
        # One chunk is known in advance, so that its rows can be prefetched.
        upcoming = counter_claim(&job.claims.cursor, CHUNK)
        more = 0
        if upcoming < job.claims.stop:
            more = shuffled_rows(job.key, upcoming, X.n_rows, rows + count)
        for at in range(count, count + min(more, RUN)):
            prefetch_header(&job.packer, rows[at])
        for at in range(count):
            prefetch_row(X, rows[min(at + ahead, count + more - 1)], True)
            if room[0] + longest > room[1]:
                room[0] = counter_claim(&job.used, job.block)
                room[1] = room[0] + job.block
            job.starts[first + at] = room[0]
            room[0] = (
                pack_row(&job.packer, rows[at], scratch, <Packed*>(job.arena + room[0])) - job.arena
            )
        if more == 0:
            return
        memmove(rows, rows + count, more * sizeof(int64_t))
        first, count = upcoming, more


cdef int64_t packed_size(const Packer* job) noexcept:
    """The most bytes that the packed rows of a sparse design take."""
    cdef int64_t entry = 12 - 4 * job.single
    cdef int64_t row = packed_bytes(job.X.n_leading, job.single) + 3 * entry
    return job.X.n_rows * row + job.X.n_entries * entry


cdef tuple pack_all(const Packer* packer, uint64_t key):
    """Return all rows of a sparse design, packed in shuffled order, and where each starts."""
    cdef Packing job
    cdef const Matrix* X = &packer.X
    cdef int64_t needed = packed_size(packer)
    job.packer, job.key, job.scratch_size = packer[0], key, padded(2 * row_size(X))
    job.used.value = 0
    # With a huge page each, threads do not wait for each other's page faults.
    job.block = max(
        ROWS_PER_BLOCK * packed_bytes(X.row_capacity, packer.single),
        HUGE_PAGE if needed > 4 * X.n_threads * HUGE_PAGE else SMALLEST_BLOCK,
    )
    size = needed * ROWS_PER_BLOCK // (ROWS_PER_BLOCK - 1) + X.n_threads * job.block
    arena, starts = allocate([size], np.uint8), allocate([X.n_rows], np.int64)
    scratch = np.zeros(X.n_threads * job.scratch_size)
    rooms = np.zeros(X.n_threads * padded(2), dtype=np.int64)
    job.arena = <char*>memory_of(arena, np.uint8, 0, True)
    job.starts = <int64_t*>memory_of(starts, np.int64, 0, True)
    job.scratch, job.rooms = writing(scratch, 0), <int64_t*>memory_of(rooms, np.int64, 0, True)
    run_team(
        pack_chunks, &job, &job.claims, X.n_threads, X.n_rows, round_up(slice_rows(X, 1), CHUNK)
    )
    return arena, starts
