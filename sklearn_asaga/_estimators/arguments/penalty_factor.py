"""The `penalty_factor` of each column of X, as one for each coefficient."""

import reprlib
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..frames.encoding import Encoding
from .inputs import non_negative_vector


def column_names(estimator: Any, X: Any) -> Any:
    """Of X as it was passed, once that has been checked; None if it has none."""
    # pandas also has names that are not strings, which scikit-learn does not record.
    return X.columns if hasattr(X, "iloc") else getattr(estimator, "feature_names_in_", None)


def check_penalty_factor(estimator: Any, X: Any) -> np.ndarray | None:
    """`X` is as it was passed, and its columns have been recorded."""
    if (given := estimator.penalty_factor) is None:
        return None
    names, n_columns = column_names(estimator, X), estimator.n_features_in_
    encoding, of_terms = Encoding.of(estimator) or Encoding({}, n_columns), {}
    if isinstance(given, Mapping):
        labels = list(range(n_columns) if names is None else names)
        tuples = {key for key in given if isinstance(key, tuple)} - set(labels)
        of_terms = {interaction_number(encoding, key, labels): given[key] for key in tuples}
        given = _by_name(labels, {key: given[key] for key in given.keys() - tuples})
    elif names is not None and hasattr(given, "iloc") and given.ndim == 1:
        given = _in_order_of(list(names), given)
    factors = non_negative_vector(given, "penalty_factor", n_columns, "column of X")
    rest = [of_terms.get(at, 1.0) for at in range(encoding.first_interaction, encoding.n_terms)]
    if rest:
        rest = non_negative_vector(rest, "penalty_factor", len(rest), "interaction").tolist()
    return np.repeat(np.r_[factors, factors[list(encoding.gaps)], rest], encoding.sizes)


def interaction_number(encoding: Encoding, columns: tuple, names: list[Any]) -> int:
    """Of the term whose columns have these names or positions, in any order."""
    places = Counter(
        (names.index(each) if each in names else each)
        if isinstance(each, str)
        else each % len(names)
        for each in columns
    )
    for number, own in enumerate(encoding.interactions, encoding.first_interaction):
        if Counter(own) == places:
            return number
    raise ValueError(f"{columns} is not one of the model's interactions.")


def _by_name(names: list[Any], factors: Mapping[Any, float]) -> list[float]:
    """A column that is left out has a factor of 1."""
    if unknown := factors.keys() - set(names):
        raise ValueError(
            f"penalty_factor names {reprlib.repr(sorted(unknown, key=str))}, but X has only the "
            f"columns {reprlib.repr(names)}."
        )
    return [factors.get(name, 1.0) for name in names]


def _in_order_of(names: list[Any], factors: Any) -> Any:
    """A pandas Series by name, unless it has the default index."""
    labels = list(factors.index)
    if labels in (names, list(range(len(labels)))):
        return factors
    place_of, wanted = {label: place for place, label in enumerate(labels)}, Counter(names)
    faults = {
        "lacks": [name for name in wanted if name not in place_of],
        "names the unknown": [label for label in place_of if label not in wanted],
        "cannot tell apart the repeated": [
            name for name, count in (wanted | Counter(labels)).items() if count > 1
        ],
    }
    if found := [f"{fault} {reprlib.repr(some)}" for fault, some in faults.items() if some]:
        raise ValueError(
            f"penalty_factor is a Series, so it is matched to X's columns by name, but it "
            f"{' and '.join(found)}. To match by position, pass penalty_factor.to_numpy()."
        )
    return factors.iloc[[place_of[name] for name in names]]
