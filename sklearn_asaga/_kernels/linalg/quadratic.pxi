# Minimise x' G x / 2 - c' x + sum_j (l1_j |x_j| + l2_j x_j^2 / 2), some x_j held non-negative.
#
# Passes of coordinate descent find the signs. Once they have cost as much as a linear solve on the
# non-zeros would, that solve takes over: it goes to the minimum for those signs, stopping to drop
# each coefficient that reaches zero on the way. The factor is kept from one problem to the next.

cdef enum:
    # Solves after which the signs are taken to be cycling on rounding errors.
    MOST_ROUNDS = 200
    # A solve that reached its minimum is repeated up to this often, against the factor's jitter.
    MOST_REPEATS = 3
    # A coefficient that is dropped costs about this many passes: two solves, a product, a rotation.
    PASSES_PER_DROP = 2

# Multiples of the machine's precision that a gradient's terms may lose.
cdef double GRADIENT_ROUNDING = 16 * DBL_EPSILON


cdef struct Quadratic:
    const double* gram
    int64_t size
    const double* linear
    const double* l1_factors    # l1_j is l1 times this
    const double* factors       # and l2_j is l2 times this
    double l1
    double l2
    const char* positive
    double enough               # violations below this share of l1_j need no solve
    double* x
    double* gradient            # G x - c
    double* norms               # the roots of G's diagonal
    double* step                # this and the next two are scratch memory
    double* slope
    double* pushback
    Cholesky factor
    char* is_member
    double factor_l2            # what the factor was made with
    int64_t work                # multiplications since the last look at Ctrl-C


cdef int spend(Quadratic* model, int64_t work) except -1 nogil:
    model.work += work
    if model.work > 16 * SLICE_WORK:
        model.work = 0
        with gil:
            PyErr_CheckSignals()
    return 0


cdef inline double curvature_of(const Quadratic* model, int64_t j) noexcept nogil:
    return model.gram[j * (model.size + 1)] + model.l2 * model.factors[j]


cdef inline bint stops_at_zero(const Quadratic* model, int64_t j) noexcept nogil:
    return model.l1 * model.l1_factors[j] > 0 or model.positive[j]


cdef inline double smooth_slope(const Quadratic* model, int64_t j) noexcept nogil:
    """Of the whole objective along a coordinate, while that keeps its sign."""
    cdef double x = model.x[j]
    return model.gradient[j] + (
        model.factors[j] * (model.l2 * x) + model.l1_factors[j] * copysign(model.l1, x)
    )


cdef void renew_gradient(Quadratic* model) noexcept nogil:
    cdef int64_t size = model.size, j
    for j in range(size):
        model.gradient[j] = -model.linear[j]
    for j in range(size):
        if model.x[j] != 0:
            add_multiple(model.gradient, model.x[j], model.gram + j * size, size)


cdef int64_t worst_violator(const Quadratic* model, double share) noexcept nogil:
    """Of those beyond this share of their L1 weight and beyond rounding; -1 if there are none."""
    cdef int64_t j, worst = -1
    cdef double scores = 0.0, highest = 0.0, least = INFINITY, l1, violation, rounding, gain
    for j in range(model.size):
        scores += fabs(model.x[j]) * model.norms[j]
        if model.l1 * model.l1_factors[j] > 0 and model.norms[j] > 0:
            least = min(least, model.l1 * model.l1_factors[j] / model.norms[j])
    for j in range(model.size):
        l1 = model.l1 * model.l1_factors[j]
        violation = soft_threshold(-model.gradient[j], l1, model.positive[j])
        if model.x[j] != 0:
            violation = smooth_slope(model, j)
        rounding = GRADIENT_ROUNDING * (model.norms[j] * scores + fabs(model.linear[j]) + l1)
        if l1 == 0 and least < INFINITY:
            l1 = least * model.norms[j]  # it is held as tightly as any other
        if fabs(violation) > share * l1 + rounding and curvature_of(model, j) > 0:
            gain = violation * violation / curvature_of(model, j)
            if gain >= highest:
                worst, highest = j, gain
    return worst


cdef int64_t descend_once(Quadratic* model, int64_t first, int64_t* n_moved) noexcept nogil:
    """Return how many coordinates changed their sign, zero counting as one."""
    cdef int64_t size = model.size, at, j, n_changed = 0
    cdef double old, new, curvature
    n_moved[0] = 0
    for at in range(first, first + size):
        j = at if at < size else at - size
        old, curvature = model.x[j], curvature_of(model, j)
        new = soft_threshold(
            model.gram[j * (size + 1)] * old - model.gradient[j], model.l1 * model.l1_factors[j],
            model.positive[j],
        )
        new = new / curvature if curvature > 0 else old
        if new != old:
            add_multiple(model.gradient, new - old, model.gram + j * size, size)
            model.x[j] = new
            n_moved[0] += 1
            n_changed += not old * new > 0
    return n_changed


cdef double cost_of_factor(const Quadratic* model) noexcept nogil:
    """Multiplications that it takes to bring the factor to the non-zeros."""
    cdef int64_t j, n_changes = 0
    cdef double size = 0.0
    for j in range(model.size):
        size += model.x[j] != 0
        n_changes += (model.x[j] != 0) != model.is_member[j]
    return size * size * (min(n_changes, size / 6) if model.l2 == model.factor_l2 else size / 6)


cdef int follow_nonzeros(Quadratic* model) except -1 nogil:
    cdef Cholesky* factor = &model.factor
    cdef int64_t j, place
    if model.l2 != model.factor_l2:
        factor.size, model.factor_l2 = 0, model.l2
        memset(model.is_member, 0, model.size)
    for place in range(factor.size - 1, -1, -1):
        if model.x[factor.members[place]] == 0:
            model.is_member[factor.members[place]] = False
            drop_member(factor, place)
            spend(model, factor.size * factor.size)
    for j in range(model.size):
        if model.x[j] != 0 and not model.is_member[j] and curvature_of(model, j) > 0:
            model.is_member[j] = True
            add_member(factor, j, model.gram + j * model.size, curvature_of(model, j), model.step)
            spend(model, factor.size * factor.size)
    return 0


cdef bint solve_on_nonzeros(Quadratic* model) noexcept nogil:
    """Go towards the minimum for these signs; return whether a coefficient met zero first."""
    cdef const Cholesky* factor = &model.factor
    cdef double* step = model.step
    cdef int64_t size = model.size, place, j, stopper = -1
    cdef double length = 1.0, curvature = 0.0
    for place in range(factor.size):
        model.slope[place] = smooth_slope(model, factor.members[place])
        step[place] = -model.slope[place]
    solve_both(factor, step)
    memset(model.pushback, 0, size * sizeof(double))
    for place in range(factor.size):
        add_multiple(model.pushback, step[place], model.gram + factor.members[place] * size, size)
    for place in range(factor.size):
        j = factor.members[place]
        curvature += step[place] * (model.pushback[j] + model.l2 * model.factors[j] * step[place])
    cdef double fall = -dot(model.slope, step, factor.size)
    if not (0 < fall < INFINITY and fabs(curvature) < INFINITY):
        return False
    if curvature > fall:  # the factor has lost its digits
        length = fall / curvature
    for place in range(factor.size):
        j = factor.members[place]
        if stops_at_zero(model, j) and (model.x[j] + length * step[place] > 0) != (model.x[j] > 0):
            length, stopper = min(length, -model.x[j] / step[place]), j
    for place in range(factor.size):
        j = factor.members[place]
        if j == stopper or (model.positive[j] and model.x[j] + length * step[place] < 0):
            model.x[j] = 0.0
        else:
            model.x[j] += length * step[place]
    add_multiple(model.gradient, length, model.pushback, size)
    return stopper >= 0


cdef void drop_rounding_errors(Quadratic* model) noexcept nogil:
    """The copy of a column in use is at its threshold, so rounding alone takes it off zero."""
    cdef int64_t j
    cdef double scores = 0.0, rounding
    for j in range(model.size):
        scores += fabs(model.x[j]) * model.norms[j]
    for j in range(model.size):
        rounding = GRADIENT_ROUNDING * (model.norms[j] * scores + fabs(model.linear[j]))
        if stops_at_zero(model, j) and fabs(model.x[j]) * curvature_of(model, j) < rounding:
            model.x[j] = 0.0


cdef int minimise_model(Quadratic* model) except -1 nogil:
    cdef int64_t worst, n_changed, n_moved, n_rounds = 0, n_repeats = 0
    cdef double spent = 0.0, one_pass
    renew_gradient(model)
    if model.factor.size and model.l2 == model.factor_l2:
        # Along a path the signs mostly hold, and a pass would only unsettle them.
        follow_nonzeros(model)
        while solve_on_nonzeros(model):
            follow_nonzeros(model)
    while n_rounds < MOST_ROUNDS and n_repeats < MOST_REPEATS:
        worst = worst_violator(model, 0.0 if spent == 0 else model.enough)
        if worst < 0:
            break
        # Of columns that are alike the first to be met enters, so that should be the best. Passes
        # that follow keep one order, in which they converge sooner.
        n_changed = descend_once(model, worst if spent == 0 else 0, &n_moved)
        drop_rounding_errors(model)
        if n_changed:
            n_repeats = 0
        one_pass = (1.0 + n_moved) * model.size
        spent += one_pass
        spend(model, <int64_t>one_pass)
        if spent + 2 * one_pass < cost_of_factor(model) + PASSES_PER_DROP * n_changed * one_pass:
            continue
        follow_nonzeros(model)
        while solve_on_nonzeros(model):
            follow_nonzeros(model)
        renew_gradient(model)
        spent, n_rounds, n_repeats = 0.0, n_rounds + 1, n_repeats + 1
    drop_rounding_errors(model)
    return 0


def minimise_quadratics(gram, linear, factors, l1_factors, positive, l1, l2, start, double enough):
    """Solve under each l1 and l2 in turn; return the solutions as rows. `positive` is a mask.

    With one row of `linear` for all, each begins at the last solution; with a row each, at zero.
    """
    cdef Quadratic model
    cdef int64_t size = len(start), count = len(l1), number
    cdef int64_t linear_stride = size * (len(linear) > 1)
    cdef const double* all_linear = reading(linear, size + linear_stride * (count - 1))
    cdef const double* all_l1 = reading(l1, count)
    cdef const double* all_l2 = reading(l2, count)
    solutions, vectors = np.empty((count, size)), np.empty((6, size + 1))
    root, members = allocate([size, in_odd_lines(size)]), np.empty(size, dtype=np.int64)
    is_member = np.zeros(size, dtype=np.bool_)
    vectors[0, :size], vectors[2, :size] = start, np.sqrt(np.abs(gram.diagonal()))
    cdef double* out = writing(solutions, 0)
    cdef double* cells = writing(vectors, 0)
    model.gram, model.size, model.factors = reading(gram, size * size), size, reading(factors, size)
    model.l1_factors = reading(l1_factors, size)
    model.positive = <const char*>memory_of(positive, np.bool_, size)
    model.is_member = <char*>memory_of(is_member, np.bool_, size, True)
    model.x, model.gradient, model.norms = cells, cells + (size + 1), cells + 2 * (size + 1)
    model.step, model.slope = cells + 3 * (size + 1), cells + 4 * (size + 1)
    model.pushback = cells + 5 * (size + 1)
    model.factor = Cholesky(
        writing(root, 0), in_odd_lines(size), <int64_t*>memory_of(members, np.int64, 0, True), 0
    )
    model.enough, model.factor_l2, model.work = enough, 0.0, 0
    with nogil:
        for number in range(count):
            model.linear = all_linear + number * linear_stride
            model.l1, model.l2 = all_l1[number], all_l2[number]
            if linear_stride:
                memset(model.x, 0, size * sizeof(double))
                memset(model.is_member, 0, size)
                model.factor.size = 0
            minimise_model(&model)
            memcpy(out + number * size, model.x, size * sizeof(double))
    return solutions
