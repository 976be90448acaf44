# The column statistics of a matrix that is too wide for each thread to have a set of its own.
#
# Each worker has a *band* of the columns. In turns, all sort a few rows' entries by band, and then
# each counts the entries of its band.

cdef enum:
    BAND_BITS = 2           # columns that differ in no higher bit are in one band
    SORTED_ENTRIES = 16384  # by a worker in a turn: they stay in its cache

# Times 2^32: its multiples scatter neighbouring numbers evenly.
cdef uint32_t GOLDEN_RATIO = 0x9E3779B1


cdef struct SortedEntry:
    uint32_t column
    uint32_t row
    double value


cdef struct Sorter:
    int64_t row             # the next of its own
    int64_t stop
    int64_t findings
    # Followed by the ends of the bands among its entries, and then by the entries.


cdef struct Bands:
    Matrix X
    const double* origins
    Stats* stats
    int n_bands
    double* sorters         # `sorter_size` apart
    int64_t sorter_size


cpdef inline uint32_t band_of(uint32_t column, uint32_t n_bands) noexcept nogil:
    return ((column >> BAND_BITS) * GOLDEN_RATIO >> 16) * n_bands >> 16


cdef inline Sorter* sorter_at(const Bands* job, int worker) noexcept nogil:
    return <Sorter*>(job.sorters + worker * job.sorter_size)


cdef inline int64_t* band_ends(Sorter* own) noexcept nogil:
    return <int64_t*>(own + 1)


cdef inline SortedEntry* sorted_entries(const Bands* job, Sorter* own) noexcept nogil:
    return <SortedEntry*>(band_ends(own) + round_up(job.n_bands, DOUBLES_PER_LINE))


cdef int64_t longest_row(const Matrix* X, int64_t first, int64_t stop) noexcept nogil:
    """-1 if one is not within the matrix."""
    cdef int64_t longest = 0, i, start, end
    for i in range(first, stop):
        start, end = row_start(X, stored_row(X, i)), row_start(X, stored_row(X, i) + 1)
        if is_misplaced(X, start, end):
            return -1
        longest = max(longest, end - start)
    return longest


cdef void sort_rows(const Bands* job, Sorter* own) noexcept nogil:
    cdef Matrix X = job.X
    cdef int64_t* ends = band_ends(own)
    cdef SortedEntry* entries = sorted_entries(job, own)
    cdef int64_t first = own.row, last = first, total = 0, i, stored, at, column
    cdef uint32_t n_bands = job.n_bands, band
    cdef bint is_outside = False
    memset(ends, 0, n_bands * sizeof(int64_t))
    while last < own.stop and total < SORTED_ENTRIES:
        stored = stored_row(&X, last)
        for at in range(row_start(&X, stored), row_start(&X, stored + 1)):
            column = column_at(&X, at)
            is_outside |= <uint64_t>column >= <uint64_t>X.n_columns
            ends[band_of(column, n_bands)] += 1
        last, total = last + 1, total + row_start(&X, stored + 1) - row_start(&X, stored)
    own.row, total = last, 0
    if is_outside:
        own.findings |= BAD_INDEX
        memset(ends, 0, n_bands * sizeof(int64_t))
        return
    for band in range(n_bands):
        ends[band], total = total, total + ends[band]
    for i in range(first, last):
        stored = stored_row(&X, i)
        for at in range(row_start(&X, stored), row_start(&X, stored + 1)):
            prefetch_once(X.values + (at + PASS_LEAD) * (8 >> X.single))
            column = column_at(&X, at)
            band = band_of(column, n_bands)
            entries[ends[band]] = SortedEntry(column, i, value_at(X.values, at, X.single))
            ends[band] += 1


cdef void count_band(const Bands* job, int band) noexcept nogil:
    cdef Matrix X = job.X
    cdef Stats* stats = job.stats
    cdef const SortedEntry* entries
    cdef int64_t findings = 0, start, stop, at
    cdef int worker
    for worker in range(job.n_bands):
        entries = sorted_entries(job, sorter_at(job, worker))
        start = band_ends(sorter_at(job, worker))[band - 1] if band else 0
        stop = band_ends(sorter_at(job, worker))[band]
        for at in range(start, min(start + STATS_LEAD, stop)):
            prefetch(stats + entries[at].column)
        for at in range(start, stop):
            prefetch(stats + entries[min(at + STATS_LEAD, stop - 1)].column)
            findings |= count_entry(
                &X, job.origins, stats, entries[at].column, entries[at].value, entries[at].row
            )
    sorter_at(job, band).findings |= findings


def gather_stats_in_bands(Rows rows not None, origins, stats):
    """Like `gather_stats`, with one set of statistics for all threads."""
    cdef Bands job
    cdef const Matrix* X = &rows.X
    if X.indptr == NULL or max(X.n_rows, X.n_columns) >> 32:
        raise ValueError("Bands need a sparse matrix whose rows and columns have 32-bit numbers.")
    cdef int team = X.n_threads, worker
    job.X, job.n_bands, job.origins = rows.X, team, reading(origins, X.n_columns)
    job.stats = <Stats*>writing(stats, 4 * X.n_columns)
    lengths = np.empty(team, dtype=np.int64)
    cdef int64_t* longest = <int64_t*>memory_of(lengths, np.int64, 0, True)
    for worker in prange(team, nogil=True, num_threads=team, schedule="static"):
        longest[worker] = longest_row(X, X.n_rows * worker // team, X.n_rows * (worker + 1) // team)
    if lengths.min() < 0:
        return <int>BAD_INDPTR, 0

    job.sorter_size = padded(sizeof(Sorter) // 8 + padded(team))
    job.sorter_size += padded(2 * (SORTED_ENTRIES + lengths.max()))
    sorters = allocate([team * job.sorter_size])
    job.sorters = writing(sorters, 0)
    for worker in prange(team, nogil=True, num_threads=team, schedule="static"):
        sorter_at(&job, worker)[0] = Sorter(
            X.n_rows * worker // team, X.n_rows * (worker + 1) // team, 0
        )
    cdef int64_t findings = 0, rows_left = X.n_rows
    while rows_left:
        with nogil, parallel(num_threads=team):
            for worker in prange(team, schedule="static"):
                sort_rows(&job, sorter_at(&job, worker))
            for worker in prange(team, schedule="static"):
                count_band(&job, worker)
        rows_left = 0
        for worker in range(team):
            rows_left += sorter_at(&job, worker).stop - sorter_at(&job, worker).row
            findings |= sorter_at(&job, worker).findings
        PyErr_CheckSignals()
    return findings, int(lengths.max())
