# A copy of sparse rows as a CSR matrix: chosen slots, in any order of the rows.

cdef enum:
    # Rows that it takes to fetch one from memory.
    GATHER_LEAD = 8


cdef struct Copying:
    Choice choice
    const int64_t* order    # NULL for the rows' own
    int64_t* starts
    int32_t* positions
    double* values          # NULL while the entries are counted
    double* scratch
    Claims claims


cdef void copy_chosen_rows(void* copying, int worker) noexcept nogil:
    cdef Copying* job = <Copying*>copying
    cdef Choice choice = job.choice
    cdef Row row = new_row(&choice.X, job.scratch + worker * padded(row_size(&choice.X)))
    cdef int64_t start = -1, stop, i, at
    while next_fixed_chunk(&job.claims, worker, SLOT_BLOCK, &start, &stop):
        for i in range(start, stop):
            if job.order and i + GATHER_LEAD < stop and job.order[i + 1] != job.order[i] + 1:
                prefetch_row(&choice.X, job.order[i + GATHER_LEAD], True)
            gather_sparse(&choice, job.order[i] if job.order else i, &row)
            if job.values == NULL:
                job.starts[i + 1] = row.length
                continue
            for at in range(row.length):
                job.positions[job.starts[i] + at] = row.slots[at]
                job.values[job.starts[i] + at] = row.values[at]


def copy_sparse(Chosen chosen not None, order):
    """Return the values, their positions among the chosen slots, and where each row starts."""
    cdef Copying job
    cdef const Matrix* X = &chosen.choice.X
    if X.is_dense or X.skips_columns:
        raise ValueError("The copy needs sparse rows, with all their columns.")
    cdef int n_workers = pass_team(X, 1)
    cdef int64_t i
    starts, scratch = allocate([X.n_rows + 1], np.int64), np.empty(n_workers * padded(row_size(X)))
    job.choice, job.scratch, job.values = chosen.choice, writing(scratch, 0), NULL
    job.order = <const int64_t*>memory_of(order, np.int64, X.n_rows)
    job.starts = <int64_t*>memory_of(starts, np.int64, 0, True)
    run_team(copy_chosen_rows, &job, &job.claims, n_workers, X.n_rows, slice_rows(X, 1))
    job.starts[0] = 0
    for i in range(X.n_rows):
        job.starts[i + 1] += job.starts[i]
    # Not by `allocate`: SciPy would copy what is a view of a larger array.
    values, positions = np.empty(starts[-1]), np.empty(starts[-1], np.int32)
    job.values = writing(values, 0)
    job.positions = <int32_t*>memory_of(positions, np.int32, 0, True)
    run_team(copy_chosen_rows, &job, &job.claims, n_workers, X.n_rows, slice_rows(X, 1))
    return values, positions, starts
