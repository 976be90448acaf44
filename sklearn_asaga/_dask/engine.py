"""Run functions where the rows are, and add up what they return.

Chunks on one worker form bundles, at most one per thread unless they are many, and a task handles a
whole bundle. So tasks are few, none waits in a queue from which Dask might move it with its rows,
and the first level of every sum needs no network. Every task is pure and keeps its lineage: Dask
itself recomputes what a lost worker held.
"""

import operator
import traceback
import uuid
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from typing import Any

import dask
from dask.base import get_scheduler

from .._problem import threads_allowed
from .._problem.resources import configured_jobs
from .bundle import Bundle

# Terms that one task adds up: few enough to hold at once, and enough for a shallow tree.
_FAN_IN = 4
# A bundle is also the unit that Dask spills to disk, and recomputes.
_MOST_CHUNKS_PER_BUNDLE = 16
# Beyond this many copies of a message, workers pass it on instead of the scheduler.
_MOST_DIRECT_COPIES = 4


@dataclass(frozen=True)
class Bundles:
    """Handles of bundles that lie on the workers, under the keys (name, 0), (name, 1), ..."""

    name: str
    handles: list[Any]


@dataclass(frozen=True)
class _Call:
    """Calls function(bundle, n_threads, *arguments), and hides the arguments from Dask's parser."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    count_threads: Callable[[], int]


def _run(bundle: Bundle, call: _Call) -> Any:
    return call.function(bundle.members, call.count_threads(), *call.arguments)


def _run_and_keep(bundle: Bundle, call: _Call) -> Bundle:
    return Bundle.made_from(bundle.members, _run(bundle, call))


def _collect(members: list[Any]) -> Bundle:
    return Bundle.made_from(members, members)


def _add(*terms: Any) -> Any:
    """None counts as nothing."""
    present = [term for term in terms if term is not None]
    return reduce(operator.add, present) if present else None


def _same(value: Any) -> Any:
    return value


def _new_name(function: Callable[..., Any]) -> str:
    return f"{function.__name__.strip('_')}-{uuid.uuid4().hex}"


@dataclass(frozen=True)
class _ThreadShare:
    """`n_jobs`, within a bundle's share of the threads of the worker that it is on now."""

    n_jobs: int
    name: str
    n_bundles: int

    def __call__(self) -> int:
        from distributed import get_worker

        if self.n_jobs == 1:
            return 1
        state = get_worker().state
        neighbours = sum((self.name, index) in state.tasks for index in range(self.n_bundles))
        wanted = self.n_jobs if self.n_jobs > 0 else state.nthreads + 1 + self.n_jobs
        return threads_allowed(max(1, min(wanted, state.nthreads) // max(neighbours, 1)))


class Engine:
    """One fit's use of a scheduler. `exchanges` counts the sums that it has waited for.

    This one is for a fit without a client, where Dask's own pool runs the bundles side by side.
    """

    def __init__(self, n_jobs: int | None) -> None:
        self.n_jobs = configured_jobs(n_jobs) or 1  # by default, only Dask's own threads
        self.exchanges = 0

    def hold(self, chunks: Sequence[Any]) -> list[Any]:
        """Compute delayed objects together, and return handles of their values."""
        return self._keep(list(chunks))

    def _keep(self, handles: list[Any]) -> list[Any]:
        return [
            dask.delayed(value, name=_new_name(self.hold), traverse=False)
            for value in self.fetch(handles)
        ]

    def submit(self, function: Callable[..., Any], *arguments: Any, key: Any = None) -> Any:
        """Return the handle of a call, whose arguments may hold handles."""
        hidden = (
            dask.delayed(value, name=_new_name(function), traverse=False)
            if isinstance(value, _Call)
            else value
            for value in arguments
        )
        return dask.delayed(function, pure=False)(*hidden)

    def fetch(self, handles: list[Any]) -> list[Any]:
        return list(dask.compute(*handles))

    def release(self, handles: list[Any]) -> None:
        """Let go of values, once the tasks that need them have run."""

    def close(self) -> None:
        """Let go of everything."""

    def _neighbours(self, handles: list[Any]) -> list[tuple[list[int], int]]:
        """For each worker, the positions of the values that it holds, and its threads."""
        return [
            (list(range(len(handles))), dask.config.get("num_workers", 0) or threads_allowed(-1))
        ]

    def _thread_counter(self, bundles: Bundles) -> Callable[[], int]:
        share = max(1, threads_allowed(self.n_jobs) // len(bundles.handles))
        return lambda: share

    def bundle(self, anchors: list[Any], items: list[Any]) -> Bundles:
        """Collect each item, which may hold handles, on the worker that has its anchor."""
        name, handles = _new_name(self.bundle), list[Any]()
        for positions, n_threads in self._neighbours(anchors):
            count = max(n_threads, -(-len(positions) // _MOST_CHUNKS_PER_BUNDLE))
            for first in range(min(count, len(positions))):
                members = [items[position] for position in positions[first::count]]
                handles.append(self.submit(_collect, members, key=(name, len(handles))))
        return Bundles(name, handles)

    def _submit_each(
        self, run: Callable, function: Callable, bundles: Bundles, *arguments: Any
    ) -> Bundles:
        name, call = _new_name(function), _Call(function, arguments, self._thread_counter(bundles))
        relay = [self.submit(_same, call)] if len(bundles.handles) > _MOST_DIRECT_COPIES else []
        handles = [
            self.submit(run, handle, relay[0] if relay else call, key=(name, index))
            for index, handle in enumerate(bundles.handles)
        ]
        self.release(relay)
        return Bundles(name, handles)

    def map(self, function: Callable, bundles: Bundles, *arguments: Any, last: bool) -> Bundles:
        """Start function(bundle, n_threads, *arguments) on each bundle; the results stay there.

        If this is the `last` use of the bundles, they are let go.
        """
        results = self._submit_each(_run_and_keep, function, bundles, *arguments)
        self.release(bundles.handles if last else [])
        return Bundles(results.name, self._keep(results.handles))

    def sum(self, function: Callable[..., Any], bundles: Bundles, *arguments: Any) -> Any:
        """Add up function(bundle, n_threads, *arguments) as a tree."""
        self.exchanges += 1
        level = self._submit_each(_run, function, bundles, *arguments).handles
        while len(level) > _FAN_IN:
            below = level
            level = [
                self.submit(_add, *below[first : first + _FAN_IN])
                for first in range(0, len(below), _FAN_IN)
            ]
            self.release(below)
        terms = self.fetch(level)
        self.release(level)
        return _add(*terms)


class _ClusterEngine(Engine):
    def __init__(self, n_jobs: int | None, client: Any) -> None:
        super().__init__(n_jobs)
        self.client = client
        # A traceback keeps its frames' futures alive, so they are released by hand.
        self.futures: dict[int, Any] = {}

    def hold(self, chunks: Sequence[Any]) -> list[Any]:
        from distributed import futures_of

        # Not `compute`, which would give persisted rows a second key, and so count them twice.
        return self._keep([futures_of(each)[0] for each in self.client.persist(list(chunks))])

    def _keep(self, handles: list[Any]) -> list[Any]:
        self.futures.update((id(future), future) for future in handles)
        return handles

    def submit(self, function: Callable[..., Any], *arguments: Any, key: Any = None) -> Any:
        with warnings.catch_warnings():
            # Dask's advice is to scatter a large model, but what is scattered has no lineage.
            warnings.filterwarnings("ignore", "Sending large graph")
            future = self.client.submit(function, *arguments, key=key or _new_name(function))
        return self._keep([future])[0]

    def fetch(self, handles: list[Any]) -> list[Any]:
        return self.client.gather(handles)

    def release(self, handles: list[Any]) -> None:
        for future in handles:
            future.release()
            self.futures.pop(id(future), None)

    def close(self) -> None:
        self.release(list(self.futures.values()))

    def _neighbours(self, handles: list[Any]) -> list[tuple[list[int], int]]:
        from distributed import as_completed

        for future in as_completed(handles, loop=self.client.loop):
            if future.status in ("error", "cancelled"):
                future.result()  # raises
        holders, threads = self.client.who_has(handles), self.client.nthreads()
        held: dict[str | None, list[int]] = defaultdict(list)
        for position, future in enumerate(handles):
            candidates = holders.get(future.key) or [None]
            held[min(candidates, key=lambda worker: len(held[worker]))].append(position)
        return [(positions, threads.get(worker, 1)) for worker, positions in held.items()]

    def _thread_counter(self, bundles: Bundles) -> Callable[[], int]:
        return _ThreadShare(self.n_jobs, bundles.name, len(bundles.handles))


@contextmanager
def open_engine(n_jobs: int | None) -> Iterator[Engine]:
    """The engine for the scheduler that Dask would use here."""
    client = getattr(get_scheduler(), "__self__", None)
    engine = _ClusterEngine(n_jobs, client) if hasattr(client, "who_has") else Engine(n_jobs)
    with ExitStack() as stack:
        if isinstance(engine, _ClusterEngine):
            from distributed import worker_client

            # Inside a task, give its thread up to the tasks that this fit will wait for.
            with suppress(ValueError):  # there is no worker here
                stack.enter_context(worker_client())
        stack.callback(engine.close)
        try:
            yield engine
        except KeyboardInterrupt as interrupt:
            # It may have struck inside Dask, between making a future and returning it.
            traceback.clear_frames(interrupt.__traceback__)
            raise
