# The penalty's side of the optimality measures: one parallel pass over the model.

cdef struct Penalty:
    double l1
    double l2
    bint positive
    const double* factors


cdef struct Measures:
    # Sums over the coefficients.
    double penalty
    double penalty_gap          # Fenchel-Young gap of the penalty at the loss's gradient
    double alignment            # gradient . coef
    double squared_scores       # sum of coef^2 x the column's squares
    double crumbs               # non-zeros that their own proximal step would take to 0
    # Maxima.
    double dual_norm            # |gradient| / L1 weight
    double violation            # distance from 0 to the subdifferential
    double entry_violation      # the same over the size of the column's entries
    double norm_violation       # the same over the column's norm
    double free_violation       # norm_violation of the unpenalised coefficients


cdef Penalty penalty_of(object problem) except *:
    cdef Penalty penalty
    penalty.l1 = problem.l1
    penalty.l2 = problem.l2
    penalty.positive = problem.penalty.positive
    penalty.factors = reading(problem.factors, problem.design.n_slots)
    return penalty


cdef inline double soft_threshold(double value, double threshold, bint positive) noexcept nogil:
    if positive:
        return max(value - threshold, 0.0)
    return value - min(max(value, -threshold), threshold)


cdef void measure_slots(
    Penalty penalty, double curvature, int64_t width, int64_t first, int64_t last,
    const double* counts, const double* squares, double* coef, const double* gradient,
    bint sweep_crumbs, Measures* out,
) noexcept nogil:
    cdef Measures total = out[0]
    cdef int64_t slot, cell
    cdef double l1, l2, x, slope, pull, excess, violation, worst, half_over_l2
    cdef bint positive
    for slot in range(first, last):
        l1 = penalty.l1 * penalty.factors[slot]
        l2 = penalty.l2 * penalty.factors[slot]
        half_over_l2 = 0.5 / l2 if l2 > 0 else 0.0
        positive = penalty.positive and slot > 0
        worst = 0.0
        for cell in range(slot * width, (slot + 1) * width):
            x = coef[cell]
            slope = gradient[cell]
            excess = soft_threshold(-slope, l1, positive)
            violation = fabs(l2 * x - excess)
            total.penalty_gap += violation * violation * half_over_l2
            if l1 > 0 or positive:
                total.penalty_gap += l1 * fabs(x) + (slope + excess) * x
                if l1 > 0:
                    total.dual_norm = max(total.dual_norm, (l1 + fabs(excess)) / l1)
                if x != 0:
                    pull = soft_threshold(curvature * squares[slot] * x - slope, l1, positive)
                    if pull == 0 or (pull > 0) != (x > 0):
                        total.crumbs += 1
                        if sweep_crumbs:
                            coef[cell] = 0.0
                    else:
                        violation = fabs(slope + l2 * x + (l1 if x > 0 else -l1))
            total.penalty += l1 * fabs(x) + 0.5 * l2 * x * x
            total.alignment += slope * x
            total.squared_scores += squares[slot] * x * x
            worst = max(worst, violation)
        if squares[slot] > 0:
            total.violation = max(total.violation, worst)
            # Squared here, so that the loop takes no root.
            worst *= worst / squares[slot]
            total.norm_violation = max(total.norm_violation, worst)
            total.entry_violation = max(total.entry_violation, worst * counts[slot])
            if l1 == 0 and l2 == 0:
                total.free_violation = max(total.free_violation, worst)
    out[0] = total


def measure(problem, coef, gradient, bint sweep_crumbs=False):
    """Return the fields of Measures in order; on request set the crumbs of `coef` to zero."""
    cdef Penalty penalty = penalty_of(problem)
    cdef int64_t n_slots = problem.design.n_slots, width = problem.width, block
    cdef int team = team_for(n_slots * width, problem.design.n_threads)
    cdef double curvature = problem.loss.largest_curvature
    cdef const double* counts = reading(problem.design.counts, n_slots)
    cdef const double* squares = reading(problem.design.squares, n_slots)
    cdef double* point = writing(coef, n_slots * width)
    cdef const double* slopes = reading(gradient, n_slots * width)
    blocks = np.zeros((count_blocks(n_slots), sizeof(Measures) // sizeof(double)))
    cdef Measures* out = <Measures*>writing(blocks, 0)
    for block in prange(count_blocks(n_slots), nogil=True, num_threads=team):
        measure_slots(
            penalty, curvature, width, block * SLOT_BLOCK, min((block + 1) * SLOT_BLOCK, n_slots),
            counts, squares, point, slopes, sweep_crumbs, out + block,
        )
    largest = blocks[:, 5:].max(axis=0)
    largest[2:] **= 0.5
    return blocks[:, :5].sum(axis=0).tolist() + largest.tolist()
