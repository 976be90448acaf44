# Sparse rows, shuffled once and dealt into hands: one for each worker in each round.
#
# An entry names a record in its worker's copy of the model. A copy holds the frequent slots, a
# spare record for the padding, and a *tray*: a record for each of the hand's other slots, which
# that slot's owner fills before the round and reads after it. Rows of a hand that share a slot
# share its record. With one each they would all correct the same error, in every epoch.

cdef enum:
    # Slots are owned in turn, so many at a time: a cache line of each array of the model.
    OWNED_SLOTS = 8
    # Records of a tray that lie together and have one owner: four cache lines, with one output.
    TRAY_RUN = 16
    # Entries that may be read beyond the last, to prefetch their records.
    ENTRIES_AHEAD = 48


cdef struct Deal:
    int n_workers
    double per_worker           # 1 / n_workers
    int n_rounds
    int64_t n_copied            # slots; the spare record follows them
    bint has_trays              # whether there are other slots
    # Hand number worker x n_rounds + round has the positions from its bound to the next.
    const int64_t* bounds
    int64_t* starts             # of the entries, at position + hand
    double* targets             # this and the next: by position
    double* weights             # NULL for ones
    char* records               # each entry's, in `record_bytes`, lowest byte first
    char* values
    int record_bytes
    int value_bytes             # 0 if all values are 1
    bint borrows                # whether they stay in X, and are read from there row by row
    const int32_t* order        # the row at each position
    int32_t* tray_slots         # by hand, and within it by owner
    int64_t* tray_starts        # n_workers + 1 for each hand


cdef struct Dealing:
    Deal deal
    Matrix X
    const double* targets
    const int64_t* room         # entries before each position, at most
    int64_t* fullest            # each hand's most records of one owner
    double* scratch
    int64_t scratch_size
    int index_bits
    Claims claims
    Counter trays_used


# What lies an even number of lines apart can use only some of a cache's sets. So an owner's lines
# of slots, and its runs in a tray, are an odd number apart.

cdef inline int32_t laps_in(const Deal* deal, int32_t lines) noexcept nogil:
    """lines // n_workers, without a division."""
    return <int32_t>((lines + 0.5) * deal.per_worker)


cdef inline int owner_of(const Deal* deal, int64_t slot) noexcept nogil:
    cdef int32_t line = slot // OWNED_SLOTS
    if not deal.n_workers & 1:
        line += laps_in(deal, line)
    return line - laps_in(deal, line) * deal.n_workers


cdef inline int64_t owned_line(const Deal* deal, int owner, int64_t lap) noexcept nogil:
    """The first slot of the owner's line in a lap, which has one line for each owner."""
    cdef uint32_t n_workers = deal.n_workers, behind = 0 if n_workers & 1 else lap % n_workers
    return OWNED_SLOTS * (lap * n_workers + (owner + n_workers - behind) % n_workers)


cdef inline int64_t tray_record(const Deal* deal, int owner, int64_t number) noexcept nogil:
    """An owner has the same places in every round, so that owners need not wait for each other."""
    cdef int64_t run = 1 + (number // TRAY_RUN) * (deal.n_workers | 1) + owner
    return deal.n_copied + TRAY_RUN * run + number % TRAY_RUN


cdef int64_t shuffle_block(
    const Matrix* X, uint64_t key, int64_t first, int32_t* order, int64_t* room
) noexcept nogil:
    """Fill in a block of positions; return the entries that they need."""
    cdef int64_t rows[CHUNK]
    cdef int64_t total = 0, stop = min(first + SLOT_BLOCK, X.n_rows), position = first, stored
    cdef int at
    while position < stop:
        for at in range(shuffled_rows(key, position, X.n_rows, rows)):
            stored = stored_row(X, rows[at])
            total += whole_lanes(row_start(X, stored + 1) - row_start(X, stored) + X.n_leading)
            order[position + at], room[position + at + 1] = rows[at], total
        position += CHUNK
    return total


cdef void cut_block(
    int64_t* room, int64_t first, int64_t stop, int64_t before, double hands_per_entry,
    int64_t* bounds, int64_t n_hands,
) noexcept nogil:
    """Add the entries `before` a block to its room, and note the hands that begin in it."""
    cdef int64_t position, hand = <int64_t>(before * hands_per_entry) + 1
    for position in range(first + 1, stop + 1):
        room[position] += before
        while hand < n_hands and room[position] * hands_per_entry >= hand:
            bounds[hand] = position
            hand += 1


cdef tuple shuffle_rows(const Matrix* X, uint64_t key, int64_t n_hands):
    """Return the row at each position, the most entries before it, and the hands' bounds."""
    order_array, room_array = allocate([X.n_rows], np.int32), allocate([X.n_rows + 1], np.int64)
    cdef int64_t n_blocks = count_blocks(X.n_rows), block
    before = np.zeros(n_blocks + 1, dtype=np.int64)
    cdef int32_t* order = <int32_t*>memory_of(order_array, np.int32, 0, True)
    cdef int64_t* room = <int64_t*>memory_of(room_array, np.int64, 0, True)
    cdef int64_t* totals = <int64_t*>memory_of(before, np.int64, 0, True)
    cdef int team = team_for(X.n_rows, X.n_threads)
    for block in prange(n_blocks, nogil=True, num_threads=team, schedule="static"):
        totals[block + 1] = shuffle_block(X, key, block * SLOT_BLOCK, order, room)
    before.cumsum(out=before)
    room[0], bound_array = 0, np.zeros(n_hands + 1, dtype=np.int64)
    cdef int64_t* bounds = <int64_t*>memory_of(bound_array, np.int64, 0, True)
    cdef double hands_per_entry = <double>n_hands / max(totals[n_blocks], 1)
    for block in prange(n_blocks, nogil=True, num_threads=team, schedule="static"):
        cut_block(
            room, block * SLOT_BLOCK, min((block + 1) * SLOT_BLOCK, X.n_rows), totals[block],
            hands_per_entry, bounds, n_hands,
        )
    bounds[n_hands] = X.n_rows
    return order_array, room_array, bound_array


cdef inline void store_row(const Deal* deal, int64_t start, Row row) noexcept nogil:
    cdef int64_t at
    cdef uint64_t low, high
    cdef int n_bytes = deal.record_bytes, value_bytes = 0 if deal.borrows else deal.value_bytes
    cdef char* records = deal.records + start * n_bytes
    cdef char* values = deal.values + start * value_bytes
    for at in range(4):
        row.slots[row.length + at], row.values[row.length + at] = deal.n_copied, 0.0
    for at in range(0, row.length, 4):
        if value_bytes == 4:
            lanes_narrow(<float*>values + at, lanes_collect(row.values + at))
        elif value_bytes == 8:
            lanes_store(<double*>values + at, lanes_collect(row.values + at))
        low = row.slots[at] | <uint64_t>row.slots[at + 1] << (8 * n_bytes)
        high = row.slots[at + 2] | <uint64_t>row.slots[at + 3] << (8 * n_bytes)
        memcpy(records + at * n_bytes, &low, 8)
        # No byte beyond the row is written: another thread may be dealing the next hand.
        if n_bytes == 2:
            memcpy(records + at * 2 + 4, &high, 4)
        elif n_bytes == 3:
            memcpy(records + at * 3 + 6, &high, 6)
        else:
            memcpy(records + at * 4 + 8, &high, 8)


cdef struct TrayEntry:
    int32_t slot                # plus 1, so that 0 marks a free entry
    int32_t record


cdef struct TrayIndex:
    # A hash table from a slot to its record in one hand's tray.
    TrayEntry* entries
    int bits                    # of a position in it
    int64_t* counts             # of each owner's records
    int32_t* slots              # in the order in which they got a record
    int64_t n_slots


cdef inline int32_t record_for(const Deal* deal, TrayIndex* index, int32_t slot) noexcept nogil:
    cdef uint32_t at = <uint32_t>slot * GOLDEN_RATIO >> (32 - index.bits)
    while index.entries[at].slot != slot + 1 and index.entries[at].slot:
        at = (at + 1) & ((1u << index.bits) - 1)
    cdef int owner
    if not index.entries[at].slot:
        owner = owner_of(deal, slot)
        index.entries[at] = TrayEntry(slot + 1, tray_record(deal, owner, index.counts[owner]))
        index.counts[owner] += 1
        index.slots[index.n_slots] = slot
        index.n_slots += 1
    return index.entries[at].record


cdef inline void move_to_tray(const Deal* deal, Row row, TrayIndex* index) noexcept nogil:
    """Point the entries that are not copied at the tray."""
    # They are listed first, without a branch that would be mispredicted. A new slot never takes
    # the place of one that is still to be read.
    cdef int32_t* rare = index.slots + index.n_slots
    cdef int64_t at, count = 0, entry
    for at in range(row.length):
        rare[count] = at
        count += row.slots[at] >= deal.n_copied
    for at in range(count):
        entry = rare[at]
        row.slots[entry] = record_for(deal, index, row.slots[entry])


cdef void deal_hand(Dealing* job, int64_t hand, double* scratch) noexcept nogil:
    cdef Deal deal = job.deal
    cdef const Matrix* X = &job.X
    cdef Row row = new_row(X, scratch)
    cdef int64_t* counts = <int64_t*>(scratch + row_size(X))
    cdef TrayIndex index
    index.entries, index.bits = <TrayEntry*>(counts + deal.n_workers), job.index_bits
    index.counts, index.n_slots = counts, 0
    index.slots = <int32_t*>(index.entries + (<int64_t>1 << index.bits))
    cdef int64_t first = deal.bounds[hand], stop = deal.bounds[hand + 1], start = job.room[first]
    cdef int64_t ahead = RUN if X.row_length < SHORT_ROW else 1, position, i
    cdef bint has_values = deal.value_bytes and not deal.borrows
    memset(counts, 0, <char*>index.slots - <char*>counts)
    for position in range(first, stop):
        i = deal.order[min(position + CHUNK, stop - 1)]
        prefetch(job.targets + i)
        prefetch(X.indptr + (stored_row(X, i) << (2 + X.long_indices)))
        prefetch_row(X, deal.order[min(position + ahead, stop - 1)], has_values)
        i = deal.order[position]
        deal.starts[position + hand], deal.targets[position] = start, job.targets[i]
        if deal.weights != NULL:
            deal.weights[position] = X.weights[i]
        if has_values:
            read_sparse_row(X, i, &row, False)
        else:
            read_slots(X, i, &row)
        if deal.has_trays:
            move_to_tray(&deal, row, &index)
        store_row(&deal, start, row)
        start += whole_lanes(row.length)
    deal.starts[stop + hand] = start

    cdef int64_t* tray_starts = deal.tray_starts + hand * (deal.n_workers + 1)
    cdef int owner
    tray_starts[0] = counter_claim(&job.trays_used, index.n_slots)
    for owner in range(deal.n_workers):
        job.fullest[hand] = max(job.fullest[hand], counts[owner])
        tray_starts[owner + 1] = tray_starts[owner] + counts[owner]
        counts[owner] = tray_starts[owner]
    for position in range(index.n_slots):
        owner = owner_of(&deal, index.slots[position])
        deal.tray_slots[counts[owner]] = index.slots[position]
        counts[owner] += 1


cdef void deal_hands(void* dealing, int worker) noexcept nogil:
    cdef Dealing* job = <Dealing*>dealing
    cdef int64_t hand, last
    while claim(&job.claims, 1, &hand, &last):
        deal_hand(job, hand, job.scratch + worker * job.scratch_size)


cdef class Hands:
    """A sparse problem's rows with values of `value_bytes` each, in hands of equal entries."""

    cdef Deal deal
    cdef readonly object order, bounds, starts, weights, tray_starts, tray_slots
    cdef readonly int64_t n_records, n_bytes
    cdef int64_t borrowed_size, fullest_tray  # doubles of a row; one owner's records on a tray
    cdef tuple arrays

    def __init__(
        self, Problem problem not None, uint64_t key, int n_workers, int n_rounds, int64_t n_copied,
        int value_bytes, bint borrows,
    ):
        cdef const Matrix* X = &problem.X
        if X.indptr == NULL or n_copied % OWNED_SLOTS or value_bytes not in (0, 4, 8):
            raise ValueError("Hands need sparse rows, whole lines of slots, and floats or ones.")
        if X.n_leading > 1 and (borrows or not value_bytes) or borrows and value_bytes != 8:
            raise ValueError("Centred values must be dealt, and borrowed ones are read as doubles.")
        cdef Dealing job
        cdef Deal* deal = &job.deal
        cdef int64_t n_hands = n_workers * n_rounds, has_trays = n_copied < X.n_slots
        self.order, room, self.bounds = shuffle_rows(X, key, n_hands)
        n_entries = int(room[-1])
        largest = int(np.diff(room[self.bounds]).max())
        deal.n_workers, deal.n_rounds, deal.n_copied = n_workers, n_rounds, n_copied
        deal.per_worker = 1.0 / n_workers
        last_record = tray_record(deal, n_workers, largest) if has_trays else n_copied
        if last_record >= 2**31:
            raise ValueError(f"A row has too many entries to share among {n_workers} threads.")
        deal.record_bytes = max(2, (int(last_record).bit_length() + 7) // 8)
        deal.value_bytes, deal.has_trays, deal.borrows = value_bytes, has_trays, borrows
        self.borrowed_size = borrows * X.row_capacity

        records = allocate([(n_entries + 2 * ENTRIES_AHEAD) * deal.record_bytes], np.uint8)
        values = np.ones(4, np.float32)
        if value_bytes and not borrows:
            values = allocate([n_entries], f"f{value_bytes}")
        targets, self.starts = allocate([X.n_rows]), allocate([X.n_rows + n_hands], np.int64)
        self.weights = None if X.weights == NULL else allocate([X.n_rows])
        self.tray_slots = allocate([tray_entries(X, n_copied)], np.int32)
        self.tray_starts = np.empty((n_hands, n_workers + 1), dtype=np.int64)
        self.arrays, self.n_bytes = (records, values, targets), records.nbytes + values.nbytes
        deal.bounds = <const int64_t*>memory_of(self.bounds, np.int64, 0)
        deal.starts = <int64_t*>memory_of(self.starts, np.int64, 0, True)
        deal.targets, deal.weights = writing(targets, 0), writing(self.weights, 0)
        deal.records = <char*>memory_of(records, np.uint8, 0, True)
        deal.values = <char*>memory_of(values, values.dtype, 0, True)
        deal.tray_slots = <int32_t*>memory_of(self.tray_slots, np.int32, 0, True)
        deal.tray_starts = <int64_t*>memory_of(self.tray_starts, np.int64, 0, True)

        cdef int team = pass_team(X, 1)
        job.X, job.targets, job.trays_used.value = problem.X, problem.loss.targets, 0
        deal.order = <const int32_t*>memory_of(self.order, np.int32, 0)
        job.room = <const int64_t*>memory_of(room, np.int64, 0)
        # The index of a tray stays under half full.
        job.index_bits = has_trays * int(2 * min(largest, X.n_slots)).bit_length()
        index_size = n_workers + (<int64_t>1 << job.index_bits) + has_trays * (largest // 2 + 1)
        job.scratch_size = padded(row_size(X) + index_size)
        scratch = allocate([team * job.scratch_size])
        job.scratch = writing(scratch, 0)
        fullest = np.zeros(n_hands, dtype=np.int64)
        job.fullest = <int64_t*>memory_of(fullest, np.int64, 0, True)
        at_once = team * (1 + SLICE_WORK // (1 + largest))
        run_team(deal_hands, &job, &job.claims, team, n_hands, at_once)
        self.deal = job.deal
        self.fullest_tray = fullest.max()
        self.n_records = tray_record(deal, 0, round_up(self.fullest_tray, TRAY_RUN))

    def by_row(self, dealt, int n_threads):
        """An array with a line for each position, in the order of the rows."""
        cdef int64_t n_rows = len(self.order), width = dealt.shape[1], position, k
        cdef const int32_t* order = <const int32_t*>memory_of(self.order, np.int32, 0)
        cdef const double* source = reading(dealt, n_rows * width)
        out = allocate([n_rows, width])
        cdef double* target = writing(out, 0)
        cdef int team = team_for(n_rows * width, n_threads)
        for position in prange(n_rows, nogil=True, num_threads=team, schedule="static"):
            for k in range(width):
                target[order[position] * width + k] = source[position * width + k]
        return out


cdef int64_t tray_entries(const Matrix* X, int64_t n_copied) noexcept nogil:
    cdef int64_t slot, total = 0
    for slot in prange(
        n_copied, X.n_slots, num_threads=team_for(X.n_slots - n_copied, X.n_threads)
    ):
        total += <int64_t>X.counts[slot]
    return total
