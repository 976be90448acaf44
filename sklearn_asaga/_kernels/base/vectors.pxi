# Code that is written once for a `Vector`, and compiled for each of its three kinds.
#
# A *cell* is one slot's number for one class or problem. It is a double, or a float where the
# arrays are `single`. Pointers to cells are typed as doubles either way, and count in *words* of
# eight bytes.

cdef extern from "base/vectors.h" nogil:
    # Cython tells the kinds apart by these numbers, which the C compiler never sees.
    ctypedef float EightSingles
    ctypedef long double Singles
    Singles four_all(float value)
    EightSingles eight_all(float value)
    Lanes vector_min(Lanes a, Lanes b)
    Lanes vector_max(Lanes a, Lanes b)
    Lanes vector_by_sign(Lanes test, Lanes negative, Lanes otherwise)
    Lanes vector_from(Lanes values, int lane, const void* kind)

ctypedef fused Vector:
    Lanes
    Singles
    EightSingles


cdef inline Vector lesser(Vector a, Vector b) noexcept nogil:
    return vector_min(a, b)


cdef inline Vector greater(Vector a, Vector b) noexcept nogil:
    return vector_max(a, b)


cdef inline Vector by_sign(Vector test, Vector negative, Vector otherwise) noexcept nogil:
    return vector_by_sign(test, negative, otherwise)


cdef inline Vector size_of(Vector value) noexcept nogil:
    return greater(value, -value)


cdef inline Vector from_lane(Lanes values, int lane, Vector* kind) noexcept nogil:
    """That lane's value in all lanes. Only the type of `kind` counts."""
    return vector_from(values, lane, kind)


cdef inline Vector all_lanes(double value, Vector* kind) noexcept nogil:
    return from_lane(lanes_all(value), 0, kind)


cdef inline Vector from_cell(const double* cells, int at, Vector* kind) noexcept nogil:
    """One cell in all lanes."""
    if Vector is Lanes:
        return lanes_all(cells[at])
    elif Vector is Singles:
        return four_all((<const float*>cells)[at])
    else:
        return eight_all((<const float*>cells)[at])


cdef inline Lanes four_cells(const double* cells, int64_t first, bint single) noexcept nogil:
    return lanes_widen(<const float*>cells + first) if single else lanes_load(cells + first)


cdef inline void store_cells(double* cells, int64_t first, Lanes value, bint single) noexcept nogil:
    if single:
        lanes_narrow(<float*>cells + first, value)
    else:
        lanes_store(cells + first, value)


cdef inline double vector_sum(Vector value) noexcept nogil:
    cdef const double* cells = <const double*>&value
    if Vector is EightSingles:
        return lanes_sum(four_cells(cells, 0, True) + four_cells(cells, 4, True))
    else:
        return lanes_sum(four_cells(cells, 0, Vector is Singles))


cdef inline Lanes four_shared(const double* cells, int64_t first, bint single) noexcept nogil:
    cdef const float* own = <const float*>cells + first
    if not single:
        return lanes_shared(cells + first)
    return lanes_of(
        shared_load_single(own), shared_load_single(own + 1), shared_load_single(own + 2),
        shared_load_single(own + 3),
    )


cdef inline void share_four(double* cells, int64_t first, Lanes value, bint single) noexcept nogil:
    cdef int lane
    if not single:
        lanes_share(cells + first, value)
    for lane in range(4 * single):
        shared_store_single(<float*>cells + first + lane, lanes_at(value, lane))


cdef inline void add_to_shared(
    double* cells, int64_t at, double change, bint single
) noexcept nogil:
    if single:
        shared_add_single(<float*>cells + at, change)
    else:
        shared_add(cells + at, change)


cdef double* cells_of(array, int64_t size, bint write) except? NULL:
    """Of an array of floats or doubles."""
    dtype = np.float32 if array.dtype == np.float32 else np.float64
    return <double*>memory_of(array, dtype, size, write)
