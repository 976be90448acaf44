"""The compiled loops. `kernels` is the build of them that suits this CPU."""

import importlib
import importlib.util
import os
from types import ModuleType
from typing import TYPE_CHECKING

from .binding import bound_cores, unbound

if TYPE_CHECKING:
    from . import portable as kernels

# How often an idle thread spins: some 50 microseconds, about the time to wake all threads.
_SPINS = 3000
# With more cores than this, waking takes longer, so the spins grow in proportion.
_CORES = 8


def _load(build: str) -> ModuleType:
    """Import a build, and with it GNU OpenMP, which reads its settings once, as it loads.

    By default its idle threads spin for milliseconds. On a busy machine they do so on the core
    that the thread they wait for needs, and a small fit gets a hundred times slower.
    """
    bound_cores()  # which may load scikit-learn's runtime, not under our setting
    ours = not {"GOMP_SPINCOUNT", "OMP_WAIT_POLICY"} & os.environ.keys()
    try:
        with unbound():
            if ours:
                cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
                os.environ["GOMP_SPINCOUNT"] = str(_SPINS * max(cores, _CORES) // _CORES)
            return importlib.import_module(f"{__name__}.{build}")
    finally:
        if ours:
            os.environ.pop("GOMP_SPINCOUNT", None)


def _choose_vectors() -> str:
    wanted = os.environ.get("SKLEARN_ASAGA_VECTORS") or "auto"
    if wanted not in ("auto", "portable"):
        raise ValueError(f"SKLEARN_ASAGA_VECTORS must be 'auto' or 'portable', not {wanted!r}.")
    if not importlib.util.find_spec(f"{__name__}.portable"):
        raise ImportError(
            f"sklearn-asaga's kernels are not compiled for this Python in {__path__[0]}. If that "
            "is a clone, start Python in another folder, or build there by 'pip install -e .'."
        )
    usable = _load("portable").avx2_supported() and importlib.util.find_spec(f"{__name__}.avx2")
    return "avx2" if wanted == "auto" and usable else "portable"


VECTORS = _choose_vectors()

if not TYPE_CHECKING:
    kernels = _load(VECTORS)
