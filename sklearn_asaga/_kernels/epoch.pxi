# Row steps in a loop: on real threads, or on simulated ones that take turns.

cdef inline void recall(const Epoch* job, Worker* own, const Staged* staged) noexcept nogil:
    """The slopes of this row at SVRG's snapshot. Hogwild leaves them at zero."""
    cdef int width = job.loss.width, k
    row_scores(&staged.hot, job.snapshot, width, job.rule.layout.stride == 1, own.recalled)
    if staged.cold.length:
        row_scores(&staged.cold, job.snapshot, width, False, own.spare)
        for k in range(width):
            own.recalled[k] += own.spare[k]
    scores_to_slopes(&job.loss, staged.index, own.recalled)


cdef inline void solve_published(const Epoch* job, Worker* own, int64_t i) noexcept nogil:
    """From the scores in own.deltas to weight x (slope - memory), and the new memory."""
    cdef int64_t width = job.loss.width, k
    cdef double weight = weight_of(&job.X, i), old
    scores_to_slopes(&job.loss, i, own.deltas)
    for k in range(width):
        old = own.recalled[k]
        if job.memory != NULL:
            # Two threads may draw the same row: only a swap keeps S the sum of the memories.
            if job.concurrent:
                old = shared_swap(job.memory + i * width + k, own.deltas[k])
            else:
                old = job.memory[i * width + k]
                job.memory[i * width + k] = own.deltas[k]
        own.mismatch += weight * (own.deltas[k] - old) * (own.deltas[k] - old)
        own.deltas[k] = weight * (own.deltas[k] - old)


cdef inline void solve_scalar(
    const Epoch* job, Worker* own, int64_t i, double score, double reach
) noexcept nogil:
    # A permutation gives each memory one writer.
    cdef double old = own.recalled[0] if job.memory == NULL else job.memory[i]
    cdef double weight = weight_of(&job.X, i)
    cdef double slope = slope_at(job.loss.kind, score, job.loss.targets[i])
    cdef double curvature = curvature_between(job.loss.kind, slope, old)
    cdef double delta = (slope - old) / (1.0 + weight * reach * curvature)
    if job.memory != NULL:
        job.memory[i] = old + delta
    own.deltas[0] = weight * delta
    own.noise += reach * own.deltas[0] * own.deltas[0]
    own.mismatch += weight * (slope - old) * (slope - old) / (curvature + 1e-3)


cdef inline void solve_classes(
    const Epoch* job, Worker* own, int64_t i, double reach
) noexcept nogil:
    cdef int64_t width = job.loss.width, k
    cdef double* memory = own.recalled if job.memory == NULL else job.memory + i * width
    cdef double weight = weight_of(&job.X, i)
    cdef Lanes delta, squared = lanes_all(0.0)
    scores_to_slopes(&job.loss, i, own.deltas)
    own.mismatch += weight * implicit_softmax(
        width, <int>job.loss.targets[i], weight * reach, memory, own.deltas, own.spare
    )
    for k in range(job.loss.n_outputs, width):
        own.deltas[k] = 0.0
    for k in range(0, width, 4):
        delta = lanes_load(own.deltas + k)
        if job.memory != NULL:
            lanes_store(memory + k, lanes_load(memory + k) + delta)
        lanes_store(own.deltas + k, weight * delta)
        squared = squared + delta * delta
    own.noise += reach * weight * weight * lanes_sum(squared)


cdef inline bint begin_step(Epoch* job, Worker* own, const Rule* rule, bint general) noexcept nogil:
    """Read the next row's columns and find its delta; False when there is no next row."""
    cdef Staged* staged = own.staged + (own.steps & 1)
    cdef Lanes score = lanes_all(0.0), reaches = score
    cdef double reach = 0.0
    if staged.index < 0:
        return False
    if job.flag_chance:
        if random_bits(own.flag_key, own.steps) < job.flag_chance:
            counter_claim(&job.flag, 1)
        if counter_read(&job.flag):
            return False
    stage_next(job, own, own.staged + (~own.steps & 1))
    if job.snapshot != NULL:
        recall(job, own, staged)

    if rule.layout.width > 1:
        memset(own.deltas, 0, rule.layout.width * sizeof(double))
        reach = read_classes(rule, own.records, staged.hot, own.deltas, GATHERED, general)
        if staged.cold.length:
            reach += read_classes(rule, job.records, staged.cold, own.deltas, SHARED, general)
    elif rule.layout.stride == 1:
        read_entries(rule, own.records, staged.hot, &score, &reaches, CONTIGUOUS, general)
    else:
        read_entries(rule, own.records, staged.hot, &score, &reaches, GATHERED, general)
        read_entries(rule, job.records, staged.cold, &score, &reaches, SHARED, general)

    if general and rule.paper_step:
        if rule.layout.width == 1:
            own.deltas[0] = lanes_sum(score)
        solve_published(job, own, staged.index)
    elif rule.layout.width == 1:
        solve_scalar(job, own, staged.index, lanes_sum(score), lanes_sum(reaches))
    else:
        solve_classes(job, own, staged.index, reach)
    return True


cdef inline void end_step(Epoch* job, Worker* own, const Rule* rule, bint general) noexcept nogil:
    cdef Staged* staged = own.staged + (own.steps & 1)
    if rule.layout.width > 1:
        write_classes(rule, job.records, staged.cold, own.deltas, SHARED, general)
        write_classes(rule, own.records, staged.hot, own.deltas, GATHERED, general)
    elif rule.layout.stride == 1:
        write_entries(rule, own.records, staged.hot, own.deltas[0], CONTIGUOUS, general)
    else:
        write_entries(rule, job.records, staged.cold, own.deltas[0], SHARED, general)
        write_entries(rule, own.records, staged.hot, own.deltas[0], GATHERED, general)
    count_step(job, own)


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
    for number in range(job.X.n_threads):
        start_worker(job, scratch + number * size, number)
    while True:
        for number in range(job.X.n_threads):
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
    """Take up to `n_steps` row steps; return (steps, flag raised, noise, mismatch, overlap).

    The tuned variant visits no row twice, so it takes at most one step per row.
    """
    cdef Epoch job
    sharing = state.sharing
    job.X = matrix_of(state.problem.design)
    job.X.n_threads = sharing.n_workers
    job.loss = loss_of(state.problem)
    job.rule = rule_of(state)
    job.records = (<Records?>state.records).cells
    job.memory = writing(state.memory, job.X.n_rows * job.loss.width)
    job.snapshot = reading(state.snapshot, job.X.n_slots * job.loss.width)
    job.concurrent = sharing.n_workers > 1
    job.n_hot = sharing.n_hot
    job.period = sharing.period
    job.n_tiers = len(sharing.tier_ends)
    job.tier_ends = <const int64_t*>memory_of(sharing.tier_ends, 8, 1, False)
    job.damping = reading(state.damping, job.n_hot)
    job.key = key
    job.flag_chance = <uint64_t>(min(flag_chance, 1.0 - 1e-15) * 18446744073709551616.0)
    job.flag.value = 0
    if not job.rule.paper_step:
        n_steps = min(n_steps, job.X.n_rows)
    job.in_runs = not job.rule.paper_step and n_steps == job.X.n_rows and n_steps >= 16384
    if job.in_runs:
        n_steps = round_up(n_steps, CHUNK)

    cdef int n_workers = job.X.n_threads, number
    cdef int64_t size = worker_size(&job), first, steps = 0
    cdef int64_t slice_size = round_up(slice_rows(&job.X, job.loss.width), CHUNK)
    cdef double noise = 0.0, mismatch = 0.0, overlap = 0.0
    cdef Worker* own
    if state.scratch is None:
        state.scratch = np.empty(n_workers * size + DOUBLES_PER_LINE)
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
            overlap = max(overlap, own.overlap)
        PyErr_CheckSignals()
        if job.flag.value:
            break
    return steps, job.flag.value > 0, noise, mismatch, overlap
