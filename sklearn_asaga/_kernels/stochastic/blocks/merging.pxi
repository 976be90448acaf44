# What happens to the columns between two rounds. Each slot has one owner, so nothing is atomic.
# Lock-free workers meet only to begin and finish an epoch: exchanges.pxi has what they do between.
#
#     w, S    the coefficients and the gradient sums, as in lock_free/step.pxi
#     u       w before its prox      h_v  the column's step      k_v  its step in a worker's copy
#
#     merge   dS = sum over the copies of (u_v - copy's u_v) / k_v,    S_v += dS,    u_v -= h_v dS
#     mean    u_v += share (w_v - h_v (S_v + l2 f_v w_v) - u_v)
#
# The second line is SAGA's mean-gradient term, applied at once for all rows since the last merge.
# k_v is above h_v where other workers are likely to move the column the same way: each then acts
# as if it were all of them, as in CoCoA+.
# The rare slots have a single copy, the *master*, which gathers the changes from the buffers.

cdef enum:
    # What an owner does to its slots.
    BEGIN = 0
    MERGE = 1
    FINISH = 2
    MEAN = 3    # only the mean-gradient term, while lock-free workers step
    # Doubles by which the fetching of the copies runs ahead.
    COPY_LEAD = 32


cdef struct Merge:
    Blocks blocks
    Matrix X
    Penalty penalty
    int64_t width
    bint single             # cells
    int64_t words           # of a slot's cells
    int64_t stride          # words of a record
    # Slots below tier_ends[t] are merged after every 2^t rounds.
    int n_tiers
    const int64_t* tier_ends
    double mean_weight      # the mean-gradient term's shares in an epoch, added up
    const double* scales
    double step
    double momentum
    double coherence        # of the moves of workers that touch the same column
    double undamping        # from 0 to 1: how much of the damping that term is spared
    double* point           # this and the next three: slots x width
    double* sums
    double* change          # of the point in the last epoch
    double* u
    double* h               # this and the next: by slot
    double* steps           # only for wide records
    int64_t steps_at        # in a copy of those
    double* copies
    int64_t copy_size
    double* master          # where slot 0 would have its record
    double* sent            # each owner's record of what it put into the buffers
    int64_t sent_size
    # NULL unless the workers are lock-free. `u` then holds A, and the master only the steps.
    double* bases
    int64_t bases_size


cdef struct Stretch:
    # Slots that have their records in the same copies.
    int64_t first
    int64_t last
    double* copies
    int n_copies


cdef struct Terms:
    # Of four slots.
    Lanes h, steps
    Lanes per_step          # 1 / k
    Lanes decay             # h l2 f
    Lanes share
    Lanes metric            # of Owned


cdef inline Lanes given(const Merge* job, const double* array, int64_t slot) noexcept nogil:
    """Four slots' values from an array that ends with the last slot."""
    if slot >= job.X.n_slots:
        return lanes_all(0.0)
    return some_lanes(array + slot, min(4, job.X.n_slots - slot))


cdef inline Lanes choose_steps(const Merge* job, int64_t slot, double wait) noexcept nogil:
    """Set h, and return the steps, of four slots that wait this share of an epoch."""
    cdef Lanes factor = given(job, job.penalty.factors, slot), zero = lanes_all(0.0)
    cdef Lanes h = job.step * given(job, job.scales, slot), damping = lanes_all(1.0)
    cdef Lanes l1 = job.penalty.l1 * given(job, job.penalty.l1_factors, slot)
    cdef Lanes threshold = zero, touches
    cdef double n_workers = job.blocks.n_workers
    h = h / (1.0 + h * (job.penalty.l2 * factor))
    if n_workers > 1:
        # k / h must be the number of workers that move the column alike, which is damping^2.
        # Raising k alone would let the frequent columns dominate q, so h is lowered as much.
        touches = (job.coherence * wait) * given(job, job.X.counts, slot)
        damping = lanes_sqrt(1.0 + (n_workers - 1.0) * touches / (n_workers + touches))
        h = h / damping
    if job.penalty.l1 > 0:
        # A record rounds the threshold, so h follows it, and the optimum stays where it is.
        threshold = second_step(lanes_pack_steps(zero, h * l1))
        h = lanes_by_sign(DBL_MIN - threshold, threshold / lanes_max(l1, lanes_all(DBL_MIN)), h)
    threshold = packed_threshold(&job.penalty, threshold, lanes_counting(slot))
    lanes_store(job.h + slot, h)
    return lanes_pack_steps(h * damping * damping, threshold)


cdef inline Lanes pace_of(const Merge* job, Lanes h, Lanes steps) noexcept nogil:
    """The factor on the mean-gradient term. `choose_steps` has divided h by the root of k / h."""
    cdef Lanes one = lanes_all(1.0)
    if not job.undamping:
        return one
    cdef Lanes damping = lanes_sqrt(lanes_max(one, steps / lanes_max(h, lanes_all(DBL_MIN))))
    return one + job.undamping * (damping - one)


cdef inline Lanes inverse_or_zero(Lanes value) noexcept nogil:
    return lanes_if_positive(value - DBL_MIN, lanes_all(1.0) / value, lanes_all(0.0))


cdef inline Cells pairs_in(const double* record) noexcept nogil:
    return cells_of_pairs(record, record + PAIR, record + 2 * PAIR, record + 3 * PAIR)


cdef inline int64_t copied_in(const Merge* job, int n_tiers) noexcept nogil:
    """How many slots of the first tiers are in every worker's copy."""
    return min(job.tier_ends[n_tiers - 1], job.blocks.n_copied)


cdef inline Terms terms_of(
    const Merge* job, int phase, Stretch slots, int tier, int64_t slot, bint is_wide
) noexcept nogil:
    cdef double wait = <double>(1 << tier) / job.blocks.n_rounds
    cdef bint is_copied = slot < job.blocks.n_copied
    cdef Terms terms
    cdef int copy
    if phase == BEGIN:
        terms.steps = choose_steps(job, slot, wait if is_copied else 1.0 / job.blocks.n_rounds)
        if is_wide:
            lanes_store(job.steps + slot, terms.steps)
            for copy in range(slots.n_copies * is_copied):
                lanes_store(slots.copies + copy * job.copy_size + job.steps_at + slot, terms.steps)
    elif is_wide:
        terms.steps = lanes_load(job.steps + slot)
    else:
        terms.steps = pairs_in(slots.copies + slot * PAIR).steps
    terms.h, terms.per_step = lanes_load(job.h + slot), inverse_or_zero(terms.steps)
    terms.decay = terms.h * (job.penalty.l2 * given(job, job.penalty.factors, slot))
    cdef Lanes pace = pace_of(job, terms.h, terms.steps)
    terms.share = lanes_min(job.mean_weight * wait * pace, lanes_all(1.0))
    terms.metric = inverse_or_zero(terms.h * pace * pace)
    return terms


cdef struct Place:
    # One vector of cells: four slots' with one output, and else some of one slot's.
    int64_t word            # in the arrays of the model
    double* record          # in the first copy
    double* bases           # the first worker's; may be NULL
    int lane                # of the slot in its Terms; -1 for all four
    int64_t ahead           # words to the part of a copy that is prefetched


cdef inline Vector term_at(Lanes term, Place place, Vector* kind) noexcept nogil:
    if Vector is Lanes:
        if place.lane < 0:
            return term
    return from_lane(term, place.lane, kind)


cdef inline Vector merged(
    const Merge* job, Stretch slots, Place place, const Terms* terms, Vector* kind
) noexcept nogil:
    """Add the copies' changes to S, and return u."""
    cdef Vector* sums = <Vector*>(job.sums + place.word)
    cdef Vector u = (<Vector*>(job.u + place.word))[0], moved = all_lanes(0.0, kind), base = u, own
    cdef Vector h = term_at(terms.h, place, kind)
    if job.bases != NULL:
        u = u - h * sums[0]
        if place.bases == NULL:
            return u
    for _ in range(slots.n_copies):
        prefetch_to_write(place.record + place.ahead)
        if place.bases != NULL:
            base = (<Vector*>place.bases)[0]
            place.bases += job.bases_size
        own = (<Vector*>place.record)[0]
        if Vector is Lanes:
            if place.lane < 0:
                own = pairs_in(place.record).coef
        moved = moved + (base - own)
        place.record += job.copy_size
    moved = moved * term_at(terms.per_step, place, kind)
    sums[0] = sums[0] + moved
    return u - h * moved


cdef inline void broadcast(
    const Merge* job, Stretch slots, Place place, const Terms* terms, Vector u
) noexcept nogil:
    cdef Vector shared = u
    if job.bases != NULL:
        shared = u + term_at(terms.h, place, &u) * (<Vector*>(job.sums + place.word))[0]
    (<Vector*>(job.u + place.word))[0] = shared
    for _ in range(slots.n_copies):
        if place.bases != NULL:
            (<Vector*>place.bases)[0] = u
            place.bases += job.bases_size
        if place.lane >= 0:
            (<Vector*>place.record)[0] = u
        elif Vector is Lanes:
            store_pairs(place.record, u, terms.steps)
        place.record += job.copy_size


cdef inline void visit_cells(
    const Merge* job, int phase, Stretch slots, Place place, const Terms* terms, Vector* totals
) noexcept nogil:
    cdef Vector* point = <Vector*>(job.point + place.word)
    cdef Vector* change = <Vector*>(job.change + place.word)
    cdef Vector threshold = term_at(second_step(terms.steps), place, totals)
    cdef Vector decay = term_at(terms.decay, place, totals)
    cdef Vector momentum = all_lanes(job.momentum, totals), u, w, earlier, move, metric, pull
    if phase == BEGIN:
        w = point[0]
    else:
        u = merged(job, slots, place, terms, totals)
        w = u - held_back(u, threshold)
    if phase == FINISH:
        earlier, move, metric = change[0], w - point[0], term_at(terms.metric, place, totals)
        point[0], change[0], move = w, move, move - momentum * earlier
        totals[0] = totals[0] + metric * move * move
        totals[1] = totals[1] + metric * move * earlier
        totals[2] = totals[2] + metric * earlier * earlier
        return
    # Apart from w, since floats would round 1 - decay to 1.
    pull = decay * w + term_at(terms.h, place, totals) * (<Vector*>(job.sums + place.word))[0]
    if phase == BEGIN:
        u = before_prox(w, threshold, w - pull)
    u = u + term_at(terms.share, place, totals) * (w - u - pull)
    if phase == BEGIN:
        u = u + momentum * (change[0] - decay * change[0])
    broadcast(job, slots, place, terms, u)


cdef inline void share_mean_term(
    const Merge* job, int64_t cell, const Terms* terms, Place place
) noexcept nogil:
    cdef Lanes A = four_shared(job.u, cell, job.single), u
    prefetch_to_write(job.u + place.word + COPY_LEAD)
    prefetch(job.sums + place.word + COPY_LEAD)
    u = A - term_at(terms.h, place, &A) * four_shared(job.sums, cell, job.single)
    u = u - held_back(u, term_at(second_step(terms.steps), place, &A))
    u = u - term_at(terms.decay, place, &A) * u
    share_four(job.u, cell, A + term_at(terms.share, place, &A) * (u - A), job.single)


cdef inline void visit_slots(
    const Merge* job, int phase, Stretch slots, int tier, Owned* owned, Vector* kind, bint is_wide
) noexcept nogil:
    cdef bint has_bases = job.bases != NULL and slots.first < job.blocks.n_copied
    cdef int64_t words = job.words if is_wide else 1, stride = job.stride if is_wide else PAIR
    cdef int64_t first, slot, k, word
    cdef Vector totals[3]
    cdef Terms terms
    cdef Place place
    cdef int lane
    totals[0] = totals[1] = totals[2] = all_lanes(0.0, kind)
    for first in range(slots.first, slots.last, 4):
        terms = terms_of(job, phase, slots, tier, first, is_wide)
        for lane in range(4 if is_wide else 1):
            slot, place.lane = first + lane, lane if is_wide else -1
            for k in range(0, job.width if phase == MEAN else 0, 4):
                place.word = slot * words + (k >> job.single)
                share_mean_term(job, slot * job.width + k, &terms, place)
            word = 0
            while word < words and phase != MEAN:
                place.word, place.record = slot * words + word, slots.copies + slot * stride + word
                place.bases = job.bases + place.word if has_bases else NULL
                # Beyond the stretch, a prefetch would take the line from another owner.
                place.ahead = min(COPY_LEAD, (slots.last - slot) * stride - word - 1)
                visit_cells(job, phase, slots, place, &terms, &totals[0])
                word += sizeof(Vector) // 8
    if phase == FINISH:
        owned.move += vector_sum(totals[0])
        owned.product += vector_sum(totals[1])
        owned.earlier += vector_sum(totals[2])


cdef inline void visit_stretch(
    const Merge* job, int phase, Stretch slots, int tier, Owned* owned
) noexcept nogil:
    if job.width == 1:
        visit_slots(job, phase, slots, tier, owned, <Lanes*>NULL, False)
    elif not job.single or phase == MEAN:
        visit_slots(job, phase, slots, tier, owned, <Lanes*>NULL, True)
    elif job.width % 8:
        visit_slots(job, phase, slots, tier, owned, <Singles*>NULL, True)
    else:
        visit_slots(job, phase, slots, tier, owned, <EightSingles*>NULL, True)


cdef inline void visit_tiers(
    const Merge* shared, int phase, int owner, int n_tiers, Owned* owned
) noexcept nogil:
    """Each owner has one stretch of a tier's copied slots, and its own lines of the others."""
    cdef Merge job = shared[0]
    cdef int64_t n_workers = job.blocks.n_workers, start = 0, copied, lines, first, lap
    cdef Stretch slots
    cdef int tier
    for tier in range(n_tiers):
        copied = max(copied_in(&job, tier + 1), start)
        lines = (copied - start) // OWNED_SLOTS
        slots = Stretch(
            start + OWNED_SLOTS * (lines * owner // n_workers),
            start + OWNED_SLOTS * (lines * (owner + 1) // n_workers), job.copies, n_workers,
        )
        lap = copied // (OWNED_SLOTS * n_workers)
        lap += owned_line(&job.blocks, owner, lap) < copied
        while slots.first < job.tier_ends[tier]:
            visit_stretch(&job, phase, slots, tier, owned)
            first, lap = owned_line(&job.blocks, owner, lap), lap + 1
            slots = Stretch(first, first + OWNED_SLOTS, job.master, 1)
        start = job.tier_ends[tier]
