# Row steps in a loop: on real threads, or on simulated ones that take turns.

cdef inline void add_snapshot_scores(
    const Epoch* job, Entries row, int64_t width, double* scores
) noexcept nogil:
    cdef int64_t at, k
    cdef double total = 0.0, value
    cdef const double* coef
    for at in range(row.length):
        value = value_at(row.values, at, job.rule.single)
        coef = job.snapshot + (row.offsets[at] >> 2) * width
        if width == 1:
            total += value * coef[0]
        else:
            for k in range(0, width, 4):
                lanes_store(scores + k, lanes_load(scores + k) + value * lanes_load(coef + k))
    if width == 1:
        scores[0] += total


cdef void recall(const Epoch* job, const Packed* row, double* slopes) noexcept nogil:
    """The slopes of this row at SVRG's snapshot."""
    cdef Row dense
    cdef int64_t k
    if job.rule.layout.stride == 1:
        dense.values = <double*>(row + 1)
        dense.length = row.n_hot
        row_scores(&dense, job.snapshot, 1, True, slopes)
    else:
        for k in range(job.loss.width):
            slopes[k] = 0.0
        add_snapshot_scores(job, hot_entries(row, job.rule.single), job.loss.width, slopes)
        add_snapshot_scores(job, cold_entries(row, job.rule.single), job.loss.width, slopes)
    scores_to_slopes(&job.loss, row.target, slopes)


cdef inline void solve_published(const Epoch* job, Worker* own, const Packed* row) noexcept nogil:
    """From the scores in own.deltas to weight x (slope - memory), and the new memory."""
    cdef int64_t width = job.loss.width, k
    cdef double old
    scores_to_slopes(&job.loss, row.target, own.deltas)
    for k in range(width):
        old = own.recalled[k]
        if job.memory != NULL:
            # Two threads may draw the same row: only a swap keeps S the sum of the memories.
            if job.concurrent:
                old = shared_swap(job.memory + row.index * width + k, own.deltas[k])
            else:
                old = job.memory[row.index * width + k]
                job.memory[row.index * width + k] = own.deltas[k]
        own.mismatch += row.weight * (own.deltas[k] - old) * (own.deltas[k] - old)
        own.deltas[k] = row.weight * (own.deltas[k] - old)


cdef inline void solve_batch(const Epoch* job, Worker* own, const Batch* batch) noexcept nogil:
    """The implicit step of four rows, from their scores in own.deltas and q in own.spare."""
    cdef int lane
    cdef double targets[BATCH]
    cdef double weights[BATCH]
    for lane in range(BATCH):
        targets[lane] = weights[lane] = 0.0
        if lane < batch.count:
            targets[lane] = batch.rows[lane].target
            weights[lane] = batch.rows[lane].weight
            # A permutation gives each memory one writer.
            if job.memory != NULL:
                own.recalled[lane] = job.memory[batch.rows[lane].index]
    cdef Lanes old = lanes_collect(own.recalled), weight = lanes_collect(weights)
    cdef Lanes reach = weight * lanes_collect(own.spare)
    cdef Lanes slope = losses_at(
        job.loss.kind, lanes_collect(own.deltas), lanes_collect(targets)
    ).slope
    cdef Lanes curvature = curvature_between(job.loss.kind, slope, old)
    cdef Lanes delta = (slope - old) / (1.0 + reach * curvature)
    if job.memory != NULL:
        for lane in range(BATCH):
            if lane < batch.count:
                job.memory[batch.rows[lane].index] = lanes_at(old + delta, lane)
    lanes_store(own.deltas, weight * delta)
    own.curvature += lanes_sum(weight * curvature / (1.0 + reach * curvature))
    own.noise += lanes_sum(reach * weight * delta * delta)
    own.mismatch += lanes_sum(weight * (slope - old) * (slope - old) / (curvature + 1e-3))


cdef inline void solve_classes(
    const Epoch* job, Worker* own, const Packed* row, double reach
) noexcept nogil:
    cdef int64_t width = job.loss.width, k
    cdef double* memory = own.recalled if job.memory == NULL else job.memory + row.index * width
    cdef double weight = row.weight
    cdef Lanes delta, damped, squared = lanes_all(0.0), total = squared, squares = squared
    scores_to_slopes(&job.loss, row.target, own.deltas)
    own.mismatch += weight * implicit_softmax(
        &job.loss, row.target, weight * reach, memory, own.deltas, own.spare
    )
    for k in range(0, width, 4):
        delta = lanes_load(own.deltas + k)
        if job.memory != NULL:
            lanes_store(memory + k, lanes_load(memory + k) + delta)
        lanes_store(own.deltas + k, weight * delta)
        squared = squared + delta * delta
        damped = lanes_load(own.spare + k)
        total = total + damped
        squares = squares + damped * damped
    # The trace of H (I + q H)^-1, about.
    own.curvature += weight * (lanes_sum(total) - lanes_sum(squares) / lanes_sum(total))
    own.noise += reach * weight * weight * lanes_sum(squared)


cdef inline void read_scalar(
    const Epoch* job, Worker* own, const Rule* rule, const Packed* row, int lane, bint general
) noexcept nogil:
    cdef Lanes score = lanes_all(0.0), reach = score
    cdef Entries hot = hot_entries(row, rule.single)
    cdef const char* stream = <const char*>row + STREAM_LEAD
    if rule.layout.stride == 1:
        read_entries(rule, own.records, hot, &score, &reach, NULL, CONTIGUOUS, general)
    else:
        read_entries(rule, own.records, hot, &score, &reach, stream, GATHERED, general)
        if row.n_cold:
            read_entries(
                rule, job.records, cold_entries(row, rule.single), &score, &reach, NULL, SHARED,
                general,
            )
    own.deltas[lane] = lanes_sum(score)
    own.spare[lane] = lanes_sum(reach)


cdef inline bint begin_step(Epoch* job, Worker* own, const Rule* rule, bint general) noexcept nogil:
    """Read the next rows' columns and find their deltas; False when there is no next row."""
    cdef Batch* batch = own.batches + own.current
    cdef const Packed* row = batch.rows[0]
    cdef double reach = 0.0
    cdef int64_t k
    cdef int lane
    if batch.count == 0:
        return False
    if job.flag_chance:
        if random_bits(own.flag_key, own.steps) < job.flag_chance * batch.count:
            counter_claim(&job.flag, 1)
        if counter_read(&job.flag):
            return False
    fetch_batch(job, own, rule, own.batches + 1 - own.current)
    if job.snapshot != NULL:
        for lane in range(batch.count):
            recall(job, batch.rows[lane], own.recalled + lane)

    if rule.layout.width == 1:
        for lane in range(batch.count):
            read_scalar(job, own, rule, batch.rows[lane], lane, general)
    else:
        for k in range(0, rule.layout.width, 4):
            lanes_store(own.deltas + k, lanes_all(0.0))
        reach = read_classes(
            rule, own.records, hot_entries(row, rule.single), own.deltas, GATHERED, general
        )
        reach += read_classes(
            rule, job.records, cold_entries(row, rule.single), own.deltas, SHARED, general
        )

    if general and rule.paper_step:
        solve_published(job, own, row)
    elif rule.layout.width == 1:
        solve_batch(job, own, batch)
    else:
        solve_classes(job, own, row, reach)
    return True


cdef inline void end_step(Epoch* job, Worker* own, const Rule* rule, bint general) noexcept nogil:
    cdef Batch* batch = own.batches + own.current
    cdef Batch* following = own.batches + 1 - own.current
    cdef Entries hot, cold, upcoming
    cdef int lane
    for lane in range(batch.count):
        hot = hot_entries(batch.rows[lane], rule.single)
        cold = cold_entries(batch.rows[lane], rule.single)
        if rule.layout.width > 1:
            write_classes(rule, job.records, cold, own.deltas, SHARED, general)
            write_classes(rule, own.records, hot, own.deltas, GATHERED, general)
        elif rule.layout.stride == 1:
            write_entries(rule, own.records, hot, own.deltas[lane], hot, CONTIGUOUS, general)
        else:
            write_entries(rule, job.records, cold, own.deltas[lane], hot, SHARED, general)
            upcoming = hot
            upcoming.length = 0
            if job.prefetch_hot and lane < following.count:
                upcoming = hot_entries(following.rows[lane], rule.single)
            write_entries(rule, own.records, hot, own.deltas[lane], upcoming, GATHERED, general)
            upcoming.offsets += whole_lanes(hot.length)
            upcoming.length -= whole_lanes(hot.length)
            prefetch_records(rule, own.records, upcoming)
    own.current = 1 - own.current
    count_steps(job, own, batch.count)


cdef void run_worker(Epoch* job, double* scratch, int number) noexcept nogil:
    cdef Worker* own = start_worker(job, scratch, number)
    cdef Rule rule = job.rule
    if rule.general:
        while begin_step(job, own, &rule, True):
            end_step(job, own, &rule, True)
    else:
        while begin_step(job, own, &rule, False):
            end_step(job, own, &rule, False)
    finish_worker(job, own)


cdef void take_turns(Epoch* job, double* scratch, int64_t size) noexcept nogil:
    """Simulate threads: each write lands after every other worker has read and written once."""
    cdef int number, running = 0
    cdef Worker* own
    for number in range(job.n_workers):
        start_worker(job, scratch + number * size, number)
    while True:
        for number in range(job.n_workers):
            own = <Worker*>(scratch + number * size)
            if own.turn == WRITES_NEXT:
                end_step(job, own, &job.rule, True)
                running -= 1
            if own.turn != FINISHED:
                own.turn = WRITES_NEXT if begin_step(job, own, &job.rule, True) else FINISHED
                if own.turn == FINISHED:
                    finish_worker(job, own)
                else:
                    running += 1
        if running == 0:
            return


cdef Rule rule_of(object state) except *:
    cdef Rule rule
    cdef Penalty penalty = penalty_of(state.problem)
    rule.l1 = penalty.l1
    rule.l2 = penalty.l2
    rule.positive = penalty.positive
    rule.paper_step = state.paper_step
    rule.general = rule.l1 > 0 or rule.positive or rule.paper_step > 0
    rule.keeps_sums = state.memory is not None
    rule.atomic_sums = rule.keeps_sums and state.atomic
    rule.atomic_coef = rule.paper_step > 0 and state.atomic
    rule.layout = (<Records?>state.records).layout
    return rule


def run_steps(state, uint64_t key, int64_t n_steps, double flag_chance=0.0):
    """Take up to `n_steps` row steps; return (steps, flag raised, overlap, sums).

    The sums over the steps are of q delta^2, of the squared mismatch between slope and memory,
    and of the curvature that the step met. The tuned variant visits no row twice,
    so it takes at most one step per row.
    """
    cdef Epoch job
    sharing = state.sharing
    job.source = packer_of(state)
    cdef int64_t n_rows = job.source.X.n_rows
    job.loss = loss_of(state.problem)
    job.rule = rule_of(state)
    job.rule.single = job.source.single
    job.arena = <const char*>memory_of(state.arena, 1, 0, False)
    job.starts = <const int64_t*>memory_of(state.starts, 8, n_rows, False)
    job.records = (<Records?>state.records).cells
    job.memory = writing(state.memory, n_rows * job.loss.width)
    job.snapshot = reading(state.snapshot, job.source.X.n_slots * job.loss.width)
    job.n_workers = sharing.n_workers
    job.concurrent = job.n_workers > 1
    job.period = sharing.period
    job.n_tiers = len(sharing.tier_ends)
    job.tier_ends = <const int64_t*>memory_of(sharing.tier_ends, 8, 1, False)
    job.damping = reading(state.damping, job.source.n_hot)
    job.key = key
    job.flag_chance = <uint64_t>(min(flag_chance, 0.5) * 18446744073709551616.0)
    job.flag.value = 0
    job.prefetch_hot = job.source.n_hot * job.rule.layout.stride > 16384  # doubles
    job.batch_size = 1
    if not job.rule.paper_step:
        n_steps = min(n_steps, n_rows)
        short_rows = job.loss.width == 1 and job.source.X.row_length < 128
        # Many threads are late enough without it.
        if short_rows and n_rows >= MANY_ROWS and sharing.rivals < 8:
            job.batch_size = BATCH

    cdef int n_workers = job.n_workers, number
    cdef int64_t size = worker_size(&job), first, steps = 0
    cdef int64_t slice_size = round_up(slice_rows(&job.source.X, job.loss.width), CHUNK)
    cdef double noise = 0.0, mismatch = 0.0, curvature = 0.0, overlap = 0.0
    cdef Worker* own
    if state.scratch is None:
        state.scratch = allocate([n_workers * size + DOUBLES_PER_LINE])
    cdef double* scratch = writing(state.scratch, n_workers * size + DOUBLES_PER_LINE)
    scratch = <double*>round_up(<int64_t>scratch, 64)
    for first in range(0, n_steps, slice_size):
        job.cursor.value = first
        job.stop = min(first + slice_size, n_steps)
        job.flag_key = random_bits(~key, first)
        if sharing.simulated:
            with nogil:
                take_turns(&job, scratch, size)
        else:
            for number in prange(n_workers, nogil=True, num_threads=n_workers, schedule="static"):
                run_worker(&job, scratch + number * size, number)
        for number in range(n_workers):
            own = <Worker*>(scratch + number * size)
            steps += own.steps
            noise += own.noise
            mismatch += own.mismatch
            curvature += own.curvature
            overlap = max(overlap, own.overlap)
        PyErr_CheckSignals()
        if job.flag.value:
            break
    return steps, job.flag.value > 0, overlap, np.array([noise, mismatch, curvature])
