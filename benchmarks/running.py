"""Time a call, and make calls in a process that can be ended."""

import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, Self, TypeVar

T = TypeVar("T")


def timed(
    call: Callable[..., T], *arguments: Any, clock: Callable[[], float] = time.perf_counter
) -> tuple[float, T]:
    began = clock()
    result = call(*arguments)
    return clock() - began, result


@contextmanager
def cpu_limit(seconds: float) -> Iterator[None]:
    """In a Child: end it once it has used this much CPU time, whatever code is running."""
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


class CrashError(RuntimeError):
    """A Child has died."""


def _serve(pipe: Connection, held: tuple) -> None:
    os.setpgrp()  # so that its own workers can be ended with it
    while True:
        function, arguments = pipe.recv()
        try:
            pipe.send((function(*held, *arguments), None))
        except Exception as error:
            pipe.send((None, error))


class Child:
    """A process that is started when it is needed. Use it as a context manager.

    Each call gets `held` before its own arguments. Under "fork" those are never copied.
    """

    def __init__(self, *held: Any, method: str = "spawn") -> None:
        self._held, self._context = held, multiprocessing.get_context(method)
        self._process: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.end()

    @property
    def is_running(self) -> bool:
        return self._process is not None

    def call(self, function: Callable[..., T], *arguments: Any, limit: float | None = None) -> T:
        """Raise what it raises; or TimeoutError after `limit` seconds, or at its `cpu_limit`."""
        if not self.is_running:
            self._pipe, theirs = self._context.Pipe()
            self._process = self._context.Process(target=_serve, args=(theirs, self._held))
            self._process.start()
            theirs.close()
        try:
            self._pipe.send((function, arguments))
            if not self._pipe.poll(limit):
                self.end()
                raise TimeoutError
            result, error = self._pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            code = self._process.exitcode
            self.end()
            if code == -signal.SIGPROF:
                raise TimeoutError from None
            raise CrashError(f"crashed with code {code}") from None
        if error:
            raise error
        return result

    def end(self) -> None:
        if not self.is_running:
            return
        with suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGTERM)
        self._process.kill()
        self._process.join()
        self._pipe.close()
        self._process = None
