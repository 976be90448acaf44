# The formulas of each loss. Classifiers' targets are -1 or 1, or a class index.

cdef enum:
    LOGISTIC = 0
    SQUARED = 1
    SQUARED_HINGE = 2
    SOFTMAX = 3


cdef struct Loss:
    int kind
    int n_outputs
    int width           # n_outputs, rounded up to whole lanes unless it is 1
    const double* targets


cdef struct Losses:
    # Four rows of a loss with one output.
    Lanes value
    Lanes slope
    Lanes curvature
    # Scaling the slope by s in [0, 1] opens a Fenchel-Young gap of at most (1 - s)^2 x this.
    Lanes shrink_cost


cdef Loss loss_of(object problem) except *:
    cdef Loss loss
    loss.kind = problem.loss.kind
    loss.n_outputs = problem.loss.n_outputs
    loss.width = problem.width
    loss.targets = reading(problem.targets, problem.design.n_rows)
    return loss


cdef inline double slope_at(int kind, double score, double target) noexcept nogil:
    if kind == LOGISTIC:
        # An overflow to infinity gives the right limit, 0.
        return -target / (1.0 + exp(target * score))
    if kind == SQUARED:
        return score - target
    return -2.0 * target * max(1.0 - target * score, 0.0)


cdef inline double curvature_between(int kind, double slope, double other) noexcept nogil:
    """The loss's largest curvature between the points where it has these two slopes."""
    cdef double nearest_half
    if kind == LOGISTIC:
        nearest_half = min(max(fabs(slope), fabs(other)), max(min(fabs(slope), fabs(other)), 0.5))
        return nearest_half * (1.0 - nearest_half)
    return 1.0 if kind == SQUARED else 2.0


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
    else:
        miss = lanes_max(zero, one - margin)
        at.value = miss * miss
        at.slope = -2.0 * targets * miss
        at.curvature = lanes_by_sign(margin - one, one + one, zero)
        at.shrink_cost = at.value
    return at


cdef inline double softmax(const Loss* loss, double* scores) noexcept nogil:
    """Turn scores into probabilities, zero in the padding; return the log of the normaliser."""
    cdef int k
    cdef Lanes top = lanes_all(-INFINITY), total = lanes_all(0.0), powers
    for k in range(loss.n_outputs, loss.width):
        scores[k] = -INFINITY
    for k in range(0, loss.width, 4):
        top = lanes_max(top, lanes_load(scores + k))
    cdef double largest = max(
        max(lanes_at(top, 0), lanes_at(top, 1)), max(lanes_at(top, 2), lanes_at(top, 3))
    )
    for k in range(0, loss.width, 4):
        powers = lanes_exp(lanes_load(scores + k) - largest)
        total = total + powers
        lanes_store(scores + k, powers)
    cdef double normaliser = lanes_sum(total)
    for k in range(0, loss.width, 4):
        lanes_store(scores + k, lanes_load(scores + k) * (1.0 / normaliser))
    for k in range(loss.n_outputs, loss.width):
        scores[k] = 0.0
    return largest + log(normaliser)


cdef inline void subtract_label(const Loss* loss, int label, double* values) noexcept nogil:
    """Probabilities to slopes. Summing the others keeps the digits that p - 1 would lose."""
    cdef Lanes others = lanes_all(0.0)
    cdef int k
    values[label] = 0.0
    for k in range(0, loss.width, 4):
        others = others + lanes_load(values + k)
    values[label] = -lanes_sum(others)


cdef inline void scores_to_slopes(const Loss* loss, int64_t i, double* values) noexcept nogil:
    if loss.kind == SOFTMAX:
        softmax(loss, values)
        subtract_label(loss, <int>loss.targets[i], values)
    else:
        values[0] = slope_at(loss.kind, values[0], loss.targets[i])
