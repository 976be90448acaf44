"""The arguments of `fit` as Dask collections: an estimator's own targets, solved on shards."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.base import is_classifier

from ..._dask.chunks import gather_chunks
from ..._dask.columns import whole_design
from ..._dask.engine import Bundles, Engine, open_engine
from ..._dask.objective import PreparedShards
from ..._dask.shards import Block, gather_stats, pose, prepare
from ..._problem.data.cache import Cache
from ..._solvers import Settings, Target, Targets
from ..arguments.inputs import Data, check_class_weight, check_classes, check_sample_weight
from ..arguments.offsets import check_offset_shape, in_class_order
from ..arguments.penalty_factor import check_penalty_factor
from ..arguments.preparation import for_each_score, learn
from ..arguments.unseen import unpenalised_terms
from ..frames.encoding import Encoding
from ..frames.libraries import names_of
from .categories import count_levels, find_encoding
from .summary import Summary, check_chunks, encode, measure, portable_copy, summarise


def _sharded_targets(
    estimator: Any, data: Data, summary: Summary, engine: Engine, blocks: Bundles
) -> Iterator[Target]:
    """Neighbours share their shards, unless their class weights differ."""
    classes, intercept = getattr(estimator, "classes_", None), estimator.fit_intercept
    recipes = list(estimator._recipes(data, None))
    for _, (*run,) in groupby(recipes, lambda recipe: id(recipe.class_weights)):
        is_last = run[-1] is recipes[-1]
        shards = engine.map(prepare, blocks, intercept, classes, run[0], last=is_last)
        if (stats := engine.sum(gather_stats, shards)) is None:
            raise ValueError("Weights must be finite, non-negative and not all zero.")
        design, cache = whole_design(stats, data.X, intercept), Cache()
        for recipe in run:
            parts = partial(engine.map, pose, shards, recipe, last=recipe is run[-1])
            constant = summary.constant(recipe, intercept)
            prepared = PreparedShards(design, cache, engine, parts, constant)
            loss = recipe.loss_on(data.y, data.offsets)
            if classes is not None and recipe.takes_offsets and loss.offsets is None:
                # Least squares has taken them off its targets, which the summary does not know.
                loss = loss.with_targets(loss.targets, data.offsets)
            yield Target(prepared, loss, recipe.present)


def _without_rows(estimator: Any, summary: Summary, encoding: Encoding | None) -> Data:
    """Record the columns and the classes, as `_check_data` does."""
    estimator.n_features_in_, sums = summary.n_features, summary.targets
    if encoding:
        encoding.record(estimator)
        estimator.n_features_in_ = encoding.n_columns
    if summary.feature_names is not None:
        estimator.feature_names_in_ = summary.feature_names
    check_sample_weight([sums.weight], 1)
    y, weights = np.zeros((0, *np.shape(getattr(sums, "mean", 0)))), None
    if is_classifier(estimator):
        classes = estimator.classes_ = check_classes(sums.labels, estimator._fewest_classes)
        y, counted = y.astype(np.intp), sums.totals if estimator._balances_weights else sums.counts
        weights = check_class_weight(
            estimator.class_weight, classes, np.arange(len(classes)), counted
        )
    X = sparse.csr_array((0, summary.n_features), dtype=summary.dtype)
    data = Data(X, y, None, weights, None, summary=sums, n_distant_rows=summary.n_rows)
    estimator._check_shape(data)
    return data


def _in_class_order(blocks: list[Block], n_threads: int, estimator: Any, names: Any) -> list[Block]:
    return [
        replace(block, offsets=in_class_order(estimator, np.asarray(block.offsets), names))
        for block in blocks
    ]


@contextmanager
def open_shards(
    estimator: Any, settings: Settings, X: Any, y: Any, sample_weight: Any, offset: Any
) -> Iterator[tuple[Data, Targets]]:
    """Check the chunks on their workers; give a `Data` without rows, and the targets."""
    name = type(estimator).__name__
    if choice := estimator._foreign_choice():
        raise ValueError(f"{choice} is fitted by scikit-learn, which takes no Dask collection.")
    if hasattr(estimator, "cv"):
        raise ValueError(
            f"{name} does not take Dask collections. Fit {name.removesuffix('CV')} for each "
            "penalty, or compute X first if it fits in memory."
        )
    if settings.solver not in ("auto", "saga", "asaga") or not settings.tuned:
        raise ValueError(
            f"solver={settings.solver!r} with variant={settings.variant!r} runs on one machine "
            "only. With a Dask collection, leave both parameters out."
        )
    with open_engine(estimator.n_jobs) as engine:
        chunks = gather_chunks(engine, X, y, sample_weight, offset)
        plain = portable_copy(estimator)
        plain.penalty_factor = None  # the chunks do not need it
        if estimator.categorical_features is not None:  # the encoding tells them which
            plain.categorical_features = ()
        encoding = find_encoding(engine, chunks, estimator, plain, X)
        blocks = engine.map(check_chunks, chunks, plain, encoding, last=True)

        def total(function: Callable[..., Any], *arguments: Any) -> Any:
            if (found := engine.sum(function, blocks, *arguments)) is None:
                raise ValueError("Found array with 0 sample(s) while a minimum of 1 is required.")
            return found

        encoding, units = learn(estimator, encoding, partial(total, measure))
        if encoding:
            blocks = engine.map(encode, blocks, encoding, last=True)
        summary = total(summarise, plain)
        data, fitted = _without_rows(estimator, summary, encoding), portable_copy(plain)
        if is_classifier(estimator):
            fitted.classes_ = estimator.classes_
        n_targets, height = estimator._shape(data)
        if offset is not None:
            offsets = np.zeros((0, *summary.offset_shape))
            if (names := names_of(offset)) and is_classifier(estimator):
                offsets = in_class_order(estimator, offsets, names)
                blocks = engine.map(_in_class_order, blocks, fitted, names, last=True)
            check_offset_shape((summary.n_rows, *offsets.shape[1:]), n_targets * height)
            data.offsets, estimator._has_offset = offsets, True
        elif encoding and encoding.known:
            data.offsets = for_each_score(estimator, data, np.zeros(0))
        data.factors, data.units = check_penalty_factor(estimator, X), units
        if terms := unpenalised_terms(estimator, data.factors, n_targets):
            data.level_counts = engine.sum(count_levels, blocks, fitted, list(terms.values()))
        yield data, Targets(_sharded_targets(estimator, data, summary, engine, blocks))
