# How a row step loads and stores its records, four at a time. step.pxi has the arithmetic.

cdef enum:
    # Where the four records lie. It is a constant at every call, so each has its own loop.
    GATHERED = 0        # apart, in memory that is this thread's own
    CONTIGUOUS = 1      # side by side: dense rows, whose records are stored by field
    SHARED = 2          # apart, in memory that other threads write


cdef struct Access:
    Layout layout
    bint single         # of the packed values
    double keeps_sums   # 1 or 0, to multiply by
    bint atomic_coef
    bint atomic_sums


cdef inline Lanes shared_field(const double* field, const uint32_t* offsets) noexcept nogil:
    return lanes_of(
        shared_load(field + offsets[0]), shared_load(field + offsets[1]),
        shared_load(field + offsets[2]), shared_load(field + offsets[3]),
    )


cdef inline void publish(
    const Access* access, double* coef, double* sums, double old, double new, double push
) noexcept nogil:
    # A lost change of a coefficient heals; a lost change of a sum would move the optimum.
    if access.atomic_coef:
        shared_add(coef, new - old)
    else:
        shared_store(coef, new)
    if access.atomic_sums:
        shared_add(sums, push)
    elif access.keeps_sums:
        shared_store(sums, shared_load(sums) + push)


cdef inline Cells load_entries(
    const Access* access, const double* records, Entries row, int64_t at, int place
) noexcept nogil:
    """With one output, the lanes are four entries of the row."""
    cdef const double* l1_factors = access.layout.l1_factors
    cdef const uint32_t* offsets = row.offsets + at
    cdef Cells cells
    if place == GATHERED:
        cells = cells_gather(records, offsets)
    elif place == CONTIGUOUS:
        cells.coef = lanes_load(records + at)
        cells.sums = lanes_load(records + access.layout.sums + at)
        cells.factor = lanes_load(records + access.layout.factor + at)
        cells.steps = lanes_load(records + access.layout.steps + at)
    else:
        cells = cells_gather_constants(records, offsets)
        cells.coef = shared_field(records, offsets)
        cells.sums = shared_field(records + 1, offsets)
    if l1_factors == NULL:
        cells.l1_factor = cells.factor
    elif place == CONTIGUOUS:
        cells.l1_factor = lanes_load(l1_factors + at)
    else:
        cells.l1_factor = lanes_of(
            l1_factors[offsets[0] >> 2], l1_factors[offsets[1] >> 2], l1_factors[offsets[2] >> 2],
            l1_factors[offsets[3] >> 2],
        )
    return cells


cdef inline void store_entries(
    const Access* access, double* records, Entries row, int64_t at, int place, Cells old,
    Lanes coef, Lanes push,
) noexcept nogil:
    """Set the coefficients, and add `push` to the gradient sums if they are kept."""
    cdef Lanes sums = old.sums + access.keeps_sums * push
    cdef double* record
    cdef int lane
    if place == GATHERED:
        cells_scatter(records, row.offsets + at, coef, sums)
    elif place == CONTIGUOUS:
        lanes_store(records + at, coef)
        lanes_store(records + access.layout.sums + at, sums)
    else:
        for lane in range(4):
            if at + lane < row.length:
                record = records + row.offsets[at + lane]
                publish(
                    access, record, record + 1, lanes_at(old.coef, lane), lanes_at(coef, lane),
                    lanes_at(push, lane),
                )


cdef inline double* class_record(
    const Access* access, const double* records, uint32_t offset
) noexcept nogil:
    return <double*>records + offset * (access.layout.stride >> 2)


cdef inline Cells class_constants(
    const Access* access, const double* record, uint32_t offset
) noexcept nogil:
    cdef const double* l1_factors = access.layout.l1_factors
    cdef Cells cells
    cells.coef = cells.sums = lanes_all(0.0)
    cells.factor = lanes_all(record[access.layout.factor])
    cells.steps = lanes_all(record[access.layout.steps])
    cells.l1_factor = cells.factor if l1_factors == NULL else lanes_all(l1_factors[offset >> 2])
    return cells


cdef inline void load_classes(
    const Access* access, const double* first, Cells* cells, int place
) noexcept nogil:
    """With several outputs, the lanes are four classes of one entry."""
    if place == SHARED:
        cells.coef = lanes_shared(first)
        cells.sums = lanes_shared(first + access.layout.sums)
    else:
        cells.coef = lanes_load(first)
        cells.sums = lanes_load(first + access.layout.sums)


cdef inline void store_classes(
    const Access* access, double* first, int place, Cells old, Lanes coef, Lanes push
) noexcept nogil:
    cdef int lane
    if place == SHARED:
        for lane in range(4):
            publish(
                access, first + lane, first + access.layout.sums + lane, lanes_at(old.coef, lane),
                lanes_at(coef, lane), lanes_at(push, lane),
            )
    else:
        lanes_store(first, coef)
        lanes_store(first + access.layout.sums, old.sums + access.keeps_sums * push)


cdef inline void prefetch_four(const double* records, const uint32_t* offsets) noexcept nogil:
    cdef int lane
    for lane in range(4):
        prefetch_to_write(records + offsets[lane])


cdef inline void prefetch_records(
    const Access* access, const double* records, Entries row
) noexcept nogil:
    cdef int64_t at
    if access.layout.width == 1:
        for at in range(0, row.length, 4):
            prefetch_four(records, row.offsets + at)
    else:
        for at in range(row.length):
            prefetch_cells(class_record(access, records, row.offsets[at]), access.layout.stride)
