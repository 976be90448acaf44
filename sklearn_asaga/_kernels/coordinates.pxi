# SACD: columns copied out of the rows, and asynchronous proximal steps along them.

cdef inline void read_wanted(const Matrix* matrix, int64_t i, Row* row) noexcept nogil:
    """Like read_sparse_row without centring, but leave out the columns whose slot is -1."""
    cdef Matrix X = matrix[0]
    cdef int32_t* slots = row.slots
    cdef double* values = row.values
    cdef int64_t stored = stored_row(&X, i), length = X.n_leading, at
    slots[0] = 0
    values[0] = 1.0
    for at in range(row_start(&X, stored), row_start(&X, stored + 1)):
        slots[length] = X.slot_of[index_at(X.indices, at, X.wide)]
        values[length] = value_at(X.values, at, X.single)
        length += slots[length] >= 0
    row.length = length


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
            read_wanted(X, i, &row)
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
                    prefetch_to_write(rows + kept + 16)
                    prefetch_to_write(values + kept + 8)


def transpose(design, positions, cursor_array, row_array, value_array):
    """Run `transpose_rows` on one band of rows for each row of `cursor_array`."""
    cdef Matrix X = matrix_of(design)
    cdef int n_bands = cursor_array.shape[0], band
    cdef int64_t n_columns = cursor_array.shape[1], size = padded(row_size(&X)), done
    cdef int64_t height = (X.n_rows + n_bands - 1) // n_bands
    cdef int64_t at_once = slice_rows(&X, X.n_threads)
    cdef const int32_t* position = <const int32_t*>memory_of(positions, 4, X.n_slots, False)
    cdef int64_t* cursors = <int64_t*>memory_of(cursor_array, 8, 0, True)
    cdef int32_t* rows = <int32_t*>memory_of(row_array, 4, 0, True)
    cdef double* values = writing(value_array, 0)
    scratch_array = np.empty(n_bands * size)
    cdef double* scratch = writing(scratch_array, 0)
    if X.indptr != NULL and X.n_leading <= 1 and position[0] == X.n_leading - 1:
        # One lookup instead of two. Unused columns, at slot -1, are never looked up.
        shortcut = positions[design.slot_of]
        X.slot_of = <const int32_t*>memory_of(shortcut, 4, X.n_columns, False)
        position = NULL
    for done in range(0, height, at_once):
        for band in prange(n_bands, nogil=True, num_threads=n_bands, schedule="static"):
            transpose_rows(
                &X, position, band * height + done,
                min(band * height + min(done + at_once, height), X.n_rows),
                scratch + band * size, cursors + band * n_columns, rows, values,
            )
        PyErr_CheckSignals()


cdef struct Descent:
    Loss loss
    Penalty penalty             # with one factor per column
    const double* weights
    int64_t n_columns
    const int64_t* starts
    const int32_t* rows
    const double* values
    bint has_intercept          # as column 0
    bint concurrent
    double* coef                # this and the next two: columns x width
    const double* stiffness     # the inverse of each coordinate's step
    const double* gradient      # NULL: descend on the loss, not on its quadratic model
    double* scores              # shared; on the quadratic model, their change
    const double* curvatures
    double* mean_scores         # softmax model: each row's change, averaged over the classes
    # With one output the model's intercept follows each step: it moves by -means[column].
    const double* means
    double total_curvature
    double* intercept
    const int64_t* order        # coordinates, as column x width + class
    int64_t stop
    Counter cursor


cdef inline double read_cell(const double* cell, bint concurrent) noexcept nogil:
    return shared_load(cell) if concurrent else cell[0]


cdef inline void add_to_cell(double* cell, double change, bint concurrent) noexcept nogil:
    if concurrent:
        shared_add(cell, change)
    else:
        cell[0] += change


cdef double loss_derivative(const Descent* job, int64_t cell, double* scratch) noexcept nogil:
    cdef int64_t width = job.loss.width, column = cell // width, at, i, k
    cdef double total = 0.0
    for at in range(job.starts[column], job.starts[column + 1]):
        i = job.rows[at]
        for k in range(width):
            scratch[k] = read_cell(job.scores + i * width + k, job.concurrent)
        scores_to_slopes(&job.loss, job.loss.targets[i], scratch)
        total += (
            job.values[at] * scratch[cell % width] * (job.weights[i] if job.weights else 1.0)
        )
    return total


cdef double model_derivative(const Descent* job, int64_t cell) noexcept nogil:
    cdef int64_t width = job.loss.width, column = cell // width, k = cell % width, at, i
    cdef double total = 0.0
    cdef bint concurrent = job.concurrent
    if width == 1:
        for at in range(job.starts[column], job.starts[column + 1]):
            i = job.rows[at]
            total += job.values[at] * job.curvatures[i] * read_cell(job.scores + i, concurrent)
        if job.means != NULL:
            total += job.means[column] * job.total_curvature * shared_load(job.intercept)
    else:
        for at in range(job.starts[column], job.starts[column + 1]):
            i = job.rows[at]
            total += (
                job.values[at] * job.curvatures[i * width + k]
                * (job.weights[i] if job.weights else 1.0)
                * (
                    read_cell(job.scores + i * width + k, concurrent)
                    - read_cell(job.mean_scores + i, concurrent)
                )
            )
    return job.gradient[cell] + total


cdef inline double derivative(const Descent* job, int64_t cell, double* scratch) noexcept nogil:
    check_index(cell, job.n_columns * job.loss.width)
    if job.gradient == NULL:
        return loss_derivative(job, cell, scratch)
    return model_derivative(job, cell)


cdef double step_coordinate(const Descent* job, int64_t cell, double slope) noexcept nogil:
    """Apply the proximal step to the coordinate's latest value; return stiffness x change^2."""
    cdef int64_t width = job.loss.width, column = cell // width, k = cell % width, at, i
    cdef double factor = job.penalty.factors[column], stiffness = job.stiffness[cell]
    cdef double old = shared_load(job.coef + cell), new
    cdef bint positive = job.penalty.positive and (column > 0 or not job.has_intercept)
    cdef bint concurrent = job.concurrent
    cdef double* scores = job.scores + k
    while True:
        new = soft_threshold(stiffness * old - slope, job.penalty.l1 * factor, positive)
        new /= stiffness + job.penalty.l2 * factor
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
    for at in range(job.starts[column], job.starts[column + 1]):
        add_to_cell(scores + job.rows[at] * width, change * job.values[at], concurrent)
    if job.mean_scores != NULL:
        for at in range(job.starts[column], job.starts[column + 1]):
            i = job.rows[at]
            add_to_cell(
                job.mean_scores + i, change * job.values[at] * job.curvatures[i * width + k],
                concurrent,
            )
    return (stiffness + job.penalty.l2 * factor) * change * change


cdef double descend_alone(Descent* job, double* scratch, int64_t chunk) noexcept nogil:
    cdef int64_t first, at
    cdef double progress = 0.0
    while True:
        first = counter_claim(&job.cursor, chunk)
        if first >= job.stop:
            return progress
        for at in range(first, min(first + chunk, job.stop)):
            progress += step_coordinate(job, job.order[at], derivative(job, job.order[at], scratch))


cdef double descend_in_turns(
    const Descent* job, double* scratch, double* pending, int64_t n_workers
) noexcept nogil:
    """Simulate threads: a derivative misses the n_workers - 1 steps before its own."""
    cdef int64_t first = job.cursor.value, at, due
    cdef double progress = 0.0
    for at in range(first, job.stop + n_workers):
        due = at - n_workers
        if due >= first:
            progress += step_coordinate(job, job.order[due], pending[at % n_workers])
        if at < job.stop:
            pending[at % n_workers] = derivative(job, job.order[at], scratch)
    return progress


cdef Descent descent_of(object problem, object state) except *:
    cdef Descent job
    columns = state.columns
    cdef int64_t n_rows = problem.design.n_rows, width = problem.width
    job.loss = loss_of(problem)
    job.n_columns = len(columns.slots)
    job.penalty = penalty_of(problem)
    job.penalty.factors = reading(state.factors, job.n_columns)
    job.weights = reading(problem.design.source.weights, n_rows)
    job.starts = <const int64_t*>memory_of(columns.starts, 8, job.n_columns + 1, False)
    job.rows = <const int32_t*>memory_of(columns.rows, 4, job.starts[job.n_columns], False)
    job.values = reading(columns.values, job.starts[job.n_columns])
    job.has_intercept = job.n_columns > 0 and columns.slots[0] == 0
    job.coef = writing(state.coef, job.n_columns * width)
    job.stiffness = reading(state.stiffness, job.n_columns * width)
    job.gradient = reading(state.gradient, job.n_columns * width)
    job.scores = writing(state.scores, n_rows * width)
    job.curvatures = reading(state.curvatures, n_rows * width)
    job.mean_scores = writing(state.mean_scores, n_rows)
    job.means = reading(state.means, job.n_columns)
    job.total_curvature = state.total_curvature
    job.intercept = writing(state.intercept, 1)
    return job


def descend(problem, state, order, int n_workers, bint simulated):
    """Step along the coordinates in `order`; return the sum of stiffness x change^2."""
    cdef Descent job = descent_of(problem, state)
    cdef int64_t n_steps = len(order), size = padded(job.loss.width), first
    cdef int64_t length = 1 + job.starts[job.n_columns] // max(job.n_columns, 1)
    cdef int64_t at_once = n_workers * (1 + SLICE_WORK // (length * job.loss.width))
    cdef int64_t chunk = min(1 + 256 // length, 1 + n_steps // (8 * n_workers))
    cdef double progress = 0.0
    cdef int worker
    job.order = <const int64_t*>memory_of(order, 8, n_steps, False)
    job.concurrent = n_workers > 1
    scratch_array = np.empty(n_workers * (size + 1))
    cdef double* scratch = writing(scratch_array, 0)
    for first in range(0, n_steps, at_once):
        job.cursor.value = first
        job.stop = min(first + at_once, n_steps)
        if simulated:
            with nogil:
                progress += descend_in_turns(&job, scratch, scratch + size, n_workers)
        else:
            for worker in prange(n_workers, nogil=True, num_threads=n_workers, schedule="static"):
                progress += descend_alone(&job, scratch + worker * size, chunk)
        PyErr_CheckSignals()
    return progress


def column_curvatures(problem, columns, curvatures):
    """Return sum h a and sum h a^2 for each column and class, h being the Hessian's diagonal."""
    cdef int64_t n_columns = len(columns.slots), width = problem.width, column, at, i, k
    cdef int64_t n_rows = problem.design.n_rows
    cdef const int64_t* starts = <const int64_t*>memory_of(columns.starts, 8, n_columns + 1, False)
    cdef const int32_t* rows = <const int32_t*>memory_of(columns.rows, 4, starts[n_columns], False)
    cdef const double* values = reading(columns.values, starts[n_columns])
    cdef const double* stored = reading(curvatures, n_rows * width)
    cdef const double* weights = reading(problem.design.source.weights, n_rows)
    cdef int team = team_for(starts[n_columns], problem.design.n_threads)
    out = np.empty((2, n_columns, width))
    cdef double* sums = writing(out, 0)
    cdef double height, first, second
    for column in prange(n_columns, nogil=True, num_threads=team, schedule="dynamic", chunksize=8):
        for k in range(width):
            first = 0.0
            second = 0.0
            for at in range(starts[column], starts[column + 1]):
                i = rows[at]
                height = stored[i * width + k]
                if width > 1:
                    height = height * (1.0 - height) * (weights[i] if weights else 1.0)
                first = first + height * values[at]
                second = second + height * values[at] * values[at]
            sums[column * width + k] = first
            sums[(n_columns + column) * width + k] = second
    return out
