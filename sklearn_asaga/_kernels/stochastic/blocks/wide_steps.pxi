# The step of pair_steps.pxi on wide records, whose lanes are classes or independent problems.
#
# A step waits for memory far more than for arithmetic, so eight floats cost little more than one
# double. What is computed once for a row is in doubles all the same.

cdef struct Four:
    # Four entries of a row, as the reading leaves them for the writing.
    double* records[4]
    double pushes[4]        # k a, of the cells' type


cdef struct Wide:
    # A worker's arrays. The first seven have a value for each row of a batch and each output.
    double* scores          # p, and then s delta
    double* norms           # q / s, and then q
    double* weights         # s
    double* targets
    double* slopes          # l'(p), and then an estimate of delta
    double* variances       # this and the next: sums as in Stepper, for each such place
    double* pushes
    double* cells           # two records' worth
    Four* entries           # of a batch


cdef inline int64_t wide_size(const Matrix* X, int64_t width) noexcept nogil:
    """Doubles behind a Wide."""
    return (width > 1) * ((7 * BATCH + 2) * width + BATCH * X.row_capacity * sizeof(Four) // 32)


cdef Wide new_wide(double* at, int64_t width) noexcept nogil:
    cdef int64_t size = BATCH * width
    memset(at, 0, (width > 1) * 7 * size * sizeof(double))
    return Wide(
        at, at + size, at + 2 * size, at + 3 * size, at + 4 * size, at + 5 * size, at + 6 * size,
        at + 7 * size, <Four*>(at + 7 * size + 2 * width),
    )


cdef inline Vector score_term(
    const Cursor* row, Vector u, Lanes a, Lanes steps, int lane, Vector* norm
) noexcept nogil:
    cdef Vector threshold, move
    if row.has_prox:
        # A coefficient that the step would leave at zero takes no part in a problem's q.
        threshold = from_lane(second_step(steps), lane, norm)
        move = from_lane(row.reach * size_of(a * steps), lane, norm)
        norm[0] = norm[0] + by_sign(
            beyond_threshold(u, move, threshold), all_lanes(0.0, norm),
            from_lane(a * (a * steps), lane, norm),
        )
        u = u - held_back(u, threshold)
    return from_lane(a, lane, norm) * u


cdef inline double read_wide(
    const Cursor* row, const int64_t* starts, Four* four, Vector* scores, Vector* norms,
    int64_t n_vectors,
) noexcept nogil:
    """Find a row's p, and return its q / s. Under a prox, each lane has its own in `norms`."""
    cdef Lanes norm = lanes_all(0.0), a, steps
    cdef Vector terms[4]
    cdef Vector* records[4]
    cdef int64_t numbers[4]
    cdef int64_t at, k, ahead
    cdef int lane
    for k in range(n_vectors):
        scores[k] = norms[k] = all_lanes(0.0, scores)
    for at in range(starts[0], starts[1], 4):
        prefetch_entries(row, at)
        for lane in range(4 if row.prefetches else 0):
            ahead = number_of(row, at + WIDE_ENTRIES_AHEAD + lane)
            prefetch_cells(row.copy + ahead * row.stride, row.stride)
            prefetch(row.steps + ahead)
        for lane in range(4):
            numbers[lane] = number_of(row, at + lane)
            records[lane] = <Vector*>(row.copy + numbers[lane] * row.stride)
            four.records[lane] = <double*>records[lane]
        a, steps = values_at(row, at), lanes_of(
            row.steps[numbers[0]], row.steps[numbers[1]], row.steps[numbers[2]],
            row.steps[numbers[3]],
        )
        store_cells(four.pushes, 0, a * steps, Vector is not Lanes)
        norm, four = norm + a * (a * steps), four + 1
        for k in range(n_vectors):
            for lane in range(4):
                terms[lane] = score_term(row, records[lane][k], a, steps, lane, norms + k)
            scores[k] = scores[k] + ((terms[0] + terms[1]) + (terms[2] + terms[3]))
    return lanes_sum(norm)


cdef inline void write_wide(
    const Four* fours, int64_t count, Vector* s_deltas, int64_t n_vectors
) noexcept nogil:
    cdef Vector* record
    cdef Vector push
    cdef int64_t at, k
    cdef int lane
    for at in range(count):
        for lane in range(4):
            record = <Vector*>fours[at].records[lane]
            push = from_cell(fours[at].pushes, lane, record)
            for k in range(n_vectors):
                record[k] = record[k] - push * s_deltas[k]


cdef inline double walk_vectors(
    Cursor* row, const int64_t* starts, Four* fours, Vector* cells, bint writes, int64_t n_vectors
) noexcept nogil:
    """Read a row into `cells`, or write it from them."""
    if writes:
        write_wide(fours, (starts[1] - starts[0]) // 4, cells, n_vectors)
        return 0.0
    row.stride = n_vectors * sizeof(Vector) // 8
    if row.has_prox:
        return read_wide(row, starts, fours, cells, cells + n_vectors, n_vectors)
    row.has_prox = False  # this and the stride: for the compiler to know
    return read_wide(row, starts, fours, cells, cells + n_vectors, n_vectors)


cdef inline double walk_in_registers(
    Cursor* row, const int64_t* starts, Four* fours, Vector* cells, bint writes, int n_vectors
) noexcept nogil:
    """The same for one or two vectors."""
    cdef Vector own[4]
    cdef int k
    for k in range(n_vectors * writes):
        own[k] = cells[k]
    cdef double norm = walk_vectors(row, starts, fours, &own[0], writes, n_vectors)
    for k in range(0 if writes else 2 * n_vectors):
        cells[k] = own[k]
    return norm


cdef inline double walk_wide(
    const LocalSteps* local, const int64_t* starts, Four* fours, double* cells, bint writes
) noexcept nogil:
    cdef Cursor row = local.cursor
    cdef int64_t width = local.loss.width
    if not local.single:
        return walk_vectors(&row, starts, fours, <Lanes*>cells, writes, width // 4)
    if width == 4:
        return walk_in_registers(&row, starts, fours, <Singles*>cells, writes, 1)
    if width == 8:
        return walk_in_registers(&row, starts, fours, <EightSingles*>cells, writes, 1)
    if width == 16:
        return walk_in_registers(&row, starts, fours, <EightSingles*>cells, writes, 2)
    if width % 8:
        return walk_vectors(&row, starts, fours, <Singles*>cells, writes, width // 4)
    return walk_vectors(&row, starts, fours, <EightSingles*>cells, writes, width // 8)


cdef inline Lanes of_batch(
    ByPosition array, int64_t first, int64_t at, int64_t size, const LocalSteps* local
) noexcept nogil:
    """Four of a batch's `size` values, which are by row and then by problem."""
    if array.width > 1:
        return some_lanes(array.values + first * array.width + at, min(size - at, 4))
    cdef const double* values = array.values + first
    cdef int64_t last = size - 1
    return lanes_of(
        values[local.row_of[at]], values[local.row_of[min(at + 1, last)]],
        values[local.row_of[min(at + 2, last)]], values[local.row_of[min(at + 3, last)]],
    )


cdef inline void solve_problems(
    const LocalSteps* local, Stepper* own, Wide wide, int64_t first, int count
) noexcept nogil:
    """Turn a batch's p into s delta. Five problems on four rows are five vectors, and not eight.

    This is `implicit_deltas` in three loops, within which no vector waits for the one before.
    """
    cdef const Formulas* formulas = &local.loss.formulas
    cdef int64_t size = count * local.loss.n_outputs, at, lane
    cdef double* memory = local.memory + first * local.loss.n_outputs
    cdef const Form* form = &local.loss.form
    cdef Lanes zero = lanes_all(0.0), noise = zero, p, q, m, s, y, c, slope, delta
    for at in range(0, size, 4):
        p, y = lanes_load(wide.scores + at), of_batch(local.targets, first, at, size, local)
        if local.offsets.values != NULL:
            p = p + of_batch(local.offsets, first, at, size, local)
        s = lanes_all(1.0)
        if local.weights.values != NULL:
            s = of_batch(local.weights, first, at, size, local)
        s = lanes_by_sign(lanes_counting(at - size), s, zero)
        # A row without weight may have any score, and its slope might overflow.
        p = lanes_if_positive(s, p, zero)
        lanes_store(wide.scores + at, p)
        lanes_store(wide.targets + at, y)
        lanes_store(wide.weights + at, s)
        lanes_store(wide.norms + at, s * lanes_load(wide.norms + at))
        lanes_store(wide.slopes + at, formulas.slopes_at(p, y, form))
    for at in range(0, size, 4):
        p, y = lanes_load(wide.scores + at), lanes_load(wide.targets + at)
        slope, m = lanes_load(wide.slopes + at), some_lanes(memory + at, min(size - at, 4))
        c = formulas.curvature_between(p, slope, m, y, form)
        s, q, delta = lanes_load(wide.weights + at), lanes_load(wide.norms + at), slope - m
        add_lanes(wide.variances + at, s * delta * delta / (c + LEAST_CURVATURE))
        lanes_store(wide.slopes + at, delta / (1.0 + q * c))
    for at in range(0, size, 4):
        p, y = lanes_load(wide.scores + at), lanes_load(wide.targets + at)
        q, m = lanes_load(wide.norms + at), some_lanes(memory + at, min(size - at, 4))
        delta = formulas.refined(lanes_load(wide.slopes + at), p, q, m, y, form)
        s = lanes_load(wide.weights + at)
        delta = lanes_if_positive(s, delta, zero)
        if at + 4 <= size:
            lanes_store(memory + at, m + delta)
        for lane in range(3 if at + 4 > size else 0):
            if at + lane < size:
                memory[at + lane] = lanes_at(m + delta, lane)
        lanes_store(wide.scores + at, s * delta)
        add_lanes(wide.pushes + at, s * delta * s * delta)
        noise = noise + q * s * delta * delta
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


cdef void step_wide(
    const LocalSteps* local, Stepper* own, const Wide* wide, const int64_t* starts, int64_t first,
    int count,
) noexcept nogil:
    """Read up to four rows, solve for each, and write them."""
    cdef int64_t width = local.loss.width, n_used = local.memory_width, k, at
    cdef bint by_lane = local.loss.in_lanes and local.cursor.has_prox
    cdef double norm
    cdef Lanes s_deltas
    cdef Four* fours
    for at in range(count):
        fours = wide.entries + (starts[at] - starts[0]) // 4
        norm = walk_wide(local, starts + at, fours, wide.cells, False)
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
        fours = wide.entries + (starts[at] - starts[0]) // 4
        walk_wide(local, starts + at, fours, wide.cells, True)
