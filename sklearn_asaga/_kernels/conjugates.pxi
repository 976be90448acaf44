# Remembered slopes as a dual point: moved as an intercept would move them, and their conjugates.

cdef inline double shift_slope(int kind, double* slope, double shift) noexcept nogil:
    """Add shift x a curvature that keeps a small shift within the loss's slopes; return that."""
    cdef double size = fabs(slope[0]), curvature = 1.0
    if kind == LOGISTIC:
        curvature = size * (1.0 - size)
    elif kind == SQUARED_HINGE:
        curvature = size
    slope[0] += shift * curvature
    return curvature


cdef inline void shifted_chances(
    int64_t width, const double* slopes, double label, const double* shift, double* chances
) noexcept nogil:
    cdef int64_t k
    cdef Lanes chance, total = lanes_all(0.0), mean = total
    for k in range(0, width, 4):
        chance = lanes_max(lanes_load(slopes + k) + is_label(k, label), lanes_all(0.0))
        lanes_store(chances + k, chance)
        total, mean = total + chance, mean + chance * lanes_load(shift + k)
    cdef double scale = 1.0 / lanes_sum(total), level = 1.0 - scale * lanes_sum(mean)
    for k in range(0, width, 4):
        lanes_store(chances + k, scale * lanes_load(chances + k) * (level + lanes_load(shift + k)))


cdef inline double x_log_x(double x) noexcept nogil:
    return x * log(x) if x > 0 else (0.0 if x == 0 else INFINITY)


cdef inline double conjugate(const Loss* loss, const double* values, double target) noexcept nogil:
    """At a slope, or the softmax's probabilities. Infinity, as for other losses, bounds nothing."""
    cdef double slope = values[0], total = 0.0
    cdef int k
    if loss.kind == SOFTMAX:
        for k in range(loss.n_outputs):
            total += x_log_x(values[k])
        return total
    if loss.kind == LOGISTIC:
        return x_log_x(-target * slope) + x_log_x(1.0 + target * slope)
    if loss.kind == SQUARED:
        return slope * (0.5 * slope + target)
    if loss.kind == SQUARED_HINGE and target * slope <= 0:
        return slope * (0.25 * slope + target)
    return INFINITY
