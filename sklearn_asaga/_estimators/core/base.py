"""The fit, prediction and pickling that all estimators share."""

import math
import statistics
from abc import ABCMeta, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import sparse
from sklearn.callback import with_callbacks
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from ..._problem import Design, Model, Penalty, Prepared, Reweighted, Table
from ..._solvers import HISTORY, OnEpoch, Recipe, Settings, Solutions, Target, Targets, solve_many
from ..arguments.coefficients import by_column, warm_start
from ..arguments.inputs import Data
from ..arguments.penalty_factor import column_names
from ..arguments.preparation import known_terms, prepared
from ..arguments.rows import naming_bad_columns, rows_to_predict
from ..arguments.unseen import LevelCounts, settle_unseen, unpenalised_terms
from ..frames.cells import Cells, matrix_of
from ..frames.encoding import CoefNames, Encoding
from ..frames.libraries import is_lazy
from .callbacks import EstimatorWithCallbacks, Task, route
from .constructor import SolverParameters
from .parameters import (
    DEFAULT_MAX_ITER,
    RULES,
    Rule,
    check_parameters,
    names_no_steps,
    solver_settings,
    threads_for,
    warn,
)
from .progress import EpochReporter

# Raise this when a release stores anything that the one before would misread. Format 2 adds
# multilabel classifiers, offsets and categories. Format 3 adds the effects of unseen levels.
# Format 4 adds means for missing numbers, interactions, offsets in a column, and past batches.
PICKLE_FORMAT = 4
OFFSETS_ARE_LOST = (
    "The scorer predicts for a copy or a part of its X, whose offsets are unknown. "
    "Predict for X as it was given, and take rows from the result."
)
_PRIVATE_FITTED = {
    "_checks_times", "_has_diverged", "_has_offset", "_label_format",
    "_label_names", "_n_rows", "_on_arrow", "_fit_summary", "_layout", "_past",
    "_reached", "_terms", "_unseen_effects",
}  # fmt: skip


@dataclass(frozen=True)
class Fit:
    """One call of `fit`, its arguments checked."""

    data: Data
    settings: Settings
    n_threads: int
    routed: Any
    task: Task


class KnownScores(NamedTuple):
    """A search's held-out rows, which the model that a scorer gets need not read again."""

    X: Any
    scores: np.ndarray
    offsets: np.ndarray | None


class LinearModel(SolverParameters, EstimatorWithCallbacks, metaclass=ABCMeta):
    """Base of all estimators. A subclass says what its data, losses and penalty are.

    Attributes
    ----------
    dual_gap_ : float or ndarray of shape (n_targets,)
        A bound on how far the objective above is from its minimum. One for each target
        or one-vs-rest class, if there are several.
    step_size_ : float or ndarray of shape (n_targets,)
        The last step, in the unit of `step_size`.
    solver_ : str
        The method that found the model: a value of `solver`, "direct", "gram", "cg",
        "newton", "lbfgs" or "sdca". With several targets, the one that found the most.
    n_threads_ : int
        The most threads that the fit could use.
    history_ : structured ndarray
        One record per epoch: `epoch`, `seconds`, `objective` and `gap` (NaN where not
        computed), `newton` (whether it was a Newton step), `target` (the index of the
        target or one-vs-rest class, else 0) and `estimate` (the solver's rough measure of
        its error, which falls with the gap).
    n_features_in_ : int
        The number of columns seen in `fit`.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if X had names that were all strings.
    is_categorical_ : ndarray of shape (n_features,)
        Which of them were encoded, if any were. Each then has a coefficient for each of its
        levels, in its own place among the columns.
    categories_ : list of ndarray
        Those columns' levels, if there are any: sorted, with a missing value last.
    """

    _rules: ClassVar[Mapping[str, Rule]] = RULES
    _takes_offset: ClassVar[bool] = False
    _weighs_classes_by_target: ClassVar[bool] = False
    # By a term's number, what a level that the fit never saw adds to each score.
    _unseen_effects: Mapping[int, np.ndarray] = {}
    # The rows' total weight, the objective and its error: they tell the training data from others.
    _reached: tuple[float, float, float] | None = None
    _known: KnownScores | None = None
    _has_diverged = False
    _on_arrow = False  # whether its categories came in a pyarrow table
    # False before format 3, which read polars' dates as numbers and dropped its time zones.
    _checks_times = True

    fit_intercept: bool
    coef_: Any
    intercept_: Any
    n_features_in_: int

    @abstractmethod
    def _check_data(self, X: Any, y: Any, sample_weight: Any, encoding: Encoding | None) -> Data:
        """Check the arguments of `fit` and record the columns and classes. Its X is Rows."""

    @abstractmethod
    def _shape(self, data: Data) -> tuple[int, int]:
        """The number of independent problems, and the rows of coefficients in each."""

    @abstractmethod
    def _recipes(self, data: Data, rows: Any) -> Iterator[Recipe]:
        """One for each independent problem, on all rows or some. On Dask `data` has no rows."""

    @abstractmethod
    def _strength(self, target: int) -> tuple[float, float]:
        """(a, r) of the documented objective's a (r |w|_1 + (1 - r)/2 |w|^2)."""

    @abstractmethod
    def _coefficient_attributes(self, model: Model, data: Data, dtype: Any) -> dict[str, Any]:
        """`coef_` and `intercept_` in scikit-learn's shapes."""

    def _n_iter_attribute(self, epochs: list[int]) -> Any:
        """`n_iter_` in scikit-learn's shape, from each target's epochs."""
        return np.array(epochs, dtype=np.int32)

    def _scale(self, total_weight: float) -> float:
        """The documented objective divided by the summed one that the solvers minimise."""
        return 1.0

    def _limits(self) -> tuple[float, int]:
        """`tol` and `max_iter`, as the solvers get them."""
        return self.tol, DEFAULT_MAX_ITER if self.max_iter is None else self.max_iter

    def _marks(self, y: Any) -> sparse.csc_array | None:
        """The rows that have each outcome, if a level's effect can lack an optimum without it."""
        return None

    def _has_optimum(self, rows: np.ndarray, marked: np.ndarray) -> np.ndarray:
        """For each unpenalised level, from its rows and those with each mark; or for each score."""
        return np.all(marked > 0, axis=1)[:, None]

    def _with_offset(self, data: Data, offset: Any) -> Data:
        """Check the offset of a fit, if this class takes one, and record that there was one."""
        raise TypeError(f"{type(self).__name__} takes no offset.")

    def _check_fit(
        self, X: Any, y: Any, sample_weight: Any, offset: Any, encoding: Encoding | None = None
    ) -> Data:
        """With an `encoding`, the rows are read as by a model that has been fitted."""
        self._check_shape(data := self._check_data(X, y, sample_weight, encoding))
        data = prepared(self, X, data, is_fitted=encoding is not None)
        data = data if offset is None else self._with_offset(data, offset)
        self._check_offsets(data)
        return data

    def _check_offsets(self, data: Data) -> None:
        """Refuse those that the loss cannot take."""

    @property
    def _has_log_link(self) -> bool:
        return False

    def _foreign_choice(self) -> str | None:
        """The arguments that ask for a loss which only scikit-learn can fit, if there are any."""
        return None

    def _check_shape(self, data: Data) -> None:
        """Refuse a number of targets or classes that the parameters do not suit."""

    def _parts(self, data: Data) -> Iterable[Data]:
        """Those that have recipes of their own, as each label of a multilabel y has."""
        return [data]

    def _targets(self, data: Data, n_threads: int, rows: Any = None) -> Targets:
        """The independent problems, on all rows or some."""
        return Targets(self._each_target(data, n_threads, rows))

    def _each_target(self, data: Data, n_threads: int, rows: Any) -> Iterator[Target]:
        """Neighbours share their prepared rows, unless their class weights differ."""
        prepared: Prepared | None = None
        weights = None
        has_own_weights = self._shape(data)[0] > 1 and self._weighs_classes_by_target
        base = cache(lambda: self._prepare(replace(data, class_weights=None), n_threads, rows))
        for part in self._parts(data):
            for recipe in self._recipes(part, rows):
                loss = recipe.loss_on(part.y, part.offsets)
                if prepared is None or recipe.class_weights is not weights:
                    weights = recipe.class_weights
                    own = replace(part, class_weights=weights)
                    make = partial(self._prepare, own, n_threads, rows, loss.emphasis)
                    if has_own_weights and weights is not None:
                        total = own.weight_of(slice(None) if rows is None else rows)
                        prepared = Reweighted(base(), weights[part.y], total, make)
                    else:
                        prepared = make()
                yield Target(prepared, loss, recipe.present)

    def _prepare(
        self, data: Data, n_threads: int, rows: Any, emphasis: np.ndarray | None = None
    ) -> Prepared:
        design = Design(
            data.X, data.weights, fit_intercept=self.fit_intercept, rows=rows, n_threads=n_threads,
            emphasis=emphasis,
        )  # fmt: skip
        return Prepared(design)

    def _may_drop_zeros(self, n_rows: int, n_columns: int) -> bool:
        """Whether dense X may be fitted as sparse. A method that is named would step otherwise."""
        return names_no_steps(self)

    @property
    def coef_names_(self) -> np.ndarray:
        """A name for each column of `coef_`: that of its column of X, or "column_level".

        An interaction joins those with ":", and "missingindicator_column" is for being missing.
        """
        check_is_fitted(self, "coef_")
        encoding = Encoding.of(self) or Encoding({}, self.n_features_in_)
        return np.fromiter(CoefNames(encoding, getattr(self, "feature_names_in_", None)), object)

    def _check_parameters(self) -> None:
        check_parameters(self, self._rules)
        if self.exposure_column is not None and not self._has_log_link:
            raise ValueError(
                f"exposure_column needs a log link, as in PoissonRegressor, and this "
                f"{type(self).__name__} has none. To add a column to the scores, name it as "
                "offset_column."
            )

    @with_callbacks
    def fit(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> Self:
        """Fit the model. If the fit is refused or interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training rows. A CSR matrix or C-ordered array of float64 or float32 needs no
            conversion. No argument is ever written to. A Dask array or data frame is fitted
            where its chunks lie.
        y : array-like of shape (n_samples,)
            Labels or targets. Regressors other than `LassoCV` and `ElasticNetCV` also take
            (n_samples, n_targets). Classifiers other than `LogisticRegressionCV` also take
            multilabel y: a dense or sparse matrix of 0 and 1, with a column for each label.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of 2 is the same as the row twice.
        **params : dict
            Metadata for the splitter, scorer or callbacks, if metadata routing is enabled.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        if getattr(self, "warm_start", False):
            hasattr(self, "coef_")  # after `partial_fit` this works it out
        previous = self._take_fitted_attributes()
        try:
            self._check_parameters()
            with naming_bad_columns(self, X):
                self._fit(X, y, sample_weight, params, previous)
        except BaseException:
            self._take_fitted_attributes()
            self.__dict__.update(previous)
            raise
        return self

    def _take_fitted_attributes(self) -> dict[str, Any]:
        names = [name for name in vars(self) if name.endswith("_") and not name.startswith("_")]
        names += vars(self).keys() & _PRIVATE_FITTED
        return {name: self.__dict__.pop(name) for name in names}

    def _fit(
        self, X: Any, y: Any, sample_weight: Any, params: dict[str, Any], previous: dict[str, Any]
    ) -> None:
        settings = solver_settings(self)
        offset = params.pop("offset", None) if self._takes_offset else None
        with ExitStack() as stack:
            if is_lazy(X):
                from ..on_dask.fitting import open_shards

                shards = open_shards(self, settings, X, y, sample_weight, offset)
                (data, targets), n_threads = stack.enter_context(shards), 1
                weights = unmixed = sample_weight  # `data` has no rows
            else:
                data = self._check_fit(X, y, sample_weight, offset)
                n_threads, weights = threads_for(self.n_jobs, settings, data.X), data.weights
                targets, unmixed = self._targets(data, n_threads), data.sample_weights
            start = warm_start(self, previous, data)
            routed = route(self, "fit", None if sample_weight is None else unmixed, params)
            task = Task.root(self, X, y, weights, routed, self._n_subtasks(data, settings)).begin()
            names, encoding = column_names(self, X), Encoding.of(self)
            names = CoefNames(encoding, names) if encoding else names
            settings = replace(settings, single=data.X.dtype == np.float32, column_names=names)
            self._run(Fit(data, settings, n_threads, routed, task), targets, start)
        self._settle_unseen(data)
        self._after_fit(X, y, data)
        task.end(dict)

    def _after_fit(self, X: Any, y: Any, data: Data) -> None:
        """Set the attributes that need the rows as well as the model."""

    def _settle_unseen(self, data: Data) -> None:
        n_targets, height = self._shape(data)
        if terms := unpenalised_terms(self, data.factors, n_targets):
            counts = data.level_counts or LevelCounts.of(
                data.X, list(terms.values()), data.sample_weights, self._marks(data.y)
            )
            settle_unseen(self, counts, list(terms), data.factors, height)

    def _n_subtasks(self, data: Data, settings: Settings) -> int:
        n_targets, _ = self._shape(data)
        return n_targets if n_targets > 1 else settings.max_iter + 1

    def _run(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        self._solve(fit, targets, start)

    def _penalty(self, data: Data, total_weight: float, alpha: float, l1_ratio: float) -> Penalty:
        strength = float(alpha) / self._scale(total_weight)
        if not math.isfinite(strength):
            raise ValueError("The penalty is so strong that it overflows. Lower alpha, or raise C.")
        l1, l2 = strength * float(l1_ratio), strength * (1 - float(l1_ratio))
        return data.penalty(l1, l2, bool(getattr(self, "positive", False)))

    def _solve(self, fit: Fit, targets: Targets, start: Model | None) -> None:
        """Solve all targets, and set the fitted attributes."""
        n_targets, height = self._shape(fit.data)
        strengths = [self._strength(index) for index in range(n_targets)]
        weight, scale = targets.total_weight, self._scale(targets.total_weight)
        path_of = {each: [self._penalty(fit.data, weight, *each)] for each in set(strengths)}
        # Holds the finished targets and the others' starting points, for callbacks to see.
        shape = n_targets * height, fit.data.X.shape[1]
        zeros = np.zeros(shape) if n_targets > 1 else np.broadcast_to(0.0, shape)
        whole = start or Model(zeros, np.zeros(len(zeros)))
        reporters: list[EpochReporter] = []

        def attributes_of(index: int, target: Target, model: Model | None) -> dict[str, Any]:
            snapshot = Model(whole.coef.copy(), whole.intercept.copy())
            if model is not None:
                snapshot.assign(slice(index * height, (index + 1) * height), target.expand(model))
            return self._coefficient_attributes(snapshot, fit.data, fit.data.X.dtype)

        def watch(index: int, target: Target) -> OnEpoch:
            task, label = fit.task, ""
            if n_targets > 1:
                task = task.subtask("target", fit.settings.max_iter + 1).begin()
                label = f"target {index}  "
            attributes = partial(attributes_of, index, target)
            reporters.append(
                EpochReporter(task, attributes, label if self.verbose else None, scale)
            )
            return reporters[-1].on_epoch

        blocks, paths = [], [path_of[each] for each in strengths]
        is_watched = self.verbose or fit.task.is_followed
        for found in solve_many(targets, paths, fit.settings, start, watch if is_watched else None):
            blocks.append(found.without_model())
            if len(found) == n_targets:
                whole = found.model
            else:
                whole.assign(found.rows, found.model)
            if is_watched:
                reporters[-1].finish(found)
                if n_targets > 1:
                    reporters.pop().task.end()
        dtype = np.float64 if any(found.needs_double for found in blocks) else fit.data.X.dtype
        whole = whole._replace(coef=by_column(whole.coef, dtype, fit.n_threads))
        self._store_solutions(self._coefficient_attributes(whole, fit.data, dtype), blocks, scale)
        self._remember(fit, targets, blocks)
        if any(found.has_diverged for found in blocks):
            self._has_diverged = True
        if n_targets == 1 and (value := blocks[0].objective) is not None:
            self._reached = float(weight), float(scale * value), 0.0
        elif n_targets == 1:  # solved at once, from sums that are only as good as the gap
            self._reached = float(weight), float(self.history_["objective"][-1]), self.dual_gap_

    def _remember(self, fit: Fit, targets: Targets, blocks: list[Solutions]) -> None:
        """Keep what `partial_fit` needs to go on, if this class has that."""

    def _store_solutions(
        self, coefficients: dict[str, Any], blocks: list[Solutions], scale: float
    ) -> None:
        blocks = sorted(blocks, key=lambda found: found.numbers[0])
        order = np.concatenate([found.numbers for found in blocks]).argsort()
        epochs, gaps, steps = (
            np.concatenate([getattr(found, name) for found in blocks])[order]
            for name in ("epochs", "gaps", "steps")
        )
        self._store(
            coefficients,
            epochs=epochs.tolist(),
            gaps=(scale * gaps).tolist(),
            steps=steps.tolist(),
            solver=statistics.mode(found.solver for found in blocks for _ in found.numbers),
            n_threads=max(found.n_threads for found in blocks),
            history=joined_history([found.history for found in blocks], scale),
        )
        for message in dict.fromkeys(found.warning for found in blocks):
            if message:
                warn(message, ConvergenceWarning)

    def _store(
        self,
        coefficients: dict[str, Any],
        *,
        epochs: list[int],
        gaps: list[float],
        steps: list[float],
        solver: str,
        n_threads: int,
        history: np.ndarray,
    ) -> None:
        self.__dict__.update(coefficients)
        self.n_iter_ = self._n_iter_attribute(epochs)
        self.dual_gap_, self.step_size_ = _one_or_array(gaps), _one_or_array(steps)
        self.solver_, self.n_threads_ = solver, n_threads
        self.history_ = history

    def _store_foreign(self, model: Model, data: Data, epochs: list[int], solver: str) -> None:
        """For a model that scikit-learn has found, and which has no certificate."""
        unknown = [np.nan] * len(model.coef)
        coefficients = self._coefficient_attributes(model, data, data.X.dtype)
        self._store(
            coefficients, epochs=epochs, gaps=unknown, steps=unknown, solver=f"sklearn-{solver}",
            n_threads=1, history=np.empty(0, HISTORY),
        )  # fmt: skip

    def _scores(self, X: Any) -> Any:
        """X @ coef_.T + intercept_ and any offset in X, from which every prediction is made."""
        if self._known and X is self._known.X:
            return self._known.scores
        if self._known and self._known.offsets is not None and not self._takes_offset:
            raise ValueError(OFFSETS_ARE_LOST)
        check_is_fitted(self, "coef_")
        with naming_bad_columns(self, X):
            rows = rows_to_predict(self, X, encoding := Encoding.of(self))
        matrix, coef = matrix_of(rows, encoding), self.coef_
        is_table = isinstance(matrix, Table)
        scores = matrix @ (coef.toarray() if is_table and sparse.issparse(coef) else coef).T
        scores = (scores.toarray() if sparse.issparse(scores) else scores) + self.intercept_
        if encoding and isinstance(rows, Cells) and rows.unseen:
            if self.handle_unknown == "error":
                rows.refuse_unseen_crosses(encoding, getattr(self, "feature_names_in_", None))
            scores += rows.unseen_scores(encoding, self._unseen_effects)
        if (offsets := known_terms(self, rows, encoding, to_fit=False)) is not None:
            scores = (scores.T + offsets).T
        return scores

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.input_tags.allow_nan = self.handle_missing == "indicator"
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_pickle_format": PICKLE_FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if (version := state.pop("_pickle_format")) > PICKLE_FORMAT:
            raise ValueError(
                f"This {type(self).__name__} was pickled by a newer sklearn-asaga, in format "
                f"{version}; this release reads formats up to {PICKLE_FORMAT}. "
                "Upgrade sklearn-asaga to load it."
            )
        if version < 3 and "coef_" in state:
            state["_checks_times"] = False
        if (history := state.get("history_")) is not None and history.dtype != HISTORY:
            state["history_"] = np.empty(len(history), HISTORY)
            state["history_"][list(history.dtype.names)] = history
            state["history_"]["estimate"] = state.pop("_gap_estimates", np.nan)
        if isinstance(coef := state.get("coef_"), np.ndarray):
            state["coef_"] = by_column(coef, coef.dtype)  # it may have been stored by row
        super().__setstate__(state)


def _one_or_array(values: list[float]) -> Any:
    return float(values[0]) if len(values) == 1 else np.array(values)


def joined_history(runs: Sequence[np.ndarray], scale: float) -> np.ndarray:
    """The solvers' histories by target, in the units of the documented objective."""
    history = np.concatenate(runs)
    if len(runs) > 1:
        history = history[history["target"].argsort(kind="stable")]
    history["objective"] *= scale
    history["gap"] *= scale
    history["estimate"] *= scale
    return history
