"""What a fit learns from its rows before it solves: the means for gaps, and the columns' units."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..frames import spreads
from ..frames.cells import matrix_of, numbers_in
from ..frames.encoding import Encoding
from .inputs import Data
from .penalty_factor import check_penalty_factor
from .rows import Rows, threads_of

# Calls function(rows, weights, n_threads, *arguments) on all the rows, here or on a cluster.
Measure = Callable[..., spreads.Spread]


def learn(
    estimator: Any, encoding: Encoding | None, measure: Measure, keeps_means: bool = False
) -> tuple[Encoding | None, np.ndarray | None]:
    """The encoding with its means, and the unit of each coefficient's column if it is not 1."""
    needs_means = estimator.handle_missing == "indicator" and not keeps_means
    if not (needs_means or estimator.standardize):
        return encoding, None
    columns = measure(spreads.of_columns)
    if not np.isfinite(columns.variance + columns.mean).all():
        raise ValueError(
            "Input X contains infinity, or values so large that their squares overflow. "
            "Rescale or drop them."
        )
    if needs_means:
        gaps = np.flatnonzero(columns.has_gaps).tolist()
        encoding = replace(
            encoding or Encoding({}, len(columns.mean)), means=columns.mean, gaps=gaps
        )
    if not estimator.standardize:
        return encoding, None
    if encoding is None:
        return None, columns.units
    units = np.r_[columns.units, np.ones(encoding.n_terms - encoding.n_columns)]
    terms, own = (
        list(map(encoding.term_of, encoding.interactions)),
        units[encoding.first_interaction :],
    )
    if any(len(term.numbers) > 1 for term in terms):
        own[:] = measure(spreads.of_products, encoding).units
    for at, term in enumerate(terms):
        if len(term.numbers) == 1:
            own[at] = units[term.numbers[0]]
    return encoding, np.repeat(units, encoding.sizes)


def _with_learnt(
    estimator: Any, data: Data, weights: np.ndarray | None, keeps_means: bool = False,
    means: Any = None,
) -> Data:  # fmt: skip
    cells = data.rows.cells

    def measure(function: Measure, *arguments: Any) -> spreads.Spread:
        return function(cells, weights, threads_of(estimator), *arguments)

    encoding, units = learn(estimator, data.rows.encoding, measure, keeps_means)
    if encoding and encoding.means is not None and means is not None:
        encoding = replace(encoding, means=means)
    return replace(data, X=matrix_of(cells, encoding), rows=Rows(cells, encoding), units=units)


def prepared(estimator: Any, X: Any, data: Data, is_fitted: bool, means: Any = None) -> Data:
    """`data.X` is what `read_rows` has made of X. A model that `is_fitted` keeps its encoding.

    With `means`, only those are kept.
    """
    rows = data.X
    offsets = known_terms(estimator, rows.cells, rows.encoding, to_fit=True)
    data = _with_learnt(estimator, replace(data, rows=rows), data.sample_weights, is_fitted, means)
    if data.rows.encoding:
        data.rows.encoding.record(estimator)
    data = replace(data, factors=check_penalty_factor(estimator, X))
    return (
        data if offsets is None else replace(data, offsets=for_each_score(estimator, data, offsets))
    )


def differs_by_fold(data: Data) -> bool:
    return data.units is not None or bool(data.rows.encoding and data.rows.encoding.gaps)


def of_fold(estimator: Any, data: Data, train: np.ndarray) -> Data:
    """All rows, with the means and units of these."""
    if not differs_by_fold(data):
        return data
    uses = np.bincount(train, minlength=data.n_rows).astype(np.float64)
    weights = uses if data.sample_weights is None else uses * data.sample_weights
    return _with_learnt(estimator, data, weights)


def known_terms(estimator: Any, rows: Any, encoding: Encoding | None, to_fit: bool) -> Any:
    """Each row's offset plus the logarithm of its exposure; None if X has neither."""
    if not (encoding and encoding.known):
        return None
    total: Any = 0.0
    if encoding.offset is not None:
        total = numbers_in(rows, encoding.offset)
        _check_known(estimator, "offset_column", total, np.isfinite(total), "finite")
    if encoding.exposure is not None:
        sizes = numbers_in(rows, encoding.exposure)
        is_valid = np.isfinite(sizes) & ((sizes > 0) if to_fit else (sizes >= 0))
        _check_known(estimator, "exposure_column", sizes, is_valid, "positive and finite")
        with np.errstate(divide="ignore"):
            total = total + np.log(sizes)
    return total


def _check_known(
    estimator: Any, name: str, values: np.ndarray, is_valid: np.ndarray, wanted: str
) -> None:
    if not is_valid.all():
        raise ValueError(
            f"The {name} {getattr(estimator, name)!r} must be {wanted}, but it holds "
            f"{values[~is_valid][0]}. Drop those {np.sum(~is_valid):,} row(s)."
        )


def for_each_score(estimator: Any, data: Data, offsets: np.ndarray) -> np.ndarray:
    """One column's offsets, in the shape of the scores."""
    n_targets, height = estimator._shape(data)
    if n_targets * height == 1:
        return offsets
    if hasattr(estimator, "classes_") and not data.is_multilabel:
        raise ValueError(
            f"offset_column would add the same to the scores of all {n_targets * height} classes, "
            "and so change no prediction. LogisticRegression.fit takes an offset for each class."
        )
    return np.repeat(offsets[:, None], n_targets, axis=1)
