# What the kernels need of a loss. Each loss has a file of its own beside this one.
#
# A loss of one score is six functions, each of four rows at once. A row's *slope* is the loss's
# derivative in its score. The kernels call them through pointers, so none asks which loss it has.
# A `Form` picks one of a family of losses. A score already includes its row's offset.
# A loss of several scores is the softmax.

cdef enum:
    # Of Newton's method in an implicit step. A probability that is too high falls by e an
    # iteration, and must fall to about 1 / q.
    MOST_ITERATIONS = 50

# Keeps rows that are all but certain from dominating the gradient variance.
cdef double LEAST_CURVATURE = 1e-3
# The linearised step moves no score by much more than 1, however wrong the row is. The other rows
# move a long row's scores by far more in an epoch, so that it would never catch up. It is solved
# exactly where q is above the first of these, and its scores move by more than the second.
cdef double LONG_ROW = 16.0, LONG_MOVE = 0.7
# Newton's error after a step of this length is about its square.
cdef double LAST_MOVE = 1e-3


cdef struct Form:
    # As in _problem/losses.py.
    double power, lowest, highest, flat, width
    bint one_sided


cdef struct Losses:
    Lanes value
    Lanes slope
    Lanes curvature
    # Scaling the slope by s in [0, 1] opens a Fenchel-Young gap of at most (1 - s)^2 x this.
    Lanes shrink_cost


ctypedef Losses (*LossesAt)(Lanes score, Lanes y, const Form* form) noexcept nogil
# The slopes alone, which are all that a step needs.
ctypedef Lanes (*SlopesAt)(Lanes score, Lanes y, const Form* form) noexcept nogil
# A bound on the curvature between `score`, where the loss has `slope`, and where it has `other`.
ctypedef Lanes (*CurvatureBetween)(
    Lanes score, Lanes slope, Lanes other, Lanes y, const Form* form
) noexcept nogil
# The delta for which m + delta = l'(p - q delta), given the estimate from that bound.
ctypedef Lanes (*Refined)(
    Lanes delta, Lanes p, Lanes q, Lanes m, Lanes y, const Form* form
) noexcept nogil
# The convex conjugate; infinite at a slope that the loss cannot have.
ctypedef Lanes (*Conjugates)(Lanes slope, Lanes y, const Form* form) noexcept nogil
# How far these slopes move for a small shift of the intercept. They must stay possible ones.
ctypedef Lanes (*ShiftCurvature)(Lanes slope, Lanes y, const Form* form) noexcept nogil


cdef struct Formulas:
    LossesAt losses_at
    SlopesAt slopes_at
    CurvatureBetween curvature_between
    Refined refined
    Conjugates conjugates
    ShiftCurvature shift_curvature


cdef struct Loss:
    Formulas formulas   # of a loss with one output
    int n_outputs
    int width           # n_outputs, rounded up to whole lanes unless it is 1
    bint in_lanes       # whether the outputs are independent problems, and not classes
    double largest_curvature
    Form form
    const double* targets
    const double* offsets   # rows x n_outputs, added to the scores; NULL for zeros


cdef class CompiledLoss:
    """A loss's formulas, for its Python class to hold."""

    cdef Formulas formulas
    cdef bint has_one_output


cdef CompiledLoss loss_of_one_score(
    LossesAt losses_at, SlopesAt slopes_at, CurvatureBetween curvature_between, Refined refined,
    Conjugates conjugates, ShiftCurvature shift_curvature,
):
    """All six are required: no loss falls back on the formula of another."""
    cdef CompiledLoss loss = CompiledLoss()
    loss.formulas = Formulas(
        losses_at, slopes_at, curvature_between, refined, conjugates, shift_curvature
    )
    loss.has_one_output = True
    return loss


cdef Lanes keep_estimate(
    Lanes delta, Lanes p, Lanes q, Lanes m, Lanes y, const Form* form
) noexcept nogil:
    """A `Refined` for a loss whose estimate is exact, or good enough."""
    return delta


cdef inline void add_offsets(
    const Loss* loss, const double* offsets, int64_t i, double* scores
) noexcept nogil:
    """To the scores of one row. `offsets` are the loss's own, or those in another order."""
    cdef int k
    for k in range(loss.n_outputs if offsets != NULL else 0):
        scores[k] += offsets[i * loss.n_outputs + k]


cdef inline Lanes x_log_x(Lanes x) noexcept nogil:
    return lanes_by_sign(
        x + DBL_MIN, lanes_all(INFINITY), x * lanes_log(lanes_max(x, lanes_all(DBL_MIN)))
    )
