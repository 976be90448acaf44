"""The arguments of `fit` as Dask collections: an estimator's own targets, solved on shards."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import is_classifier

from ..._dask.chunks import gather_chunks
from ..._dask.columns import whole_design
from ..._dask.engine import Engine, Groups, open_engine
from ..._dask.objective import PreparedShards
from ..._dask.shards import Block, gather_stats, pose, prepare
from ..._problem import Design, RateSums
from ..._solvers import Settings, Target, Targets
from ..arguments.inputs import Data, check_class_weight
from ..arguments.offsets import in_class_order
from ..arguments.penalty_factor import check_penalty_factor
from ..arguments.unseen import unpenalised_places
from ..frames.libraries import names_of
from .categories import count_levels, find_encoding
from .summary import check_chunks, portable_copy, summarise


def _class_weights(design: Design, data: Data) -> np.ndarray | None:
    """The weight that each class has in one target, read off the made-up rows."""
    if data.class_weights is None or data.sample_weights is None:
        return None
    source, rows = design.source, design.source.select(np.arange(len(data.y)))
    weights = np.zeros(len(data.class_weights))
    relative = 1.0 if source.weights is None else source.weights
    weights[data.y[rows]] = design.unit * relative / data.sample_weights[rows]
    return weights


def _sharded_targets(
    estimator: Any, data: Data, engine: Engine, blocks: Groups
) -> Iterator[Target]:
    classes, intercept = getattr(estimator, "classes_", None), estimator.fit_intercept
    targets = list(estimator._targets(data, 1))
    for index, target in enumerate(targets):
        if index == 0 or target.design is not targets[index - 1].design:
            last = target.design is targets[-1].design
            weights = _class_weights(target.design, data)
            shards = engine.map(
                prepare, blocks, intercept, classes, weights, target.loss, last=last
            )
            design = whole_design(engine.sum(gather_stats, shards), target.design)
        is_last = target is targets[-1] or target.design is not targets[index + 1].design
        column = index if classes is None else None
        parts = partial(engine.map, pose, shards, column, target.present, last=is_last)
        yield replace(target, prepared=PreparedShards(design, engine, parts, target.prepared.cache))


def _in_class_order(blocks: list[Block], n_threads: int, estimator: Any, names: Any) -> list[Block]:
    return [
        replace(block, offsets=in_class_order(estimator, np.asarray(block.offsets), names))
        for block in blocks
    ]


@contextmanager
def open_shards(
    estimator: Any, settings: Settings, X: Any, y: Any, sample_weight: Any, offset: Any
) -> Iterator[tuple[Data, Targets]]:
    """Check the chunks on their workers; give made-up rows that stand for them, and the targets."""
    name = type(estimator).__name__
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
        encoding = find_encoding(engine, chunks, estimator.categorical_features, X)
        # The chunks and the made-up rows need neither of these.
        plain = portable_copy(estimator)
        plain.categorical_features = plain.penalty_factor = None
        refuses_codes = estimator.categorical_features is not None
        blocks = engine.map(check_chunks, chunks, plain, encoding, refuses_codes, last=True)
        summary = engine.sum(summarise, blocks, plain)
        if summary is None:
            raise ValueError("Found array with 0 sample(s) while a minimum of 1 is required.")
        recorder = portable_copy(plain)
        data = recorder._check_data(*summary.made_up_rows())
        vars(estimator).update(portable_copy(recorder)._take_fitted_attributes())
        if encoding:
            encoding.record(estimator)
            estimator.n_features_in_ = len(encoding.sizes)
        if offset is not None:
            zeros = np.zeros((len(data.y), *summary.offset_shape))
            if (names := names_of(offset)) and is_classifier(estimator):
                zeros = in_class_order(recorder, zeros, names)
                blocks = engine.map(_in_class_order, blocks, recorder, names, last=True)
            data = estimator._with_offset(data, zeros)
        if isinstance(summary.targets, RateSums):
            data.rate_sums = summary.targets
        if is_classifier(estimator) and not estimator._balances_weights:
            # The made-up rows have the classes' weights, but not their numbers of rows.
            classes, counts = estimator.classes_, summary.targets.counts
            data.class_weights = check_class_weight(
                estimator.class_weight, classes, np.arange(len(classes)), counts
            )
        if summary.feature_names is not None:
            estimator.feature_names_in_ = summary.feature_names
        data.factors = check_penalty_factor(estimator, X)
        if places := unpenalised_places(estimator, data.factors, estimator._shape(data)[0]):
            data.level_counts = engine.sum(count_levels, blocks, recorder, places)
        yield data, Targets(_sharded_targets(estimator, data, engine, blocks))
