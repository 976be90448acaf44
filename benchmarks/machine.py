"""Describe the machine and the libraries that a benchmark ran on."""

import platform
from importlib import metadata
from pathlib import Path

import joblib

PEERS = ["snapml", "cyanure", "liblinear-multicore", "skglm", "celer", "tick", "glum"]
LIBRARIES = ["numpy", "scipy", "scikit-learn", *PEERS]


def _processor() -> str:
    if (info := Path("/proc/cpuinfo")).exists():
        for line in info.read_text().splitlines():
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return platform.processor() or platform.machine()


def describe() -> str:
    """Return one sentence on the hardware and one on the versions."""
    installed = {package.name.lower(): package.version for package in metadata.distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in LIBRARIES if name in installed)
    return (
        f"{_processor()}, {joblib.cpu_count()} cores, {platform.system()} {platform.machine()}. "
        f"Python {platform.python_version()}, {versions}."
    )
