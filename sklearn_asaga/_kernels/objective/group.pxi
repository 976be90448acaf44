# X W and X' theta in float64 for a group of targets, whose certificates then need no pass each.

cpdef enum:
    GROUP_SIZE = 16  # a slot's coefficients in float32 are then one cache line

cdef enum:
    GROUP_LANES = 4


cdef struct GroupPass:
    Matrix X
    const float* coef           # slots x GROUP_SIZE; NULL for the product
    double intercept_value      # of slot 0 in every row, for the scores
    double* per_row             # rows x GROUP_SIZE: the scores, or the slopes
    double* product             # slots x GROUP_SIZE
    double* scratch
    Claims claims


cdef inline void score_group_row(Row row, const float* coef, double* scores) noexcept nogil:
    cdef Lanes sums[GROUP_LANES]
    cdef const float* line
    cdef int64_t at
    cdef int k
    for k in range(GROUP_LANES):
        sums[k] = lanes_all(0.0)
    for at in range(row.length):
        prefetch(coef + <int64_t>row.slots[min(at + SUM_LEAD, row.length - 1)] * GROUP_SIZE)
        line = coef + <int64_t>row.slots[at] * GROUP_SIZE
        for k in range(GROUP_LANES):
            sums[k] = sums[k] + row.values[at] * lanes_widen(line + 4 * k)
    for k in range(GROUP_LANES):
        lanes_store(scores + 4 * k, sums[k])


cdef inline void add_group_row(
    Row row, double weight, const double* slopes, double* product
) noexcept nogil:
    cdef Lanes theta[GROUP_LANES]
    cdef double* cells
    cdef double value
    cdef int64_t at
    cdef int k
    for k in range(GROUP_LANES):
        theta[k] = weight * lanes_load(slopes + 4 * k)
    for at in range(row.length):
        cells = product + <int64_t>row.slots[min(at + SUM_LEAD, row.length - 1)] * GROUP_SIZE
        prefetch_cells(cells, GROUP_SIZE)
        cells, value = product + <int64_t>row.slots[at] * GROUP_SIZE, row.values[at]
        for k in range(GROUP_LANES):
            lanes_store(cells + 4 * k, lanes_load(cells + 4 * k) + value * theta[k])


cdef void pass_group_rows(void* group, int _) noexcept nogil:
    cdef GroupPass* job = <GroupPass*>group
    cdef Row row = new_row(&job.X, job.scratch)
    cdef int64_t i
    for i in range(job.claims.start, job.claims.stop):
        read_sparse_row(&job.X, i, &row, False)
        if job.coef == NULL:
            add_group_row(row, weight_of(&job.X, i), job.per_row + i * GROUP_SIZE, job.product)
            continue
        if job.X.n_leading:
            row.values[0] = job.intercept_value
        score_group_row(row, job.coef, job.per_row + i * GROUP_SIZE)


cdef int run_group_pass(GroupPass* job, Rows rows, per_row) except -1:
    if rows.X.is_dense or rows.X.skips_columns:
        raise ValueError("A group needs sparse rows, with all their columns.")
    scratch = np.empty(row_size(&rows.X))
    job.X, job.scratch = rows.X, writing(scratch, 0)
    job.per_row = writing(per_row, job.X.n_rows * GROUP_SIZE)
    return run_team(pass_group_rows, job, &job.claims, 1, job.X.n_rows, slice_rows(&job.X, 4))


def group_scores(Rows rows not None, coef, double intercept_value):
    cdef GroupPass job
    job.coef = <const float*>memory_of(coef, np.float32, rows.X.n_slots * GROUP_SIZE)
    job.intercept_value, scores = intercept_value, allocate([rows.X.n_rows, GROUP_SIZE])
    run_group_pass(&job, rows, scores)
    return scores


def group_gradients(Rows rows not None, slopes):
    """The slopes are without the rows' weights."""
    cdef GroupPass job
    product = allocate([rows.X.n_slots, GROUP_SIZE], zeros=True)
    job.coef, job.product = NULL, writing(product, 0)
    run_group_pass(&job, rows, slopes)
    return product
