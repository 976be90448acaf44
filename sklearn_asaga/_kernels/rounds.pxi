# An epoch in rounds: every worker plays a hand, and then every owner merges its slots.
# Nothing depends on which thread does which, so few threads can run the plan of many.

cdef enum:
    # Doubles of a copy that a worker fetches before a round: about what the nearer caches hold.
    FETCHED_BACK = 1 << 17


cdef struct Table:
    Play play
    Merge merge
    int64_t* hands          # by turn, each worker's
    double* seats           # each worker's Seat and its Stepper's arrays, `seat_size` apart
    int64_t seat_size


cdef struct Seat:
    Stepper stepper
    Owned owned
    double* values          # of a borrowed row


cdef inline Seat* seat_at(const Table* job, int worker) noexcept nogil:
    return <Seat*>(job.seats + worker * job.seat_size)


cdef inline const int64_t* hands_at(const Table* job, int turn) noexcept nogil:
    return job.hands + turn * job.play.deal.n_workers


cdef void schedule_turn(const Table* job, int turn) noexcept nogil:
    cdef int worker, n_workers = job.play.deal.n_workers
    for worker in range(n_workers if job.play.deal.has_trays else 0):
        job.hands[turn * n_workers + worker] = hand_at(&job.play, worker, turn)


cdef void begin_epoch(const Table* job, int worker) noexcept nogil:
    cdef Seat* seat = seat_at(job, worker)
    cdef int64_t stride = record_stride(job.merge.width)
    cdef int turn = 1 + worker
    while turn < job.play.deal.n_rounds:
        schedule_turn(job, turn)
        turn += job.play.deal.n_workers
    memset(seat, 0, sizeof(Seat))
    seat.stepper.deltas = <double*>(seat + 1)
    seat.stepper.spare = seat.stepper.deltas + job.merge.width
    seat.values = seat.stepper.spare + 2 * job.merge.width
    cdef double* copy = job.merge.copies + worker * job.merge.copy_size
    memset(copy + job.play.deal.n_copied * stride, 0, stride * sizeof(double))
    visit_tiers(&job.merge, BEGIN, worker, job.merge.n_tiers, &seat.owned)
    visit_trays(&job.merge, FILL, worker, hands_at(job, 0))


cdef void fetch_back(const double* cells, int64_t count) noexcept nogil:
    """Lines that the owners have just written come back much quicker in order than row by row."""
    cdef int64_t line
    for line in range(count_lines(8 * min(count, FETCHED_BACK))):
        prefetch_to_write(cells + line * DOUBLES_PER_LINE)


cdef void play_round(const Table* job, int worker, int turn) noexcept nogil:
    cdef double* copy = job.merge.copies + worker * job.merge.copy_size
    cdef Seat* seat = seat_at(job, worker)
    cdef const Deal* deal = &job.play.deal
    cdef int64_t stride = job.play.cursor.stride, copied = deal.n_copied * stride
    cdef int tier = trailing_zeros(turn | deal.n_rounds)  # the last that was merged
    if deal.n_workers > 1:
        fetch_back(copy, min(job.merge.tier_ends[tier] * stride, copied))
    if deal.has_trays:
        fetch_back(copy + copied, job.merge.copy_size - copied)
    play_turn(&job.play, copy, seat.values, &seat.stepper, worker, turn)


cdef void end_round(const Table* job, int owner, int turn) noexcept nogil:
    cdef Owned* owned = &seat_at(job, owner).owned
    visit_trays(&job.merge, COLLECT, owner, hands_at(job, turn))
    if turn + 1 == job.play.deal.n_rounds:
        visit_tiers(&job.merge, FINISH, owner, job.merge.n_tiers, owned)
    else:
        visit_tiers(&job.merge, MERGE, owner, 1 + trailing_zeros(turn + 1), owned)
        visit_trays(&job.merge, FILL, owner, hands_at(job, turn + 1))


cdef class Rounds:
    """The model, its gradient sums and its last change, padded to whole lines of slots."""

    cdef Table job
    cdef readonly object point, sums, change
    cdef object tier_ends, scratch
    cdef int team

    def __init__(self, Problem problem not None, tier_ends, double drift, int team):
        cdef Merge* merge = &self.job.merge
        cdef int64_t n_slots = round_up(problem.X.n_slots, OWNED_SLOTS)
        if tier_ends[-1] != n_slots or np.any(tier_ends % OWNED_SLOTS):
            raise ValueError("Tiers must be whole lines of slots, and hold them all.")
        self.tier_ends, self.team = tier_ends, team
        merge.width, merge.n_tiers, merge.drift = problem.loss.width, len(tier_ends), drift
        merge.tier_ends = <const int64_t*>memory_of(tier_ends, np.int64, 1)
        self.point, self.sums, self.change = filled([3, n_slots, merge.width], 0.0, team)
        merge.point, merge.sums = writing(self.point, 0), writing(self.sums, 0)
        merge.change = writing(self.change, 0)

    def release(self):
        """Free what is needed only within an epoch."""
        self.scratch = None

    cdef int _lay_table(self, Hands hands) except -1:
        cdef Table* job = &self.job
        cdef int64_t n_slots = len(self.point), width = job.merge.width
        cdef int n_workers = hands.deal.n_workers
        job.play.deal = job.merge.deal = hands.deal
        cdef int64_t n_hands = n_workers * hands.deal.n_rounds, stride = record_stride(width)
        cdef int64_t n_stocked = max(n_slots - hands.deal.n_copied, 0)
        job.seat_size = padded(sizeof(Seat) // 8 + 3 * width + hands.borrowed_size)
        job.merge.copy_size = in_odd_lines(padded(hands.n_records * stride))
        job.merge.handed_size = padded(n_workers * hands.fullest_tray * width)
        size = n_slots * (width + 1) + n_stocked * stride + n_hands + DOUBLES_PER_LINE
        size += n_workers * (job.seat_size + job.merge.copy_size + job.merge.handed_size)
        if self.scratch is None or len(self.scratch) < size:
            self.scratch = allocate([size])
        job.merge.u = <double*>round_up(<int64_t>writing(self.scratch, 0), LINE)
        job.merge.h = job.merge.u + n_slots * width
        job.seats = job.merge.h + n_slots + n_stocked * stride
        job.merge.stock = job.seats - n_slots * stride
        job.merge.copies = job.seats + n_workers * job.seat_size
        job.merge.handed = job.merge.copies + n_workers * job.merge.copy_size
        job.hands = <int64_t*>(job.merge.handed + n_workers * job.merge.handed_size)
        return 0

    def run_epoch(
        self, Problem problem not None, Hands hands not None, memory, uint64_t key, *, scales,
        double step, double momentum, double coherence, double undamping, double reach,
        int batch_size, int64_t n_chunks,
    ):
        """Return the Steppers' sums, and the squared move with its cosine to the one before."""
        cdef Table* job = &self.job
        cdef const Matrix* X = &problem.X
        cdef int n_workers = hands.deal.n_workers, n_rounds = hands.deal.n_rounds, worker, turn
        cdef int64_t width = job.merge.width
        is_same = problem.loss.width == width and len(hands.order) == X.n_rows
        is_same &= 0 <= len(self.point) - X.n_slots < OWNED_SLOTS
        if not is_same or n_rounds != 1 << job.merge.n_tiers - 1:
            raise ValueError("The hands or the tiers are those of another problem.")
        self._lay_table(hands)
        job.play.key, job.merge.penalty = key, problem.penalty
        job.play.X = job.merge.X = problem.X
        job.merge.scales, job.merge.step = reading(scales, X.n_slots), step
        job.merge.momentum, job.merge.coherence = momentum, coherence
        job.merge.undamping = undamping
        job.play.loss, job.play.memory = problem.loss, writing(memory, X.n_rows * width)
        job.play.cursor = Cursor(
            NULL, hands.deal.records, hands.deal.values, hands.deal.record_bytes,
            hands.deal.value_bytes, record_stride(width),
            problem.penalty.l1 > 0 or problem.penalty.positive,
            job.merge.copy_size > PREFETCHED_COPY, reach, 0,
        )
        is_batched = width == 1 and not hands.deal.borrows
        job.play.batch_size = min(max(batch_size, 1), BATCH) if is_batched else 1
        job.play.n_chunks = max(n_chunks, 1)
        schedule_turn(job, 0)

        for worker in prange(n_workers, nogil=True, num_threads=self.team, schedule="static"):
            begin_epoch(job, worker)
        job.play.coupling = 0.0
        for worker in range(n_workers):
            job.play.coupling += seat_at(job, worker).owned.coupling
        job.play.coupling *= (1 - 1.0 / job.play.batch_size) / X.n_rows / X.n_rows

        cdef int64_t round_work = 1 + X.n_rows * X.row_length * width // (n_rounds * self.team)
        cdef int at_once = min(1 + SLICE_WORK // round_work, n_rounds), first
        for first in range(0, n_rounds, at_once):
            with nogil, parallel(num_threads=self.team):
                for turn in range(first, min(first + at_once, n_rounds)):
                    for worker in prange(n_workers, schedule="static"):
                        play_round(job, worker, turn)
                    for worker in prange(n_workers, schedule="static"):
                        end_round(job, worker, turn)
            PyErr_CheckSignals()
        return self._totals()

    cdef tuple _totals(self):
        cdef double noise = 0.0, mismatch = 0.0, pushes = 0.0, move = 0.0, product = 0.0
        cdef double earlier = 0.0
        cdef const Seat* seat
        for worker in range(self.job.play.deal.n_workers):
            seat = seat_at(&self.job, worker)
            noise, mismatch = noise + seat.stepper.noise, mismatch + seat.stepper.mismatch
            pushes, move = pushes + seat.stepper.pushes, move + seat.owned.move
            product, earlier = product + seat.owned.product, earlier + seat.owned.earlier
        return noise, mismatch, pushes, move, product / (sqrt(move) * sqrt(earlier) + TINY)
