"""From a recording on one thread, and the unit costs, to the time on many."""

from collections import Counter

from benchmarks.forecast.recording import Recording
from benchmarks.forecast.units import Units

PARTS = ("serial", "work", "transfers", "memory", "barriers")


def predict(recording: Recording, threads: int, units: Units, crowding: float) -> Counter[str]:
    """Return the seconds of each of PARTS.

    `crowding` is by how much a core slows down when the others are busy with fits of their own.
    An atomic operation's own time is in the recorded work; what threads add is its transfer.
    """
    parts, moving = Counter(serial=recording.serial), 1 - 1 / threads
    # GNU OpenMP's threads arrive at a barrier one by one on a single line, and are woken in turn.
    barrier = units.barrier + (threads - 2) * units.waited_transfer
    waking = units.waking + (threads - 2) * units.wake_call
    for phase in (phase for phase in recording.phases if phase.seconds > 0):
        traffic = phase.traffic
        imbalance = 1 + (traffic.imbalance - 1) * threads / recording.plan
        # In the recording all workers share one core's caches; alone, one has even the last level
        # to itself. A real thread is in between.
        share = max(phase.span, phase.seconds / threads)
        share = (share + phase.solo.get(threads, share)) / 2
        work = crowding * imbalance * share
        transfers = traffic.overlapped * units.overlapped_transfer
        transfers += traffic.waited * units.waited_transfer + traffic.by_rows * units.row_transfer
        # One line's transfers follow each other, however many threads there are.
        queue = moving * traffic.hottest * units.waited_transfer
        transfers = max(moving * transfers / threads, queue - work)
        parts["work"] += work
        parts["transfers"] += transfers
        parts["memory"] += max(traffic.n_bytes * units.byte - work - transfers, 0.0)
        parts["barriers"] += phase.barriers * barrier + phase.wakings * waking
    return parts
