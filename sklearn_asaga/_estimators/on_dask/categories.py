"""The levels of a Dask collection's categories, gathered from all its chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._dask.engine import Engine, Groups
from ..frames.choice import chosen_places, is_encoded
from ..frames.columns import as_matrix, columns_of, label_of
from ..frames.encoding import Encoding, sorted_levels


@dataclass(frozen=True)
class _Values:
    """By a column's position: the values that some chunks have, and their mark of a missing one."""

    found: dict[int, tuple[np.ndarray, tuple[Any, ...]]]

    def __add__(self, other: "_Values") -> "_Values":
        found = dict(self.found)
        for place, (values, missing) in other.found.items():
            own, own_missing = found[place]
            if len(own) and len(values):
                values = sorted_levels(np.concatenate([own, values]), (), place)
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


def find_encoding(engine: Engine, chunks: Groups, choice: Any, X: Any) -> Encoding | None:
    """None, without an exchange, if X has no column that `categorical_features` may choose."""
    empty = (
        X._meta if hasattr(X, "columns") else np.empty((0, np.nan_to_num(X.shape[1]).astype(int)))
    )
    if not (places := chosen_places(choice, empty)):
        return None
    if (gathered := engine.sum(_values_in, chunks, places)) is None:
        return None
    levels = {
        place: sorted_levels(values, missing, label_of(empty, place))
        for place, (values, missing) in gathered.found.items()
        if is_encoded(choice, values)
    }
    return Encoding(levels, empty.shape[1]) if levels else None
