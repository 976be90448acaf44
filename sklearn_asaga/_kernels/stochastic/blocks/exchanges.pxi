# What a lock-free worker does between two of its blocks, while the others go on stepping. It takes
# the place of the merge in merging.pxi, whose symbols it uses.
#
# All workers share S and A = u + h S. Beside each u in its copy, a worker keeps the *base*: the
# value that it last read.
#
#     publish   S_v += (base_v - copy's u_v) / k_v          by an atomic addition
#     mean      A_v += share ((1 - h_v l2 f_v) w_v - A_v)   by a plain store, in merging.pxi
#     refresh   copy's u_v = base_v = A_v - h_v S_v
#
# So one atomic addition moves both S and u, and no step is lost. A change of A is lost if two
# workers apply the mean-gradient term to a slot at once. Later terms make up for that, since S
# alone decides where the fit ends.

cdef enum:
    # How far the fetching of shared values runs ahead: cells in order, and slots of a buffer.
    SHARED_LEAD = 64
    BUFFER_LEAD = 8
    # Many cells have not changed, and a branch on each would be mispredicted. So the changed ones
    # are listed, and published when there are this many.
    LISTED_CHANGES = 32


cdef struct Copy:
    double* records
    double* bases       # records x width


cdef inline void add_listed(
    double* sums, const int64_t* cells, const double* changes, int count, bint single
) noexcept nogil:
    cdef int at
    for at in range(count):
        add_to_shared(sums, cells[at], changes[at], single)


cdef inline void publish_copied(
    const Merge* shared, Copy own, int64_t n_slots, bint is_wide
) noexcept nogil:
    cdef Merge job = shared[0]
    cdef int64_t slot = 0, k, cell
    cdef int64_t cells[LISTED_CHANGES + 4]
    cdef double changes[LISTED_CHANGES + 4]
    cdef int count = 0, lane
    cdef bint single = is_wide and job.single
    cdef Cells seen
    cdef Lanes moved
    while slot < n_slots:
        for k in range(0, job.width, 4):
            cell = slot * job.width + k
            if is_wide:
                seen.coef = four_cells(own.records, cell, single)
                seen.steps = lanes_all(job.steps[slot])
            else:
                seen = pairs_in(own.records + slot * PAIR)
            prefetch_to_write(job.sums + (cell >> single) + SHARED_LEAD)
            moved = four_cells(own.bases, cell, single) - seen.coef
            moved = moved / lanes_max(seen.steps, lanes_all(DBL_MIN))
            for lane in range(4):
                cells[count], changes[count] = cell + lane, lanes_at(moved, lane)
                count += lanes_at(moved, lane) != 0
            if count >= LISTED_CHANGES:
                add_listed(job.sums, cells, changes, count, single)
                count = 0
        slot += 1 if is_wide else 4
    add_listed(job.sums, cells, changes, count, single)


cdef inline Lanes shared_u(const Merge* job, int64_t cell, Lanes h, bint single) noexcept nogil:
    return four_shared(job.u, cell, single) - h * four_shared(job.sums, cell, single)


cdef inline void refresh_copied(
    const Merge* shared, Copy own, int64_t n_slots, bint is_wide
) noexcept nogil:
    cdef Merge job = shared[0]
    cdef int64_t slot = 0, k, cell
    cdef bint single = is_wide and job.single
    cdef Lanes u
    while slot < n_slots:
        for k in range(0, job.width, 4):
            cell = slot * job.width + k
            prefetch(job.sums + (cell >> single) + SHARED_LEAD)
            prefetch(job.u + (cell >> single) + SHARED_LEAD)
            u = shared_u(&job, cell, of_slots(job.h + slot, 4, is_wide), single)
            store_cells(own.bases, cell, u, single)
            if is_wide:
                store_cells(own.records, cell, u, single)
            else:
                store_pairs(own.records + slot * PAIR, u, pairs_in(own.records + slot * PAIR).steps)
        slot += 1 if is_wide else 4


cdef void exchange_copied(
    const Merge* shared, Copy own, int n_tiers, int owner, int round
) noexcept nogil:
    """Exchange `n_tiers` tiers, and apply the mean-gradient term due to an owner's slots."""
    cdef Merge job = shared[0]
    cdef int64_t n_slots = copied_in(&job, n_tiers)
    job.copies = own.records  # for their steps: another worker's lines are being written
    if job.width == 1:
        publish_copied(&job, own, n_slots, False)
    else:
        publish_copied(&job, own, n_slots, True)
    visit_tiers(&job, MEAN, owner, 1 + trailing_zeros(round), NULL)
    if job.width == 1:
        refresh_copied(&job, own, n_slots, False)
    else:
        refresh_copied(&job, own, n_slots, True)


cdef inline void exchange_pair(
    const Merge* job, int phase, int64_t slot, double* record, double* base
) noexcept nogil:
    if phase == FILL:
        record[1] = job.master[slot * PAIR + 1]
        record[0] = base[0] = shared_load(job.u + slot) - job.h[slot] * shared_load(job.sums + slot)
    else:
        shared_add(job.sums + slot, (base[0] - record[0]) / max(record[1], DBL_MIN))


cdef inline void exchange_wide(
    const Merge* job, int phase, int64_t slot, double* record, double* base
) noexcept nogil:
    cdef int64_t cell = slot * job.width, k
    cdef Lanes u
    cdef int lane
    for k in range(0, job.width, 4):
        if phase == FILL:
            u = shared_u(job, cell + k, lanes_all(job.h[slot]), job.single)
            store_cells(record, k, u, job.single)
            store_cells(base, k, u, job.single)
            continue
        u = four_cells(base, k, job.single) - four_cells(record, k, job.single)
        u = u / lanes_all(max(job.steps[slot], DBL_MIN))
        for lane in range(4):
            if lanes_at(u, lane) != 0:
                add_to_shared(job.sums, cell + k + lane, lanes_at(u, lane), job.single)


cdef void exchange_buffer(const Merge* shared, Copy own, int phase, int64_t block) noexcept nogil:
    """FILL a worker's buffer for a block, or COLLECT its changes."""
    cdef Merge job = shared[0]
    cdef const Blocks* blocks = &job.blocks
    cdef int64_t at, slot, number
    cdef const int64_t* bounds = buffer_bounds(blocks, block, 0)
    cdef double* record
    cdef int owner
    for owner in range(blocks.n_workers):
        for at in range(bounds[owner], bounds[owner + 1]):
            slot = blocks.buffer_slots[min(at + BUFFER_LEAD, bounds[blocks.n_workers] - 1)]
            prefetch_cells(job.sums + slot * job.words, job.words)
            if phase == FILL:
                prefetch(job.u + slot * job.words)
                prefetch(job.h + slot)
                prefetch(job.master + slot * PAIR + 1 if job.width == 1 else job.steps + slot)
            slot, number = blocks.buffer_slots[at], buffer_record(blocks, owner, at - bounds[owner])
            record = own.records + number * job.stride
            if job.width == 1:
                exchange_pair(&job, phase, slot, record, own.bases + number)
            else:
                own.records[job.steps_at + number] = job.steps[slot]
                exchange_wide(&job, phase, slot, record, own.bases + number * job.words)
