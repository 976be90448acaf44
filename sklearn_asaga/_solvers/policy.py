"""Which method runs first, and which next."""

import math
from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from .._problem import Certificate, Design, LocalObjective, Objective, Penalty, costs
from .._problem.data.gram import matrix_fits
from .descent.dense_lbfgs import DenseLbfgs
from .descent.lbfgs import Lbfgs
from .descent.newton import Newton, moving_slots, step_cost
from .descent.row_space import RowSpace
from .least_squares.direct import Direct, smaller_side_fits
from .method import Method
from .settings import Settings
from .stochastic.asaga import Asaga
from .stochastic.hogwild import Hogwild
from .stochastic.sacd import PublishedSacd, TunedSacd
from .stochastic.svrg import Ahsvrg, Kromagnon
from .stochastic.sync_saga import SyncSaga, copy_fits
from .stopping.monitor import Monitor

# SACD's coordinate passes run on one thread, which would hold a larger machine back.
_MOST_SACD_THREADS = 8
# They beat epochs of ASAGA where the columns in doubt hold less than this share of the entries.
_FEW_ENTRIES = 0.25
# Newton's method runs from the start if a step's matrix costs at most so many epochs. On sparse
# rows it has to beat some ten epochs of ASAGA, and on dense ones twice as many passes of L-BFGS.
_CHEAP_SPARSE_MATRIX, _CHEAP_DENSE_MATRIX = 1.0, 2.0
# Or if it costs as little as so many steps of the interpreter.
_TINY_MATRIX = 4
# Under L1 it starts on any dense rows, and gives way to L-BFGS once a matrix costs so many epochs.
# That of least squares may cost more, since it is exact and serves every step.
_COSTLY_WORKING_SET, _COSTLY_GRAM = 6.0, 24.0
# With so many columns to a row it pays to work in the rows' span; L-BFGS takes so many passes.
_WIDE, _USUAL_PASSES = 1.5, 15
# Newton steps that a fit is expected to need once epochs have brought it near.
_NEWTON_STEPS = 4
# The rate of epochs often improves, so they first get so many, and this share of Newton's cost.
_TRIAL_EPOCHS, _TRIAL_SHARE = 8, 1 / 6
# L-BFGS gets more: it makes its own Hessians, and its gap falls too unevenly to tell its rate.
_LBFGS_TRIAL_SHARE = 1.0
# The share of the epochs left that a method may plan to use, since its rate is a guess.
_PLANNED_SHARE = 0.7
# On shards Newton moves this many coefficients from the start, a Hessian of 128 KiB, and so many
# more for each round that has been used.
_SHARDED_AT_ONCE, _SHARDED_PER_ROUND = 128, 8
# Epochs that a least-squares fit is expected to take from nothing, and from the last on a path.
_USUAL_EPOCHS, _PATH_EPOCHS = 10, 1


class Policy:
    """Keeps one fit's methods, and applies RULES after each check."""

    def __init__(self, objective: Objective, settings: Settings, monitor: Monitor) -> None:
        self.objective, self.settings, self.monitor = objective, settings, monitor
        self.methods: dict[type[Method], Method] = {}  # in the order in which they began
        self.running: Method | None = None
        self.stalled: set[type[Method]] = set()
        self.accepted: dict[type[Method], bool] = {}
        self.epoch, self.passes_per_epoch = 0, 1.0

    def _accepts(self, kind: type[Method]) -> bool:
        if kind not in self.accepted:
            self.accepted[kind] = kind.accepts(self.objective, self.settings)
        return self.accepted[kind]

    def _choose(self) -> type[Method] | None:
        for kind, suits, by_name in reversed(RULES):
            is_named = by_name and kind.name == self.settings.solver
            if kind in self.stalled or not self._accepts(kind):
                continue
            if is_named or suits(self):
                return kind
        return None

    def first(self, last: Method | None = None) -> Method:
        """The method to begin with, which is `last`, from another penalty, if that suits."""
        if self.settings.wants_only_the_answer:
            self.running = last  # Weaker penalties need whatever the last one came to need.
        kind, name = self._choose(), self.settings.solver
        if kind is None:
            needs = next(rule.method.needs for rule in RULES if rule.method.name == name)
            raise ValueError(f"solver={name!r} needs {needs}.")
        self.running = last if isinstance(last, kind) else kind(self.objective, self.settings)
        self.methods[kind] = self.running
        return self.running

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
        if (kind := self._choose()) is None:
            return None
        if kind is not type(method):
            self.running = self.methods.get(kind) or kind(self.objective, self.settings)
            self.methods[kind] = self.running
            self.running.resume(monitor.best())
            monitor.forget(epoch)
        return self.running


def _is_automatic(fit: Policy) -> bool:
    return fit.settings.solver == "auto"


def _may_choose_steps(fit: Policy) -> bool:
    return fit.settings.tuned and fit.settings.step_size is None


def _names_no_method(fit: Policy) -> bool:
    return not fit.settings.names_a_method


def _rounds_suit(fit: Policy) -> bool:
    return _names_no_method(fit) and _may_choose_steps(fit) and copy_fits(fit.objective.design)


def _nothing_else_has_run(fit: Policy) -> bool:
    is_first = fit.running is None or isinstance(fit.running, Direct)
    return is_first and fit.settings.wants_only_the_answer


def _few_columns_will_matter(fit: Policy) -> bool:
    """Coordinate descent wins where L1 leaves few of a wide sparse matrix's columns in use."""
    objective, design = fit.objective, fit.objective.design
    suits = (
        design.is_wide and not design.dense and objective.penalty.l1 > 0 and objective.width == 1
    )
    few_threads = design.n_threads <= _MOST_SACD_THREADS
    if not (_is_automatic(fit) and _may_choose_steps(fit) and suits and few_threads):
        return False
    # From the last solution of a path it needs few passes, however many columns are in use.
    return isinstance(fit.running, TunedSacd) or objective.contested_share < _FEW_ENTRIES


def _newton_pays(fit: Policy) -> bool:
    objective = fit.objective
    if not isinstance(objective, LocalObjective):
        return _hessian_is_a_small_message(fit)
    if not (_may_choose_steps(fit) and fit.settings.tol > 0 and fit.settings.max_iter):
        return False
    if fit.running is None:
        return _is_automatic(fit) and _newton_starts(objective)
    if fit.running.saves_memory and not objective.per_row_array_is_cheap():
        return False
    if isinstance(fit.running, Newton):
        return not _working_set_has_grown_costly(fit)
    if DenseLbfgs in fit.stalled:
        return True
    return fit.running.reaches_optimum and _is_too_slow(fit)


def _newton_starts(objective: LocalObjective) -> bool:
    design = objective.design
    if design.dense and objective.penalty.l1 and objective.width == 1:
        return True  # on a working set
    cheap = _CHEAP_DENSE_MATRIX if design.dense else _CHEAP_SPARSE_MATRIX
    cheap = max(cheap, _TINY_MATRIX * costs.STEP / costs.epoch(design, objective.width))
    return objective.hessian_cost(design.n_slots) <= cheap


def _working_set_has_grown_costly(fit: Policy) -> bool:
    objective = fit.objective
    is_first = list(fit.methods) == [Newton]  # and not back from L-BFGS
    if not (objective.design.dense and objective.penalty.l1 and is_first):
        return False
    n_slots = len(moving_slots(fit.monitor.best()))
    most = _COSTLY_GRAM if objective.is_least_squares else _COSTLY_WORKING_SET
    return _is_automatic(fit) and objective.hessian_cost(n_slots) > most


def _passes_are_products(fit: Policy) -> bool:
    """On dense rows a full gradient is several times quicker than an epoch."""
    return fit.settings.wants_only_the_answer and Newton not in fit.stalled


def _rows_are_few(fit: Policy) -> bool:
    """Their Gram matrix is made at once if it is cheap, or else once L-BFGS has cost as much."""
    design = fit.objective.design
    if isinstance(fit.running, RowSpace) or RowSpace in fit.methods:
        return isinstance(fit.running, RowSpace)
    if not fit.settings.wants_only_the_answer or design.n_slots < _WIDE * design.n_rows:
        return False
    cost = costs.product(design.n_slots, design.n_rows, design.n_threads)
    cost += costs.factorisation(design.n_rows)
    return cost <= max(_USUAL_PASSES, fit.epoch) * costs.one_pass(design, fit.objective.width)


def _is_too_slow(fit: Policy) -> bool:
    """Whether epochs would not arrive in time or, unless they were asked for, would cost more."""
    monitor, epochs_left = fit.monitor, fit.settings.max_iter - fit.epoch
    tried = fit.epoch - monitor.began
    if tried < _TRIAL_EPOCHS:
        return False
    cost = _NEWTON_STEPS * step_cost(monitor.best())
    if isinstance(fit.running, DenseLbfgs | RowSpace):
        design, width = fit.objective.design, fit.objective.width
        cost *= costs.epoch(design, width) / costs.one_pass(design, width)
        trial = _LBFGS_TRIAL_SHARE * cost
    else:
        cost /= max(fit.passes_per_epoch, 1.0)
        trial = _TRIAL_SHARE * cost
    allowed = _PLANNED_SHARE * epochs_left
    if _names_no_method(fit):
        allowed = min(allowed, cost)
    to_go = monitor.epochs_to_go(patiently=fit.settings.names_a_method)
    return tried >= min(trial, epochs_left) and to_go > allowed


def _hessian_is_a_small_message(fit: Policy) -> bool:
    objective, n_slots = fit.objective, int(fit.objective.design.usable.sum())
    if fit.running is not None:
        n_slots = len(moving_slots(fit.monitor.best()))
    most = _SHARDED_AT_ONCE + _SHARDED_PER_ROUND * fit.epoch
    one_step_solves = objective.is_least_squares and objective.penalty.is_smooth
    one_step_solves &= objective.design.dense
    is_wanted = n_slots * objective.n_outputs <= most or Lbfgs in fit.stalled or one_step_solves
    return is_wanted and math.isfinite(objective.hessian_cost(n_slots))


class Rule(NamedTuple):
    method: type[Method]
    suits: Callable[[Policy], bool] = lambda fit: False  # when it runs without being named
    by_name: bool = True  # whether users may name it as `solver`, which is then public for ever


# The last rule that applies wins, among the methods that accept the problem and have not stalled.
RULES = [
    Rule(Asaga, _names_no_method),
    Rule(SyncSaga, _rounds_suit),
    Rule(Kromagnon),
    Rule(Ahsvrg),
    Rule(Hogwild),
    Rule(PublishedSacd),
    Rule(TunedSacd, _few_columns_will_matter),
    Rule(Lbfgs, lambda fit: fit.objective.is_sharded, by_name=False),
    Rule(DenseLbfgs, _passes_are_products, by_name=False),
    Rule(RowSpace, _rows_are_few, by_name=False),
    Rule(Newton, _newton_pays, by_name=False),
    Rule(Direct, _nothing_else_has_run, by_name=False),
]
SOLVERS = tuple(dict.fromkeys(rule.method.name for rule in RULES if rule.by_name))


class Route(Enum):
    """How a batch of least-squares problems is solved."""

    GRAM = auto()  # on the Gram matrix of all columns
    ROWS = auto()  # on that of the rows
    WORKING_SETS = auto()


def route_for_batch(
    design: Design, settings: Settings, penalty: Penalty, count: int, is_path: bool
) -> Route | None:
    """For so many problems like this one; None if they are better left to RULES, one by one."""
    if not settings.wants_only_the_answer:
        return None
    is_ridge = not (penalty.l1 or penalty.positive)
    if is_ridge and design.dense:
        route = Route.ROWS if design.is_wide else Route.GRAM
        return route if smaller_side_fits(design) else None
    if matrix_fits(design, size := design.n_slots - 1):
        epochs = _USUAL_EPOCHS + (count - 1) * (_PATH_EPOCHS if is_path else _USUAL_EPOCHS)
        cost = costs.gram(design, design.n_slots) + costs.factorisation(min(size, design.n_rows))
        if cost + count * costs.descent(size) <= epochs * costs.epoch(design):
            return Route.GRAM
    return Route.WORKING_SETS if is_path and design.dense and penalty.l1 else None
