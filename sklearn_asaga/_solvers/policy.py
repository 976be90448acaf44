"""Which method runs first, and which next."""

import math
from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from .._problem import Certificate, Hessian, LocalObjective, Objective, costs
from .descent.dense_lbfgs import DenseLbfgs
from .descent.lbfgs import Lbfgs
from .descent.newton import Newton, moving_slots, step_cost
from .descent.row_space import RowSpace
from .least_squares import routes
from .least_squares.direct import Direct
from .least_squares.routes import Problems, Route, gram_is_cheap, is_dense_ridge
from .least_squares.unpenalised import ConjugateGradients, Factorisation
from .method import Method
from .settings import Settings
from .stochastic.asaga import Asaga, BlockAsaga
from .stochastic.block_saga import BlockSaga, copy_fits
from .stochastic.hogwild import Hogwild
from .stochastic.sacd import PublishedSacd, TunedSacd
from .stochastic.sdca import Sdca
from .stochastic.svrg import Ahsvrg, Kromagnon
from .stochastic.sync_saga import SyncSaga
from .stopping.monitor import Monitor

# SACD's coordinate passes run on one thread, which would hold a larger machine back.
_MOST_SACD_THREADS = 8
# They beat epochs of SAGA where the columns in doubt hold less than this share of the entries.
_FEW_ENTRIES = 0.25
# Newton's method runs from the start if a step's matrix costs at most this many epochs. On sparse
# rows it has to beat some ten epochs of SAGA.
_CHEAP_SPARSE_MATRIX = 1.0
# On dense rows it has to beat some twenty passes of L-BFGS.
_CHEAP_DENSE_MATRIX = 2.0
# Or if it costs as little as this many steps of the interpreter.
_TINY_MATRIX = 4
# Under L1 it starts on any dense rows, and gives way to L-BFGS once a matrix costs this many
# epochs.
_COSTLY_WORKING_SET = 6.0
# The matrix of least squares may cost more, since it is exact and serves every step.
_COSTLY_GRAM = 24.0
# With this many columns to a row, it pays to work in the rows' span.
_WIDE = 1.5
# The passes that L-BFGS is expected to take there.
_USUAL_PASSES = 15
# Newton steps that a fit is expected to need once epochs have brought it near. One exact step is
# enough once the value has settled, and only the gradient is still too large.
_NEWTON_STEPS = 4
# The rate of epochs often improves, so it is not judged before this many.
_TRIAL_EPOCHS = 8
# Nor is it judged before the epochs have cost this share of Newton's steps.
_TRIAL_SHARE = 1 / 6
# L-BFGS gets more: it makes its own Hessians, and its gap falls too unevenly to tell its rate.
_LBFGS_TRIAL_SHARE = 1.0
# SDCA is quick where the rows with a slope number less than this share of the columns.
_VERY_FEW_ROWS = 0.25
# Its one thread then takes about as long as this many epochs of SAGA would on one.
_SDCA_EPOCHS = 30
# Where SDCA or SACD has taken over from SAGA, the gap may show no progress for this many epochs.
_SECOND_TRIAL = 128
# The share of the epochs left that a method may plan to use, since its rate is a guess.
_PLANNED_SHARE = 0.7
# The coefficients that Newton's method moves on shards from the start: a Hessian of 128 KiB.
_SHARDED_AT_ONCE = 128
# Each round that has been used allows this many more.
_SHARDED_PER_ROUND = 8


class Policy:
    """Keeps one fit's methods. It starts by STARTS, and looks at HAND_OVERS after each check."""

    def __init__(self, objective: Objective, settings: Settings, monitor: Monitor) -> None:
        self.objective, self.settings, self.monitor = objective, settings, monitor
        self.methods: dict[type[Method], Method] = {}  # in the order in which they began
        self.running: Method | None = None
        self.stalled: set[type[Method]] = set()
        self.accepted: dict[type[Method], bool] = {}
        self.epoch, self.passes_per_epoch = 0, 1.0

    def _can_run(self, kind: type[Method]) -> bool:
        if kind not in self.accepted:
            self.accepted[kind] = kind.accepts(self.objective, self.settings)
        return self.accepted[kind] and kind not in self.stalled

    def _first_that_fits(self) -> type[Method] | None:
        name = self.settings.solver
        if self.settings.names_a_method and not self.objective.is_sharded:
            return next((kind for kind in NAMED if kind.name == name and self._can_run(kind)), None)
        for row in STARTS:
            if isinstance(row, Start) and self._can_run(row.method) and row.applies(self):
                return row.method
        return None

    def first(self, last: Method | None = None) -> Method:
        """The method to begin with. On a path, `last` has solved for the penalty before."""
        kind: type[Method] | None
        if not (self.settings.tuned or self.objective.curvature.is_bounded):
            raise ValueError(
                "variant='paper' takes its step from a bound on the loss's curvature, and under a "
                "log link there is none. Use variant='tuned'."
            )
        if last and self.settings.wants_only_the_answer and self._suits_as_before(last):
            kind = type(last)  # Weaker penalties need whatever the last one came to need.
        elif (kind := self._first_that_fits()) is None:
            needs = next(each.needs for each in NAMED if each.name == self.settings.solver)
            raise ValueError(f"solver={self.settings.solver!r} needs {needs}.")
        self.running = last if isinstance(last, kind) else kind(self.objective, self.settings)
        self.methods[kind] = self.running
        return self.running

    def _suits_as_before(self, last: Method) -> bool:
        is_alike = bool(last.objective.penalty.l1) == bool(self.objective.penalty.l1)
        return is_alike and self._can_run(type(last))

    def _following(self, kind: type[Method]) -> type[Method] | None:
        for row in HAND_OVERS:
            if row.method is not kind and self._can_run(row.method) and row.applies(self):
                return row.method
        return self._first_that_fits() if kind in self.stalled else kind

    def next(self, here: Certificate, epoch: int, passes: float) -> Method | None:
        """The method to go on with from a check, moved if need be; None if none can."""
        method, monitor = self.running, self.monitor
        assert method is not None
        self.epoch, self.passes_per_epoch = epoch, passes
        if epoch and self.settings.step_size is None and monitor.has_diverged(here):
            method.retreat(monitor.best())
            monitor.forget_signal()
        if method.stalled or (method.has_constant_step and monitor.trend.has_stopped()):
            self.stalled.add(type(method))
        else:
            self.stalled.clear()
        is_exact = isinstance(method, Newton) and self.objective.is_least_squares
        if method.stalled and is_exact and here.is_stuck_above(self.settings.tol):
            return None  # No other method can see more in a gradient that is down to rounding.
        if (kind := self._following(type(method))) is None:
            return None
        if kind is not type(method):
            self.running = self.methods.get(kind) or kind(self.objective, self.settings)
            self.methods[kind] = self.running
            self.running.resume(monitor.best())
            monitor.forget(epoch)
        return self.running


def _may_choose_steps(fit: Policy) -> bool:
    return fit.settings.tuned and fit.settings.step_size is None


def _is_free_to_start(fit: Policy) -> bool:
    return fit.running is None and fit.settings.wants_only_the_answer


def _has_columns_to_factorise(fit: Policy) -> bool:
    objective, design = fit.objective, fit.objective.design
    if objective.is_sharded:
        return _is_free_to_start(fit) and math.isfinite(objective.hessian_cost(design.n_slots - 1))
    is_by_rows = design.dense and design.is_wide
    return _is_free_to_start(fit) and not is_by_rows and routes.factor_is_within_reach(design)


def _has_too_many_columns(fit: Policy) -> bool:
    is_too_large = fit.objective.is_sharded or not routes.factor_is_within_reach(
        fit.objective.design
    )
    return _is_free_to_start(fit) and is_too_large


def _hessian_is_a_small_message(fit: Policy) -> bool:
    objective = fit.objective
    if not objective.is_sharded:
        return False
    n_slots = int(objective.design.usable.sum())
    if fit.running is not None:
        n_slots = len(moving_slots(fit.monitor.best()))
    most = _SHARDED_AT_ONCE + _SHARDED_PER_ROUND * fit.epoch
    one_step_solves = objective.is_least_squares and objective.penalty.is_smooth
    one_step_solves &= objective.design.dense
    is_wanted = n_slots * objective.n_outputs <= most or Lbfgs in fit.stalled or one_step_solves
    return is_wanted and math.isfinite(objective.hessian_cost(n_slots))


def _hessian_is_a_large_message(fit: Policy) -> bool:
    return fit.objective.is_sharded and not _hessian_is_a_small_message(fit)


def _has_dense_working_set(fit: Policy) -> bool:
    objective = fit.objective
    suits = objective.design.dense and objective.penalty.l1 > 0 and objective.width == 1
    return suits and _is_free_to_start(fit)


def _hessian_is_cheap(fit: Policy) -> bool:
    if not _is_free_to_start(fit):
        return False
    objective, design = fit.objective, fit.objective.design
    cheap = _CHEAP_DENSE_MATRIX if design.dense else _CHEAP_SPARSE_MATRIX
    cheap = max(cheap, _TINY_MATRIX * costs.STEP / costs.epoch(design, objective.width))
    return objective.hessian_cost(design.n_slots) <= cheap


def _has_unpenalised_levels(fit: Policy) -> bool:
    """Their certificate needs Newton's steps anyway, and epochs would save few of those."""
    objective, design = fit.objective, fit.objective.design
    if design.dense or objective.width > 1 or not objective.penalty.is_smooth:
        return False
    is_cheap = objective.hessian_cost(design.n_slots) <= costs.ELIMINATION_EPOCHS
    is_free = not objective.penalty.covers_all and _is_free_to_start(fit)
    return is_free and (is_cheap or objective.eliminates_levels)


def _rows_are_few(fit: Policy) -> bool:
    """Their Gram matrix is made at once if it is cheap, or else once L-BFGS has cost as much."""
    design = fit.objective.design
    is_wide = design.n_slots >= _WIDE * design.n_rows
    if not (is_wide and fit.settings.wants_only_the_answer) or RowSpace in fit.methods:
        return False
    cost = costs.product(design.n_slots, design.n_rows, design.n_threads)
    cost += costs.factorisation(design.n_rows)
    return cost <= max(_USUAL_PASSES, fit.epoch) * costs.one_pass(design, fit.objective.width)


def _passes_are_products(fit: Policy) -> bool:
    """On dense rows a full gradient is several times quicker than an epoch."""
    return fit.settings.wants_only_the_answer and Newton not in fit.stalled


def _few_columns_will_matter(fit: Policy) -> bool:
    """Coordinate descent wins where L1 leaves few of a wide sparse matrix's columns in use."""
    objective, design = fit.objective, fit.objective.design
    is_automatic = fit.settings.solver == "auto" and _may_choose_steps(fit)
    is_sparse_and_wide = design.is_wide and not design.dense
    has_one_l1 = objective.penalty.l1 > 0 and objective.width == 1
    suits = is_sparse_and_wide and has_one_l1 and design.n_threads <= _MOST_SACD_THREADS
    return is_automatic and suits and objective.contested_share < _FEW_ENTRIES


def _copy_fits(fit: Policy) -> bool:
    return _may_choose_steps(fit) and copy_fits(fit.objective.design)


def _working_set_has_grown_costly(fit: Policy) -> bool:
    objective = fit.objective
    is_first = list(fit.methods) == [Newton]  # and not back from L-BFGS
    if not (objective.penalty.l1 and is_first) or Newton in fit.stalled:
        return False
    n_slots = len(moving_slots(fit.monitor.best()))
    most = _COSTLY_GRAM if objective.is_least_squares else _COSTLY_WORKING_SET
    return objective.hessian_cost(n_slots) > most


def _few_rows_matter(fit: Policy) -> bool:
    """Whether SAGA is slow because the rows with a slope leave the columns undetermined."""
    method, design = fit.running, fit.objective.design
    if not (isinstance(method, BlockSaga | Asaga) and fit.settings.leaves_the_method_open):
        return False
    earlier = fit.methods.get(Sdca)
    has_had_its_turns = isinstance(earlier, Sdca) and earlier.n_epochs >= _SECOND_TRIAL
    if fit.epoch < _TRIAL_EPOCHS or has_had_its_turns:
        return False
    share = np.count_nonzero(cast(np.ndarray, method.memories())) / design.n_slots
    if share < _VERY_FEW_ROWS and not earlier:
        cost = _SDCA_EPOCHS * method.n_workers
        if fit.epoch >= _TRIAL_SHARE * cost and fit.monitor.epochs_to_go(False) > cost:
            return True
    # On a hinge, Newton's steps would find the rows that matter only a few at a time.
    may_run = not earlier or fit.objective.loss.hessian is Hessian.PIECEWISE
    return bool(share < 1) and may_run and _is_too_slow(fit)


def _signs_are_slow_to_settle(fit: Policy) -> bool:
    """Without a matrix, Newton's steps under L1 alone change a few signs at a time."""
    objective, penalty = fit.objective, fit.objective.penalty
    if not (isinstance(fit.running, SyncSaga) and fit.settings.wants_only_the_answer):
        return False
    suits = penalty.l1 > 0 and not penalty.l2 and objective.width == 1
    if not suits or objective.n_threads > _MOST_SACD_THREADS or TunedSacd in fit.methods:
        return False
    if not _is_too_slow(fit):
        return False
    return math.isinf(objective.hessian_cost(len(moving_slots(fit.monitor.best()))))


def _newton_would_finish_sooner(fit: Policy) -> bool:
    objective, settings, method = fit.objective, fit.settings, fit.running
    assert method is not None
    may_help = _may_choose_steps(fit) and settings.tol > 0 and settings.max_iter > 0
    if not (may_help and method.reaches_optimum and isinstance(objective, LocalObjective)):
        return False
    if method.saves_memory and not objective.per_row_array_is_cheap():
        return False
    return DenseLbfgs in fit.stalled or _is_too_slow(fit)


def _is_too_slow(fit: Policy) -> bool:
    """Whether epochs would not arrive in time or, unless they were asked for, would cost more."""
    monitor, epochs_left = fit.monitor, fit.settings.max_iter - fit.epoch
    tried = fit.epoch - monitor.began
    if tried < _TRIAL_EPOCHS:
        return False
    objective = fit.objective
    # L-BFGS creeps, so a value that has settled under it may still be far from the minimum.
    is_near = monitor.has_settled and isinstance(fit.running, BlockSaga | Asaga)
    is_near &= fit.settings.wants_only_the_answer
    is_exact = objective.penalty.is_smooth and objective.hessian_cost(objective.shape[0]) < math.inf
    cost = (1 if is_near and is_exact else _NEWTON_STEPS) * step_cost(monitor.best())
    if isinstance(fit.running, DenseLbfgs | RowSpace):
        design, width = objective.design, objective.width
        cost *= costs.epoch(design, width) / costs.one_pass(design, width)
        trial = _LBFGS_TRIAL_SHARE * cost
    elif isinstance(fit.running, Sdca | TunedSacd) and len(fit.methods) > 1:
        cost = trial = _SECOND_TRIAL
    else:
        cost /= max(fit.passes_per_epoch, 1.0)
        trial = _TRIAL_SHARE * cost
    allowed = _PLANNED_SHARE * epochs_left
    if not fit.settings.names_a_method:
        allowed = min(allowed, cost)
    to_go = monitor.epochs_to_go(patiently=fit.settings.names_a_method)
    return tried >= min(trial, epochs_left) and to_go > allowed


def route_for(problems: Problems, settings: Settings) -> Route | None:
    """None if they are better solved one by one."""
    rows = (row for row in STARTS if isinstance(row, AtOnce) and settings.wants_only_the_answer)
    return next((row.route for row in rows if row.applies(problems)), None)


class AtOnce(NamedTuple):
    """A row for several least-squares problems. What it cannot certify goes on to the others."""

    when: str
    solver: str
    route: Route
    applies: Callable[[Problems], bool]


class Start(NamedTuple):
    """A row for one problem. It counts only if the method accepts that and has not stalled."""

    when: str
    method: type[Method]
    applies: Callable[[Policy], bool]


# What "auto" picks: the first row that applies. doc/design.md shows this table and the next.
STARTS: list[AtOnce | Start] = [
    AtOnce("least squares without a penalty, if the smaller Gram matrix is within reach",
           "direct", Route.UNPENALISED, routes.is_unpenalised_and_small),
    Start("the same on Dask rows, or within a path",
          Factorisation, _has_columns_to_factorise),
    Start("other least squares without a penalty",
          ConjugateGradients, _has_too_many_columns),
    Start("Dask rows, and a Hessian that is a small message",
          Newton, _hessian_is_a_small_message),
    Start("other Dask rows",
          Lbfgs, lambda fit: fit.objective.is_sharded),
    AtOnce("least squares with a ridge, on dense rows that are fewer than the columns",
           "direct", Route.ROWS, routes.has_few_rows),
    AtOnce("least squares with a ridge, on other dense rows",
           "direct", Route.GRAM, is_dense_ridge),
    AtOnce("least squares with a ridge, if the Gram matrix costs less than the epochs would",
           "direct", Route.GRAM, lambda each: each.penalty.is_ridge and gram_is_cheap(each)),
    AtOnce("least squares with L1 or `positive`, if the same holds",
           "gram", Route.GRAM, lambda each: not each.penalty.is_smooth and gram_is_cheap(each)),
    AtOnce("a least-squares path with L1, on dense rows",
           "gram", Route.WORKING_SETS, routes.is_dense_l1_path),
    Start("other least squares with a ridge, on dense rows",
          Direct, _is_free_to_start),
    Start("dense rows, L1 and one output",
          Newton, _has_dense_working_set),
    Start("a Hessian that costs an epoch or two",
          Newton, _hessian_is_cheap),
    Start("sparse rows with unpenalised columns, and a small Hessian or a large category",
          Newton, _has_unpenalised_levels),
    Start("a ridge on few dense rows, with at least 1.5 times as many columns",
          RowSpace, _rows_are_few),
    Start("other dense rows",
          DenseLbfgs, _passes_are_products),
    Start("wide sparse rows, a strong L1 penalty, one output and at most 8 threads",
          TunedSacd, _few_columns_will_matter),
    Start("sparse rows whose compact copy fits in memory",
          SyncSaga, _copy_fits),
    Start("anything else",
          Asaga, lambda fit: True),
]  # fmt: skip
# What takes over after a check. If nothing does, a method that has stalled gives way to STARTS.
HAND_OVERS = [
    Start("on Dask rows, the Hessian has become a small message",
          Newton, lambda fit: isinstance(fit.running, Lbfgs) and _hessian_is_a_small_message(fit)),
    Start("on Dask rows, it has become a large one",
          Lbfgs, lambda fit: isinstance(fit.running, Newton) and _hessian_is_a_large_message(fit)),
    Start("a squared loss under a ridge is slow, and fewer sparse rows matter than columns",
          Sdca, _few_rows_matter),
    Start("L1 alone is slow on sparse rows, with one output and too many columns for a matrix",
          TunedSacd, _signs_are_slow_to_settle),
    Start("the epochs still needed would cost more than Newton's steps, or miss `max_iter`",
          Newton, _newton_would_finish_sooner),
    Start("on few dense rows, L-BFGS has cost as much as their Gram matrix",
          RowSpace, lambda fit: isinstance(fit.running, DenseLbfgs) and _rows_are_few(fit)),
    Start("on dense rows, Newton's working set has grown costly",
          DenseLbfgs, _working_set_has_grown_costly),
]  # fmt: skip
# The methods that users may name as `solver`. A name that is added here is public for ever.
NAMED: list[type[Method]] = [
    BlockAsaga, Asaga, SyncSaga, Kromagnon, Ahsvrg, Hogwild, TunedSacd, PublishedSacd,
]  # fmt: skip
SOLVERS = tuple(dict.fromkeys(kind.name for kind in NAMED))
