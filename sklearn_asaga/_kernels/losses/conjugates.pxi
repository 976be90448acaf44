# Remembered slopes as a dual point: moved as an intercept would move them, and their conjugates.

cdef inline Lanes shift_curvature(int kind, Lanes slope) noexcept nogil:
    """By how much a shift moves these slopes. A small one keeps them within the loss's."""
    if kind == LOGISTIC:
        return size_of(slope) * (1.0 - size_of(slope))
    return size_of(slope) if kind == SQUARED_HINGE else lanes_all(1.0)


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


cdef inline Lanes x_log_x(Lanes x) noexcept nogil:
    return lanes_by_sign(
        x + DBL_MIN, lanes_all(INFINITY), x * lanes_log(lanes_max(x, lanes_all(DBL_MIN)))
    )


cdef inline Lanes conjugates(int kind, Lanes slope, Lanes target) noexcept nogil:
    """Of four rows with one output. Infinity, as for other losses, bounds nothing."""
    if kind == LOGISTIC:
        return x_log_x(-target * slope) + x_log_x(1.0 + target * slope)
    if kind == SQUARED:
        return slope * (0.5 * slope + target)
    if kind == SQUARED_HINGE:
        return lanes_by_sign(
            DBL_MIN - target * slope, lanes_all(INFINITY), slope * (0.25 * slope + target)
        )
    return lanes_all(INFINITY)


cdef inline double softmax_conjugate(
    int64_t width, const double* chances, double label, double scale
) noexcept nogil:
    """At `scale` times the slopes that these probabilities have."""
    cdef Lanes total = lanes_all(0.0)
    cdef int64_t k
    for k in range(0, width, 4):
        total = total + x_log_x(scale * lanes_load(chances + k) + (1 - scale) * is_label(k, label))
    return lanes_sum(total)
