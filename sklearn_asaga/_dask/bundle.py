"""What one task leaves on a worker, and the two sizes that Dask asks of it.

A fit's chunks, checked blocks, shards and parts all refer to the same rows. Dask adds up the sizes
of its values, so it would count those rows several times and write them to disk for no reason.
"""

import sys
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from dask.sizeof import sizeof


def _worker_of_this_task() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].get_worker()
    except ValueError:
        return None


def total_size(values: Iterable[Any]) -> int:
    """Dask's own size of a long list is an estimate from a random sample of it."""
    return sum(map(sizeof, values))


@dataclass(frozen=True)
class Bundle:
    members: list[Any]
    counted: int = 0  # bytes of them that the worker counted when they were another value's

    @classmethod
    def made_from(cls, source: list[Any], members: list[Any]) -> Self:
        """Once a worker has had to spill, every value counts in full, so that it goes on."""
        worker = _worker_of_this_task()
        is_short_of_memory = worker is None or bool(getattr(worker.data, "slow", None))
        return cls(members, 0 if is_short_of_memory else total_size(source))

    def __sizeof__(self) -> int:
        """Dask asks inside the task for the cost of a move, and outside it for the memory."""
        size = total_size(self.members)
        return size if _worker_of_this_task() else max(size - self.counted, 0)

    def __reduce__(self) -> tuple[type, tuple]:
        """What comes back from disk, or from another worker, shares nothing."""
        return Bundle, (self.members,)
