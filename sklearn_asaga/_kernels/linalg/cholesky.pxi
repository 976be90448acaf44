# A Cholesky factor R' R of a matrix's rows and columns `members`, which come and go one at a time.

# The share of its diagonal that is added to the matrix. Where columns depend on each other, a solve
# then goes very far in the direction in which they cancel, and stays finite.
cdef double JITTER = 1e-12


cdef struct Cholesky:
    double* root        # upper triangle, by rows
    int64_t stride
    int64_t* members
    int64_t size


cdef inline void add_multiple(
    double* target, double multiple, const double* source, int64_t count
) noexcept nogil:
    cdef int64_t at
    for at in range(count):
        target[at] += multiple * source[at]


cdef inline double dot(const double* first, const double* second, int64_t count) noexcept nogil:
    cdef Lanes total = lanes_all(0.0), other = total
    cdef int64_t at, done = count & ~7
    for at in range(0, done, 8):
        total = total + lanes_load(first + at) * lanes_load(second + at)
        other = other + lanes_load(first + at + 4) * lanes_load(second + at + 4)
    cdef double rest = lanes_sum(total + other)
    for at in range(done, count):
        rest += first[at] * second[at]
    return rest


cdef void solve_lower(const Cholesky* factor, double* vector) noexcept nogil:
    cdef int64_t i
    cdef const double* row
    for i in range(factor.size):
        row = factor.root + i * factor.stride + i
        vector[i] /= row[0]
        add_multiple(vector + i + 1, -vector[i], row + 1, factor.size - i - 1)


cdef void solve_both(const Cholesky* factor, double* vector) noexcept nogil:
    cdef int64_t i
    cdef const double* row
    solve_lower(factor, vector)
    for i in range(factor.size - 1, -1, -1):
        row = factor.root + i * factor.stride + i
        vector[i] = (vector[i] - dot(row + 1, vector + i + 1, factor.size - i - 1)) / row[0]


cdef void add_member(
    Cholesky* factor, int64_t member, const double* row, double diagonal, double* scratch
) noexcept nogil:
    """`row` is the member's row of the whole matrix, whose diagonal entry is given apart."""
    cdef int64_t size = factor.size, i
    for i in range(size):
        scratch[i] = row[factor.members[i]]
    solve_lower(factor, scratch)
    scratch[size] = sqrt(max(diagonal - dot(scratch, scratch, size), 0.0) + JITTER * diagonal)
    for i in range(size + 1):
        factor.root[i * factor.stride + size] = scratch[i]
    factor.members[size] = member
    factor.size += 1


cdef void drop_member(Cholesky* factor, int64_t place) noexcept nogil:
    """Take its column out, and rotate neighbouring rows until they are a triangle again."""
    cdef int64_t size = factor.size - 1, i, j, first
    cdef double* row
    cdef double* below
    cdef double length, cosine, sine, upper
    for i in range(size + 1):
        row, first = factor.root + i * factor.stride, max(place, i - 1)
        memmove(row + first, row + first + 1, (size - first) * sizeof(double))
    for i in range(place, size):
        row = factor.root + i * factor.stride
        below = row + factor.stride
        length = sqrt(row[i] * row[i] + below[i] * below[i])
        cosine, sine = row[i] / length, below[i] / length
        for j in range(i, size):
            upper = row[j]
            row[j] = cosine * upper + sine * below[j]
            below[j] = cosine * below[j] - sine * upper
        factor.members[i] = factor.members[i + 1]
    factor.size = size


cdef void solve_in_single(const float* root, int64_t size, double* vector) noexcept nogil:
    """Like `solve_both`, for a full factor that is stored in float32."""
    cdef int64_t i, j, done
    cdef const float* row
    cdef Lanes total, other
    cdef double value
    for i in range(size):
        row = root + i * size
        value = vector[i] = vector[i] / row[i]
        for j in range(i + 1, size):
            vector[j] -= value * row[j]
    for i in range(size - 1, -1, -1):
        row, total, other = root + i * size, lanes_all(0.0), lanes_all(0.0)
        done = size - (size - i - 1) % 8
        for j in range(i + 1, done, 8):
            total = total + lanes_widen(row + j) * lanes_load(vector + j)
            other = other + lanes_widen(row + j + 4) * lanes_load(vector + j + 4)
        value = vector[i] - lanes_sum(total + other)
        for j in range(done, size):
            value -= row[j] * vector[j]
        vector[i] = value / row[i]


def solve_each(roots, vectors, int n_threads):
    """Solve R' R x = vector in place, with an upper triangle R for each vector or one for all."""
    cdef int64_t count = vectors.shape[0], size = vectors.shape[1], number
    cdef int64_t stride = size * size * (len(roots) > 1)
    cdef const float* cells = <const float*>memory_of(
        roots, np.float32, size * size + stride * (count - 1)
    )
    cdef double* values = writing(vectors, 0)
    cdef int team = team_for((count - 1) * size * size // 16, n_threads)
    for number in prange(count, nogil=True, num_threads=team, schedule="dynamic"):
        solve_in_single(cells + number * stride, size, values + number * size)
