# X' D (X W - Y) for several points W in one pass. Without Y it is a product with the Gram matrix
# that keeps its digits where columns cancel, since X W is formed first.

cdef enum:
    # All threads' own sums together may take this many bytes, or as many as X has.
    RESIDUAL_BYTES = 1 << 26


cdef struct Residuals:
    Matrix X
    const double* points        # slots x width
    int64_t width
    const double* targets       # rows x n_targets; NULL for zeros
    const double* origins       # subtracted from each target
    int64_t n_targets
    double* cells               # each worker's product, its sums of squares and its scratch memory
    int64_t squares_at
    int64_t scratch_at
    int64_t size
    Claims claims


cdef inline void to_residuals(
    const Residuals* job, int64_t i, double* scores, double* squares
) noexcept nogil:
    """A row's scores become its weight times its residuals."""
    cdef double weight = weight_of(&job.X, i)
    cdef Lanes residual
    cdef int64_t k
    for k in range(job.n_targets):
        scores[k] -= job.targets[i * job.n_targets + k] - job.origins[k]
    for k in range(0, job.width, 4):
        residual = lanes_load(scores + k)
        lanes_store(squares + k, lanes_load(squares + k) + weight * residual * residual)
        lanes_store(scores + k, weight * residual)


cdef void residuals_of_dense_rows(void* residuals, int worker) noexcept nogil:
    cdef Residuals* job = <Residuals*>residuals
    cdef int64_t width = job.width, n_slots = job.X.n_slots, stride = in_odd_lines(n_slots)
    cdef int64_t start = -1, stop, first, count, at
    cdef double* product = job.cells + worker * job.size
    cdef double* block = product + job.scratch_at
    cdef double* scores = block + BLOCK_ROWS * stride
    cdef Row row
    while next_fixed_chunk(&job.claims, worker, 8 * BLOCK_ROWS, &start, &stop):
        first = start
        while first < stop:
            count = min(BLOCK_ROWS, stop - first)
            for at in range(count):
                row.values = block + at * stride
                read_dense_row(&job.X, first + at, &row)
            memset(scores, 0, BLOCK_ROWS * width * sizeof(double))
            add_product(
                scores, width, Left(block, stride, 1), job.points, width, BLOCK_ROWS, width,
                n_slots, False,
            )
            for at in range(count):
                to_residuals(job, first + at, scores + at * width, product + job.squares_at)
            add_product(
                product, width, Left(block, 1, stride), scores, width, round_up(n_slots, 4), width,
                count, False,
            )
            first += count


cdef void add_sparse_rows(
    const Residuals* job, int64_t start, int64_t stop, double* product
) noexcept nogil:
    cdef Row row = new_row(&job.X, product + job.scratch_at)
    cdef double* scores = product + job.scratch_at + row_size(&job.X)
    cdef double* cells
    cdef double value
    cdef int64_t width = job.width, i, at, k
    for i in range(start, stop):
        read_sparse_row(&job.X, i, &row, False)
        row_scores(&row, job.points, width, False, scores)
        to_residuals(job, i, scores, product + job.squares_at)
        for at in range(row.length):
            cells, value = product + row.slots[at] * width, row.values[at]
            for k in range(0, width, 4):
                lanes_store(cells + k, lanes_load(cells + k) + value * lanes_load(scores + k))


cdef void add_plain_rows(
    Matrix X, const double* points, int64_t start, int64_t stop, double* product, double* squares
) noexcept nogil:
    """The inner loop of conjugate gradients: four points, no targets, and no centred column."""
    cdef Lanes residuals[MOST_CHUNK_ROWS]
    cdef Lanes score, total = lanes_all(0.0), total_square = total
    cdef int64_t i, stored, at
    cdef double* cells
    for i in range(start, stop):
        stored, score = stored_row(&X, i), X.intercept * lanes_load(points)
        for at in range(row_start(&X, stored), row_start(&X, stored + 1)):
            score = score + value_at(X.values, at, X.single) * lanes_load(
                points + 4 * <int64_t>X.slot_of[column_at(&X, at)]
            )
        residuals[i - start] = weight_of(&X, i) * score
        total = total + residuals[i - start]
        total_square = total_square + residuals[i - start] * score
    for i in range(start, stop):
        stored, score = stored_row(&X, i), residuals[i - start]
        for at in range(row_start(&X, stored), row_start(&X, stored + 1)):
            cells = product + 4 * <int64_t>X.slot_of[column_at(&X, at)]
            lanes_store(cells, lanes_load(cells) + value_at(X.values, at, X.single) * score)
    lanes_store(product, lanes_load(product) + X.intercept * total)
    lanes_store(squares, lanes_load(squares) + total_square)


cdef void add_plain_fields(
    Matrix X, const double* points, int64_t start, int count, double* product, double* squares
) noexcept nogil:
    """`add_plain_rows` for a data frame."""
    cdef Lanes scores[FIELD_ROWS]
    cdef Levels levels
    cdef Lanes total = lanes_all(0.0), total_square = total, score
    cdef Field field
    cdef int64_t cell, stored
    cdef int number, at
    for at in range(count):
        scores[at] = X.intercept * lanes_load(points)
    levels.next_field = 0
    while next_levels(&X, start, count, &levels):
        for at in range(count):
            score = scores[at]
            for number in range(min(levels.count, FIELDS_AT_ONCE)):
                cell = 4 * <int64_t>X.slot_of[levels.columns[number][at]]
                score = score + lanes_load(points + cell)
            scores[at] = score
    for number in range(X.n_fields):
        field = X.fields[number]
        for at in range(0 if field.numbers == NULL else count):
            stored = stored_row(&X, start + at)
            cell = 4 * <int64_t>X.slot_of[column_of(&field, stored)]
            if cell >= 0:
                scores[at] = scores[at] + number_at(&field, stored) * lanes_load(points + cell)

    for at in range(count):
        score, scores[at] = scores[at], weight_of(&X, start + at) * scores[at]
        total, total_square = total + scores[at], total_square + scores[at] * score
    lanes_store(product, lanes_load(product) + X.intercept * total)
    lanes_store(squares, lanes_load(squares) + total_square)

    levels.next_field = 0
    while next_levels(&X, start, count, &levels):
        for at in range(count):
            score = scores[at]
            for number in range(min(levels.count, FIELDS_AT_ONCE)):
                cell = 4 * <int64_t>X.slot_of[levels.columns[number][at]]
                lanes_store(product + cell, lanes_load(product + cell) + score)
    for number in range(X.n_fields):
        field = X.fields[number]
        for at in range(0 if field.numbers == NULL else count):
            stored = stored_row(&X, start + at)
            cell = 4 * <int64_t>X.slot_of[column_of(&field, stored)]
            if cell >= 0:
                score = number_at(&field, stored) * scores[at]
                lanes_store(product + cell, lanes_load(product + cell) + score)


cdef void residuals_of_sparse_rows(void* residuals, int worker) noexcept nogil:
    cdef Residuals* job = <Residuals*>residuals
    cdef int64_t start = -1, stop
    cdef double* product = job.cells + worker * job.size
    cdef double* squares = product + job.squares_at
    while next_fixed_chunk(&job.claims, worker, chunk_rows(&job.X, 1), &start, &stop):
        if job.width > 4 or job.n_targets or job.X.n_leading > 1:
            add_sparse_rows(job, start, stop, product)
        elif job.X.n_fields:
            add_plain_fields(job.X, job.points, start, stop - start, product, squares)
        else:
            add_plain_rows(job.X, job.points, start, stop, product, squares)


cdef int workers_within_room(const Matrix* X, int64_t width, int64_t n_cells) noexcept:
    """For a pass in which each has `n_cells` of its own."""
    return min(pass_team(X, width), 1 + max(RESIDUAL_BYTES, 8 * X.n_stored) // (8 * n_cells))


def residual_product(Rows rows not None, points, targets=None, origins=None):
    """Return the product, shaped like `points`, and each point's weighted sum of squared residuals.

    `points` has a row for each slot, in whole lanes. `targets` may have fewer columns.
    """
    cdef Residuals job
    job.X, job.width = rows.X, points.shape[1]
    job.n_targets = 0 if targets is None else targets.shape[1]
    if job.width % 4 or not job.width >= max(job.n_targets, 1) or job.X.skips_columns:
        raise ValueError("The points must fill whole lanes, on all columns, for all targets.")
    cdef int64_t n_cells = job.X.n_slots * job.width, cell
    cdef int n_workers = workers_within_room(&job.X, job.width, n_cells), worker
    origins = np.zeros(job.n_targets) if origins is None else origins
    job.points, job.origins = reading(points, n_cells), reading(origins, job.n_targets)
    job.targets = reading(targets, job.X.n_rows * job.n_targets)
    job.squares_at = round_up(job.X.n_slots, 4) * job.width
    job.scratch_at = job.squares_at + job.width
    cdef Work work = residuals_of_sparse_rows
    job.size = padded(job.scratch_at + row_size(&job.X) + job.width)
    if job.X.is_dense:
        work = residuals_of_dense_rows
        job.size = padded(job.scratch_at + BLOCK_ROWS * (in_odd_lines(job.X.n_slots) + job.width))
    cells = filled([n_workers * job.size], 0.0, n_workers)
    job.cells = writing(cells, 0)
    run_team(work, &job, &job.claims, n_workers, job.X.n_rows, slice_rows(&job.X, job.width))
    for cell in prange(
        job.scratch_at, nogil=True, num_threads=team_for(n_cells, n_workers), schedule="static"
    ):
        for worker in range(1, n_workers):
            job.cells[cell] += job.cells[worker * job.size + cell]
    return cells[:n_cells].reshape(-1, job.width), cells[job.squares_at:job.scratch_at].copy()
