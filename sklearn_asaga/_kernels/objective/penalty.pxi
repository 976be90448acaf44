# The proximal steps of the weighted elastic net. See _problem/penalty.py.
#
# The stochastic engines have no room in a record to say whether its slot must stay positive. So
# that is kept in the sign bit of another field, which only the functions here read or write.

cdef struct Penalty:
    double l1
    double l2
    bint positive           # for all slots but the intercept
    const double* factors   # of L2
    const double* l1_factors


cdef inline bint is_smooth(const Penalty* penalty) noexcept nogil:
    return not (penalty.l1 > 0 or penalty.positive)


cdef inline double soft_threshold(double value, double threshold, bint positive) noexcept nogil:
    if positive:
        return max(value - threshold, 0.0)
    return value - min(max(value, -threshold), threshold)


# The lock-free engine keeps a slot's factor, with a negative sign where there is no bound.

cdef inline double packed_factor(const double* factors, int64_t slot) noexcept nogil:
    return fabs(factors[slot]) if slot else -0.0


cdef inline Lanes prox(const Penalty* penalty, Lanes z, Lanes step, Lanes factor) noexcept nogil:
    """`factor` is that of L1, from `packed_factor`."""
    cdef Lanes threshold = step * (penalty.l1 * factor)
    z = z - lanes_min(threshold, lanes_max(-threshold, z))
    if penalty.positive:
        return lanes_by_sign(factor, z, lanes_max(lanes_all(0.0), z))
    return z


# The synchronous engine keeps a slot's threshold, with a negative sign where there is a bound. It
# also keeps u, the coefficient before its prox.

cdef inline Lanes packed_threshold(const Penalty* penalty, Lanes size, Lanes slots) noexcept nogil:
    return lanes_by_sign(0.5 - slots, -size, size) if penalty.positive else size


cdef inline Vector held_back(Vector u, Vector threshold) noexcept nogil:
    """u - prox(u)."""
    cdef Vector lowest = by_sign(threshold, all_lanes(-INFINITY, &u), -threshold)
    return lesser(size_of(threshold), greater(lowest, u))


cdef inline Vector beyond_threshold(Vector u, Vector move, Vector threshold) noexcept nogil:
    """Negative where prox(u) stays 0 after any change of u that is up to `move` long."""
    return by_sign(threshold, u, size_of(u)) + move - size_of(threshold)


cdef inline Vector before_prox(Vector w, Vector threshold, Vector preferred) noexcept nogil:
    """A u whose prox is w. Where w is 0 there are many, and it is the nearest to `preferred`."""
    cdef Vector outwards = by_sign(w, -size_of(threshold), size_of(threshold))
    return w + by_sign(all_lanes(0.0, &w) - size_of(w), outwards, held_back(preferred, threshold))
