# One thread's share of an epoch: which row comes next, and its copy of the hot columns.

cdef enum:
    CHUNK = 64      # positions claimed at once; also the grain at which overlap is measured
    RUN = 8         # neighbouring rows that are shuffled as one
    LOOKAHEAD = 12  # rows known in advance, for prefetching
    # Where a simulated worker stands, once it has started.
    WRITES_NEXT = 1
    FINISHED = 2


cdef struct Epoch:
    Matrix X
    Loss loss
    Rule rule
    double* records
    double* memory              # SAGA's slopes, or NULL
    const double* snapshot      # SVRG's coefficients, or NULL
    bint concurrent
    # Slots below n_hot are copied by each thread. Every `period` x 2^t of its steps it
    # exchanges those below tier_ends[t], scaling its change of slot v by damping[v].
    int64_t n_hot
    int64_t period
    int n_tiers
    const int64_t* tier_ends
    const double* damping
    uint64_t key
    bint in_runs
    uint64_t flag_chance        # of AHSVRG's flag at each step, in units of 2^-64
    uint64_t flag_key
    int64_t stop
    Counter cursor
    Counter flag


cdef struct Staged:
    int64_t index
    Row hot
    Row cold


cdef struct Worker:
    double* records     # the hot ones: its own copy, or the only one without other threads
    double* base        # hot coefficients and sums as of their last exchange
    double* deltas      # this and the next two: one value per class
    double* recalled
    double* spare
    Staged staged[2]
    int64_t queue[CHUNK + LOOKAHEAD]
    int head
    int tail
    bint drained
    int turn
    int64_t steps
    int64_t until_exchange
    int64_t exchanges
    int64_t last_claim
    uint64_t flag_key
    double overlap
    double noise
    double mismatch


cdef inline int64_t private_size(const Epoch* job) noexcept nogil:
    if not job.concurrent:
        return 0
    return padded(layout_size(&job.rule.layout, job.n_hot) + 2 * job.n_hot * job.loss.width)


cdef inline int64_t worker_size(const Epoch* job) noexcept nogil:
    """Doubles of scratch memory for a Worker and all that it points to."""
    return (
        padded(sizeof(Worker) // 8 + 1) + private_size(job)
        + padded(4 * row_size(&job.X) + 3 * job.loss.width)
    )


cdef void claim_rows(Epoch* job, Worker* own) noexcept nogil:
    cdef int64_t first = counter_claim(&job.cursor, CHUNK), n_rows = job.X.n_rows
    cdef int64_t n_runs = (n_rows + RUN - 1) // RUN, position, run, offset
    cdef int64_t starts[CHUNK]
    cdef int tail = own.tail - own.head
    memmove(own.queue, own.queue + own.head, tail * sizeof(int64_t))
    own.head = 0
    own.drained = first >= job.stop
    if own.drained:
        own.tail = tail
        return
    if own.last_claim >= 0:
        own.overlap = max(own.overlap, <double>(first - own.last_claim) / CHUNK)
    own.last_claim = first
    if job.in_runs:
        # Runs keep memory traffic sequential; interleaving keeps like rows from adding up.
        for run in range(CHUNK // RUN):
            starts[run] = n_rows
            if first // RUN + run < n_runs:
                starts[run] = RUN * random_permuted(job.key, first // RUN + run, n_runs)
        for offset in range(RUN):
            for run in range(CHUNK // RUN):
                own.queue[tail] = starts[run] + offset
                tail += starts[run] + offset < n_rows
    else:
        for position in range(first, min(first + CHUNK, job.stop)):
            if job.rule.paper_step:
                own.queue[tail] = random_below(job.key, position, n_rows)
            else:
                own.queue[tail] = random_permuted(job.key, position, n_rows)
            tail += 1
    own.tail = tail


cdef inline void pad_row(Row* row, int32_t spare_slot) noexcept nogil:
    cdef int lane
    for lane in range(4):
        row.slots[row.length + lane] = spare_slot
        row.values[row.length + lane] = 0.0


cdef inline void split_row(Staged* staged, int32_t n_hot) noexcept nogil:
    """Move the cold entries to their own list, without a branch that would be mispredicted."""
    cdef Row hot = staged.hot, cold = staged.cold
    cdef int64_t at, n_cold = 0
    cdef int32_t slot
    cdef double value
    for at in range(hot.length):
        slot = hot.slots[at]
        value = hot.values[at]
        hot.slots[at - n_cold] = slot
        hot.values[at - n_cold] = value
        cold.slots[n_cold] = slot
        cold.values[n_cold] = value
        n_cold += slot >= n_hot
    staged.hot.length -= n_cold
    staged.cold.length = n_cold


cdef inline void prefetch_records(const double* records, int64_t stride, Row row) noexcept nogil:
    cdef int64_t at, line
    if stride == 4:
        for at in range(0, row.length, 4):
            for line in range(4):
                prefetch_to_write(records + 4 * <int64_t>row.slots[at + line])
    else:
        for at in range(row.length):
            for line in range(0, min(stride, 64), 8):
                prefetch_to_write(records + row.slots[at] * stride + line)


cdef inline void stage_next(Epoch* job, Worker* own, Staged* staged) noexcept nogil:
    """Fetch the next row a step early, so that its records arrive in time; index -1 if none."""
    cdef const Matrix* X = &job.X
    cdef int64_t ahead, slot
    while own.tail - own.head < LOOKAHEAD and not own.drained:
        claim_rows(job, own)
    if own.head == own.tail:
        staged.index = -1
        return
    staged.index = own.queue[own.head]
    ahead = own.queue[min(own.head + LOOKAHEAD - 1, own.tail - 1)]
    prefetch(job.loss.targets + ahead)
    if X.indptr != NULL:
        prefetch(X.indptr + (stored_row(X, ahead) << (2 + X.wide)))
    if X.weights != NULL:
        prefetch(X.weights + ahead)
    if job.memory != NULL:
        for slot in range(0, min(job.loss.width, 64), 8):
            prefetch_to_write(job.memory + ahead * job.loss.width + slot)
    prefetch_row(X, own.queue[min(own.head + (4 if X.row_length < 64 else 1), own.tail - 1)])
    own.head += 1

    if X.indptr == NULL and job.n_hot < X.n_slots:
        for slot in range(X.n_slots):
            staged.hot.slots[slot] = slot
    read_row(X, staged.index, &staged.hot)
    if job.rule.layout.stride == 1:
        return
    if job.n_hot < X.n_slots:
        split_row(staged, job.n_hot)
        pad_row(&staged.cold, X.n_slots)
        prefetch_records(job.records, job.rule.layout.stride, staged.cold)
    pad_row(&staged.hot, job.n_hot)
    if job.n_hot * job.rule.layout.stride > 16384:
        prefetch_records(own.records, job.rule.layout.stride, staged.hot)


cdef void copy_hot(const Epoch* job, Worker* own) noexcept nogil:
    cdef Layout layout = job.rule.layout
    cdef int64_t slot, k, at
    cdef double* base = own.base
    if layout.stride == 1:
        memset(own.records, 0, layout_size(&layout, job.n_hot) * sizeof(double))
    else:
        memset(own.records + job.n_hot * layout.stride, 0, layout.stride * sizeof(double))
    for slot in range(job.n_hot):
        at = slot * layout.stride
        own.records[at + layout.factor] = job.records[at + layout.factor]
        own.records[at + layout.steps] = job.records[at + layout.steps]
        for k in range(at, at + layout.width):
            base[0] = own.records[k] = shared_load(job.records + k)
            base[1] = own.records[k + layout.sums] = shared_load(job.records + k + layout.sums)
            base += 2


cdef inline double exchanged(double* shared, double change) noexcept nogil:
    if change == 0:
        return shared_load(shared)
    return shared_add(shared, change)


cdef void exchange_hot(const Epoch* job, Worker* own, int64_t n_slots) noexcept nogil:
    """Hand in this thread's changes of the first slots, and take the other threads'."""
    cdef Layout layout = job.rule.layout
    cdef int64_t slot, k, ahead = 32 // layout.width + 1
    cdef double* base = own.base
    cdef double* records = own.records
    cdef double* shared = job.records
    for slot in range(min(ahead, n_slots)):
        prefetch_to_write(shared + slot * layout.stride)
        prefetch_to_write(shared + slot * layout.stride + layout.sums)
    for slot in range(n_slots):
        for k in range(slot * layout.stride, slot * layout.stride + layout.width):
            if slot + ahead < n_slots:
                prefetch_to_write(shared + k + ahead * layout.stride)
                prefetch_to_write(shared + k + ahead * layout.stride + layout.sums)
            base[0] = records[k] = exchanged(shared + k, job.damping[slot] * (records[k] - base[0]))
            base[1] = records[k + layout.sums] = exchanged(
                shared + k + layout.sums, records[k + layout.sums] - base[1]
            )
            base += 2


cdef Worker* start_worker(Epoch* job, double* scratch, int number) noexcept nogil:
    cdef Worker* own = <Worker*>scratch
    cdef int side
    memset(own, 0, sizeof(Worker))
    scratch += padded(sizeof(Worker) // 8 + 1)
    own.records = job.records
    if job.concurrent:
        own.records = scratch
        own.base = scratch + layout_size(&job.rule.layout, job.n_hot)
        scratch += private_size(job)
    for side in range(2):
        own.staged[side].hot = new_row(&job.X, scratch)
        own.staged[side].cold = new_row(&job.X, scratch + row_size(&job.X))
        scratch += 2 * row_size(&job.X)
    own.deltas = scratch
    own.recalled = scratch + job.loss.width
    own.spare = scratch + 2 * job.loss.width
    memset(scratch, 0, 3 * job.loss.width * sizeof(double))
    own.last_claim = -1
    # Out of step with each other, threads seldom want the same line at once.
    own.until_exchange = 1 + (job.period - 1) * (job.X.n_threads - number) // job.X.n_threads
    own.flag_key = random_bits(job.flag_key, number)
    stage_next(job, own, own.staged)
    if job.concurrent and own.staged[0].index >= 0:
        copy_hot(job, own)
    return own


cdef inline void count_step(const Epoch* job, Worker* own) noexcept nogil:
    own.steps += 1
    if job.concurrent and job.n_hot:
        own.until_exchange -= 1
        if own.until_exchange == 0:
            own.until_exchange = job.period
            own.exchanges += 1
            exchange_hot(
                job, own, job.tier_ends[min(trailing_zeros(own.exchanges), job.n_tiers - 1)]
            )


cdef void finish_worker(const Epoch* job, Worker* own) noexcept nogil:
    if job.concurrent and own.steps:
        exchange_hot(job, own, job.n_hot)
