# Sums by column, in a fixed order, where the columns are too many for each worker to have a copy.
#
# Each worker owns a *band* of the columns. They work in turns. First each lists the entries of its
# next rows in its *outbox*, and sorts them by band. Then each adds up the entries of its own band,
# from one outbox after another. Nothing is atomic, and the order does not depend on the timing.

cdef enum:
    BAND_BITS = 3           # neighbouring columns, a cache line of doubles, are in one band
    TURN_ENTRIES = 8192     # that a worker lists in a turn: they stay in its cache

# Times 2^32: its multiples scatter neighbouring numbers evenly.
cdef uint32_t GOLDEN_RATIO = 0x9E3779B1


cdef struct BandEntry:
    uint32_t column
    uint32_t row
    double value


cdef struct Outbox:
    int64_t next_row
    int64_t findings    # the worker's, when it checks a matrix
    int64_t count
    BandEntry* listed
    BandEntry* by_band
    int64_t* ends       # of the bands among `by_band`


cdef struct Outboxes:
    int n_bands
    double* cells       # each worker's Outbox and its arrays, `size` apart
    int64_t size


cpdef inline uint32_t band_of(uint32_t column, uint32_t n_bands) noexcept nogil:
    return ((column >> BAND_BITS) * GOLDEN_RATIO >> 16) * n_bands >> 16


cdef inline Outbox* outbox_of(const Outboxes* boxes, int worker) noexcept nogil:
    return <Outbox*>(boxes.cells + worker * boxes.size)


cdef object make_outboxes(Outboxes* boxes, int n_bands, int64_t excess):
    """Return their memory, for the caller to keep. A turn may list `excess` more than its share."""
    cdef int64_t capacity = TURN_ENTRIES + excess, header = sizeof(Outbox) // 8 + n_bands
    cdef Outbox* box
    cdef int worker
    boxes.n_bands, boxes.size = n_bands, padded(header + 2 * capacity * sizeof(BandEntry) // 8)
    memory = allocate([n_bands * boxes.size])
    boxes.cells = writing(memory, 0)
    # In parallel, because the first write to each page of memory is slow.
    for worker in prange(n_bands, nogil=True, num_threads=n_bands, schedule="static"):
        box = outbox_of(boxes, worker)
        box.next_row = box.findings = box.count = 0
        box.ends, box.listed = <int64_t*>(box + 1), <BandEntry*>(<double*>box + header)
        box.by_band = box.listed + capacity
    return memory


cdef void sort_by_band(Outbox* outbox, uint32_t n_bands) noexcept nogil:
    """A counting sort, which keeps the order within a band. It empties the list."""
    cdef Outbox box = outbox[0]
    cdef int64_t at, total = 0
    cdef uint32_t band
    memset(box.ends, 0, n_bands * sizeof(int64_t))
    for at in range(box.count):
        box.ends[band_of(box.listed[at].column, n_bands)] += 1
    for band in range(n_bands):
        box.ends[band], total = total, total + box.ends[band]
    for at in range(box.count):
        band = band_of(box.listed[at].column, n_bands)
        box.by_band[box.ends[band]] = box.listed[at]
        box.ends[band] += 1
    outbox.count = 0


cdef inline int64_t entries_of_band(
    const Outboxes* boxes, int worker, int band, const BandEntry** entries
) noexcept nogil:
    """Point `entries` at those of a band in a worker's outbox; return their number."""
    cdef const Outbox* box = outbox_of(boxes, worker)
    cdef int64_t start = box.ends[band - 1] if band else 0
    entries[0] = box.by_band + start
    return box.ends[band] - start
