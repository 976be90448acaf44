"""Predictions as lazy Dask arrays, and scores that leave the rows where they are."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.array import Array, asarray, map_blocks
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.metrics import accuracy_score, mean_squared_error
from sklearn.utils.validation import check_is_fitted

from ..._dask.chunks import check_length, gather_chunks, whole_rows
from ..._dask.engine import open_engine
from ..core.family import Family, explained_share
from ..core.offsets import given
from ..frames.encoding import Encoding
from .summary import MeanAndVariance, checked_weights, portable_copy


def _predict_chunk(
    method: Callable, estimator: Any, empty: np.ndarray, X: Any, offset: Any
) -> np.ndarray:
    if not X.shape[0]:
        return empty
    return np.asarray(method(estimator, X, **given(offset)), dtype=empty.dtype)


def _for_workers(estimator: Any, offset: Any) -> Any:
    """A copy that leaves the warning of a missing offset to the client."""
    check_is_fitted(estimator, "coef_")
    if estimator._takes_offset:
        estimator._warn_if_lacking(offset)
    elif offset is not None:
        raise TypeError(f"{type(estimator).__name__} takes no offset.")
    twin = portable_copy(estimator)
    vars(twin).pop("_has_offset", None)
    return twin


def _lined_up(X: Array, offset: Any) -> tuple[Array, Any]:
    """X, and the offset in the same chunks of rows. Unknown lengths are computed for that."""
    if offset is None or np.isscalar(offset):
        return X, offset
    offset = offset.to_dask_array() if hasattr(offset, "to_dask_array") else asarray(offset)
    X, offset = (
        each.copy().compute_chunk_sizes() if np.isnan(each.shape[0]) else each
        for each in (X, offset)
    )
    check_length("offset", len(offset), len(X))
    return X, offset.reshape(len(X), -1).rechunk((X.chunks[0], -1))


def _row_of_zeros(frame: Any) -> Any:
    """Dask's own made-up row has words in its object columns, where the real rows have numbers."""
    import pandas as pd

    if frame.ndim == 1:
        return pd.Series([0.0])
    zeros = {
        place: np.zeros(1, kind if isinstance(kind, np.dtype) and kind.kind in "biuf" else float)
        for place, kind in enumerate(frame.dtypes)
    }
    return pd.DataFrame(zeros).set_axis(frame.columns, axis=1)


def predict(estimator: Any, method: Callable[..., np.ndarray], X: Any, offset: Any = None) -> Array:
    """`method` of the model as it is now, on each chunk of rows."""
    snapshot, X = copy.deepcopy(_for_workers(estimator, offset)), whole_rows(X)
    # A made-up row gives the result's shape and type, and any error about the columns at once.
    if isinstance(X, Array):
        width = estimator.n_features_in_ if np.isnan(X.shape[1]) else X.shape[1]
        row = sparse.csr_array((1, width), dtype=np.float32 if X.dtype == "f4" else np.float64)
    else:
        row, X = _row_of_zeros(X), X.to_dask_array()
    if encoding := Encoding.of(estimator):
        row = row.toarray().astype(object) if sparse.issparse(row) else row.astype(object)
        for place in encoding.levels.keys() & range(row.shape[-1] * (row.ndim - 1)):
            getattr(row, "iloc", row)[0, place] = None
    if getattr(snapshot, "_label_format", None):
        snapshot._label_format = "dense"  # Dask cannot join SciPy's matrices into one array
    empty = method(snapshot, row)[:0]
    vars(snapshot).pop("feature_names_in_", None)
    return map_blocks(
        lambda rows, own_offset, function: function(rows, own_offset),
        *(lined_up := _lined_up(X, offset)),
        dask.delayed(partial(_predict_chunk, method, snapshot, empty), traverse=False),
        chunks=(lined_up[0].chunks[0], *((size,) for size in empty.shape[1:])),
        drop_axis=[1] if empty.ndim == 1 else None,
        meta=empty,
    )


@dataclass(frozen=True)
class _ScoreSums:
    weight: float
    total: Any  # of hits, of deviances, or of each target's squared errors
    moments: Any

    def __add__(self, other: "_ScoreSums") -> "_ScoreSums":
        moments = self.moments and self.moments + other.moments
        return _ScoreSums(self.weight + other.weight, self.total + other.total, moments)


def _score_sums(chunks: list[tuple], n_threads: int, estimator: Any) -> _ScoreSums | None:
    total = None
    for _, X, y, weights, offset in chunks:
        if X.shape[0] == 0:
            continue
        weights = checked_weights(weights, X.shape[0])
        predictions = estimator.predict(X, **given(offset))
        if not (weight := X.shape[0] if weights is None else weights.sum()):
            continue
        if is_classifier(estimator):
            hits = accuracy_score(y, predictions, sample_weight=weights, normalize=False)
            sums = _ScoreSums(weight, hits, None)
        elif hasattr(estimator, "_family"):
            y = estimator._scored_targets(y)
            deviance = np.average(estimator._family.deviances(y, predictions), weights=weights)
            sums = _ScoreSums(weight, weight * deviance, MeanAndVariance.of(y, weights))
        else:
            errors = mean_squared_error(
                y, predictions, sample_weight=weights, multioutput="raw_values"
            )
            sums = _ScoreSums(
                weight, weight * errors, MeanAndVariance.of(np.asarray(y, np.float64), weights)
            )
        total = sums if total is None else total + sums
    return total


def _null_deviance(chunks: list[tuple], n_threads: int, family: Family, mean: float) -> float:
    total = 0.0
    for _, X, y, weights, _ in chunks:
        if n_rows := X.shape[0]:
            deviances = family.deviances(np.asarray(y, np.float64).ravel(), mean)
            total += np.sum(
                deviances if weights is None else deviances * checked_weights(weights, n_rows)
            )
    return total


def score(estimator: Any, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
    """The accuracy of a classifier, D^2 of a Tweedie model, or else the targets' mean R^2."""
    estimator = _for_workers(estimator, offset)
    with open_engine(None) as engine:
        chunks = gather_chunks(engine, X, y, sample_weight, offset)
        sums = engine.sum(_score_sums, chunks, estimator)
        if sums is None:
            raise ValueError("There are no rows with a positive weight to score on.")
        if family := getattr(estimator, "_family", None):
            null_deviance = engine.sum(_null_deviance, chunks, family, sums.moments.mean)
            return explained_share(sums.total, null_deviance * (sums.moments.variance > 0))
    means = sums.total / sums.weight
    if sums.moments is None:
        return float(means)
    # As in r2_score, a constant target scores 1 if it is predicted exactly and else 0.
    variances = np.ravel(sums.moments.variance)
    unexplained = np.divide(means, variances, out=np.sign(means), where=variances > 0)
    return float(1 - unexplained.mean())
