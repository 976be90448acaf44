# max(0, 1 - y score)^2, where y is -1 or 1.

cdef inline Losses squared_hinge_at(Lanes score, Lanes y, const Form* form) noexcept nogil:
    cdef Losses at
    cdef Lanes margin = score * y, zero = lanes_all(0.0), miss = lanes_max(zero, 1.0 - margin)
    at.value = at.shrink_cost = miss * miss
    at.slope = -2.0 * y * miss
    at.curvature = lanes_by_sign(margin - 1.0, lanes_all(2.0), zero)
    return at


cdef Lanes squared_hinge_slopes(Lanes score, Lanes y, const Form* form) noexcept nogil:
    return squared_hinge_at(score, y, form).slope


cdef Lanes squared_hinge_curvature_between(
    Lanes score, Lanes slope, Lanes other, Lanes y, const Form* form
) noexcept nogil:
    return lanes_all(2.0)


cdef Lanes squared_hinge_refined(
    Lanes delta, Lanes p, Lanes q, Lanes m, Lanes y, const Form* form
) noexcept nogil:
    """Beyond the hinge the slope is 0, so the estimate cannot tell how far beyond a row is."""
    cdef Lanes slack = lanes_max(lanes_all(0.0), 1.0 - y * (p + q * m))
    return -2.0 * y * slack / (1.0 + 2.0 * q) - m


cdef Lanes squared_hinge_conjugates(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    return lanes_by_sign(DBL_MIN - y * slope, lanes_all(INFINITY), slope * (0.25 * slope + y))


cdef Lanes squared_hinge_shift_curvature(Lanes slope, Lanes y, const Form* form) noexcept nogil:
    return size_of(slope)


SQUARED_HINGE = loss_of_one_score(
    squared_hinge_at, squared_hinge_slopes, squared_hinge_curvature_between, squared_hinge_refined,
    squared_hinge_conjugates, squared_hinge_shift_curvature,
)
