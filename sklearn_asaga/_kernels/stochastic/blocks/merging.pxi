# What happens to the columns between two rounds. Each slot has one owner, so nothing is atomic.
# Lock-free workers meet only to begin and finish an epoch: exchanges.pxi has what they do between.
#
#     w, S    the coefficients and the gradient sums, as in lock_free/step.pxi
#     u       w before its prox      h_v  the column's step      k_v  its step in a worker's copy
#
#     merge   dS = sum over the copies of (u_v - copy's u_v) / k_v,    S_v += dS,    u_v -= h_v dS
#     mean    u_v += share (w_v - h_v (S_v + l2 f_v w_v) - u_v)
#
# The second line is SAGA's mean-gradient term, applied at once for all rows since the last merge.
# k_v is above h_v where other workers are likely to move the column the same way: each then acts
# as if it were all of them, as in CoCoA+.
# The rare slots have a single copy, the *master*, which gathers the changes from the buffers.

cdef enum:
    # What an owner does to its slots.
    BEGIN = 0
    MERGE = 1
    FINISH = 2
    MEAN = 3    # only the mean-gradient term, while lock-free workers step
    # Doubles by which the fetching of the copies runs ahead.
    COPY_LEAD = 32


cdef struct Owned:
    # An owner's sums over its slots, in the metric 1 / (h pace^2).
    double move             # squared: the change of w in this epoch, less its momentum
    double product          # of that with the change before
    double earlier          # squared: the change before


cdef struct Merge:
    Blocks blocks
    Matrix X
    Penalty penalty
    int64_t width
    # Slots below tier_ends[t] are merged after every 2^t rounds.
    int n_tiers
    const int64_t* tier_ends
    double mean_weight      # the mean-gradient term's shares in an epoch, added up
    const double* scales
    double step
    double momentum
    double coherence        # of the moves of workers that touch the same column
    double undamping        # from 0 to 1: how much of the damping that term is spared
    double* point           # this and the next three: slots x width
    double* sums
    double* change          # of the point in the last epoch
    double* u
    double* h               # by slot
    double* copies
    int64_t copy_size
    double* master          # where slot 0 would have its record
    double* sent            # each owner's record of what it put into the buffers
    int64_t sent_size
    # NULL unless the workers are lock-free. `u` then holds A, and the master only the steps.
    double* bases
    int64_t bases_size


cdef struct Stretch:
    # Slots that have their records in the same copies.
    int64_t first
    int64_t last
    double* copies
    int n_copies


# A *cell* is slot x width + class. Four cells are four slots, or four classes of one slot.

cdef inline Lanes by_slot(const double* array, int64_t slot, bint has_classes) noexcept nogil:
    return lanes_all(array[slot]) if has_classes else lanes_load(array + slot)


cdef inline Lanes given(
    const Merge* job, const double* array, int64_t slot, bint has_classes
) noexcept nogil:
    """`by_slot` for an array that ends with the last slot."""
    if slot >= job.X.n_slots:
        return lanes_all(0.0)
    return of_slots(array + slot, min(4, job.X.n_slots - slot), has_classes)


cdef inline Lanes kept_share(
    const Merge* job, Lanes h, int64_t slot, bint has_classes
) noexcept nogil:
    return 1.0 - h * (job.penalty.l2 * given(job, job.penalty.factors, slot, has_classes))


cdef inline Lanes choose_steps(
    const Merge* job, int64_t slot, double wait, bint has_classes
) noexcept nogil:
    """Set h, and return the steps, of slots that wait this share of an epoch."""
    cdef Lanes factor = given(job, job.penalty.factors, slot, has_classes), zero = lanes_all(0.0)
    cdef Lanes count = given(job, job.X.counts, slot, has_classes)
    cdef Lanes h = job.step * given(job, job.scales, slot, has_classes), damping = lanes_all(1.0)
    cdef Lanes l1 = job.penalty.l1 * factor, threshold = zero, touches
    cdef double n_workers = job.blocks.n_workers
    h = h / (1.0 + h * (job.penalty.l2 * factor))
    if n_workers > 1:
        # k / h must be the number of workers that move the column alike, which is damping^2.
        # Raising k alone would let the frequent columns dominate q, so h is lowered as much.
        touches = (job.coherence * wait) * count
        damping = lanes_sqrt(1.0 + (n_workers - 1.0) * touches / (n_workers + touches))
        h = h / damping
    if job.penalty.l1 > 0:
        # A record rounds the threshold, so h follows it, and the optimum stays where it is.
        threshold = second_step(lanes_pack_steps(zero, h * l1))
        h = lanes_by_sign(DBL_MIN - threshold, threshold / lanes_max(l1, lanes_all(DBL_MIN)), h)
    threshold = packed_threshold(
        &job.penalty, threshold, lanes_all(slot) if has_classes else lanes_counting(slot)
    )
    if has_classes:
        job.h[slot] = lanes_at(h, 0)
    else:
        lanes_store(job.h + slot, h)
    return lanes_pack_steps(h * damping * damping, threshold)


cdef inline Lanes pace_of(const Merge* job, Lanes h, Lanes steps) noexcept nogil:
    """The factor on the mean-gradient term. `choose_steps` has divided h by the root of k / h."""
    cdef Lanes one = lanes_all(1.0)
    if not job.undamping:
        return one
    cdef Lanes damping = lanes_sqrt(lanes_max(one, steps / lanes_max(h, lanes_all(DBL_MIN))))
    return one + job.undamping * (damping - one)


cdef inline Lanes steps_of(const double* record, int64_t width, bint has_classes) noexcept nogil:
    if has_classes:
        return lanes_all(record[width])
    return cells_of_pairs(record, record + 2, record + 4, record + 6).steps


cdef inline Lanes cells_in(const double* record, bint has_classes) noexcept nogil:
    if has_classes:
        return lanes_load(record)
    return cells_of_pairs(record, record + 2, record + 4, record + 6).coef


cdef inline int64_t copied_in(const Merge* job, int n_tiers) noexcept nogil:
    """How many slots of the first tiers are in every worker's copy."""
    return min(job.tier_ends[n_tiers - 1], job.blocks.n_copied)


cdef inline double* bases_of(const Merge* job, Stretch slots, int64_t cell) noexcept nogil:
    return job.bases + cell if job.bases != NULL and slots.first < job.blocks.n_copied else NULL


cdef inline Lanes merged(
    const Merge* job, Stretch slots, int64_t slot, int64_t k, Lanes h, Lanes steps, bint has_classes
) noexcept nogil:
    """Add the copies' changes of four cells to S, and return their u."""
    cdef int64_t cell = slot * job.width + k
    cdef Lanes u = lanes_load(job.u + cell), moved = lanes_all(0.0), base = u
    cdef const double* bases = bases_of(job, slots, cell)
    cdef const double* record = slots.copies + slot * record_stride(job.width) + k
    # Beyond the stretch, a prefetch would take the line from another owner.
    cdef int64_t ahead = min(COPY_LEAD, (slots.last - slot) * record_stride(job.width) - k - 1)
    if job.bases != NULL:
        u = u - h * lanes_load(job.sums + cell)
        if bases == NULL:
            return u
    for _ in range(slots.n_copies):
        prefetch_to_write(record + ahead)
        if bases != NULL:
            base = lanes_load(bases)
            bases += job.bases_size
        moved = moved + (base - cells_in(record, has_classes))
        record += job.copy_size
    moved = moved / lanes_max(steps, lanes_all(DBL_MIN))
    lanes_store(job.sums + cell, lanes_load(job.sums + cell) + moved)
    return u - h * moved


cdef inline void broadcast(
    const Merge* job, Stretch slots, int64_t slot, int64_t k, Lanes u, Lanes steps, bint has_classes
) noexcept nogil:
    cdef double* record = slots.copies + slot * record_stride(job.width) + k
    cdef int64_t cell = slot * job.width + k
    cdef double* bases = bases_of(job, slots, cell)
    cdef Lanes shared = u
    if job.bases != NULL:
        shared = u + by_slot(job.h, slot, has_classes) * lanes_load(job.sums + cell)
    lanes_store(job.u + cell, shared)
    for _ in range(slots.n_copies):
        if bases != NULL:
            lanes_store(bases, u)
            bases += job.bases_size
        if has_classes:
            lanes_store(record, u)
            record[job.width - k] = lanes_at(steps, 0)
        else:
            store_pairs(record, u, steps)
        record += job.copy_size


cdef inline void share_mean_term(
    const Merge* job, int64_t cell, Lanes h, Lanes threshold, Lanes kept, Lanes share
) noexcept nogil:
    prefetch_to_write(job.u + cell + COPY_LEAD)
    prefetch(job.sums + cell + COPY_LEAD)
    cdef Lanes A = lanes_shared(job.u + cell), u = A - h * lanes_shared(job.sums + cell)
    lanes_share(job.u + cell, A + share * (kept * (u - held_back(u, threshold)) - A))


cdef inline void visit_slots(
    const Merge* job, int phase, Stretch slots, int tier, Lanes* totals, bint has_classes
) noexcept nogil:
    cdef double wait = <double>(1 << tier) / job.blocks.n_rounds
    cdef double mean_weight = job.mean_weight * wait
    cdef int64_t slot = slots.first, stride = record_stride(job.width), k, cell
    cdef Lanes h, steps, threshold, kept, pace, share, u, w, target, earlier, change, weighed
    if slots.first >= job.blocks.n_copied:
        wait = 1.0 / job.blocks.n_rounds
    while slot < slots.last:
        if phase == BEGIN:
            steps = choose_steps(job, slot, wait, has_classes)
        else:
            steps = steps_of(slots.copies + slot * stride, job.width, has_classes)
        h = by_slot(job.h, slot, has_classes)
        threshold, kept = second_step(steps), kept_share(job, h, slot, has_classes)
        pace = pace_of(job, h, steps)
        share = lanes_min(mean_weight * pace, lanes_all(1.0))
        for k in range(0, job.width, 4):
            cell = slot * job.width + k
            if phase == MEAN:
                share_mean_term(job, cell, h, threshold, kept, share)
                continue
            if phase == BEGIN:
                w = lanes_load(job.point + cell)
            else:
                u = merged(job, slots, slot, k, h, steps, has_classes)
                w = u - held_back(u, threshold)
            if phase == FINISH:
                earlier, change = lanes_load(job.change + cell), w - lanes_load(job.point + cell)
                lanes_store(job.point + cell, w)
                lanes_store(job.change + cell, change)
                change = change - job.momentum * earlier
                weighed = lanes_all(1.0) / lanes_max(h * pace * pace, lanes_all(DBL_MIN))
                totals[0] = totals[0] + weighed * change * change
                totals[1] = totals[1] + weighed * change * earlier
                totals[2] = totals[2] + weighed * earlier * earlier
                continue
            target = kept * w - h * lanes_load(job.sums + cell)
            if phase == BEGIN:
                u = before_prox(w, threshold, target)
            u = u + share * (target - u)
            if phase == BEGIN:
                u = u + job.momentum * kept * lanes_load(job.change + cell)
            broadcast(job, slots, slot, k, u, steps, has_classes)
        slot += 1 if has_classes else 4


cdef inline void visit_tiers(
    const Merge* shared, int phase, int owner, int n_tiers, Owned* owned
) noexcept nogil:
    """Each owner has one stretch of a tier's copied slots, and its own lines of the others."""
    cdef Merge job = shared[0]
    cdef int64_t n_workers = job.blocks.n_workers, start = 0, copied, lines, first, lap
    cdef Stretch slots
    cdef Lanes totals[3]
    cdef int tier
    for tier in range(3):
        totals[tier] = lanes_all(0.0)
    for tier in range(n_tiers):
        copied = max(copied_in(&job, tier + 1), start)
        lines = (copied - start) // OWNED_SLOTS
        slots = Stretch(
            start + OWNED_SLOTS * (lines * owner // n_workers),
            start + OWNED_SLOTS * (lines * (owner + 1) // n_workers), job.copies, n_workers,
        )
        lap = copied // (OWNED_SLOTS * n_workers)
        lap += owned_line(&job.blocks, owner, lap) < copied
        while slots.first < job.tier_ends[tier]:
            if job.width == 1:
                visit_slots(&job, phase, slots, tier, totals, False)
            else:
                visit_slots(&job, phase, slots, tier, totals, True)
            first, lap = owned_line(&job.blocks, owner, lap), lap + 1
            slots = Stretch(first, first + OWNED_SLOTS, job.master, 1)
        start = job.tier_ends[tier]
    if phase == FINISH:
        owned[0] = Owned(lanes_sum(totals[0]), lanes_sum(totals[1]), lanes_sum(totals[2]))
