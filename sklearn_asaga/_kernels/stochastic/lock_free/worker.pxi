# One thread's share of an epoch: which row comes next, and its copy of the hot columns.

cdef enum:
    # How far ahead to prefetch, so that what comes from memory is just in time.
    LOOKAHEAD = 16          # rows known in advance
    SHORT_ROWS_AHEAD = 6
    PACKED_BYTES_AHEAD = 512
    EXCHANGED_CELLS_AHEAD = 32
    # Where a simulated worker stands, once it has started.
    WRITES_NEXT = 1
    FINISHED = 2


cdef struct Epoch:
    Packer source
    const char* arena           # all rows packed, or NULL
    const int64_t* starts
    int n_workers
    int batch_size
    Update update
    # Hot slots are copied by each thread. Every `period` x 2^t of its steps it
    # exchanges those below tier_ends[t], scaling its change of slot v by merge_weights[v].
    int64_t period
    int n_tiers
    const int64_t* tier_ends
    const double* merge_weights
    uint64_t key
    uint64_t flag_chance        # of AHSVRG's flag at each step, in units of 2^-64
    uint64_t flag_key
    double* scratch             # each worker's, worker_size() apart
    Claims claims
    Counter flag


cdef struct Worker:
    Stepper step
    double* base        # hot coefficients and sums as of their last exchange
    Row scratch[2]
    MiniBatch batches[2]
    int current
    int64_t queue[2 * CHUNK]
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


cdef inline int64_t private_size(const Epoch* job) noexcept nogil:
    if not job.update.concurrent:
        return 0
    cdef int64_t n_hot = job.source.n_hot
    return padded(layout_size(&job.update.access.layout, n_hot) + 2 * n_hot * job.update.loss.width)


cdef inline int64_t buffer_bytes(const Epoch* job) noexcept nogil:
    return 0 if job.arena != NULL else packed_bytes(job.source.X.row_capacity, False)


cdef inline int64_t worker_size(const Epoch* job) noexcept nogil:
    """Doubles of scratch memory for a Worker and all that it points to."""
    return padded(sizeof(Worker) // 8 + 1) + private_size(job) + padded(
        4 * max(job.update.loss.width, BATCH) + 2 * row_size(&job.source.X)
        + 2 * job.batch_size * buffer_bytes(job) // 8
    )


cdef void claim_rows(Epoch* job, Worker* own) noexcept nogil:
    """Refill the queue: with rows of X, or with positions among the packed rows."""
    cdef int64_t first = counter_claim(&job.claims.cursor, CHUNK), n_rows = job.source.X.n_rows
    cdef int64_t count = min(CHUNK, job.claims.stop - first), at
    own.tail -= own.head
    memmove(own.queue, own.queue + own.head, own.tail * sizeof(int64_t))
    own.head = 0
    own.drained = count <= 0
    if own.drained:
        return
    if own.last_claim >= 0:
        own.overlap = max(own.overlap, <double>(first - own.last_claim) / CHUNK)
    own.last_claim = first

    cdef int64_t* queue = own.queue + own.tail
    own.tail += count
    if job.update.published:
        for at in range(count):
            queue[at] = random_below(job.key, first + at, n_rows)
    elif job.arena != NULL and n_rows >= MANY_ROWS:
        # They were shuffled when they were packed, so whole chunks can stay together.
        if first + CHUNK <= n_rows:
            first = CHUNK * random_permuted(job.key, first // CHUNK, n_rows // CHUNK)
        for at in range(count):
            queue[at] = first + at
        for at in range(count_lines(8 * count)):
            prefetch(job.starts + first + at * DOUBLES_PER_LINE)
    else:
        shuffled_rows(job.key, first, n_rows, queue)


cdef inline const Packed* next_packed(const Epoch* job, const Worker* own) noexcept nogil:
    cdef int64_t size = min(packed_bytes(job.source.X.row_length - 4, False), PACKED_BYTES_AHEAD)
    cdef int64_t line
    cdef const char* ahead = job.arena + job.starts[
        own.queue[min(own.head + 2 * job.batch_size, own.tail - 1)]
    ]
    for line in range(count_lines(size)):
        prefetch_once(ahead + line * LINE)
    return <const Packed*>(job.arena + job.starts[own.queue[own.head]])


cdef const Packed* pack_next(const Epoch* job, Worker* own, Packed* out) noexcept nogil:
    cdef const Matrix* X = &job.source.X
    cdef int64_t i = own.queue[own.head], last = own.tail - 1
    cdef int64_t ahead = own.queue[min(own.head + LOOKAHEAD - BATCH, last)]
    cdef Row in_place
    prefetch_header(&job.source, ahead)
    ahead = SHORT_ROWS_AHEAD if X.row_length < SHORT_ROW else 1
    prefetch_row(X, own.queue[min(own.head + ahead, last)], True)
    if job.update.access.layout.stride > 1:
        pack_row(&job.source, i, own.scratch, out)
    else:
        # Dense rows by field need no offsets, and their padding stays zero from the start.
        pack_header(&job.source, i, out)
        out.n_hot = X.n_slots
        in_place.values = <double*>(out + 1)
        read_dense_row(X, i, &in_place)
    return out


cdef inline void fetch_batch(
    Epoch* job, Worker* own, const Update* update, MiniBatch* batch
) noexcept nogil:
    """Find the next rows a step early, so that their records arrive in time."""
    cdef const Packed* row
    cdef int lane
    while own.tail - own.head < LOOKAHEAD and not own.drained:
        claim_rows(job, own)
    batch.count = min(job.batch_size, own.tail - own.head)
    for lane in range(batch.count):
        if job.arena != NULL:
            row = next_packed(job, own)
        else:
            row = pack_next(job, own, <Packed*>(batch.buffer + lane * buffer_bytes(job)))
        batch.rows[lane] = row
        own.head += 1
        if update.memory != NULL:
            prefetch_cells(update.memory + row.index * update.loss.width, update.loss.width)
        if update.loss.offsets != NULL:
            prefetch(update.loss.offsets + row.index * update.loss.n_outputs)
        if row.n_cold:
            prefetch_records(
                &update.access, update.records, cold_entries(row, update.access.single)
            )
        if update.prefetch_hot and update.loss.width > 1:
            prefetch_records(
                &update.access, own.step.records, hot_entries(row, update.access.single)
            )


cdef void copy_hot(const Epoch* job, Worker* own) noexcept nogil:
    cdef Layout layout = job.update.access.layout
    cdef int64_t slot, k, at
    cdef double* base = own.base
    cdef double* records = own.step.records
    cdef const double* shared = job.update.records
    if layout.stride == 1:
        memset(records, 0, layout_size(&layout, job.source.n_hot) * sizeof(double))
    else:
        memset(records + job.source.n_hot * layout.stride, 0, layout.stride * sizeof(double))
    for slot in range(job.source.n_hot):
        at = slot * layout.stride
        records[at + layout.factor] = shared[at + layout.factor]
        records[at + layout.steps] = shared[at + layout.steps]
        for k in range(at, at + layout.width):
            base[0] = records[k] = shared_load(shared + k)
            base[1] = records[k + layout.sums] = shared_load(shared + k + layout.sums)
            base += 2


cdef inline double exchanged(double* shared, double change) noexcept nogil:
    if change == 0:
        return shared_load(shared)
    return shared_add(shared, change)


cdef inline double exchanged_near_zero(double* shared, double change, double own) noexcept nogil:
    """For a penalty that holds coefficients at zero. `own` is the thread's copy.

    All threads shrink the same small value, and together would take it far beyond zero. So a
    change stops there, unless the thread's own copy has crossed too.
    """
    cdef double old = shared_load(shared), new = old
    while change != 0:
        new = old + change
        if new * old <= 0 and new * own <= 0:
            new = 0.0
        if shared_replace(shared, &old, new):
            break
    return new


cdef void exchange_hot(const Epoch* job, Worker* own, int64_t n_slots) noexcept nogil:
    """Hand in this thread's changes of the first slots, and take the other threads'."""
    cdef Layout layout = job.update.access.layout
    cdef int64_t slot, k, ahead = EXCHANGED_CELLS_AHEAD // layout.width + 1
    cdef double* base = own.base
    cdef double* records = own.step.records
    cdef double* shared = job.update.records
    cdef bint has_prox = not is_smooth(&job.update.penalty)
    cdef double change
    for slot in range(min(ahead, n_slots)):
        prefetch_to_write(shared + slot * layout.stride)
        prefetch_to_write(shared + slot * layout.stride + layout.sums)
    for slot in range(n_slots):
        for k in range(slot * layout.stride, slot * layout.stride + layout.width):
            if slot + ahead < n_slots:
                prefetch_to_write(shared + k + ahead * layout.stride)
                prefetch_to_write(shared + k + ahead * layout.stride + layout.sums)
            change = job.merge_weights[slot] * (records[k] - base[0])
            if has_prox:
                base[0] = records[k] = exchanged_near_zero(shared + k, change, records[k])
            else:
                base[0] = records[k] = exchanged(shared + k, change)
            base[1] = records[k + layout.sums] = exchanged(
                shared + k + layout.sums, records[k + layout.sums] - base[1]
            )
            base += 2


cdef inline Worker* worker_at(const Epoch* job, int number) noexcept nogil:
    return <Worker*>(job.scratch + number * worker_size(job))


cdef Worker* start_worker(Epoch* job, int number) noexcept nogil:
    cdef Worker* own = worker_at(job, number)
    cdef double* scratch = <double*>own
    cdef int side
    memset(own, 0, sizeof(Worker))
    scratch += padded(sizeof(Worker) // 8 + 1)
    own.step.records = job.update.records
    if job.update.concurrent:
        own.step.records = scratch
        own.base = scratch + layout_size(&job.update.access.layout, job.source.n_hot)
        scratch += private_size(job)
    cdef int64_t width = max(job.update.loss.width, BATCH)
    cdef int64_t n_bytes = job.batch_size * buffer_bytes(job)
    memset(scratch, 0, 4 * width * sizeof(double))
    own.step.deltas = scratch
    own.step.recalled = scratch + width
    own.step.spare = scratch + 2 * width
    scratch += 4 * width
    for side in range(2):
        own.scratch[side] = new_row(&job.source.X, scratch)
        scratch += row_size(&job.source.X)
    for side in range(2):
        own.batches[side].buffer = <char*>scratch + side * n_bytes
    if job.update.access.layout.stride == 1:
        memset(scratch, 0, 2 * n_bytes)
    own.last_claim = -1
    # Out of step with each other, threads seldom want the same line at once.
    own.until_exchange = job.period * (job.n_workers - number) // job.n_workers
    own.flag_key = random_bits(job.flag_key, number)
    fetch_batch(job, own, &job.update, own.batches)
    if job.update.concurrent and own.batches[0].count:
        copy_hot(job, own)
    return own


cdef inline void count_steps(const Epoch* job, Worker* own, int count) noexcept nogil:
    own.steps += count
    own.until_exchange -= count
    if job.update.concurrent and own.until_exchange <= 0:
        own.until_exchange = job.period
        own.exchanges += 1
        exchange_hot(job, own, job.tier_ends[min(trailing_zeros(own.exchanges), job.n_tiers - 1)])


cdef void finish_worker(const Epoch* job, Worker* own) noexcept nogil:
    if job.update.concurrent and own.steps:
        exchange_hot(job, own, job.source.n_hot)
