"""The memory that Windows lets this process use."""

import ctypes
from ctypes import c_int64, c_size_t, c_uint32, c_uint64
from typing import Any

_EXTENDED_LIMIT_INFORMATION = 9
_LIMITS_EACH_PROCESS = 0x100
_LIMITS_WHOLE_JOB = 0x200


class _MemoryStatus(ctypes.Structure):
    """MEMORYSTATUSEX"""

    _fields_ = [
        ("length", c_uint32),
        ("load", c_uint32),
        ("physical", c_uint64),
        ("others", c_uint64 * 6),
    ]


class _JobLimits(ctypes.Structure):
    """JOBOBJECT_EXTENDED_LIMIT_INFORMATION, in a 64-bit process."""

    _fields_ = [
        ("times", c_int64 * 2),
        ("flags", c_uint32),
        ("other_limits", c_uint64 * 5),
        ("io_counters", c_uint64 * 6),
        ("process_memory", c_size_t),
        ("job_memory", c_size_t),
        ("peaks", c_size_t * 2),
    ]


def _kernel32() -> Any:
    return ctypes.windll.kernel32  # type: ignore[attr-defined]


def memory_limit() -> int:
    """The machine's memory, or less if the process is in a job object, as in a container."""
    status, job = _MemoryStatus(length=ctypes.sizeof(_MemoryStatus)), _JobLimits()
    _kernel32().GlobalMemoryStatusEx(ctypes.byref(status))
    # Outside a job this fails, and leaves the flags at zero.
    _kernel32().QueryInformationJobObject(
        None, _EXTENDED_LIMIT_INFORMATION, ctypes.byref(job), ctypes.sizeof(job), None
    )
    limits = {_LIMITS_EACH_PROCESS: job.process_memory, _LIMITS_WHOLE_JOB: job.job_memory}
    return min([status.physical, *(limit for flag, limit in limits.items() if job.flags & flag)])
