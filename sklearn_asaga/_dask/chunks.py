"""Cut X into chunks of whole rows, and line y and the weights up with them."""

import warnings
from typing import Any, NamedTuple

import numpy as np
from dask import is_dask_collection
from dask.array import Array
from scipy import sparse

from .engine import Engine, Groups


class _Chunked(NamedTuple):
    chunks: list[Any]
    lengths: list[int] | None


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
    lengths = None if np.isnan(collection.shape[0]) else list(collection.chunks[0])
    return _Chunked(list(chunks.ravel()), lengths)


def _lengths(chunks: list[tuple], n_threads: int) -> list[tuple[int, int]]:
    return [(position, chunk.shape[0]) for position, chunk in chunks]


def _count_rows(engine: Engine, chunks: list[Any]) -> list[int]:
    groups = engine.group(chunks, list(enumerate(chunks)))
    lengths = engine.sum(_lengths, groups)
    engine.release(groups.handles)
    return [length for _, length in sorted(lengths)]


def _join(*pieces: tuple[Any, int, int]) -> Any:
    parts = [getattr(chunk, "iloc", chunk)[start:stop] for chunk, start, stop in pieces]
    return parts[0] if len(parts) == 1 else np.concatenate([np.asarray(part) for part in parts])


def _recut(engine: Engine, given: _Chunked, lengths: list[int]) -> list[Any]:
    """Handles of the same rows in chunks of `lengths`."""
    if given.lengths == lengths:
        return given.chunks
    edges, chunks = np.cumsum([0, *(given.lengths or [])]).tolist(), []
    for stop, length in zip(np.cumsum(lengths).tolist(), lengths):
        start = stop - length
        first = min(int(np.searchsorted(edges, start, "right")), len(given.chunks)) - 1
        last = max(int(np.searchsorted(edges, stop)), first + 1)
        pieces = [
            (given.chunks[index], max(start - edges[index], 0), stop - edges[index])
            for index in range(first, last)
        ]
        chunks.append(engine.submit(_join, *pieces))
    return chunks


def check_length(name: str, length: int, n_rows: int) -> None:
    if length != n_rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {n_rows} rows and "
            f"{name} has {length}."
        )


def _warn_of_separate_shuffles(lazy: dict[str, _Chunked]) -> None:
    """`to_dask_array` has already given its frame a shuffle of its own, which cannot be undone."""
    barriers = {
        name: {key for key in value.chunks[0].dask if "barrier-" in str(key)}
        for name, value in lazy.items()
        if value.chunks
    }
    for name, own in barriers.items():
        if own and barriers["X"] and own != barriers["X"]:
            warnings.warn(
                f"X and {name} come from separate shuffles, so their rows may not match. Pass the "
                "columns of one data frame as they are, or persist it before making arrays of it.",
                stacklevel=2,
            )


def gather_chunks(engine: Engine, X: Any, y: Any, sample_weight: Any, offset: Any) -> Groups:
    """Compute the arguments of `fit` once; return groups of (position, X, y, weights, offset)."""
    beside = {"y": y, "sample_weight": sample_weight, "offset": offset}
    arguments = {"X": X, **beside}
    lazy = {
        name: _chunked(value, name)
        for name, value in arguments.items()
        if is_dask_collection(value)
    }
    if any(isinstance(value, Array) for value in arguments.values()):
        _warn_of_separate_shuffles(lazy)
    held = engine.hold([chunk for value in lazy.values() for chunk in value.chunks])
    handles = iter(held)
    lazy = {
        name: value._replace(chunks=[next(handles) for _ in value.chunks])
        for name, value in lazy.items()
    }
    for name, value in lazy.items():
        if value.lengths is None:
            lazy[name] = value._replace(lengths=_count_rows(engine, value.chunks))

    anchors, lengths = lazy["X"].chunks, lazy["X"].lengths or []
    columns = []
    for name, values in beside.items():
        if name in lazy:
            check_length(name, sum(lazy[name].lengths or []), sum(lengths))
            columns.append(_recut(engine, lazy[name], lengths))
            held += columns[-1]
        elif values is None or np.isscalar(values) or sparse.issparse(values):
            columns.append([values] * len(lengths))  # for the checks of each chunk to judge
        else:
            check_length(name, len(values := np.asarray(values)), sum(lengths))
            columns.append(np.split(values, np.cumsum(lengths)[:-1]))
    groups = engine.group(anchors, list(zip(range(len(anchors)), anchors, *columns)))
    engine.release(held)
    return groups
