# The row step of ASAGA, as published and tuned. Kromagnon, AHSVRG and Hogwild take the same step
# with another memory m: the row's slope at a snapshot, or 0. They leave m and S as they are.
#
#     a, s    the row and its weight        w    the coefficients    l'   the loss's slope
#     m       the row's remembered slope    S    the sum of s m a over all rows
#     n_v     the rows that use column v    f_v  its penalty factor
#
# As published (Leblond, Pedregosa and Lacoste-Julien, 2017), for each column v of the row:
#
#     read    p     = a . w
#     solve   delta = l'(p) - m,    m += delta
#     write   w_v   = prox(w_v - gamma (s delta a_v + (S_v + l2 f_v w_v) / n_v), gamma / n_v)
#             S_v  += s delta a_v
#
# Tuned, each column has its own step g_v, with G_v = g_v / n_v, and the step is implicit: delta
# allows for what it will itself do to p. c is the loss's largest curvature from m to l'(p).
# Where that is too rough, the loss's own file solves m + delta = l'(p - q delta) exactly.
#
#     read    z_v   = w_v - G_v (S_v + l2 f_v w_v)
#             p     = sum a_v prox(z_v, G_v),    q = s sum g_v a_v^2
#     solve   delta = (l'(p) - m) / (1 + q c),   m += delta
#     write   w_v   = prox(z_v - g_v s delta a_v, G_v)
#             S_v  += s delta a_v
#
# `plain` means tuned and without a prox. It is a constant at every call, so that this most common
# case has loops of its own. Reads take no lock; access.pxi has the atomic writes.

cdef enum:
    STREAM_LEAD = 4096  # bytes by which the prefetching of packed rows runs ahead


cdef struct Update:
    Loss loss
    Penalty penalty
    bint published
    double gamma
    double* records         # w, S, f and the steps, as all threads share them
    double* memory          # SAGA's m, or NULL
    const double* snapshot  # SVRG's w, or NULL
    Access access
    bint concurrent
    bint prefetch_hot


cdef struct MiniBatch:
    const Packed* rows[BATCH]
    int count
    char* buffer            # for rows that are packed as they come


# The formulas for a column. `v.steps` is gamma / n_v as published, and g_v with G_v when tuned.

cdef inline Lanes published_update(const Update* update, Cells v, Lanes s_delta_a) noexcept nogil:
    cdef Lanes gamma_over_n = v.steps, mean = v.sums + update.penalty.l2 * v.factor * v.coef
    cdef Lanes z = v.coef - gamma_over_n * mean - update.gamma * s_delta_a
    return prox(&update.penalty, z, gamma_over_n, v.l1_factor)


cdef inline Lanes with_mean_term(const Update* update, Cells v) noexcept nogil:
    """z_v."""
    return v.coef - second_step(v.steps) * (v.sums + update.penalty.l2 * v.factor * v.coef)


cdef inline Lanes as_read(const Update* update, Cells v, bint plain) noexcept nogil:
    if plain:
        return with_mean_term(update, v)
    if update.published:
        return v.coef
    return prox(&update.penalty, with_mean_term(update, v), second_step(v.steps), v.l1_factor)


cdef inline Lanes updated(
    const Update* update, Cells v, Lanes s_delta_a, bint plain
) noexcept nogil:
    if not plain and update.published:
        return published_update(update, v, s_delta_a)
    cdef Lanes g = v.steps, w = with_mean_term(update, v) - g * s_delta_a
    return w if plain else prox(&update.penalty, w, second_step(v.steps), v.l1_factor)


# Read.

cdef inline void read_entries(
    const Update* update, const double* records, Entries row, Lanes* p, Lanes* q,
    const char* stream, int place, bint plain,
) noexcept nogil:
    """Add to p and q / s; meanwhile fetch the packed rows at `stream`, past the larger caches."""
    cdef int64_t at
    cdef Cells v
    cdef Lanes a
    for at in range(0, row.length, 4):
        if place == GATHERED:
            prefetch_once(stream + at * (LINE // 4))
        v = load_entries(&update.access, records, row, at, place)
        a = four_values(row, at, update.access.single)
        p[0] = p[0] + a * as_read(update, v, plain)
        q[0] = q[0] + a * a * v.steps


cdef inline double read_classes(
    const Update* update, const double* records, Entries row, double* p, int place, bint plain
) noexcept nogil:
    """Add to each class's p; return these entries' part of q / s."""
    cdef int64_t at, k
    cdef double q = 0.0, a
    cdef const double* record
    cdef Cells v
    for at in range(row.length):
        record = class_record(&update.access, records, row.offsets[at])
        a = value_at(row.values, at, update.access.single)
        v = class_constants(&update.access, record, row.offsets[at])
        q += a * a * lanes_at(v.steps, 0)
        for k in range(0, update.loss.width, 4):
            load_classes(&update.access, record + k, &v, place)
            lanes_store(p + k, lanes_load(p + k) + a * as_read(update, v, plain))
    return q


# Solve: from p in own.deltas to s delta, and the new m.

cdef inline void solve_published(
    const Update* update, Stepper* own, const Packed* row
) noexcept nogil:
    cdef int64_t width = update.loss.width, k
    cdef double* slopes = own.deltas
    cdef double m, delta
    scores_to_slopes(&update.loss, row.index, row.target, slopes)
    for k in range(width):
        m = own.recalled[k]
        # Two threads may draw the same row: only a swap keeps S the sum of the memories.
        if update.memory != NULL and update.concurrent:
            m = shared_swap(update.memory + row.index * width + k, slopes[k])
        elif update.memory != NULL:
            m = update.memory[row.index * width + k]
            update.memory[row.index * width + k] = slopes[k]
        delta = slopes[k] - m
        own.deltas[k] = row.weight * delta
        own.variance += row.weight * delta * delta


cdef inline void solve_tuned(
    const Update* update, Stepper* own, const MiniBatch* batch
) noexcept nogil:
    """The lanes are the rows of a batch. A permutation gives each m one writer."""
    cdef int lane
    cdef double targets[BATCH]
    cdef double weights[BATCH]
    for lane in range(BATCH):
        targets[lane] = weights[lane] = 0.0
        if lane < batch.count:
            targets[lane] = batch.rows[lane].target
            weights[lane] = batch.rows[lane].weight
            if update.memory != NULL:
                own.recalled[lane] = update.memory[batch.rows[lane].index]
    cdef Lanes m = lanes_collect(own.recalled), s = lanes_collect(weights)
    cdef Lanes p = lanes_collect(own.deltas), q = s * lanes_collect(own.spare)
    cdef Lanes delta = implicit_deltas(&update.loss, own, p, q, m, s, lanes_collect(targets))
    if update.memory != NULL:
        for lane in range(BATCH):
            if lane < batch.count:
                update.memory[batch.rows[lane].index] = lanes_at(m + delta, lane)
    lanes_store(own.deltas, s * delta)


# Write.

cdef inline void write_entries(
    const Update* update, double* records, Entries row, double s_delta, Entries upcoming, int place,
    bint plain,
) noexcept nogil:
    """Meanwhile fetch the records of `upcoming`, which in a burst would stall."""
    cdef int64_t at
    cdef Cells v
    cdef Lanes s_delta_a, w
    for at in range(0, row.length, 4):
        v = load_entries(&update.access, records, row, at, place)
        s_delta_a = s_delta * four_values(row, at, update.access.single)
        w = updated(update, v, s_delta_a, plain)
        if place == GATHERED and at < upcoming.length:
            prefetch_four(records, upcoming.offsets + at)
        store_entries(&update.access, records, row, at, place, v, w, s_delta_a)


cdef inline void write_classes(
    const Update* update, double* records, Entries row, const double* s_delta, int place, bint plain
) noexcept nogil:
    cdef int64_t at, k
    cdef double a
    cdef double* record
    cdef Cells v
    cdef Lanes s_delta_a, w
    for at in range(row.length):
        record = class_record(&update.access, records, row.offsets[at])
        a = value_at(row.values, at, update.access.single)
        v = class_constants(&update.access, record, row.offsets[at])
        for k in range(0, update.loss.width, 4):
            load_classes(&update.access, record + k, &v, place)
            s_delta_a = a * lanes_load(s_delta + k)
            w = updated(update, v, s_delta_a, plain)
            store_classes(&update.access, record + k, place, v, w, s_delta_a)


# The step, in two halves: between them, other threads write.

cdef inline void read_and_solve(
    const Update* update, Stepper* own, const MiniBatch* batch, bint plain
) noexcept nogil:
    cdef Entries hot, cold
    cdef Lanes p, q
    cdef double squared_norm = 0.0
    cdef const char* stream
    cdef const Packed* row = batch.rows[0]
    cdef int64_t k
    cdef int lane
    for lane in range(batch.count):
        hot = hot_entries(batch.rows[lane], update.access.single)
        cold = cold_entries(batch.rows[lane], update.access.single)
        p = q = lanes_all(0.0)
        if update.loss.width > 1:
            for k in range(0, update.loss.width, 4):
                lanes_store(own.deltas + k, p)
            squared_norm = read_classes(update, own.records, hot, own.deltas, GATHERED, plain)
            squared_norm += read_classes(update, update.records, cold, own.deltas, SHARED, plain)
            break
        if update.access.layout.stride == 1:
            read_entries(update, own.records, hot, &p, &q, NULL, CONTIGUOUS, plain)
        else:
            stream = <const char*>batch.rows[lane] + STREAM_LEAD
            read_entries(update, own.records, hot, &p, &q, stream, GATHERED, plain)
            read_entries(update, update.records, cold, &p, &q, NULL, SHARED, plain)
        own.deltas[lane], own.spare[lane] = lanes_sum(p), lanes_sum(q)

    if not plain and update.published:
        solve_published(update, own, row)
        return
    for lane in range(batch.count):
        add_offsets(&update.loss, update.loss.offsets, batch.rows[lane].index, own.deltas + lane)
    if update.loss.width == 1:
        solve_tuned(update, own, batch)
    else:
        softmax_deltas(
            &update.loss, own, row.target, row.weight, row.weight * squared_norm,
            update.memory + row.index * update.loss.width if update.memory else own.recalled,
            update.memory != NULL,
        )


cdef inline void write(
    const Update* update, Stepper* own, const MiniBatch* batch, const MiniBatch* following,
    bint plain,
) noexcept nogil:
    cdef Entries hot, cold, upcoming
    cdef int lane
    for lane in range(batch.count):
        hot = hot_entries(batch.rows[lane], update.access.single)
        cold = cold_entries(batch.rows[lane], update.access.single)
        if update.loss.width > 1:
            write_classes(update, update.records, cold, own.deltas, SHARED, plain)
            write_classes(update, own.records, hot, own.deltas, GATHERED, plain)
        elif update.access.layout.stride == 1:
            write_entries(update, own.records, hot, own.deltas[lane], hot, CONTIGUOUS, plain)
        else:
            write_entries(update, update.records, cold, own.deltas[lane], hot, SHARED, plain)
            upcoming = hot
            upcoming.length = 0
            if update.prefetch_hot and lane < following.count:
                upcoming = hot_entries(following.rows[lane], update.access.single)
            write_entries(update, own.records, hot, own.deltas[lane], upcoming, GATHERED, plain)
            upcoming.offsets += whole_lanes(hot.length)
            upcoming.length -= whole_lanes(hot.length)
            prefetch_records(&update.access, own.records, upcoming)
