# SAGA's tuned step on one block of rows, in a worker's own copy of the model.
#
# It is the step of lock_free/step.pxi, with the same symbols. But the sums S and the mean-gradient
# term are left to merging.pxi, so a record holds only the steps and u, the coefficient before its
# prox. For each column v of the row:
#
#     read    p     = sum a_v prox(u_v),    q = s sum k_v a_v^2
#     solve   delta = (l'(p) - m) / (1 + q c),    m += delta
#     write   u_v  -= k_v s delta a_v
#
# A record's steps are k_v and the threshold of its prox, as objective/penalty.pxi packs it.

cdef enum:
    # Bytes by which the fetching of a block's entries runs ahead.
    BLOCK_LEAD = 1024
    # Doubles of a copy beyond which its records are prefetched.
    PREFETCHED_COPY = 1 << 18


cdef struct Cursor:
    # What a worker needs to read the entries of the blocks.
    double* copy
    const char* records
    const char* values
    int record_bytes
    int value_bytes
    int64_t stride
    bint has_prox
    bint prefetches         # records, since a copy is too large for the nearest caches
    double reach            # the largest s delta that a step is expected to have
    int64_t lead            # bytes from a borrowed row's values to the next one's in X


cdef struct LocalSteps:
    Blocks blocks
    Matrix X
    Loss loss
    Cursor cursor
    const double* targets   # this and the next two: by position
    const double* offsets
    double* memory          # m
    int batch_size
    int64_t n_chunks        # of a block; a chunk's rows keep their order
    uint64_t key            # of this epoch's order


cdef inline int64_t record_stride(int64_t width) noexcept nogil:
    return 2 if width == 1 else width + 4


cdef inline double* record_at(const Cursor* row, int64_t at) noexcept nogil:
    cdef uint32_t word = 0
    if row.record_bytes == 2:
        memcpy(&word, row.records + 2 * at, 2)
    else:
        memcpy(&word, row.records + at * row.record_bytes, 4)
        word &= 0xFFFFFF if row.record_bytes == 3 else 0x7FFFFFFF
    return row.copy + word * row.stride


cdef inline Lanes values_at(const Cursor* row, int64_t at) noexcept nogil:
    if row.value_bytes == 8:
        return lanes_load(<const double*>row.values + at)
    return lanes_widen(<const float*>row.values + at) if row.value_bytes else lanes_all(1.0)


cdef inline Cells pairs_at(const Cursor* row, int64_t at) noexcept nogil:
    return cells_of_pairs(
        record_at(row, at), record_at(row, at + 1), record_at(row, at + 2), record_at(row, at + 3)
    )


cdef inline void read_pairs(
    const Cursor* row, int64_t start, int64_t stop, double* p, double* q
) noexcept nogil:
    cdef Lanes score = lanes_all(0.0), norm = score, a, threshold, push
    cdef Cells v
    cdef int64_t at, lane
    for at in range(start, stop, 4):
        prefetch_once(row.records + at * row.record_bytes + BLOCK_LEAD)
        if row.value_bytes == 8 and row.lead:
            prefetch(row.values + at * 8 + row.lead)
        elif row.value_bytes:
            prefetch_once(row.values + at * row.value_bytes + BLOCK_LEAD)
        if row.prefetches:
            for lane in range(4):
                prefetch_to_write(record_at(row, at + ENTRIES_AHEAD + lane))
        v, a = pairs_at(row, at), values_at(row, at)
        push = a * v.steps
        if row.has_prox:
            # A coefficient that the step would leave at zero takes no part in q.
            threshold = second_step(v.steps)
            push = lanes_by_sign(
                beyond_threshold(v.coef, row.reach * size_of(push), threshold), lanes_all(0.0), push
            )
            v.coef = v.coef - held_back(v.coef, threshold)
        score, norm = score + a * v.coef, norm + a * push
    p[0], q[0] = lanes_sum(score), lanes_sum(norm)


cdef inline void write_pairs(
    const Cursor* row, int64_t start, int64_t stop, double s_delta
) noexcept nogil:
    cdef double* records[4]
    cdef Cells v
    cdef int64_t at
    cdef int lane
    for at in range(start, stop, 4):
        for lane in range(4):
            records[lane] = record_at(row, at + lane)
        v = cells_of_pairs(records[0], records[1], records[2], records[3])
        v.coef = v.coef - (s_delta * values_at(row, at)) * v.steps
        for lane in range(4):
            records[lane][0] = lanes_at(v.coef, lane)


cdef inline void walk_rows(
    const Cursor* shared, const int64_t* starts, int count, double* p, double* q, int record_bytes,
    int value_bytes,
) noexcept nogil:
    cdef Cursor row = shared[0]
    cdef int lane
    row.record_bytes, row.value_bytes, row.stride = record_bytes, value_bytes, record_stride(1)
    if q == NULL:
        for lane in range(count):
            write_pairs(&row, starts[lane], starts[lane + 1], p[lane])
    else:
        for lane in range(count):
            read_pairs(&row, starts[lane], starts[lane + 1], p + lane, q + lane)


cdef inline void walk_values(
    const Cursor* row, const int64_t* starts, int count, double* p, double* q, int record_bytes
) noexcept nogil:
    if row.value_bytes == 0:
        walk_rows(row, starts, count, p, q, record_bytes, 0)
    elif row.value_bytes == 4:
        walk_rows(row, starts, count, p, q, record_bytes, 4)
    else:
        walk_rows(row, starts, count, p, q, record_bytes, 8)


cdef void walk(
    const Cursor* row, const int64_t* starts, int count, double* p, double* q
) noexcept nogil:
    """Read rows' p and q / s; without q, write their s delta from p. Each format has its loops."""
    if row.record_bytes == 2:
        walk_values(row, starts, count, p, q, 2)
    elif row.record_bytes == 3:
        walk_values(row, starts, count, p, q, 3)
    else:
        walk_values(row, starts, count, p, q, 4)


cdef inline void step_batch(
    const LocalSteps* local, Stepper* own, const int64_t* starts, int64_t first, int count
) noexcept nogil:
    """With one output: read up to four rows, solve for them in the lanes, and write them."""
    cdef double scores[BATCH]
    cdef double norms[BATCH]
    cdef double ones[BATCH]
    cdef int lane
    for lane in range(BATCH):
        scores[lane], norms[lane], ones[lane] = 0.0, 0.0, 1.0
    walk(&local.cursor, starts, count, scores, norms)
    cdef Lanes m = some_lanes(local.memory + first, count)
    cdef Lanes s = some_lanes(local.blocks.weights + first if local.blocks.weights else ones, count)
    cdef Lanes p = lanes_collect(scores)
    if local.offsets != NULL:
        p = p + some_lanes(local.offsets + first, count)
    cdef Lanes delta = implicit_deltas(
        &local.loss, own, p, s * lanes_collect(norms), m, s,
        some_lanes(local.targets + first, count),
    )
    lanes_store(scores, s * delta)
    if count == BATCH:
        lanes_store(local.memory + first, m + delta)
    else:
        for lane in range(count):
            local.memory[first + lane] = lanes_at(m + delta, lane)
    walk(&local.cursor, starts, count, scores, NULL)


cdef inline void step_classes(
    const LocalSteps* local, Stepper* own, const int64_t* starts, int64_t position
) noexcept nogil:
    """With several outputs, the lanes are classes, and four entries go together."""
    cdef const Cursor* row = &local.cursor
    cdef int64_t width = local.loss.width, at, k
    cdef double* records[4]
    cdef double pushes[4]
    cdef double norm = 0.0, s = local.blocks.weights[position] if local.blocks.weights else 1.0
    cdef Lanes a, u, total
    cdef int lane
    memset(own.deltas, 0, width * sizeof(double))
    for at in range(starts[0], starts[1], 4):
        a = values_at(row, at)
        for lane in range(4):
            records[lane] = record_at(row, at + lane)
            norm += lanes_at(a * a, lane) * records[lane][width]
            if row.prefetches:
                prefetch_cells(record_at(row, at + CLASS_ENTRIES_AHEAD + lane), width + 1)
        for k in range(0, width, 4):
            total = lanes_load(own.deltas + k)
            for lane in range(4):
                u = lanes_load(records[lane] + k)
                if row.has_prox:
                    u = u - held_back(u, second_step(lanes_all(records[lane][width])))
                total = total + lanes_at(a, lane) * u
            lanes_store(own.deltas + k, total)
    add_offsets(&local.loss, local.offsets, position, own.deltas)
    softmax_deltas(
        &local.loss, own, local.targets[position], s, s * norm,
        local.memory + position * width, True,
    )
    for at in range(starts[0], starts[1], 4):
        a = values_at(row, at)
        for lane in range(4):
            records[lane] = record_at(row, at + lane)
            pushes[lane] = lanes_at(a, lane) * records[lane][width]
        for k in range(0, width, 4):
            total = lanes_load(own.deltas + k)
            for lane in range(4):
                lanes_store(records[lane] + k, lanes_load(records[lane] + k) - pushes[lane] * total)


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
        prefetch_once(local.targets + position)
        if local.offsets != NULL:
            prefetch_once(local.offsets + position * local.loss.n_outputs)
        prefetch_to_write(local.memory + position * local.loss.width)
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
    const LocalSteps* shared, double* copy, double* values, Stepper* stepper, int worker, int round
) noexcept nogil:
    # Copies, which the compiler knows that no store to a record changes.
    cdef LocalSteps local = shared[0]
    cdef Stepper own = stepper[0]
    cdef Chunk chunk, upcoming = chunk_at(&local, worker, round, 0), later = upcoming
    cdef const int64_t* starts
    cdef int64_t number, following
    cdef int count
    local.cursor.copy = copy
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
                borrow_row(&local, values, starts[0], chunk.first, following)
            if local.loss.width > 1:
                step_classes(&local, &own, starts, chunk.first)
            else:
                step_batch(&local, &own, starts, chunk.first, count)
            chunk.first += count
    stepper[0] = own
