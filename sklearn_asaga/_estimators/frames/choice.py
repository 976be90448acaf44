"""Which columns `categorical_features` asks to encode."""

import reprlib
from typing import Any

import numpy as np

from .libraries import is_category, names_of, types_of


def chosen_places(choice: Any, X: Any) -> list[int]:
    """Rising. They follow from X's types alone, and never from its values."""
    if isinstance(choice, str):
        return [place for place, kind in enumerate(types_of(X)) if is_category(kind)]
    if choice is None or not (items := list(choice)):
        return []
    shape = X.shape if hasattr(X, "shape") else np.shape(np.asarray(X, dtype=object))
    if len(shape) != 2:
        raise ValueError(f"Expected a 2D array or frame, got shape {shape}.")
    if all(isinstance(item, str) for item in items):
        return _places_by_name(items, X)
    given, n_columns = np.asarray(items), shape[1]
    if given.dtype == bool and given.shape == (n_columns,):
        return np.flatnonzero(given).tolist()
    if given.dtype.kind in "iu" and given.ndim == 1 and 0 <= given.min() <= given.max() < n_columns:
        return np.unique(given).tolist()
    raise ValueError(
        f"categorical_features must be names, positions from 0 to {n_columns - 1}, or a mask of "
        f"length {n_columns}. Got {reprlib.repr(items)}."
    )


def _places_by_name(items: list[str], X: Any) -> list[int]:
    if (names := names_of(X)) is None:
        raise ValueError("categorical_features has names, but X is no data frame. Pass positions.")
    wanted = set(items)
    if unknown := sorted(map(str, wanted - set(names))):
        raise ValueError(
            f"categorical_features names {reprlib.repr(unknown)}, but X has only the columns "
            f"{reprlib.repr(names)}."
        )
    return [place for place, name in enumerate(names) if name in wanted]
