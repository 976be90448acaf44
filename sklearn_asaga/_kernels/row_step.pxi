# The row step of ASAGA, Kromagnon, AHSVRG and Hogwild. With a the row, S the gradient sum,
# g the column's step and G = g / (rows that use the column):
#
#     read    p = a . prox(x - G (S + l2 x)),   q = sum g a^2
#     solve   delta = (loss'(p) - m) / (1 + q c)
#     write   x = prox(x - G (S + l2 x) - g delta a),   and for SAGA  S += delta a,  m += delta
#
# The methods differ only in m. As published, p = a . x and q = 0.
# `access` and `general` are constants at every call, so each use compiles to its own loop.

cdef enum:
    # How a loop reaches four records.
    GATHERED = 0
    CONTIGUOUS = 1
    SHARED = 2


cdef struct Rule:
    double l1
    double l2
    bint positive
    double paper_step   # 0 in the tuned variant
    bint general        # a proximal step, or the published one
    bint single         # of the packed values
    bint keeps_sums
    bint atomic_coef
    bint atomic_sums
    Layout layout


cdef inline Lanes step_of(const Rule* rule, Cells cells, bint general) noexcept nogil:
    if general and rule.paper_step:
        return lanes_all(rule.paper_step)
    return cells.steps


cdef inline Lanes moved(
    const Rule* rule, Cells cells, Lanes push, bint pushed, bint general
) noexcept nogil:
    cdef Lanes drift = second_step(cells.steps), coef, threshold
    if general and rule.paper_step:
        if not pushed:
            return cells.coef
        drift = cells.steps
    coef = cells.coef - drift * (cells.sums + rule.l2 * cells.factor * cells.coef)
    if pushed:
        coef = coef - step_of(rule, cells, general) * push
    if general:
        threshold = drift * (rule.l1 * cells.factor)
        coef = coef - lanes_min(threshold, lanes_max(-threshold, coef))
        if rule.positive:
            coef = lanes_by_sign(cells.factor, coef, lanes_max(lanes_all(0.0), coef))
    return coef


cdef inline Lanes shared_field(const double* field, const uint32_t* offsets) noexcept nogil:
    return lanes_of(
        shared_load(field + offsets[0]), shared_load(field + offsets[1]),
        shared_load(field + offsets[2]), shared_load(field + offsets[3]),
    )


cdef inline Cells four_cells(
    const Rule* rule, const double* records, const uint32_t* offsets, int64_t at, int access
) noexcept nogil:
    cdef Cells cells
    if access == GATHERED:
        return cells_gather(records, offsets + at)
    if access == CONTIGUOUS:
        cells.coef = lanes_load(records + at)
        cells.sums = lanes_load(records + rule.layout.sums + at)
        cells.factor = lanes_load(records + rule.layout.factor + at)
        cells.steps = lanes_load(records + rule.layout.steps + at)
    else:
        cells = cells_gather_constants(records, offsets + at)
        cells.coef = shared_field(records, offsets + at)
        cells.sums = shared_field(records + 1, offsets + at)
    return cells


cdef inline void publish(
    const Rule* rule, double* coef, double* sums, double old, double new, double push
) noexcept nogil:
    # A lost change of a coefficient heals; a lost change of a sum would move the optimum.
    if rule.atomic_coef:
        shared_add(coef, new - old)
    else:
        shared_store(coef, new)
    if rule.atomic_sums:
        shared_add(sums, push)
    elif rule.keeps_sums:
        shared_store(sums, shared_load(sums) + push)


cdef inline void read_entries(
    const Rule* rule, const double* records, Entries row, Lanes* score, Lanes* reach,
    const char* stream, int access, bint general,
) noexcept nogil:
    """Add to p and q; meanwhile fetch the packed rows at `stream`, past the larger caches."""
    cdef int64_t at
    cdef Cells cells
    cdef Lanes values
    for at in range(0, row.length, 4):
        if access == GATHERED:
            prefetch_once(stream + 16 * at)
        cells = four_cells(rule, records, row.offsets, at, access)
        values = four_values(row, at, rule.single)
        score[0] = score[0] + values * moved(rule, cells, values, False, general)
        reach[0] = reach[0] + values * values * cells.steps


cdef inline void write_entries(
    const Rule* rule, double* records, Entries row, double delta, Entries upcoming, int access,
    bint general,
) noexcept nogil:
    """Apply delta; meanwhile fetch the records of `upcoming`, which in a burst would stall."""
    cdef int64_t at
    cdef int lane
    cdef double kept = delta if rule.keeps_sums else 0.0
    cdef double* record
    cdef Cells cells
    cdef Lanes values, coef
    for at in range(0, row.length, 4):
        cells = four_cells(rule, records, row.offsets, at, access)
        values = four_values(row, at, rule.single)
        coef = moved(rule, cells, delta * values, True, general)
        if access == GATHERED and at < upcoming.length:
            for lane in range(4):
                prefetch_to_write(records + upcoming.offsets[at + lane])
        if access == GATHERED:
            cells_scatter(records, row.offsets + at, coef, cells.sums + kept * values)
        elif access == CONTIGUOUS:
            lanes_store(records + at, coef)
            lanes_store(records + rule.layout.sums + at, cells.sums + kept * values)
        else:
            for lane in range(4):
                if at + lane < row.length:
                    record = records + row.offsets[at + lane]
                    publish(
                        rule, record, record + 1, lanes_at(cells.coef, lane),
                        lanes_at(coef, lane), delta * lanes_at(values, lane),
                    )


cdef inline double* class_record(
    const Rule* rule, const double* records, uint32_t offset
) noexcept nogil:
    return <double*>records + offset * (rule.layout.stride >> 2)


cdef inline Cells class_constants(const Rule* rule, const double* record) noexcept nogil:
    cdef Cells cells
    cells.coef = cells.sums = lanes_all(0.0)
    cells.factor = lanes_all(record[rule.layout.factor])
    cells.steps = lanes_all(record[rule.layout.steps])
    return cells


cdef inline void load_classes(
    const Rule* rule, const double* first, Cells* cells, int access
) noexcept nogil:
    if access == SHARED:
        cells.coef = lanes_shared(first)
        cells.sums = lanes_shared(first + rule.layout.sums)
    else:
        cells.coef = lanes_load(first)
        cells.sums = lanes_load(first + rule.layout.sums)


cdef inline double read_classes(
    const Rule* rule, const double* records, Entries row, double* scores, int access, bint general
) noexcept nogil:
    """Add the row's part to `scores`, with the classes in the lanes; return its part of q."""
    cdef int64_t at, k
    cdef double reach = 0.0, value
    cdef const double* record
    cdef Cells cells
    for at in range(row.length):
        record = class_record(rule, records, row.offsets[at])
        value = value_at(row.values, at, rule.single)
        cells = class_constants(rule, record)
        reach += value * value * lanes_at(cells.steps, 0)
        for k in range(0, rule.layout.width, 4):
            load_classes(rule, record + k, &cells, access)
            lanes_store(
                scores + k,
                lanes_load(scores + k) + value * moved(rule, cells, cells.coef, False, general),
            )
    return reach


cdef inline void write_classes(
    const Rule* rule, double* records, Entries row, const double* deltas, int access, bint general
) noexcept nogil:
    cdef int64_t at, k
    cdef int lane
    cdef double value, kept = rule.keeps_sums
    cdef double* record
    cdef Cells cells
    cdef Lanes push, coef
    for at in range(row.length):
        record = class_record(rule, records, row.offsets[at])
        value = value_at(row.values, at, rule.single)
        cells = class_constants(rule, record)
        for k in range(0, rule.layout.width, 4):
            load_classes(rule, record + k, &cells, access)
            push = value * lanes_load(deltas + k)
            coef = moved(rule, cells, push, True, general)
            if access == SHARED:
                for lane in range(4):
                    publish(
                        rule, record + k + lane, record + rule.layout.sums + k + lane,
                        lanes_at(cells.coef, lane), lanes_at(coef, lane), lanes_at(push, lane),
                    )
            else:
                lanes_store(record + k, coef)
                lanes_store(record + rule.layout.sums + k, cells.sums + kept * push)


cdef inline double implicit_softmax(
    const Loss* loss, double label, double reach, const double* memory, double* values,
    double* damping,
) noexcept nogil:
    """Turn the slopes in `values` into delta = (I + q H)^-1 (slopes - memory).

    H = diag(c) - c c' / sum(c), where c is each class's larger probability, now or as
    remembered. Returns the squared mismatch in the metric of c.
    """
    cdef int64_t k
    cdef Lanes mismatch, chance, share
    cdef Lanes squared = lanes_all(0.0), pull = squared, give = squared
    for k in range(0, loss.width, 4):
        mismatch = lanes_load(values + k) - lanes_load(memory + k)
        chance = lanes_max(lanes_load(values + k), lanes_load(memory + k)) + is_label(k, label)
        squared = squared + mismatch * mismatch / (chance + 1e-3)
        share = lanes_all(1.0) / (1.0 + reach * chance)
        lanes_store(values + k, mismatch * share)
        lanes_store(damping + k, chance * share)
        pull = pull + mismatch * share
        give = give + chance * share
    cdef double balance = lanes_sum(pull) / lanes_sum(give)
    for k in range(0, loss.width, 4):
        lanes_store(values + k, lanes_load(values + k) - balance * lanes_load(damping + k))
    return lanes_sum(squared)
