# Fill the workers' buffers from the master copy of the rare slots, and add their changes to it.
# partition.pxi describes a buffer.

cdef enum:
    # What an owner does to its records in the buffers.
    FILL = 0
    COLLECT = 1


cdef inline void visit_run(
    const Merge* job, int phase, double* copy, int64_t first, const int32_t* slots, int64_t count,
    double* sent, bint is_wide,
) noexcept nogil:
    """From record `first` on. `sent` keeps each u as it went out: a slot may be in many buffers."""
    cdef int64_t words = job.words if is_wide else 1, stride = job.stride if is_wide else PAIR
    cdef int64_t number, k
    cdef double* original
    cdef double* record
    cdef Lanes moved
    for number in range(count):
        original, record = job.master + slots[number] * stride, copy + (first + number) * stride
        if not is_wide and phase == FILL:
            memcpy(record, original, PAIR * sizeof(double))
            sent[0] = original[0]
        elif not is_wide:
            original[0] += record[0] - sent[0]
        elif phase == FILL:
            copy[job.steps_at + first + number] = job.steps[slots[number]]
            for k in range(0, words, 2):
                memcpy(record + k, original + k, 2 * sizeof(double))
                memcpy(sent + k, original + k, 2 * sizeof(double))
        else:
            for k in range(0, job.width, 4):
                moved = four_cells(record, k, job.single) - four_cells(sent, k, job.single)
                store_cells(original, k, four_cells(original, k, job.single) + moved, job.single)
        sent += words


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
    const Merge* shared, int phase, int owner, const int64_t* schedule, double* sent, bint is_wide
) noexcept nogil:
    cdef Merge job = shared[0]
    cdef const Blocks* blocks = &job.blocks
    cdef int64_t stride = job.stride if is_wide else PAIR, first, count, upcoming
    cdef int64_t record = 0, left = 0
    cdef const int64_t* bounds
    cdef const int32_t* slots = NULL
    cdef double* copy = NULL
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
            upcoming = buffer_record(blocks, owner, first)
            prefetch_run(
                job.master, job.copies + worker * job.copy_size + upcoming * stride,
                blocks.buffer_slots + bounds[0] + first, count, stride,
            )
            visit_run(&job, phase, copy, record, slots, left, sent, is_wide)
            sent += left * job.words
            copy, record, left = job.copies + worker * job.copy_size, upcoming, count
            slots = blocks.buffer_slots + bounds[0] + first
            first += BUFFER_RUN
    visit_run(&job, phase, copy, record, slots, left, sent, is_wide)


cdef inline void visit_buffers(
    const Merge* job, int phase, int owner, const int64_t* schedule
) noexcept nogil:
    cdef double* sent = job.sent + owner * job.sent_size
    if job.blocks.has_buffers and job.width == 1:
        visit_runs(job, phase, owner, schedule, sent, False)
    elif job.blocks.has_buffers:
        visit_runs(job, phase, owner, schedule, sent, True)
