# Copying a matrix of any layout into rows.

cdef enum:
    # A tile's lines, as they are read and as they are written, stay in the first cache.
    TILE_ROWS = 64
    TILE_COLUMNS = 8


cdef void copy_band(const Py_buffer* source, int64_t first, char* target) noexcept nogil:
    cdef int64_t last = min(first + TILE_ROWS, source.shape[0]), n_columns = source.shape[1]
    cdef int64_t down = source.strides[0], across = source.strides[1], tile, i, j
    cdef const char* cells = <const char*>source.buf
    for tile in range((n_columns + TILE_COLUMNS - 1) // TILE_COLUMNS):
        for i in range(first, last):
            for j in range(tile * TILE_COLUMNS, min((tile + 1) * TILE_COLUMNS, n_columns)):
                if source.itemsize == 8:
                    memcpy(target + 8 * (i * n_columns + j), cells + i * down + j * across, 8)
                else:
                    memcpy(target + 4 * (i * n_columns + j), cells + i * down + j * across, 4)


def copy_into_rows(source, target, int n_threads):
    """`target` is C-ordered, and like `source` of float64 or float32; return it."""
    if source.ndim != 2 or source.shape != target.shape or source.dtype not in ("f8", "f4"):
        raise TypeError("A kernel needs two matrices of floats of one shape.")
    cdef char* cells = <char*>memory_of(target, source.dtype, source.size, True)
    cdef int64_t n_bands = (len(source) + TILE_ROWS - 1) // TILE_ROWS, band
    cdef int team = team_for(source.size // 16, n_threads)
    cdef Py_buffer view
    PyObject_GetBuffer(source, &view, PyBUF_STRIDES)
    for band in prange(n_bands, nogil=True, num_threads=team, schedule="static"):
        copy_band(&view, band * TILE_ROWS, cells)
    PyBuffer_Release(&view)
    return target


def copy_of(array, int n_threads, out=None):
    """Of a C-ordered array, as doubles. The threads share the page faults too."""
    out = allocate(array.shape) if out is None else out
    cdef int64_t size = array.size, at
    cdef const double* source = cells_of(array, size, False)
    cdef double* target = writing(out, size)
    cdef bint single = array.dtype == np.float32
    for at in prange(size, nogil=True, num_threads=team_for(size, n_threads), schedule="static"):
        target[at] = (<const float*>source)[at] if single else source[at]
    return out


cdef void fill(double* cells, int64_t size, double value, int n_threads) noexcept nogil:
    cdef int64_t cell
    for cell in prange(size, num_threads=team_for(size, n_threads), schedule="static"):
        cells[cell] = value


def filled(shape, double value, int n_threads):
    """Like np.full, on threads and huge pages."""
    out = allocate(shape)
    fill(writing(out, 0), out.size, value, n_threads)
    return out


cdef void spread_of_block(const double* values, int64_t size, double* out) noexcept nogil:
    cdef double total = 0.0, least = INFINITY, most = 0.0
    cdef int64_t at
    for at in range(size):
        total, most = total + values[at], max(most, values[at])
        least = min(least, values[at] if values[at] > 0 else INFINITY)
    out[0], out[1], out[2] = total, least, most


def spread_of(array, int n_threads):
    """Of values that are not negative: their sum, the least positive one, and the greatest."""
    cdef int64_t size = array.size, n_blocks = count_blocks(size), block
    cdef const double* values = reading(array, size)
    blocks = np.empty((n_blocks, 3))
    cdef double* out = writing(blocks, 0)
    cdef double total = 0.0, least = INFINITY, most = 0.0
    cdef int team = team_for(size, n_threads)
    for block in prange(n_blocks, nogil=True, num_threads=team, schedule="static"):
        spread_of_block(
            values + block * SLOT_BLOCK, min(SLOT_BLOCK, size - block * SLOT_BLOCK), out + 3 * block
        )
    for block in range(n_blocks):
        total += out[3 * block]
        least, most = min(least, out[3 * block + 1]), max(most, out[3 * block + 2])
    return total, least, most
