# Reading the user's matrix where it lies. Formats, the numbering of columns, centring and
# the intercept end here: every other kernel sees rows of (slot, double) pairs.

cdef enum:
    # Entries x classes and rows that a thread takes at once: enough to be read as a stream, while
    # the threads still end together.
    CHUNK_WORK = 1 << 15
    MOST_CHUNK_ROWS = FIELD_ROWS
    # The CPU's own prefetcher follows a row beyond this many entries.
    PREFETCHED_ENTRIES = 128


cdef struct Matrix:
    bint is_dense
    const char* values
    const char* indices         # this and the next: NULL unless it is CSR
    const char* indptr
    const Field* fields         # a data frame has these instead of all three
    int n_fields
    int n_numbers               # the fields that have any
    bint single                 # float32 values
    bint long_indices           # int64
    int64_t n_rows              # of those fitted on
    int64_t n_columns
    int64_t n_stored
    const int64_t* subset       # the rows fitted on; NULL for all
    const double* weights       # NULL for ones
    int n_threads
    int64_t fewest_parallel     # entries of a pass that are worth the threads
    int64_t row_length          # on average
    # The rest is known once the columns have been counted.
    const int32_t* slot_of
    bint skips_columns          # whether some that have entries are left out, by a slot of -1
    const double* centres       # of the leading slots
    int64_t n_leading           # slots in every row: the intercept and the centred columns
    int64_t n_slots
    const double* counts        # this and the next: of each slot
    const double* squares
    int64_t n_entries
    int64_t row_capacity
    double intercept            # the value of slot 0: 1, or 0 when none is fitted


cdef struct Row:
    int32_t* slots
    double* values
    int64_t length


cdef class Rows:
    """A CSR matrix, or without `indices` a row-major one.

    With `fields`, each the arguments of `field_of`, it is a data frame and `values` is empty.
    """

    cdef Matrix X
    cdef object arrays, slot_of

    def __init__(
        self, values, indices, indptr, int64_t n_stored_rows, int64_t n_columns, subset, weights,
        int n_threads, int64_t fewest_parallel, fields=(),
    ):
        cdef Matrix* X = &self.X
        cdef int number
        table = np.empty(len(fields) * sizeof(Field), np.uint8)
        cdef Field* own_fields = <Field*>memory_of(table, np.uint8, 0, True)
        X.fields, X.n_fields, X.n_numbers = own_fields, len(fields), 0
        for number, (first, n_levels, codes, numbers, fill, marks_gaps) in enumerate(fields):
            if not 0 <= first < first + n_levels <= n_columns:
                raise ValueError("A field lies outside the columns.")
            own_fields[number] = field_of(
                n_stored_rows, first, n_levels, codes, numbers, fill, marks_gaps
            )
            X.n_numbers += numbers is not None
        X.is_dense = indptr is None and not fields
        self.arrays = values, indices, indptr, subset, weights, fields, table
        X.n_rows = n_stored_rows if subset is None else len(subset)
        X.n_columns, X.n_threads = n_columns, n_threads
        X.n_stored = values.size + n_stored_rows * X.n_fields
        X.fewest_parallel = fewest_parallel
        X.row_length = X.n_stored // max(n_stored_rows, 1) + 1
        X.single = values.dtype == np.float32
        X.values = <const char*>memory_of(values, np.float32 if X.single else np.float64, 0)
        X.long_indices = indices is not None and indices.dtype == np.int64
        index_type = np.int64 if X.long_indices else np.int32
        X.indices = <const char*>memory_of(indices, index_type, X.n_stored)
        X.indptr = <const char*>memory_of(indptr, index_type, n_stored_rows + 1)
        X.subset = <const int64_t*>memory_of(subset, np.int64, X.n_rows)
        X.weights = reading(weights, X.n_rows)

    def in_slots(
        self, slot_of, centres, counts, squares, int64_t n_entries, int64_t longest_row,
        bint intercept, bint skips_columns,
    ):
        """Add the column statistics, which all later kernels need; return self."""
        cdef Matrix* X = &self.X
        self.arrays, self.slot_of = (self.arrays, centres, counts, squares), slot_of
        X.n_leading, X.n_slots, X.n_entries = len(centres), len(counts), n_entries
        X.slot_of = <const int32_t*>memory_of(slot_of, np.int32, X.n_columns)
        X.centres = reading(centres, X.n_leading)
        X.counts = reading(counts, X.n_slots)
        X.squares = reading(squares, X.n_slots)
        X.row_capacity = round_up(longest_row + X.n_leading + 4, 4)
        X.row_length = n_entries // max(X.n_rows, 1) + 4
        X.intercept, X.skips_columns = intercept, skips_columns
        return self


# The compiler moves these two tests out of the loops, as long as X is a local copy.
cdef inline int64_t index_at(const char* array, int64_t at, bint is_long) noexcept nogil:
    if is_long:
        return (<const int64_t*>array)[at]
    return (<const int32_t*>array)[at]


cdef inline double value_at(const char* array, int64_t at, bint single) noexcept nogil:
    if single:
        return (<const float*>array)[at]
    return (<const double*>array)[at]


cdef inline Lanes lanes_at_entry(const Matrix* X, int64_t at) noexcept nogil:
    if X.single:
        return lanes_widen(<const float*>X.values + at)
    return lanes_load(<const double*>X.values + at)


cdef inline int64_t stored_row(const Matrix* X, int64_t i) noexcept nogil:
    check_index(i, X.n_rows)
    return i if X.subset == NULL else X.subset[i]


cdef inline double weight_of(const Matrix* X, int64_t i) noexcept nogil:
    return 1.0 if X.weights == NULL else X.weights[i]


cdef inline int64_t row_start(const Matrix* X, int64_t stored) noexcept nogil:
    if X.is_dense:
        return stored * X.n_columns
    return index_at(X.indptr, stored, X.long_indices)


cdef inline int64_t column_at(const Matrix* X, int64_t at) noexcept nogil:
    check_index(at, X.n_stored)
    return index_at(X.indices, at, X.long_indices)


cdef inline int64_t row_size(const Matrix* X) noexcept nogil:
    """Doubles of scratch memory behind one Row."""
    return X.row_capacity + X.row_capacity // 2


cdef inline int pass_team(const Matrix* X, int64_t width) noexcept nogil:
    """Threads for a pass over the rows. A dense entry takes a quarter of a sparse one's time."""
    cdef int64_t entries = X.row_length // (4 if X.is_dense else 1) * (1 + width // 4)
    return X.n_threads if X.n_rows * (entries + 4 * width) >= X.fewest_parallel else 1


cdef inline int64_t slice_rows(const Matrix* X, int64_t width) noexcept nogil:
    return max(1, SLICE_WORK // (X.row_length * width)) * X.n_threads


cdef inline int64_t chunk_rows(const Matrix* X, int64_t width) noexcept nogil:
    """Rows that a thread takes at once when it reads them in order."""
    return min(MOST_CHUNK_ROWS, round_up(1 + CHUNK_WORK // (X.row_length * width), 4))


cdef Row new_row(const Matrix* X, double* scratch) noexcept nogil:
    cdef Row row
    cdef int64_t slot
    row.values = scratch
    row.slots = <int32_t*>(scratch + X.row_capacity)
    row.length = 0
    if X.is_dense:
        memset(row.values, 0, X.row_capacity * sizeof(double))
        for slot in range(X.row_capacity):
            row.slots[slot] = min(slot, X.n_slots)
    return row


cdef inline void read_dense_row(const Matrix* X, int64_t i, Row* row) noexcept nogil:
    cdef const char* source = X.values
    cdef const double* centres = X.centres + 1
    cdef double* values = row.values + 1
    cdef bint single = X.single
    cdef int64_t start = stored_row(X, i) * X.n_columns, column
    for column in range(X.n_columns):
        values[column] = value_at(source, start + column, single) - centres[column]
    row.values[0] = X.intercept
    row.length = X.n_slots


cdef inline void put_entry(
    const Matrix* X, int64_t column, double value, Row* row, bint some
) noexcept nogil:
    cdef int64_t slot = X.slot_of[column]
    check_index(slot + some, X.n_slots + some)
    if X.n_leading > 1 and <uint64_t>slot < <uint64_t>X.n_leading:
        row.values[slot] += value
    else:
        check_index(row.length, X.row_capacity)
        row.slots[row.length], row.values[row.length] = slot, value
        row.length += not some or slot >= 0


cdef inline void read_sparse_row(
    const Matrix* matrix, int64_t i, Row* row, bint some
) noexcept nogil:
    """With `some`, leave out the columns whose slot is -1."""
    cdef Matrix X = matrix[0]
    cdef Row own = Row(row.slots, row.values, X.n_leading)
    cdef int64_t stored = stored_row(&X, i), at
    cdef const Field* field
    own.slots[0], own.values[0] = 0, 1.0
    for at in range(1, X.n_leading):
        own.slots[at], own.values[at] = at, -X.centres[at]
    if not X.n_fields:
        for at in range(row_start(&X, stored), row_start(&X, stored + 1)):
            put_entry(&X, column_at(&X, at), value_at(X.values, at, X.single), &own, some)
    for at in range(X.n_fields):
        field = X.fields + at
        if field.numbers == NULL:
            put_entry(&X, field.first + level_at(field, stored), 1.0, &own, some)
        elif number_at(field, stored) != 0:
            put_entry(&X, column_of(field, stored), number_at(field, stored), &own, some)
    row.length = own.length


cdef inline int64_t count_field_entries(const Matrix* X, int64_t stored) noexcept nogil:
    cdef int64_t count = 0, at
    cdef const Field* field
    if not (X.n_numbers or X.skips_columns):
        return X.n_fields
    for at in range(X.n_fields):
        field = X.fields + at
        if field.numbers == NULL or number_at(field, stored) != 0:
            count += not X.skips_columns or X.slot_of[column_of(field, stored)] >= 0
    return count


cdef inline int64_t count_entries(const Matrix* X, int64_t i) noexcept nogil:
    """Of a sparse row, without the leading slots that are added to it."""
    cdef int64_t stored = stored_row(X, i), at, count = 0
    if X.n_fields:
        return count_field_entries(X, stored)
    cdef int64_t start = row_start(X, stored), stop = row_start(X, stored + 1)
    if not X.skips_columns:
        return stop - start
    for at in range(start, stop):
        count += X.slot_of[column_at(X, at)] >= 0
    return count


cdef inline void read_slots(const Matrix* matrix, int64_t i, Row* row) noexcept nogil:
    """A sparse row without its values, where no column is centred or skipped."""
    cdef Matrix X = matrix[0]
    cdef int64_t stored = stored_row(&X, i), length = 0, at
    cdef int32_t* slots = row.slots + X.n_leading
    cdef const Field* field
    if X.n_fields:
        for at in range(X.n_fields):
            field = X.fields + at
            slots[length] = X.slot_of[column_of(field, stored)]
            length += field.numbers == NULL or number_at(field, stored) != 0
        row.slots[0], row.length = 0, X.n_leading + length
        return
    cdef int64_t start = row_start(&X, stored)
    length = row_start(&X, stored + 1) - start
    check_index(X.n_leading + length, X.row_capacity)
    row.slots[0], row.length = 0, X.n_leading + length
    for at in range(length):
        slots[at] = X.slot_of[column_at(&X, start + at)]


cdef bint next_levels(const Matrix* X, int64_t first, int count, Levels* out) noexcept nogil:
    """Read some rows' columns from the next fields without numbers; False if none is left."""
    cdef Field field
    cdef const int64_t* subset = X.subset
    cdef int32_t* columns
    cdef int at
    check_index(first + count - 1, X.n_rows)
    out.count = 0
    while out.count < FIELDS_AT_ONCE and out.next_field < X.n_fields:
        field, columns = X.fields[out.next_field], out.columns[out.count]
        out.next_field += 1
        out.count += field.numbers == NULL
        if field.numbers == NULL and subset:
            for at in range(count):
                columns[at] = field.first + level_at(&field, subset[first + at])
        elif field.numbers == NULL:
            for at in range(count):
                columns[at] = field.first + level_at(&field, first + at)
    return out.count > 0


cdef void read_row(const Matrix* X, int64_t i, Row* row) noexcept nogil:
    if X.is_dense:
        read_dense_row(X, i, row)
    elif X.skips_columns:
        read_sparse_row(X, i, row, True)
    else:
        read_sparse_row(X, i, row, False)


cdef inline void prefetch_start(const Matrix* X, int64_t i) noexcept nogil:
    """Of what `prefetch_row` will read."""
    if X.indptr != NULL:
        prefetch(X.indptr + (stored_row(X, i) << (2 + X.long_indices)))


cdef inline void prefetch_row(const Matrix* X, int64_t i, bint values) noexcept nogil:
    cdef int64_t stored = stored_row(X, i), line
    cdef const Field* field
    if X.n_fields:
        for line in range(X.n_fields):
            field = X.fields + line
            if field.codes != NULL:
                prefetch(field.codes + stored * field.size)
            if field.numbers != NULL:
                prefetch(field.numbers + stored * field.stride)
        return
    cdef int64_t start = row_start(X, stored)
    cdef int value_size = 8 >> X.single, index_size = 4 << X.long_indices
    cdef int64_t length = min(X.row_length, PREFETCHED_ENTRIES)
    for line in range(count_lines(length * value_size) + 1 if values else 0):
        prefetch(X.values + start * value_size + line * LINE)
    if not X.is_dense:
        for line in range(count_lines(length * index_size) + 1):
            prefetch(X.indices + start * index_size + line * LINE)


cdef inline void row_scores(
    const Row* row, const double* coef, int width, bint dense, double* scores
) noexcept nogil:
    """scores = row . coef, where coef has `width` (1, or a multiple of 4) values per slot."""
    cdef const double* values = row.values
    cdef const int32_t* slots = row.slots
    cdef Lanes total = lanes_all(0.0), other = total
    cdef int64_t at, done = 0
    cdef int k
    if width > 1:
        for k in range(0, width, 4):
            total = lanes_all(0.0)
            for at in range(row.length):
                total = total + values[at] * lanes_load(coef + <int64_t>slots[at] * width + k)
            lanes_store(scores + k, total)
        return
    if dense:
        done = row.length & ~7
        for at in range(0, done, 8):
            total = total + lanes_load(values + at) * lanes_load(coef + at)
            other = other + lanes_load(values + at + 4) * lanes_load(coef + at + 4)
    cdef double rest = lanes_sum(total + other)
    for at in range(done, row.length):
        rest += values[at] * coef[at if dense else slots[at]]
    scores[0] = rest
