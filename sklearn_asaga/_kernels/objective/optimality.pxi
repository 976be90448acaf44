# The penalty's side of the optimality measures: one parallel pass over the model.

cdef enum:
    N_SUMS = 5  # the first fields of Measures; the others are maxima


cdef struct Measures:
    double penalty
    double penalty_gap          # Fenchel-Young gap of the penalty at the loss's gradient
    double alignment            # gradient . coef; this and the next leave the intercept out
    double squared_scores       # sum of coef^2 x the column's squares
    double n_spurious           # non-zeros that their own proximal step would take to 0
    double dual_norm            # |gradient| / L1 weight
    double violation            # distance from 0 to the subdifferential
    double norm_violation       # the same over the column's norm
    double entry_violation      # the same over the size of the column's entries
    double free_violation       # norm_violation of the unpenalised coefficients


MEASURES = (
    "penalty", "penalty_gap", "alignment", "squared_scores", "n_spurious", "dual_norm", "violation",
    "norm_violation", "entry_violation", "free_violation",
)


cdef struct LaneMeasures:
    # The fields of Measures, for four cells at a time. The last three are squared.
    Lanes penalty, penalty_gap, alignment, squared_scores, n_spurious
    Lanes dual_norm, violation, norm_violation, entry_violation, free_violation


cdef inline Lanes measure_cells(
    const Penalty* penalty, double curvature, Lanes x, Lanes slope, Lanes factor, Lanes l1_factor,
    Lanes squares, Lanes count, Lanes is_column, LaneMeasures* total,
) noexcept nogil:
    """Add four cells to the total, and return x without its spurious non-zeros."""
    # Adding 0 turns a factor of -0 into 0, whose sign `held_back` reads.
    cdef Lanes zero = lanes_all(0.0), l1 = penalty.l1 * l1_factor + 0.0, l2 = penalty.l2 * factor
    cdef Lanes excess = -slope, violation = size_of(l2 * x - excess), spurious = zero
    cdef Lanes bounded, threshold, sign, moved
    if not is_smooth(penalty):
        bounded = is_column if penalty.positive else zero
        threshold, sign = lanes_if_positive(bounded, -l1, l1), lanes_by_sign(x, zero - 1, zero + 1)
        excess = excess - held_back(excess, threshold)
        violation = size_of(l2 * x - excess)
        total.penalty_gap = total.penalty_gap + (l1 * size_of(x) + (slope + excess) * x)
        total.dual_norm = lanes_max(
            lanes_if_positive(l1, (l1 + size_of(excess)) / l1, zero), total.dual_norm
        )
    total.penalty_gap = total.penalty_gap + (
        violation * violation * lanes_if_positive(l2, lanes_all(0.5) / l2, zero)
    )
    if not is_smooth(penalty):
        moved = curvature * squares * x - slope
        moved = sign * (moved - held_back(moved, threshold))
        spurious = lanes_if_positive(lanes_min(size_of(x), l1 + bounded), zero + 1, zero)
        violation = lanes_if_positive(
            spurious * moved, size_of(slope + l2 * x + sign * l1), violation
        )
        spurious = lanes_if_positive(moved, zero, spurious)
        total.n_spurious = total.n_spurious + spurious
    total.penalty = total.penalty + (l1 * size_of(x) + 0.5 * l2 * x * x)
    total.alignment = total.alignment + slope * (is_column * x)
    total.squared_scores = total.squared_scores + squares * (is_column * x) * x
    total.violation = lanes_max(lanes_if_positive(squares, violation, zero), total.violation)
    violation = lanes_if_positive(squares, violation * (violation / squares), zero)
    total.norm_violation = lanes_max(violation, total.norm_violation)
    total.entry_violation = lanes_max(violation * count, total.entry_violation)
    violation = lanes_if_positive(l1 + l2, zero, violation)
    total.free_violation = lanes_max(violation, total.free_violation)
    return lanes_if_positive(spurious, zero, x)


cdef struct Measured:
    double* coef
    const double* gradient
    bint single             # both
    bint zero_spurious
    bint has_intercept


cdef inline void add_measures(Measures* out, const LaneMeasures* total, int lane) noexcept nogil:
    cdef double* fields = <double*>out
    cdef double value
    cdef size_t field
    for field in range(sizeof(Measures) // sizeof(double)):
        value = lanes_at((<const Lanes*>total)[field], lane)
        fields[field] = fields[field] + value if field < N_SUMS else max(fields[field], value)


cdef void measure_slots(
    Matrix X, Loss loss, Penalty penalty, Measured job, int64_t first, Measures* out
) noexcept nogil:
    """Add a block of slots to `out`, which has an item for each problem in lanes.

    The lanes are four slots, or four outputs of one.
    """
    cdef LaneMeasures total
    cdef bint is_wide = loss.width > 1
    cdef int64_t stop = min(first + SLOT_BLOCK, X.n_slots), slot, cell, k
    cdef Lanes factor, l1_factor, squares, count, is_column, x, slope
    cdef int size, lane
    for k in range(0, loss.width, 4):
        memset(&total, 0, sizeof(total))
        slot = first
        while slot < stop:
            size, cell = 4 if is_wide else min(4, stop - slot), slot * loss.width + k
            factor = of_slots(penalty.factors + slot, size, is_wide)
            l1_factor = of_slots(penalty.l1_factors + slot, size, is_wide)
            squares = of_slots(X.squares + slot, size, is_wide)
            count, is_column = of_slots(X.counts + slot, size, is_wide), lanes_all(1.0)
            if job.has_intercept and slot == 0:
                is_column = lanes_all(0.0) if is_wide else lanes_of(0.0, 1.0, 1.0, 1.0)
            if job.single:
                x, slope = four_cells(job.coef, cell, True), four_cells(job.gradient, cell, True)
            else:
                x, slope = some_lanes(job.coef + cell, size), some_lanes(job.gradient + cell, size)
            x = measure_cells(
                &penalty, loss.largest_curvature, x, slope, factor, l1_factor, squares, count,
                is_column, &total,
            )
            for lane in range(size if job.zero_spurious else 0):
                job.coef[cell + lane] = lanes_at(x, lane)
            slot += 1 if is_wide else 4
        for lane in range(4):
            add_measures(out + loss.in_lanes * (k + lane), &total, lane)


def measure(Problem problem not None, coef, gradient, bint zero_spurious=False):
    """Return the Measures as a dict; on request set the spurious non-zeros of `coef` to zero.

    For problems in lanes, the dict has an array of their values under each name.
    """
    cdef int64_t n_cells = problem.X.n_slots * problem.loss.width, block
    cdef int64_t n_blocks = count_blocks(problem.X.n_slots)
    cdef int64_t n_lanes = problem.loss.width if problem.loss.in_lanes else 1
    cdef Measured job = Measured(
        cells_of(coef, n_cells, True), cells_of(gradient, n_cells, False),
        coef.dtype == np.float32, zero_spurious, True,
    )
    if coef.dtype != gradient.dtype or job.single and (zero_spurious or problem.loss.width == 1):
        raise TypeError("Floats must come in both arrays, have several outputs, and stay the same.")
    blocks = np.zeros((n_blocks, n_lanes, sizeof(Measures) // sizeof(double)))
    cdef Measures* out = <Measures*>writing(blocks, 0)
    for block in prange(n_blocks, nogil=True, num_threads=team_for(n_cells, problem.X.n_threads)):
        measure_slots(
            problem.X, problem.loss, problem.penalty, job, block * SLOT_BLOCK, out + block * n_lanes
        )
    if n_blocks > 1:
        blocks[0] = np.hstack([blocks[..., :N_SUMS].sum(axis=0), blocks[..., N_SUMS:].max(axis=0)])
    for block in range(n_lanes):
        out[block].entry_violation = sqrt(out[block].entry_violation)
        out[block].norm_violation = sqrt(out[block].norm_violation)
        out[block].free_violation = sqrt(out[block].free_violation)
    if problem.loss.in_lanes:
        return dict(zip(MEASURES, blocks[0, :problem.loss.n_outputs].T))
    return out[0]


def largest_pulls(Problem problem not None, coef, gradient):
    """For each slot, what pulls its cells away from zero; infinite if one is not zero."""
    cdef int64_t n_slots = problem.X.n_slots, width = problem.loss.width, slot, cell
    cdef const char* point = <const char*>cells_of(coef, n_slots * width, False)
    cdef const char* slopes = <const char*>cells_of(gradient, n_slots * width, False)
    cdef bint has_floats = coef.dtype == np.float32, single = gradient.dtype == np.float32
    cdef int team = team_for(n_slots * width, problem.X.n_threads)
    cdef double most, pull
    out = allocate([n_slots])
    cdef double* pulls = writing(out, 0)
    for slot in prange(n_slots, nogil=True, num_threads=team, schedule="static"):
        most = -INFINITY
        for cell in range(slot * width, slot * width + problem.loss.n_outputs):
            pull = -value_at(slopes, cell, single)
            most = max(most, pull if problem.penalty.positive and slot else fabs(pull))
            most = INFINITY if value_at(point, cell, has_floats) != 0 else most
        pulls[slot] = most
    return out


def measure_each(coef, gradient, squares, factors, l1_factors, l1, l2, bint positive):
    """The Measures of many least-squares problems, as a dict of arrays with a value for each.

    `coef` and `gradient` have a row for each problem, and no place for the intercept.
    """
    cdef int64_t count = coef.shape[0], n_slots = coef.shape[1], number, block
    cdef double* points = writing(coef, 0)
    cdef const double* slopes = reading(gradient, count * n_slots)
    cdef const double* all_l1 = reading(l1, count)
    cdef const double* all_l2 = reading(l2, count)
    cdef Loss loss
    loss.width, loss.in_lanes, loss.largest_curvature = 1, False, 1.0  # all that is read of it
    cdef Measured job
    cdef Penalty penalty = Penalty(
        0.0, 0.0, positive, reading(factors, n_slots), reading(l1_factors, n_slots)
    )
    cdef Matrix X
    X.n_slots, X.squares = n_slots, reading(squares, n_slots)
    X.counts = X.squares  # only `entry_violation` reads them, and that is not returned
    table = np.zeros((count, sizeof(Measures) // sizeof(double)))
    cdef Measures* out = <Measures*>writing(table, 0)
    with nogil:
        for number in range(count):
            penalty.l1, penalty.l2 = all_l1[number], all_l2[number]
            job = Measured(
                points + number * n_slots, slopes + number * n_slots, False, False, False
            )
            for block in range(count_blocks(n_slots)):
                measure_slots(X, loss, penalty, job, block * SLOT_BLOCK, out + number)
            out[number].norm_violation = sqrt(out[number].norm_violation)
    return dict(zip(MEASURES[:-2], table.T))
