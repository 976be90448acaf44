# The one pass that checks a matrix and measures its columns, and their numbering.

cpdef enum Finding:
    BAD_INDPTR = 1
    BAD_INDEX = 2
    DUPLICATE = 4
    NOT_ONE = 8     # not a fault, but found in the same way


cdef enum:
    # Tier 0 holds the centred columns, tier t > 0 those in about 2^(1 - t) of the rows.
    N_TIERS = 64
    STATS_ROWS = 128    # in a chunk
    STATS_LEAD = 96     # entries that it takes to fetch a column's Stats from memory

# The mean's share of the sum of squares above which a sparse column is centred. Such a column is
# in as large a share of the rows, so there is little to fill in.
CENTRED_SHARE = 0.9


cdef struct Stats:
    double count
    double total
    double squares
    double last_row     # + 1, to find duplicates in unsorted rows


cdef struct Counting:
    Matrix X
    const double* origins   # subtracted from each column's values; may be NULL if sparse
    double* cells           # each worker's Stats, `stride` apart
    int64_t stride
    int64_t* reports        # each worker's findings and longest row
    Claims claims


cdef struct Evidence:
    # For the Findings, without a branch in each entry.
    Lanes repeated      # the last lane is 0 once a column has come twice in a row of X
    Lanes off_one       # the largest distance of a value from 1


cdef inline Evidence no_evidence() noexcept nogil:
    return Evidence(lanes_all(1.0), lanes_all(0.0))


cdef inline int64_t findings_in(Evidence seen) noexcept nogil:
    cdef bint has_duplicate = lanes_at(seen.repeated, 3) == 0
    return NOT_ONE * (lanes_at(seen.off_one, 0) != 0) | DUPLICATE * has_duplicate


cdef inline void count_entry(
    const double* origins, Stats* stats, int64_t column, double value, int64_t i, double weight,
    Evidence* seen,
) noexcept nogil:
    """The lanes are the fields of the column's Stats."""
    cdef Lanes old = lanes_load(<double*>(stats + column)), row = lanes_of(1.0, 0.0, 0.0, i + 1)
    seen.repeated = lanes_min(seen.repeated, size_of(old - row))
    seen.off_one = lanes_max(seen.off_one, size_of(lanes_all(value) - 1.0))
    if origins != NULL:
        value -= origins[column]
    cdef Lanes added = lanes_of(0.0, 0.0, weight, 0.0) * value + lanes_of(0.0, weight, 0.0, 0.0)
    # Chosen by lane, since a value that is not finite must not reach the count.
    added = lanes_by_sign(lanes_of(0.0, -1.0, -1.0, 0.0), added * value, row)
    lanes_store(<double*>(stats + column), old * lanes_of(1.0, 1.0, 1.0, 0.0) + added)


cdef inline void prefetch_stats(const Matrix* X, const Stats* stats, int64_t at) noexcept nogil:
    # In unsigned numbers, because this index has not been checked yet.
    prefetch(<void*>(<uint64_t>stats + sizeof(Stats) * <uint64_t>column_at(X, at)))


cdef inline bint is_misplaced(const Matrix* X, int64_t start, int64_t stop) noexcept nogil:
    return start < 0 or stop < start or stop > X.n_stored


cdef inline void count_rows(
    Counting* job, int worker, const double* origins, bint single, bint long_indices
) noexcept nogil:
    cdef Matrix X = job.X
    X.single, X.long_indices = single, long_indices
    cdef Evidence seen = no_evidence()
    cdef double weight
    cdef Stats* stats = <Stats*>(job.cells + worker * job.stride)
    cdef int64_t* report = job.reports + DOUBLES_PER_LINE * worker
    cdef int64_t first = -1, last, i, stored, start, stop, at, column
    cdef int64_t longest = report[1], findings = 0
    while next_fixed_chunk(&job.claims, worker, STATS_ROWS, &first, &last):
        for i in range(first, last):
            stored = stored_row(&X, i)
            start, stop = row_start(&X, stored), row_start(&X, stored + 1)
            if is_misplaced(&X, start, stop):
                findings |= BAD_INDPTR
                continue
            longest, weight = max(longest, stop - start), weight_of(&X, i)
            for at in range(start, stop):
                prefetch_stats(&X, stats, min(at + STATS_LEAD, X.n_stored - 1))
                column = column_at(&X, at)
                if <uint64_t>column >= <uint64_t>X.n_columns:
                    findings |= BAD_INDEX
                    continue
                count_entry(
                    origins, stats, column, value_at(X.values, at, X.single), i, weight, &seen
                )
    report[0] |= findings | findings_in(seen)
    report[1] = longest


cdef void count_sparse(void* counting, int worker) noexcept nogil:
    """The usual formats have loops of their own."""
    cdef Counting* job = <Counting*>counting
    if job.origins != NULL or job.X.long_indices:
        count_rows(job, worker, job.origins, job.X.single, job.X.long_indices)
    elif job.X.single:
        count_rows(job, worker, NULL, True, False)
    else:
        count_rows(job, worker, NULL, False, False)


cdef void count_fields(void* counting, int worker) noexcept nogil:
    """A few fields at a time. A number that is zero is no entry."""
    cdef Counting* job = <Counting*>counting
    cdef Matrix X = job.X
    cdef Evidence seen = no_evidence(), of_ones = seen
    cdef Stats* stats = <Stats*>(job.cells + worker * job.stride)
    cdef const double* origins = job.origins
    cdef int64_t first = -1, last, i, number, column
    cdef Levels levels
    cdef const Field* field
    cdef double value
    while next_fixed_chunk(&job.claims, worker, FIELD_ROWS, &first, &last):
        levels.next_field = 0
        while next_levels(&X, first, last - first, &levels):
            for i in range(first, last):
                for number in range(min(levels.count, FIELDS_AT_ONCE)):
                    column = levels.columns[number][i - first]
                    count_entry(origins, stats, column, 1.0, i, weight_of(&X, i), &of_ones)
        for number in range(X.n_fields):
            field = X.fields + number
            for i in range(first, first if field.numbers == NULL else last):
                value = number_at(field, stored_row(&X, i))
                if value != 0:
                    column = column_of(field, stored_row(&X, i))
                    count_entry(origins, stats, column, value, i, weight_of(&X, i), &seen)
    job.reports[DOUBLES_PER_LINE * worker] |= findings_in(seen) & NOT_ONE
    job.reports[DOUBLES_PER_LINE * worker + 1] = X.n_fields


cdef void count_dense(void* counting, int worker) noexcept nogil:
    """The first half of a worker's cells takes the totals and the second the squares."""
    cdef Counting* job = <Counting*>counting
    cdef Matrix X = job.X
    cdef double* sums = job.cells + worker * job.stride
    cdef double* squares = sums + 2 * X.n_columns
    cdef int64_t whole = X.n_columns & ~3, first = -1, last, i, row, column
    cdef int64_t starts[4]
    cdef double weights[4]
    cdef double value
    cdef Lanes values, total, total_square
    while next_fixed_chunk(&job.claims, worker, chunk_rows(&X, 1), &first, &last):
        for i in range(first, last, 4):
            for row in range(4):
                starts[row] = row_start(&X, stored_row(&X, min(i + row, last - 1)))
                weights[row] = weight_of(&X, i + row) if i + row < last else 0.0
            for column in range(0, whole, 4):
                total, total_square = lanes_load(sums + column), lanes_load(squares + column)
                for row in range(4):
                    values = lanes_at_entry(&X, starts[row] + column)
                    values = values - lanes_load(job.origins + column)
                    total = total + weights[row] * values
                    total_square = total_square + weights[row] * values * values
                lanes_store(sums + column, total)
                lanes_store(squares + column, total_square)
            for column in range(whole, X.n_columns):
                for row in range(4):
                    value = value_at(X.values, starts[row] + column, X.single) - job.origins[column]
                    sums[column] += weights[row] * value
                    squares[column] += weights[row] * value * value


def gather_stats(Rows rows not None, origins, stats):
    """Add to `stats` (zeros, workers x 4 columns); return (findings, longest row)."""
    cdef Counting job
    job.X = rows.X
    cdef int n_workers = min(stats.shape[0], pass_team(&job.X, 1))
    reports = np.zeros((n_workers, DOUBLES_PER_LINE), dtype=np.int64)
    job.X.n_threads = n_workers
    job.origins = reading(origins, job.X.n_columns)
    job.cells, job.stride = writing(stats, n_workers * 4 * job.X.n_columns), stats.shape[1]
    job.reports = <int64_t*>memory_of(reports, np.int64, 0, True)
    cdef Work count = count_dense if job.X.is_dense else count_sparse
    if job.X.n_fields:
        count = count_fields
    run_team(count, &job, &job.claims, n_workers, job.X.n_rows, slice_rows(&job.X, 1))
    return int(np.bitwise_or.reduce(reports[:, 0])), int(reports[:, 1].max())


cdef inline int tier_of(const Stats* own, int64_t n_rows, double centred_share) noexcept nogil:
    if own.total * (own.total / n_rows) > centred_share * own.squares:
        return 0
    return 1 + floor_log2(<uint64_t>(n_rows / own.count) | 1)


cdef void merge_stats(
    double* cells, int n_workers, int64_t stride, int64_t first, int64_t last,
    int64_t n_rows, double centred_share, int32_t* tier, int64_t* histogram,
) noexcept nogil:
    cdef Stats* stats = <Stats*>cells
    cdef Stats* other
    cdef int64_t column
    cdef int worker
    for column in range(first, last):
        for worker in range(1, n_workers):
            other = <Stats*>(cells + worker * stride) + column
            if other.count:
                stats[column].count += other.count
                stats[column].total += other.total
                stats[column].squares += other.squares
        tier[column] = -1
        if stats[column].count:
            tier[column] = tier_of(stats + column, n_rows, centred_share)
            histogram[tier[column]] += 1


def number_columns(Rows rows not None, stats, bint centre):
    """Give each used column of a sparse matrix a slot from 1 on, the frequent ones first.

    Returns (slot_of, columns, counts, squares, tier_sizes), and leaves the merged stats
    in stats[0]. Slot 0 is left for the intercept.
    """
    cdef int64_t n_columns = rows.X.n_columns, n_rows = rows.X.n_rows, stride = stats.shape[1]
    cdef int64_t n_blocks = count_blocks(n_columns), block, column, slot
    cdef int n_workers = stats.shape[0], team = team_for(n_columns, rows.X.n_threads)
    cdef double* cells = writing(stats, n_workers * 4 * n_columns)
    cdef double centred_share = CENTRED_SHARE if centre else math.inf
    cdef const Stats* merged = <const Stats*>cells
    slot_array = allocate([n_columns], np.int32)
    histogram = np.zeros((n_blocks, N_TIERS), dtype=np.int64)
    cdef int32_t* slot_of = <int32_t*>memory_of(slot_array, np.int32, 0, True)
    cdef int64_t* next_slot = <int64_t*>memory_of(histogram, np.int64, 0, True)
    for block in prange(n_blocks, nogil=True, num_threads=team, schedule="static"):
        merge_stats(
            cells, n_workers, stride, block * SLOT_BLOCK, min((block + 1) * SLOT_BLOCK, n_columns),
            n_rows, centred_share, slot_of, next_slot + block * N_TIERS,
        )

    tier_sizes = histogram.sum(axis=0)
    histogram[:] = 1 + (histogram.cumsum(axis=0) - histogram) + (tier_sizes.cumsum() - tier_sizes)
    n_slots = 1 + tier_sizes.sum()
    column_array = allocate([n_slots], np.int64)
    count_array, square_array = allocate([n_slots]), allocate([n_slots])
    cdef int64_t* columns = <int64_t*>memory_of(column_array, np.int64, 0, True)
    cdef double* counts = writing(count_array, 0)
    cdef double* squares = writing(square_array, 0)
    for block in prange(n_blocks, nogil=True, num_threads=team, schedule="static"):
        for column in range(block * SLOT_BLOCK, min((block + 1) * SLOT_BLOCK, n_columns)):
            if slot_of[column] >= 0:
                slot = next_slot[block * N_TIERS + slot_of[column]]
                next_slot[block * N_TIERS + slot_of[column]] = slot + 1
                slot_of[column] = slot
                columns[slot] = column
                counts[slot] = merged[column].count
                squares[slot] = merged[column].squares
    return slot_array, column_array, count_array, square_array, tier_sizes


def to_columns(Rows rows not None, by_slot):
    """Turn an array of shape (n_slots, k) into one of shape (k, n_columns)."""
    cdef int64_t n_columns = rows.X.n_columns, n_outputs = by_slot.shape[1], column, k
    cdef const int32_t* slot_of = rows.X.slot_of
    cdef const double* source = reading(by_slot, rows.X.n_slots * n_outputs)
    cdef int team = team_for(n_columns * n_outputs, rows.X.n_threads)
    # Where most columns are unused, their pages are best never touched.
    is_full = 2 * rows.X.n_slots > n_columns
    out = (np.empty if is_full else np.zeros)((n_outputs, n_columns))
    cdef double* target = writing(out, 0)
    fill(target, out.size * is_full, 0.0, team)
    for column in prange(n_columns, nogil=True, num_threads=team, schedule="static"):
        if slot_of[column] > 0:
            for k in range(n_outputs):
                target[k * n_columns + column] = source[slot_of[column] * n_outputs + k]
    return out
