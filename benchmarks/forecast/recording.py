"""Run a real fit under the plan of some threads on fewer, and record its phases."""

import ctypes
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from statistics import mean, median
from typing import Any
from unittest import mock

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from benchmarks.forecast import traffic
from benchmarks.forecast.traffic import Traffic
from sklearn_asaga import LogisticRegression
from sklearn_asaga._kernels import kernels
from sklearn_asaga._solvers import loop
from sklearn_asaga._solvers.stochastic import block_saga
from sklearn_asaga._solvers.stochastic.row_method import RowMethod

# The published method needs a tuned step, so it is compared over a few epochs instead.
PAPER = {"variant": "paper", "solver": "asaga", "tol": 0, "max_iter": 3}
# Threads of a team that are timed alone, and the epochs of each after one that warms its cache.
_SOLOISTS, _SOLO_EPOCHS = 3, 2


@dataclass
class Phase:
    """The first four are the totals of regions.c."""

    seconds: float
    span: float
    wakings: float
    barriers: float
    name: str = "other"
    traffic: Traffic = field(default_factory=Traffic)
    # By the size of the team, the seconds of one thread's part when it has a core to itself.
    solo: dict[int, float] = field(default_factory=dict)


@dataclass
class Recording:
    plan: int
    seconds: float
    epochs: int
    phases: list[Phase]

    @property
    def serial(self) -> float:
        return self.seconds - sum(phase.seconds for phase in self.phases)


class Recorder:
    """For a process that has preloaded `library`, the build of regions.c."""

    def __init__(self, library: Path) -> None:
        regions = ctypes.CDLL(str(library))
        self.most_threads = ctypes.c_uint.in_dll(regions, "most_threads")
        self.solo_team = ctypes.c_uint.in_dll(regions, "solo_team")
        self.solo_thread = ctypes.c_uint.in_dll(regions, "solo_thread")
        self.totals = np.ctypeslib.as_array((ctypes.c_double * 4).in_dll(regions, "totals"))

    @contextmanager
    def _running(self, plan: int, threads: int) -> Iterator[None]:
        unlimited, self.most_threads.value = self.most_threads.value, threads
        with mock.patch.object(block_saga, "usable_cores", lambda: plan), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            yield
        self.most_threads.value = unlimited

    def clock(
        self, X: Any, y: Any, plan: int, threads: int, **parameters: Any
    ) -> tuple[float, int]:
        """Return the seconds and the epochs of a whole fit."""
        model = LogisticRegression(n_jobs=plan, **parameters)
        with self._running(plan, threads):
            start = time.perf_counter()
            model.fit(X, y)
            return time.perf_counter() - start, int(model.n_iter_[0])

    def _solo_epoch(self, method: block_saga.BlockSaga, team: int) -> float:
        """Time single threads' parts of further epochs, which spoils the finished method.

        One core that plays all workers in turn evicts each one's columns, as their own would not.
        """
        team, seconds = min(team, method.n_workers), []
        method._run_epoch()  # which lays out what the absent threads would have
        self.solo_team.value = team
        for thread in range(0, team, max(team // _SOLOISTS, 2))[:_SOLOISTS]:
            self.solo_thread.value, marks = thread, []
            for _ in range(1 + _SOLO_EPOCHS):
                method._run_epoch()
                marks.append(self.totals[0])
            seconds.append(median(np.diff(marks)))
        self.solo_team.value = 0
        return mean(seconds)

    def record(self, X: Any, y: Any, plan: int, teams: set[int], **parameters: Any) -> Recording:
        """On one thread, so that the phases' seconds are work without any sharing."""
        calls: list[tuple[str, np.ndarray, Callable[[Any], Traffic]]] = []
        objectives, methods = [], []

        def watched(owner: Any, attribute: str, name: str, counter: Callable[..., Any]) -> Any:
            original = getattr(owner, attribute)

            def call(*args: Any, **kwargs: Any) -> Any:
                before, result = self.totals.copy(), original(*args, **kwargs)
                calls.append((name, self.totals - before, counter(*args, **kwargs)))
                return result

            return mock.patch.object(owner, attribute, call)

        # Counting waits until the clock has stopped, and keeps no more alive than it must.
        def column_stats(_: Any, origins: Any, stats: np.ndarray) -> Callable[[Any], Traffic]:
            n_workers = len(stats)
            return lambda objective: traffic.column_stats(objective.design, n_workers)

        def bands(*_: Any) -> Callable[[Any], Traffic]:
            return lambda objective: traffic.stats_in_bands(objective.design)

        def sweep(_: Any, task: Any, coef: Any, *shift: Any, **arrays: Any) -> Any:
            uses = coef is not None, arrays.get("product") is not None
            return lambda objective: traffic.sweep(objective, *uses)

        def later(count: Callable[[Any], Traffic]) -> Callable[[Any], Any]:
            return lambda method: lambda objective: count(method)

        def keeping(objective: Any, *args: Any) -> Any:
            objectives.append(objective)
            return policy(objective, *args)

        def in_rounds(method: block_saga.BlockSaga) -> Any:
            methods.append(method)
            return later(traffic.rounds)(method)

        policy = loop.Policy
        with ExitStack() as stack:
            for patch in (
                mock.patch.object(loop, "Policy", keeping),
                watched(kernels, "gather_stats", "statistics", column_stats),
                watched(kernels, "gather_stats_in_bands", "statistics", bands),
                watched(kernels, "sweep", "checks", sweep),
                watched(block_saga.BlockSaga, "_copy_rows", "partition", later(traffic.partition)),
                watched(block_saga.BlockSaga, "_run_epoch", "rounds", in_rounds),
                watched(RowMethod, "advance", "epochs", later(traffic.published_epoch)),
            ):
                stack.enter_context(patch)
            self.totals[:] = 0.0
            seconds, epochs = self.clock(X, y, plan, 1, **parameters)
        phases = [Phase(*totals, name, count(objectives[0])) for name, totals, count in calls]
        phases.append(Phase(*(self.totals - sum(totals for _, totals, _ in calls))))
        if methods and methods[-1].n_workers > 1:
            with self._running(plan, 1):
                solo = {team: self._solo_epoch(methods[-1], team) for team in teams}
            for phase in (phase for phase in phases if phase.name == "rounds"):
                phase.solo = solo
        return Recording(plan, seconds, epochs, phases)
