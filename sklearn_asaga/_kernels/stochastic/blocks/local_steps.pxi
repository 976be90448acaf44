# A worker's way through the rows of one round.

cdef struct Owned:
    # An owner's sums over its slots, in the metric 1 / (h pace^2).
    double move             # squared: the change of w in this epoch, less its momentum
    double product          # of that with the change before
    double earlier          # squared: the change before


cdef struct WorkerState:
    Stepper stepper
    Wide wide
    Owned owned
    double* values          # of a borrowed row
    int round               # of a lock-free worker's last block


cdef struct Chunk:
    int64_t block
    int64_t first
    int64_t stop


cdef inline int64_t block_at(const LocalSteps* local, int worker, int round) noexcept nogil:
    cdef int64_t n_workers = local.blocks.n_workers
    return random_permuted(local.key, round * n_workers + worker, n_workers * local.blocks.n_rounds)


cdef Chunk chunk_at(const LocalSteps* local, int worker, int round, int64_t number) noexcept nogil:
    """The rows that a worker takes next in a round.

    Rows that always shared a round would repeat each other's errors. So a worker takes chunks from
    all blocks, unless its buffer was filled for one of them.
    """
    cdef const Blocks* blocks = &local.blocks
    cdef int64_t place = <int64_t>round * blocks.n_workers + worker, n_chunks = local.n_chunks
    cdef Chunk chunk
    if blocks.has_buffers:
        chunk.block = block_at(local, worker, round)
        number = random_permuted(random_bits(local.key, place), number, n_chunks)
    else:
        number = random_permuted(
            local.key, place * n_chunks + number, n_chunks * blocks.n_workers * blocks.n_rounds
        )
        chunk.block, number = number // n_chunks, number % n_chunks
    cdef int64_t first = blocks.bounds[chunk.block], stop = blocks.bounds[chunk.block + 1]
    cdef int64_t size = round_up((stop - first + n_chunks - 1) // n_chunks, local.batch_size)
    chunk.first = min(first + number * size, stop)
    chunk.stop = min(chunk.first + size, stop)
    return chunk


cdef inline void prefetch_chunk(const LocalSteps* local, Chunk chunk) noexcept nogil:
    cdef const Blocks* blocks = &local.blocks
    cdef int64_t line, position, start = blocks.starts[chunk.first + chunk.block]
    for line in range(count_lines(8 * (chunk.stop - chunk.first))):
        position = chunk.first + line * DOUBLES_PER_LINE
        prefetch_once(blocks.starts + position + chunk.block)
        prefetch_once(local.targets.values + position * local.targets.width)
        if local.offsets.values != NULL:
            prefetch_once(local.offsets.values + position * local.offsets.width)
        prefetch_to_write(local.memory + position * local.memory_width)
    for line in range(min(BLOCK_LEAD // LINE, 2 * (chunk.stop - chunk.first))):
        prefetch_once(blocks.records + start * blocks.record_bytes + line * LINE)
        if not blocks.borrows:
            prefetch_once(blocks.values + start * blocks.value_bytes + line * LINE)


cdef inline void borrow_row(
    LocalSteps* local, double* values, int64_t start, int64_t position, int64_t following
) noexcept nogil:
    """Lay a row's values out as if they had been copied, and aim the prefetch at the next row."""
    cdef const Matrix* X = &local.X
    cdef const int32_t* order = local.blocks.order
    cdef int64_t stored = stored_row(X, order[position]), first = row_start(X, stored), at
    cdef int64_t length = row_start(X, stored + 1) - first
    values[0] = 1.0
    if X.single:
        for at in range(length):
            values[X.n_leading + at] = (<const float*>X.values)[first + at]
    else:
        memcpy(values + X.n_leading, X.values + 8 * first, 8 * length)
    lanes_store(values + X.n_leading + length, lanes_all(0.0))
    first = row_start(X, stored_row(X, order[min(following, X.n_rows - 1)]))
    local.cursor.values = <const char*>(<uint64_t>values - 8 * start)
    local.cursor.lead = <int64_t>(X.values + first * (8 >> X.single)) - <int64_t>values


cdef void step_through_round(
    const LocalSteps* shared, double* copy, WorkerState* state, int worker, int round
) noexcept nogil:
    # Copies, which the compiler knows that no store to a record changes.
    cdef LocalSteps local = shared[0]
    cdef Stepper own = state.stepper
    cdef Chunk chunk, upcoming = chunk_at(&local, worker, round, 0), later = upcoming
    cdef const int64_t* starts
    cdef int64_t number, following
    cdef int count
    local.cursor.copy, local.cursor.steps = copy, copy + local.steps_at
    # The first pass of this loop only looks ahead.
    upcoming.stop = upcoming.first
    for number in range(1, local.n_chunks + 2):
        chunk, upcoming = upcoming, later
        prefetch_chunk(&local, upcoming)
        if number < local.n_chunks:
            later = chunk_at(&local, worker, round, number)
            prefetch(local.blocks.starts + later.first + later.block)
        while chunk.first < chunk.stop:
            count = min(local.batch_size, chunk.stop - chunk.first)
            starts = local.blocks.starts + chunk.first + chunk.block
            if local.blocks.borrows:
                following = chunk.first + 1 if chunk.first + 1 < chunk.stop else upcoming.first
                borrow_row(&local, state.values, starts[0], chunk.first, following)
            if local.loss.width > 1:
                step_wide(&local, &own, &state.wide, starts, chunk.first, count)
            else:
                step_pairs(&local, &own, starts, chunk.first, count)
            chunk.first += count
    state.stepper = own
