# The rare slots' way from the stock to the workers and back: see hands.pxi and merging.pxi.

cdef enum:
    # What an owner does to its records in the trays.
    FILL = 0
    COLLECT = 1


cdef inline void visit_run(
    double* stock, int task, double* record, const int32_t* slots, int64_t count, double* handed,
    int64_t width,
) noexcept nogil:
    """`handed` keeps each u as it went out, since a slot may be on several trays."""
    cdef int64_t stride = record_stride(width), number, k
    cdef double* stocked
    for number in range(count):
        stocked = stock + slots[number] * stride
        if task == FILL:
            memcpy(record, stocked, (width + 1) * sizeof(double))
        for k in range(width):
            if task == FILL:
                handed[k] = stocked[k]
            else:
                stocked[k] += record[k] - handed[k]
        record, handed = record + stride, handed + width


cdef inline const int64_t* tray_bounds(const Deal* deal, int64_t hand, int owner) noexcept nogil:
    return deal.tray_starts + hand * (deal.n_workers + 1) + owner


cdef inline void prefetch_run(
    const double* stock, const double* record, const int32_t* slots, int64_t count, int64_t stride
) noexcept nogil:
    cdef int64_t number
    for number in range(count_lines(8 * count * stride)):
        prefetch_to_write(record + number * DOUBLES_PER_LINE)
    for number in range(count):
        prefetch(stock + slots[number] * stride)


cdef inline void visit_runs(
    const Merge* shared, int task, int owner, const int64_t* hands, double* handed, int64_t width
) noexcept nogil:
    cdef Merge job = shared[0]
    cdef const Deal* deal = &job.deal
    cdef int64_t stride = record_stride(width), first, count, left = 0
    cdef const int64_t* bounds
    cdef const int32_t* slots = NULL
    cdef double* record = NULL
    cdef double* upcoming
    cdef int worker
    for worker in range(deal.n_workers):
        prefetch(tray_bounds(deal, hands[worker], owner))
    for worker in range(deal.n_workers):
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
            prefetch_run(job.stock, upcoming, deal.tray_slots + bounds[0] + first, count, stride)
            visit_run(job.stock, task, record, slots, left, handed, width)
            handed += left * width
            record, slots, left = upcoming, deal.tray_slots + bounds[0] + first, count
            first += TRAY_RUN
    visit_run(job.stock, task, record, slots, left, handed, width)


cdef inline void visit_trays(
    const Merge* job, int task, int owner, const int64_t* hands
) noexcept nogil:
    cdef double* handed = job.handed + owner * job.handed_size
    if job.deal.has_trays and job.width == 1:
        visit_runs(job, task, owner, hands, handed, 1)
    elif job.deal.has_trays:
        visit_runs(job, task, owner, hands, handed, job.width)
