"""Check each chunk on its worker, and sum up what the client must know of the targets.

That is enough for the estimator's recipes and for the intercept-only model. With offsets or a log
link it gives only a guess of that model, which passes over the rows then correct.
"""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils import get_tags

from ..._dask.shards import Block
from ..._problem import RateSums
from ..._problem.losses import Constant
from ..._solvers import Recipe
from ..arguments.inputs import (
    check_real_targets,
    check_sample_weight,
    check_training_set,
    number_labels,
)
from ..arguments.labels import has_several_columns
from ..arguments.offsets import check_offset, offset_values
from ..arguments.preparation import known_terms
from ..arguments.rows import naming_bad_columns
from ..frames.cells import matrix_of
from ..frames.encoding import Encoding
from ..frames.spreads import Spread


def portable_copy(estimator: Any) -> Any:
    """A shallow copy for the workers, without the callbacks, which belong to the client."""
    twin = object.__new__(type(estimator))
    vars(twin).update(item for item in vars(estimator).items() if "callback" not in item[0])
    return twin


def checked_weights(weights: Any, n_rows: int) -> np.ndarray | None:
    # One chunk may be without weight, as long as not all are.
    if weights is not None and np.ndim(weights) == 1 and np.all(np.asarray(weights) == 0):
        return np.zeros(n_rows)
    return check_sample_weight(weights, n_rows)


def check_chunks(
    chunks: list[tuple], n_threads: int, estimator: Any, encoding: Encoding | None
) -> list[Block]:
    blocks = []
    for position, X, y, weights, offset in chunks:
        if X.shape[0] == 0:
            continue
        recorder, classifies = portable_copy(estimator), is_classifier(estimator)
        if classifies and has_several_columns(y):
            raise ValueError(
                f"With a Dask collection y should be a 1d array, but it has {y.shape[1]} columns. "
                "For multilabel targets fit each column in turn, or compute X and y first."
            )
        multi_output = not classifies and get_tags(estimator).target_tags.multi_output
        with naming_bad_columns(recorder, None if encoding else X):
            (X, _), y = check_training_set(
                recorder, X, y, multi_output=multi_output, encoding=encoding
            )
        offsets = None if offset is None else offset_values(offset, len(y))
        if (known := known_terms(estimator, X, encoding, to_fit=True)) is not None:
            offsets = known if offsets is None else (offsets.T + known).T
        if not classifies:
            y, offsets = _for_regression(estimator, check_real_targets(y), offsets)
        names = getattr(recorder, "feature_names_in_", None)
        blocks.append(Block(position, X, y, checked_weights(weights, len(y)), offsets, names))
    return blocks


def _for_regression(
    estimator: Any, y: np.ndarray, offsets: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray | None]:
    """Without a link the offsets come off y here, since the summary needs the rest's variance."""
    if family := getattr(estimator, "_family", None):
        family.check_targets(y, type(estimator).__name__)
    if offsets is None:
        return y, None
    offsets = check_offset(offsets, len(y), 1)
    if family:
        family.check_offsets(offsets)
    return (y, offsets) if estimator._has_log_link else ((y.T - offsets).T, None)


def measure(
    blocks: list[Block], n_threads: int, function: Callable[..., Spread], *arguments: Any
) -> Spread | None:
    spreads = (function(block.X, block.weights, n_threads, *arguments) for block in blocks)
    return reduce(operator.add, spreads) if blocks else None


def encode(blocks: list[Block], n_threads: int, encoding: Encoding) -> list[Block]:
    return [replace(block, X=matrix_of(block.X, encoding)) for block in blocks]


@dataclass(frozen=True)
class _Classes:
    labels: np.ndarray
    totals: np.ndarray
    counts: np.ndarray

    @classmethod
    def of(
        cls, y: np.ndarray, weights: np.ndarray | None, counts: np.ndarray | None = None
    ) -> "_Classes":
        labels, indices = number_labels(y)
        totals = np.bincount(indices, weights).astype(np.float64)
        return cls(labels, totals, np.bincount(indices, counts))

    def __add__(self, other: "_Classes") -> "_Classes":
        return _Classes.of(*map(np.concatenate, zip(vars(self).values(), vars(other).values())))

    @property
    def weight(self) -> float:
        return self.totals.sum()

    def constant(self, recipe: Recipe, free: bool) -> Constant:
        weights = self.totals * (1.0 if recipe.class_weights is None else recipe.class_weights)
        return recipe.loss.constant(weights, free)


@dataclass(frozen=True)
class Summary:
    n_rows: int
    n_features: int
    feature_names: Any
    dtype: np.dtype
    targets: Any
    offset_shape: tuple[int, ...]  # of one row's

    def __add__(self, other: "Summary") -> "Summary":
        if self.n_features != other.n_features:
            raise ValueError(
                f"Chunks of X differ in width: {self.n_features} and {other.n_features} columns."
            )
        if not np.array_equal(self.feature_names, other.feature_names):
            raise ValueError("The partitions of X differ in the names or order of their columns.")
        dtype = np.result_type(self.dtype, other.dtype)
        return replace(
            self,
            n_rows=self.n_rows + other.n_rows,
            dtype=dtype,
            targets=self.targets + other.targets,
        )

    def constant(self, recipe: Recipe, free: bool) -> Constant:
        if isinstance(self.targets, RateSums):
            return self.targets.constant(free)
        if isinstance(self.targets, _Classes):
            return self.targets.constant(recipe, free)
        spread = self.targets
        mean, variance = (np.ravel(each)[recipe.column] for each in (spread.mean, spread.variance))
        square = variance if free else variance + mean**2
        return Constant(np.array([mean if free else 0.0]), square / 2, square**0.5)


def _summed_targets(block: Block, estimator: Any) -> Any:
    family = getattr(estimator, "_family", None)
    if family and family.has_log_link:
        return RateSums.of(block.y, block.weights, block.offsets, family.power)
    return (_Classes if is_classifier(estimator) else Spread).of(block.y, block.weights)


def summarise(blocks: list[Block], n_threads: int, estimator: Any) -> Summary | None:
    total = None
    for block in blocks:
        X, targets = block.X, _summed_targets(block, estimator)
        offset_shape = () if block.offsets is None else block.offsets.shape[1:]
        summary = Summary(
            X.shape[0], X.shape[1], block.feature_names, X.dtype, targets, offset_shape
        )
        total = summary if total is None else total + summary
    return total
