"""From one encoding's coefficients to another's, where levels are matched by value."""

from dataclasses import replace

import numpy as np

from .crosses import Cross
from .encoding import Encoding
from .levels import known_levels, levels_among, missing_level, ranked, with_missing

# By a category's position: the place of each of its levels among those of another encoding, or -1.
LevelPlaces = dict[int, np.ndarray]


def coefficient_places(
    source: Encoding, target: Encoding, levels: LevelPlaces | None = None
) -> np.ndarray:
    """For each coefficient of `source`, the same one of `target`, or -1."""
    if levels is None:
        shared = source.levels.keys() & target.levels.keys()
        levels = {at: levels_among(target.levels[at], source.levels[at], at) for at in shared}
    places = np.full(int(source.sizes.sum()), -1)
    changed = [*source.levels, *target.levels, *source.known, *target.known]
    plain = np.delete(np.arange(source.n_columns), changed)
    places[source.firsts[plain]] = target.firsts[plain]
    others = {term.kind: (at, term) for at, term in target.special_terms().items()}
    for number, term in source.special_terms().items():
        if term.kind not in others:
            continue
        at, other = others[term.kind]
        found = np.zeros(1, dtype=np.intp)
        if term.cross and other.cross:
            members = dict(zip(term.categories, term.cross.members()))
            found = other.cross.find([levels[place][members[place]] for place in other.categories])
        places[source.span(number)] = np.where(found < 0, -1, target.firsts[at] + found)
    return places


def _joined_levels(
    old: np.ndarray, new: np.ndarray, label: object
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """All levels, and the places of the old and the new ones among them."""
    places = levels_among(old, new, label)
    if places.min() >= 0:
        return old, np.arange(len(old)), places
    known, is_added = known_levels(old), places[: len(known_levels(new))] < 0
    added = known_levels(new)[is_added]
    if added.dtype == known.dtype:  # both are sorted, so nothing needs to be sorted again
        cuts = known.searchsorted(added)
        levels, at_added = np.insert(known, cuts, added), cuts + np.arange(len(added))
        at_old = np.delete(np.arange(len(levels)), at_added)
    else:
        parts = [each for each in (known, added) if len(each)] or [known]
        if len({each.dtype.kind for each in parts} & set("iuf")) > 1:
            parts = [each.astype(object) for each in parts]  # a common type could round them
        levels, both = ranked(np.concatenate(parts), label)
        at_old, at_added = np.split(both, [len(known)])
    gappy = [each for each in (old, new) if missing_level(each) >= 0]
    levels = with_missing(levels, (gappy[0][-1],) if gappy else ())
    at_old = np.r_[at_old, [len(levels) - 1] * (len(old) - len(known))].astype(np.intp)
    at_new = np.r_[at_old, len(levels) - 1][places]
    at_new[np.flatnonzero(is_added)] = at_added
    return levels, at_old, at_new


def grown(old: Encoding, new: Encoding) -> tuple[Encoding, np.ndarray | None, np.ndarray]:
    """The encoding with the levels and gaps of both, and the places of each one's coefficients.

    Those of `old` are None if it has them all.
    """
    levels, of_old, of_new = {}, {}, {}
    for at, own in old.levels.items():
        levels[at], of_old[at], of_new[at] = _joined_levels(own, new.levels[at], at)
    is_same = all(levels[at] is own for at, own in old.levels.items())
    if is_same and (places := coefficient_places(new, old, of_new)).min() >= 0:
        return old, None, places
    both = replace(old, levels=levels, gaps=sorted({*old.gaps, *new.gaps}))
    crosses = {}
    for columns in old.pairs:
        cells = [
            [moved[at][own] for at, own in zip(term.categories, term.cross.members())]
            for term, moved in [(old.term_of(columns), of_old), (new.term_of(columns), of_new)]
            if term.cross
        ]
        sizes = [len(levels[at]) for at in old.term_of(columns).categories]
        crosses[columns] = Cross.of(sizes, list(map(np.concatenate, zip(*cells))))[0]
    both = both.with_crosses(crosses)
    return both, coefficient_places(old, both, of_old), coefficient_places(new, both, of_new)
