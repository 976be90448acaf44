# One thread's share of an epoch: which row comes next, and its copy of the hot columns.

cdef enum:
    # Short rows are read four at a time and then written, which fills the lanes of the loss
    # and hides its latency. It is the delay that four threads would cause.
    BATCH = 4
    LOOKAHEAD = 16  # rows known in advance, for prefetching
    STREAM_LEAD = 4096  # bytes by which the prefetching of packed rows runs ahead
    # Where a simulated worker stands, once it has started.
    WRITES_NEXT = 1
    FINISHED = 2


cdef struct Epoch:
    Packer source
    const char* arena           # all rows packed, or NULL
    const int64_t* starts
    int n_workers
    int batch_size
    Loss loss
    Rule rule
    double* records
    double* memory              # SAGA's slopes, or NULL
    const double* snapshot      # SVRG's coefficients, or NULL
    bint concurrent
    # Hot slots are copied by each thread. Every `period` x 2^t of its steps it
    # exchanges those below tier_ends[t], scaling its change of slot v by damping[v].
    int64_t period
    int n_tiers
    const int64_t* tier_ends
    const double* damping
    uint64_t key
    bint prefetch_hot
    uint64_t flag_chance        # of AHSVRG's flag at each step, in units of 2^-64
    uint64_t flag_key
    int64_t stop
    Counter cursor
    Counter flag


cdef struct Batch:
    const Packed* rows[BATCH]
    int count
    char* buffer        # for rows that are packed as they come


cdef struct Worker:
    double* records     # the hot ones: its own copy, or the only one without other threads
    double* base        # hot coefficients and sums as of their last exchange
    double* deltas      # this and the next two: one value per class, or per row of a batch
    double* recalled
    double* spare
    Row scratch[2]
    Batch batches[2]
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
    double noise
    double mismatch
    double curvature


cdef inline int64_t private_size(const Epoch* job) noexcept nogil:
    if not job.concurrent:
        return 0
    cdef int64_t n_hot = job.source.n_hot
    return padded(layout_size(&job.rule.layout, n_hot) + 2 * n_hot * job.loss.width)


cdef inline int64_t buffer_bytes(const Epoch* job) noexcept nogil:
    return 0 if job.arena != NULL else packed_bytes(job.source.X.row_capacity, False)


cdef inline int64_t worker_size(const Epoch* job) noexcept nogil:
    """Doubles of scratch memory for a Worker and all that it points to."""
    return padded(sizeof(Worker) // 8 + 1) + private_size(job) + padded(
        3 * max(job.loss.width, BATCH) + 2 * row_size(&job.source.X)
        + 2 * job.batch_size * buffer_bytes(job) // 8
    )


cdef void claim_rows(Epoch* job, Worker* own) noexcept nogil:
    """Refill the queue: with rows of X, or with positions among the packed rows."""
    cdef int64_t first = counter_claim(&job.cursor, CHUNK), n_rows = job.source.X.n_rows
    cdef int64_t count = min(CHUNK, job.stop - first), at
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
    if job.rule.paper_step:
        for at in range(count):
            queue[at] = random_below(job.key, first + at, n_rows)
    elif job.arena != NULL and n_rows >= MANY_ROWS:
        # They were shuffled when they were packed, so whole chunks can stay together.
        if first + CHUNK <= n_rows:
            first = CHUNK * random_permuted(job.key, first // CHUNK, n_rows // CHUNK)
        for at in range(count):
            queue[at] = first + at
        for at in range(0, count, 8):
            prefetch(job.starts + first + at)
    else:
        shuffled_rows(job.key, first, n_rows, queue)


cdef inline void prefetch_records(
    const Rule* rule, const double* records, Entries row
) noexcept nogil:
    cdef int64_t at, line
    if rule.layout.width == 1:
        for at in range(0, row.length, 4):
            for line in range(4):
                prefetch_to_write(records + row.offsets[at + line])
    else:
        for at in range(row.length):
            for line in range(0, min(rule.layout.stride, 64), 8):
                prefetch_to_write(class_record(rule, records, row.offsets[at]) + line)


cdef inline const Packed* next_packed(const Epoch* job, const Worker* own) noexcept nogil:
    cdef int64_t size = min(12 * job.source.X.row_length + 32, 512), line
    cdef const char* ahead = job.arena + job.starts[
        own.queue[min(own.head + 2 * job.batch_size, own.tail - 1)]
    ]
    for line in range(0, size, 64):
        prefetch_once(ahead + line)
    return <const Packed*>(job.arena + job.starts[own.queue[own.head]])


cdef const Packed* pack_next(const Epoch* job, Worker* own, Packed* out) noexcept nogil:
    cdef const Matrix* X = &job.source.X
    cdef int64_t i = own.queue[own.head], last = own.tail - 1
    cdef int64_t ahead = own.queue[min(own.head + LOOKAHEAD - BATCH, last)]
    cdef Row in_place
    prefetch_header(&job.source, ahead)
    prefetch_row(X, own.queue[min(own.head + (6 if X.row_length < 64 else 1), last)])
    if job.rule.layout.stride > 1:
        pack_row(&job.source, i, own.scratch, out)
    else:
        # Dense rows by field need no offsets, and their padding stays zero from the start.
        pack_header(&job.source, i, out)
        out.n_hot = X.n_slots
        in_place.values = <double*>(out + 1)
        read_dense_row(X, i, &in_place)
    return out


cdef inline void fetch_batch(
    Epoch* job, Worker* own, const Rule* rule, Batch* batch
) noexcept nogil:
    """Find the next rows a step early, so that their records arrive in time."""
    cdef const Packed* row
    cdef int64_t k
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
        if job.memory != NULL:
            for k in range(0, min(rule.layout.width, 64), 8):
                prefetch_to_write(job.memory + row.index * rule.layout.width + k)
        if row.n_cold:
            prefetch_records(rule, job.records, cold_entries(row, rule.single))
        if job.prefetch_hot and rule.layout.width > 1:
            prefetch_records(rule, own.records, hot_entries(row, rule.single))


cdef void copy_hot(const Epoch* job, Worker* own) noexcept nogil:
    cdef Layout layout = job.rule.layout
    cdef int64_t slot, k, at
    cdef double* base = own.base
    if layout.stride == 1:
        memset(own.records, 0, layout_size(&layout, job.source.n_hot) * sizeof(double))
    else:
        memset(own.records + job.source.n_hot * layout.stride, 0, layout.stride * sizeof(double))
    for slot in range(job.source.n_hot):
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
        own.base = scratch + layout_size(&job.rule.layout, job.source.n_hot)
        scratch += private_size(job)
    cdef int64_t width = max(job.loss.width, BATCH), n_bytes = job.batch_size * buffer_bytes(job)
    memset(scratch, 0, 3 * width * sizeof(double))
    own.deltas = scratch
    own.recalled = scratch + width
    own.spare = scratch + 2 * width
    scratch += 3 * width
    for side in range(2):
        own.scratch[side] = new_row(&job.source.X, scratch)
        scratch += row_size(&job.source.X)
    for side in range(2):
        own.batches[side].buffer = <char*>scratch + side * n_bytes
    if job.rule.layout.stride == 1:
        memset(scratch, 0, 2 * n_bytes)
    own.last_claim = -1
    # Out of step with each other, threads seldom want the same line at once.
    own.until_exchange = job.period * (job.n_workers - number) // job.n_workers
    own.flag_key = random_bits(job.flag_key, number)
    fetch_batch(job, own, &job.rule, own.batches)
    if job.concurrent and own.batches[0].count:
        copy_hot(job, own)
    return own


cdef inline void count_steps(const Epoch* job, Worker* own, int count) noexcept nogil:
    own.steps += count
    own.until_exchange -= count
    if job.concurrent and own.until_exchange <= 0:
        own.until_exchange = job.period
        own.exchanges += 1
        exchange_hot(job, own, job.tier_ends[min(trailing_zeros(own.exchanges), job.n_tiers - 1)])


cdef void finish_worker(const Epoch* job, Worker* own) noexcept nogil:
    if job.concurrent and own.steps:
        exchange_hot(job, own, job.source.n_hot)
