"""The limits that Linux's control groups, of either version, put on this process."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from functools import lru_cache
from pathlib import Path, PurePosixPath

MEMBERSHIPS = Path("/proc/self/cgroup")
MOUNT = Path("/sys/fs/cgroup")


def _words(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text().split()
    return []


def _folders(controller: str) -> Iterator[Path]:
    """The process's own group and those above it, whose limits hold too."""
    with suppress(OSError):
        for line in MEMBERSHIPS.read_text().splitlines():
            _, names, own = line.split(":", 2)
            if not names or controller in names.split(","):
                group = PurePosixPath(own.lstrip("/"))
                # In a container the mount may begin at the own group, which is then found as ".".
                yield from (MOUNT / (names and controller) / at for at in (group, *group.parents))


def memory_limit() -> float:
    return _memory_limit_at(MEMBERSHIPS, int(time.monotonic() / 60))


@lru_cache(maxsize=1)
def _memory_limit_at(memberships: Path, minute: int) -> float:
    # This reads a dozen files, and a fit asks at every step.
    names = ("memory.max", "memory.limit_in_bytes")
    found = [word for at in _folders("memory") for name in names for word in _words(at / name)]
    return min((int(word) for word in found if word.isdigit()), default=math.inf)


def core_limit() -> float:
    limit = math.inf
    for at in _folders("cpu"):
        words = _words(at / "cpu.max")
        words = words or _words(at / "cpu.cfs_quota_us") + _words(at / "cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():
            limit = min(limit, math.ceil(int(words[0]) / int(words[1])))
    return limit
