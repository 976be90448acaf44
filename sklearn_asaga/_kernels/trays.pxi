# The rare slots' way to the workers and back: see hands.pxi, and merging.pxi for the formulas.

cdef enum:
    # What an owner does to its records in the trays. All are read before any slot moves.
    FILL = 0
    READ = 1
    APPLY = 2


cdef inline void visit_run(
    const Merge* job, int task, double* record, const int32_t* slots, int64_t count, int64_t width
) noexcept nogil:
    cdef int64_t number, slot, k
    for number in range(count):
        slot = slots[number]
        if task == FILL:
            record[width] = job.steps[slot]
        for k in range(width):
            if task == FILL:
                record[k] = job.u[slot * width + k]
            elif task == READ:
                record[k] = (job.u[slot * width + k] - record[k]) / max(record[width], DBL_MIN)
                job.sums[slot * width + k] += record[k]
            else:
                job.u[slot * width + k] -= job.h[slot] * record[k]
        record += record_stride(width)


cdef inline const int64_t* tray_bounds(const Deal* deal, int64_t hand, int owner) noexcept nogil:
    return deal.tray_starts + hand * (deal.n_workers + 1) + owner


cdef inline void prefetch_run(
    const Merge* job, int task, const double* record, const int32_t* slots, int64_t count
) noexcept nogil:
    cdef int64_t number, width = job.width
    if task == READ:
        for number in range(count_lines(8 * count * record_stride(width))):
            prefetch_to_write(record + number * DOUBLES_PER_LINE)
    for number in range(count):
        prefetch(job.u + slots[number] * width)
        if task == READ:
            prefetch(job.sums + slots[number] * width)
        else:
            prefetch((job.steps if task == FILL else job.h) + slots[number])


cdef inline void visit_trays(
    const Merge* shared, int task, int owner, const int64_t* hands
) noexcept nogil:
    cdef Merge job = shared[0]
    cdef const Deal* deal = &job.deal
    cdef int64_t stride = record_stride(job.width), first, count, left = 0
    cdef const int64_t* bounds
    cdef const int32_t* slots = NULL
    cdef double* record = NULL
    cdef double* upcoming
    cdef int worker
    for worker in range(deal.n_workers if deal.has_trays else 0):
        if worker + 1 < deal.n_workers:
            bounds = tray_bounds(deal, hands[worker + 1], owner)
            for first in range(bounds[0], bounds[1], 16):  # slots to a line
                prefetch(deal.tray_slots + first)
        bounds, first = tray_bounds(deal, hands[worker], owner), 0
        while first < bounds[1] - bounds[0]:
            # Each run is fetched while the one before it is worked on.
            count = min(bounds[1] - bounds[0] - first, TRAY_RUN)
            upcoming = job.copies + worker * job.copy_size
            upcoming += tray_record(deal, owner, first) * stride
            prefetch_run(&job, task, upcoming, deal.tray_slots + bounds[0] + first, count)
            if job.width == 1:
                visit_run(&job, task, record, slots, left, 1)
            else:
                visit_run(&job, task, record, slots, left, job.width)
            record, slots, left = upcoming, deal.tray_slots + bounds[0] + first, count
            first += TRAY_RUN
    visit_run(&job, task, record, slots, left, job.width)
