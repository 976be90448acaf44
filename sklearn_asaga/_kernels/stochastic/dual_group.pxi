# Dual coordinate ascent, as in dual.pxi, for a group of targets on the same rows.
#
# A slot's coefficients for all of them are one cache line of float32, so an entry of X serves the
# group for little more than it costs one target.

cdef struct GroupAscent:
    Matrix X
    Loss loss
    float* coef                 # slots x GROUP_SIZE
    float* slopes               # this and the next: rows x GROUP_SIZE
    const float* targets
    int64_t* order
    double reach                # 1 / l2
    double intercept_value      # of slot 0 in every row
    double relaxation
    double* scratch
    double* variances           # this and the next: for each target
    double* values
    Claims claims


cdef inline void rough_scores(Row row, const float* coef, float* scores) noexcept nogil:
    cdef EightSingles low = eight_zeros(), high = low
    cdef const float* line
    cdef float value
    cdef int64_t at
    for at in range(row.length):
        line, value = coef + <int64_t>row.slots[at] * GROUP_SIZE, <float>row.values[at]
        low, high = low + value * eight_load(line), high + value * eight_load(line + 8)
    eight_store(scores, low)
    eight_store(scores + 8, high)


cdef inline void group_push(
    Row row, Row following, float* coef, const float* pushes
) noexcept nogil:
    """This row's lines are in the cache by now, so the next row's are fetched meanwhile."""
    cdef EightSingles low = eight_load(pushes), high = eight_load(pushes + 8)
    cdef float* line
    cdef float value
    cdef int64_t at
    for at in range(row.length):
        line, value = coef + <int64_t>row.slots[at] * GROUP_SIZE, <float>row.values[at]
        if at < following.length:
            prefetch_to_write(coef + <int64_t>following.slots[at] * GROUP_SIZE)
        eight_store(line, eight_load(line) - value * low)
        eight_store(line + 8, eight_load(line + 8) - value * high)


cdef inline double squared_length(const Row* row) noexcept nogil:
    cdef Lanes total = lanes_all(0.0), a
    cdef int64_t at
    for at in range(0, row.length, 4):
        a = lanes_first(row.values + at, row.length - at)
        total = total + a * a
    return lanes_sum(total)


cdef inline void solve_group(
    const GroupAscent* job, int64_t i, double stiffness, float* cells
) noexcept nogil:
    """Turn a row's scores into what each of its entries takes from the coefficients."""
    cdef const Formulas* formulas = &job.loss.formulas
    cdef double weight = weight_of(&job.X, i), power = job.loss.power
    cdef Lanes q = lanes_all(weight * stiffness / job.relaxation), p, m, y, miss, curvature, delta
    cdef float* slopes = job.slopes + i * GROUP_SIZE
    cdef Losses at
    cdef int k
    for k in range(0, GROUP_SIZE, 4):
        p, m = lanes_widen(cells + k), lanes_widen(slopes + k)
        y = lanes_widen(job.targets + i * GROUP_SIZE + k)
        at = formulas.losses_at(p, y, power)
        miss, curvature = at.slope - m, formulas.curvature_between(p, at.slope, m, y, power)
        delta = formulas.refined(miss / (1.0 + q * curvature), p, q, m, y, power)
        lanes_narrow(slopes + k, m + delta)
        lanes_narrow(cells + k, (weight * job.reach) * delta)
        miss = weight * miss * miss / (curvature + LEAST_CURVATURE)
        lanes_store(job.variances + k, lanes_load(job.variances + k) + miss)
        # The ridge's term is half of -slopes . scores, since the model follows the slopes.
        lanes_store(job.values + k, lanes_load(job.values + k) + weight * (at.value - 0.5 * m * p))


cdef void ascend_group_rows(void* ascent, int _) noexcept nogil:
    cdef GroupAscent* job = <GroupAscent*>ascent
    cdef Row row = new_row(&job.X, job.scratch)
    cdef Row following = new_row(&job.X, job.scratch + row_size(&job.X))
    cdef float cells[GROUP_SIZE]
    cdef int64_t last = job.X.n_rows - 1, position, i
    read_sparse_row(&job.X, job.order[job.claims.start], &following, False)
    for position in range(job.claims.start, job.claims.stop):
        prefetch_start(&job.X, job.order[min(position + 6, last)])
        i = job.order[min(position + 3, last)]
        prefetch_row(&job.X, i, True)
        prefetch_to_write(job.slopes + i * GROUP_SIZE)
        prefetch(job.targets + i * GROUP_SIZE)
        i, row, following = job.order[position], following, row
        read_sparse_row(&job.X, job.order[min(position + 1, last)], &following, False)
        if job.X.n_leading:
            row.values[0] = job.intercept_value
        rough_scores(row, job.coef, cells)
        solve_group(job, i, job.reach * squared_length(&row), cells)
        group_push(row, following, job.coef, cells)


def ascend_group(
    Problem problem not None, coef, slopes, targets, uint64_t key, double intercept_value,
    double relaxation,
):
    """Step once on each row, in a new order. Return each target's variance, and about its value.

    `problem` gives the rows, the kind of loss and a ridge that is the same for every column.
    """
    cdef GroupAscent job
    job.X, job.loss = problem.X, problem.loss
    if job.X.is_dense or problem.loss.width > 1 or not problem.penalty.l2 > 0:
        raise ValueError("Dual steps need sparse rows, one output and a ridge.")
    if problem.loss.offsets != NULL:
        raise ValueError("A group has no offsets.")
    cdef int64_t n_cells = job.X.n_rows * GROUP_SIZE, first = 0
    job.coef = <float*>memory_of(coef, np.float32, job.X.n_slots * GROUP_SIZE, True)
    job.slopes = <float*>memory_of(slopes, np.float32, n_cells, True)
    job.targets = <const float*>memory_of(targets, np.float32, n_cells)
    order = np.empty(job.X.n_rows, np.int64)
    job.order = <int64_t*>memory_of(order, np.int64, 0, True)
    with nogil:
        while first < job.X.n_rows:
            first += shuffled_rows(key, first, job.X.n_rows, job.order + first)
    job.reach, job.intercept_value = 1 / problem.penalty.l2, intercept_value
    scratch = np.zeros(2 * row_size(&job.X))
    variances, values = np.zeros((2, GROUP_SIZE))
    job.scratch, job.relaxation = writing(scratch, 0), relaxation
    job.variances, job.values = writing(variances, 0), writing(values, 0)
    run_team(
        ascend_group_rows, &job, &job.claims, 1, job.X.n_rows,
        1 + SLICE_WORK // (job.X.row_length + GROUP_SIZE),
    )
    return variances, values
