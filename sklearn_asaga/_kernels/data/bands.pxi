# The column statistics of a matrix that is too wide for each thread to have a set of its own.
# The threads share one set instead: see base/outboxes.pxi.

cdef struct Bands:
    Matrix X
    const double* origins
    Stats* stats
    Outboxes boxes


cdef inline int64_t first_row_of(const Matrix* X, int worker) noexcept nogil:
    return X.n_rows * worker // X.n_threads


cdef int64_t longest_row(const Matrix* X, int64_t first, int64_t stop) noexcept nogil:
    """-1 if one is not within the matrix."""
    cdef int64_t longest = 0, i, start, end
    for i in range(first, stop):
        start, end = row_start(X, stored_row(X, i)), row_start(X, stored_row(X, i) + 1)
        if is_misplaced(X, start, end):
            return -1
        longest = max(longest, end - start)
    return longest


cdef void list_entries(const Bands* job, int worker) noexcept nogil:
    cdef Matrix X = job.X
    cdef Outbox* box = outbox_of(&job.boxes, worker)
    cdef BandEntry* listed = box.listed
    cdef int64_t i = box.next_row, stop = first_row_of(&X, worker + 1), count = 0
    cdef int64_t stored, at, column
    cdef bint is_outside = False
    while i < stop and count < TURN_ENTRIES:
        stored = stored_row(&X, i)
        for at in range(row_start(&X, stored), row_start(&X, stored + 1)):
            column = column_at(&X, at)
            is_outside |= <uint64_t>column >= <uint64_t>X.n_columns
            listed[count] = BandEntry(column, i, value_at(X.values, at, X.single))
            count += 1
        i += 1
    box.next_row, box.count = i, 0 if is_outside else count
    box.findings |= BAD_INDEX * is_outside
    sort_by_band(box, job.boxes.n_bands)


cdef void count_band(const Bands* job, int band) noexcept nogil:
    cdef Matrix X = job.X
    cdef Stats* stats = job.stats
    cdef const BandEntry* entries
    cdef Evidence seen = no_evidence()
    cdef int64_t count, at
    cdef int worker
    for worker in range(job.boxes.n_bands):
        count = entries_of_band(&job.boxes, worker, band, &entries)
        for at in range(min(STATS_LEAD, count)):
            prefetch(stats + entries[at].column)
        for at in range(count):
            prefetch(stats + entries[min(at + STATS_LEAD, count - 1)].column)
            count_entry(
                job.origins, stats, entries[at].column, entries[at].value, entries[at].row,
                weight_of(&X, entries[at].row), &seen,
            )
    outbox_of(&job.boxes, band).findings |= findings_in(seen)


def gather_stats_in_bands(Rows rows not None, origins, stats):
    """Like `gather_stats`, with one set of statistics for all threads."""
    cdef Bands job
    cdef const Matrix* X = &rows.X
    if X.indptr == NULL or max(X.n_rows, X.n_columns) >> 32:
        raise ValueError("Bands need a CSR matrix whose rows and columns have 32-bit numbers.")
    cdef int team = X.n_threads, worker
    job.X, job.origins = rows.X, reading(origins, X.n_columns)
    job.stats = <Stats*>writing(stats, 4 * X.n_columns)
    lengths = np.empty(team, dtype=np.int64)
    cdef int64_t* longest = <int64_t*>memory_of(lengths, np.int64, 0, True)
    for worker in prange(team, nogil=True, num_threads=team, schedule="static"):
        longest[worker] = longest_row(X, first_row_of(X, worker), first_row_of(X, worker + 1))
    if lengths.min() < 0:
        return <int>BAD_INDPTR, 0

    _memory = make_outboxes(&job.boxes, team, lengths.max())
    for worker in range(team):
        outbox_of(&job.boxes, worker).next_row = first_row_of(X, worker)
    cdef int64_t findings = 0, rows_left = X.n_rows
    while rows_left:
        with nogil, parallel(num_threads=team):
            for worker in prange(team, schedule="static"):
                list_entries(&job, worker)
            for worker in prange(team, schedule="static"):
                count_band(&job, worker)
        rows_left = 0
        for worker in range(team):
            rows_left += first_row_of(X, worker + 1) - outbox_of(&job.boxes, worker).next_row
            findings |= outbox_of(&job.boxes, worker).findings
        PyErr_CheckSignals()
    return findings, int(lengths.max())
