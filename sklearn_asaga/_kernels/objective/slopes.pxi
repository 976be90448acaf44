# What a sweep makes of a row's scores: the loss, and the per-row values theta.

cpdef enum SweepKind:
    # What a sweep takes for theta, the per-row values that it multiplies by X'.
    SLOPES
    ABSOLUTE_SLOPES     # these are multiplied by the entries' absolute values
    REMEMBERED_SLOPES   # from `slopes`; the loss's conjugate at them takes the place of the loss
    HESSIAN_PRODUCT
    HESSIAN_DIAGONAL    # this kind squares each entry as it is read
    # For problems in lanes, whose `scores` and `thetas` have a line for each problem.
    SCORES              # no theta, and no loss
    GIVEN_THETAS


cdef enum:
    # A thread's totals start with these, then the intercept's gradient, then its Hessian.
    TOTAL_LOSS = 0
    TOTAL_SHRINK_COST = 1
    TOTAL_SQUARED_SLOPE = 2
    N_TOTALS = 4

# Above this probability, the softmax's loss as a difference of scores has lost three digits.
cdef double NEARLY_CERTAIN = 0.999


cdef struct Sweep:
    Matrix X
    Loss loss
    int kind
    const double* coef      # NULL: `scores` already holds X w
    const double* shift     # added to every row's scores
    double scale            # of remembered slopes, where their conjugate is taken
    double* scores          # this and the next four may be NULL
    double* slopes
    double* thetas          # with one output, they are written here
    double* curvatures      # for the softmax, the probabilities
    double* product         # X' theta
    int64_t n_private       # slots of the product that each thread sums by itself
    bint direct             # see direct_scores
    bint in_fours           # see dense_scores
    bint in_blocks          # see sweep_blocks
    bint intercept_hessian
    # Each thread's scratch memory, totals and private sums. The sizes are strides, in doubles.
    double* scratch
    double* totals
    double* partials
    int64_t scratch_size
    int64_t totals_size
    int64_t partial_size
    Claims claims


cdef inline void evaluate_scalar(
    const Sweep* job, int64_t first, int count, double* theta, Lanes* sums
) noexcept nogil:
    """Scores of up to four rows to weighted slopes; missing rows weigh nothing."""
    cdef double targets[4]
    cdef double weights[4]
    cdef Lanes weight = lanes_all(1.0), target
    cdef int lane
    if count == 4:
        target = lanes_load(job.loss.targets + first)
        if job.X.weights != NULL:
            weight = lanes_load(job.X.weights + first)
    else:
        for lane in range(4):
            targets[lane] = job.loss.targets[first + min(lane, count - 1)]
            weights[lane] = weight_of(&job.X, first + lane) if lane < count else 0.0
            theta[lane] = theta[min(lane, count - 1)]
        target = lanes_load(targets)
        weight = lanes_load(weights)
    cdef Lanes score = lanes_load(theta) + job.shift[0]
    if job.loss.offsets != NULL:
        # A missing row's loss must be finite, but need not be that of any row.
        score = score + some_lanes(job.loss.offsets + first, count)
    cdef Losses at = job.loss.formulas.losses_at(score, target, &job.loss.form)
    lanes_store(theta, weight * at.slope)
    sums[0] = sums[0] + weight * at.value
    sums[1] = sums[1] + weight * at.shrink_cost
    sums[2] = sums[2] + weight * at.slope * at.slope
    sums[3] = sums[3] + weight * at.slope
    sums[4] = sums[4] + weight * at.curvature
    if job.slopes != NULL:
        for lane in range(count):
            job.slopes[first + lane] = lanes_at(at.slope, lane)
    if job.curvatures != NULL:
        for lane in range(count):
            job.curvatures[first + lane] = lanes_at(weight * at.curvature, lane)


cdef void evaluate_softmax(
    const Sweep* job, int64_t i, double* theta, double* totals
) noexcept nogil:
    cdef int width = job.loss.width, label = <int>job.loss.targets[i], k
    cdef double weight = weight_of(&job.X, i)
    cdef Lanes slopes
    for k in range(0, width, 4):
        lanes_store(theta + k, lanes_load(theta + k) + lanes_load(job.shift + k))
    add_offsets(&job.loss, job.loss.offsets, i, theta)
    cdef double score = theta[label]
    cdef double value = softmax(&job.loss, theta) - score, chance = theta[label]
    if job.curvatures != NULL:
        copy_doubles(job.curvatures + i * width, theta, width)
    if job.intercept_hessian:
        add_pairs(totals + N_TOTALS + width, theta, weight, width)
    subtract_label(&job.loss, label, theta)
    if chance > NEARLY_CERTAIN:
        value = -log1p(theta[label])
    if job.slopes != NULL:
        copy_doubles(job.slopes + i * width, theta, width)
    totals[TOTAL_LOSS] += weight * value
    totals[TOTAL_SHRINK_COST] -= weight * theta[label] / chance
    totals[TOTAL_SQUARED_SLOPE] += weight * theta[label] * theta[label]
    for k in range(0, width, 4):
        slopes = weight * lanes_load(theta + k)
        lanes_store(theta + k, slopes)
        lanes_store(totals + N_TOTALS + k, lanes_load(totals + N_TOTALS + k) + slopes)


cdef inline void remember_scalar(
    const Sweep* job, int64_t first, int count, double* theta, Lanes* sums
) noexcept nogil:
    """Like `evaluate_scalar`. With `intercept_hessian`, the conjugate is left out."""
    cdef double ones[4]
    lanes_store(ones, lanes_all(1.0))
    cdef Lanes weight = some_lanes(job.X.weights + first if job.X.weights else ones, count)
    cdef Lanes slope = some_lanes(job.slopes + first, count)
    cdef Lanes y = some_lanes(job.loss.targets + first, count), conjugate
    cdef Lanes curvature = job.loss.formulas.shift_curvature(slope, y, &job.loss.form)
    slope = slope + job.shift[0] * curvature
    if not job.intercept_hessian:
        conjugate = job.loss.formulas.conjugates(job.scale * slope, y, &job.loss.form)
        if job.loss.offsets != NULL:
            conjugate = conjugate - job.scale * slope * some_lanes(job.loss.offsets + first, count)
        sums[0] = sums[0] + weight * conjugate
    sums[3], sums[4] = sums[3] + weight * slope, sums[4] + weight * curvature
    lanes_store(theta, weight * slope)


cdef void remember_softmax(
    const Sweep* job, int64_t i, double* theta, double* totals
) noexcept nogil:
    cdef int64_t width = job.loss.width, k
    cdef double weight = weight_of(&job.X, i), label = job.loss.targets[i]
    shifted_chances(width, job.slopes + i * width, label, job.shift, theta)
    if job.intercept_hessian:
        add_pairs(totals + N_TOTALS + width, theta, weight, width)
    else:
        totals[TOTAL_LOSS] += weight * softmax_conjugate(width, theta, label, job.scale)
    subtract_label(&job.loss, label, theta)
    for k in range(width):
        theta[k] *= weight
        totals[N_TOTALS + k] += theta[k]
    for k in range(job.loss.n_outputs if job.loss.offsets != NULL else 0):
        totals[TOTAL_LOSS] -= job.scale * theta[k] * job.loss.offsets[i * job.loss.n_outputs + k]


cdef inline void apply_curvature(const Sweep* job, int64_t i, double* theta) noexcept nogil:
    cdef int width = job.loss.width, k
    cdef const double* stored = job.curvatures + i * width
    cdef double weight = weight_of(&job.X, i), mean = 0.0
    if width == 1:
        theta[0] = stored[0] * (theta[0] if job.kind == HESSIAN_PRODUCT else 1.0)
    elif job.kind == HESSIAN_PRODUCT:
        for k in range(width):
            mean += stored[k] * theta[k]
        for k in range(width):
            theta[k] = weight * stored[k] * (theta[k] - mean)
    else:
        for k in range(width):
            theta[k] = weight * stored[k] * (1.0 - stored[k])


cdef inline void exchange_scores(
    const Sweep* job, int64_t first, int64_t count, double* theta
) noexcept nogil:
    """Fetch the rows' scores if they were given, or store them if they were asked for."""
    cdef int64_t width = job.loss.width
    if job.scores != NULL and job.coef == NULL:
        copy_doubles(theta, job.scores + first * width, count * width)
    elif job.scores != NULL:
        copy_doubles(job.scores + first * width, theta, count * width)


cdef inline void exchange_lanes(
    const Sweep* job, int64_t first, int64_t count, double* theta
) noexcept nogil:
    cdef int64_t width = job.loss.width, n_rows = job.X.n_rows, at, k
    for k in range(job.loss.n_outputs):
        for at in range(count):
            if job.kind == SCORES:
                job.scores[k * n_rows + first + at] = theta[at * width + k]
            else:
                theta[at * width + k] = job.thetas[k * n_rows + first + at]
    for k in range(job.loss.n_outputs, width):
        for at in range(count):
            theta[at * width + k] = 0.0


cdef inline void evaluate_rows(
    const Sweep* job, int64_t first, int64_t count, double* theta, double* totals
) noexcept nogil:
    """From scores to theta, where `evaluate_scalar` and `remember_scalar` do not apply."""
    cdef int64_t width = job.loss.width, at
    exchange_scores(job, first, count, theta)
    for at in range(count):
        if job.kind == REMEMBERED_SLOPES:
            remember_softmax(job, first + at, theta + at * width, totals)
        elif job.kind != HESSIAN_PRODUCT and job.kind != HESSIAN_DIAGONAL:
            evaluate_softmax(job, first + at, theta + at * width, totals)
        elif job.product != NULL:
            apply_curvature(job, first + at, theta + at * width)
