# Products with the Gram matrix of CSR rows whose scores are demeaned within groups.
#
# A group is the neighbouring rows of one level of a category. That level's *effect* is its own
# coefficient, which is always the best one beside the others.

cdef struct Demeaning:
    Matrix X
    const int64_t* starts       # of the groups
    const double* entries       # of each row in its level's column; NULL for ones
    const double* inverses      # of each level's curvature, with its ridge
    const double* ridge
    const double* points        # columns x 4; NULL for the diagonal
    double* effects             # groups x 4; may be NULL
    int64_t chunk               # of groups
    double* cells               # each worker's product, its sums of squares and a group's scores
    int64_t size
    Claims claims


cdef inline double entry_of(const Demeaning* job, int64_t i) noexcept nogil:
    return 1.0 if job.entries == NULL else job.entries[i]


cdef inline void demean_group(
    const Demeaning* job, const Matrix* X, int64_t group, double* cells
) noexcept nogil:
    cdef int64_t first = job.starts[group], last = job.starts[group + 1], i, at
    cdef const double* values = <const double*>X.values
    cdef double* squares = cells + 4 * X.n_columns
    cdef double* scores = squares + 4
    cdef double* sums
    cdef Lanes pull = lanes_all(0.0), score, left, effect, change, total
    if job.effects:
        pull = lanes_load(job.effects + 4 * group)
    left = pull
    for i in range(first, last):
        score = lanes_all(0.0)
        for at in range(row_start(X, i), row_start(X, i + 1)):
            score = score + values[at] * lanes_load(job.points + 4 * column_at(X, at))
        lanes_store(scores + 4 * (i - first), score)
        left = left - weight_of(X, i) * entry_of(job, i) * score
    effect = job.inverses[group] * left

    # Once more, since a column that hardly varies within the group would magnify what is left.
    left = pull - job.ridge[group] * effect
    for i in range(first, last):
        score = lanes_load(scores + 4 * (i - first)) + entry_of(job, i) * effect
        lanes_store(scores + 4 * (i - first), score)
        left = left - weight_of(X, i) * entry_of(job, i) * score
    change = job.inverses[group] * left
    effect = effect + change

    total = job.ridge[group] * effect * effect
    for i in range(first, last):
        score = lanes_load(scores + 4 * (i - first)) + entry_of(job, i) * change
        left = weight_of(X, i) * score
        total = total + left * score
        for at in range(row_start(X, i), row_start(X, i + 1)):
            sums = cells + 4 * column_at(X, at)
            lanes_store(sums, lanes_load(sums) + values[at] * left)
    lanes_store(squares, lanes_load(squares) + total)
    if job.effects:
        lanes_store(job.effects + 4 * group, effect)


cdef inline void square_group(
    const Demeaning* job, const Matrix* X, int64_t group, double* cells
) noexcept nogil:
    """A column's cells are its squares, the part that the levels explain, and a group's sum."""
    cdef int64_t first = job.starts[group], last = job.starts[group + 1], i, at
    cdef const double* values = <const double*>X.values
    cdef double* own
    for i in range(first, last):
        for at in range(row_start(X, i), row_start(X, i + 1)):
            own = cells + 4 * column_at(X, at)
            own[0] += weight_of(X, i) * values[at] * values[at]
            own[2] += weight_of(X, i) * entry_of(job, i) * values[at]
    for at in range(row_start(X, first), row_start(X, last)):
        own = cells + 4 * column_at(X, at)
        own[1] += job.inverses[group] * own[2] * own[2]
        own[2] = 0.0


cdef void demean_groups(void* demeaning, int worker) noexcept nogil:
    cdef Demeaning* shared = <Demeaning*>demeaning
    cdef Demeaning job = shared[0]
    cdef double* cells = job.cells + worker * job.size
    cdef int64_t start = -1, stop, group
    job.X.is_dense = False  # tells the compiler
    while next_fixed_chunk(&shared.claims, worker, job.chunk, &start, &stop):
        for group in range(start, stop):
            if job.points == NULL:
                square_group(&job, &job.X, group, cells)
            else:
                demean_group(&job, &job.X, group, cells)


cdef class Groups:
    """`rows` are CSR of float64, in their own order. The other arrays are as in Demeaning."""

    cdef Demeaning job
    cdef int64_t n_groups, longest
    cdef tuple arrays

    def __init__(self, Rows rows not None, starts, entries, inverses, ridge):
        cdef const Matrix* X = &rows.X
        lengths = np.diff(starts)
        cdef bint is_plain = X.indptr != NULL and X.subset == NULL and not X.single
        if not is_plain or starts[0] or starts[-1] != X.n_rows or lengths.min() < 0:
            raise ValueError("Groups must cover all rows of a CSR matrix of float64.")
        self.arrays = rows, starts, entries, inverses, ridge
        self.n_groups, self.longest = len(lengths), lengths.max()
        self.job.X, self.job.entries = rows.X, reading(entries, X.n_rows)
        self.job.starts = <const int64_t*>memory_of(starts, np.int64, 0)
        self.job.inverses = reading(inverses, self.n_groups)
        self.job.ridge = reading(ridge, self.n_groups)
        self.job.chunk = 1 + SLOT_BLOCK * self.n_groups // X.n_rows

    def product(self, points, effects=None):
        """For four points. `effects` hold the levels' right sides, and are overwritten.

        Returns the product, with the points' sums of squares as one more row. Without points, its
        first two columns are those of `square_group`.
        """
        cdef Demeaning job = self.job
        cdef int64_t n_cells = 4 * job.X.n_columns + 4
        job.size = padded(n_cells + 4 * self.longest)
        job.points, job.effects = reading(points, n_cells - 4), writing(effects, 4 * self.n_groups)
        cdef int n_workers = workers_within_room(&job.X, 4, job.size)
        cells = allocate([n_workers, job.size])
        cells[:, :n_cells] = 0.0
        job.cells = writing(cells, 0)
        cdef int64_t slice_groups = 1 + slice_rows(&job.X, 4) * self.n_groups // job.X.n_rows
        run_team(demean_groups, &job, &job.claims, n_workers, self.n_groups, slice_groups)
        return cells[:, :n_cells].sum(axis=0).reshape(-1, 4)
