# Whole passes over the rows, in order and in parallel: X w, the loss, and X' theta.

cdef enum:
    # The threads' private sums together take at most this fraction of the size of X.
    PRIVATE_SHARE = 4
    FEWEST_PRIVATE_BYTES = 1 << 18  # for each thread: these stay in its cache
    # Dense rows with several classes are multiplied so many at once, which stay in the cache too.
    BLOCK_ROWS = 16


cdef struct Sweeper:
    Row rows[4]
    double* theta           # 4 x width
    double* totals
    double* partial


cdef inline void add_row(
    const Sweep* job, const Row* row, const double* theta, double* partial
) noexcept nogil:
    cdef const double* values = row.values
    cdef const int32_t* slots = row.slots
    cdef int64_t at, slot, n_private = job.n_private, width = job.loss.width, k
    cdef double scale = theta[0]
    cdef double* cells
    if n_private < job.X.n_slots:
        # An atomic addition waits for its line, so the lines are asked for together.
        for at in range(row.length):
            prefetch_to_write(
                (job.product if slots[at] >= n_private else partial) + slots[at] * width
            )
    if n_private < job.X.n_slots or width > 1:
        for at in range(row.length):
            slot = slots[at]
            if slot >= n_private:
                for k in range(job.loss.n_outputs):
                    shared_add(job.product + slot * width + k, values[at] * theta[k])
            elif width == 1:
                partial[slot] += values[at] * scale
            else:
                cells = partial + slot * width
                for k in range(0, width, 4):
                    lanes_store(
                        cells + k, lanes_load(cells + k) + values[at] * lanes_load(theta + k)
                    )
    elif job.X.indptr == NULL:
        for at in range(row.length):
            partial[at] += values[at] * scale
    else:
        for at in range(row.length):
            partial[slots[at]] += values[at] * scale


cdef inline void square_values(Row* row) noexcept nogil:
    cdef int64_t at
    for at in range(row.length):
        row.values[at] *= row.values[at]


cdef void make_absolute(double* values, int64_t count) noexcept nogil:
    cdef int64_t at
    for at in range(count):
        values[at] = fabs(values[at])


cdef void sweep_chunk(const Sweep* job, Sweeper* own, int64_t start, int64_t stop) noexcept nogil:
    cdef int64_t width = job.loss.width, first
    cdef int count, lane
    cdef double* theta = own.theta
    cdef Lanes sums[5]
    for lane in range(5):
        sums[lane] = lanes_all(0.0)
    for first in range(start, stop, 4):
        count = min(4, stop - first)
        if job.direct or job.in_fours:
            if job.coef != NULL and job.direct:
                direct_scores(&job.X, first, first + count, job.coef, theta)
            elif job.coef != NULL:
                dense_scores(&job.X, first, first + count, job.coef, theta)
        elif job.coef != NULL or job.product != NULL:
            for lane in range(count):
                read_row(&job.X, first + lane, own.rows + lane)
                if job.kind == HESSIAN_DIAGONAL:
                    square_values(own.rows + lane)
                if job.coef != NULL:
                    row_scores(
                        own.rows + lane, job.coef, width, job.X.indptr == NULL, theta + lane * width
                    )
        if width == 1 and job.kind in (SLOPES, ABSOLUTE_SLOPES):
            exchange_scores(job, first, count, theta)
            evaluate_scalar(job, first, count, theta, sums)
        elif width == 1 and job.kind == REMEMBERED_SLOPES:
            remember_scalar(job, first, count, theta, sums)
        else:
            evaluate_rows(job, first, count, theta, own.totals)

        if job.product != NULL and job.direct:
            direct_product(&job.X, first, first + count, theta, own.partial)
        elif job.product != NULL and job.in_fours:
            dense_product(&job.X, first, first + count, theta, own.partial)
        elif job.product != NULL:
            for lane in range(count):
                if job.kind == ABSOLUTE_SLOPES:
                    make_absolute(theta + lane * width, width)
                    make_absolute(own.rows[lane].values, own.rows[lane].length)
                add_row(job, own.rows + lane, theta + lane * width, own.partial)
    for lane in range(3):
        own.totals[lane] += lanes_sum(sums[lane])
    own.totals[N_TOTALS] += lanes_sum(sums[3])
    own.totals[N_TOTALS + 1] += lanes_sum(sums[4])


cdef void sweep_blocks(
    const Sweep* job, Sweeper* own, double* block, int64_t start, int64_t stop
) noexcept nogil:
    """`sweep_chunk` for dense rows and several classes, where it is two products of matrices."""
    cdef int64_t width = job.loss.width, n_slots = job.X.n_slots, whole = n_slots & ~3
    cdef int64_t stride = in_odd_lines(job.X.n_slots), number, first, count, at, slot, k
    cdef double* theta = block + BLOCK_ROWS * stride
    cdef Row row
    for number in range((stop - start + BLOCK_ROWS - 1) // BLOCK_ROWS):
        first = start + number * BLOCK_ROWS
        count = min(BLOCK_ROWS, stop - first)
        if job.coef != NULL or job.product != NULL:
            for at in range(round_up(count, 4)):
                row.values = block + at * stride
                read_dense_row(&job.X, first + min(at, count - 1), &row)
                if job.kind == HESSIAN_DIAGONAL:
                    square_values(&row)
        if job.coef != NULL:
            memset(theta, 0, BLOCK_ROWS * width * sizeof(double))
            add_product(
                theta, width, Left(block, stride, 1), job.coef, width, round_up(count, 4), width,
                n_slots, False,
            )
        evaluate_rows(job, first, count, theta, own.totals)
        if job.product != NULL:
            add_product(
                own.partial, width, Left(block, 1, stride), theta, width, whole, width, count, False
            )
            for slot in range(whole, n_slots):
                for at in range(count):
                    for k in range(width):
                        own.partial[slot * width + k] += (
                            block[at * stride + slot] * theta[at * width + k]
                        )


cdef void sweep_rows(void* sweep, int worker) noexcept nogil:
    cdef Sweep* job = <Sweep*>sweep
    cdef Sweeper own
    cdef double* scratch = job.scratch + worker * job.scratch_size
    cdef int64_t first, last
    cdef int lane
    for lane in range(4):
        own.rows[lane] = new_row(&job.X, scratch + lane * row_size(&job.X))
    own.theta = scratch + 4 * row_size(&job.X)
    own.totals = job.totals + worker * job.totals_size
    # In slot order the first thread sums into the product itself.
    cdef int partial = worker - (not job.direct)
    own.partial = job.product if partial < 0 else job.partials + partial * job.partial_size
    if job.product != NULL and job.claims.stop <= slice_rows(&job.X, job.loss.width):
        memset(own.partial, 0, job.n_private * job.loss.width * sizeof(double))
    cdef int64_t chunk = round_up(chunk_rows(&job.X, job.loss.width), BLOCK_ROWS)
    while claim(&job.claims, chunk, &first, &last):
        if job.in_blocks:
            sweep_blocks(job, &own, own.theta, first, last)
        else:
            sweep_chunk(job, &own, first, last)
    if job.intercept_hessian and job.loss.width > 1:
        flush_pairs(own.totals + N_TOTALS + job.loss.width, job.loss.width)


cdef object in_column_order(const Matrix* X, const double* coef):
    out = allocate([1 + X.n_columns])
    cdef double* cells = writing(out, 0)
    cdef int64_t column
    cells[0] = coef[0]
    for column in prange(
        X.n_columns, nogil=True, num_threads=team_for(X.n_columns, X.n_threads), schedule="static"
    ):
        cells[1 + column] = coef[X.slot_of[column]] if X.slot_of[column] > 0 else 0.0
    return out


cdef void add_partials(const Sweep* job, int count) noexcept nogil:
    cdef int64_t n_cells = job.n_private * job.loss.width, cell
    cdef int worker
    cdef double total
    for cell in prange(n_cells, num_threads=team_for(n_cells, job.X.n_threads), schedule="static"):
        total = 0.0
        for worker in range(count):
            total = total + job.partials[worker * job.partial_size + cell]
        if not job.direct:
            job.product[cell] += total
        elif cell == 0:
            job.product[0] = total
        elif job.X.slot_of[cell - 1] > 0:
            job.product[job.X.slot_of[cell - 1]] = total


cpdef int64_t private_cells(Problem problem):
    """How many cells of a product each thread may sum by itself. Others are added atomically."""
    cdef const Matrix* X = &problem.X
    cdef int64_t n_bytes = X.n_stored * ((8 >> X.single) + (X.indptr != NULL) * 4)
    n_bytes //= PRIVATE_SHARE * pass_team(X, problem.loss.width)
    return max(FEWEST_PRIVATE_BYTES, n_bytes) // 8


def sweep(
    Problem problem not None, SweepKind kind, coef, shift=None, *, scores=None, slopes=None,
    curvatures=None, product=None, bint intercept_hessian=False, double scale=1.0,
    int64_t private_bytes=0,
):
    """Pass over all rows and fill the arrays that are given.

    Returns the sums of the loss, its shrink cost and its squared slopes, the intercept's gradient,
    and its Hessian: for the softmax, the sum of p p' below the diagonal, if it was asked for.
    """
    cdef Sweep job
    job.X, job.loss = problem.X, problem.loss
    cdef int64_t width = job.loss.width, n_cells = job.X.n_slots * width
    cdef int n_threads = pass_team(&job.X, width)
    job.X.n_threads = n_threads
    private_bytes = private_bytes or 8 * private_cells(problem)
    shift = np.zeros(width) if shift is None else shift
    job.kind, job.scale = kind, scale
    job.coef = reading(coef, n_cells)
    job.shift = reading(shift, width)
    job.scores = writing(scores, job.X.n_rows * width)
    job.slopes = writing(slopes, job.X.n_rows * width)
    job.curvatures = writing(curvatures, job.X.n_rows * width)
    job.product = writing(product, n_cells)
    job.intercept_hessian = intercept_hessian
    cdef bint is_plain = kind not in (ABSOLUTE_SLOPES, HESSIAN_DIAGONAL)
    # Dense rows touch every sum, so sharing those would cost more than the threads gain.
    cdef bint is_dense = job.X.indptr == NULL and (n_threads == 1 or n_cells <= private_bytes // 2)
    job.direct = (
        width == 1 and job.X.indptr != NULL and job.X.n_leading <= 1 and is_plain
        and 8 * job.X.n_columns <= private_bytes
    )
    job.in_fours = is_dense and width == 1 and is_plain
    job.in_blocks = is_dense and width > 1 and kind != ABSOLUTE_SLOPES
    job.n_private = job.X.n_slots
    if job.direct:
        job.n_private = 1 + job.X.n_columns
        if coef is not None:
            coef = in_column_order(&job.X, job.coef)
            job.coef = reading(coef, 0)
    elif n_threads > 1 and product is not None and not is_dense:
        job.n_private = min(job.X.n_slots, 1 + private_bytes // (8 * width))
        fill(job.product + job.n_private * width, n_cells - job.n_private * width, 0.0, n_threads)

    cdef int n_partials = 0 if product is None else n_threads - (not job.direct)
    cdef int64_t side = width if intercept_hessian or width == 1 else 0
    job.totals_size = padded(N_TOTALS + width + pairs_size(side))
    cdef int64_t block = job.in_blocks * BLOCK_ROWS * (in_odd_lines(job.X.n_slots) + width)
    job.scratch_size = padded(4 * row_size(&job.X) + max(block, 4 * width))
    job.partial_size = padded(job.n_private * width)
    totals = np.zeros((n_threads, job.totals_size))
    scratch = allocate([n_threads * job.scratch_size + n_partials * job.partial_size])
    job.totals, job.scratch = writing(totals, 0), writing(scratch, 0)
    job.partials = job.scratch + n_threads * job.scratch_size
    run_team(sweep_rows, &job, &job.claims, n_threads, job.X.n_rows, slice_rows(&job.X, width))
    if n_partials:
        add_partials(&job, n_partials)
    totals = totals.sum(axis=0)
    intercept = totals[N_TOTALS:]
    return (
        *totals[:TOTAL_SQUARED_SLOPE + 1].tolist(),
        intercept[:width],
        intercept[width:width + side * side].reshape(side, side),
    )
