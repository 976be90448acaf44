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


FIRST_MEASURES = (
    "penalty", "penalty_gap", "alignment", "squared_scores", "n_spurious", "dual_norm", "violation",
    "norm_violation",
)


cdef void measure_slots(
    Matrix X, Loss loss, Penalty penalty, int64_t first, double* coef, const double* gradient,
    bint zero_spurious, bint has_intercept, Measures* out,
) noexcept nogil:
    cdef Measures total = out[0]
    cdef int64_t slot, cell
    cdef double l1, l2, x, slope, moved, excess, violation, worst, half_over_l2, squares, curvature
    cdef bint positive
    for slot in range(first, min(first + SLOT_BLOCK, X.n_slots)):
        l1 = penalty.l1 * penalty.factors[slot]
        l2 = penalty.l2 * penalty.factors[slot]
        half_over_l2 = 0.5 / l2 if l2 > 0 else 0.0
        positive = penalty.positive and (slot > 0 or not has_intercept)
        worst, squares, curvature = 0.0, X.squares[slot], loss.largest_curvature * X.squares[slot]
        for cell in range(slot * loss.width, (slot + 1) * loss.width):
            x = coef[cell]
            slope = gradient[cell]
            excess = soft_threshold(-slope, l1, positive) if l1 > 0 or positive else -slope
            violation = fabs(l2 * x - excess)
            total.penalty_gap += violation * violation * half_over_l2
            if l1 > 0 or positive:
                total.penalty_gap += l1 * fabs(x) + (slope + excess) * x
                if l1 > 0:
                    total.dual_norm = max(total.dual_norm, (l1 + fabs(excess)) / l1)
                if x != 0:
                    moved = soft_threshold(curvature * x - slope, l1, positive)
                    if moved == 0 or (moved > 0) != (x > 0):
                        total.n_spurious += 1
                        if zero_spurious:
                            coef[cell] = 0.0
                    else:
                        violation = fabs(slope + l2 * x + (l1 if x > 0 else -l1))
            total.penalty += l1 * fabs(x) + 0.5 * l2 * x * x
            if slot > 0 or not has_intercept:
                total.alignment += slope * x
                total.squared_scores += squares * x * x
            worst = max(worst, violation)
        if squares > 0:
            total.violation = max(total.violation, worst)
            # Squared here, so that the loop takes no root.
            worst *= worst / squares
            total.norm_violation = max(total.norm_violation, worst)
            total.entry_violation = max(total.entry_violation, worst * X.counts[slot])
            if l1 == 0 and l2 == 0:
                total.free_violation = max(total.free_violation, worst)
    out[0] = total


def measure(Problem problem not None, coef, gradient, bint zero_spurious=False):
    """Return the Measures as a dict; on request set the spurious non-zeros of `coef` to zero."""
    cdef int64_t n_cells = problem.X.n_slots * problem.loss.width, block
    cdef int64_t n_blocks = count_blocks(problem.X.n_slots)
    cdef double* point = writing(coef, n_cells)
    cdef const double* slopes = reading(gradient, n_cells)
    blocks = np.zeros((n_blocks, sizeof(Measures) // sizeof(double)))
    cdef Measures* out = <Measures*>writing(blocks, 0)
    for block in prange(n_blocks, nogil=True, num_threads=team_for(n_cells, problem.X.n_threads)):
        measure_slots(
            problem.X, problem.loss, problem.penalty, block * SLOT_BLOCK, point, slopes,
            zero_spurious, True, out + block,
        )
    if n_blocks > 1:
        blocks[0] = *blocks[:, :N_SUMS].sum(axis=0), *blocks[:, N_SUMS:].max(axis=0)
    out.entry_violation, out.norm_violation = sqrt(out.entry_violation), sqrt(out.norm_violation)
    out.free_violation = sqrt(out.free_violation)
    return out[0]


def measure_each(coef, gradient, squares, factors, l1, l2, bint positive):
    """The Measures of many least-squares problems, as a dict of arrays with a value for each.

    `coef` and `gradient` have a row for each problem, and no place for the intercept.
    """
    cdef int64_t count = coef.shape[0], n_slots = coef.shape[1], number, block
    cdef double* points = writing(coef, 0)
    cdef const double* slopes = reading(gradient, count * n_slots)
    cdef const double* all_l1 = reading(l1, count)
    cdef const double* all_l2 = reading(l2, count)
    cdef const double* weights = reading(factors, n_slots)
    cdef Loss loss
    loss.width, loss.largest_curvature = 1, 1.0  # all that `measure_slots` reads of it
    cdef Penalty penalty
    cdef Matrix X
    X.n_slots, X.squares = n_slots, reading(squares, n_slots)
    X.counts = X.squares  # only `entry_violation` reads them, and that is not returned
    table = np.zeros((count, sizeof(Measures) // sizeof(double)))
    cdef Measures* out = <Measures*>writing(table, 0)
    with nogil:
        for number in range(count):
            penalty = Penalty(all_l1[number], all_l2[number], positive, weights)
            for block in range(count_blocks(n_slots)):
                measure_slots(
                    X, loss, penalty, block * SLOT_BLOCK, points + number * n_slots,
                    slopes + number * n_slots, False, False, out + number,
                )
            out[number].norm_violation = sqrt(out[number].norm_violation)
    return dict(zip(FIRST_MEASURES, table.T))
