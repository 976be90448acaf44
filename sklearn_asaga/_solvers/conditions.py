"""When each row of the policy's tables applies."""

import math
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from .._problem import Hessian, LocalObjective, Objective, costs
from .descent.dense_lbfgs import DenseLbfgs
from .descent.lbfgs import Lbfgs
from .descent.newton import Newton, creeps_over_signs, moving_slots, step_cost
from .descent.row_space import RowSpace
from .least_squares import routes
from .method import Method
from .settings import Mode, Settings
from .stochastic.block_saga import copy_fits
from .stochastic.sacd import TunedSacd
from .stochastic.sdca import Sdca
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
# A rounded kink under L1 needs this many: hardly more rows have curvature than columns are in use.
_CLIPPED_L1_STEPS = 20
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
# The epochs that SAGA is expected to take under an L1 penalty that is too weak for SACD.
_WEAK_L1_EPOCHS = 200
# The share of the epochs left that a method may plan to use, since its rate is a guess.
_PLANNED_SHARE = 0.7
# The coefficients that Newton's method moves on shards from the start: a Hessian of 128 KiB.
_SHARDED_AT_ONCE = 128
# Each round that has been used allows this many more.
_SHARDED_PER_ROUND = 8


@dataclass
class Situation:
    """Where one fit stands."""

    objective: Objective
    settings: Settings
    monitor: Monitor
    methods: dict[type[Method], Method] = field(default_factory=dict)  # in the order of their start
    running: Method | None = None
    stalled: set[type[Method]] = field(default_factory=set)
    epoch: int = 0
    passes_per_epoch: float = 1.0


def _may_choose_steps(fit: Situation) -> bool:
    return fit.settings.tuned and fit.settings.step_size is None


def is_free_to_start(fit: Situation) -> bool:
    return fit.running is None and fit.settings.mode is Mode.AUTO


def has_columns_to_factorise(fit: Situation) -> bool:
    design = fit.objective.design
    is_by_rows = design.dense and design.is_wide
    return is_free_to_start(fit) and not is_by_rows and routes.factor_is_within_reach(design)


def has_too_many_columns(fit: Situation) -> bool:
    return is_free_to_start(fit) and not routes.factor_is_within_reach(fit.objective.design)


def gram_can_be_sent(fit: Situation) -> bool:
    cost = fit.objective.hessian_cost(fit.objective.design.n_slots - 1)
    return is_free_to_start(fit) and math.isfinite(cost)


def hessian_is_a_small_message(fit: Situation) -> bool:
    objective = fit.objective
    n_slots = int(objective.design.usable.sum())
    if fit.running is not None:
        n_slots = len(moving_slots(fit.monitor.best()))
    most = _SHARDED_AT_ONCE + _SHARDED_PER_ROUND * fit.epoch
    one_step_solves = objective.is_least_squares and objective.penalty.is_smooth
    one_step_solves &= objective.design.dense
    is_wanted = n_slots * objective.n_outputs <= most or Lbfgs in fit.stalled or one_step_solves
    return is_wanted and math.isfinite(objective.hessian_cost(n_slots))


def has_dense_working_set(fit: Situation) -> bool:
    objective = fit.objective
    suits = objective.design.dense and objective.penalty.l1 > 0 and objective.width == 1
    return suits and is_free_to_start(fit)


def hessian_is_cheap(fit: Situation) -> bool:
    if not is_free_to_start(fit):
        return False
    objective, design = fit.objective, fit.objective.design
    cheap = _CHEAP_DENSE_MATRIX if design.dense else _CHEAP_SPARSE_MATRIX
    cheap = max(cheap, _TINY_MATRIX * costs.STEP / costs.epoch(design, objective.width))
    return objective.hessian_cost(design.n_slots) <= cheap


def has_unpenalised_levels(fit: Situation) -> bool:
    """Their certificate needs Newton's steps anyway, and epochs would save few of those."""
    objective, design = fit.objective, fit.objective.design
    if design.dense or objective.width > 1 or not objective.penalty.is_smooth:
        return False
    is_cheap = objective.hessian_cost(design.n_slots) <= costs.ELIMINATION_EPOCHS
    is_free = not objective.penalty.covers_all and is_free_to_start(fit)
    return is_free and (is_cheap or objective.eliminates_levels)


def rows_are_few(fit: Situation) -> bool:
    """Their Gram matrix is made at once if it is cheap, or else once L-BFGS has cost as much."""
    design = fit.objective.design
    is_wide = design.n_slots >= _WIDE * design.n_rows
    if not (is_wide and fit.settings.mode is Mode.AUTO) or RowSpace in fit.methods:
        return False
    cost = costs.product(design.n_slots, design.n_rows, design.n_threads)
    cost += costs.factorisation(design.n_rows)
    return cost <= max(_USUAL_PASSES, fit.epoch) * costs.one_pass(design, fit.objective.width)


def passes_are_products(fit: Situation) -> bool:
    """On dense rows a full gradient is several times quicker than an epoch."""
    return fit.settings.mode is Mode.AUTO and Newton not in fit.stalled


def few_columns_will_matter(fit: Situation) -> bool:
    """Coordinate descent wins where L1 leaves few of a wide sparse matrix's columns in use."""
    objective, design = fit.objective, fit.objective.design
    is_automatic = fit.settings.solver == "auto" and _may_choose_steps(fit)
    is_sparse_and_wide = design.is_wide and not design.dense
    has_one_l1 = objective.penalty.l1 > 0 and objective.width == 1
    suits = is_sparse_and_wide and has_one_l1 and design.n_threads <= _MOST_SACD_THREADS
    return is_automatic and suits and objective.contested_share < _FEW_ENTRIES


def has_room_for_a_copy(fit: Situation) -> bool:
    return _may_choose_steps(fit) and copy_fits(fit.objective.design)


def working_set_has_grown_costly(fit: Situation) -> bool:
    objective = fit.objective
    is_first = list(fit.methods) == [Newton]  # and not back from L-BFGS
    if not (objective.penalty.l1 and is_first) or Newton in fit.stalled:
        return False
    n_slots = len(moving_slots(fit.monitor.best()))
    most = _COSTLY_GRAM if objective.is_least_squares else _COSTLY_WORKING_SET
    return objective.hessian_cost(n_slots) > most


def few_rows_matter(fit: Situation) -> bool:
    """Whether SAGA is slow because the rows with a slope leave the columns undetermined."""
    method, design, earlier = fit.running, fit.objective.design, fit.methods.get(Sdca)
    assert method is not None
    has_had_its_turns = earlier and earlier.n_epochs >= earlier.trial_epochs
    if fit.settings.mode > Mode.SAGA or fit.epoch < _TRIAL_EPOCHS or has_had_its_turns:
        return False
    share = np.count_nonzero(cast(np.ndarray, method.memories())) / design.n_slots
    if share < _VERY_FEW_ROWS and not earlier:
        cost = _SDCA_EPOCHS * cast(int, method.n_workers)
        if fit.epoch >= _TRIAL_SHARE * cost and fit.monitor.epochs_to_go(False) > cost:
            return True
    # On a hinge, Newton's steps would find the rows that matter only a few at a time.
    may_run = not earlier or fit.objective.loss.hessian is Hessian.PIECEWISE
    return bool(share < 1) and may_run and _is_too_slow(fit)


def _newton_lacks_a_matrix(fit: Situation) -> bool:
    return fit.objective.penalty.is_lasso and creeps_over_signs(fit.monitor.best())


def coordinates_are_slow(fit: Situation) -> bool:
    """On a path they may have come to move most columns, and then an epoch takes many passes."""
    is_first = list(fit.methods) == [TunedSacd] and fit.settings.mode is Mode.AUTO
    if not (is_first and fit.epoch >= _TRIAL_EPOCHS and _newton_lacks_a_matrix(fit)):
        return False
    passes = fit.monitor.epochs_to_go(False) * fit.passes_per_epoch
    return passes > _WEAK_L1_EPOCHS and has_room_for_a_copy(fit)


def signs_are_slow_to_settle(fit: Situation) -> bool:
    objective = fit.objective
    suits = objective.penalty.is_lasso and objective.width == 1 and fit.settings.mode is Mode.AUTO
    if not suits or objective.n_threads > _MOST_SACD_THREADS or TunedSacd in fit.methods:
        return False
    return _is_too_slow(fit) and _newton_lacks_a_matrix(fit)


def newton_would_finish_sooner(fit: Situation) -> bool:
    objective, settings, method = fit.objective, fit.settings, fit.running
    assert method is not None
    may_help = _may_choose_steps(fit) and settings.tol > 0 and settings.max_iter > 0
    if not (may_help and method.reaches_optimum):
        return False
    if method.saves_memory and not cast(LocalObjective, objective).per_row_array_is_cheap():
        return False
    return DenseLbfgs in fit.stalled or _is_too_slow(fit)


def _is_too_slow(fit: Situation) -> bool:
    """Whether epochs would not arrive in time or, unless they were asked for, would cost more."""
    monitor, epochs_left = fit.monitor, fit.settings.max_iter - fit.epoch
    tried = fit.epoch - monitor.began
    if tried < _TRIAL_EPOCHS:
        return False
    objective, method, mode = fit.objective, fit.running, fit.settings.mode
    assert method is not None
    is_near = monitor.has_settled and not method.creeps and mode is Mode.AUTO
    is_exact = objective.penalty.is_smooth and objective.hessian_cost(objective.shape[0]) < math.inf
    cost = (1 if is_near and is_exact else _NEWTON_STEPS) * step_cost(monitor.best())
    is_patient = mode is Mode.NAMED
    if objective.penalty.l1 and objective.loss.is_clipped:
        cost *= _CLIPPED_L1_STEPS / _NEWTON_STEPS
    if method.creeps:
        design, width = objective.design, objective.width
        cost *= costs.epoch(design, width) / costs.one_pass(design, width)
        trial = _LBFGS_TRIAL_SHARE * cost
    elif method.trial_epochs and (len(fit.methods) > 1 or _newton_lacks_a_matrix(fit)):
        cost = trial = method.trial_epochs
    else:
        cost /= max(fit.passes_per_epoch, 1.0)
        trial = _TRIAL_SHARE * cost
        # No successor is much quicker then, and a gap under L1 rests for long between its falls.
        is_patient = is_patient or _newton_lacks_a_matrix(fit)
    allowed = _PLANNED_SHARE * epochs_left
    if not is_patient:
        allowed = min(allowed, cost)
    to_go = monitor.epochs_to_go(patiently=is_patient)
    return tried >= min(trial, epochs_left) and to_go > allowed
