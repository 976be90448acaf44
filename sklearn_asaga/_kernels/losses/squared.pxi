# (score - y)^2 / 2.

cdef Lanes squared_slopes(Lanes score, Lanes y, const Form* form) noexcept nogil:
    return score - y


cdef Losses squared_at(Lanes score, Lanes y, const Form* form) noexcept nogil:
    cdef Lanes slope = score - y, value = 0.5 * slope * slope
    return Losses(value=value, slope=slope, curvature=lanes_all(1.0), shrink_cost=value)


cdef Lanes squared_curvature_between(
    Lanes score, Lanes slope, Lanes other, Lanes y, const Form* form
) noexcept nogil:
    return lanes_all(1.0)


cdef Lanes squared_conjugates(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    return slope * (0.5 * slope + y)


cdef Lanes squared_shift_curvature(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    return lanes_all(1.0)


SQUARED = loss_of_one_score(
    squared_at, squared_slopes, squared_curvature_between, keep_estimate, squared_conjugates,
    squared_shift_curvature,
)
