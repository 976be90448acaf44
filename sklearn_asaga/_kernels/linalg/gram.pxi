# Sums of products over the rows: X' D X and X' D Y for chosen slots, without a copy of X.

cdef enum:
    # Dense rows that are multiplied at once: enough to pay for a pass over the matrix of sums.
    GRAM_ROWS = 64


cdef struct Choice:
    # Some slots of the rows, in rising order, each row times its own scale.
    Matrix X
    const int64_t* slots
    const int32_t* position     # slot -> its place among the chosen, or -1
    int64_t count
    const double* scales        # NULL for ones


cdef class Chosen:
    cdef Choice choice
    cdef tuple arrays

    def __init__(self, Rows rows not None, slots, scales):
        positions = np.full(rows.X.n_slots, -1, dtype=np.int32)
        positions[slots] = np.arange(len(slots))
        self.arrays = rows, slots, positions, scales
        self.choice = Choice(
            rows.X, <const int64_t*>memory_of(slots, np.int64, 0),
            <const int32_t*>memory_of(positions, np.int32, 0), len(slots),
            reading(scales, rows.X.n_rows),
        )


cdef inline double scale_of(const Choice* choice, int64_t i) noexcept nogil:
    return 1.0 if choice.scales == NULL else choice.scales[i]


cdef inline void gather_dense(const Choice* choice, int64_t i, double* out) noexcept nogil:
    cdef Matrix X = choice.X
    cdef const int64_t* slots = choice.slots
    cdef int64_t start = stored_row(&X, i) * X.n_columns - 1, count = choice.count, at
    cdef int64_t first = slots[0] == 0, skipped, slot
    cdef double scale = scale_of(choice, i)
    out[0] = scale * X.intercept
    if first < count and slots[count - 1] - slots[first] == count - 1 - first:
        # One run of columns, which the compiler can read four at a time.
        skipped = slots[first] - first
        for at in range(first, count):
            out[at] = scale * (
                value_at(X.values, start + skipped + at, X.single) - X.centres[skipped + at]
            )
    else:
        for at in range(first, count):
            slot = slots[at]
            out[at] = scale * (value_at(X.values, start + slot, X.single) - X.centres[slot])


cdef inline void gather_sparse(const Choice* choice, int64_t i, Row* row) noexcept nogil:
    """Leave the chosen entries in `row`, with their positions for slots."""
    cdef int64_t at, length = 0
    cdef int32_t position
    cdef double scale = scale_of(choice, i)
    read_sparse_row(&choice.X, i, row, False)
    for at in range(row.length):
        position = choice.position[row.slots[at]]
        row.slots[length], row.values[length] = position, scale * row.values[at]
        length += position >= 0
    row.length = length


cdef void write_dense(const Choice* choice, int64_t i, double* scratch, double* out) noexcept nogil:
    cdef int64_t at
    if choice.X.is_dense:
        gather_dense(choice, i, out)
        return
    cdef Row row = new_row(&choice.X, scratch)
    gather_sparse(choice, i, &row)
    memset(out, 0, choice.count * sizeof(double))
    for at in range(row.length):
        out[row.slots[at]] = row.values[at]


def densify(Chosen chosen not None, rows, out):
    """Write these rows into the first columns of `out`."""
    cdef const Choice* choice = &chosen.choice
    cdef int64_t n_rows = len(rows), stride = out.shape[1], at
    cdef const int64_t* numbers = <const int64_t*>memory_of(rows, np.int64, 0)
    cdef double* target = writing(out, n_rows * max(stride, choice.count))
    scratch_array = np.empty(row_size(&choice.X))
    cdef double* scratch = writing(scratch_array, 0)
    with nogil:
        for at in range(n_rows if choice.count else 0):
            write_dense(choice, numbers[at], scratch, target + at * stride)


cdef struct Gram:
    const Choice* choice
    const double* targets       # by row
    const double* origins       # subtracted from each target
    int64_t n_targets
    int64_t stride              # of the sums: a line for each slot, and then one for each target
    int64_t block_stride
    double* cells               # each worker's sums, its targets' squares and its scratch memory
    int64_t squares_at
    int64_t scratch_at
    int64_t size
    Claims claims


cdef inline void gather_targets(
    const Gram* job, int64_t i, double* out, double* squares
) noexcept nogil:
    cdef int64_t k, count = job.n_targets
    cdef double scale = scale_of(job.choice, i)
    for k in range(count):
        out[k] = scale * (job.targets[i * count + k] - job.origins[k])
        squares[k] += out[k] * out[k]


cdef inline void add_block(
    const Gram* job, const double* block, int64_t n_rows, double* sums
) noexcept nogil:
    add_product(
        sums, job.stride, Left(block, 1, job.block_stride), block, job.block_stride,
        round_up(job.choice.count + job.n_targets, 4), round_up(job.choice.count, 4), n_rows, True,
    )


cdef void gram_of_dense_rows(void* gram, int worker) noexcept nogil:
    cdef Gram* job = <Gram*>gram
    cdef int64_t first = -1, last, i, filled = 0
    cdef double* sums = job.cells + worker * job.size
    cdef double* block = sums + job.scratch_at
    cdef double* row
    while next_fixed_chunk(&job.claims, worker, 2 * GRAM_ROWS, &first, &last):
        for i in range(first, last):
            if scale_of(job.choice, i) != 0:
                row, filled = block + filled * job.block_stride, filled + 1
                write_dense(job.choice, i, block + GRAM_ROWS * job.block_stride, row)
                gather_targets(job, i, row + job.choice.count, sums + job.squares_at)
            if filled == GRAM_ROWS:
                add_block(job, block, filled, sums)
                filled = 0
    if filled:
        add_block(job, block, filled, sums)


cdef void gram_of_sparse_rows(void* gram, int worker) noexcept nogil:
    """Each pair of entries is added on one side of the diagonal, whichever it comes to."""
    cdef Gram* job = <Gram*>gram
    cdef const Choice* choice = job.choice
    cdef int64_t first = -1, last, i, at, other
    cdef double* sums = job.cells + worker * job.size
    cdef double* targets = sums + job.scratch_at
    cdef double* line
    cdef double value
    cdef Row row = new_row(&choice.X, targets + job.n_targets)
    while next_fixed_chunk(&job.claims, worker, MOST_CHUNK_ROWS, &first, &last):
        for i in range(first, last):
            if scale_of(choice, i) == 0:
                continue
            gather_sparse(choice, i, &row)
            gather_targets(job, i, targets, sums + job.squares_at)
            for at in range(row.length):
                line, value = sums + row.slots[at] * job.stride, row.values[at]
                for other in range(at + 1):
                    line[row.slots[other]] += value * row.values[other]
            for at in range(job.n_targets):
                line, value = sums + (choice.count + at) * job.stride, targets[at]
                for other in range(row.length):
                    line[row.slots[other]] += value * row.values[other]


def gram(Chosen chosen not None, targets, origins, int n_workers, bint dense):
    """Return A' A, Y' A and the diagonal of Y' Y.

    A is the chosen slots and Y is targets - origins, the rows of both times their scales. If
    `dense`, sparse rows are written out in blocks.
    """
    cdef Gram job
    cdef const Matrix* X = &chosen.choice.X
    dense |= X.is_dense
    cdef int64_t count = chosen.choice.count, n_targets = len(origins), i, j
    cdef int64_t length = count if dense else min(count, X.row_length)
    if not count:
        raise ValueError("A Gram matrix needs at least one slot.")
    # A row's work, counted in sparse entries.
    cdef int64_t per_row = length * (length + n_targets) // (64 if dense else 4) + X.row_length
    n_workers = n_workers if X.n_rows * per_row >= X.fewest_parallel else 1
    job.choice, job.n_targets = &chosen.choice, n_targets
    job.targets, job.origins = reading(targets, X.n_rows * n_targets), reading(origins, 0)
    job.stride, job.block_stride = in_odd_lines(count), in_odd_lines(count + n_targets)
    job.squares_at = job.stride * round_up(count + n_targets, 4)
    job.scratch_at = job.squares_at + round_up(n_targets, DOUBLES_PER_LINE)
    job.size = padded(
        job.scratch_at + (GRAM_ROWS * job.block_stride if dense else n_targets) + row_size(X)
    )
    cells, out = allocate([n_workers, job.size], zeros=True), allocate([count, count])
    job.cells = writing(cells, 0)
    cdef double* matrix = writing(out, 0)
    cdef Work work = gram_of_dense_rows if dense else gram_of_sparse_rows
    run_team(work, &job, &job.claims, n_workers, X.n_rows, n_workers * (1 + SLICE_WORK // per_row))
    with nogil:
        for i in range(1, n_workers):
            for j in range(job.scratch_at):
                job.cells[j] += job.cells[i * job.size + j]
        for i in range(count):
            for j in range(i + 1):
                matrix[i * count + j] = job.cells[i * job.stride + j]
                if j < i and not dense:
                    matrix[i * count + j] += job.cells[j * job.stride + i]
                matrix[j * count + i] = matrix[i * count + j]
    cross = cells[0, count * job.stride:(count + n_targets) * job.stride]
    squares = cells[0, job.squares_at:job.squares_at + n_targets]
    return out, cross.reshape(n_targets, job.stride)[:, :count].copy(), squares.copy()
