"""The cores of a process whose threads OpenMP binds to places, as job schedulers ask it to.

Each OpenMP runtime, as it loads, takes the calling thread's cores for its places and then narrows
that thread to the first. So the next runtime, and anyone who counts the cores, finds only one.
"""

import ctypes
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def bound_cores() -> frozenset[int]:
    """The cores in the places of the loaded runtimes; none if threads are not bound."""
    asked = {"OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY"} & os.environ.keys()
    if not (asked and hasattr(os, "sched_setaffinity")):
        return frozenset()
    import sklearn  # noqa: F401 (its runtime must not be the one that comes second)

    cores: set[int] = set()
    for library in ThreadpoolController().select(user_api="openmp").lib_controllers:
        runtime = ctypes.CDLL(library.filepath)
        for place in range(runtime.omp_get_num_places()):
            numbers = (ctypes.c_int * runtime.omp_get_place_num_procs(place))()
            runtime.omp_get_place_proc_ids(place, numbers)
            cores.update(numbers)
    return frozenset(cores)


@contextmanager
def unbound() -> Iterator[None]:
    """Give this thread all those cores for a while."""
    if not bound_cores():
        yield
        return
    narrowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, narrowed | bound_cores())
    try:
        yield
    finally:
        os.sched_setaffinity(0, narrowed)
