"""Predictions as lazy Dask arrays, and scores that leave the rows where they are."""

import copy
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import numpy as np
from dask.array import Array, concatenate, from_delayed
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.metrics import mean_squared_error
from sklearn.utils.validation import check_is_fitted

from ..._dask.chunks import delayed_pairs, gather_chunks, whole_rows
from ..._dask.engine import open_engine
from ..arguments.family import explained_share
from ..arguments.offsets import in_class_order, offset_values
from ..frames.encoding import Encoding
from ..frames.libraries import names_of
from ..frames.spreads import Spread
from .summary import checked_weights, portable_copy


def _offset_argument(estimator: Any, offset: Any, names: Any, n_rows: int) -> dict[str, Any]:
    """A chunk of an offset, whose columns may have lost their `names` on the way."""
    if names is not None:
        offset = in_class_order(estimator, offset_values(offset, n_rows), names)
    return {"offset": offset} if estimator._takes_offset else {}


def _predict_chunk(
    method: Callable, estimator: Any, empty: np.ndarray, names: Any, pair: tuple[Any, Any]
) -> np.ndarray:
    X, offset = pair
    if not X.shape[0]:
        return empty
    options = _offset_argument(estimator, offset, names, X.shape[0])
    return np.asarray(method(estimator, X, **options), dtype=empty.dtype)


def _for_workers(estimator: Any, X: Any, offset: Any) -> Any:
    """A copy, once the client has checked that there is an offset if and only if there may be."""
    check_is_fitted(estimator, "coef_")
    if estimator._takes_offset:
        estimator._offset_of(X, offset)
    elif offset is not None:
        raise TypeError(f"{type(estimator).__name__} takes no offset.")
    twin = portable_copy(estimator)
    vars(twin).pop("_has_offset", None)
    return twin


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
    snapshot, X = copy.deepcopy(_for_workers(estimator, X, offset)), whole_rows(X)
    # A made-up row gives the result's shape and type, and any error about the columns at once.
    if isinstance(X, Array):
        width = estimator.n_features_in_ if np.isnan(X.shape[1]) else X.shape[1]
        row = sparse.csr_array((1, width), dtype=np.float32 if X.dtype == "f4" else np.float64)
    else:
        row = _row_of_zeros(X)
    if (encoding := Encoding.of(estimator)) and encoding.levels:
        row = row.toarray().astype(object) if sparse.issparse(row) else row.astype(object)
        for place in encoding.levels.keys() & range(row.shape[-1] * (row.ndim - 1)):
            getattr(row, "iloc", row)[0, place] = None
    if getattr(snapshot, "_label_format", None):
        snapshot._label_format = "dense"  # Dask cannot join SciPy's matrices into one array
    tolerant = copy.copy(snapshot)
    tolerant.handle_unknown = "ignore"
    empty = method(tolerant, row)[:0]
    if isinstance(X, Array):  # the row has already drawn the warning that it has no names
        vars(snapshot).pop("feature_names_in_", None)
    function = partial(_predict_chunk, method, snapshot, empty, names_of(offset))
    shared, apply = dask.delayed(function, traverse=False), dask.delayed(operator.call)
    parts = [
        from_delayed(apply(shared, pair), (length, *empty.shape[1:]), meta=empty)
        for pair, length in delayed_pairs(X, offset)
    ]
    return concatenate(parts, allow_unknown_chunksizes=True)


@dataclass(frozen=True)
class _ScoreSums:
    weight: float
    total: Any  # of hits, of deviances, or of each target's squared errors
    null: Any  # what the model that the score is measured from needs

    def __add__(self, other: "_ScoreSums") -> "_ScoreSums":
        null = None if self.null is None else self.null + other.null
        return _ScoreSums(self.weight + other.weight, self.total + other.total, null)


def _score_sums(
    chunks: list[tuple], n_threads: int, estimator: Any, names: Any
) -> _ScoreSums | None:
    total = None
    for _, X, y, weights, offset in chunks:
        if X.shape[0] == 0:
            continue
        weights = checked_weights(weights, X.shape[0])
        predictions = estimator.predict(X, **_offset_argument(estimator, offset, names, X.shape[0]))
        if not (weight := X.shape[0] if weights is None else weights.sum()):
            continue
        if is_classifier(estimator):
            sums = _ScoreSums(weight, weight * estimator._accuracy(predictions, y, weights), None)
        elif hasattr(estimator, "_family"):
            scored, rows = estimator._scored(y, weights, estimator._whole_offset(X, offset))
            sums = _ScoreSums(weight, scored.deviance(predictions[rows]), scored.null_ratio())
        else:
            errors = mean_squared_error(
                y, predictions, sample_weight=weights, multioutput="raw_values"
            )
            sums = _ScoreSums(
                weight, weight * errors, Spread.of(np.asarray(y, np.float64), weights)
            )
        total = sums if total is None else total + sums
    return total


def _null_deviance(chunks: list[tuple], n_threads: int, estimator: Any, mean: float) -> np.ndarray:
    total = np.zeros(2)
    for _, X, y, weights, offset in chunks:
        if n_rows := X.shape[0]:
            offsets = estimator._whole_offset(X, offset)
            scored, _ = estimator._scored(y, checked_weights(weights, n_rows), offsets)
            total += scored.null_deviance(mean)
    return total


def score(estimator: Any, X: Any, y: Any, sample_weight: Any = None, offset: Any = None) -> float:
    """The accuracy of a classifier, D^2 of a Tweedie model, or else the targets' mean R^2."""
    estimator = _for_workers(estimator, X, offset)
    with open_engine(None) as engine:
        chunks = gather_chunks(engine, X, y, sample_weight, offset)
        sums = engine.sum(_score_sums, chunks, estimator, names_of(offset))
        if sums is None:
            raise ValueError("There are no rows with a positive weight to score on.")
        if hasattr(estimator, "_family"):
            null = engine.sum(_null_deviance, chunks, estimator, np.divide(*sums.null))
            return explained_share(sums.total, *null)
    means = sums.total / sums.weight
    if sums.null is None:
        return float(means)
    # As in r2_score, a constant target scores 1 if it is predicted exactly and else 0.
    variances = np.ravel(sums.null.variance)
    unexplained = np.divide(means, variances, out=np.sign(means), where=variances > 0)
    return float(1 - unexplained.mean())


def _mark_errors(chunks: list[tuple], n_threads: int, estimator: Any, most: float) -> list[tuple]:
    return [
        (position, np.abs(np.ravel(y).astype(np.float64) - estimator.predict(X)) > most)
        for position, X, y, *_ in chunks
        if X.shape[0]
    ]


def errors_beyond(estimator: Any, X: Any, y: Any, most: float) -> np.ndarray:
    """Mark the rows whose error is larger, in an array on this machine."""
    with open_engine(None) as engine:
        chunks = gather_chunks(engine, X, y, None, None)
        marks = dict(engine.sum(_mark_errors, chunks, _for_workers(estimator, X, None), most))
    return np.concatenate([marks[position] for position in sorted(marks)])
