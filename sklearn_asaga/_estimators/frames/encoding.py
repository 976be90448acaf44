"""From X's columns to a model's coefficients.

A *term* has one coefficient, or one for each level. First come X's own columns, then a term for
each column that has gaps, and then the interactions.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .choice import Roles
from .crosses import Cross

# What a model keeps beside `categories_`, in plain types, since pickles outlive these classes.
_RECORDED = "interactions", "pairs", "offset", "exposure", "means", "gaps"


class Term(NamedTuple):
    """Its value is the product of its numbers, in the coefficient of its categories' levels."""

    columns: tuple[int, ...]
    categories: tuple[int, ...]
    numbers: tuple[int, ...]
    cross: Cross | None  # of the categories, if there are any
    marks_gaps: bool = False  # then its value is 1 where its number is missing, and else 0

    @property
    def kind(self) -> tuple:
        """The same for two terms that differ only in their levels, or in their columns' order."""
        return frozenset(self.categories), tuple(sorted(self.numbers)), self.marks_gaps


@dataclass(frozen=True, eq=False)
class Encoding:
    """Columns are known by their positions, and terms by their numbers."""

    levels: Mapping[int, np.ndarray]  # of each category
    n_columns: int
    knows_zones: bool = True
    interactions: Sequence[tuple[int, ...]] = ()
    # By the columns of an interaction that has several categories, as in Cross.
    pairs: Mapping[tuple[int, ...], tuple[np.ndarray, ...]] = field(default_factory=dict)
    offset: int | None = None
    exposure: int | None = None
    means: np.ndarray | None = None  # for missing numbers; None if those are refused
    gaps: Sequence[int] = ()  # the columns that had some

    @classmethod
    def of(cls, estimator: Any) -> "Encoding | None":
        """That of a fitted model, unless it takes X as it is."""
        state = vars(estimator)
        mask, recorded = state.get("is_categorical_"), state.get("_terms", {})
        if mask is None and not recorded:
            return None
        levels = {} if mask is None else dict(zip(mask.nonzero()[0].tolist(), state["categories_"]))
        return cls(levels, state["n_features_in_"], state.get("_checks_times", True), **recorded)

    @classmethod
    def planned(cls, roles: Roles, levels: Mapping[int, np.ndarray], n_columns: int) -> "Encoding":
        """Its crosses and means are yet to be found."""
        for columns in roles.interactions:
            if len(own := [place for place in columns if place in levels]) > len(set(own)):
                raise ValueError(f"The interaction of the columns {columns} repeats a category.")
        return cls(levels, n_columns, True, roles.interactions, {}, roles.offset, roles.exposure)

    def with_crosses(self, crosses: Mapping[tuple[int, ...], Cross]) -> "Encoding":
        return replace(self, pairs={columns: each.pairs for columns, each in crosses.items()})

    def record(self, estimator: Any) -> None:
        if self.levels:
            estimator.categories_ = list(self.levels.values())
            estimator.is_categorical_ = np.isin(np.arange(self.n_columns), list(self.levels))
        if self.changes_columns or self.means is not None:
            estimator._terms = {name: getattr(self, name) for name in _RECORDED}

    @property
    def known(self) -> list[int]:
        """The columns that are added to the scores, and have no coefficient."""
        return [place for place in (self.offset, self.exposure) if place is not None]

    @property
    def changes_columns(self) -> bool:
        """Apart from the categories."""
        return bool(self.interactions or self.gaps or self.known)

    @property
    def first_interaction(self) -> int:
        return self.n_columns + len(self.gaps)

    @property
    def n_terms(self) -> int:
        return self.first_interaction + len(self.interactions)

    def term(self, number: int) -> Term:
        if number < self.n_columns:
            return self.term_of((number,))
        if number < self.first_interaction:
            place = self.gaps[number - self.n_columns]
            return Term((place,), (), (place,), None, marks_gaps=True)
        return self.term_of(self.interactions[number - self.first_interaction])

    def term_of(self, columns: tuple[int, ...]) -> Term:
        categories = tuple(place for place in columns if place in self.levels)
        if not categories:
            return Term(columns, (), columns, None)
        sizes = tuple(len(self.levels[place]) for place in categories)
        numbers = tuple(place for place in columns if place not in self.levels)
        return Term(columns, categories, numbers, Cross(sizes, self.pairs.get(columns, ())))

    def terms(self) -> Iterator[tuple[int, Term]]:
        """Those that have coefficients, with their numbers."""
        known = self.known
        return ((at, self.term(at)) for at in range(self.n_terms) if at not in known)

    def special_terms(self) -> dict[int, Term]:
        """All but X's own columns of numbers, of which there may be millions."""
        return {at: self.term(at) for at in (*self.levels, *range(self.n_columns, self.n_terms))}

    @cached_property
    def sizes(self) -> np.ndarray:
        """The coefficients of each term."""
        sizes = np.ones(self.n_terms, dtype=np.intp)
        sizes[self.known] = 0
        for number, term in self.special_terms().items():
            sizes[number] = term.cross.n_levels if term.cross else 1
        return sizes

    @cached_property
    def firsts(self) -> np.ndarray:
        return self.sizes.cumsum() - self.sizes

    def span(self, number: int) -> slice:
        """A term's coefficients."""
        return slice(first := int(self.firsts[number]), first + int(self.sizes[number]))


class CoefNames(Sequence):
    """As scikit-learn's encoders write them. Each is made when it is asked for."""

    def __init__(self, encoding: Encoding, names: Any) -> None:
        self.encoding = encoding
        self.names = (
            [f"x{at}" for at in range(encoding.n_columns)] if names is None else list(names)
        )

    def __len__(self) -> int:
        return int(self.encoding.firsts[-1] + self.encoding.sizes[-1])

    def __getitem__(self, at: Any) -> str:
        firsts, at = self.encoding.firsts, range(len(self))[at]
        number = int(firsts.searchsorted(at, side="right")) - 1
        return self.of_term(self.encoding.term(number), np.array([at - firsts[number]]))[0]

    def __iter__(self) -> Iterator[str]:
        return (name for _, term in self.encoding.terms() for name in self.of_term(term))

    def of_term(self, term: Term, levels: np.ndarray | None = None) -> list[str]:
        """Of all its coefficients, or of these levels'."""
        if not term.cross:
            name = ":".join(str(self.names[place]) for place in term.columns)
            return [f"missingindicator_{name}" if term.marks_gaps else name]
        members = dict(zip(term.categories, term.cross.members(levels)))
        parts = [
            [f"{self.names[place]}_{each}" for each in self.encoding.levels[place][members[place]]]
            if place in members
            else [str(self.names[place])] * len(members[term.categories[0]])
            for place in term.columns
        ]
        return list(map(":".join, zip(*parts)))
