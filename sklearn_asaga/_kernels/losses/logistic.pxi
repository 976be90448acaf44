# log(1 + exp(-y score)), where y is -1 or 1.

cdef inline Losses logistic_at(Lanes score, Lanes y, const Form* form) noexcept nogil:
    cdef Losses at
    cdef Lanes margin = score * y, small = lanes_exp(lanes_min(margin, -margin))
    cdef Lanes one = lanes_all(1.0), share = one / (one + small)
    at.value = lanes_log1p(small) - lanes_min(lanes_all(0.0), margin)
    at.slope = -y * lanes_by_sign(margin, share, small * share)
    at.curvature = small * share * share
    at.shrink_cost = lanes_by_sign(margin, one / small, small)
    return at


cdef Lanes logistic_slopes(Lanes score, Lanes y, const Form* form) noexcept nogil:
    return logistic_at(score, y, form).slope


cdef Lanes logistic_curvature_between(
    Lanes score, Lanes slope, Lanes other, Lanes y, const Form* form
) noexcept nogil:
    slope, other = size_of(slope), size_of(other)
    cdef Lanes nearest_half = lanes_min(
        lanes_max(slope, other), lanes_max(lanes_min(slope, other), lanes_all(0.5))
    )
    return nearest_half * (1.0 - nearest_half)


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


cdef Lanes logistic_refined(
    Lanes delta, Lanes p, Lanes q, Lanes m, Lanes y, const Form* form
) noexcept nogil:
    cdef Lanes rough = lanes_min(q - LONG_ROW, q * size_of(delta) - LONG_MOVE)
    cdef double deltas[4]
    cdef int lane
    if not lanes_sum(lanes_max(rough, lanes_all(0.0))) > 0:
        return delta
    lanes_store(deltas, delta)
    for lane in range(4):
        if lanes_at(rough, lane) > 0:
            deltas[lane] = -lanes_at(m, lane) - lanes_at(y, lane) * exact_logistic(
                lanes_at(-y * (p + q * m), lane), lanes_at(q, lane)
            )
    return lanes_collect(deltas)


cdef Lanes logistic_conjugates(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    return x_log_x(-y * slope) + x_log_x(1.0 + y * slope)


cdef Lanes logistic_shift_curvature(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    return size_of(slope) * (1.0 - size_of(slope))


LOGISTIC = loss_of_one_score(
    logistic_at, logistic_slopes, logistic_curvature_between, logistic_refined, logistic_conjugates,
    logistic_shift_curvature,
)
