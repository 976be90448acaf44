# The state of the row methods, one record per slot, and the parallel passes over it.
#
# A record holds the slot's coefficients, their gradient sums, its penalty factor and its
# steps. Dense rows with one output keep each field in an array of its own instead.

cdef struct Layout:
    int64_t stride      # from one slot to the next
    int64_t sums        # offsets from a slot's first coefficient
    int64_t factor
    int64_t steps
    int64_t width
    # By slot, since a record has no room for them. NULL unless they differ from those of L2.
    const double* l1_factors


cdef Layout layout_of(int64_t n_slots, int64_t width, bint by_field) noexcept nogil:
    cdef Layout layout
    layout.width, layout.l1_factors = width, NULL
    layout.stride = 1 if by_field else (4 if width == 1 else 2 * width + 4)
    layout.sums = round_up(n_slots + 1, 4) if by_field else width
    layout.factor = 2 * layout.sums
    layout.steps = 3 * layout.sums if by_field else layout.factor + 1
    return layout


cdef inline int64_t layout_size(const Layout* layout, int64_t n_slots) noexcept nogil:
    """Doubles for n_slots records and a spare one of zeros, to which short rows are padded."""
    return 4 * layout.sums if layout.stride == 1 else (n_slots + 1) * layout.stride


cdef class Records:
    cdef object array, l1_factors
    cdef double* cells
    cdef Layout layout
    cdef int64_t n_slots
    cdef int team

    def __init__(self, int64_t n_slots, int64_t width, bint by_field, int n_threads):
        self.n_slots = n_slots
        self.layout = layout_of(n_slots, width, by_field)
        self.team = team_for(n_slots * width, n_threads)
        # Zeros are not touched before `load`, which runs on the threads.
        self.array = allocate([layout_size(&self.layout, n_slots) + DOUBLES_PER_LINE], zeros=True)
        self.cells = <double*>round_up(<int64_t>writing(self.array, 0), LINE)

    def load(self, values, bint sums=False, double multiple=0.0):
        """Set the coefficients or the gradient sums to `values`, or add a `multiple` of them."""
        cdef int64_t width = self.layout.width, stride = self.layout.stride, slot, k
        cdef const double* source = reading(values, self.n_slots * width)
        cdef double* field = self.cells + (self.layout.sums if sums else 0)
        for slot in prange(self.n_slots, nogil=True, num_threads=self.team, schedule="static"):
            for k in range(width):
                if multiple:
                    field[slot * stride + k] += multiple * source[slot * width + k]
                else:
                    field[slot * stride + k] = source[slot * width + k]

    def read(self, bint sums=False):
        """A copy of the coefficients, or of the gradient sums."""
        cdef Layout layout = self.layout
        out = allocate([self.n_slots, layout.width])
        cdef double* copy = writing(out, 0)
        cdef const double* field = self.cells + (layout.sums if sums else 0)
        cdef int64_t slot, k
        for slot in prange(self.n_slots, nogil=True, num_threads=self.team, schedule="static"):
            for k in range(layout.width):
                copy[slot * layout.width + k] = field[slot * layout.stride + k]
        return out

    def set_steps(self, Problem problem not None, scales, double step):
        """Give slot v the step `step` x scales[v], or without scales the papers' common one."""
        cdef Layout layout = self.layout
        cdef Penalty penalty = problem.penalty
        cdef const double* uses = problem.X.counts
        cdef const double* scale = reading(scales, self.n_slots)
        cdef int64_t slot, field
        cdef double mean_step
        cdef double* record
        cdef double* l1_factors = NULL
        if penalty.l1 > 0 and penalty.l1_factors != penalty.factors:
            if self.l1_factors is None:
                self.l1_factors = np.zeros(round_up(self.n_slots + 1, 4))
            l1_factors = writing(self.l1_factors, 0)
        self.layout.l1_factors = l1_factors
        for slot in prange(self.n_slots, nogil=True, num_threads=self.team, schedule="static"):
            record = self.cells + slot * layout.stride
            record[layout.factor] = packed_factor(penalty.factors, slot)
            if l1_factors != NULL:
                l1_factors[slot] = packed_factor(penalty.l1_factors, slot)
            if scale == NULL:
                record[layout.steps] = step / uses[slot]
            else:
                mean_step = step * scale[slot]
                mean_step = mean_step / (
                    uses[slot] + mean_step * penalty.l2 * penalty.factors[slot]
                )
                record[layout.steps] = pack_steps(mean_step * uses[slot], mean_step)
        # A diverged run leaves NaN in the padding.
        for slot in range(self.n_slots, layout.sums if layout.stride == 1 else self.n_slots + 1):
            for field in range(layout.width):
                self.cells[slot * layout.stride + field] = 0.0
                self.cells[slot * layout.stride + layout.sums + field] = 0.0

    def movement(self, previous, last_change, double momentum):
        """Measure the change since `previous`, in the metric of the steps, and update both arrays.

        Returns the squared length of what the steps added to `momentum` x the change before,
        and its cosine with that change.
        """
        cdef Layout layout = self.layout
        cdef double* point = writing(previous, self.n_slots * layout.width)
        cdef double* earlier = writing(last_change, self.n_slots * layout.width)
        cdef int64_t slot, k, cell
        cdef double length = 0.0, earlier_length = 0.0, product = 0.0, change, metric
        cdef const double* record
        for slot in prange(self.n_slots, nogil=True, num_threads=self.team, schedule="static"):
            record = self.cells + slot * layout.stride
            metric = 1.0 / record[layout.steps] if record[layout.steps] > TINY else 0.0
            for k in range(layout.width):
                cell = slot * layout.width + k
                change = record[k] - point[cell] - momentum * earlier[cell]
                length += metric * change * change
                product += metric * change * earlier[cell]
                earlier_length += metric * earlier[cell] * earlier[cell]
                earlier[cell] = record[k] - point[cell]
                point[cell] = record[k]
        return length, product / (sqrt(length) * sqrt(earlier_length) + TINY)
