"""What has been derived from one set of rows, kept for the next target or penalty."""

import functools
import threading
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")


class unlocked_property(functools.cached_property[T]):
    """A `cached_property` that may wait for threads which compute the same one of other objects.

    On Python 3.11 all objects share a lock, so Dask's threads and their client would never end.
    """

    def __init__(self, function: Callable[[Any], T]) -> None:
        super().__init__(function)
        self.lock = nullcontext()


@dataclass
class _Entry:
    inputs: Sequence[Any]
    value: Any = None
    lock: threading.Lock = field(default_factory=threading.Lock)

    def is_for(self, inputs: Sequence[Any]) -> bool:
        return all(old is new or np.array_equal(old, new) for old, new in zip(self.inputs, inputs))


class Cache:
    """One value for each name. Threads may share it, and then make each value once."""

    def __init__(self) -> None:
        self._entries: dict[str, _Entry] = {}
        self._lock = threading.Lock()

    def get(self, name: str, inputs: Sequence[Any], make: Callable[[], T]) -> T:
        """The value for these numbers or arrays, which must not be changed afterwards.

        A value for other inputs is dropped first, so that the two never take up memory together.
        """
        with self._lock:
            if name not in self._entries or not self._entries[name].is_for(inputs):
                self._entries[name] = _Entry(inputs)
            entry = self._entries[name]
        with entry.lock:
            if entry.value is None:
                entry.value = make()
            return entry.value

    def peek(self, name: str) -> Any:
        """The last value of this name, or None."""
        return entry.value if (entry := self._entries.get(name)) else None

    def __reduce__(self) -> tuple[type, tuple]:
        """Locks and the kernels' classes cannot be pickled, so it arrives empty."""
        return Cache, ()
