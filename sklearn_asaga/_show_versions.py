"""The facts that a bug report needs."""

import platform
import sys
from importlib import metadata

from threadpoolctl import threadpool_info

from ._kernels import VECTORS, kernels
from ._problem.resources import usable_cores

VERSION = "0.1.0"
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "joblib", "threadpoolctl", "narwhals")


def show_versions() -> None:
    """Print the versions, the OpenMP build, the vector path and the thread limits in force.

    Examples
    --------
    >>> import sklearn_asaga
    >>> sklearn_asaga.show_versions()  # doctest: +ELLIPSIS
    sklearn-asaga: ...
    """
    facts: dict[str, object] = {
        "sklearn-asaga": VERSION,
        "python": sys.version.replace("\n", " "),
        "machine": platform.platform(),
        **{library: metadata.version(library) for library in _LIBRARIES},
        "OpenMP": kernels.openmp_version() or "not built in",
        "vector path": VECTORS,
        "usable cores": usable_cores(),
        "OpenMP thread limit": kernels.openmp_max_threads(),
    }
    for name, value in facts.items():
        print(f"{name}: {value}")
    for pool in threadpool_info():
        print(f"thread pool: {pool['internal_api']}, {pool['num_threads']} ({pool['filepath']})")
