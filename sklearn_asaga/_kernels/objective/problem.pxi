# An objective as the kernels see it: rows, a loss and a penalty.

cpdef enum:
    MOST_LANES = 16  # problems: a slot's floats are then a cache line


cdef class Problem:
    """Without `targets`, the outputs are independent problems whose rows' values lie elsewhere."""

    cdef Matrix X
    cdef Loss loss
    cdef Penalty penalty
    cdef tuple arrays

    def __init__(
        self, Rows rows not None, CompiledLoss loss not None, int n_outputs,
        double largest_curvature, targets, double l1, double l2, bint positive, factors,
        l1_factors, offsets=None, form=(0.0,) * 6,
    ):
        cdef bint in_lanes = targets is None
        if loss.has_one_output != (n_outputs == 1 or in_lanes):
            raise ValueError(f"This loss cannot have {n_outputs} output(s).")
        if in_lanes and not 1 < n_outputs <= MOST_LANES:
            raise ValueError(f"The lanes hold 2 to {MOST_LANES} problems.")
        cdef Form own
        own.power, own.lowest, own.highest, own.flat, own.width, own.one_sided = form
        self.X, self.arrays = rows.X, (rows, targets, factors, l1_factors, offsets)
        self.loss = Loss(
            loss.formulas, n_outputs, padded_width(n_outputs, in_lanes), in_lanes,
            largest_curvature, own, reading(targets, self.X.n_rows),
            reading(offsets, self.X.n_rows * n_outputs),
        )
        self.penalty = Penalty(
            l1, l2, positive, reading(factors, self.X.n_slots), reading(l1_factors, self.X.n_slots)
        )


cpdef int padded_width(int n_outputs, bint in_lanes=False):
    """Classes are padded with zeros to whole lanes, and problems to whole vectors of floats."""
    return 1 if n_outputs == 1 else round_up(n_outputs, 8 if in_lanes and n_outputs > 4 else 4)


cdef inline void scores_to_slopes(
    const Loss* loss, int64_t i, double target, double* values
) noexcept nogil:
    """Of one row, in place. The scores are without its offsets."""
    add_offsets(loss, loss.offsets, i, values)
    if loss.width > 1:
        softmax(loss, values)
        subtract_label(loss, target, values)
    else:
        values[0] = lanes_at(
            loss.formulas.slopes_at(lanes_all(values[0]), lanes_all(target), &loss.form), 0
        )
