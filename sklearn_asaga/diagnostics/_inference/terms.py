"""The rows of a coefficient table: their names, and the combinations that they report."""

import reprlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import compress, product
from typing import Any

import numpy as np
from scipy import sparse

from ..._estimators.arguments.penalty_factor import interaction_number
from ..._estimators.frames.columns import ArrayColumn, columns_of
from ..._estimators.frames.encoding import CoefNames, Encoding, Term
from ..._estimators.frames.libraries import as_matrix, is_category, types_of
from ..._estimators.frames.reading import level_by_code

INTERCEPT = "intercept"


class Terms:
    """Term 0 is the intercept, and term 1 + j the coefficient j."""

    def __init__(self, estimator: Any, names: Sequence[str] | None) -> None:
        n_columns, self.fit_intercept = estimator.n_features_in_, bool(estimator.fit_intercept)
        if names is not None and len(names) != n_columns:
            raise ValueError(f"feature_names has {len(names)} names for {n_columns} columns.")
        self.encoding = Encoding.of(estimator) or Encoding({}, n_columns)
        self.coef_names = CoefNames(self.encoding, names)
        self.place_of = {name: place for place, name in enumerate(self.coef_names.names)}

    def name(self, term: int) -> str:
        return self.coef_names[term - 1] if term else INTERCEPT

    def _of_column(self, place: int) -> range:
        first = 1 + int(self.encoding.firsts[place])
        return range(first, first + self.encoding.sizes[place])

    def _by_name(self) -> dict[str, int]:
        names = list(enumerate([INTERCEPT, *self.coef_names]))
        return {name: term for term, name in names[not self.fit_intercept :]}

    def chosen(self, columns: Any) -> np.ndarray:
        """`columns` as `coefficient_table` takes it."""
        if columns is None:
            return np.arange(not self.fit_intercept, 1 + len(self.coef_names))
        items: list[Any] = [columns] if np.isscalar(columns) else list(columns)
        n_columns = self.encoding.n_columns
        if len(items) == n_columns and all(isinstance(item, bool | np.bool_) for item in items):
            items = np.flatnonzero(items).tolist()
        by_name: dict[str, int] = {}
        terms: list[int] = []
        for item in items:
            is_position = isinstance(item, int | np.integer) and not isinstance(item, bool)
            if is_position and 0 <= item < n_columns:
                terms += self._of_column(int(item))
            elif isinstance(item, str) and item in self.place_of:
                terms += self._of_column(self.place_of[item])
            elif isinstance(item, tuple):
                names = self.coef_names.names
                terms += self._of_column(interaction_number(self.encoding, item, names))
            else:
                by_name = by_name or self._by_name()
                if item not in by_name:
                    raise ValueError(
                        f"columns holds {item!r}, which is no position or name of a column or a "
                        f"coefficient. The names are {reprlib.repr(list(by_name))}."
                    )
                terms.append(by_name[item])
        if not terms:
            raise ValueError("columns is empty. Pass None for all of them.")
        return np.array(terms)

    def references(
        self, reference: Mapping[Any, Any] | str | None, X: Any, rows: np.ndarray
    ) -> dict[int, int]:
        """By the place of a category, the term of its reference level. Only `rows` have weight."""
        levels = self.encoding.levels
        if reference is None:
            return {}
        if not (reference == "first" or isinstance(reference, Mapping)):
            raise ValueError(f"reference must be 'first', a dict or None. Got {reference!r}.")
        found = {place: self._first_level(place, X, rows) for place in levels}
        for column, level in reference.items() if isinstance(reference, Mapping) else ():
            if (place := self.place_of.get(column, column)) not in levels:
                raise ValueError(f"reference names {column!r}, which is no category of the model.")
            cell = ArrayColumn(np.fromiter([level], object), column)
            by_code, coded = level_by_code(self.encoding, place, cell)
            found[place] = by_code[coded.codes[0]]
            if found[place] < 0:
                known = reprlib.repr(list(map(str, levels[place])))
                raise ValueError(f"{column!r} has no level {level!r}, only {known}.")
        return {place: self._of_column(place)[level] for place, level in found.items()}

    def _first_level(self, place: int, X: Any, rows: np.ndarray) -> int:
        """Of those with weight: in the category's own order, and else the lowest."""
        by_code, coded = level_by_code(self.encoding, place, columns_of(as_matrix(X))[place])
        codes = coded.used[np.isin(coded.used, coded.codes[rows])]
        if not len(codes):
            return int(by_code[-1])
        has_order = (kinds := types_of(X)) and is_category(kinds[place])
        return int(by_code[codes[0]] if has_order else by_code[codes].min())

    def _groups(self) -> Iterator[tuple[int, dict[int, Term]]]:
        """The terms with levels, by their numbers, in groups that multiply the same columns.

        Each comes with the plain term of those columns, which may be the intercept, or else -1.
        """
        terms = self.encoding.special_terms()
        groups: dict[tuple, dict[int, Term]] = {}
        plain: dict[tuple, int] = {(): 0}
        for number, term in terms.items():
            if term.cross:
                groups.setdefault(term.kind[1], {})[number] = term
            elif not term.marks_gaps:
                plain[term.kind[1]] = self._of_column(number)[0]
        for numbers, group in groups.items():
            own = self._of_column(numbers[0])[0] if len(numbers) == 1 else plain.get(numbers, -1)
            yield own, dict(sorted(group.items(), key=lambda item: len(item[1].categories)))

    def _levels(self, references: dict[int, int]) -> dict[int, int]:
        return {place: term - self._of_column(place)[0] for place, term in references.items()}

    def _cells(
        self, terms: np.ndarray, number: int, term: Term
    ) -> tuple[np.ndarray, dict[int, np.ndarray]]:
        """Which of `terms` are this one's coefficients, and their levels in each category."""
        assert term.cross
        own = self._of_column(number)
        rows = np.flatnonzero((terms >= own.start) & (terms < own.stop))
        return rows, dict(zip(term.categories, term.cross.members(terms[rows] - own.start)))

    def without_references(self, terms: np.ndarray, references: dict[int, int]) -> np.ndarray:
        """Leave out those whose other levels, beside the references, a lower term reports."""
        is_kept, base = np.ones(len(terms), dtype=bool), self._levels(references)
        for plain, group in self._groups() if references else ():
            earlier: list[frozenset] = [frozenset()] if plain >= 0 else []
            for number, term in group.items():
                rows, members = self._cells(terms, number, term)
                for lower in earlier:
                    rest = (members[at] == base[at] for at in term.kind[0] - lower)
                    is_kept[rows[np.logical_and.reduce([rows >= 0, *rest])]] = False
                earlier.append(term.kind[0])
        return terms[is_kept]

    def combinations(
        self, terms: np.ndarray, references: dict[int, int]
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The sums of coefficients to report, and which of them need a combination that is unseen.

        A level is reported less its reference, a cross of levels as a difference of differences,
        and the intercept or a slope as it is at the references.
        """
        size, base = 1 + len(self.coef_names), self._levels(references)
        is_plain, is_lost = np.ones(len(terms), dtype=bool), np.zeros(len(terms), dtype=bool)
        total = sparse.csr_array((len(terms), size))
        for plain, group in self._groups() if references else ():
            reported = [self._cells(terms, *each) for each in group.items()]
            for rows, _ in reported:
                is_plain[rows] = False
            reported[:0] = [(np.flatnonzero(terms == plain), {})] * (plain >= 0)
            # The group's lowest term has nothing to differ from.
            for rank, (rows, members) in enumerate(reported):
                differs = {at: (own != base[at]) & (rank > 0) for at, own in members.items()}
                for number, term in group.items() if len(rows) else ():
                    for some, levels, sign in _corners(len(rows), members, differs, term, base):
                        is_lost[rows[some[levels < 0]]] = True
                        places = self._of_column(number)[0] + np.maximum(levels, 0)
                        entries = np.full(len(some), sign), (rows[some], places)
                        total += sparse.csr_array(entries, total.shape)
        rows = np.flatnonzero(is_plain)
        return total + sparse.csr_array(
            (np.ones(len(rows)), (rows, terms[rows])), total.shape
        ), is_lost


def _corners(
    count: int,
    members: dict[int, np.ndarray],
    differs: dict[int, np.ndarray],
    term: Term,
    base: dict[int, int],
) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """What `term` adds to the differences between some cells' `members` and the `base` levels.

    Differences are taken where `differs` says so. Each item has the places of some cells, a level
    of the term for each, and a sign.
    """
    assert term.cross
    counts = np.ones(count, dtype=bool)
    for place in differs.keys() - term.kind[0]:  # the term cancels out of such a difference
        counts &= ~differs[place]
    shared = [place for place in members if place in term.categories]
    for is_lowered in product([False, True], repeat=len(shared)) if counts.any() else ():
        lowered = list(compress(shared, is_lowered))
        some = np.flatnonzero(np.logical_and.reduce([counts, *(differs[at] for at in lowered)]))
        levels = [
            members[at][some]
            if at in shared and at not in lowered
            else np.full(len(some), base[at])
            for at in term.categories
        ]
        yield some, term.cross.find(levels), (-1.0) ** len(lowered)
