# How a worker reads the entries of a block, and finds their records in its copy of the model.
#
# A record holds u, the coefficient before its prox, and has *steps*: k_v and the threshold of the
# prox, packed as in objective/penalty.pxi. With one output a record is a *pair* of u and its steps.
# With several it is *wide*: a cell for each class or problem. Those share their steps, which lie
# in an array of their own, so that eight floats fill half a cache line.

cdef enum:
    # Bytes by which the fetching of a block's entries runs ahead.
    BLOCK_LEAD = 1024
    # Doubles of a copy beyond which its records are prefetched.
    PREFETCHED_COPY = 1 << 18


cdef struct Cursor:
    # What a worker needs to read the entries of the blocks.
    double* copy
    const double* steps     # of wide records
    const char* records
    const char* values
    int record_bytes
    int value_bytes
    int64_t stride          # words of a record
    bint has_prox
    bint prefetches         # records, since a copy is too large for the nearest caches
    double reach            # the largest s delta that a step is expected to have
    int64_t lead            # bytes from a borrowed row's values to the next one's in X


cdef struct ByPosition:
    const double* values    # may be NULL
    int64_t width           # 1 if all lanes of a row have the same


cdef struct LocalSteps:
    Blocks blocks
    Matrix X
    Loss loss
    Cursor cursor
    bint single             # cells
    int64_t steps_at        # in a copy of wide records
    ByPosition targets, offsets, weights
    double* memory          # m, by position
    uint8_t row_of[BATCH * MOST_LANES]  # of each place in a batch of problems in lanes
    int64_t memory_width    # problems in lanes have no padding there
    int batch_size
    int64_t n_chunks        # of a block; a chunk's rows keep their order
    uint64_t key            # of this epoch's order


cdef inline int64_t number_of(const Cursor* row, int64_t at) noexcept nogil:
    """Of an entry's record."""
    cdef uint32_t word
    memcpy(&word, row.records + at * row.record_bytes, 4)
    return word & (0xFFFFFFFFu >> (32 - 8 * row.record_bytes))


cdef inline double* record_at(const Cursor* row, int64_t at) noexcept nogil:
    return row.copy + number_of(row, at) * row.stride


cdef inline Lanes values_at(const Cursor* row, int64_t at) noexcept nogil:
    if row.value_bytes == 8:
        return lanes_load(<const double*>row.values + at)
    return lanes_widen(<const float*>row.values + at) if row.value_bytes else lanes_all(1.0)


cdef inline void prefetch_entries(const Cursor* row, int64_t at) noexcept nogil:
    prefetch_once(row.records + at * row.record_bytes + BLOCK_LEAD)
    if row.value_bytes == 8 and row.lead:
        prefetch(row.values + at * 8 + row.lead)
    elif row.value_bytes:
        prefetch_once(row.values + at * row.value_bytes + BLOCK_LEAD)
