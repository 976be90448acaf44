"""Measure how a fit scales: python -m benchmarks.scaling [--data FOLDER] [WORKLOAD ...]

Threads, the cost of an epoch, the work around the epochs, float32, tiny problems, more rows and
peak memory. Times are medians of alternating repeats and need a quiet machine.
"""

import argparse
import multiprocessing
import os
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import joblib
import numpy as np
from scipy import sparse
from sklearn import linear_model
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

from benchmarks import machine
from benchmarks.tables import table
from benchmarks.workloads import available, load, zipf
from sklearn_asaga import LogisticRegression

STANDARD = ("imdb", "sentences", "flights", "flights-dense", "flights-carrier", "rcv1-shaped")
MANY_THREADS = 16


def fit(X: Any, y: np.ndarray, **parameters: Any) -> LogisticRegression:
    return LogisticRegression(random_state=0, **parameters).fit(X, y)


def in_turns(calls: dict[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """Time the calls in alternating order and return each one's median seconds."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for repeat in range(repeats):
        for name in list(calls)[:: -1 if repeat % 2 else 1]:
            start = time.perf_counter()
            calls[name]()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(values) for name, values in seconds.items()}


def epoch_seconds(X: Any, y: np.ndarray, threads: int) -> float:
    """Return the median time of an ASAGA epoch, from a fit without stopping tests."""
    history = fit(X, y, solver="asaga", tol=0, max_iter=6, n_jobs=threads).history_
    return float(np.median(np.diff(history["seconds"])))


def serial_share(X: Any, y: np.ndarray, threads: int) -> float:
    """Estimate the share of a threaded fit's work that only the calling thread does.

    The calling thread does its part of the parallel work, as each other thread does, and all of
    the serial work. CPU clocks tell them apart provided that waiting threads sleep.
    """
    fit(X, y, n_jobs=threads)
    shares = []
    for _ in range(3):
        caller, everyone = time.thread_time(), time.process_time()
        used = fit(X, y, n_jobs=threads).n_threads_
        caller, everyone = time.thread_time() - caller, time.process_time() - everyone
        shares.append((caller - (everyone - caller) / (used - 1)) / everyone if used > 1 else 1)
    return statistics.median(shares)


def _resident_bytes(field: str) -> int:
    match = re.search(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    assert match
    return 1024 * int(match[1])


def peak_bytes(X: Any, y: np.ndarray, threads: int) -> float:
    """Return how far a short fit raises the resident memory. NaN where Linux cannot say."""
    fit(*zipf(200, 20, 5))  # Code that is loaded on first use is not the fit's memory.
    try:
        Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    except OSError:
        return np.nan
    before = _resident_bytes("VmRSS")
    fit(X, y, n_jobs=threads)
    return _resident_bytes("VmHWM") - before


def _measure_here(measures: list[Callable[..., float]], source: Callable[[], Any]) -> list[float]:
    X, y = source()
    return [measure(X, y) for measure in measures]


def in_fresh_process(
    measures: list[Callable[..., float]], source: Callable[[], Any]
) -> list[float]:
    """Measure with sleeping idle threads and an allocator that keeps no freed memory."""
    settings = {
        "OMP_WAIT_POLICY": "passive",
        "OMP_NUM_THREADS": str(MANY_THREADS),
        "OPENBLAS_NUM_THREADS": "1",
        "MALLOC_MMAP_THRESHOLD_": "65536",
    }
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, settings), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_measure_here, measures, source).result()


def _matrix_bytes(X: Any) -> int:
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sparse.issparse(X) else X.nbytes


def speed_row(X: Any, y: np.ndarray, threads: int, repeats: int) -> list[float]:
    """Measure one workload's figures, in the order of the table in ``report_workloads``."""
    model = fit(X, y, n_jobs=threads)
    single = X.astype(np.float32)
    seconds = in_turns(
        {
            "one": partial(fit, X, y, n_jobs=1),
            "all": partial(fit, X, y, n_jobs=threads),
            "float32": partial(fit, single, y, n_jobs=threads),
        },
        repeats,
    )
    weights = model.coef_.T.squeeze().copy()
    scores = X @ weights
    with threadpool_limits(1):
        products = in_turns({"both": lambda: (X @ weights, X.T @ scores)}, 2 * repeats)["both"]
    in_epochs = int(model.n_iter_[0]) * epoch_seconds(X, y, threads)
    return [
        seconds["all"],
        seconds["one"] / seconds["all"],
        epoch_seconds(X, y, 1) / products,
        1 - in_epochs / seconds["all"],
        seconds["all"] / seconds["float32"],
    ]


def report_workloads(names: list[str], data: str | None, threads: int, repeats: int) -> str:
    speeds, speed_rows, memory_rows = [], [], []
    for name in names:
        X, y = load(name, data)
        speeds.append(speed_row(X, y, threads, repeats))
        measures = [partial(peak_bytes, threads=count) for count in (1, threads, MANY_THREADS)]
        *peaks, serial = in_fresh_process(
            [*measures, partial(serial_share, threads=threads)], partial(load, name, data)
        )
        seconds, speed_up, epoch, around, float32 = speeds[-1]
        cells = f"{seconds:.3f} {speed_up:.2f} {epoch:.2f} {around:.0%} {float32:.2f} {serial:.1%}"
        speed_rows.append([Path(name).name, *cells.split()])
        outputs = 1 if y.max() == 1 else y.max() + 1
        sizes = [_matrix_bytes(X), 8 * sum(X.shape) * outputs, 8 * X.shape[1] * outputs, *peaks]
        memory_rows.append([Path(name).name, *(f"{size / 1e6:.1f}" for size in sizes)])
    speed_header = [
        "Workload",
        "Default fit (s)",
        f"Speed-up on {threads} threads",
        "Epoch / SciPy's X @ w + X.T @ g",
        "Outside the epochs",
        "Speed-up in float32",
        "Serial share",
    ]
    memory_header = ["Memory (MB)", "X", "One float per row and column, per class", "Model"]
    memory_header += [f"Peak beyond X, {count} thread(s)" for count in (1, threads, MANY_THREADS)]
    _, speed_ups, _, _, float32s = zip(*speeds)
    means = (
        f"Geometric means: {statistics.geometric_mean(speed_ups):.2f} for threads, "
        f"{statistics.geometric_mean(float32s):.2f} for float32."
    )
    return "\n\n".join([table(speed_header, speed_rows), means, table(memory_header, memory_rows)])


def report_tiny(repeats: int) -> str:
    X, y = load_iris(return_X_y=True)
    rows = []
    for name, problem in {
        "iris": (X, y),
        "iris, standardised": (scale(X), y),
        "iris, two classes": (X, y == 2),
    }.items():
        lbfgs = linear_model.LogisticRegression(solver="lbfgs", max_iter=1000)
        calls = {"ours": partial(fit, *problem), "lbfgs": partial(lbfgs.fit, *problem)}
        with threadpool_limits(1):  # BLAS threads would only slow lbfgs down at this size.
            ours, theirs = in_turns(calls, 10 * repeats).values()
        rows.append([name, f"{1e3 * ours:.2f}", f"{1e3 * theirs:.2f}", f"{ours / theirs:.2f}"])
    return table(["150 x 4", "Ours (ms)", "lbfgs (ms)", "Ours / lbfgs"], rows)


def report_rows(n_rows: int, threads: int, repeats: int) -> str:
    sources = [partial(zipf, n, 50_000, 30) for n in (n_rows, 10 * n_rows)]
    problems = [source() for source in sources]
    epochs = [[epoch_seconds(X, y, threads) for X, y in problems] for _ in range(repeats)]
    seconds = np.median(epochs, axis=0)
    peaks = [in_fresh_process([partial(peak_bytes, threads=threads)], each)[0] for each in sources]
    rows = [
        [name, f"{unit * small:.1f}", f"{unit * large:.1f}", f"{np.divide(large, small):.1f}"]
        for name, unit, (small, large) in [("Epoch (ms)", 1e3, seconds), ("Peak (MB)", 1e-6, peaks)]
    ]
    return table(["50,000 columns", f"{n_rows:,} rows", f"{10 * n_rows:,} rows", "Ratio"], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.scaling", description=__doc__)
    parser.add_argument("workloads", nargs="*", help="names or LIBSVM files")
    parser.add_argument("--data", help="folder of the real data sets (default: $WORKLOADS_DATA)")
    parser.add_argument("--threads", type=int, default=joblib.cpu_count())
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--rows", type=int, default=100_000, help="compared with ten times as many")
    args = parser.parse_args(argv)
    names = args.workloads or available(STANDARD, args.data)
    print(machine.describe(), end="\n\n", flush=True)
    print(report_workloads(names, args.data, args.threads, args.repeats), end="\n\n", flush=True)
    print(report_tiny(args.repeats), end="\n\n", flush=True)
    print(report_rows(args.rows, args.threads, args.repeats))


if __name__ == "__main__":
    main()
