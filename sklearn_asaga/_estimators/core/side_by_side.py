"""Share one budget of threads out over independent fits: folds, targets or classes."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from dataclasses import replace
from functools import lru_cache

from ..._kernels import bound_cores
from ..._problem import Design, LocalObjective
from ..._problem.resources import blas_threads, fits_in_memory
from ..._solvers import OnEpoch, Settings
from .target import Target

# Each target that runs may pack its own copy of X. All of them together take at most so many bytes.
_COPIES_BYTES = 2**28
# What ASAGA keeps of a row beside its entries.
_ROW_BYTES = 128


def share_threads(n_fits: int, budget: int) -> Iterator[tuple[range, int, int]]:
    """Yield (fits, workers, threads for each) so that the whole budget is busy throughout.

    Fits side by side need no atomics, so they come first; those left over get several threads.
    """
    done = 0
    while left := n_fits - done:
        # Where OpenMP binds threads, fits side by side would all be put on the first core.
        n_workers = 1 if bound_cores() else min(budget, left)
        count = left - left % n_workers
        yield range(done, done + count), n_workers, budget // n_workers
        done += count


def run_side_by_side(
    run: Callable[[int, int], None],
    n_fits: int,
    budget: int,
    settings: Settings,
    abandoned: threading.Event,
) -> None:
    """Call `run` with each fit's number and threads. It should stop once `abandoned` is set."""
    for indices, n_workers, n_threads in share_threads(n_fits, budget):
        if n_workers == 1:
            with blas_threads(settings.blas_threads(n_threads)):
                for index in indices:
                    run(index, n_threads)
            continue
        # Not joblib, which looks for finished tasks every 10 ms.
        pool = ThreadPoolExecutor(n_workers)
        try:
            with blas_threads():
                for done in as_completed([pool.submit(run, index, n_threads) for index in indices]):
                    done.result()
        except BaseException:
            abandoned.set()  # after Ctrl-C, or one fit's error
            raise
        finally:
            pool.shutdown(wait=not abandoned.is_set(), cancel_futures=True)


def targets_gain_side_by_side(target: Target) -> bool:
    """On sparse rows that are few, threads within a fit gain far less than independent fits do."""
    design = target.design
    if design.dense or design.n_threads == 1 or target.objective_of is not LocalObjective:
        return False
    copies = design.n_threads * (design.source.nbytes + _ROW_BYTES * design.n_rows)
    return copies <= _COPIES_BYTES and fits_in_memory(4 * copies)


def solve_side_by_side(
    solve: Callable[[int, Target, OnEpoch], None],
    numbered: Iterator[tuple[int, Target]],
    n_targets: int,
    budget: int,
    settings: Settings,
) -> None:
    """Use the targets up. Each is made only when a thread is free for it."""
    turn, abandoned = threading.Lock(), threading.Event()
    on_threads = lru_cache(maxsize=1)(Design.on_threads)  # so that they still share a design

    def run(_: int, n_threads: int) -> None:
        with turn:
            index, target = next(numbered)
            target = replace(target, design=on_threads(target.design, n_threads))
        solve(index, target, lambda _: abandoned.is_set())

    run_side_by_side(run, n_targets, budget, settings, abandoned)
