# SAGA's tuned step with one output, in a worker's own copy of the model.
#
# It is the step of lock_free/step.pxi, with the same symbols. But the sums S and the mean-gradient
# term are left to merging.pxi, so a record needs only u and its steps. For each column v of a row:
#
#     read    p     = sum a_v prox(u_v),    q = s sum k_v a_v^2
#     solve   delta = (l'(p) - m) / (1 + q c),    m += delta
#     write   u_v  -= k_v s delta a_v

cdef enum:
    PAIR = 2  # words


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
        prefetch_entries(row, at)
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
    row.record_bytes, row.value_bytes, row.stride = record_bytes, value_bytes, PAIR
    if q == NULL:
        for lane in range(count):
            if p[lane] != 0:  # most rows of a hinge keep their slope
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


cdef inline void step_pairs(
    const LocalSteps* local, Stepper* own, const int64_t* starts, int64_t first, int count
) noexcept nogil:
    """Read up to four rows, solve for them in the lanes, and write them."""
    cdef double scores[BATCH]
    cdef double norms[BATCH]
    cdef double ones[BATCH]
    cdef int lane
    for lane in range(BATCH):
        scores[lane], norms[lane], ones[lane] = 0.0, 0.0, 1.0
    walk(&local.cursor, starts, count, scores, norms)
    cdef Lanes m = some_lanes(local.memory + first, count)
    cdef Lanes s = some_lanes(local.weights.values + first if local.weights.values else ones, count)
    cdef Lanes p = lanes_collect(scores)
    if local.offsets.values != NULL:
        p = p + some_lanes(local.offsets.values + first, count)
    cdef Lanes delta = implicit_deltas(
        &local.loss, own, p, s * lanes_collect(norms), m, s,
        some_lanes(local.targets.values + first, count),
    )
    lanes_store(scores, s * delta)
    if count == BATCH:
        lanes_store(local.memory + first, m + delta)
    else:
        for lane in range(count):
            local.memory[first + lane] = lanes_at(m + delta, lane)
    walk(&local.cursor, starts, count, scores, NULL)
