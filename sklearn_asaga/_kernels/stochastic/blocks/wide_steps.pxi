# The step of pair_steps.pxi on wide records, whose lanes are classes or independent problems.
#
# A step waits for memory far more than for arithmetic, so eight floats cost little more than one
# double. What is computed once for a row is in doubles all the same.

cdef struct Wide:
    # A worker's arrays. The first six have a value for each row of a batch and each output.
    double* scores          # p, and then s delta
    double* norms           # q / s, and then q
    double* weights         # s
    double* targets
    double* memory          # m
    double* slopes          # l'(p), and then an estimate of delta
    double* variances       # this and the next: sums as in Stepper, for each such place
    double* pushes
    double* cells           # two records' worth


cdef enum:
    WIDE_ARRAYS = 8 * BATCH + 2  # in units of the width


cdef Wide new_wide(double* at, int64_t width) noexcept nogil:
    cdef int64_t size = BATCH * width
    memset(at, 0, WIDE_ARRAYS * width * sizeof(double))
    return Wide(
        at, at + size, at + 2 * size, at + 3 * size, at + 4 * size, at + 5 * size, at + 6 * size,
        at + 7 * size, at + 8 * size,
    )


cdef struct Four:
    # Four entries of a row.
    double* records[4]
    Lanes values
    Lanes steps


cdef inline Four four_entries(const Cursor* row, int64_t at) noexcept nogil:
    cdef Four four
    cdef double steps[4]
    cdef int lane
    for lane in range(4):
        four.records[lane] = record_at(row, at + lane)
        steps[lane] = row.steps[number_of(row, at + lane)]
    four.values, four.steps = values_at(row, at), lanes_collect(steps)
    return four


cdef inline Vector score_term(
    const Cursor* row, const Four* four, int lane, int64_t k, Vector* norm, bint by_lane
) noexcept nogil:
    cdef Vector u = (<Vector*>four.records[lane])[k], threshold, move
    cdef Lanes push = four.values * four.steps
    if row.has_prox:
        threshold = from_lane(second_step(four.steps), lane, norm)
        if by_lane:
            # A coefficient that the step would leave at zero takes no part in q.
            move = from_lane(row.reach * size_of(push), lane, norm)
            norm[0] = norm[0] + by_sign(
                beyond_threshold(u, move, threshold), all_lanes(0.0, norm),
                from_lane(four.values * push, lane, norm),
            )
        u = u - held_back(u, threshold)
    return from_lane(four.values, lane, norm) * u


cdef inline double read_wide(
    const Cursor* row, const int64_t* starts, Vector* scores, Vector* norms, int64_t n_vectors,
    bint by_lane,
) noexcept nogil:
    """Find a row's p, and return its q / s. With `by_lane`, each lane has its own in `norms`."""
    cdef Lanes norm = lanes_all(0.0)
    cdef Vector terms[4]
    cdef Four four
    cdef int64_t at, k
    cdef int lane
    for k in range(n_vectors):
        scores[k] = norms[k] = all_lanes(0.0, scores)
    for at in range(starts[0], starts[1], 4):
        prefetch_entries(row, at)
        for lane in range(4 if row.prefetches else 0):
            prefetch_cells(record_at(row, at + WIDE_ENTRIES_AHEAD + lane), row.stride)
            prefetch(row.steps + number_of(row, at + WIDE_ENTRIES_AHEAD + lane))
        four = four_entries(row, at)
        norm = norm + four.values * four.values * four.steps
        for k in range(n_vectors):
            for lane in range(4):
                terms[lane] = score_term(row, &four, lane, k, norms + k, by_lane)
            scores[k] = scores[k] + ((terms[0] + terms[1]) + (terms[2] + terms[3]))
    return lanes_sum(norm)


cdef inline void write_wide(
    const Cursor* row, const int64_t* starts, Vector* s_deltas, int64_t n_vectors
) noexcept nogil:
    cdef Vector* record
    cdef Four four
    cdef int64_t at, k
    cdef int lane
    for at in range(starts[0], starts[1], 4):
        four = four_entries(row, at)
        for k in range(n_vectors):
            for lane in range(4):
                record = <Vector*>four.records[lane] + k
                record[0] = record[0] - (
                    from_lane(four.values * four.steps, lane, record) * s_deltas[k]
                )


cdef inline double walk_vectors(
    Cursor row, const int64_t* starts, Vector* cells, bint writes, bint by_lane
) noexcept nogil:
    """Read a row into `cells`, or write it from them. A record of one vector has its own loops."""
    cdef int64_t n_vectors = 8 * row.stride // sizeof(Vector)
    cdef Vector first = cells[0], second
    cdef double norm = 0.0
    if n_vectors > 1 and writes:
        write_wide(&row, starts, cells, n_vectors)
    elif n_vectors > 1:
        norm = read_wide(&row, starts, cells, cells + n_vectors, n_vectors, by_lane)
    else:
        row.stride = sizeof(Vector) // 8  # tells the compiler
        if writes:
            write_wide(&row, starts, &first, 1)
        else:
            norm = read_wide(&row, starts, &first, &second, 1, by_lane)
            cells[0], cells[1] = first, second
    return norm


cdef double walk_wide(
    const LocalSteps* local, const int64_t* starts, double* cells, bint writes
) noexcept nogil:
    cdef bint by_lane = local.loss.in_lanes
    if not local.single:
        return walk_vectors(local.cursor, starts, <Lanes*>cells, writes, by_lane)
    if local.loss.width % 8:
        return walk_vectors(local.cursor, starts, <Singles*>cells, writes, by_lane)
    return walk_vectors(local.cursor, starts, <EightSingles*>cells, writes, by_lane)


cdef inline void lay_out_rows(
    ByPosition array, int64_t first, int count, int64_t n_problems, double absent, double* out
) noexcept nogil:
    """A value for each row and problem, one row after another."""
    cdef int64_t row, k
    if array.width > 1:
        memcpy(out, array.values + first * n_problems, count * n_problems * sizeof(double))
        return
    for row in range(count):
        for k in range(0, n_problems, 4):
            lanes_store(
                out + row * n_problems + k,
                lanes_all(array.values[first + row] if array.values else absent),
            )


cdef inline void solve_problems(
    const LocalSteps* local, Stepper* own, Wide wide, int64_t first, int count
) noexcept nogil:
    """Turn a batch's p into s delta. Five problems on four rows are five vectors, and not eight.

    This is `implicit_deltas` in three loops, within which no vector waits for the one before.
    """
    cdef const Formulas* formulas = &local.loss.formulas
    cdef int64_t n_problems = local.loss.n_outputs, size = count * n_problems, at
    cdef double power = local.loss.power
    cdef Lanes zero = lanes_all(0.0), noise = zero, p, q, m, s, y, c, slope, delta
    memcpy(wide.memory, local.memory + first * n_problems, size * sizeof(double))
    lay_out_rows(local.targets, first, count, n_problems, 0.0, wide.targets)
    lay_out_rows(local.weights, first, count, n_problems, 1.0, wide.weights)
    if local.offsets.values != NULL:
        lay_out_rows(local.offsets, first, count, n_problems, 0.0, wide.slopes)
        for at in range(0, size, 4):
            add_lanes(wide.scores + at, lanes_load(wide.slopes + at))
    for at in range(0, size, 4):
        s = lanes_first(wide.weights + at, size - at)
        lanes_store(wide.weights + at, s)
        lanes_store(wide.norms + at, s * lanes_load(wide.norms + at))
        # A row without weight may have any score, and its slope might overflow.
        p = lanes_if_positive(s, lanes_load(wide.scores + at), zero)
        lanes_store(wide.scores + at, p)
        lanes_store(wide.slopes + at, formulas.slopes_at(p, lanes_load(wide.targets + at), power))
    for at in range(0, size, 4):
        p, y = lanes_load(wide.scores + at), lanes_load(wide.targets + at)
        slope, m = lanes_load(wide.slopes + at), lanes_load(wide.memory + at)
        c = formulas.curvature_between(p, slope, m, y, power)
        s, q, delta = lanes_load(wide.weights + at), lanes_load(wide.norms + at), slope - m
        add_lanes(wide.variances + at, s * delta * delta / (c + LEAST_CURVATURE))
        lanes_store(wide.slopes + at, delta / (1.0 + q * c))
    for at in range(0, size, 4):
        p, y = lanes_load(wide.scores + at), lanes_load(wide.targets + at)
        q, m = lanes_load(wide.norms + at), lanes_load(wide.memory + at)
        delta = formulas.refined(lanes_load(wide.slopes + at), p, q, m, y, power)
        s = lanes_load(wide.weights + at)
        delta = lanes_if_positive(s, delta, zero)
        lanes_store(wide.memory + at, m + delta)
        lanes_store(wide.scores + at, s * delta)
        add_lanes(wide.pushes + at, s * delta * s * delta)
        noise = noise + q * s * delta * delta
    memcpy(local.memory + first * n_problems, wide.memory, size * sizeof(double))
    own.noise += lanes_sum(noise)


cdef inline void solve_classes(
    const LocalSteps* local, Stepper* own, int64_t position, double* scores, double norm
) noexcept nogil:
    cdef double s = local.weights.values[position] if local.weights.values else 1.0
    add_offsets(&local.loss, local.offsets.values, position, scores)
    own.deltas = scores
    softmax_deltas(
        &local.loss, own, local.targets.values[position], s, s * norm,
        local.memory + position * local.loss.width, True,
    )


cdef inline void step_wide(
    const LocalSteps* local, Stepper* own, const Wide* wide, const int64_t* starts, int64_t first,
    int count,
) noexcept nogil:
    """Read up to four rows, solve for each, and write them."""
    cdef int64_t width = local.loss.width, n_used = local.memory_width, k, at
    cdef bint by_lane = local.loss.in_lanes and local.cursor.has_prox
    cdef double norm
    cdef Lanes s_deltas
    for at in range(count):
        norm = walk_wide(local, starts + at, wide.cells, False)
        for k in range(0, width, 4):
            lanes_store(wide.scores + at * n_used + k, four_cells(wide.cells, k, local.single))
            lanes_store(
                wide.norms + at * n_used + k,
                four_cells(wide.cells, width + k, local.single) if by_lane else lanes_all(norm),
            )
    if local.loss.in_lanes:
        solve_problems(local, own, wide[0], first, count)
    else:
        for at in range(count):
            solve_classes(local, own, first + at, wide.scores + at * width, wide.norms[at * width])
    for at in range(count):
        for k in range(0, width, 4):
            s_deltas = lanes_first(wide.scores + at * n_used + k, n_used - k)
            store_cells(wide.cells, k, s_deltas, local.single)
        walk_wide(local, starts + at, wide.cells, True)
