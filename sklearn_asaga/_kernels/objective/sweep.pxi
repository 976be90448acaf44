# Whole passes over the rows, in order and in parallel: X w, the loss, and X' theta.

cdef enum:
    # The threads' private sums together take at most this fraction of the size of X.
    PRIVATE_SHARE = 4
    FEWEST_PRIVATE_BYTES = 1 << 18  # for each thread: these stay in its cache
    # Dense rows with several classes are multiplied this many at once, which stay in the cache too.
    BLOCK_ROWS = 16
    SUM_LEAD = 48  # entries that it takes to fetch a sum from memory


cdef struct Sweeper:
    Row rows[4]
    double* theta           # 4 x width, or for each row of a chunk that is read by fields
    double* totals
    double* partial
    Outbox* outbox          # for the slots beyond the private ones, if there are any
    double* turn_thetas     # of the rows whose entries are in it


cdef inline void send_entry(
    const Sweeper* own, int64_t slot, const double* theta, double value
) noexcept nogil:
    own.outbox.listed[own.outbox.count] = BandEntry(slot, theta - own.turn_thetas, value)
    own.outbox.count += 1


cdef inline void prefetch_slots(
    const Row* row, const double* cells, int64_t width, int64_t n_slots
) noexcept nogil:
    """Those of a row's first entries. The loops over it fetch the others."""
    cdef int64_t at
    for at in range(min(row.length, SUM_LEAD)):
        prefetch(cells + min(row.slots[at], n_slots - 1) * width)


cdef inline void score_vectors(
    Row row, const double* coef, int64_t width, double* scores, int count
) noexcept nogil:
    """One or two vectors of a sparse row's scores. Two entries go together, for a short latency."""
    cdef Lanes sums[2]
    cdef const double* first
    cdef const double* second
    cdef int64_t at
    cdef int k
    sums[0] = sums[1] = lanes_all(0.0)
    row.slots[row.length], row.values[row.length] = 0, 0.0
    for at in range(0, row.length, 2):
        for k in range(2 if at + SUM_LEAD < row.length else 0):
            prefetch(coef + row.slots[at + SUM_LEAD + k] * width)
        first, second = coef + row.slots[at] * width, coef + row.slots[at + 1] * width
        for k in range(count):
            sums[k] = sums[k] + (
                row.values[at] * lanes_load(first + 4 * k)
                + row.values[at + 1] * lanes_load(second + 4 * k)
            )
    for k in range(count):
        lanes_store(scores + 4 * k, sums[k])


cdef inline void wide_scores(
    Row row, const double* coef, int64_t width, double* scores
) noexcept nogil:
    cdef int64_t k
    for k in range(0, width - 4, 8):
        score_vectors(row, coef + k, width, scores + k, 2)
    if width % 8:
        score_vectors(row, coef + width - 4, width, scores + width - 4, 1)


cdef inline void add_wide_row(
    Row row, const double* theta, const Sweeper* own, int64_t n_private, int64_t width
) noexcept nogil:
    cdef Lanes first = lanes_load(theta), last = lanes_load(theta + width - 4)
    cdef double* partial = own.partial
    cdef double* cells
    cdef double value
    cdef int64_t at, k
    for at in range(row.length):
        if at + SUM_LEAD < row.length:
            prefetch_to_write(partial + min(row.slots[at + SUM_LEAD], n_private - 1) * width)
        if row.slots[at] >= n_private:
            send_entry(own, row.slots[at], theta, row.values[at])
            continue
        cells, value = partial + row.slots[at] * width, row.values[at]
        add_lanes(cells, value * first)
        for k in range(4, width - 4, 4):
            add_lanes(cells + k, value * lanes_load(theta + k))
        if width > 4:
            add_lanes(cells + width - 4, value * last)


cdef inline void add_row(
    const Sweep* job, const Row* row, const double* theta, const Sweeper* own
) noexcept nogil:
    cdef const double* values = row.values
    cdef const int32_t* slots = row.slots
    cdef int64_t at, n_private = job.n_private, width = job.loss.width
    cdef double scale = theta[0]
    cdef double* partial = own.partial
    if width == 4:  # the usual widths have their own loops
        add_wide_row(row[0], theta, own, n_private, 4)
    elif width == 8:
        add_wide_row(row[0], theta, own, n_private, 8)
    elif width > 1:
        add_wide_row(row[0], theta, own, n_private, width)
    elif n_private < job.X.n_slots:
        for at in range(row.length):
            if slots[at] >= n_private:
                send_entry(own, slots[at], theta, values[at])
            else:
                partial[slots[at]] += values[at] * scale
    elif job.X.is_dense:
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
    cdef bint by_fields = job.direct and job.X.n_fields, is_wide = width > 1 and not job.X.is_dense
    for lane in range(5):
        sums[lane] = lanes_all(0.0)
    if by_fields and job.coef != NULL:
        field_scores(&job.X, start, stop - start, job.coef, theta)
    for first in range(start, stop, 4):
        count = min(4, stop - first)
        if by_fields:
            theta = own.theta + (first - start)
        elif job.direct or job.in_fours:
            if job.coef != NULL and job.direct:
                direct_scores(&job.X, first, first + count, job.coef, theta)
            elif job.coef != NULL:
                dense_scores(&job.X, first, first + count, job.coef, theta)
        elif job.coef != NULL or job.product != NULL:
            for lane in range(count):
                read_row(&job.X, first + lane, own.rows + lane)
                if job.kind == HESSIAN_DIAGONAL:
                    square_values(own.rows + lane)
                if is_wide and job.coef != NULL:
                    prefetch_slots(own.rows + lane, job.coef, width, job.X.n_slots)
                if is_wide and job.product != NULL:
                    prefetch_slots(own.rows + lane, own.partial, width, job.n_private)
            for lane in range(count if job.coef != NULL else 0):
                if is_wide:
                    wide_scores(own.rows[lane], job.coef, width, theta + lane * width)
                else:
                    row_scores(
                        own.rows + lane, job.coef, width, job.X.is_dense, theta + lane * width
                    )
        if width == 1 and job.kind in (SLOPES, ABSOLUTE_SLOPES):
            exchange_scores(job, first, count, theta)
            evaluate_scalar(job, first, count, theta, sums)
        elif width == 1 and job.kind == REMEMBERED_SLOPES:
            remember_scalar(job, first, count, theta, sums)
        elif job.loss.in_lanes:
            exchange_lanes(job, first, count, theta)
        else:
            evaluate_rows(job, first, count, theta, own.totals)
        if width == 1 and job.thetas != NULL:
            copy_doubles(job.thetas + first, theta, count)

        if job.product == NULL or by_fields:
            continue
        if job.direct:
            direct_product(&job.X, first, first + count, theta, own.partial)
        elif job.in_fours:
            dense_product(&job.X, first, first + count, theta, own.partial)
        else:
            for lane in range(count):
                if job.kind == ABSOLUTE_SLOPES:
                    make_absolute(theta + lane * width, width)
                    make_absolute(own.rows[lane].values, own.rows[lane].length)
                add_row(job, own.rows + lane, theta + lane * width, own)
    if by_fields and job.product != NULL:
        field_product(&job.X, start, stop - start, own.theta, own.partial)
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


cdef inline double* thetas_of(const Sweep* job, int worker) noexcept nogil:
    return job.scratch + worker * job.scratch_size + 4 * row_size(&job.X)


cdef Sweeper start_sweeper(const Sweep* job, int worker, bint is_first) noexcept nogil:
    cdef Sweeper own
    cdef double* scratch = job.scratch + worker * job.scratch_size
    cdef int lane
    for lane in range(4):
        own.rows[lane] = new_row(&job.X, scratch + lane * row_size(&job.X))
    own.theta = own.turn_thetas = thetas_of(job, worker)
    own.totals, own.outbox = job.totals + worker * job.totals_size, NULL
    # In slot order the first thread sums into the product itself.
    cdef int partial = worker - (not job.direct)
    own.partial = job.product if partial < 0 else job.partials + partial * job.partial_size
    if job.product != NULL and is_first:
        memset(own.partial, 0, job.n_private * job.loss.width * sizeof(double))
    return own


cdef inline void finish_sweeper(const Sweep* job, Sweeper* own) noexcept nogil:
    if job.intercept_hessian and job.loss.width > 1:
        flush_pairs(own.totals + N_TOTALS + job.loss.width, job.loss.width)


cdef inline int64_t sweep_chunk_rows(const Sweep* job) noexcept nogil:
    return round_up(chunk_rows(&job.X, job.loss.width), BLOCK_ROWS)


cdef void sweep_rows(void* sweep, int worker) noexcept nogil:
    cdef Sweep* job = <Sweep*>sweep
    cdef Sweeper own = start_sweeper(job, worker, job.claims.start == 0)
    cdef int64_t first = -1, last
    while next_fixed_chunk(&job.claims, worker, sweep_chunk_rows(job), &first, &last):
        if job.in_blocks:
            sweep_blocks(job, &own, own.theta, first, last)
        else:
            sweep_chunk(job, &own, first, last)
    finish_sweeper(job, &own)


cdef void sweep_turn(const Sweep* job, const Outboxes* boxes, int worker) noexcept nogil:
    """Go on through a worker's chunks, until its outbox or its room for thetas is full."""
    cdef Outbox* box = outbox_of(boxes, worker)
    cdef int64_t chunk = sweep_chunk_rows(job)
    cdef Sweeper own = start_sweeper(job, worker, box.next_row == worker * chunk)
    own.outbox = box
    while box.next_row < job.X.n_rows and (
        max(box.count, own.theta - own.turn_thetas) < TURN_ENTRIES
    ):
        sweep_chunk(job, &own, box.next_row, min(box.next_row + 4, job.X.n_rows))
        own.theta += 4 * job.loss.width
        box.next_row += 4
        if box.next_row % chunk == 0:
            box.next_row += (boxes.n_bands - 1) * chunk
    finish_sweeper(job, &own)
    sort_by_band(box, boxes.n_bands)


cdef void add_band(const Sweep* job, const Outboxes* boxes, int band) noexcept nogil:
    cdef int64_t width = job.loss.width, count, at, k
    cdef const BandEntry* entries
    cdef const double* theta
    cdef double* cells
    cdef int worker
    for worker in range(boxes.n_bands):
        count = entries_of_band(boxes, worker, band, &entries)
        for at in range(count):
            cells = job.product + entries[min(at + SUM_LEAD, count - 1)].column * width
            prefetch_cells(cells, width)
            cells, theta = job.product + entries[at].column * width, thetas_of(job, worker)
            for k in range(width):
                cells[k] += entries[at].value * theta[entries[at].row + k]


cdef int sweep_in_turns(const Sweep* job, int team) except -1:
    """For a product that is too large for each thread to have its own: see base/outboxes.pxi."""
    cdef Outboxes boxes
    _memory = make_outboxes(&boxes, team, 4 * job.X.row_capacity)
    cdef int64_t done = 0, slice_end
    cdef int worker
    for worker in range(team):
        outbox_of(&boxes, worker).next_row = worker * sweep_chunk_rows(job)
    while done < job.X.n_rows:
        slice_end = min(done + slice_rows(&job.X, job.loss.width), job.X.n_rows)
        with nogil:
            while done < slice_end:
                with parallel(num_threads=team):
                    for worker in prange(team, schedule="static"):
                        sweep_turn(job, &boxes, worker)
                    for worker in prange(team, schedule="static"):
                        add_band(job, &boxes, worker)
                done = job.X.n_rows
                for worker in range(team):
                    done = min(done, outbox_of(&boxes, worker).next_row)
        PyErr_CheckSignals()
    return 0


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
    """How many cells of a product each thread may sum by itself. The others go through outboxes."""
    cdef const Matrix* X = &problem.X
    cdef int64_t n_bytes = X.n_stored * ((8 >> X.single) + (not X.is_dense) * 4)
    n_bytes //= PRIVATE_SHARE * pass_team(X, problem.loss.width)
    return max(FEWEST_PRIVATE_BYTES, n_bytes) // 8


def sweep(
    Problem problem not None, SweepKind kind, coef, shift=None, *, scores=None, slopes=None,
    thetas=None, curvatures=None, product=None, bint intercept_hessian=False, double scale=1.0,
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
    if job.loss.in_lanes != (kind in (SCORES, GIVEN_THETAS)) or job.loss.in_lanes and (
        job.X.is_dense or (scores if kind == SCORES else thetas) is None
    ):
        raise ValueError("Problems in lanes have their own sweeps, which need sparse rows.")
    cdef int64_t n_lines = job.loss.n_outputs if job.loss.in_lanes else width
    job.scores = writing(scores, job.X.n_rows * n_lines)
    job.thetas = writing(thetas, job.X.n_rows * n_lines)
    job.slopes = writing(slopes, job.X.n_rows * width)
    job.curvatures = writing(curvatures, job.X.n_rows * width)
    job.product = writing(product, n_cells)
    job.intercept_hessian = intercept_hessian
    cdef bint is_plain = kind not in (ABSOLUTE_SLOPES, HESSIAN_DIAGONAL)
    # Dense rows touch every sum, so sharing those would cost more than the threads gain.
    cdef bint is_dense = job.X.is_dense and (n_threads == 1 or n_cells <= private_bytes // 2)
    job.direct = (
        width == 1 and not job.X.is_dense and job.X.n_leading <= 1 and is_plain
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
    cdef bint in_turns = not job.direct and job.n_private < job.X.n_slots
    cdef int64_t n_thetas = max(block, in_turns * TURN_ENTRIES + 4 * width, FIELD_ROWS)
    job.scratch_size = padded(4 * row_size(&job.X) + n_thetas)
    job.partial_size = padded(job.n_private * width)
    totals = np.zeros((n_threads, job.totals_size))
    scratch = allocate([n_threads * job.scratch_size + n_partials * job.partial_size])
    job.totals, job.scratch = writing(totals, 0), writing(scratch, 0)
    job.partials = job.scratch + n_threads * job.scratch_size
    if in_turns:
        sweep_in_turns(&job, n_threads)
    else:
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
