"""Which method runs first, and which next."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from .._problem import Certificate, Objective
from . import conditions
from .conditions import Situation
from .descent.dense_lbfgs import DenseLbfgs
from .descent.lbfgs import Lbfgs
from .descent.newton import Newton
from .descent.row_space import RowSpace
from .least_squares import routes
from .least_squares.direct import Direct
from .least_squares.routes import Problems, Route, gram_is_cheap, is_dense_ridge
from .least_squares.unpenalised import ConjugateGradients, Factorisation
from .method import Method
from .settings import Mode, Settings
from .stochastic.asaga import Asaga, BlockAsaga
from .stochastic.block_saga import BlockSaga
from .stochastic.hogwild import Hogwild
from .stochastic.sacd import PublishedSacd, TunedSacd
from .stochastic.sdca import Sdca
from .stochastic.svrg import Ahsvrg, Kromagnon
from .stochastic.sync_saga import SyncSaga
from .stopping.monitor import Monitor


class Policy(Situation):
    """It starts one fit by a table of starts, and looks at one of hand-overs after each check."""

    def __init__(self, objective: Objective, settings: Settings, monitor: Monitor) -> None:
        super().__init__(objective, settings, monitor)
        self.accepted: dict[type[Method], bool] = {}
        self.starts: list[Start]
        if objective.is_sharded:
            self.starts, self.hand_overs = SHARD_STARTS, SHARD_HAND_OVERS
        elif settings.mode is Mode.NAMED:
            named = (kind for kind in NAMED if kind.name == settings.solver)
            self.starts = [Start("it is named", kind, lambda fit: True) for kind in named]
            self.hand_overs = HAND_OVERS
        else:
            self.starts = [row for row in STARTS if isinstance(row, Start)]
            self.hand_overs = HAND_OVERS

    def _can_run(self, kind: type[Method]) -> bool:
        if kind not in self.accepted:
            self.accepted[kind] = kind.accepts(self.objective, self.settings)
        return self.accepted[kind] and kind not in self.stalled

    def first_of(self, rows: "Iterable[Start]") -> type[Method] | None:
        suitable = (row for row in rows if self._can_run(row.method) and row.applies(self))
        return next((row.method for row in suitable), None)

    def first(self, last: Method | None = None, kind: type[Method] | None = None) -> Method:
        """The method to begin with. On a path, `last` has solved for the penalty before.

        Under "auto", a `kind` that has suited a similar problem is taken too.
        """
        if not (self.settings.tuned or self.objective.curvature.is_bounded):
            raise ValueError(
                "variant='paper' takes its step from a bound on the loss's curvature, and under a "
                "log link there is none. Use variant='tuned'."
            )
        if last and self._suits_as_before(last):
            kind = type(last)  # Weaker penalties need whatever the last one came to need.
        is_taken = kind is not None and self.settings.mode is Mode.AUTO and self._can_run(kind)
        if (kind := kind if is_taken else self.first_of(self.starts)) is None:
            needs = next(each.needs for each in NAMED if each.name == self.settings.solver)
            raise ValueError(f"solver={self.settings.solver!r} needs {needs}.")
        self.running = last if isinstance(last, kind) else kind(self.objective, self.settings)
        self.methods[kind] = self.running
        return self.running

    def _suits_as_before(self, last: Method) -> bool:
        is_alike = bool(last.objective.penalty.l1) == bool(self.objective.penalty.l1)
        return is_alike and self._can_run(type(last))

    def _following(self, kind: type[Method]) -> type[Method] | None:
        rows = (
            row for row in self.hand_overs if row.method is not kind and issubclass(kind, row.after)
        )
        if successor := self.first_of(rows):
            return successor
        return self.first_of(self.starts) if kind in self.stalled else kind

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
        is_exact = method.uses_hessian and self.objective.is_least_squares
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


def route_for(problems: Problems, settings: Settings) -> Route | None:
    """None if they are better solved one by one."""
    rows = (row for row in STARTS if isinstance(row, AtOnce) and settings.mode is Mode.AUTO)
    return next((row.route for row in rows if row.applies(problems)), None)


def _first_kind(objective: Objective, settings: Settings, or_sacd: bool) -> type[Method] | None:
    policy = Policy(objective, settings, Monitor(objective, settings))
    return policy.first_of(row for row in policy.starts if or_sacd or row.method is not TunedSacd)


def engine_for_lanes(objective: Objective, settings: Settings) -> type[BlockSaga] | None:
    """Problems like this one share lanes if SAGA on blocks would start it, or SACD before that.

    Least squares stays with SACD, whose model of that loss is exact.
    """
    if settings.step_size is not None:
        return None
    kind = _first_kind(objective, settings, or_sacd=objective.is_least_squares)
    return kind if kind and issubclass(kind, BlockSaga) else None


def engine_for_kinks(objective: Objective, settings: Settings) -> type[Asaga | BlockSaga] | None:
    """The SAGA that would start a smooth loss. Its memories are dual only under a penalty."""
    if objective.is_sharded or not (objective.penalty.covers_all and settings.tuned):
        return None
    kind = _first_kind(objective, settings, or_sacd=False)
    return kind if kind and issubclass(kind, Asaga | BlockSaga) else None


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
    applies: Callable[[Situation], bool]
    after: tuple[type[Method], ...] = (Method,)  # from which it may take over


# What "auto" picks: the first row that applies. doc/design.md shows these tables.
STARTS: list[AtOnce | Start] = [
    AtOnce("least squares without a penalty, if the smaller Gram matrix is within reach",
           "direct", Route.UNPENALISED, routes.is_unpenalised_and_small),
    Start("the same within a path",
          Factorisation, conditions.has_columns_to_factorise),
    Start("other least squares without a penalty",
          ConjugateGradients, conditions.has_too_many_columns),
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
          Direct, conditions.is_free_to_start),
    Start("dense rows, L1 and one output",
          Newton, conditions.has_dense_working_set),
    Start("a Hessian that costs an epoch or two",
          Newton, conditions.hessian_is_cheap),
    Start("sparse rows with unpenalised columns, and a small Hessian or a large category",
          Newton, conditions.has_unpenalised_levels),
    Start("a ridge on few dense rows, with at least 1.5 times as many columns",
          RowSpace, conditions.rows_are_few),
    Start("other dense rows",
          DenseLbfgs, conditions.passes_are_products),
    Start("wide sparse rows, a strong L1 penalty, one output and at most 8 threads",
          TunedSacd, conditions.few_columns_will_matter),
    Start("sparse rows whose compact copy fits in memory",
          SyncSaga, conditions.has_room_for_a_copy),
    Start("anything else",
          Asaga, lambda fit: True),
]  # fmt: skip
# What takes over after a check. If nothing does, a method that has stalled gives way to STARTS.
HAND_OVERS = [
    Start("a squared loss under a ridge is slow, and fewer sparse rows matter than columns",
          Sdca, conditions.few_rows_matter, after=(BlockSaga, Asaga)),
    Start("L1 alone is slow on sparse rows, with one output and too many columns for a matrix",
          TunedSacd, conditions.signs_are_slow_to_settle, after=(SyncSaga,)),
    Start("the same holds for SACD, and SAGA has not been tried",
          SyncSaga, conditions.coordinates_are_slow, after=(TunedSacd,)),
    Start("the epochs still needed would cost more than Newton's steps, or miss `max_iter`",
          Newton, conditions.newton_would_finish_sooner),
    Start("on few dense rows, L-BFGS has cost as much as their Gram matrix",
          RowSpace, conditions.rows_are_few, after=(DenseLbfgs,)),
    Start("on dense rows, Newton's working set has grown costly",
          DenseLbfgs, conditions.working_set_has_grown_costly),
]  # fmt: skip
# The same two tables for Dask.
SHARD_STARTS = [
    Start("least squares without a penalty, up to 1,024 columns",
          Factorisation, conditions.gram_can_be_sent),
    Start("other least squares without a penalty",
          ConjugateGradients, conditions.is_free_to_start),
    Start("the Hessian is a small message",
          Newton, conditions.hessian_is_a_small_message),
    Start("anything else",
          Lbfgs, lambda fit: True),
]  # fmt: skip
SHARD_HAND_OVERS = [
    Start("the Hessian has become a small message",
          Newton, conditions.hessian_is_a_small_message, after=(Lbfgs,)),
    Start("it has become a large one",
          Lbfgs, lambda fit: not conditions.hessian_is_a_small_message(fit), after=(Newton,)),
]  # fmt: skip
# The methods that users may name as `solver`. A name that is added here is public for ever.
NAMED: list[type[Method]] = [
    BlockAsaga, Asaga, SyncSaga, Kromagnon, Ahsvrg, Hogwild, TunedSacd, PublishedSacd,
]  # fmt: skip
SOLVERS = tuple(dict.fromkeys(kind.name for kind in NAMED))
