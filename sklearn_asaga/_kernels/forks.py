"""Whether the child of a fork may use OpenMP's threads.

A child inherits the runtime's record of its threads, but not the threads, and would wait for them
for ever. GNU's runtime can end the forking thread's own team beforehand. LLVM's can only shut down
as a whole, which crashes whoever is inside it. A child that stays on one thread is always safe.
"""

import ctypes
import os
from contextlib import suppress
from enum import Enum, auto
from pathlib import Path

from . import kernels

# Windows has no fork.
register_at_fork = getattr(os, "register_at_fork", lambda **hooks: None)


class _Runtime(Enum):
    UNUSED = auto()  # by this package
    UNUSED_AT_FORK = auto()  # another library may have used it in the parent
    USED = auto()
    BROKEN = auto()  # it may wait for threads that this process does not have


_runtime, _team_was_ended = _Runtime.UNUSED, False


def may_start_threads() -> bool:
    """If so, they are taken to be started."""
    global _runtime
    if _runtime is _Runtime.UNUSED_AT_FORK and (not kernels.can_end_team() or _runtime_is_shared()):
        _runtime = _Runtime.BROKEN
    if _runtime not in (_Runtime.USED, _Runtime.BROKEN):
        # Not at import: a program that starts none of our threads forks as it would without us.
        register_at_fork(before=_end_team)
        _runtime = _Runtime.USED
    return _runtime is _Runtime.USED


def _end_team() -> None:
    global _team_was_ended
    _team_was_ended = _runtime is _Runtime.USED and kernels.end_team()


def _after_fork() -> None:
    global _runtime
    if _runtime is _Runtime.UNUSED:
        _runtime = _Runtime.UNUSED_AT_FORK
    elif _runtime is _Runtime.USED and not _team_was_ended:
        _runtime = _Runtime.BROKEN


def _entry_point(path: str | None) -> int | None:
    """The address at which a loaded library, or with None the program, starts a GNU team."""
    with suppress(OSError, AttributeError):
        return ctypes.cast(ctypes.CDLL(path, os.RTLD_NOLOAD).GOMP_parallel, ctypes.c_void_p).value
    return None


def _runtime_is_shared() -> bool:
    """Whether anything else in the process is linked to our copy of GNU's runtime."""
    try:
        lines = os.fsdecode(Path("/proc/self/maps").read_bytes()).splitlines()
    except OSError:
        return True
    code = {Path(line[line.index("/") :]) for line in lines if " r-x" in line and "/" in line}
    own = Path(kernels.__file__).resolve()
    others = [str(at) for at in code if at.parent != own.parent and "libgomp" not in at.name]
    return _entry_point(str(own)) in map(_entry_point, [None, *others])


register_at_fork(after_in_child=_after_fork)
