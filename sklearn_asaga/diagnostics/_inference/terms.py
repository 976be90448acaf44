"""The rows of a coefficient table: their names, and the combinations that they report."""

import reprlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from ..._estimators.frames.columns import ArrayColumn, columns_of
from ..._estimators.frames.encoding import CoefNames, Encoding
from ..._estimators.frames.libraries import as_matrix, is_category, types_of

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
        first = 1 + self.encoding.firsts[place]
        return range(first, first + self.encoding.sizes[place])

    def chosen(self, columns: Any) -> np.ndarray:
        """`columns` as `coefficient_table` takes it."""
        if columns is None:
            return np.arange(not self.fit_intercept, 1 + len(self.coef_names))
        items: list[Any] = [columns] if np.isscalar(columns) else list(columns)
        n_columns = len(self.encoding.sizes)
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
            else:
                by_name = by_name or {self.name(term): term for term in self.chosen(None)}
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
            by_code, coded = self.encoding.level_by_code(place, cell)
            found[place] = by_code[coded.codes[0]]
            if found[place] < 0:
                known = reprlib.repr(list(map(str, levels[place])))
                raise ValueError(f"{column!r} has no level {level!r}, only {known}.")
        return {place: self._of_column(place)[level] for place, level in found.items()}

    def _first_level(self, place: int, X: Any, rows: np.ndarray) -> int:
        """Of those with weight: in the category's own order, and else the lowest."""
        by_code, coded = self.encoding.level_by_code(place, columns_of(as_matrix(X))[place])
        codes = coded.used[np.isin(coded.used, coded.codes[rows])]
        if not len(codes):
            return int(by_code[-1])
        has_order = (kinds := types_of(X)) and is_category(kinds[place])
        return int(by_code[codes[0]] if has_order else by_code[codes].min())

    def combinations(self, terms: np.ndarray, references: dict[int, int]) -> sparse.csr_array:
        """A level less its reference, and the intercept with all references added."""
        size = 1 + len(self.coef_names)
        reference_of = np.zeros(size, dtype=np.intp)
        for place, term in references.items():
            reference_of[self._of_column(place)] = term
        has_reference, intercepts = np.flatnonzero(reference_of[terms]), np.flatnonzero(terms == 0)
        added = np.array(list(references.values()), dtype=np.intp)
        rows = np.r_[np.arange(len(terms)), has_reference, intercepts.repeat(len(added))]
        places = np.r_[terms, reference_of[terms[has_reference]], np.tile(added, len(intercepts))]
        signs = np.repeat(
            [1.0, -1, 1], [len(terms), len(has_reference), len(intercepts) * len(added)]
        )
        return sparse.csr_array((signs, (rows, places)), (len(terms), size))
