"""How many threads and how much memory this process may use."""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

import joblib
from joblib.parallel import get_active_backend
from threadpoolctl import ThreadpoolController

from .._kernels import kernels, unbound
from .._kernels.forks import may_start_threads, register_at_fork
from . import cgroups, windows

# More than any machine has cores, and few enough that starting them cannot fail.
MOST_THREADS = 1024
# What n_jobs=None takes at most. Up to here simulated workers need hardly more epochs than one, and
# barriers and the interpreter are predicted to leave short fits little to gain from more.
_MOST_DEFAULT_THREADS = 8
# Any process has room for this much, so the limits are not read for it.
_ALWAYS_FITS = 2**27


def usable_cores() -> int:
    """Cores under this process's affinity mask and cgroup quota."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    return _cores_under(affinity, os.environ.get("LOKY_MAX_CPU_COUNT"))


@cache
def _cores_under(affinity: int, loky_limit: str | None) -> int:
    # This reads several files; the arguments are what could change its answer.
    with unbound():
        return int(min(joblib.cpu_count(), cgroups.core_limit()))


def configured_jobs(n_jobs: int | None) -> int | None:
    """`n_jobs`, or else what `joblib.parallel_config` sets, if anything."""
    return get_active_backend()[1] if n_jobs is None else n_jobs


def _shares_cores_with_other_jobs() -> bool:
    """Whether this is a worker of joblib that has not been told its share of the cores.

    joblib tells its usual worker processes through OMP_NUM_THREADS, and its threads not at all.
    """
    is_process = threading.current_thread() is threading.main_thread()
    is_told = is_process and "OMP_NUM_THREADS" in os.environ
    return bool(get_active_backend()[0].nesting_level) and not is_told


def _default_threads() -> int:
    if not kernels.openmp_version() or _shares_cores_with_other_jobs():
        return 1
    return min(usable_cores(), kernels.openmp_max_threads(), _MOST_DEFAULT_THREADS)


def threads_allowed(n_jobs: int | None) -> int:
    """Turn `n_jobs` into threads by joblib's convention. A positive number is taken as given."""
    if (n_jobs := configured_jobs(n_jobs)) is None:
        n_jobs = _default_threads()
    if n_jobs == 1:
        return 1
    if n_jobs == 0:
        raise ValueError("n_jobs=0 has no meaning: use 1 for one thread or -1 for all cores.")
    if not kernels.openmp_version():
        warnings.warn(
            f"n_jobs={n_jobs} asks for threads, but sklearn-asaga was built without OpenMP and "
            "will use one. Install OpenMP (libomp for Clang) and then reinstall the package.",
            RuntimeWarning,
            stacklevel=2,
        )
        return 1
    if not may_start_threads():
        return 1
    if n_jobs > 0:
        return min(int(n_jobs), MOST_THREADS)
    # OpenMP's own limit carries OMP_NUM_THREADS, threadpoolctl, and joblib's worker processes.
    return max(1, min(usable_cores() + 1 + int(n_jobs), kernels.openmp_max_threads()))


def _memory_limit() -> int:
    if sys.platform == "win32":
        return windows.memory_limit()
    import resource  # which Windows lacks

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return int(min(limit for limit in [*limits, cgroups.memory_limit()] if limit > 0))


def fits_in_memory(n_bytes: int) -> bool:
    return n_bytes <= _ALWAYS_FITS or n_bytes <= _memory_limit()


def require_memory(n_bytes: int, purpose: str) -> None:
    """Refuse now what the system would promise, and later kill the process for touching."""
    if not fits_in_memory(n_bytes):
        raise MemoryError(
            f"This fit needs {n_bytes / 2**30:,.1f} GiB for {purpose}, but the process may use "
            f"{_memory_limit() / 2**30:,.1f} GiB."
        )


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def blas_thread_count() -> int:
    """What BLAS may use at this moment."""
    return min((library.num_threads for library in _blas().lib_controllers), default=1)


@contextmanager
def blas_threads(most: int = 1) -> Iterator[None]:
    """Lower BLAS's threads for a while.

    The count may be the whole process's. A thread that found it lowered by another would later
    put back that lowered count, so it leaves it alone.
    """
    with ExitStack() as stack:
        with _blas_lock:
            own = threading.get_ident()
            taken = {(path, count) for thread, path, count in _lowered if thread != own}
            high = [
                each.filepath
                for each in _blas().lib_controllers
                if (count := each.num_threads) > most and (each.filepath, count) not in taken
            ]
            if high:
                stack.push(_lower(high, most))
        yield


def _lower(paths: list[str], most: int) -> Callable[..., None]:
    """Return the function that puts the counts back. The caller holds the lock."""
    undo = ExitStack()
    for path in paths:
        _lowered.append(entry := (threading.get_ident(), path, most))
        undo.callback(_lowered.remove, entry)
    # Outside a `with`, threadpoolctl would ignore all other threads from then on.
    undo.enter_context(_blas().select(filepath=paths).limit(limits=most))

    def restore(*_: object) -> None:
        with _blas_lock:
            undo.close()

    return restore


def _forget_other_threads() -> None:
    global _blas_lock
    _blas_lock = threading.Lock()
    _lowered[:] = [entry for entry in _lowered if entry[0] == threading.get_ident()]


_blas_lock = threading.Lock()
_lowered: list[tuple[int, str, int]] = []  # by which thread, which library, and to how many threads
register_at_fork(after_in_child=_forget_other_threads)
