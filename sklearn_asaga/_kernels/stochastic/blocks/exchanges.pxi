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
    double* sums, const int64_t* cells, const double* changes, int count
) noexcept nogil:
    cdef int at
    for at in range(count):
        shared_add(sums + cells[at], changes[at])


cdef inline void publish_copied(
    const Merge* shared, Copy own, int64_t n_slots, bint has_classes
) noexcept nogil:
    cdef Merge job = shared[0]
    cdef int64_t slot = 0, k, cell
    cdef int64_t cells[LISTED_CHANGES + 4]
    cdef double changes[LISTED_CHANGES + 4]
    cdef int count = 0, lane
    cdef const double* record
    cdef Lanes steps, moved
    while slot < n_slots:
        record = own.records + slot * record_stride(job.width)
        steps = lanes_max(steps_of(record, job.width, has_classes), lanes_all(DBL_MIN))
        for k in range(0, job.width, 4):
            cell = slot * job.width + k
            prefetch_to_write(job.sums + cell + SHARED_LEAD)
            moved = (lanes_load(own.bases + cell) - cells_in(record + k, has_classes)) / steps
            for lane in range(4):
                cells[count], changes[count] = cell + lane, lanes_at(moved, lane)
                count += lanes_at(moved, lane) != 0
            if count >= LISTED_CHANGES:
                add_listed(job.sums, cells, changes, count)
                count = 0
        slot += 1 if has_classes else 4
    add_listed(job.sums, cells, changes, count)


cdef inline void refresh_copied(
    const Merge* shared, Copy own, int64_t n_slots, bint has_classes
) noexcept nogil:
    cdef Merge job = shared[0]
    cdef int64_t slot = 0, k, cell
    cdef double* record
    cdef Lanes steps, h, u
    while slot < n_slots:
        record = own.records + slot * record_stride(job.width)
        steps, h = steps_of(record, job.width, has_classes), by_slot(job.h, slot, has_classes)
        for k in range(0, job.width, 4):
            cell = slot * job.width + k
            prefetch(job.sums + cell + SHARED_LEAD)
            prefetch(job.u + cell + SHARED_LEAD)
            u = lanes_shared(job.u + cell) - h * lanes_shared(job.sums + cell)
            lanes_store(own.bases + cell, u)
            if has_classes:
                lanes_store(record + k, u)
            else:
                store_pairs(record, u, steps)
        slot += 1 if has_classes else 4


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


cdef void exchange_buffer(const Merge* shared, Copy own, int phase, int64_t block) noexcept nogil:
    """FILL a worker's buffer for a block, or COLLECT its changes."""
    cdef Merge job = shared[0]
    cdef const Blocks* blocks = &job.blocks
    cdef int64_t width = job.width, stride = record_stride(width), at, slot, number, k, cell
    cdef const int64_t* bounds = buffer_bounds(blocks, block, 0)
    cdef double* record
    cdef double* base
    cdef int owner
    for owner in range(blocks.n_workers):
        for at in range(bounds[owner], bounds[owner + 1]):
            slot = blocks.buffer_slots[min(at + BUFFER_LEAD, bounds[blocks.n_workers] - 1)]
            prefetch_cells(job.sums + slot * width, width)
            if phase == FILL:
                prefetch(job.u + slot * width)
                prefetch(job.h + slot)
                prefetch(job.master + slot * stride + width)
            slot, number = blocks.buffer_slots[at], buffer_record(blocks, owner, at - bounds[owner])
            record, base = own.records + number * stride, own.bases + number * width
            if phase == FILL:
                record[width] = job.master[slot * stride + width]
            for k in range(width):
                cell = slot * width + k
                if phase == FILL:
                    record[k] = base[k] = (
                        shared_load(job.u + cell) - job.h[slot] * shared_load(job.sums + cell)
                    )
                else:
                    shared_add(job.sums + cell, (base[k] - record[k]) / max(record[width], DBL_MIN))
