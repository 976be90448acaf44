# Fill the workers' buffers from the master copy of the rare slots, and add their changes to it.
# partition.pxi describes a buffer.

cdef enum:
    # What an owner does to its records in the buffers.
    FILL = 0
    COLLECT = 1


cdef inline void visit_run(
    double* master, int phase, double* record, const int32_t* slots, int64_t count, double* sent,
    int64_t width,
) noexcept nogil:
    """`sent` keeps each u as it went out, since a slot may be in several buffers."""
    cdef int64_t stride = record_stride(width), number, k
    cdef double* original
    for number in range(count):
        original = master + slots[number] * stride
        if phase == FILL:
            memcpy(record, original, (width + 1) * sizeof(double))
        for k in range(width):
            if phase == FILL:
                sent[k] = original[k]
            else:
                original[k] += record[k] - sent[k]
        record, sent = record + stride, sent + width


cdef inline const int64_t* buffer_bounds(
    const Blocks* blocks, int64_t block, int owner
) noexcept nogil:
    return blocks.buffer_starts + block * (blocks.n_workers + 1) + owner


cdef inline void prefetch_run(
    const double* master, const double* record, const int32_t* slots, int64_t count, int64_t stride
) noexcept nogil:
    cdef int64_t number
    for number in range(count_lines(8 * count * stride)):
        prefetch_to_write(record + number * DOUBLES_PER_LINE)
    for number in range(count):
        prefetch(master + slots[number] * stride)


cdef inline void visit_runs(
    const Merge* shared, int phase, int owner, const int64_t* schedule, double* sent, int64_t width
) noexcept nogil:
    cdef Merge job = shared[0]
    cdef const Blocks* blocks = &job.blocks
    cdef int64_t stride = record_stride(width), first, count, left = 0
    cdef const int64_t* bounds
    cdef const int32_t* slots = NULL
    cdef double* record = NULL
    cdef double* upcoming
    cdef int worker
    for worker in range(blocks.n_workers):
        prefetch(buffer_bounds(blocks, schedule[worker], owner))
    for worker in range(blocks.n_workers):
        if worker + 1 < blocks.n_workers:
            bounds = buffer_bounds(blocks, schedule[worker + 1], owner)
            for first in range(bounds[0], bounds[1], 16):  # slots to a line
                prefetch(blocks.buffer_slots + first)
        bounds, first = buffer_bounds(blocks, schedule[worker], owner), 0
        while first < bounds[1] - bounds[0]:
            # Each run is fetched while the one before it is worked on.
            count = min(bounds[1] - bounds[0] - first, BUFFER_RUN)
            upcoming = job.copies + worker * job.copy_size
            upcoming += buffer_record(blocks, owner, first) * stride
            prefetch_run(
                job.master, upcoming, blocks.buffer_slots + bounds[0] + first, count, stride
            )
            visit_run(job.master, phase, record, slots, left, sent, width)
            sent += left * width
            record, slots, left = upcoming, blocks.buffer_slots + bounds[0] + first, count
            first += BUFFER_RUN
    visit_run(job.master, phase, record, slots, left, sent, width)


cdef inline void visit_buffers(
    const Merge* job, int phase, int owner, const int64_t* schedule
) noexcept nogil:
    cdef double* sent = job.sent + owner * job.sent_size
    if job.blocks.has_buffers and job.width == 1:
        visit_runs(job, phase, owner, schedule, sent, 1)
    elif job.blocks.has_buffers:
        visit_runs(job, phase, owner, schedule, sent, job.width)
