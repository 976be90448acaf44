"""Cut X into chunks of whole rows, and line y, the weights and the offsets up with them."""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import dask
import numpy as np
from dask import is_dask_collection
from dask.array import Array
from scipy import sparse

from .engine import Bundles, Engine
from .order import RowLabels, check_reorderings, check_rows, reorderings


class _Chunked(NamedTuple):
    chunks: list[Any]
    labels: list[RowLabels] | None  # of each chunk, once they are known

    @property
    def lengths(self) -> list[int]:
        return [each.count for each in self.labels or ()]


def whole_rows(X: Any, name: str = "X") -> Any:
    """A Dask array with one chunk across, or the data frame or series that was given."""
    if not isinstance(X, Array):
        if not hasattr(X, "to_dask_array"):
            raise TypeError(f"{name} must be a Dask array or data frame, not a {type(X).__name__}.")
        return X
    if not 1 + (name == "X") <= X.ndim <= 2:
        raise ValueError(f"Expected a 2D array for {name}, got a {X.ndim}D array instead.")
    if X.ndim == 1 or X.numblocks[1] == 1:
        return X
    if np.isnan(X.shape[1]):
        raise ValueError(
            f"{name} is split into chunks of columns whose widths are unknown. "
            f"Call {name}.compute_chunk_sizes() first."
        )
    return X.rechunk({1: -1})


def _chunked(collection: Any, name: str) -> _Chunked:
    collection = whole_rows(collection, name)
    # Optimised one by one, X and y would each get their own copy of the tasks that they share. Two
    # runs of a shuffle or a merge put the rows in different orders.
    chunks = collection.to_delayed(optimize_graph=False)
    if not isinstance(collection, Array):
        return _Chunked(chunks, None)
    labels = [RowLabels(length, None) for length in collection.chunks[0]]
    return _Chunked(list(chunks.ravel()), None if np.isnan(collection.shape[0]) else labels)


def _labels(chunks: list[tuple], n_threads: int) -> list[tuple[int, RowLabels]]:
    return [(position, RowLabels.of(chunk)) for position, chunk in chunks]


def _find_labels(engine: Engine, chunks: list[Any]) -> list[RowLabels]:
    bundles = engine.bundle(chunks, list(enumerate(chunks)))
    found = engine.sum(_labels, bundles)
    engine.release(bundles.handles)
    return [labels for _, labels in sorted(found)]


def _join(*pieces: tuple[Any, int, int]) -> Any:
    parts = [getattr(chunk, "iloc", chunk)[start:stop] for chunk, start, stop in pieces]
    return parts[0] if len(parts) == 1 else np.concatenate([np.asarray(part) for part in parts])


def _recut(submit: Callable[..., Any], given: _Chunked, lengths: list[int]) -> list[Any]:
    """Handles of the same rows in chunks of `lengths`."""
    if given.lengths == lengths:
        return given.chunks
    edges, chunks = np.cumsum([0, *given.lengths]).tolist(), []
    for stop, length in zip(np.cumsum(lengths).tolist(), lengths):
        start = stop - length
        first = min(int(np.searchsorted(edges, start, "right")), len(given.chunks)) - 1
        last = max(int(np.searchsorted(edges, stop)), first + 1)
        pieces = [
            (given.chunks[index], max(start - edges[index], 0), stop - edges[index])
            for index in range(first, last)
        ]
        chunks.append(submit(_join, *pieces))
    return chunks


def _is_by_row(values: Any) -> bool:
    """Anything else is left for the checks of each chunk to judge."""
    return not (values is None or np.isscalar(values) or sparse.issparse(values))


def _lazy_ones(arguments: dict[str, Any]) -> dict[str, _Chunked]:
    """The Dask collections among X and the other arguments, if all have their rows in one order."""
    lazy = {
        name: _chunked(value, name)
        for name, value in arguments.items()
        if is_dask_collection(value)
    }
    check_reorderings(
        {
            name: reorderings(lazy[name].chunks if name in lazy else [])
            for name, value in arguments.items()
            if _is_by_row(value)
        }
    )
    return lazy


def _beside(
    X: _Chunked, name: str, values: Any, submit: Callable[..., Any], lazy: _Chunked | None
) -> list[Any]:
    """One argument in the chunks of X."""
    if not _is_by_row(values):
        return [values] * len(X.chunks)
    own = reduce(add, lazy.labels or ()) if lazy else RowLabels.of(values)
    check_rows(name, own, reduce(add, X.labels or ()))
    if lazy:
        return _recut(submit, lazy, X.lengths)
    return np.split(np.asarray(values), np.cumsum(X.lengths)[:-1])


def gather_chunks(engine: Engine, X: Any, y: Any, sample_weight: Any, offset: Any) -> Bundles:
    """Compute the arguments of `fit` once; return bundles of (position, X, y, weights, offset)."""
    beside = {"y": y, "sample_weight": sample_weight, "offset": offset}
    lazy = _lazy_ones({"X": X, **beside})
    held = engine.hold([chunk for value in lazy.values() for chunk in value.chunks])
    handles = iter(held)
    for name, value in lazy.items():
        chunks = [next(handles) for _ in value.chunks]
        lazy[name] = _Chunked(chunks, value.labels or _find_labels(engine, chunks))

    anchors, columns = lazy["X"].chunks, []
    for name, values in beside.items():
        columns.append(_beside(lazy["X"], name, values, engine.submit, lazy.get(name)))
        held += columns[-1] if name in lazy else []
    bundles = engine.bundle(anchors, list(zip(range(len(anchors)), anchors, *columns)))
    engine.release(held)
    return bundles


def delayed_pairs(X: Any, offset: Any) -> list[tuple[Any, float]]:
    """For a lazy prediction: each chunk of X paired with its offset, and its length or NaN.

    Unknown lengths are computed if the offset has a value for each row, and other chunks than X.
    """
    pair = dask.delayed(_pair)
    if not _is_by_row(offset):
        chunks = np.ravel(X.to_delayed()) if isinstance(X, Array) else X.to_delayed()
        lengths = X.chunks[0] if isinstance(X, Array) else [np.nan] * len(chunks)
        return [(pair(chunk, offset), length) for chunk, length in zip(chunks, lengths)]
    lazy = _lazy_ones({"X": X, "offset": offset})
    if _are_of_one_frame(X, offset, lazy):
        # In one expression, Dask optimises both together.
        options = {"align_dataframes": False, "enforce_metadata": False, "meta": (None, object)}
        pairs = X.map_partitions(_pair, offset, **options).to_delayed()
        if len(reorderings(pairs)) == len(reorderings(lazy["X"].chunks)):
            return [(each, np.nan) for each in pairs]
    describe = dask.delayed(RowLabels.of)
    (labels,) = dask.compute(
        {name: list(map(describe, each.chunks)) for name, each in lazy.items() if not each.labels}
    )
    lazy |= {name: lazy[name]._replace(labels=found) for name, found in labels.items()}
    offsets = _beside(lazy["X"], "offset", offset, _delay, lazy.get("offset"))
    return list(zip(map(pair, lazy["X"].chunks, offsets), lazy["X"].lengths))


def _are_of_one_frame(X: Any, offset: Any, lazy: dict[str, _Chunked]) -> bool:
    """Whether their partitions come from the same ones, and so have the same rows."""
    if "offset" not in lazy or isinstance(X, Array) or isinstance(offset, Array):
        return False
    own, other = (each.chunks for each in lazy.values())
    return len(own) == len(other) and not own[0].dask.keys().isdisjoint(other[0].dask.keys())


def _pair(rows: Any, offset: Any) -> tuple[Any, Any]:
    if hasattr(offset, "iloc"):
        check_rows("offset", RowLabels.of(offset), RowLabels.of(rows))
    return rows, offset


def _delay(function: Callable[..., Any], *arguments: Any) -> Any:
    return dask.delayed(function)(*arguments)
