"""Run fits in one process per library, so that none shares a thread pool or a crash."""

import multiprocessing
import signal
import time
import warnings
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.objective import lower_bound, objective
from benchmarks.race.cases import Case
from benchmarks.race.entrants import Entrant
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
    # SIGPROF ends this process once it has used that much CPU time, whatever code is running.
    signal.setitimer(signal.ITIMER_PROF, limit * threads)
    try:
        starts = [clock() for clock in clocks]
        read = fit()
        wall, main_thread, process = (clock() - start for clock, start in zip(clocks, starts))
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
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


def _serve(pipe: Connection, data: str | None, threads: int) -> None:
    warnings.simplefilter("ignore")  # Budgets end fits early on purpose.
    workload, warm = None, set()
    while True:
        case, entrant, effort, limit, timed, certify = pipe.recv()
        try:
            if workload != case.workload:
                X, y = load(case.workload, data)
                workload = case.workload
            if (case, entrant.name) not in warm:
                _warm_up(X, y, case, entrant, threads)
                warm.add((case, entrant.name))
            # BLAS threads spin while they wait, which on a busy machine would make a fast
            # solver look slow to the search.
            with threadpool_limits({"openmp": threads, "blas": threads if timed else 1}):
                run, coef, intercept = _fit(X, y, case, entrant, effort, threads, limit)
            if certify:
                fitted = intercept if case.intercept else None
                run.bound = lower_bound(X, y, coef, fitted, case.alpha, case.l1)
        except Exception as error:  # A peer's failure is a result, not the end of the race.
            run = Run(effort, 0, 0, failure=f"{type(error).__name__}: {error}")
        pipe.send(run)


class Workers:
    """The libraries' processes, started when first needed. Use as a context manager."""

    def __init__(self, data: str | None, threads: int) -> None:
        self.data = data
        self.threads = threads
        self._running: dict[str, tuple[BaseProcess, Connection]] = {}

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *exception: object) -> None:
        for library in list(self._running):
            self._stop(library)

    def _stop(self, library: str) -> int | None:
        process, pipe = self._running.pop(library)
        process.kill()
        process.join()
        pipe.close()
        return process.exitcode

    def _pipe(self, library: str) -> Connection:
        if library not in self._running:
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            process = context.Process(
                target=_serve, args=(theirs, self.data, self.threads), daemon=True
            )
            process.start()
            theirs.close()
            self._running[library] = process, ours
        return self._running[library][1]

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
        pipe = self._pipe(entrant.library)
        pipe.send((case, entrant, effort, limit, timed, certify))
        # A deadlock uses no CPU time. Counting polls, unlike a deadline, survives a suspension.
        answered = any(pipe.poll(1) for _ in range(int(600 + 20 * limit)))
        try:
            if answered:
                return pipe.recv()
        except EOFError:
            self._running[entrant.library][0].join()
        code = self._stop(entrant.library)
        if code == -signal.SIGPROF:
            return Run(effort, limit, limit, failure=OUT_OF_TIME)
        return Run(effort, 0, 0, failure=f"crashed with code {code}" if answered else "hung")
