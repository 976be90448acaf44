"""How many threads and how much memory this process may use."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from pathlib import Path

import joblib
from threadpoolctl import ThreadpoolController

from .._kernels import kernels

# More than any machine has cores, and few enough that starting them cannot fail.
MOST_THREADS = 1024
# Any process has room for this much, so the limits are not read for it.
_ALWAYS_FITS = 2**27
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def usable_cores() -> int:
    """Cores under this process's affinity mask and cgroup quota."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 0
    return _cores_under(affinity, os.environ.get("LOKY_MAX_CPU_COUNT"))


@cache
def _cores_under(affinity: int, loky_limit: str | None) -> int:
    # joblib reads several files; the arguments are what could change its answer.
    return int(joblib.cpu_count())


def threads_allowed(n_jobs: int | None) -> int:
    """Turn `n_jobs` into threads by joblib's convention. A positive number is taken as given."""
    if n_jobs is None or n_jobs == 1:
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
    if n_jobs > 0:
        return min(int(n_jobs), MOST_THREADS)
    # OpenMP's own limit carries OMP_NUM_THREADS, threadpoolctl, and joblib's worker processes.
    return max(1, min(usable_cores() + 1 + int(n_jobs), kernels.openmp_max_threads()))


def _memory_limit() -> int:
    import resource  # not on every platform, and needed only for large fits

    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for path in map(Path, _CGROUP_LIMITS):
        if os.access(path, os.R_OK) and (text := path.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limit for limit in limits if limit > 0)


def fits_in_memory(n_bytes: int) -> bool:
    return n_bytes <= _ALWAYS_FITS or n_bytes <= _memory_limit()


def require_memory(n_bytes: int, purpose: str) -> None:
    """Refuse now what the system would promise, and later kill the process for touching."""
    if not fits_in_memory(n_bytes):
        raise MemoryError(
            f"This fit needs {n_bytes / 2**30:,.1f} GiB for {purpose}, but the process may use "
            f"{_memory_limit() / 2**30:,.1f} GiB."
        )


class _BlasLimit:
    """BLAS's thread count is global, so overlapping fits share one limit until the last ends."""

    def __init__(self) -> None:
        self.forget()
        self.controller: ThreadpoolController | None = None

    def forget(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.limit = ExitStack()

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            self.controller = self.controller or ThreadpoolController()
            if not self.users:
                self.limit.enter_context(self.controller.limit(limits=1, user_api="blas"))
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.limit.close()


one_blas_thread = _BlasLimit()

os.register_at_fork(before=kernels.release_threads, after_in_child=one_blas_thread.forget)
