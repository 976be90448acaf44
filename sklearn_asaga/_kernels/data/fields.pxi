# The columns of a data frame, read where they lie. Each is a *field*: numbers, or the codes of a
# category. A code stands for an indicator of its level, so a field gives a row one sparse entry.

cdef enum:
    # Rows of a field that are read at once, in a pass over all rows.
    FIELD_ROWS = 256
    # Neighbouring rows often share a level. Sums for several fields at once do not wait in line.
    FIELDS_AT_ONCE = 4
    # Steps through the chunks of rows by this prime, which spreads the first ones over them all.
    CHUNK_STRIDE = 2147483647


cdef struct Field:
    const char* cells
    int size                # bytes of a cell
    int32_t first           # its first column
    uint32_t n_levels       # 0 for numbers


cdef struct Levels:
    # The columns that some fields of codes give to some rows.
    int32_t columns[FIELDS_AT_ONCE][FIELD_ROWS]
    int count
    int next_field


cdef Field field_of(cells, int64_t first, int64_t n_levels, int64_t n_rows) except *:
    kinds = "i1 i2 i4 u1 u2 u4" if n_levels else "f4 f8"
    if cells.dtype.str[1:] not in kinds.split() or not cells.dtype.isnative:
        raise TypeError(f"A field needs floats, or codes of up to 32 bits, not {cells.dtype}.")
    cdef const char* memory = <const char*>memory_of(cells, cells.dtype, n_rows)
    return Field(memory, cells.itemsize, first, n_levels)


cdef inline uint32_t level_at(const Field* field, int64_t stored) noexcept nogil:
    """Codes are read without their sign. So -1, like any that is too large, is the last level."""
    cdef uint32_t code
    if field.size == 1:
        code = (<const uint8_t*>field.cells)[stored]
    elif field.size == 2:
        code = (<const uint16_t*>field.cells)[stored]
    else:
        code = (<const uint32_t*>field.cells)[stored]
    return min(code, field.n_levels - 1)


cdef inline double number_at(const Field* field, int64_t stored) noexcept nogil:
    if field.size == 4:
        return (<const float*>field.cells)[stored]
    return (<const double*>field.cells)[stored]


def rows_of_codes(codes, int64_t n_codes):
    """For each code from 0, a row that has it, or -1. It stops once it has met them all."""
    cdef int64_t n_rows = len(codes), n_chunks = n_rows // FIELD_ROWS + 1, chunk, first, i
    cdef int64_t n_met = 0
    cdef Field field = field_of(codes, 0, n_codes + 1, n_rows)
    out = np.full(n_codes + 1, -1, dtype=np.int32)
    cdef int32_t* rows = <int32_t*>memory_of(out, np.int32, 0, True)
    rows[n_codes] = 0  # for the code -1
    if n_rows > CHUNK_STRIDE:
        raise ValueError(f"X has {n_rows:,} rows; the limit is {CHUNK_STRIDE:,}.")
    with nogil:
        for chunk in range(n_chunks):
            first = FIELD_ROWS * (chunk * CHUNK_STRIDE % n_chunks)
            for i in range(first, min(first + FIELD_ROWS, n_rows) if n_met < n_codes else 0):
                if rows[level_at(&field, i)] < 0:
                    rows[level_at(&field, i)] = i
                    n_met += 1
    return out[:n_codes]
