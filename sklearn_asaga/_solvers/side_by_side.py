"""Share one budget of threads out over independent fits: folds, targets or classes."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed

from .._kernels import bound_cores
from .._problem import Prepared
from .._problem.resources import blas_threads, fits_in_memory
from .settings import Settings

# Each target that runs may make its own copy of X. These are the most bytes of all copies together.
_COPIES_BYTES = 2**28
# What SAGA keeps of a row beside its entries.
_ROW_BYTES = 128


def share_threads(
    n_fits: int, budget: int, in_turn: bool = False
) -> Iterator[tuple[range, int, int]]:
    """Yield (fits, workers, threads for each) so that the whole budget is busy throughout.

    Fits side by side need no atomics, so they come first; those left over get several threads.
    """
    done = 0
    while left := n_fits - done:
        # Where OpenMP binds threads, fits side by side would all be put on the first core.
        n_workers = 1 if in_turn or bound_cores() else min(budget, left)
        count = left - left % n_workers
        yield range(done, done + count), n_workers, budget // n_workers
        done += count


def run_side_by_side(
    run: Callable[[int, int], None],
    n_fits: int,
    budget: int,
    settings: Settings,
    abandoned: threading.Event,
    in_turn: bool = False,
) -> None:
    """Call `run` with each fit's number and threads. It should stop once `abandoned` is set."""
    for indices, n_workers, n_threads in share_threads(n_fits, budget, in_turn):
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


def gains_side_by_side(prepared: Prepared) -> bool:
    """On sparse rows that are few, threads within a fit gain far less than independent fits do."""
    design = prepared.design
    if design.dense or design.n_threads == 1 or prepared.is_sharded:
        return False
    copies = design.n_threads * (design.source.nbytes + _ROW_BYTES * design.n_rows)
    return copies <= _COPIES_BYTES and fits_in_memory(4 * copies)
