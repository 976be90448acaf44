"""The levels of a Dask collection's categories and crosses, gathered from all its chunks."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._dask.engine import Bundles, Engine
from ..._dask.shards import Block
from ..arguments.unseen import LevelCounts
from ..frames.choice import Roles, roles_of
from ..frames.columns import columns_of
from ..frames.crosses import Cross
from ..frames.encoding import Encoding
from ..frames.levels import ranked, with_missing
from ..frames.libraries import as_matrix, names_of
from ..frames.numbers import attempt, without_faults
from ..frames.reading import crosses_of, match_levels, read_numbers
from ..frames.texts import is_a_category


@dataclass(frozen=True)
class _Values:
    """What some chunks hold, by a column's position."""

    found: dict[
        int, tuple[np.ndarray, tuple[Any, ...]]
    ]  # the values, and the mark of a missing one
    faults: dict[int, ValueError]
    numeric: set[int]  # in some chunk, so that others which have only gaps there make no category
    n_rows: int

    def __add__(self, other: "_Values") -> "_Values":
        found = dict(self.found)
        for place, (values, missing) in other.found.items():
            own, own_missing = found.get(place, (values[:0], ()))
            if len(own) and len(values):
                values, _ = ranked(np.concatenate([own, values]), place)
            found[place] = values if len(values) else own, own_missing or missing
        return _Values(
            found,
            other.faults | self.faults,
            self.numeric | other.numeric,
            self.n_rows + other.n_rows,
        )


def _values_in(chunks: list[tuple], n_threads: int, estimator: Any, roles: Roles) -> _Values | None:
    total, takes_gaps = None, estimator.handle_missing == "indicator"
    for X in (chunk[1] for chunk in chunks if chunk[1].shape[0]):
        own = _Values({}, {}, set(), X.shape[0])
        for place, column in enumerate(columns_of(as_matrix(X))):
            try:
                if place in roles.categories or (place in roles.texts and column.has_text()):
                    coded = column.coded()
                    own.found[place] = coded.values, coded.missing
                else:
                    read_numbers(estimator, column, takes_gaps, place in roles.known)
                    own.numeric.add(place)
            except ValueError as fault:
                own.faults[place] = fault
        total = own if total is None else total + own
    return total


@dataclass(frozen=True)
class _Crosses:
    found: dict[tuple[int, ...], Cross]

    def __add__(self, other: "_Crosses") -> "_Crosses":
        return _Crosses(
            {columns: own + other.found[columns] for columns, own in self.found.items()}
        )


def _crosses_in(
    chunks: list[tuple], n_threads: int, estimator: Any, encoding: Encoding
) -> _Crosses | None:
    total = None
    for X in (chunk[1] for chunk in chunks if chunk[1].shape[0]):
        cells = match_levels(estimator, as_matrix(X), encoding, takes_gaps=True)
        own = _Crosses({term.columns: cells.learn_cross(term) for term in crosses_of(encoding)})
        total = own if total is None else total + own
    return total


def find_encoding(engine: Engine, chunks: Bundles, estimator: Any, plain: Any, X: Any) -> Any:
    """It lacks only the means. None, without an exchange, if X is to be taken as it is.

    `plain` is the estimator as the workers get it.
    """
    if hasattr(X, "columns"):
        empty = X._meta
    else:
        empty = np.empty((0, np.nan_to_num(X.shape[1]).astype(int)), X.dtype)
    roles, labels = roles_of(estimator, empty), names_of(empty) or range(empty.shape[1])
    levels = {}
    if roles.categories or roles.texts:
        if (gathered := engine.sum(_values_in, chunks, plain, roles)) is None:
            return None

        def keep(place: int) -> None:
            values, missing = gathered.found[place]
            if not len(values) and place in gathered.numeric:
                return
            if place in roles.categories or is_a_category(values, gathered.n_rows, labels[place]):
                levels[place] = with_missing(ranked(values, labels[place])[0], missing)

        places = sorted(gathered.found.keys() | gathered.faults.keys())
        without_faults(gathered.faults.get(place) or attempt(keep, place) for place in places)
    if not (levels or roles.changes_columns):
        return None
    encoding = Encoding.planned(roles, levels, empty.shape[1])
    if crosses_of(encoding) and (crosses := engine.sum(_crosses_in, chunks, plain, encoding)):
        return encoding.with_crosses(crosses.found)
    return encoding


def count_levels(
    blocks: list[Block], n_threads: int, estimator: Any, firsts: list[int]
) -> LevelCounts | None:
    total, classes = None, getattr(estimator, "classes_", None)
    for block in blocks:
        marks = estimator._marks(block.y if classes is None else classes.searchsorted(block.y))
        own = LevelCounts.of(block.X, firsts, block.weights, marks)
        total = own if total is None else total + own
    return total
