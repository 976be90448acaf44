# Row steps in a loop: on real threads, or on simulated ones that take turns.

cdef enum:
    # Longer rows hide the loss's latency without a batch, and more threads are late enough.
    LONGEST_BATCHED_ROW = 127
    MOST_BATCHING_OTHERS = 7
    # Doubles of hot records beyond which they leave the nearest caches, and prefetching pays.
    CACHED_CELLS = 1 << 14


cdef inline void add_snapshot_scores(
    const Update* update, Entries row, double* scores
) noexcept nogil:
    cdef int64_t width = update.loss.width, at, k
    cdef double total = 0.0, value
    cdef const double* coef
    for at in range(row.length):
        value = value_at(row.values, at, update.access.single)
        coef = update.snapshot + (row.offsets[at] >> 2) * width
        if width == 1:
            total += value * coef[0]
        else:
            for k in range(0, width, 4):
                lanes_store(scores + k, lanes_load(scores + k) + value * lanes_load(coef + k))
    if width == 1:
        scores[0] += total


cdef void recall(const Update* update, const Packed* row, double* slopes) noexcept nogil:
    """The slopes of this row at SVRG's snapshot."""
    cdef Row dense
    cdef int64_t k
    if update.access.layout.stride == 1:
        dense.values = <double*>(row + 1)
        dense.length = row.n_hot
        row_scores(&dense, update.snapshot, 1, True, slopes)
    else:
        for k in range(update.loss.width):
            slopes[k] = 0.0
        add_snapshot_scores(update, hot_entries(row, update.access.single), slopes)
        add_snapshot_scores(update, cold_entries(row, update.access.single), slopes)
    scores_to_slopes(&update.loss, row.index, row.target, slopes)


cdef inline bint begin_step(
    Epoch* job, Worker* own, const Update* update, bint plain
) noexcept nogil:
    """False when there is no next row."""
    cdef MiniBatch* batch = own.batches + own.current
    cdef int lane
    if batch.count == 0:
        return False
    if job.flag_chance:
        if random_bits(own.flag_key, own.steps) < job.flag_chance * batch.count:
            counter_claim(&job.flag, 1)
        if counter_read(&job.flag):
            return False
    fetch_batch(job, own, update, own.batches + 1 - own.current)
    if update.snapshot != NULL:
        for lane in range(batch.count):
            recall(&job.update, batch.rows[lane], own.step.recalled + lane)
    read_and_solve(update, &own.step, batch, plain)
    return True


cdef inline void end_step(Epoch* job, Worker* own, const Update* update, bint plain) noexcept nogil:
    cdef MiniBatch* batch = own.batches + own.current
    own.current = 1 - own.current
    write(update, &own.step, batch, own.batches + own.current, plain)
    count_steps(job, own, batch.count)


cdef void run_worker(void* epoch, int number) noexcept nogil:
    cdef Epoch* job = <Epoch*>epoch
    cdef Worker* own = start_worker(job, number)
    cdef Update update = job.update  # a copy, which the compiler knows that no store changes
    if update.published or not is_smooth(&update.penalty):
        while begin_step(job, own, &update, False):
            end_step(job, own, &update, False)
    else:
        while begin_step(job, own, &update, True):
            end_step(job, own, &update, True)
    finish_worker(job, own)


cdef void take_turns(void* epoch, int _) noexcept nogil:
    """Simulate threads: each write lands after every other worker has read and written once."""
    cdef Epoch* job = <Epoch*>epoch
    cdef int number, running = job.n_workers
    cdef Worker* own
    for number in range(job.n_workers):
        start_worker(job, number)
    while running:
        for number in range(job.n_workers):
            own = worker_at(job, number)
            if own.turn == WRITES_NEXT:
                end_step(job, own, &job.update, False)
            if own.turn != FINISHED:
                own.turn = WRITES_NEXT if begin_step(job, own, &job.update, False) else FINISHED
                if own.turn == FINISHED:
                    finish_worker(job, own)
                    running -= 1


cdef class RowSteps:
    """What stays the same from epoch to epoch: the rows, the records and how they are shared."""

    cdef Epoch job
    cdef bint atomic, simulated
    cdef object owners, packed, scratch

    def __init__(
        self, Problem problem not None, Records records not None, *, bint published, bint atomic,
        int n_workers, bint simulated, int n_others, int64_t n_hot, int64_t period, tier_ends,
    ):
        cdef Epoch* job = &self.job
        cdef const Matrix* X = &problem.X
        if records.n_slots != X.n_slots or records.layout.width != problem.loss.width:
            raise ValueError("The records are those of another problem.")
        self.owners, self.atomic, self.simulated = (problem, records, tier_ends), atomic, simulated
        cdef bint single = X.single and not X.is_dense and X.n_leading <= 1
        job.source = Packer(problem.X, problem.loss.targets, n_hot, single)
        job.update.loss, job.update.published = problem.loss, published
        job.update.records = records.cells
        job.update.access.layout, job.update.access.single = records.layout, single
        job.update.access.atomic_coef = published and atomic
        job.update.concurrent = n_workers > 1
        job.update.prefetch_hot = n_hot * records.layout.stride > CACHED_CELLS
        job.n_workers, job.period, job.n_tiers = n_workers, period, len(tier_ends)
        job.tier_ends = <const int64_t*>memory_of(tier_ends, np.int64, 1)
        job.batch_size = 1
        if not published and problem.loss.width == 1 and X.n_rows >= MANY_ROWS:
            if X.row_length <= LONGEST_BATCHED_ROW and n_others <= MOST_BATCHING_OTHERS:
                job.batch_size = BATCH

    def packed_size(self):
        return packed_size(&self.job.source)

    def pack(self, uint64_t key):
        """Copy the rows of a sparse matrix, shuffled, into the form that the step reads."""
        self.packed = arena, starts = pack_all(&self.job.source, key)
        self.job.arena = <const char*>memory_of(arena, np.uint8, 0)
        self.job.starts = <const int64_t*>memory_of(starts, np.int64, 0)

    def run_steps(
        self, Problem problem not None, uint64_t key, int64_t n_steps, *, double gamma, memory,
        snapshot, merge_weights, double flag_chance,
    ):
        """Take up to `n_steps` steps under the problem's penalty: at most one a row if tuned.

        Returns the steps taken, whether AHSVRG's flag was raised, the overlap, and the Stepper's
        noise, variance and curvature.
        """
        cdef Epoch* job = &self.job
        cdef const Matrix* X = &job.source.X
        cdef int64_t width = job.update.loss.width, first, steps = 0
        cdef int64_t slice_size = round_up(slice_rows(X, width), CHUNK)
        job.update.penalty, job.update.gamma = problem.penalty, gamma
        job.update.access.layout = (<Records>self.owners[1]).layout
        job.update.memory = writing(memory, X.n_rows * width)
        job.update.snapshot = reading(snapshot, X.n_slots * width)
        job.update.access.keeps_sums = memory is not None
        job.update.access.atomic_sums = memory is not None and self.atomic
        job.merge_weights = reading(merge_weights, job.source.n_hot)
        job.key, job.flag_chance, job.flag.value = key, int(flag_chance * 2.0 ** 64), 0
        if not job.update.published:
            n_steps = min(n_steps, X.n_rows)
        size = job.n_workers * worker_size(job) + DOUBLES_PER_LINE
        if self.scratch is None:
            self.scratch = allocate([size])
        job.scratch = <double*>round_up(<int64_t>writing(self.scratch, size), LINE)

        cdef Work work = take_turns if self.simulated else run_worker
        cdef int team = 1 if self.simulated else job.n_workers, number
        cdef double noise = 0.0, variance = 0.0, curvature = 0.0, overlap = 0.0
        cdef Worker* own
        for first in range(0, n_steps, slice_size):
            job.flag_key = random_bits(~key, first)
            run_team(
                work, job, &job.claims, team, min(first + slice_size, n_steps), slice_size, first
            )
            for number in range(job.n_workers):
                own = worker_at(job, number)
                steps += own.steps
                noise += own.step.noise
                variance += own.step.variance
                curvature += own.step.curvature
                overlap = max(overlap, own.overlap)
            if job.flag.value:
                break
        return steps, job.flag.value > 0, overlap, np.array([noise, variance, curvature])
