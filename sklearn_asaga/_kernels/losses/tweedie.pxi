# Half the Tweedie deviance under a log link, for a power from 1 (Poisson) to 2 (gamma).
#
# With a = 2 - power and b = power - 1, which add up to 1, it is made of two terms:
#
#     rising = exp(a score)        falling = y exp(-b score)
#     slope = rising - falling     curvature = a rising + b falling
#
# Both equal level = y^a at the best score, log y. The curvature has no bound, but it changes by at
# most a times a rise of the slope, and b times a fall.

# Up to this size of x, exp(x) - 1 - x is summed as a series, since the difference would cancel.
cdef double SMALL_EXPONENT = 0.34
# An implicit step is solved exactly where q times the curvature is above the first of these, and
# its score moves by more than the second. Newton's steps are trusted up to the second too.
cdef double STIFF_ROW = 4.0, TRUSTED_MOVE = 0.5
# After a step of Newton's method of this length, a conjugate is exact to rounding.
cdef double LAST_CONJUGATE_MOVE = 1e-6


cdef inline Lanes rising_term(Lanes score, double power) noexcept nogil:
    return lanes_exp((2.0 - power) * score) if power < 2 else lanes_all(1.0)


cdef inline Lanes falling_term(Lanes score, Lanes y, double power) noexcept nogil:
    return y * lanes_exp((1.0 - power) * score) if power > 1 else y


cdef inline Lanes log_or_least(Lanes x) noexcept nogil:
    return lanes_log(lanes_max(lanes_all(DBL_MIN), x))


cdef inline Lanes level_of(Lanes y, Lanes best, double power) noexcept nogil:
    return lanes_if_positive(y, rising_term(best, power), y) if power > 1 else y


cdef inline Lanes above_tangent(Lanes term, Lanes level, Lanes miss, double rate) noexcept nogil:
    """(term - level (1 + rate miss)) / rate, for a term that is level exp(rate miss)."""
    if rate == 0:
        return lanes_all(0.0)
    cdef Lanes x = rate * miss
    return (1.0 / rate) * lanes_by_sign(
        size_of(x) - SMALL_EXPONENT, level * lanes_exp_tail(x), term - level * (1.0 + x)
    )


cdef Losses tweedie_at(Lanes score, Lanes y, const Form* form) noexcept nogil:
    cdef double a = 2.0 - form.power, b = form.power - 1.0
    cdef Lanes rising = rising_term(score, form.power), falling = falling_term(score, y, form.power)
    cdef Lanes best = log_or_least(y), level = level_of(y, best, form.power), miss = score - best
    cdef Losses at
    at.value = lanes_if_positive(
        y, above_tangent(rising, level, miss, a) + above_tangent(falling, level, -miss, b),
        rising * (1.0 / max(a, DBL_EPSILON)),
    )
    at.slope, at.curvature = rising - falling, a * rising + b * falling
    # Two bounds from below on the curvature at the slopes between 0 and this one.
    cdef Lanes size = size_of(at.slope)
    cdef Lanes least = a * lanes_min(rising, level) + b * lanes_min(falling, level)
    least = lanes_max(2.0 * least, size * lanes_by_sign(at.slope, lanes_all(b), lanes_all(a)))
    at.shrink_cost = size * (size / (least + TINY))
    return at


cdef Lanes tweedie_slopes(Lanes score, Lanes y, const Form* form) noexcept nogil:
    return rising_term(score, form.power) - falling_term(score, y, form.power)


cdef Lanes tweedie_curvature_between(
    Lanes score, Lanes slope, Lanes other, Lanes y, const Form* form
) noexcept nogil:
    cdef double a = 2.0 - form.power, b = form.power - 1.0
    cdef Lanes here = a * rising_term(score, form.power) + b * falling_term(score, y, form.power)
    return here + lanes_max(a * (other - slope), b * (slope - other))


cdef double exact_tweedie(double p, double q, double m, double y, double power) noexcept nogil:
    """The score z with l'(z) = m + (p - z) / q.

    Newton's method would crawl down an exponential, and overshoot up one. So the steps double until
    they have passed the root, and then bisect until it is near.
    """
    cdef double a = 2.0 - power, b = power - 1.0, low = -INFINITY, high = INFINITY
    cdef double z = p, reach = 1.0, rising, falling, move
    for _ in range(MOST_ITERATIONS):
        rising = lanes_at(rising_term(lanes_all(z), power), 0)
        falling = lanes_at(falling_term(lanes_all(z), lanes_all(y), power), 0)
        move = (q * (m - rising + falling) + p - z) / (1.0 + q * (a * rising + b * falling))
        if not fabs(move) > LAST_MOVE:
            return z + move
        low, high = (z, high) if move > 0 else (low, z)
        if fabs(move) > TRUSTED_MOVE:
            move, reach = copysign(reach, move), 2 * reach
        z = z + move if low < z + move < high else (low + high) / 2
    return z


cdef Lanes tweedie_refined(
    Lanes delta, Lanes p, Lanes q, Lanes m, Lanes y, const Form* form
) noexcept nogil:
    cdef Lanes rough = q * size_of(delta) - TRUSTED_MOVE
    cdef double deltas[4]
    cdef double own_p, own_q
    cdef int lane
    if not lanes_sum(lanes_max(rough, lanes_all(0.0))) > 0:
        return delta
    # The estimate is the change of the slope over 1 + q c.
    cdef Lanes change = size_of(tweedie_slopes(p, y, form) - m)
    rough = lanes_min(rough, change - (1 + STIFF_ROW) * size_of(delta))
    lanes_store(deltas, delta)
    for lane in range(4):
        if lanes_at(rough, lane) > 0:
            own_p, own_q = lanes_at(p, lane), lanes_at(q, lane)
            deltas[lane] = (
                own_p
                - exact_tweedie(own_p, own_q, lanes_at(m, lane), lanes_at(y, lane), form.power)
            ) / own_q
    return lanes_collect(deltas)


cdef Lanes miss_with_slope(Lanes ratio, double power) noexcept nogil:
    """The t with exp(a t) - exp(-b t) = ratio; NaN if there is none, or none was found."""
    cdef double a = 2.0 - power, b = power - 1.0
    cdef Lanes zero = lanes_all(0.0), rest, fading, move
    if a == 0 or b == 0:
        rest = 1.0 + (a - b) * ratio
        return lanes_by_sign(rest + DBL_MIN, lanes_all(NAN), (a - b) * log_or_least(rest))
    # In u = |t| it is up u = log(|ratio| + exp(-down u)), on which Newton's method rises safely.
    cdef Lanes up = lanes_by_sign(ratio, lanes_all(b), lanes_all(a)), down = 1.0 - up, u = zero
    for _ in range(MOST_ITERATIONS):
        fading = lanes_exp(-down * u)
        rest = size_of(ratio) + fading
        move = (lanes_log(rest) - up * u) * rest / (up * rest + down * fading)
        u = u + move
        if lanes_sum(size_of(move)) < LAST_CONJUGATE_MOVE:
            return lanes_by_sign(ratio, -u, u)
    return lanes_all(NAN)


cdef Lanes tweedie_conjugates(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    cdef Lanes best = log_or_least(y), level = level_of(y, best, form.power)
    cdef Lanes score = best + miss_with_slope(lanes_if_positive(y, slope / level, y), form.power)
    cdef Lanes conjugate = slope * score - tweedie_at(score, y, form).value
    return lanes_if_positive(
        y, lanes_if_positive(1.0 + size_of(score), conjugate, lanes_all(INFINITY)),
        (x_log_x(slope) - slope) * (1.0 / max(2.0 - form.power, DBL_EPSILON)),
    )


cdef Lanes tweedie_shift_curvature(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    """The curvature itself wherever the slopes have a bound, and elsewhere roughly."""
    cdef double a = 2.0 - form.power, b = form.power - 1.0
    cdef Lanes mixed = lanes_max(lanes_all(0.0), a * (y + slope) + b * (1.0 - slope))
    return lanes_if_positive(y, mixed, a * slope)


TWEEDIE = loss_of_one_score(
    tweedie_at, tweedie_slopes, tweedie_curvature_between, tweedie_refined, tweedie_conjugates,
    tweedie_shift_curvature,
)
