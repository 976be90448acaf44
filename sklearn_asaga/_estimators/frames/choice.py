"""Which columns the arguments name: as categories, in interactions, and as the offset."""

import reprlib
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import make_column_selector

from .libraries import is_category, may_be_text, names_of, types_of


class Roles(NamedTuple):
    """Columns by position. They follow from the types in X, and never from its values."""

    categories: list[int]
    texts: list[int]  # which are categories unless they turn out to hold numbers
    interactions: list[tuple[int, ...]]
    offset: int | None
    exposure: int | None

    @property
    def known(self) -> list[int]:
        """The columns that are added to the scores."""
        return [place for place in (self.offset, self.exposure) if place is not None]

    @property
    def changes_columns(self) -> bool:
        """Apart from the categories."""
        return bool(self.interactions or self.known)


def roles_of(estimator: Any, X: Any) -> Roles:
    offset, exposure = (
        None if (given := getattr(estimator, name)) is None else place_of(given, X, name)
        for name in ("offset_column", "exposure_column")
    )
    choice = estimator.categorical_features
    categories, texts = chosen_places(choice, X), []
    if isinstance(choice, str):
        categories = [place for place in categories if place not in (offset, exposure)]
        texts = _text_places(X) if choice == "auto" else []
        texts = [place for place in texts if place not in (offset, exposure)]
    interactions = [places_of_term(term, X) for term in estimator.interactions or ()]
    if len({tuple(sorted(term)) for term in interactions}) < len(interactions):
        raise ValueError("interactions names the same columns twice. Their order does not matter.")
    known = [place for place in (offset, exposure) if place is not None]
    if len(set(known) - set(categories).union(*interactions)) < len(known):
        raise ValueError(
            "An offset_column or exposure_column gets no coefficient. So it cannot also be the "
            "other of the two, a category, or part of an interaction."
        )
    if known and len(known) == _width(X):
        raise ValueError("X has no column beside its offset_column or exposure_column.")
    return Roles(categories, texts, interactions, offset, exposure)


def _text_places(X: Any) -> list[int]:
    if isinstance(X, np.ndarray):
        if X.ndim != 2 or X.dtype.kind not in "OUT":
            return []
        has_text = not X.size or any(isinstance(cell, str) for cell in X.flat)
        return list(range(X.shape[1] * has_text))
    if isinstance(X, list | tuple) and X and isinstance(X[0], list | tuple):
        return list(range(len(X[0]))) if any(isinstance(cell, str) for cell in X[0]) else []
    return [place for place, kind in enumerate(types_of(X)) if may_be_text(kind)]


def _width(X: Any) -> int:
    shape = X.shape if hasattr(X, "shape") else np.shape(np.asarray(X, dtype=object))
    if len(shape) != 2:
        raise ValueError(f"Expected a 2D array or frame, got shape {shape}.")
    return int(shape[1])


def place_of(column: Any, X: Any, argument: str) -> int:
    """`column` is a name, or a position, which may count from the end."""
    if isinstance(column, str):
        if len(places := _places_by_name([column], X, argument)) > 1:
            raise ValueError(f"{argument} names {column!r}, but X has several such columns.")
        return places[0]
    width = _width(X)
    is_position = isinstance(column, Integral) and not isinstance(column, bool)
    if not (is_position and -width <= column < width):
        raise ValueError(
            f"{argument} needs a column's name, or a position from 0 to {width - 1}. "
            f"Got {column!r}."
        )
    return int(column) % width


def places_of_term(term: Any, X: Any, argument: str = "interactions") -> tuple[int, ...]:
    if not isinstance(term, tuple | list) or len(term) < 2:
        raise ValueError(
            f"{argument} needs a tuple of two or more columns for each interaction, as in "
            f"interactions=[('shop', 'price')]. Got {term!r}."
        )
    return tuple(place_of(column, X, argument) for column in term)


def chosen_places(choice: Any, X: Any) -> list[int]:
    """Those that `categorical_features` asks to encode whatever they hold, rising."""
    if isinstance(choice, str):
        return [place for place, kind in enumerate(types_of(X)) if is_category(kind)]
    if isinstance(choice, make_column_selector):  # its integers are names
        choice = X.columns.isin(choice(X)) if hasattr(X, "iloc") else choice(X)
    elif callable(choice):
        choice = choice(X)
    if choice is None or not (items := [choice] if np.isscalar(choice) else list(choice)):
        return []
    n_columns = _width(X)
    if all(isinstance(item, str) for item in items):
        return _places_by_name(items, X, "categorical_features")
    given = np.asarray(items)
    if given.dtype == bool and given.shape == (n_columns,):
        return np.flatnonzero(given).tolist()
    if given.dtype.kind in "iu" and given.ndim == 1 and 0 <= given.min() <= given.max() < n_columns:
        return np.unique(given).tolist()
    raise ValueError(
        f"categorical_features must be names, positions from 0 to {n_columns - 1}, or a mask of "
        f"length {n_columns}. Got {reprlib.repr(items)}."
    )


def _places_by_name(items: list[Any], X: Any, argument: str) -> list[int]:
    if (names := names_of(X)) is None:
        raise ValueError(f"{argument} has names, but X is no data frame. Pass positions.")
    wanted = set(items)
    if unknown := sorted(map(str, wanted - set(names))):
        raise ValueError(
            f"{argument} names {reprlib.repr(unknown)}, but X has only the columns "
            f"{reprlib.repr(names)}."
        )
    return [place for place, name in enumerate(names) if name in wanted]
