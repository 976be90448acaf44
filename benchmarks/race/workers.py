"""Run fits in one process per library, so that none shares a thread pool or a crash."""

import time
import warnings
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.objective import lower_bound, objective
from benchmarks.race.cases import Case
from benchmarks.race.entrants import Entrant
from benchmarks.running import Child, CrashError, cpu_limit
from benchmarks.workloads import load, zipf


@dataclass
class Run:
    """The outcome of one fit.

    ``busy`` estimates from CPU times what ``seconds`` would be on an idle machine, so that the
    budget search can run beside other work.
    """

    effort: int
    seconds: float
    busy: float
    objective: float = float("inf")
    bound: float = float("-inf")
    failure: str | None = None


OUT_OF_TIME = "out of time"


def _fit(
    X: Any, y: np.ndarray, case: Case, entrant: Entrant, effort: int, threads: int, limit: float
) -> tuple[Run, np.ndarray, np.ndarray]:
    fit = entrant.prepare(X, y, case, effort, threads)
    clocks = (time.perf_counter, time.thread_time, time.process_time)
    with cpu_limit(limit * threads):
        starts = [clock() for clock in clocks]
        read = fit()
        wall, main_thread, process = (clock() - start for clock, start in zip(clocks, starts))
    coef, intercept = read()
    coef = np.asarray(coef, float).reshape(-1, X.shape[1])
    intercept = np.asarray(intercept, float).ravel()
    value = objective(X, y, coef, intercept, case.alpha, case.l1)
    busy = min(wall, max(main_thread, process / threads))
    return Run(effort, wall, busy, value if np.isfinite(value) else np.inf), coef, intercept


def _warm_up(X: Any, y: np.ndarray, case: Case, entrant: Entrant, threads: int) -> None:
    """Pay for imports and just-in-time compilation on a small problem of the same types."""
    small, _ = zipf(200, 20, 5)
    small = small.toarray() if isinstance(X, np.ndarray) else small
    entrant.prepare(small, np.arange(200) % min(y.max() + 1, 3), case, 12, threads)()


@lru_cache(maxsize=1)
def _rows(workload: str, data: str | None) -> tuple[Any, np.ndarray]:
    return load(workload, data)


_warm: set[tuple[Case, str]] = set()


def _run(
    data: str | None,
    threads: int,
    case: Case,
    entrant: Entrant,
    effort: int,
    limit: float,
    timed: bool,
    certify: bool,
) -> Run:
    warnings.simplefilter("ignore")  # Budgets end fits early on purpose.
    try:
        X, y = _rows(case.workload, data)
        if (case, entrant.name) not in _warm:
            _warm_up(X, y, case, entrant, threads)
            _warm.add((case, entrant.name))
        # BLAS threads spin while they wait, which on a busy machine would make a fast solver look
        # slow to the search.
        with threadpool_limits({"openmp": threads, "blas": threads if timed else 1}):
            run, coef, intercept = _fit(X, y, case, entrant, effort, threads, limit)
        if certify:
            fitted = intercept if case.intercept else None
            run.bound = lower_bound(X, y, coef, fitted, case.alpha, case.l1)
    except Exception as error:  # A peer's failure is a result, not the end of the race.
        return Run(effort, 0, 0, failure=f"{type(error).__name__}: {error}")
    return run


class Workers:
    """The libraries' processes. Use as a context manager."""

    def __init__(self, data: str | None, threads: int) -> None:
        self.data, self.threads = data, threads
        self._children: dict[str, Child] = defaultdict(lambda: Child(data, threads))

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *exception: object) -> None:
        for child in self._children.values():
            child.end()

    def run(
        self,
        case: Case,
        entrant: Entrant,
        effort: int,
        limit: float,
        *,
        timed: bool = True,
        certify: bool = False,
    ) -> Run:
        """Fit once, giving up after the CPU time of ``limit`` seconds on every thread."""
        arguments = case, entrant, effort, limit, timed, certify
        try:
            # A deadlock uses no CPU time.
            return self._children[entrant.library].call(_run, *arguments, limit=600 + 20 * limit)
        except TimeoutError:
            return Run(effort, limit, limit, failure=OUT_OF_TIME)
        except CrashError as error:
            return Run(effort, 0, 0, failure=str(error))
