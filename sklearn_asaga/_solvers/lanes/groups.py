"""Which problems go into lanes together, and on how many threads."""

import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import chain, islice

import numpy as np
from sklearn.utils import gen_batches

from ..._kernels import kernels
from ..._problem import Design, Penalty, Prepared
from ..._problem.resources import fits_in_memory
from ..policy import engine_for_lanes
from ..settings import Settings
from ..side_by_side import run_side_by_side
from ..stochastic.block_saga import BlockSaga
from ..targets import Target
from .walk import Lane, Solved, Unsolved, Walk

# Fewer problems are as quickly solved one by one.
_FEWEST_LANES = 3
# A thread is worth a group of its own for this many, which fill a vector of floats.
_USUAL_LANES = 8
# A problem that leaves the lanes starts its count of epochs again, which must not matter.
_FEWEST_EPOCHS = 50
# For each lane and slot: the engine's state, and a check's point and gradients.
_SLOT_BYTES = 56
# For each lane and row: targets, weights, memories, scores and slopes.
_ROW_BYTES = 56


def _have_room(design: Design, n_lanes: int) -> bool:
    own = _SLOT_BYTES * design.n_slots + _ROW_BYTES * design.n_rows
    return fits_in_memory(2 * (n_lanes * own + design.source.nbytes))


def engine_for(
    target: Target, penalty: Penalty, settings: Settings, count: int
) -> type[BlockSaga] | None:
    """For `count` problems like this one; None if they are better solved one by one."""
    base = target.prepared.base
    has_checks = settings.tol > 0 and settings.max_iter >= _FEWEST_EPOCHS
    if count < _FEWEST_LANES or base.is_sharded or target.loss.n_outputs > 1 or not has_checks:
        return None
    design = base.design
    if design.dense or target.loss.is_clipped:
        return None
    if not _have_room(design, kernels.padded_width(min(count, kernels.MOST_LANES), in_lanes=True)):
        return None
    objective = base.objective(target.loss, penalty)
    is_suitable = objective.penalty.covers_all and design.spread.total > 0
    return engine_for_lanes(objective, settings) if is_suitable else None


def _has_one_target(lane: Lane) -> bool:
    """As a label that no row has, or a fold that lacks a class. It may have no optimum."""
    prepared, targets = lane.target.prepared, lane.target.loss.targets
    source = prepared.base.design.source
    own = source.select(targets)
    own = own if prepared.multiples is None else own[source.select(prepared.multiples) > 0]
    return not len(own) or own.min() == own.max()


def _kind_of(lane: Lane) -> tuple:
    loss, prepared = lane.target.loss, lane.target.prepared
    return prepared.base, prepared.multiples is None, type(loss), loss.offsets is None


def _are_alike(first: Lane, other: Lane) -> bool:
    """Where each lane has weights of its own, those make up for the penalties' ratio."""
    may_differ = first.target.prepared.multiples is not None
    return _kind_of(first) == _kind_of(other) and all(
        one.is_multiple_of(two) and (may_differ or one.strength == two.strength)
        for one, two in zip(first.path, other.path)
    )


def _walk(
    lanes: Sequence[Lane],
    base: Prepared,
    engine: type[BlockSaga],
    settings: Settings,
    abandoned: threading.Event,
) -> Iterator[Solved | Unsolved]:
    usable = [lane for lane in lanes if not _has_one_target(lane)]
    alike = [lane for lane in usable if _are_alike(usable[0], lane)]
    alike = alike if len(alike) > 1 and all(each.strength for each in alike[0].path) else []
    numbers = {lane.number for lane in alike}
    yield from (Unsolved(lane, 0, lane.start) for lane in lanes if lane.number not in numbers)
    if alike:
        yield from Walk(alike, base, engine, settings).run(abandoned.is_set)


def _sizes(count: int, n_at_once: int = 1) -> list[int]:
    """Of the groups, such that all that run at once end together."""
    n_groups = min(
        -(-count // _USUAL_LANES), n_at_once * -(-count // (n_at_once * kernels.MOST_LANES))
    )
    return list(map(len, np.array_split(range(count), n_groups)))


def solve_in_turn(
    lanes: Iterable[Lane],
    count: int,
    engine: type[BlockSaga],
    settings: Settings,
    abandoned: threading.Event,
) -> Iterator[Solved | Unsolved]:
    """One group after another, on all threads. A solution comes before the next is begun."""
    lanes = iter(lanes)
    for size in _sizes(count):
        group = list(islice(lanes, size))
        yield from _walk(group, group[0].target.prepared.base, engine, settings, abandoned)


def _run_groups(
    groups: Sequence[Sequence[Lane]],
    on_threads: Callable[[Prepared, int], Prepared],
    engine: type[BlockSaga],
    settings: Settings,
    abandoned: threading.Event,
) -> list[Solved | Unsolved]:
    base, turn = groups[0][0].target.prepared.base, threading.Lock()
    found: list[list[Solved | Unsolved]] = [[] for _ in groups]

    def run(index: int, n_threads: int) -> None:
        with turn:
            own = on_threads(base, n_threads)
        for each in _walk(groups[index], own, engine, settings, abandoned):
            found[index].append(each._replace(scores=None) if isinstance(each, Solved) else each)

    run_side_by_side(run, len(groups), base.design.n_threads, settings, abandoned)
    return list(chain.from_iterable(found))


def solve_side_by_side(
    lanes: Iterable[Lane],
    count: int,
    design: Design,
    engine: type[BlockSaga],
    settings: Settings,
    abandoned: threading.Event,
) -> Iterator[list[Solved | Unsolved]]:
    """A group for each thread at a time, if there is room: then none waits for another's merges."""
    n_at_once = design.n_threads
    while n_at_once > 1 and not _have_room(design, min(n_at_once * kernels.MOST_LANES, 2 * count)):
        n_at_once //= 2
    lanes, sizes = iter(lanes), _sizes(count, n_at_once)
    on_threads = lru_cache(maxsize=1)(Prepared.on_threads)  # so that they share one copy of X
    for some in gen_batches(len(sizes), n_at_once):
        if not abandoned.is_set():
            groups = [list(islice(lanes, size)) for size in sizes[some]]
            yield _run_groups(groups, on_threads, engine, settings, abandoned)
