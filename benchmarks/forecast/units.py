"""The unit costs of the model, measured on this machine."""

import ctypes
import os
import platform
import statistics
import subprocess
from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

# 256 KiB for each thread, which stay in its own cache.
_LINES = 4096
_STREAMED_BYTES = 2**28


@dataclass(frozen=True)
class Units:
    """In seconds."""

    waited_transfer: float  # of a cache line between cores, with nothing else to do meanwhile
    overlapped_transfer: float  # the same among many that do not wait for each other
    row_transfer: float  # the same among those of a row, with an atomic addition to each
    barrier: float  # of two threads
    waking: float  # until a sleeping thread runs
    wake_call: float  # what it costs the caller to wake one
    byte: float  # from memory, with all cores reading

    @classmethod
    def median(cls, samples: list["Units"]) -> "Units":
        names = [field.name for field in fields(cls)]
        return cls(*(statistics.median(getattr(each, name) for each in samples) for name in names))


def own_cache_bytes() -> int:
    """A core's second-level cache, or a usual size if Linux does not tell."""
    size = Path("/sys/devices/system/cpu/cpu0/cache/index2/size")
    return 1024 * int(size.read_text().strip().rstrip("K")) if size.exists() else 2**19


def compiled(name: str, folder: Path, *flags: str) -> Path:
    """Build one of the C files beside this one."""
    source, library = Path(__file__).with_name(f"{name}.c"), folder / f"{name}.so"
    command = [os.environ.get("CC", "gcc"), "-O3", "-shared", "-fPIC", source, "-o", library]
    command += ["-mprfchw"] * (platform.machine() == "x86_64")  # as the kernels have it
    subprocess.run([*command, *flags], check=True)
    return library


class Gauge:
    def __init__(self, library: Path, n_cores: int) -> None:
        self.library, self.n_cores = ctypes.CDLL(str(library)), n_cores
        self.cells = np.ones(_STREAMED_BYTES // 8, np.int64)

    def _time(self, name: str, *arguments: object, repeats: int = 3) -> float:
        function = getattr(self.library, name)
        function.restype = ctypes.c_double
        return statistics.median(function(*arguments) for _ in range(repeats))

    def measure(self) -> Units:
        cells, size = ctypes.c_void_p(self.cells.ctypes.data), ctypes.c_int64(self.cells.size)
        own, swapped = (self._time("scattered_write", cells, _LINES, 200, swap) for swap in (0, 1))
        apart, shared = (self._time("atomic_rows", cells, _LINES, 20_000, each) for each in (0, 1))
        return Units(
            waited_transfer=self._time("waited_transfer", 20_000),
            overlapped_transfer=max(swapped - own, 0.0),
            row_transfer=2 * max(shared - apart, 0.0),
            barrier=self._time("barrier", 5_000),
            waking=self._time("waking", 1, repeats=15),
            wake_call=self._time("waking", 0, repeats=15),
            byte=self._time("streamed_byte", cells, size, self.n_cores),
        )
