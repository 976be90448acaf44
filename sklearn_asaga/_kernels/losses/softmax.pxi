# log(sum(exp(scores))) - scores[label]. Here the lanes are four classes of one row.

SOFTMAX = CompiledLoss()


cdef inline Lanes is_label(int64_t first, double label) noexcept nogil:
    """1 in the label's lane, if it is among the four classes from `first` on, and 0 elsewhere."""
    cdef Lanes distance = lanes_counting(first) - label
    return lanes_max(lanes_all(0.0), 1.0 - distance * distance)


cdef inline double softmax(const Loss* loss, double* scores) noexcept nogil:
    """Turn scores into probabilities, zero in the padding; return the log of the normaliser."""
    cdef int64_t last = loss.width - 4, k
    cdef Lanes real = lanes_counting(last) - <double>loss.n_outputs
    cdef Lanes top = lanes_by_sign(real, lanes_load(scores + last), lanes_all(-DBL_MAX)), powers
    for k in range(0, last, 4):
        top = lanes_max(top, lanes_load(scores + k))
    cdef double largest = max(
        max(lanes_at(top, 0), lanes_at(top, 1)), max(lanes_at(top, 2), lanes_at(top, 3))
    )
    cdef Lanes total = lanes_by_sign(
        real, lanes_exp(lanes_load(scores + last) - largest), lanes_all(0.0)
    )
    lanes_store(scores + last, total)
    for k in range(0, last, 4):
        powers = lanes_exp(lanes_load(scores + k) - largest)
        total = total + powers
        lanes_store(scores + k, powers)
    cdef double normaliser = lanes_sum(total)
    for k in range(0, last + 4, 4):
        lanes_store(scores + k, lanes_load(scores + k) * (1.0 / normaliser))
    return largest + log(normaliser)


cdef inline void subtract_label(const Loss* loss, double label, double* values) noexcept nogil:
    """Probabilities to slopes. Summing the others keeps the digits that p - 1 would lose."""
    cdef int64_t own = <int64_t>label & ~3, k
    cdef Lanes marked = is_label(own, label), others = lanes_all(0.0)
    cdef Lanes neighbours = lanes_load(values + own) * (1.0 - marked)
    lanes_store(values + own, neighbours)
    for k in range(0, loss.width, 4):
        others = others + lanes_load(values + k)
    lanes_store(values + own, neighbours - lanes_sum(others) * marked)


# The intercept's Hessian needs the sum of weight x p p' below the diagonal; the rest follows from
# rows that sum to 0. `pairs` holds that sum, then a count of rows that wait, then those rows.
cdef enum:
    WAITING_ROWS = 32


cdef inline int64_t pairs_size(int64_t width) noexcept nogil:
    return width * width + 4 + WAITING_ROWS * width


cdef void flush_pairs(double* pairs, int64_t width) noexcept nogil:
    cdef double* count = pairs + width * width
    cdef const double* rows = count + 4
    add_product(pairs, width, Left(rows, 1, width), rows, width, width, width, <int>count[0], True)
    count[0] = 0


cdef inline void add_pairs(
    double* pairs, const double* chances, double weight, int64_t width
) noexcept nogil:
    cdef double* count = pairs + width * width
    cdef double* row = count + 4 + <int64_t>count[0] * width
    cdef double root = sqrt(weight)
    cdef int64_t k
    for k in range(width):
        row[k] = root * chances[k]
    count[0] += 1
    if count[0] == WAITING_ROWS:
        flush_pairs(pairs, width)


# Remembered slopes as a dual point.

cdef inline void shifted_chances(
    int64_t width, const double* slopes, double label, const double* shift, double* chances
) noexcept nogil:
    """The probabilities that have these slopes, after a small shift of the intercept."""
    cdef int64_t k
    cdef Lanes chance, total = lanes_all(0.0), mean = total
    for k in range(0, width, 4):
        chance = lanes_max(lanes_load(slopes + k) + is_label(k, label), lanes_all(0.0))
        lanes_store(chances + k, chance)
        total, mean = total + chance, mean + chance * lanes_load(shift + k)
    cdef double scale = 1.0 / lanes_sum(total), level = 1.0 - scale * lanes_sum(mean)
    for k in range(0, width, 4):
        lanes_store(chances + k, scale * lanes_load(chances + k) * (level + lanes_load(shift + k)))


cdef inline double softmax_conjugate(
    int64_t width, const double* chances, double label, double scale
) noexcept nogil:
    """At `scale` times the slopes that these probabilities have."""
    cdef Lanes total = lanes_all(0.0)
    cdef int64_t k
    for k in range(0, width, 4):
        total = total + x_log_x(scale * lanes_load(chances + k) + (1 - scale) * is_label(k, label))
    return lanes_sum(total)


# The implicit step: the delta for which m + delta = l'(p - q delta).

cdef struct Implicit:
    double squared_delta
    double variance     # |l'(p) - m|^2 in the metric of 1 / c
    double curvature    # about the trace of H (I + q H)^-1


cdef inline Implicit implicit_softmax(
    const Loss* loss, double label, double q, const double* m, double* values, double* spare
) noexcept nogil:
    """Turn the scores p in `values` into delta = (I + q H)^-1 (l'(p) - m), unless that is rough.

    H = diag(c) - c c' / sum(c), where c is each class's larger probability, now or as remembered.
    """
    cdef int64_t width = loss.width, k
    cdef double* scores = spare + width
    cdef Lanes difference, c, share, delta
    cdef Lanes residual = lanes_all(0.0), weight = residual, squared_weight = residual
    cdef Lanes variance = residual, squared = residual
    cdef Implicit found
    if q > LONG_ROW:
        copy_doubles(scores, values, width)
    cdef double log_normaliser = softmax(loss, values)
    subtract_label(loss, label, values)
    for k in range(0, width, 4):
        difference = lanes_load(values + k) - lanes_load(m + k)
        c = lanes_max(lanes_load(values + k), lanes_load(m + k)) + is_label(k, label)
        share = lanes_all(1.0) / (1.0 + q * c)
        lanes_store(values + k, difference * share)
        lanes_store(spare + k, c * share)
        residual = residual + difference * share
        weight = weight + c * share
        squared_weight = squared_weight + (c * share) * (c * share)
        variance = variance + difference * difference / (c + LEAST_CURVATURE)
    cdef double balance = lanes_sum(residual) / lanes_sum(weight)
    for k in range(0, width, 4):
        delta = lanes_load(values + k) - balance * lanes_load(spare + k)
        lanes_store(values + k, delta)
        squared = squared + delta * delta
    found.squared_delta, found.variance = lanes_sum(squared), lanes_sum(variance)
    found.curvature = lanes_sum(weight) - lanes_sum(squared_weight) / lanes_sum(weight)
    if q > LONG_ROW and q * q * found.squared_delta > LONG_MOVE * LONG_MOVE:
        for k in range(0, width, 4):
            lanes_store(spare + k, lanes_load(scores + k) - log_normaliser)
        found.squared_delta = exact_softmax(loss[0], label, q, m, scores, spare, values)
    return found


cdef double exact_softmax(
    Loss loss, double label, double q, const double* m, const double* scores, double* logs,
    double* deltas,
) noexcept nogil:
    """Newton's method on the logarithms of the new probabilities r; return |delta|^2.

    With delta = r - label - m, they solve log r + q delta + level = scores and sum(r) = 1.
    """
    cdef int64_t width = loss.width, k
    cdef Lanes r, delta, share, move, real, residual, weight, moved, squared, zero = lanes_all(0.0)
    cdef double level
    for _ in range(MOST_ITERATIONS):
        residual = weight = moved = squared = zero
        for k in range(0, width, 4):
            real = lanes_counting(k) - <double>loss.n_outputs
            r = lanes_by_sign(real, lanes_exp(lanes_load(logs + k)), zero)
            delta = r - is_label(k, label) - lanes_load(m + k)
            move = lanes_load(scores + k) - lanes_load(logs + k) - q * delta
            share = r / (1.0 + q * r)
            residual, weight = residual + delta + share * move, weight + share
            lanes_store(deltas + k, r)
        level = lanes_sum(residual) / lanes_sum(weight)
        for k in range(0, width, 4):
            real, r = lanes_counting(k) - <double>loss.n_outputs, lanes_load(deltas + k)
            delta = r - is_label(k, label) - lanes_load(m + k)
            move = lanes_load(scores + k) - lanes_load(logs + k) - q * delta - level
            move = lanes_by_sign(real, move / (1.0 + q * r), zero)
            lanes_store(logs + k, lanes_min(lanes_load(logs + k) + move, zero))
            delta = delta + r * move
            lanes_store(deltas + k, delta)
            moved, squared = moved + move * move, squared + delta * delta
        if not lanes_sum(moved) > LAST_MOVE * LAST_MOVE:
            break
    return lanes_sum(squared)
