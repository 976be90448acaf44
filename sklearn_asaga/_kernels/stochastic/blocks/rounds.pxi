# An epoch in rounds: every worker steps through a block, and then every owner merges its slots.
# Nothing depends on which thread does which, so few threads can run the plan of many.
#
# Lock-free workers take the same blocks, but claim them from a counter and never wait. To them a
# round is only a count of the blocks that have been claimed.

cdef struct EpochState:
    LocalSteps local
    Merge merge
    int64_t* schedule          # for each round and worker, the block
    double* states             # each WorkerState, followed by its Stepper's arrays
    int64_t state_size
    Claims claims


cdef inline WorkerState* state_of(const EpochState* job, int worker) noexcept nogil:
    return <WorkerState*>(job.states + worker * job.state_size)


cdef inline const int64_t* schedule_at(const EpochState* job, int round) noexcept nogil:
    return job.schedule + round * job.local.blocks.n_workers


cdef void schedule_round(const EpochState* job, int round) noexcept nogil:
    cdef int worker, n_workers = job.local.blocks.n_workers
    for worker in range(n_workers if job.local.blocks.has_buffers else 0):
        job.schedule[round * n_workers + worker] = block_at(&job.local, worker, round)


cdef void begin_epoch(const EpochState* job, int worker) noexcept nogil:
    cdef WorkerState* state = state_of(job, worker)
    cdef int64_t width = job.merge.width, spare = job.local.blocks.n_copied
    cdef int round = 1 + worker
    while round < job.local.blocks.n_rounds:
        schedule_round(job, round)
        round += job.local.blocks.n_workers
    memset(state, 0, sizeof(WorkerState))
    state.stepper.spare = <double*>(state + 1)
    state.wide = new_wide(state.stepper.spare + 2 * width, width)
    state.values = state.stepper.spare + 2 * width + wide_size(&job.local.X, width)
    cdef double* copy = job.merge.copies + worker * job.merge.copy_size
    memset(copy + spare * job.merge.stride, 0, job.merge.stride * sizeof(double))
    if width > 1:
        copy[job.merge.steps_at + spare] = 0.0
    visit_tiers(&job.merge, BEGIN, worker, job.merge.n_tiers, &state.owned)
    if job.merge.bases == NULL:
        visit_buffers(&job.merge, FILL, worker, schedule_at(job, 0))


cdef void run_round(const EpochState* job, int worker, int round) noexcept nogil:
    cdef double* copy = job.merge.copies + worker * job.merge.copy_size
    cdef WorkerState* state = state_of(job, worker)
    cdef int n_tiers = 1 + trailing_zeros(round | job.local.blocks.n_rounds)
    cdef int64_t merged = copied_in(&job.merge, n_tiers) * job.merge.stride, line
    # Other cores have just written these lines. The steps would wait for them one at a time.
    for line in range(count_lines(8 * merged) if job.local.blocks.n_workers > 1 else 0):
        prefetch_to_write(copy + line * DOUBLES_PER_LINE)
    step_through_round(&job.local, copy, state, worker, round)


cdef void end_round(const EpochState* job, int owner, int round) noexcept nogil:
    cdef Owned* owned = &state_of(job, owner).owned
    visit_buffers(&job.merge, COLLECT, owner, schedule_at(job, round))
    if round + 1 == job.local.blocks.n_rounds:
        visit_tiers(&job.merge, FINISH, owner, job.merge.n_tiers, owned)
    else:
        visit_tiers(&job.merge, MERGE, owner, 1 + trailing_zeros(round + 1), owned)
        visit_buffers(&job.merge, FILL, owner, schedule_at(job, round + 1))


cdef void take_block(const EpochState* job, int worker, int64_t place) noexcept nogil:
    """A lock-free worker takes the rows, and the slots, that have this place in the rounds."""
    cdef const Merge* merge = &job.merge
    cdef WorkerState* state = state_of(job, worker)
    cdef int round = place // merge.blocks.n_workers, owner = place % merge.blocks.n_workers
    cdef Copy own = Copy(
        merge.copies + worker * merge.copy_size, merge.bases + worker * merge.bases_size
    )
    if round:
        # Tier t is due if the worker has passed a multiple of 2^t rounds since its last block.
        exchange_copied(merge, own, 1 + floor_log2(round ^ state.round | 1), owner, round)
    state.round = round
    if merge.blocks.has_buffers:
        exchange_buffer(merge, own, FILL, block_at(&job.local, owner, round))
    step_through_round(&job.local, own.records, state, owner, round)
    if merge.blocks.has_buffers:
        exchange_buffer(merge, own, COLLECT, block_at(&job.local, owner, round))


cdef void claim_blocks(void* epoch, int worker) noexcept nogil:
    cdef EpochState* job = <EpochState*>epoch
    cdef int64_t place, last
    while claim(&job.claims, 1, &place, &last):
        take_block(job, worker, place)


cdef void take_blocks_in_turn(void* epoch, int _) noexcept nogil:
    """Simulate threads: a block is published once every other worker has taken one."""
    cdef EpochState* job = <EpochState*>epoch
    cdef int64_t place
    for place in range(job.claims.start, job.claims.stop):
        take_block(job, place % job.local.blocks.n_workers, place)


cdef ByPosition by_position(Problem problem, array, int64_t width) except *:
    """`width` is the array's, unless the problems are in lanes."""
    if problem.loss.in_lanes:
        width = 1 if array is None or array.ndim == 1 else problem.loss.n_outputs
    return ByPosition(reading(array, problem.X.n_rows * width), width)


cdef class Rounds:
    """The model, its gradient sums and its last change, padded to whole lines of slots.

    With several outputs they may be `single`, which is float32.
    """

    cdef EpochState job
    cdef readonly object point, sums, change
    cdef object tier_ends, scratch
    cdef int team
    cdef bint lock_free, simulated

    def __init__(
        self, Problem problem not None, tier_ends, double mean_weight, int team, *, bint lock_free,
        bint simulated, bint single=False,
    ):
        cdef Merge* merge = &self.job.merge
        cdef int64_t n_slots = round_up(problem.X.n_slots, OWNED_SLOTS)
        if tier_ends[-1] != n_slots or np.any(tier_ends % OWNED_SLOTS):
            raise ValueError("Tiers must be whole lines of slots, and hold them all.")
        self.tier_ends, self.team = tier_ends, team
        self.lock_free, self.simulated = lock_free, simulated
        merge.width, merge.n_tiers = problem.loss.width, len(tier_ends)
        merge.mean_weight = mean_weight
        merge.tier_ends = <const int64_t*>memory_of(tier_ends, np.int64, 1)
        self.job.local.single = merge.single = single and merge.width > 1
        merge.words = merge.width >> merge.single
        merge.stride = PAIR if merge.width == 1 else merge.words
        arrays = filled([3, n_slots, merge.words], 0.0, team)
        self.point, self.sums, self.change = arrays.view(np.float32) if merge.single else arrays
        merge.point, merge.sums = cells_of(self.point, 0, True), cells_of(self.sums, 0, True)
        merge.change = cells_of(self.change, 0, True)

    def release(self):
        """Free what is needed only within an epoch."""
        self.scratch = None

    cdef int _lay_out(self, Partition partition) except -1:
        cdef EpochState* job = &self.job
        cdef Merge* merge = &job.merge
        cdef int64_t n_slots = len(self.point), width = merge.width, words = merge.words
        cdef int n_workers = partition.blocks.n_workers
        job.local.blocks = merge.blocks = partition.blocks
        cdef int64_t n_blocks = n_workers * partition.blocks.n_rounds, stride = merge.stride
        cdef int64_t n_buffered = max(n_slots - partition.blocks.n_copied, 0), is_wide = width > 1
        job.state_size = padded(
            sizeof(WorkerState) // 8 + 2 * width + wide_size(&merge.X, width)
            + partition.borrowed_size
        )
        job.local.steps_at = merge.steps_at = partition.n_records * stride
        merge.copy_size = in_odd_lines(padded(partition.n_records * (stride + is_wide)))
        merge.sent_size = padded(n_workers * partition.fullest_buffer * words)
        if self.lock_free:  # the bases take the place of what is sent
            merge.sent_size = merge.bases_size = padded(partition.n_records * words)
        size = n_slots * (words + 1 + is_wide) + n_buffered * stride + n_blocks + DOUBLES_PER_LINE
        size += n_workers * (job.state_size + merge.copy_size + merge.sent_size)
        if self.scratch is None or len(self.scratch) < size:
            self.scratch = allocate([size])
        merge.u = <double*>round_up(<int64_t>writing(self.scratch, 0), LINE)
        merge.h = merge.u + n_slots * words
        merge.steps = merge.h + is_wide * n_slots
        job.states = merge.steps + n_slots + n_buffered * stride
        merge.master = job.states - n_slots * stride
        merge.copies = job.states + n_workers * job.state_size
        merge.sent = merge.copies + n_workers * merge.copy_size
        merge.bases = merge.sent if self.lock_free else NULL
        job.schedule = <int64_t*>(merge.sent + n_workers * merge.sent_size)
        return 0

    def run_epoch(
        self, Problem problem not None, Partition partition not None, memory, uint64_t key, *,
        targets, scales, double step, double momentum, double coherence, double undamping,
        double reach, int batch_size, int64_t n_chunks, offsets=None, weights=None,
    ):
        """Return the Steppers' sums, and the squared move with its cosine to the one before.

        For problems in lanes, the variance and the pushes are arrays. Their `targets`, `offsets`
        and `weights` may each have a line for every position; `weights` replace the rows' own.
        """
        cdef EpochState* job = &self.job
        cdef const Matrix* X = &problem.X
        cdef int n_workers = partition.blocks.n_workers, n_rounds = partition.blocks.n_rounds
        cdef int worker, place
        cdef int64_t width = job.merge.width
        is_same = problem.loss.width == width and len(partition.order) == X.n_rows
        is_same &= problem.loss.in_lanes or (offsets is None) == (problem.loss.offsets == NULL)
        is_same &= 0 <= len(self.point) - X.n_slots < OWNED_SLOTS
        if not is_same or n_rounds != 1 << job.merge.n_tiers - 1:
            raise ValueError("The blocks, offsets or tiers are those of another problem.")
        job.local.key, job.merge.penalty = key, problem.penalty
        job.local.X = job.merge.X = problem.X
        self._lay_out(partition)
        job.merge.scales, job.merge.step = reading(scales, X.n_slots), step
        job.merge.momentum, job.merge.coherence = momentum, coherence
        job.merge.undamping = undamping
        job.local.loss = problem.loss
        job.local.memory_width = problem.loss.n_outputs if problem.loss.in_lanes else width
        job.local.memory = writing(memory, X.n_rows * job.local.memory_width)
        for place in range(BATCH * MOST_LANES):
            job.local.row_of[place] = place // problem.loss.n_outputs
        job.local.targets = by_position(problem, targets, 1)
        job.local.offsets = by_position(problem, offsets, problem.loss.n_outputs)
        weights = partition.weights if weights is None else weights
        job.local.weights = by_position(problem, weights, 1)
        job.local.cursor = Cursor(
            NULL, NULL, partition.blocks.records, partition.blocks.values,
            partition.blocks.record_bytes, partition.blocks.value_bytes, job.merge.stride,
            not is_smooth(&problem.penalty), job.merge.copy_size > PREFETCHED_COPY, reach, 0,
        )
        job.local.batch_size = 1 if partition.blocks.borrows else min(max(batch_size, 1), BATCH)
        job.local.n_chunks = max(n_chunks, 1)
        schedule_round(job, 0)

        for worker in prange(n_workers, nogil=True, num_threads=self.team, schedule="static"):
            begin_epoch(job, worker)

        cdef int64_t round_work = 1 + X.n_rows * X.row_length * width // (n_rounds * self.team)
        cdef int at_once = min(1 + SLICE_WORK // round_work, n_rounds)
        if self.lock_free:
            self._run_without_locks(at_once)
        else:
            self._run_in_rounds(at_once)
        return self._totals()

    cdef int _run_in_rounds(self, int at_once) except -1:
        cdef EpochState* job = &self.job
        cdef int n_workers = job.local.blocks.n_workers, n_rounds = job.local.blocks.n_rounds
        cdef int first, round, worker
        for first in range(0, n_rounds, at_once):
            with nogil, parallel(num_threads=self.team):
                for round in range(first, min(first + at_once, n_rounds)):
                    for worker in prange(n_workers, schedule="static"):
                        run_round(job, worker, round)
                    for worker in prange(n_workers, schedule="static"):
                        end_round(job, worker, round)
            PyErr_CheckSignals()
        return 0

    cdef int _run_without_locks(self, int at_once) except -1:
        cdef EpochState* job = &self.job
        cdef int n_workers = job.local.blocks.n_workers, worker
        cdef Work work = take_blocks_in_turn if self.simulated else claim_blocks
        run_team(
            work, job, &job.claims, 1 if self.simulated else n_workers,
            n_workers * job.local.blocks.n_rounds, n_workers * at_once,
        )
        for worker in prange(n_workers, nogil=True, num_threads=self.team, schedule="static"):
            visit_tiers(&job.merge, FINISH, worker, job.merge.n_tiers, &state_of(job, worker).owned)
        return 0

    cdef tuple _totals(self):
        cdef double noise = 0.0, variance = 0.0, pushes = 0.0, move = 0.0, product = 0.0
        cdef double earlier = 0.0
        cdef const WorkerState* state
        cdef int n_lanes = self.job.local.loss.in_lanes * self.job.local.loss.n_outputs, k
        lanes = np.zeros((2, n_lanes))
        cdef double* by_lane = writing(lanes, 0)
        for worker in range(self.job.local.blocks.n_workers):
            state = state_of(&self.job, worker)
            noise, variance = noise + state.stepper.noise, variance + state.stepper.variance
            pushes, move = pushes + state.stepper.pushes, move + state.owned.move
            product, earlier = product + state.owned.product, earlier + state.owned.earlier
            for k in range(BATCH * n_lanes):
                by_lane[k % n_lanes] += state.wide.variances[k]
                by_lane[n_lanes + k % n_lanes] += state.wide.pushes[k]
        cosine = product / (sqrt(move) * sqrt(earlier) + TINY)
        return noise, *(lanes if n_lanes else (variance, pushes)), move, cosine
