# SACD: columns copied out of the rows, and asynchronous proximal steps along them.

cdef enum:
    # Entries that a thread claims at once, unless that leaves it fewer than this many claims.
    ENTRIES_PER_CLAIM = 256
    FEWEST_CLAIMS = 8


cdef void transpose_rows(
    const Matrix* X, const int32_t* position, int64_t first, int64_t last, double* scratch,
    int64_t* cursors, int32_t* rows, double* values,
) noexcept nogil:
    """Advance each column's cursor over these rows; with `rows`, also write the entries.

    Without `position`, X's own slots are the positions.
    """
    cdef Row row = new_row(X, scratch)
    cdef int64_t i, at, kept
    cdef int32_t column
    for i in range(first, last):
        if position == NULL:
            read_sparse_row(X, i, &row, True)
        else:
            read_row(X, i, &row)
        for at in range(row.length):
            column = row.slots[at] if position == NULL else position[row.slots[at]]
            if column >= 0 and row.values[at] != 0:
                kept = cursors[column]
                cursors[column] = kept + 1
                if rows != NULL:
                    rows[kept] = i
                    values[kept] = row.values[at]
                    prefetch_to_write(rows + kept + 2 * DOUBLES_PER_LINE)
                    prefetch_to_write(values + kept + DOUBLES_PER_LINE)


cdef int transpose(Rows matrix, positions, cursor_array, int32_t* rows, double* values) except -1:
    """Run `transpose_rows` on one band of rows for each row of `cursor_array`."""
    cdef Matrix X = matrix.X
    cdef int n_bands = cursor_array.shape[0], band
    cdef int64_t n_columns = cursor_array.shape[1], size = padded(row_size(&X)), done
    cdef int64_t height = (X.n_rows + n_bands - 1) // n_bands
    cdef int64_t at_once = slice_rows(&X, X.n_threads)
    cdef const int32_t* position = <const int32_t*>memory_of(positions, np.int32, X.n_slots)
    cdef int64_t* cursors = <int64_t*>memory_of(cursor_array, np.int64, 0, True)
    scratch_array = np.empty(n_bands * size)
    cdef double* scratch = writing(scratch_array, 0)
    if not X.is_dense and X.n_leading <= 1 and position[0] == X.n_leading - 1:
        # One lookup instead of two. Unused columns, at slot -1, are never looked up.
        shortcut = positions[matrix.slot_of]
        X.slot_of, position = <const int32_t*>memory_of(shortcut, np.int32, 0), NULL
    for done in range(0, height, at_once):
        for band in prange(n_bands, nogil=True, num_threads=n_bands, schedule="static"):
            transpose_rows(
                &X, position, band * height + done,
                min(band * height + min(done + at_once, height), X.n_rows),
                scratch + band * size, cursors + band * n_columns, rows, values,
            )
        PyErr_CheckSignals()
    return 0


cdef struct ByColumn:
    int64_t count
    const int64_t* starts
    int32_t* rows
    double* values


cdef class Columns:
    """Some slots, in rising order, stored by column."""

    cdef ByColumn stored
    cdef readonly object slots, starts, rows, values

    def __init__(self, Rows rows not None, slots, int n_bands):
        positions = np.full(rows.X.n_slots, -1, dtype=np.int32)
        positions[slots] = np.arange(len(slots))
        counts = np.zeros((n_bands, len(slots)), dtype=np.int64)
        transpose(rows, positions, counts, NULL, NULL)
        self.slots, self.starts = slots, np.concatenate([[0], counts.sum(axis=0).cumsum()])
        self.rows, self.values = allocate([self.starts[-1]], np.int32), allocate([self.starts[-1]])
        self.stored = ByColumn(
            len(slots), <const int64_t*>memory_of(self.starts, np.int64, 0),
            <int32_t*>memory_of(self.rows, np.int32, 0, True), writing(self.values, 0),
        )
        cursors = self.starts[:-1] + counts.cumsum(axis=0) - counts
        transpose(rows, positions, cursors, self.stored.rows, self.stored.values)


cdef struct Coordinates:
    Loss loss
    Penalty penalty             # with one factor per column
    const double* weights
    ByColumn columns
    bint has_intercept          # as column 0
    bint concurrent
    double* coef                # this and the next two: columns x width
    const double* diagonal      # the inverse of each coordinate's step
    const double* gradient      # NULL: descend on the loss, not on its quadratic model
    double* scores              # shared; on the quadratic model, their change
    const double* curvatures
    double* mean_scores         # softmax model: each row's change, averaged over the classes
    # With one output the model's intercept follows each step: it moves by -means[column].
    const double* means
    double total_curvature
    double* intercept
    const int64_t* order        # coordinates, as column x width + class
    int64_t chunk
    double* scratch             # each worker's progress, then room for a row's scores
    Claims claims


cdef inline double read_cell(const double* cell, bint concurrent) noexcept nogil:
    return shared_load(cell) if concurrent else cell[0]


cdef inline void add_to_cell(double* cell, double change, bint concurrent) noexcept nogil:
    if concurrent:
        shared_add(cell, change)
    else:
        cell[0] += change


cdef double loss_derivative(const Coordinates* job, int64_t cell, double* scratch) noexcept nogil:
    cdef int64_t width = job.loss.width, column = cell // width, at, i, k
    cdef ByColumn by = job.columns
    cdef double total = 0.0
    for at in range(by.starts[column], by.starts[column + 1]):
        i = by.rows[at]
        for k in range(width):
            scratch[k] = read_cell(job.scores + i * width + k, job.concurrent)
        scores_to_slopes(&job.loss, i, job.loss.targets[i], scratch)
        total += (
            by.values[at] * scratch[cell % width] * (job.weights[i] if job.weights else 1.0)
        )
    return total


cdef double model_derivative(const Coordinates* job, int64_t cell) noexcept nogil:
    cdef int64_t width = job.loss.width, column = cell // width, k = cell % width, at, i
    cdef ByColumn by = job.columns
    cdef double total = 0.0
    cdef bint concurrent = job.concurrent
    if width == 1:
        for at in range(by.starts[column], by.starts[column + 1]):
            i = by.rows[at]
            total += by.values[at] * job.curvatures[i] * read_cell(job.scores + i, concurrent)
        if job.means != NULL:
            total += job.means[column] * job.total_curvature * shared_load(job.intercept)
    else:
        for at in range(by.starts[column], by.starts[column + 1]):
            i = by.rows[at]
            total += (
                by.values[at] * job.curvatures[i * width + k]
                * (job.weights[i] if job.weights else 1.0)
                * (
                    read_cell(job.scores + i * width + k, concurrent)
                    - read_cell(job.mean_scores + i, concurrent)
                )
            )
    return job.gradient[cell] + total


cdef inline double derivative(const Coordinates* job, int64_t cell, double* scratch) noexcept nogil:
    check_index(cell, job.columns.count * job.loss.width)
    if job.gradient == NULL:
        return loss_derivative(job, cell, scratch)
    return model_derivative(job, cell)


cdef double step_coordinate(const Coordinates* job, int64_t cell, double slope) noexcept nogil:
    """Apply the proximal step to the coordinate's latest value; return diagonal x change^2."""
    cdef int64_t width = job.loss.width, column = cell // width, k = cell % width, at, i
    cdef ByColumn by = job.columns
    cdef double factor = job.penalty.factors[column], diagonal = job.diagonal[cell]
    cdef double l1 = job.penalty.l1 * job.penalty.l1_factors[column]
    cdef double old = shared_load(job.coef + cell), new
    cdef bint positive = job.penalty.positive and (column > 0 or not job.has_intercept)
    cdef bint concurrent = job.concurrent
    cdef double* scores = job.scores + k
    while True:
        new = soft_threshold(diagonal * old - slope, l1, positive)
        new /= diagonal + job.penalty.l2 * factor
        if new == old:
            return 0.0
        if not concurrent:
            job.coef[cell] = new
            break
        if shared_replace(job.coef + cell, &old, new):
            break
    cdef double change = new - old
    if job.means != NULL:
        add_to_cell(job.intercept, -change * job.means[column], concurrent)
    for at in range(by.starts[column], by.starts[column + 1]):
        add_to_cell(scores + by.rows[at] * width, change * by.values[at], concurrent)
    if job.mean_scores != NULL:
        for at in range(by.starts[column], by.starts[column + 1]):
            i = by.rows[at]
            add_to_cell(
                job.mean_scores + i, change * by.values[at] * job.curvatures[i * width + k],
                concurrent,
            )
    return (diagonal + job.penalty.l2 * factor) * change * change


cdef void descend_alone(void* coordinates, int worker) noexcept nogil:
    cdef Coordinates* job = <Coordinates*>coordinates
    cdef double* own = job.scratch + worker * padded(1 + job.loss.width)
    cdef int64_t first, last, at
    while claim(&job.claims, job.chunk, &first, &last):
        for at in range(first, last):
            own[0] += step_coordinate(job, job.order[at], derivative(job, job.order[at], own + 1))


cdef void descend_in_turns(void* coordinates, int _) noexcept nogil:
    """Simulate `chunk` threads: a derivative misses the chunk - 1 steps before its own."""
    cdef Coordinates* job = <Coordinates*>coordinates
    cdef double* pending = job.scratch + padded(1 + job.loss.width) + 1
    cdef int64_t first = job.claims.cursor.value, at, due
    for at in range(first, job.claims.stop + job.chunk):
        due = at - job.chunk
        if due >= first:
            job.scratch[0] += step_coordinate(job, job.order[due], pending[at % job.chunk])
        if at < job.claims.stop:
            pending[at % job.chunk] = derivative(job, job.order[at], job.scratch + 1)


cdef class Descent:
    """Steps along `columns`, which change `coef`, `scores` and `intercept` in place."""

    cdef Coordinates job
    cdef tuple arrays

    def __init__(
        self, Problem problem not None, Columns columns not None, factors, l1_factors, coef,
        diagonal, scores, *, gradient=None, curvatures=None, mean_scores=None, means=None,
        double total_curvature=0.0, intercept=None,
    ):
        cdef Coordinates* job = &self.job
        cdef int64_t n_rows = problem.X.n_rows, width = problem.loss.width
        cdef int64_t count = columns.stored.count
        self.arrays = (
            problem, columns, factors, l1_factors, coef, diagonal, scores, gradient, curvatures,
            mean_scores, means, intercept,
        )
        job.loss, job.penalty, job.weights = problem.loss, problem.penalty, problem.X.weights
        job.columns, job.has_intercept = columns.stored, count > 0 and columns.slots[0] == 0
        job.penalty.factors = reading(factors, count)
        job.penalty.l1_factors = reading(l1_factors, count)
        job.coef, job.diagonal = writing(coef, count * width), reading(diagonal, count * width)
        job.gradient = reading(gradient, count * width)
        job.scores = writing(scores, n_rows * width)
        job.curvatures = reading(curvatures, n_rows * width)
        job.mean_scores, job.means = writing(mean_scores, n_rows), reading(means, count)
        job.total_curvature, job.intercept = total_curvature, writing(intercept, 1)

    def run(self, order, int n_workers, bint simulated):
        """Step along the coordinates in `order`; return the sum of diagonal x change^2."""
        cdef Coordinates* job = &self.job
        cdef int64_t n_steps = len(order)
        cdef int64_t length = 1 + job.columns.starts[job.columns.count] // max(job.columns.count, 1)
        cdef int64_t at_once = n_workers * (1 + SLICE_WORK // (length * job.loss.width))
        scratch = np.zeros((n_workers + 1, padded(1 + job.loss.width)))
        job.order = <const int64_t*>memory_of(order, np.int64, n_steps)
        job.concurrent, job.scratch = n_workers > 1, writing(scratch, 0)
        job.chunk = 1 + min(ENTRIES_PER_CLAIM // length, n_steps // (FEWEST_CLAIMS * n_workers))
        if simulated:
            job.chunk = n_workers
            run_team(descend_in_turns, job, &job.claims, 1, n_steps, at_once)
            return float(scratch[0, 0])
        run_team(descend_alone, job, &job.claims, n_workers, n_steps, at_once)
        return float(scratch[:, 0].sum())


def column_curvatures(Problem problem not None, Columns columns not None, curvatures):
    """Return sum h a and sum h a^2 for each column and class, h being the Hessian's diagonal."""
    cdef ByColumn by = columns.stored
    cdef int64_t n_columns = by.count, width = problem.loss.width, column, at, i, k
    cdef const double* stored = reading(curvatures, problem.X.n_rows * width)
    cdef const double* weights = problem.X.weights
    cdef int team = team_for(by.starts[n_columns], problem.X.n_threads)
    out = np.empty((2, n_columns, width))
    cdef double* sums = writing(out, 0)
    cdef double height, first, second
    for column in prange(n_columns, nogil=True, num_threads=team, schedule="dynamic", chunksize=8):
        for k in range(width):
            first = 0.0
            second = 0.0
            for at in range(by.starts[column], by.starts[column + 1]):
                i = by.rows[at]
                height = stored[i * width + k]
                if width > 1:
                    height = height * (1.0 - height) * (weights[i] if weights else 1.0)
                first = first + height * by.values[at]
                second = second + height * by.values[at] * by.values[at]
            sums[column * width + k] = first
            sums[(n_columns + column) * width + k] = second
    return out
