# X w and X' theta for one output, straight from X.

cdef enum:
    # Entries by which a pass over the rows in order fetches ahead.
    PASS_LEAD = 128


cdef inline void prefetch_stream(const Matrix* X, int64_t at) noexcept nogil:
    """Fetched as needed only once, the entries do not push the columns out of the caches."""
    prefetch_once(X.values + (at + PASS_LEAD) * (8 >> X.single))
    prefetch_once(X.indices + (at + PASS_LEAD) * (4 << X.long_indices))


cdef inline int64_t streamed_end(const Matrix* X, int64_t start, int64_t stop) noexcept nogil:
    """A long row is read four entries at a time, up to here. A short one would lose by it."""
    return stop - (stop - start & 3) if X.row_length > PREFETCHED_ENTRIES else start


# With one output and no centred sparse column, a pass can skip the slots and the copy into a Row.
# Then `coef` and `product` hold the intercept, followed by all columns in their own order.
cdef void direct_scores(
    const Matrix* matrix, int64_t first, int64_t last, const double* coef, double* scores
) noexcept nogil:
    cdef Matrix X = matrix[0]
    cdef int64_t i, stored, start, stop, at
    cdef int lane
    cdef double totals[4]
    for i in range(first, last):
        stored = stored_row(&X, i)
        start, stop = row_start(&X, stored), row_start(&X, stored + 1)
        totals[0], totals[1], totals[2], totals[3] = X.intercept * coef[0], 0.0, 0.0, 0.0
        for at in range(start, streamed_end(&X, start, stop), 4):
            prefetch_stream(&X, at)
            for lane in range(4):
                totals[lane] += (
                    value_at(X.values, at + lane, X.single) * coef[1 + column_at(&X, at + lane)]
                )
        for at in range(streamed_end(&X, start, stop), stop):
            totals[0] += value_at(X.values, at, X.single) * coef[1 + column_at(&X, at)]
        scores[i - first] = (totals[0] + totals[1]) + (totals[2] + totals[3])


cdef void direct_product(
    const Matrix* matrix, int64_t first, int64_t last, const double* theta, double* product
) noexcept nogil:
    cdef Matrix X = matrix[0]
    cdef int64_t i, stored, start, stop, at
    cdef int lane
    cdef double scale
    for i in range(first, last):
        stored = stored_row(&X, i)
        start, stop, scale = row_start(&X, stored), row_start(&X, stored + 1), theta[i - first]
        product[0] += X.intercept * scale
        for at in range(start, streamed_end(&X, start, stop), 4):
            prefetch_stream(&X, at)
            for lane in range(4):
                product[1 + column_at(&X, at + lane)] += (
                    value_at(X.values, at + lane, X.single) * scale
                )
        for at in range(streamed_end(&X, start, stop), stop):
            product[1 + column_at(&X, at)] += value_at(X.values, at, X.single) * scale


# A data frame does the same for up to FIELD_ROWS rows, a few fields at a time.
cdef void field_scores(
    const Matrix* X, int64_t first, int count, const double* coef, double* scores
) noexcept nogil:
    cdef Levels levels
    cdef Field field
    cdef int64_t stored
    cdef double total
    cdef int number, at
    for at in range(count):
        scores[at] = X.intercept * coef[0]
    levels.next_field = 0
    while next_levels(X, first, count, &levels):
        for at in range(count):
            total = scores[at]
            for number in range(min(levels.count, FIELDS_AT_ONCE)):
                total += coef[1 + levels.columns[number][at]]
            scores[at] = total
    for number in range(X.n_fields):
        field = X.fields[number]
        for at in range(0 if field.numbers == NULL else count):
            stored = stored_row(X, first + at)
            scores[at] += number_at(&field, stored) * coef[1 + column_of(&field, stored)]


cdef void field_product(
    const Matrix* X, int64_t first, int count, const double* theta, double* product
) noexcept nogil:
    cdef Levels levels
    cdef Field field
    cdef int64_t stored
    cdef double total = 0.0, scale
    cdef int number, at
    for at in range(count):
        total += theta[at]
    product[0] += X.intercept * total
    levels.next_field = 0
    while next_levels(X, first, count, &levels):
        for at in range(count):
            scale = theta[at]
            for number in range(min(levels.count, FIELDS_AT_ONCE)):
                product[1 + levels.columns[number][at]] += scale
    for number in range(X.n_fields):
        field, total = X.fields[number], 0.0
        for at in range(0 if field.numbers == NULL else count):
            stored = stored_row(X, first + at)
            if field.codes == NULL:
                total += number_at(&field, stored) * theta[at]
            else:
                product[1 + column_of(&field, stored)] += number_at(&field, stored) * theta[at]
        product[1 + field.first] += total


# Dense rows with one output skip it too: up to four side by side, centred as they are read.
cdef inline Lanes centred_lanes(const Matrix* X, int64_t start, int64_t column) noexcept nogil:
    return lanes_at_entry(X, start + column) - lanes_load(X.centres + 1 + column)


cdef inline double centred_value(const Matrix* X, int64_t start, int64_t column) noexcept nogil:
    return value_at(X.values, start + column, X.single) - X.centres[1 + column]


cdef void dense_scores(
    const Matrix* matrix, int64_t first, int64_t last, const double* coef, double* scores
) noexcept nogil:
    cdef Matrix X = matrix[0]
    cdef int64_t whole = X.n_columns & ~3, column, row
    cdef int64_t starts[4]
    cdef Lanes totals[4]
    for row in range(4):
        starts[row] = stored_row(&X, min(first + row, last - 1)) * X.n_columns
        totals[row] = lanes_all(0.0)
    for column in range(0, whole, 4):
        for row in range(4):
            totals[row] = totals[row] + (
                centred_lanes(&X, starts[row], column) * lanes_load(coef + 1 + column)
            )
    for row in range(4):
        scores[row] = X.intercept * coef[0] + lanes_sum(totals[row])
        for column in range(whole, X.n_columns):
            scores[row] += centred_value(&X, starts[row], column) * coef[1 + column]


cdef void dense_product(
    const Matrix* matrix, int64_t first, int64_t last, const double* theta, double* product
) noexcept nogil:
    cdef Matrix X = matrix[0]
    cdef int64_t whole = X.n_columns & ~3, column, row
    cdef int64_t starts[4]
    cdef double scales[4]
    cdef Lanes total
    for row in range(4):
        starts[row] = stored_row(&X, min(first + row, last - 1)) * X.n_columns
        scales[row] = theta[row] if first + row < last else 0.0
    product[0] += X.intercept * ((scales[0] + scales[1]) + (scales[2] + scales[3]))
    for column in range(0, whole, 4):
        total = lanes_load(product + 1 + column)
        for row in range(4):
            total = total + scales[row] * centred_lanes(&X, starts[row], column)
        lanes_store(product + 1 + column, total)
    for column in range(whole, X.n_columns):
        for row in range(4):
            product[1 + column] += scales[row] * centred_value(&X, starts[row], column)
