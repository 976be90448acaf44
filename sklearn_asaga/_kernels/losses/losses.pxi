# The formulas of each loss. Classifiers' targets are -1 or 1, or a class index.

cpdef enum LossKind:
    LOGISTIC
    SQUARED
    SQUARED_HINGE
    SOFTMAX


cdef struct Loss:
    int kind
    int n_outputs
    int width           # n_outputs, rounded up to whole lanes unless it is 1
    double largest_curvature
    const double* targets


cdef struct Losses:
    # Four rows of a loss with one output.
    Lanes value
    Lanes slope
    Lanes curvature
    # Scaling the slope by s in [0, 1] opens a Fenchel-Young gap of at most (1 - s)^2 x this.
    Lanes shrink_cost


cdef inline Losses losses_at(int kind, Lanes scores, Lanes targets) noexcept nogil:
    cdef Losses at
    cdef Lanes margin = scores * targets, zero = lanes_all(0.0), one = lanes_all(1.0)
    cdef Lanes small, share, miss
    if kind == LOGISTIC:
        small = lanes_exp(lanes_min(margin, -margin))
        share = one / (one + small)
        at.value = lanes_log1p(small) - lanes_min(zero, margin)
        at.slope = -targets * lanes_by_sign(margin, share, small * share)
        at.curvature = small * share * share
        at.shrink_cost = lanes_by_sign(margin, one / small, small)
    elif kind == SQUARED:
        at.slope = scores - targets
        at.value = 0.5 * at.slope * at.slope
        at.curvature = one
        at.shrink_cost = at.value
    elif kind == SQUARED_HINGE:
        miss = lanes_max(zero, one - margin)
        at.value = miss * miss
        at.slope = -2.0 * targets * miss
        at.curvature = lanes_by_sign(margin - one, one + one, zero)
        at.shrink_cost = at.value
    else:
        # Problem refuses a kind that ends here.
        at.value = at.slope = at.curvature = at.shrink_cost = lanes_all(NAN)
    return at


cdef inline Lanes curvature_between(const Loss* loss, Lanes slope, Lanes other) noexcept nogil:
    """A bound on the curvature between the points where the loss has these two slopes."""
    if loss.kind != LOGISTIC:
        return lanes_all(loss.largest_curvature)
    slope = lanes_max(slope, -slope)
    other = lanes_max(other, -other)
    cdef Lanes nearest_half = lanes_min(
        lanes_max(slope, other), lanes_max(lanes_min(slope, other), lanes_all(0.5))
    )
    return nearest_half * (1.0 - nearest_half)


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


cdef inline void scores_to_slopes(const Loss* loss, double target, double* values) noexcept nogil:
    if loss.kind == SOFTMAX:
        softmax(loss, values)
        subtract_label(loss, target, values)
    else:
        values[0] = lanes_at(losses_at(loss.kind, lanes_all(values[0]), lanes_all(target)).slope, 0)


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
