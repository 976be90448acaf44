"""Which columns `categorical_features` asks to encode."""

import reprlib
from typing import Any

import numpy as np

from .columns import category_places, library_of


def chosen_places(choice: Any, X: Any) -> list[int]:
    """Rising. Under "auto" they are only candidates: see `are_numbers`."""
    if choice is None or isinstance(choice, str):
        return [] if choice is None else category_places(X)
    if not (items := list(choice)):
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
    if not library_of(X):
        raise ValueError(
            "categorical_features has names, but X is not a pandas or polars frame. Pass positions."
        )
    names, wanted = list(X.columns), set(items)
    if unknown := sorted(map(str, wanted - set(names))):
        raise ValueError(
            f"categorical_features names {reprlib.repr(unknown)}, but X has only the columns "
            f"{reprlib.repr(names)}."
        )
    return [place for place, name in enumerate(names) if name in wanted]


def are_numbers(values: np.ndarray) -> bool:
    """Whether a category with these values can be fitted as numbers, as scikit-learn does."""
    if values.dtype.kind in "Mm":
        return False
    try:
        # The first value nearly always tells.
        values[:1].astype(np.float64), values.astype(np.float64)
    except (TypeError, ValueError):
        return False
    return True


def is_encoded(choice: Any, values: np.ndarray) -> bool:
    """For a column of `chosen_places`, with the values that it has."""
    return not (isinstance(choice, str) and choice == "auto" and are_numbers(values))
