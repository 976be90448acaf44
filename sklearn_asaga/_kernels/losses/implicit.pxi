# The delta for which m + delta = l'(p - q delta), where the step's linear formula is too rough.

cdef enum:
    # A probability that is too high falls by e an iteration, and must fall to about 1 / q.
    MOST_ITERATIONS = 50

# Keeps rows that are all but certain from dominating the gradient variance.
cdef double LEAST_CURVATURE = 1e-3
# The linearised step moves no score by much more than 1, however wrong the row is. The other rows
# move a long row's scores by far more in an epoch, so that it would never catch up. It is solved
# exactly where q is above the first of these, and its scores move by more than the second.
cdef double LONG_ROW = 16.0, LONG_MOVE = 0.7
# Newton's error after a step of this length is about its square.
cdef double LAST_MOVE = 1e-3


cdef inline Lanes refined(
    int kind, Lanes delta, Lanes p, Lanes q, Lanes m, Lanes target
) noexcept nogil:
    """For four rows with one output, from the linear formula's delta."""
    cdef Lanes slack, rough
    cdef double deltas[4]
    cdef int lane
    if kind == SQUARED_HINGE:
        # Beyond the hinge l'(p) is 0, which would not say how far beyond.
        slack = lanes_max(lanes_all(0.0), 1.0 - target * (p + q * m))
        return -2.0 * target * slack / (1.0 + 2.0 * q) - m
    rough = lanes_min(q - LONG_ROW, q * lanes_max(delta, -delta) - LONG_MOVE)
    if kind != LOGISTIC or not lanes_sum(lanes_max(rough, lanes_all(0.0))) > 0:
        return delta
    lanes_store(deltas, delta)
    for lane in range(4):
        if lanes_at(rough, lane) > 0:
            deltas[lane] = -lanes_at(m, lane) - lanes_at(target, lane) * exact_logistic(
                lanes_at(-target * (p + q * m), lane), lanes_at(q, lane)
            )
    return lanes_collect(deltas)


cdef double exact_logistic(double level, double q) noexcept nogil:
    """The probability r with logit(r) + q r = level, by Newton's method from above."""
    cdef bint mirrored = level > q / 2
    level = q - level if mirrored else level
    cdef double logit = min(level, 0.0), r = 0.0, move = 0.0
    for _ in range(MOST_ITERATIONS):
        r = 1.0 / (1.0 + exp(-logit))
        move = (level - logit - q * r) / (1.0 + q * r * (1.0 - r))
        logit += move
        if not fabs(move) > LAST_MOVE:
            break
    r += r * (1.0 - r) * move
    return 1.0 - r if mirrored else r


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
