"""Measure how a fit scales: python -m benchmarks.scaling [--data FOLDER] [WORKLOAD ...]

Threads at several sizes, memory maps, float32, tiny problems, more rows and peak memory. Times are
medians of alternating repeats and need a quiet machine.
"""

import argparse
import multiprocessing
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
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
# Enough for fits that start together to overlap in most of them.
TIMED_EPOCHS = 10
SIZES = (300, 1_000, 3_000, 10_000, 20_000, 60_000)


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


def side_by_side(call: Callable[[], Any], count: int) -> list[Any]:
    """Make the call so many times at once, each in its own thread."""
    with ThreadPoolExecutor(count) as pool:
        return list(pool.map(lambda _: call(), range(count)))


def epoch_seconds(X: Any, y: np.ndarray, threads: int) -> float:
    """Return the median time of an epoch of "sync-saga", from a fit without stopping tests."""
    history = fit(X, y, solver="saga", tol=0, max_iter=TIMED_EPOCHS, n_jobs=threads).history_
    return float(np.median(np.diff(history["seconds"])))


def crowding(X: Any, y: np.ndarray, count: int) -> float:
    """Return how many times as long an epoch takes beside other fits' as alone.

    Whole fits would also wait for their extra memory, which threads of one fit do not need.
    """
    epoch = partial(epoch_seconds, X, y, 1)
    alone = epoch()
    return statistics.mean(side_by_side(epoch, count)) / alone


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


def _peaks_here(source: Callable[[], Any], thread_counts: list[int]) -> list[float]:
    X, y = source()
    return [peak_bytes(X, y, threads) for threads in thread_counts]


def peaks_in_fresh_process(source: Callable[[], Any], thread_counts: list[int]) -> list[float]:
    """Measure with an allocator that keeps no freed memory."""
    settings = {
        "OMP_NUM_THREADS": str(MANY_THREADS),
        "OPENBLAS_NUM_THREADS": "1",
        "MALLOC_MMAP_THRESHOLD_": "65536",
    }
    context = multiprocessing.get_context("spawn")
    with mock.patch.dict(os.environ, settings), ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_peaks_here, source, thread_counts).result()


def _matrix_bytes(X: Any) -> int:
    return X.data.nbytes + X.indices.nbytes + X.indptr.nbytes if sparse.issparse(X) else X.nbytes


def speed_row(X: Any, y: np.ndarray, threads: int, repeats: int) -> list[float]:
    """Measure one workload's figures, in the order of the table in ``report_workloads``."""
    fit(X, y, n_jobs=threads)
    with tempfile.TemporaryDirectory() as folder:
        joblib.dump(X, path := Path(folder, "X"))
        mapped = joblib.load(path, mmap_mode="r")
        os.sync()  # or writing it out would disturb the clock
        calls = {
            "one": partial(fit, X, y, n_jobs=1),
            "all": partial(fit, X, y, n_jobs=threads),
            "side by side": partial(side_by_side, partial(fit, X, y, n_jobs=1), threads),
            "mapped": partial(fit, mapped, y, n_jobs=threads),
            "float32": partial(fit, X.astype(np.float32), y, n_jobs=threads),
        }
        seconds = in_turns(calls, repeats)
    gain, independent = seconds["one"] / seconds["all"], seconds["one"] / seconds["side by side"]
    return [
        seconds["all"],
        gain,
        threads * independent,
        gain / (threads * independent),
        seconds["all"] / seconds["mapped"],
        seconds["all"] / seconds["float32"],
    ]


def report_workloads(names: list[str], data: str | None, threads: int, repeats: int) -> str:
    speed_rows, memory_rows = [], []
    for name in names:
        X, y = load(name, data)
        seconds, gain, independent, share, mapped, float32 = speed_row(X, y, threads, repeats)
        peaks = peaks_in_fresh_process(partial(load, name, data), [1, threads, MANY_THREADS])
        cells = f"{seconds:.3f} {gain:.2f} {independent:.2f} {share:.0%} {mapped:.2f} {float32:.2f}"
        speed_rows.append([Path(name).name, *cells.split()])
        size = _matrix_bytes(X)
        shares = [f"{peak / size:.2f}" for peak in peaks]
        memory_rows.append([Path(name).name, f"{size / 1e6:.1f}", *shares])
    speed_header = [
        "Workload",
        "Default fit (s)",
        f"Gain from {threads} threads",
        f"Of {threads} fits side by side",
        "Share reached",
        "Speed from a memory map",
        "In float32",
    ]
    memory_header = ["Workload", "X (MB)"]
    memory_header += [f"Peak beyond X / X, {n} thread(s)" for n in (1, threads, MANY_THREADS)]
    return "\n\n".join([table(speed_header, speed_rows), table(memory_header, memory_rows)])


def report_sizes(names: list[str], data: str | None, threads: int, repeats: int) -> str:
    rows = []
    for name in names:
        X, y = load(name, data)
        order, gains = np.random.default_rng(0).permutation(len(y)), []
        for size in (size for size in SIZES if size <= len(y)):
            sample = X[order[:size]], y[order[:size]]
            calls = {str(n): partial(fit, *sample, n_jobs=n) for n in (1, threads)}
            seconds = list(in_turns(calls, 3 * repeats).values())
            gains.append(f"{seconds[0] / seconds[-1]:.2f}")
        rows.append([Path(name).name, *gains, *[""] * (len(SIZES) - len(gains))])
    return table([f"Gain from {threads} threads", *(f"{size:,} rows" for size in SIZES)], rows)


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
    peaks = [peaks_in_fresh_process(each, [threads])[0] for each in sources]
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
    print(report_sizes(names, args.data, args.threads, args.repeats), end="\n\n", flush=True)
    print(report_tiny(args.repeats), end="\n\n", flush=True)
    print(report_rows(args.rows, args.threads, args.repeats))


if __name__ == "__main__":
    main()
