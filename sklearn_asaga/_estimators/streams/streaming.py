"""One call of `partial_fit`: read the batch, solve it, and then change the model all at once."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from ..._problem import Loss, Model
from ..._problem.data.source import FEWEST_PARALLEL_ENTRIES
from ..._solvers import HISTORY, Solutions, Targets
from ..arguments.coefficients import dense_rows
from ..arguments.inputs import (
    Data,
)
from ..arguments.penalty_factor import check_penalty_factor
from ..arguments.preparation import prepared
from ..arguments.rows import check_columns, naming_bad_columns, rows_to_predict
from ..arguments.unseen import LevelCounts, settle_unseen, unpenalised_terms
from ..core.base import Fit, LinearModel
from ..core.constructor import with_constructor
from ..core.parameters import solver_settings, threads_for, warn
from ..frames.encoding import Encoding
from ..frames.growth import grown
from ..frames.libraries import is_lazy
from .after_fit import past_of_fit, summary_of_fit
from .batch import as_rows, batch_of, origins_of
from .past import Past
from .update import Change, exact_change, solved_change

# Worked out from the past when they are first read, which takes time in the model's width.
_LAZY = "coef_", "intercept_", "dual_gap_"
# What a batch's reader records, and the model takes from its first batch.
_COLUMNS = "n_features_in_", "feature_names_in_", "classes_", "_label_format", "_label_names"


def _shallow_copy(estimator: Any) -> Any:
    twin = object.__new__(type(estimator))
    vars(twin).update(vars(estimator))
    return twin


@with_constructor
class Streaming(LinearModel):
    """Base of the estimators that have `partial_fit`."""

    _: KW_ONLY
    forgetting: float = 0.0

    def __getattr__(self, name: str) -> Any:
        if name not in _LAZY or "_past" not in self.__dict__ or "coef_" in self.__dict__:
            return object.__getattribute__(self, name)  # for the error, which may be a property's
        self._work_out_model()
        return self.__dict__[name]

    def _work_out_model(self) -> None:
        past, layout = Past(**self.__dict__["_past"]), self.__dict__["_layout"]
        (model, gaps), twin = past.model(), _shallow_copy(self)
        data = Data(None, np.zeros((0, *layout["y_shape"])), None, None)
        vars(twin).update(self._coefficient_attributes(model, data, layout["dtype"]))
        if past.is_exact:
            gaps = gaps * self._scale(past.weight)
            twin.dual_gap_ = float(gaps[0]) if len(gaps) == 1 else gaps
        if terms := unpenalised_terms(twin, past.factors, len(past.ridges)):
            weights = _level_weights(twin, past)
            counts = LevelCounts(weights, weights > 0, None)
            settle_unseen(twin, counts, list(terms), past.factors, len(gaps) // len(past.ridges))
        self.__dict__.update(vars(twin))

    def _scores(self, X: Any) -> Any:
        """Between batches, sparse rows need only the coefficients that they use."""
        state = self.__dict__
        if "coef_" in state or "_past" not in state or not sparse.issparse(X) or Encoding.of(self):
            return super()._scores(X)
        if (past := Past(**state["_past"])).is_whole:
            return super()._scores(X)
        rows = sparse.csr_array(rows_to_predict(self, X, None))
        batch = batch_of(rows, None, 0, past.centred, past.origins, self.fit_intercept)
        points = [past.minimum(target, batch.places) for target in range(len(past.ridges))]
        scores = batch.rows @ np.vstack(points).T
        scores = scores.astype(np.result_type(rows.dtype, state["_layout"]["dtype"]), copy=False)
        return scores[:, 0] if state["_layout"]["is_vector"] else scores

    def _why_not_in_batches(self, n_targets: int) -> str | None:
        if choice := self._foreign_choice():
            return f"{choice}, which scikit-learn fits"
        if any(np.prod(self._strength(target)) for target in range(n_targets)):
            return "an L1 penalty. Use a ridge alone"
        if getattr(self, "positive", False):
            return "positive=True"
        if self.standardize:
            return "standardize=True, since the scales would keep changing. Scale X yourself"
        return None

    def _remember(self, fit: Fit, targets: Targets, blocks: list[Solutions]) -> None:
        if not self._why_not_in_batches(self._shape(fit.data)[0]):
            self._fit_summary = summary_of_fit(fit, targets, blocks)

    def _partial_fit(self, X: Any, y: Any, sample_weight: Any, offset: Any, classes: Any) -> Self:
        """All work is done on a copy, which shares only the past's arrays."""
        self._check_parameters()
        if is_lazy(X):
            raise ValueError("partial_fit takes no Dask collection. Pass its chunks one by one.")
        model, is_first = _shallow_copy(self), not ({"_past", "coef_"} & self.__dict__.keys())
        with naming_bad_columns(self, X):
            reader, data = model._read_batch(X, y, sample_weight, offset, classes, is_first)
            past = model._take_past(reader, data, is_first)
            past, coefficients = model._grow(reader, past, is_first)
            past = replace(past, factors=check_penalty_factor(model, X))
            past, change, blocks = model._solve_batch(past, data, coefficients)
        model._record_batch(past, data, blocks)
        for message in dict.fromkeys(found.warning for found in blocks if found.warning):
            warn(f"In this batch, {message}", ConvergenceWarning)
        state, earlier = self.__dict__, None
        try:
            earlier = past.overwrite(*change)
            self.__dict__ = model.__dict__
        except BaseException:
            if earlier:
                past.overwrite(change.places, *earlier)
            self.__dict__ = state
            raise
        return self

    def _read_batch(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, classes: Any, is_first: bool
    ) -> tuple[Any, Data]:
        """By a copy that learns the batch's own levels, of the columns that are categories."""
        reader, encoding = _shallow_copy(self), Encoding.of(self)
        reader.penalty_factor, reader.standardize = None, False
        if not is_first:
            check_columns(self, X)
            if self.categorical_features is not None:
                reader.categorical_features = list(encoding.levels) if encoding else []
            if self.__dict__.get("_has_offset") and offset is None:
                raise ValueError("Earlier rows had an offset. Pass one here too, or offset=0.")
        data = reader._check_batch(X, y, sample_weight, classes, is_first)
        reader._check_shape(data)
        if cause := self._why_not_in_batches(reader._shape(data)[0]):
            raise ValueError(f"partial_fit does not take {cause}.")
        data = prepared(reader, X, data, is_fitted=False, means=encoding and encoding.means)
        data = data if offset is None else reader._with_offset(data, offset)
        reader._check_offsets(data)
        names = [*_COLUMNS, "_on_arrow"] * is_first + ["_has_offset"]
        self.__dict__.update({name: vars(reader)[name] for name in names if name in vars(reader)})
        return reader, replace(data, X=as_rows(data.X))

    def _check_batch(
        self, X: Any, y: Any, sample_weight: Any, classes: Any, is_first: bool
    ) -> Data:
        return self._check_data(X, y, sample_weight, None)

    def _take_past(self, reader: Any, data: Data, is_first: bool) -> Past:
        state, shape = self.__dict__, self._shape(data)
        if is_first:
            is_least_squares = self._targets(data, 1).has_table
            past = Past.empty(shape, data.X.shape[1], is_least_squares)
            if self.fit_intercept:
                columns, past.origins = origins_of(data.X, data.sample_weights)
                past.centred = 1 + columns
            return past
        if "_past" in state:
            past = Past(**state["_past"])
            for name in ("curvatures", "pulls"):  # a pickle may have been mapped read-only
                setattr(past, name, np.require(getattr(past, name), requirements="W"))
        elif summary := state.pop("_fit_summary", None):
            coef = dense_rows(self.coef_)
            model = Model(coef, np.zeros(len(coef)) + self.intercept_)
            n_targets = len(summary["curvatures"])
            ridges = self._ridges(summary["weight"], summary["n_rows"], n_targets)
            past = past_of_fit(summary, model, ridges)
        else:
            raise ValueError(
                "This model has kept nothing of its rows for partial_fit: it is from an earlier "
                "release, or has arguments that partial_fit does not take. Fit it again."
            )
        if (len(past.ridges), len(past.pulls)) != (shape[0], shape[0] * shape[1]):
            raise ValueError(f"y has {shape[0]} target(s), but the model has {len(past.ridges)}.")
        if bool(past.diagonals[0, 0]) != self.fit_intercept:
            raise ValueError("fit_intercept must stay as it was for the earlier rows.")
        return past.forgotten(self.forgetting)

    def _grow(self, reader: Any, past: Past, is_first: bool) -> tuple[Past, np.ndarray | None]:
        """Take in the batch's new levels. Return too the coefficients of the batch's columns."""
        old, new = Encoding.of(self), Encoding.of(reader)
        if is_first or not (old or new):
            if new:
                new.record(self)
            return past, None
        plain = Encoding({}, self.n_features_in_)
        old, new = old or plain, new or plain
        if _arguments_of(old) != _arguments_of(new):
            raise ValueError(
                "interactions, handle_missing, offset_column and exposure_column must stay as they "
                "were for the earlier rows. Call fit, or clone the estimator, to start afresh."
            )
        if not (old.levels or old.gaps or new.gaps):
            return past, None
        both, moved, coefficients = grown(old, new)
        if moved is not None:
            both.record(self)
            past = past.widened(moved, int(both.sizes.sum()))
        return past, coefficients

    def _ridges(self, weight: float, n_rows: float, n_targets: int) -> np.ndarray:
        """Of each target, as one fit of that many rows would have them."""
        self.__dict__["_n_rows"] = n_rows  # the SGD classes divide by it
        data = Data(None, np.zeros((0, n_targets)), None, None)
        penalties = (self._penalty(data, weight, *self._strength(at)) for at in range(n_targets))
        return np.array([penalty.l2 for penalty in penalties])

    def _solve_batch(
        self, past: Past, data: Data, coefficients: np.ndarray | None
    ) -> tuple[Past, Change, list[Solutions]]:
        weights = np.ones(data.n_rows) if data.weights is None else data.weights
        weight, n_rows = past.weight + float(weights.sum()), past.n_rows + data.n_rows
        ridges = self._ridges(weight, n_rows, len(past.ridges))
        past = replace(past, weight=weight, n_rows=n_rows, ridges=ridges)
        batch = batch_of(
            data.X, coefficients, past.pulls.shape[1] - 1, past.centred, past.origins,
            self.fit_intercept,
        )  # fmt: skip
        if past.is_exact:
            table = np.asarray(self._targets(data, 1).table)
            return past, exact_change(past, batch, table, weights), []
        settings = solver_settings(self)
        is_small = batch.rows.size < FEWEST_PARALLEL_ENTRIES  # its few epochs would not pay
        n_threads = 1 if is_small else threads_for(self.n_jobs, settings, batch.rows)
        changes, blocks = [], []
        for target, (own, loss_with) in enumerate(self._batch_problems(data)):
            change, found = solved_change(past, target, batch, own, loss_with, settings, n_threads)
            changes.append(change)
            found.history["target"] = target
            blocks.append(
                replace(found.without_model(), numbers=np.array([target]), warning=found.warning)
            )
        _, curvatures, pulls = zip(*changes)
        curvatures = np.concatenate(curvatures[: len(past.curvatures)])
        return past, Change(changes[0].places, curvatures, np.vstack(pulls)), blocks

    def _batch_problems(self, data: Data) -> Iterator[tuple[np.ndarray, Any]]:
        """For each target, the rows' weights and a function from further offsets to their loss."""
        # The prior holds the intercept, so a batch has an optimum even if it lacks a class.
        plain = _shallow_copy(self)
        plain.fit_intercept = False

        def loss_with(part: Data, index: int, recipe: Any, scores: np.ndarray) -> Loss:
            offsets = scores[:, 0] if scores.shape[1] == 1 else scores
            if (given := part.offsets) is not None:
                offsets = offsets + (given[:, index] if given.ndim > offsets.ndim else given)
            if self._has_log_link:  # its recipe sums the rates
                (recipe,) = plain._recipes(replace(part, offsets=offsets), None)
            return replace(recipe, takes_offsets=True).loss_on(part.y, offsets)

        for part in plain._parts(data):
            for index, recipe in enumerate(plain._recipes(part, None)):
                weights = replace(part, class_weights=recipe.class_weights).weights
                weights = np.ones(data.n_rows) if weights is None else weights
                yield weights, partial(loss_with, part, index, recipe)

    def _record_batch(self, past: Past, data: Data, blocks: list[Solutions]) -> None:
        state, n_targets = self.__dict__, len(past.ridges)
        if "_layout" not in state:
            dtype = state["coef_"].dtype if "coef_" in state else data.X.dtype
            zeros = Model(np.zeros((len(past.pulls), 1)), np.zeros(len(past.pulls)))
            is_vector = self._coefficient_attributes(zeros, data, dtype)["coef_"].ndim == 1
            self._layout = {"y_shape": data.y.shape[1:], "dtype": dtype, "is_vector": is_vector}
        for name in (*_LAZY, "_unseen_effects", "_reached", "rank_", "singular_"):
            state.pop(name, None)
        self._past = vars(past)
        if blocks:
            quiet = [replace(found, warning=None) for found in blocks]
            self._store_solutions({}, quiet, self._scale(past.weight))
        else:
            self._store(
                {}, epochs=[1] * n_targets, gaps=[0.0], steps=[1.0] * n_targets, solver="direct",
                n_threads=1, history=np.empty(0, HISTORY),
            )  # fmt: skip
            del self.dual_gap_
        if hasattr(self, "eta0"):
            self.t_ = state.get("t_", 1.0) + data.n_rows


def _level_weights(estimator: Any, past: Past) -> np.ndarray:
    """A level's curvature stands for its rows' weight, also where it has a slope."""
    encoding, weights = Encoding.of(estimator), past.diagonals[0, 1:].copy()
    assert encoding
    terms = encoding.special_terms()
    plain = {term.categories: at for at, term in terms.items() if not term.numbers}
    for at, term in terms.items():
        if term.categories in plain:
            weights[encoding.span(at)] = weights[encoding.span(plain[term.categories])]
    return weights


def _arguments_of(encoding: Encoding) -> tuple:
    return list(encoding.interactions), encoding.offset, encoding.exposure, encoding.means is None
