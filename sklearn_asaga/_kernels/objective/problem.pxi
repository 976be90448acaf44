# An objective as the kernels see it: rows, a loss and a penalty.

cdef class Problem:
    cdef Matrix X
    cdef Loss loss
    cdef Penalty penalty
    cdef tuple arrays

    def __init__(
        self, Rows rows not None, LossKind kind, int n_outputs, double largest_curvature, targets,
        double l1, double l2, bint positive, factors,
    ):
        has_formula = not isnan(lanes_at(losses_at(kind, lanes_all(0.0), lanes_all(1.0)).value, 0))
        if not (n_outputs > 1 if kind == SOFTMAX else n_outputs == 1 and has_formula):
            raise ValueError(f"No kernel computes loss {<int>kind} with {n_outputs} output(s).")
        self.X, self.arrays = rows.X, (rows, targets, factors)
        self.loss = Loss(
            kind, n_outputs, padded_width(n_outputs), largest_curvature,
            reading(targets, self.X.n_rows),
        )
        self.penalty = Penalty(l1, l2, positive, reading(factors, self.X.n_slots))


cpdef int padded_width(int n_outputs):
    """Classes are padded with zeros to whole lanes."""
    return 1 if n_outputs == 1 else round_up(n_outputs, 4)
