# What the two stochastic engines share: the order of the rows, each column's step, and the solution
# of the implicit step. lock_free/step.pxi explains the symbols.

cdef enum:
    CHUNK = 64      # rows that are shuffled, or claimed by a thread, at once
    RUN = 8         # neighbouring rows of X that are shuffled as one
    # Fewer rows than this fit the cache, and are shuffled one by one.
    MANY_ROWS = 16384
    # A row with fewer entries is done before the next has arrived, so several are fetched ahead.
    SHORT_ROW = 64
    # Short rows are read four at a time and then written, which fills the lanes of the loss
    # and hides its latency. It is the delay that four threads would cause.
    BATCH = 4


cdef struct Stepper:
    # One thread's state.
    double* records         # the hot ones: its own copy, or the only one without other threads
    # One value per class, or per row of a batch.
    double* deltas          # p, and then s delta
    double* recalled        # m
    double* spare           # q / s; for the softmax, two values per class
    # Sums over its steps, from which the next epoch's step is chosen.
    double noise            # q s delta^2
    double variance         # s (l'(p) - m)^2 / c: the gradient variance, which falls with the gap
    double curvature        # s c / (1 + q c)
    double pushes           # (s delta)^2


cdef inline int64_t whole_lanes(int64_t length) noexcept nogil:
    return (length + 3) & ~3


cdef int shuffled_rows(uint64_t key, int64_t first, int64_t n_rows, int64_t* rows) noexcept nogil:
    """Fill in positions first to first + CHUNK of a shuffle; return how many rows there are.

    Runs keep the reading of X sequential, and interleaving them keeps like rows apart.
    """
    cdef int64_t n_runs = n_rows // RUN, run, offset, position
    cdef int64_t count = min(CHUNK, n_rows - first)
    if n_rows < MANY_ROWS:
        for position in range(count):
            rows[position] = random_permuted(key, first + position, n_rows)
        return count
    cdef int64_t runs_here = count // RUN, start
    for run in range(runs_here):
        start = RUN * random_permuted(key, first // RUN + run, n_runs)
        for offset in range(RUN):
            rows[offset * runs_here + run] = start + offset
    # The few rows that fill no run come last.
    for position in range(runs_here * RUN, count):
        rows[position] = first + position
    return count


cdef inline Lanes implicit_deltas(
    const Loss* loss, Stepper* own, Lanes p, Lanes q, Lanes m, Lanes s, Lanes target
) noexcept nogil:
    """The change of four rows' slopes in an implicit step."""
    cdef Lanes slope = loss.formulas.slopes_at(p, target, &loss.form)
    cdef Lanes c = loss.formulas.curvature_between(p, slope, m, target, &loss.form)
    cdef Lanes share = lanes_all(1.0) / (1.0 + q * c)
    cdef Lanes delta = loss.formulas.refined((slope - m) * share, p, q, m, target, &loss.form)
    own.noise += lanes_sum(q * s * delta * delta)
    own.variance += lanes_sum(s * (slope - m) * (slope - m) / (c + LEAST_CURVATURE))
    own.curvature += lanes_sum(s * c * share)
    own.pushes += lanes_sum(s * delta * s * delta)
    return delta


cdef inline void softmax_deltas(
    const Loss* loss, Stepper* own, double label, double s, double q, double* m, bint remembers
) noexcept nogil:
    """The lanes are classes, and c is a matrix: see losses/softmax.pxi."""
    cdef int64_t width = loss.width, k
    cdef Lanes delta
    cdef Implicit found = implicit_softmax(loss, label, q, m, own.deltas, own.spare)
    for k in range(0, width, 4):
        delta = lanes_load(own.deltas + k)
        if remembers:
            lanes_store(m + k, lanes_load(m + k) + delta)
        lanes_store(own.deltas + k, s * delta)
    own.noise += q * s * found.squared_delta
    own.variance += s * found.variance
    own.curvature += s * found.curvature


def precondition(
    Problem problem not None, double curvature, double smallest, double largest, double floor,
    bint steeply, out,
):
    """Fill `out` with each slot's step, such that the mean row has one of 1 / L.

    A column is rescaled if its mean square is below `smallest` over its entries, or above
    `largest` over all rows. After that the step falls as the fourth root of its curvature, or
    `steeply` as the square root.
    """
    cdef Penalty penalty = problem.penalty
    cdef int64_t n_slots = problem.X.n_slots, slot
    cdef const double* counts = problem.X.counts
    cdef const double* squares = problem.X.squares
    cdef double* scales = writing(out, n_slots)
    cdef double n_rows = problem.X.n_rows, total = 0.0, ridge, rescaled, root, own_total
    cdef int team = team_for(n_slots, problem.X.n_threads), worker
    # OpenMP would add the workers' sums in the order in which they finish.
    total_array = np.empty(team)
    cdef double* totals = writing(total_array, 0)
    for worker in prange(team, nogil=True, num_threads=team, schedule="static"):
        own_total = 0.0
        for slot in range(n_slots * worker // team, n_slots * (worker + 1) // team):
            scales[slot] = 0.0
            if squares[slot] > 0:
                ridge = penalty.l2 * penalty.factors[slot]
                rescaled = min(max(squares[slot], smallest * counts[slot]), largest * n_rows)
                root = sqrt(curvature * rescaled + ridge + floor)
                root = root if steeply else sqrt(root)
                scales[slot] = (
                    (curvature * rescaled + ridge) / (curvature * squares[slot] + ridge) / root
                )
                own_total = own_total + scales[slot] * squares[slot]
        totals[worker] = own_total
    for worker in range(team):
        total += totals[worker]
    total = n_rows / (problem.loss.largest_curvature * total) if total > 0 else 1.0
    for slot in prange(n_slots, nogil=True, num_threads=team, schedule="static"):
        scales[slot] *= total
