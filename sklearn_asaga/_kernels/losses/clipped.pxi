# The losses whose slope is clipped to an interval: hinges, quantiles, and Huber's.
#
# The *miss* is score - y, less the flat zone on either side of 0. Then
#
#     slope = clip(miss / width, lowest, highest),    loss = slope x miss - width x slope^2 / 2
#
# A width of 0 leaves a kink. For a one-sided loss y is -1 or 1, and no slope has y's sign.

# Stands in for a width of 0. A miss that is divided by it may overflow, and is then clipped.
cdef double NO_WIDTH = 1e-300
# Shrinking a clipped slope opens a gap in proportion, and not in the square. This multiple of its
# loss covers that for any shrinking that rounding can express.
cdef double CLIPPED_SHRINK_COST = 1e20
# A slope that belongs at an end of the interval may be rounded this share of it beyond.
cdef double SLOPE_ROUNDING = 1e-13
# Keeps the curvature of a row that sits on its kink finite in the steps' sums.
cdef double LARGEST_SECANT = 1e100


cdef inline Lanes lowest_slopes(Lanes y, const Form* form) noexcept nogil:
    cdef Lanes lowest = lanes_all(form.lowest)
    return lanes_by_sign(y, lanes_all(0.0), lowest) if form.one_sided else lowest


cdef inline Lanes highest_slopes(Lanes y, const Form* form) noexcept nogil:
    cdef Lanes highest = lanes_all(form.highest)
    return lanes_by_sign(y, highest, lanes_all(0.0)) if form.one_sided else highest


cdef inline Lanes clipped(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    return lanes_min(lanes_max(slope, lowest_slopes(y, form)), highest_slopes(y, form))


cdef inline Lanes room_of(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    """To the nearer end of the interval."""
    return lanes_min(slope - lowest_slopes(y, form), highest_slopes(y, form) - slope)


cdef inline Lanes miss_of(Lanes error, const Form* form) noexcept nogil:
    return error - lanes_min(lanes_max(error, lanes_all(-form.flat)), lanes_all(form.flat))


cdef Lanes clipped_slopes(Lanes score, Lanes y, const Form* form) noexcept nogil:
    return clipped(miss_of(score - y, form) * (1.0 / max(form.width, NO_WIDTH)), y, form)


cdef Losses clipped_at(Lanes score, Lanes y, const Form* form) noexcept nogil:
    cdef Lanes miss = miss_of(score - y, form), slope = clipped_slopes(score, y, form)
    cdef Lanes value = slope * (miss - (0.5 * form.width) * slope), zero = lanes_all(0.0)
    cdef Lanes room = room_of(slope, y, form)
    if form.flat:
        room = lanes_min(room, size_of(slope))
    return Losses(
        value=value, slope=slope,
        curvature=lanes_if_positive(room, lanes_all(1.0 / form.width if form.width else 0.0), zero),
        shrink_cost=lanes_if_positive(room, value, CLIPPED_SHRINK_COST * value),
    )


cdef Lanes clipped_curvature_between(
    Lanes score, Lanes slope, Lanes other, Lanes y, const Form* form
) noexcept nogil:
    """That of a parabola with the same gap between the two slopes. At a kink there is no bound."""
    cdef Lanes change = slope - other
    cdef Lanes gap = change * (score - y - (0.5 * form.width) * (slope + other))
    gap = gap - form.flat * (size_of(slope) - size_of(other))
    gap = lanes_max(2.0 * gap, (form.width + NO_WIDTH) * change * change)
    return lanes_min(change * change / (gap + DBL_MIN), lanes_all(LARGEST_SECANT))


cdef Lanes clipped_refined(
    Lanes delta, Lanes p, Lanes q, Lanes m, Lanes y, const Form* form
) noexcept nogil:
    return clipped(miss_of(p - y + q * m, form) / (q + max(form.width, NO_WIDTH)), y, form) - m


cdef Lanes clipped_conjugates(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    cdef Lanes room = room_of(slope, y, form) + SLOPE_ROUNDING * (form.highest - form.lowest)
    cdef Lanes value = slope * (y + (0.5 * form.width) * slope) + form.flat * size_of(slope)
    return lanes_by_sign(room, lanes_all(INFINITY), value)


cdef Lanes clipped_shift_curvature(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    cdef Lanes room = lanes_max(room_of(slope, y, form), lanes_all(0.0))
    return lanes_min(room, size_of(slope)) if form.flat or form.highest == INFINITY else room


CLIPPED = loss_of_one_score(
    clipped_at, clipped_slopes, clipped_curvature_between, clipped_refined, clipped_conjugates,
    clipped_shift_curvature,
)
