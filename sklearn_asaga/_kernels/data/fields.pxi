# The columns of a data frame, read where they lie. A *field* gives each row one sparse entry: its
# code says in which column, and its number is the value. A field may lack either of the two.

cdef enum:
    # Rows of a field that are read at once, in a pass over all rows.
    FIELD_ROWS = 256
    # Neighbouring rows often share a level. Sums for several fields at once do not wait in line.
    FIELDS_AT_ONCE = 4
    # Steps through the chunks of rows by this prime, which spreads the first ones over them all.
    CHUNK_STRIDE = 2147483647


cdef struct Field:
    int32_t first           # its first column
    uint32_t n_levels       # 1 without codes
    const char* codes       # may be NULL
    int size                # bytes of a code
    const char* numbers     # NULL for ones
    int64_t stride          # bytes from one number to the next
    bint single
    double fill             # stands in for NaN
    bint marks_gaps         # whether all other numbers count as 0


cdef struct Levels:
    # The columns that some fields without numbers give to some rows.
    int32_t columns[FIELDS_AT_ONCE][FIELD_ROWS]
    int count
    int next_field


cdef Field field_of(
    int64_t n_rows, int64_t first, int64_t n_levels, codes, numbers=None, double fill=0.0,
    bint marks_gaps=False,
) except *:
    cdef Field field = Field(first, n_levels, NULL, 0, NULL, 0, False, fill, marks_gaps)
    if codes is not None:
        if codes.dtype.kind not in "iu" or codes.itemsize > 4 or not codes.dtype.isnative:
            raise TypeError(f"A field needs codes of up to 32 bits, not {codes.dtype}.")
        field.codes, field.size = <const char*>memory_of(codes, codes.dtype, n_rows), codes.itemsize
    if numbers is not None:
        is_float = numbers.dtype in (np.float32, np.float64) and numbers.flags.aligned
        if not is_float or numbers.shape != (n_rows,):
            raise TypeError(f"A field needs {n_rows} floats, not {numbers.dtype}{numbers.shape}.")
        field.numbers = <const char*><uint64_t>numbers.ctypes.data
        field.stride, field.single = numbers.strides[0], numbers.itemsize == 4
    elif codes is None:
        raise TypeError("A field needs codes or numbers.")
    return field


cdef inline uint32_t level_at(const Field* field, int64_t stored) noexcept nogil:
    """Codes are read without their sign. So -1, like any that is too large, is the last level."""
    cdef uint32_t code
    if field.size == 1:
        code = (<const uint8_t*>field.codes)[stored]
    elif field.size == 2:
        code = (<const uint16_t*>field.codes)[stored]
    else:
        code = (<const uint32_t*>field.codes)[stored]
    return min(code, field.n_levels - 1)


cdef inline int64_t column_of(const Field* field, int64_t stored) noexcept nogil:
    return field.first + (level_at(field, stored) if field.codes != NULL else 0)


cdef inline double number_at(const Field* field, int64_t stored) noexcept nogil:
    cdef const char* cell = field.numbers + stored * field.stride
    cdef double value = (<const float*>cell)[0] if field.single else (<const double*>cell)[0]
    if value != value:
        return field.fill
    return 0.0 if field.marks_gaps else value


def rows_of_codes(codes, int64_t n_codes):
    """For each code from 0, a row that has it, or -1. It stops once it has met them all."""
    cdef int64_t n_rows = len(codes), n_chunks = n_rows // FIELD_ROWS + 1, chunk, first, i
    cdef int64_t n_met = 0
    cdef Field field = field_of(n_rows, 0, n_codes + 1, codes)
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
