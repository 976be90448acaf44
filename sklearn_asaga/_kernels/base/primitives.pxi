# The C headers, the one door through which NumPy's memory reaches a kernel, and teams of threads.

from cpython.buffer cimport (
    PyBUF_C_CONTIGUOUS, PyBUF_STRIDES, PyBUF_WRITABLE, PyBuffer_Release, PyObject_GetBuffer,
)
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport parallel, prange
from libc.float cimport DBL_EPSILON, DBL_MAX, DBL_MIN
from libc.math cimport INFINITY, NAN, copysign, exp, fabs, isnan, log, log1p, sqrt
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t, uint64_t
from libc.string cimport memcpy, memmove, memset

import math

import numpy as np


cdef extern from "base/platform.h" nogil:
    cpdef int openmp_version()
    cpdef int openmp_max_threads()
    cpdef bint can_end_team()
    cpdef bint end_team()
    cpdef bint avx2_supported()
    void prefetch(const void* address)
    void prefetch_once(const void* address)
    void prefetch_to_write(const void* address)
    int trailing_zeros(uint64_t bits)
    int floor_log2(uint64_t bits)
    void check_index(int64_t index, int64_t size)

cdef extern from "base/atomics.h" nogil:
    ctypedef struct Counter:
        int64_t value
    double shared_load(const double* cell)
    void shared_store(double* cell, double value)
    double shared_swap(double* cell, double value)
    bint shared_replace(double* cell, double* expected, double value)
    double shared_add(double* cell, double change)
    float shared_load_single(const float* cell)
    void shared_store_single(float* cell, float value)
    void shared_add_single(float* cell, float change)
    int64_t counter_read(Counter* counter)
    int64_t counter_claim(Counter* counter, int64_t amount)

cdef extern from "base/random.h" nogil:
    uint64_t random_bits(uint64_t key, uint64_t position)
    int64_t random_below(uint64_t key, uint64_t position, int64_t size)
    int64_t random_permuted(uint64_t key, uint64_t position, int64_t size)

cdef extern from "base/lanes.h" nogil:
    # Declared as a number so that Cython passes +, -, * and / through to the C compiler.
    ctypedef double Lanes
    ctypedef struct Cells:
        Lanes coef
        Lanes sums
        Lanes factor
        Lanes steps
        Lanes l1_factor
    Lanes lanes_of(double a, double b, double c, double d)
    Lanes lanes_all(double value)
    Lanes lanes_load(const double* source)
    void lanes_store(double* target, Lanes value)
    double lanes_at(Lanes value, int lane)
    double lanes_sum(Lanes value)
    Lanes lanes_widen(const float* source)
    void lanes_narrow(float* target, Lanes value)
    Lanes lanes_first(const double* source, int64_t count)
    void pack_offsets(uint32_t* target, const int32_t* slots, int64_t count, int32_t spare)
    Lanes lanes_by_sign(Lanes test, Lanes negative, Lanes otherwise)
    Lanes lanes_if_positive(Lanes test, Lanes positive, Lanes otherwise)
    Lanes lanes_min(Lanes a, Lanes b)
    Lanes lanes_max(Lanes a, Lanes b)
    Lanes lanes_sqrt(Lanes x)
    Lanes lanes_exp_tail(Lanes r)
    Lanes lanes_exp(Lanes x)
    Lanes lanes_log1p(Lanes x)
    Lanes lanes_log(Lanes x)
    double pack_steps(double first, double second)
    Lanes lanes_pack_steps(Lanes first, Lanes second)
    Lanes second_step(Lanes steps)
    Cells cells_gather(const double* records, const uint32_t* offsets)
    Cells cells_gather_constants(const double* records, const uint32_t* offsets)
    Cells cells_of_pairs(const double* a, const double* b, const double* c, const double* d)
    void store_pairs(double* records, Lanes coef, Lanes steps)
    void cells_scatter(double* records, const uint32_t* offsets, Lanes coef, Lanes sums)

cdef extern from "base/tiles.h" nogil:
    ctypedef struct Left:
        const double* cells
        int64_t down
        int64_t across
    void add_product(
        double* out, int64_t out_stride, Left left, const double* right, int64_t right_stride,
        int64_t height, int64_t width, int64_t depth, bint lower,
    )


cdef enum:
    # Entries x classes per thread between two looks at Ctrl-C: a fraction of a second.
    SLICE_WORK = 1 << 24
    # Slots per task in the passes over the model.
    SLOT_BLOCK = 4096
    # A pass over fewer cells ends before a sleeping thread has woken.
    FEWEST_PARALLEL_CELLS = 4 * SLOT_BLOCK
    LINE = 64  # bytes of a cache line
    DOUBLES_PER_LINE = LINE // 8
    HUGE_PAGE = 1 << 21
    # The CPU's own prefetcher follows a record beyond this many cells.
    PREFETCHED_CELLS = 64

# Keeps a divisor off zero, and changes no other.
cdef double TINY = 1e-300


cdef void* memory_of(object array, object dtype, int64_t size, bint write=False) except? NULL:
    """Address of a contiguous array that the caller keeps alive; NULL for None."""
    cdef Py_buffer view
    if array is None:
        return NULL
    if array.dtype != dtype or array.size < size:
        raise TypeError(f"A kernel needs an array of at least {size} {np.dtype(dtype)}.")
    PyObject_GetBuffer(array, &view, PyBUF_C_CONTIGUOUS | (PyBUF_WRITABLE if write else 0))
    cdef void* address = view.buf
    PyBuffer_Release(&view)
    return address


cdef const double* reading(object array, int64_t size) except? NULL:
    return <const double*>memory_of(array, np.float64, size)


cdef double* writing(object array, int64_t size) except? NULL:
    return <double*>memory_of(array, np.float64, size, True)


def allocate(shape, dtype=np.float64, bint zeros=False):
    """Like np.empty or np.zeros, with a large array placed on huge pages.

    NumPy asks Linux for them from 4 MiB on, and gets them only between 2 MiB boundaries. Small
    pages cost five times as much to touch first, and miss the TLB. They take only an array's last
    part, where that would leave most of a huge page empty.
    """
    n_bytes = np.dtype(dtype).itemsize * math.prod(shape)
    make = np.zeros if zeros else np.empty
    if n_bytes < HUGE_PAGE // 2:
        return make(shape, dtype)
    rounded = (n_bytes + HUGE_PAGE // 2) // HUGE_PAGE * HUGE_PAGE
    block = make(max(n_bytes, rounded) + HUGE_PAGE, np.uint8)
    start = <uint64_t>(-<int64_t>memory_of(block, np.uint8, 0)) % HUGE_PAGE
    return block[start:start + n_bytes].view(dtype).reshape(shape)


cdef inline int64_t round_up(int64_t size, int64_t multiple) noexcept nogil:
    return (size + multiple - 1) // multiple * multiple


cdef inline int64_t padded(int64_t size) noexcept nogil:
    """Doubles to set aside per thread so that no two threads write to one cache line."""
    return round_up(size, DOUBLES_PER_LINE) + 2 * DOUBLES_PER_LINE


cdef inline int64_t in_odd_lines(int64_t size) noexcept nogil:
    """A stride of doubles at which a matrix's rows do not evict each other from the cache."""
    return round_up(size, DOUBLES_PER_LINE) | DOUBLES_PER_LINE


cdef inline int64_t count_lines(int64_t n_bytes) noexcept nogil:
    return (n_bytes + LINE - 1) // LINE


cdef inline void prefetch_cells(const double* first, int64_t count) noexcept nogil:
    cdef int64_t line
    for line in range(count_lines(8 * min(count, PREFETCHED_CELLS))):
        prefetch_to_write(first + line * DOUBLES_PER_LINE)


cdef inline int64_t count_blocks(int64_t size) noexcept nogil:
    return (size + SLOT_BLOCK - 1) // SLOT_BLOCK


cdef inline int team_for(int64_t cells, int n_threads) noexcept nogil:
    """All threads or one: GNU OpenMP ends the threads that a smaller team leaves out."""
    return n_threads if cells > FEWEST_PARALLEL_CELLS else 1


cdef struct Claims:
    # The workers share the positions from `start` to `stop`, a chunk at a time.
    Counter cursor
    int64_t start
    int64_t stop
    int n_workers


cdef inline bint claim(Claims* claims, int64_t chunk, int64_t* first, int64_t* last) noexcept nogil:
    """Take the next chunk that is free, so that no worker waits for a slow one."""
    first[0] = counter_claim(&claims.cursor, chunk)
    last[0] = min(first[0] + chunk, claims.stop)
    return first[0] < claims.stop


cdef inline bint next_fixed_chunk(
    const Claims* claims, int worker, int64_t chunk, int64_t* first, int64_t* last
) noexcept nogil:
    """Take every n_workers-th chunk, so that a sum has the same terms in the same order each time.

    `first` is -1 before the first call.
    """
    if first[0] < 0:
        first[0] = claims.start + worker * chunk
    else:
        first[0] += claims.n_workers * chunk
    last[0] = min(first[0] + chunk, claims.stop)
    return first[0] < claims.stop


ctypedef void (*Work)(void* job, int worker) noexcept nogil


cdef int run_team(
    Work work, void* job, Claims* claims, int n_workers, int64_t stop, int64_t slice_size,
    int64_t start=0,
) except -1:
    """Share the positions from `start` to `stop` out, and look for Ctrl-C after each slice."""
    cdef int64_t first
    cdef int worker
    claims.n_workers = n_workers
    for first in range(start, stop, slice_size):
        claims.cursor.value = claims.start = first
        claims.stop = min(first + slice_size, stop)
        for worker in prange(n_workers, nogil=True, num_threads=n_workers, schedule="static"):
            work(job, worker)
        PyErr_CheckSignals()
    return 0


cdef inline void copy_doubles(double* target, const double* source, int64_t count) noexcept nogil:
    if count == 4:
        lanes_store(target, lanes_load(source))
    else:
        memcpy(target, source, count * sizeof(double))


cdef inline void add_lanes(double* sums, Lanes terms) noexcept nogil:
    lanes_store(sums, lanes_load(sums) + terms)


cdef inline Lanes lanes_collect(const double* cells) noexcept nogil:
    """For values that were just stored one by one, which a single wide load would wait for."""
    return lanes_of(cells[0], cells[1], cells[2], cells[3])


cdef inline Lanes some_lanes(const double* cells, int count) noexcept nogil:
    """Zeros follow the first `count`."""
    if count == 4:
        return lanes_load(cells)
    return lanes_of(cells[0], cells[1] if count > 1 else 0.0, cells[2] if count > 2 else 0.0, 0.0)


cdef inline Lanes of_slots(const double* first, int count, bint has_classes) noexcept nogil:
    """A number for each of `count` slots or, where the lanes are classes, one slot's in all."""
    return lanes_all(first[0]) if has_classes else some_lanes(first, count)


cdef inline Lanes lanes_counting(int64_t first) noexcept nogil:
    return lanes_of(0.0, 1.0, 2.0, 3.0) + <double>first


cdef inline Lanes lanes_shared(const double* cells) noexcept nogil:
    return lanes_of(
        shared_load(cells), shared_load(cells + 1), shared_load(cells + 2), shared_load(cells + 3)
    )


cdef inline void lanes_share(double* cells, Lanes values) noexcept nogil:
    cdef int lane
    for lane in range(4):
        shared_store(cells + lane, lanes_at(values, lane))
