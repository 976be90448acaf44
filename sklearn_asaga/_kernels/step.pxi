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
# Where that is too rough, implicit.pxi solves m + delta = l'(p - q delta) exactly.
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
    # Short rows are read four at a time and then written, which fills the lanes of the loss
    # and hides its latency. It is the delay that four threads would cause.
    BATCH = 4
    STREAM_LEAD = 4096  # bytes by which the prefetching of packed rows runs ahead


cdef struct Rule:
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


cdef struct Stepper:
    # One thread's state.
    double* records         # the hot ones: its own copy, or the only one without other threads
    # One value per class, or per row of a batch.
    double* deltas          # p, and then s delta
    double* recalled        # m
    double* spare           # q / s; for the softmax, two values per class
    # Sums over its steps, from which the next epoch's step is chosen.
    double noise            # q s delta^2
    double mismatch         # s (l'(p) - m)^2 / c
    double curvature        # s c / (1 + q c)
    double pushes           # (s delta)^2


cdef struct Batch:
    const Packed* rows[BATCH]
    int count
    char* buffer            # for rows that are packed as they come


# The formulas for a column. `v.steps` is gamma / n_v as published, and g_v with G_v when tuned.

cdef inline Lanes prox(const Rule* rule, Cells v, Lanes z, Lanes step) noexcept nogil:
    cdef Lanes threshold = step * (rule.penalty.l1 * v.factor)
    z = z - lanes_min(threshold, lanes_max(-threshold, z))
    if rule.penalty.positive:
        return lanes_by_sign(v.factor, z, lanes_max(lanes_all(0.0), z))
    return z


cdef inline Lanes published_update(const Rule* rule, Cells v, Lanes s_delta_a) noexcept nogil:
    cdef Lanes gamma_over_n = v.steps, mean = v.sums + rule.penalty.l2 * v.factor * v.coef
    return prox(rule, v, v.coef - gamma_over_n * mean - rule.gamma * s_delta_a, gamma_over_n)


cdef inline Lanes drifted(const Rule* rule, Cells v) noexcept nogil:
    """z_v."""
    return v.coef - second_step(v.steps) * (v.sums + rule.penalty.l2 * v.factor * v.coef)


cdef inline Lanes as_read(const Rule* rule, Cells v, bint plain) noexcept nogil:
    if plain:
        return drifted(rule, v)
    return v.coef if rule.published else prox(rule, v, drifted(rule, v), second_step(v.steps))


cdef inline Lanes updated(const Rule* rule, Cells v, Lanes s_delta_a, bint plain) noexcept nogil:
    if not plain and rule.published:
        return published_update(rule, v, s_delta_a)
    cdef Lanes g = v.steps, w = drifted(rule, v) - g * s_delta_a
    return w if plain else prox(rule, v, w, second_step(v.steps))


# Read.

cdef inline void read_entries(
    const Rule* rule, const double* records, Entries row, Lanes* p, Lanes* q, const char* stream,
    int place, bint plain,
) noexcept nogil:
    """Add to p and q / s; meanwhile fetch the packed rows at `stream`, past the larger caches."""
    cdef int64_t at
    cdef Cells v
    cdef Lanes a
    for at in range(0, row.length, 4):
        if place == GATHERED:
            prefetch_once(stream + at * (LINE // 4))
        v = load_entries(&rule.access, records, row, at, place)
        a = four_values(row, at, rule.access.single)
        p[0] = p[0] + a * as_read(rule, v, plain)
        q[0] = q[0] + a * a * v.steps


cdef inline double read_classes(
    const Rule* rule, const double* records, Entries row, double* p, int place, bint plain
) noexcept nogil:
    """Add to each class's p; return these entries' part of q / s."""
    cdef int64_t at, k
    cdef double q = 0.0, a
    cdef const double* record
    cdef Cells v
    for at in range(row.length):
        record = class_record(&rule.access, records, row.offsets[at])
        a = value_at(row.values, at, rule.access.single)
        v = class_constants(&rule.access, record)
        q += a * a * lanes_at(v.steps, 0)
        for k in range(0, rule.loss.width, 4):
            load_classes(&rule.access, record + k, &v, place)
            lanes_store(p + k, lanes_load(p + k) + a * as_read(rule, v, plain))
    return q


# Solve: from p in own.deltas to s delta, and the new m.

cdef inline void solve_published(const Rule* rule, Stepper* own, const Packed* row) noexcept nogil:
    cdef int64_t width = rule.loss.width, k
    cdef double* slopes = own.deltas
    cdef double m, delta
    scores_to_slopes(&rule.loss, row.target, slopes)
    for k in range(width):
        m = own.recalled[k]
        # Two threads may draw the same row: only a swap keeps S the sum of the memories.
        if rule.memory != NULL and rule.concurrent:
            m = shared_swap(rule.memory + row.index * width + k, slopes[k])
        elif rule.memory != NULL:
            m = rule.memory[row.index * width + k]
            rule.memory[row.index * width + k] = slopes[k]
        delta = slopes[k] - m
        own.deltas[k] = row.weight * delta
        own.mismatch += row.weight * delta * delta


cdef inline Lanes implicit_deltas(
    const Loss* loss, Stepper* own, Lanes p, Lanes q, Lanes m, Lanes s, Lanes target,
    double coupling,
) noexcept nogil:
    """For four rows, each of whose p also falls by `coupling` x the sum of their s delta."""
    cdef Lanes slope = losses_at(loss.kind, p, target).slope
    cdef Lanes c = curvature_between(loss, slope, m), share = lanes_all(1.0) / (1.0 + q * c)
    cdef Lanes delta = (slope - m) * share
    cdef double curvature = lanes_sum(s * c * share), fall
    if coupling:
        fall = coupling * lanes_sum(s * delta) / (1.0 + coupling * curvature)
        p, delta = p - fall, delta - fall * c * share
    delta = refined(loss.kind, delta, p, q, m, target)
    own.noise += lanes_sum(q * s * delta * delta)
    own.mismatch += lanes_sum(s * (slope - m) * (slope - m) / (c + LEAST_CURVATURE))
    own.curvature += curvature
    own.pushes += lanes_sum(s * delta * s * delta)
    return delta


cdef inline void solve_tuned(const Rule* rule, Stepper* own, const Batch* batch) noexcept nogil:
    """The lanes are the rows of a batch. A permutation gives each m one writer."""
    cdef int lane
    cdef double targets[BATCH]
    cdef double weights[BATCH]
    for lane in range(BATCH):
        targets[lane] = weights[lane] = 0.0
        if lane < batch.count:
            targets[lane] = batch.rows[lane].target
            weights[lane] = batch.rows[lane].weight
            if rule.memory != NULL:
                own.recalled[lane] = rule.memory[batch.rows[lane].index]
    cdef Lanes m = lanes_collect(own.recalled), s = lanes_collect(weights)
    cdef Lanes p = lanes_collect(own.deltas), q = s * lanes_collect(own.spare)
    cdef Lanes delta = implicit_deltas(&rule.loss, own, p, q, m, s, lanes_collect(targets), 0.0)
    if rule.memory != NULL:
        for lane in range(BATCH):
            if lane < batch.count:
                rule.memory[batch.rows[lane].index] = lanes_at(m + delta, lane)
    lanes_store(own.deltas, s * delta)


cdef inline void softmax_deltas(
    const Loss* loss, Stepper* own, double label, double s, double q, double* m, bint remembers
) noexcept nogil:
    """The lanes are classes, and c is a matrix: see implicit.pxi."""
    cdef int64_t width = loss.width, k
    cdef Lanes delta
    cdef Implicit found = implicit_softmax(loss, label, q, m, own.deltas, own.spare)
    for k in range(0, width, 4):
        delta = lanes_load(own.deltas + k)
        if remembers:
            lanes_store(m + k, lanes_load(m + k) + delta)
        lanes_store(own.deltas + k, s * delta)
    own.noise += q * s * found.squared_delta
    own.mismatch += s * found.mismatch
    own.curvature += s * found.curvature


# Write.

cdef inline void write_entries(
    const Rule* rule, double* records, Entries row, double s_delta, Entries upcoming, int place,
    bint plain,
) noexcept nogil:
    """Meanwhile fetch the records of `upcoming`, which in a burst would stall."""
    cdef int64_t at
    cdef Cells v
    cdef Lanes s_delta_a, w
    for at in range(0, row.length, 4):
        v = load_entries(&rule.access, records, row, at, place)
        s_delta_a = s_delta * four_values(row, at, rule.access.single)
        w = updated(rule, v, s_delta_a, plain)
        if place == GATHERED and at < upcoming.length:
            prefetch_four(records, upcoming.offsets + at)
        store_entries(&rule.access, records, row, at, place, v, w, s_delta_a)


cdef inline void write_classes(
    const Rule* rule, double* records, Entries row, const double* s_delta, int place, bint plain
) noexcept nogil:
    cdef int64_t at, k
    cdef double a
    cdef double* record
    cdef Cells v
    cdef Lanes s_delta_a, w
    for at in range(row.length):
        record = class_record(&rule.access, records, row.offsets[at])
        a = value_at(row.values, at, rule.access.single)
        v = class_constants(&rule.access, record)
        for k in range(0, rule.loss.width, 4):
            load_classes(&rule.access, record + k, &v, place)
            s_delta_a = a * lanes_load(s_delta + k)
            w = updated(rule, v, s_delta_a, plain)
            store_classes(&rule.access, record + k, place, v, w, s_delta_a)


# The step, in two halves: between them, other threads write.

cdef inline void read_and_solve(
    const Rule* rule, Stepper* own, const Batch* batch, bint plain
) noexcept nogil:
    cdef Entries hot, cold
    cdef Lanes p, q
    cdef double squared_norm = 0.0
    cdef const char* stream
    cdef const Packed* row = batch.rows[0]
    cdef int64_t k
    cdef int lane
    for lane in range(batch.count):
        hot = hot_entries(batch.rows[lane], rule.access.single)
        cold = cold_entries(batch.rows[lane], rule.access.single)
        p = q = lanes_all(0.0)
        if rule.loss.width > 1:
            for k in range(0, rule.loss.width, 4):
                lanes_store(own.deltas + k, p)
            squared_norm = read_classes(rule, own.records, hot, own.deltas, GATHERED, plain)
            squared_norm += read_classes(rule, rule.records, cold, own.deltas, SHARED, plain)
            break
        if rule.access.layout.stride == 1:
            read_entries(rule, own.records, hot, &p, &q, NULL, CONTIGUOUS, plain)
        else:
            stream = <const char*>batch.rows[lane] + STREAM_LEAD
            read_entries(rule, own.records, hot, &p, &q, stream, GATHERED, plain)
            read_entries(rule, rule.records, cold, &p, &q, NULL, SHARED, plain)
        own.deltas[lane], own.spare[lane] = lanes_sum(p), lanes_sum(q)

    if not plain and rule.published:
        solve_published(rule, own, row)
    elif rule.loss.width == 1:
        solve_tuned(rule, own, batch)
    else:
        softmax_deltas(
            &rule.loss, own, row.target, row.weight, row.weight * squared_norm,
            rule.memory + row.index * rule.loss.width if rule.memory else own.recalled,
            rule.memory != NULL,
        )


cdef inline void write(
    const Rule* rule, Stepper* own, const Batch* batch, const Batch* following, bint plain
) noexcept nogil:
    cdef Entries hot, cold, upcoming
    cdef int lane
    for lane in range(batch.count):
        hot = hot_entries(batch.rows[lane], rule.access.single)
        cold = cold_entries(batch.rows[lane], rule.access.single)
        if rule.loss.width > 1:
            write_classes(rule, rule.records, cold, own.deltas, SHARED, plain)
            write_classes(rule, own.records, hot, own.deltas, GATHERED, plain)
        elif rule.access.layout.stride == 1:
            write_entries(rule, own.records, hot, own.deltas[lane], hot, CONTIGUOUS, plain)
        else:
            write_entries(rule, rule.records, cold, own.deltas[lane], hot, SHARED, plain)
            upcoming = hot
            upcoming.length = 0
            if rule.prefetch_hot and lane < following.count:
                upcoming = hot_entries(following.rows[lane], rule.access.single)
            write_entries(rule, own.records, hot, own.deltas[lane], upcoming, GATHERED, plain)
            upcoming.offsets += whole_lanes(hot.length)
            upcoming.length -= whole_lanes(hot.length)
            prefetch_records(&rule.access, own.records, upcoming)
