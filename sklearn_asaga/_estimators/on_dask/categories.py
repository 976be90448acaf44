"""The levels of a Dask collection's categories, gathered from all its chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._dask.engine import Bundles, Engine
from ..._dask.shards import Block
from ..arguments.unseen import LevelCounts
from ..frames.choice import chosen_places
from ..frames.columns import columns_of
from ..frames.encoding import Encoding
from ..frames.levels import ranked, with_missing
from ..frames.libraries import as_matrix, names_of


@dataclass(frozen=True)
class _Values:
    """By a column's position: the values that some chunks have, and their mark of a missing one."""

    found: dict[int, tuple[np.ndarray, tuple[Any, ...]]]

    def __add__(self, other: "_Values") -> "_Values":
        found = dict(self.found)
        for place, (values, missing) in other.found.items():
            own, own_missing = found[place]
            if len(own) and len(values):
                values, _ = ranked(np.concatenate([own, values]), place)
            found[place] = values if len(values) else own, own_missing or missing
        return _Values(found)


def _values_in(chunks: list[tuple], n_threads: int, places: list[int]) -> _Values | None:
    total = None
    for _, X, *_ in chunks:
        if X.shape[0]:
            columns = columns_of(as_matrix(X))
            coded = {place: columns[place].coded() for place in places}
            own = _Values({place: (each.values, each.missing) for place, each in coded.items()})
            total = own if total is None else total + own
    return total


def find_encoding(engine: Engine, chunks: Bundles, choice: Any, X: Any) -> Encoding | None:
    """None, without an exchange, if X has no column that `categorical_features` may choose."""
    empty = (
        X._meta if hasattr(X, "columns") else np.empty((0, np.nan_to_num(X.shape[1]).astype(int)))
    )
    if not (places := chosen_places(choice, empty)):
        return None
    if (gathered := engine.sum(_values_in, chunks, places)) is None:
        return None
    labels = names_of(empty) or range(empty.shape[1])
    levels = {
        place: with_missing(ranked(values, labels[place])[0], missing)
        for place, (values, missing) in gathered.found.items()
    }
    return Encoding(levels, empty.shape[1])


def count_levels(
    blocks: list[Block], n_threads: int, estimator: Any, places: list[int]
) -> LevelCounts | None:
    total, classes = None, getattr(estimator, "classes_", None)
    for block in blocks:
        marks = estimator._marks(block.y if classes is None else classes.searchsorted(block.y))
        own = LevelCounts.of(block.X, places, block.weights, marks)
        total = own if total is None else total + own
    return total
