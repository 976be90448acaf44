# Dual coordinate ascent: each step solves for one row's slope, and the model follows the slopes.

cdef struct Ascent:
    Matrix X
    Loss loss
    double* coef
    double* slopes
    const double* reach         # how far a slot's coefficient moves for a change of its gradient
    double relaxation
    int64_t* order
    int64_t n_kept
    bint drops_idle_rows
    double* scratch
    double variance
    Claims claims


cdef void ascend_rows(void* ascent, int _) noexcept nogil:
    cdef Ascent* job = <Ascent*>ascent
    cdef Row row = new_row(&job.X, job.scratch)
    cdef const Formulas* formulas = &job.loss.formulas
    cdef double* coef = job.coef
    cdef const double* reach = job.reach
    cdef int64_t stop = job.claims.stop, position, i, at
    cdef double score, stiffness, weight, delta
    cdef const Form* form = &job.loss.form
    cdef Lanes p, q, m, y, slope, curvature
    for position in range(job.claims.start, stop):
        prefetch_row(&job.X, job.order[min(position + 2, stop - 1)], True)
        i, score, stiffness = job.order[position], 0.0, 0.0
        add_offsets(&job.loss, job.loss.offsets, i, &score)
        read_sparse_row(&job.X, i, &row, False)
        for at in range(row.length):
            score += row.values[at] * coef[row.slots[at]]
            stiffness += row.values[at] * row.values[at] * reach[row.slots[at]]
        weight, p, m = weight_of(&job.X, i), lanes_all(score), lanes_all(job.slopes[i])
        q, y = lanes_all(weight * stiffness / job.relaxation), lanes_all(job.loss.targets[i])
        slope = formulas.slopes_at(p, y, form)
        curvature = formulas.curvature_between(p, slope, m, y, form)
        delta = lanes_at(
            formulas.refined((slope - m) / (1.0 + q * curvature), p, q, m, y, form), 0
        )
        if delta != 0:
            job.variance += weight * lanes_at(
                (slope - m) * (slope - m) / (curvature + LEAST_CURVATURE), 0
            )
            job.slopes[i] += delta
            delta *= weight
            for at in range(row.length):
                coef[row.slots[at]] -= delta * reach[row.slots[at]] * row.values[at]
        if delta != 0 or job.slopes[i] != 0 or not job.drops_idle_rows:
            job.order[job.n_kept] = i
            job.n_kept += 1


def ascend_dual(
    Problem problem not None, coef, slopes, reach, double relaxation, rows, uint64_t key,
    bint drops_idle_rows,
):
    """Step once on each of `rows`, in a new order; return how many are kept, and the variance.

    Those kept come first in `rows`. An idle row is one whose slope is zero and stays so.
    """
    cdef Ascent job
    cdef int64_t count = len(rows), position, other
    if problem.X.is_dense or problem.loss.width > 1:
        raise ValueError("Dual steps need sparse rows and one output.")
    scratch = np.empty(row_size(&problem.X))
    job.X, job.loss, job.scratch = problem.X, problem.loss, writing(scratch, 0)
    job.coef, job.reach = writing(coef, job.X.n_slots), reading(reach, job.X.n_slots)
    job.slopes, job.relaxation = writing(slopes, job.X.n_rows), relaxation
    job.order = <int64_t*>memory_of(rows, np.int64, count, True)
    job.n_kept, job.drops_idle_rows, job.variance = 0, drops_idle_rows, 0.0
    with nogil:
        for position in range(1, count):
            other = random_below(key, position, position + 1)
            job.order[position], job.order[other] = job.order[other], job.order[position]
    run_team(ascend_rows, &job, &job.claims, 1, count, 1 + SLICE_WORK // job.X.row_length)
    return job.n_kept, job.variance
