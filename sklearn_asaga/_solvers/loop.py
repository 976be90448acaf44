"""The one loop: advance, certify when that is likely to pay, ask the policy, report."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from .._problem import (
    Certificate,
    Loss,
    Model,
    Objective,
    Penalty,
    Prepared,
    certify,
)
from .._problem.optimality.certificate import AS_GOOD_AS_ZERO
from .method import Method
from .path import guess_ahead
from .policy import Policy
from .settings import HISTORY, Mode, Progress, Result, Settings
from .stopping.endings import Ending, separation_warning, warning
from .stopping.monitor import Monitor
from .stopping.polish import polished
from .stopping.result import result_of
from .stopping.unbounded import find_unbounded

OnEpoch = Callable[[Progress], bool | None]
# Asked before each penalty of a path, it gives the factor by which `tol` may be missed there.
Leeway = Callable[[], float]


def no_leeway() -> float:
    return 1.0


def solve(
    objective: Objective,
    settings: Settings,
    start: Model | None = None,
    on_epoch: OnEpoch | None = None,
) -> Result:
    """Minimise the objective. `on_epoch` stops the fit by returning True."""
    if not settings.tuned:
        objective = objective.uncentred()
    return Fit(objective, settings, start).run(on_epoch)


def solve_path(
    prepared: Prepared,
    loss: Loss,
    penalties: Iterable[Penalty],
    settings: Settings,
    start: Model | None = None,
    on_epoch: OnEpoch | None = None,
    leeway: Leeway = no_leeway,
) -> Iterator[Result]:
    """Solve under each penalty in turn, each time from the last solution and its memories."""
    prepared, fit = prepared if settings.tuned else prepared.uncentred(), None
    for penalty in penalties:
        own = replace(settings, tol=settings.tol * leeway())
        fit = Fit(prepared.objective(loss, penalty), own, fit or start)
        result = fit.run(on_epoch)
        fit.objective.close()
        yield result


class Fit:
    @np.errstate(all="ignore")
    def __init__(
        self, objective: Objective, settings: Settings, start: "Model | np.ndarray | Fit | None",
        kind: type[Method] | None = None,
    ) -> None:  # fmt: skip
        """An array to start from is a point. `kind` is a method that suited a similar problem."""
        self.objective, self.settings, self.began = objective, settings, time.perf_counter()
        self.monitor = Monitor(objective, settings)
        self.policy = Policy(objective, settings, self.monitor)
        self.history: list[tuple] = []
        self.epoch, self.estimate = 0, math.nan
        self.ending: Ending | None = None

        last = None
        if isinstance(start, Fit):
            last = start.method if settings.mode is Mode.AUTO else start.first_method
        self.first_method = self.method = method = self.policy.first(last, kind)
        self.solver = method.name  # of the method that found `here`
        self.here: Certificate | None = None  # of the current point, if this epoch checked it
        self.earlier: Certificate | None = None  # the solution before this one on a path
        if isinstance(start, Fit):
            self.here = start.returned.under(objective)
            (method.change_penalty if method is last else method.resume)(self.here)
            self.earlier = start.returned
            if start.earlier and method is last and settings.mode is Mode.AUTO:
                self._look_ahead(start.earlier, start.returned, self.here)
        elif isinstance(start, Model | np.ndarray):
            point = objective.to_start(start) if isinstance(start, Model) else start
            self.here = certify(objective, point)
            method.resume(self.here if settings.tuned else self.here.as_given())
        else:
            method.start()
        if known := method.certificate or self.here:
            self._check(known, 0.0, 0.0)
        if self.ending is None and not settings.max_iter:
            self.ending, self.here = Ending.MAX_ITER, self._as_it_stands()

    def _look_ahead(self, earlier: Certificate, last: Certificate, here: Certificate) -> None:
        if here.excess(self.settings.tol) <= 1:
            return
        penalties = [each.objective.penalty for each in (earlier, last, here)]
        if guess := guess_ahead(self.objective, earlier.point, last.point, penalties):
            self.method.try_guess(guess, here)

    def run(self, on_epoch: OnEpoch | None) -> Result:
        while self.ending is None:
            self.advance()
            if self._report(on_epoch) and self.ending is None:
                self.ending, self.here = Ending.CALLBACK, self.here or self._as_it_stands()
        return self._result()

    @np.errstate(all="ignore")
    def advance(self) -> None:
        method, settings = self.method, self.settings
        self.epoch, self.solver, passes = self.epoch + 1, method.name, method.passes
        signal = method.advance()
        self.here, self.estimate = method.certificate, method.expected_gap or signal
        if self.monitor.is_due(method, self.epoch, signal) or self.here:
            here = self.here or certify(self.objective, method.point())
            self._check(here, signal, method.passes - passes)
        if self.ending is None and self.epoch >= settings.max_iter:
            self.ending = Ending.MAX_ITER
        if self.ending not in (None, Ending.CONVERGED):
            self.salvage()

    def _check(self, given: Certificate, signal: float, passes: float) -> None:
        if self.method.correct(given):
            self.monitor.forget(self.epoch)
        self.here = here = self.monitor.record(given, self.method, self.epoch, signal)
        if self.monitor.converged:
            self.ending = Ending.CONVERGED
        elif not math.isfinite(here.value) and self.settings.step_size is not None and self.epoch:
            self.ending = Ending.OVERFLOW
        else:
            if here is not given and given is self.method.certificate:
                self.method.resume(here)
            following = self.policy.next(here, self.epoch, passes)
            self.method = following or self.method
            if following is None:
                self.ending = Ending.STALLED
            elif not math.isfinite(here.value) and self.epoch:
                self.here = self.monitor.best()

    def _as_it_stands(self) -> Certificate:
        return certify(self.objective, self.method.point()).as_given()

    def salvage(self) -> None:
        """Choose the point to return from a fit that has ended without passing a check."""
        here, tol = self.here or certify(self.objective, self.method.point()), self.settings.tol
        self.monitor.trend.note(self.epoch, here)
        if not math.isfinite(here.value + here.gap):
            self.ending = Ending.OVERFLOW
        elif tol == 0 and not self.settings.tuned:
            self.here = here.as_given()
            return
        may_go_back = tol > 0 or self.ending is Ending.OVERFLOW
        if may_go_back and not here.value <= (best := self.monitor.best()).value:
            here, self.solver = best, self.monitor.lowest_by or self.solver
        self.here = here = polished(here, tol)
        roundings = AS_GOOD_AS_ZERO if self.ending is Ending.STALLED else 1
        if tol > 0 and here.excess(tol, roundings=roundings) <= 1 and not here.n_spurious:
            self.ending = Ending.CONVERGED

    def _report(self, on_epoch: OnEpoch | None) -> bool | None:
        here, unit, paused = self.here, self.objective.design.unit, time.perf_counter()
        progress = Progress(
            self.epoch,
            paused - self.began,
            unit * here.value if here else math.nan,
            unit * here.gap if here and (here.has_dual_point or self.ending) else math.nan,
            lambda: self.objective.to_model(here.point if here else self.method.point()),
            sum(method.passes for method in self.policy.methods.values()),
            unit * self.estimate,
        )
        self.history.append(progress.as_record(self.solver))
        stop = on_epoch(progress) if on_epoch else False
        self.began += time.perf_counter() - paused
        return stop

    @np.errstate(all="ignore")
    def _result(self) -> Result:
        objective, settings, here = self.objective, self.settings, self.here
        assert here is not None and self.ending is not None
        self.returned, message, columns = here, None, []
        is_cut_short = self.ending in (Ending.CALLBACK, Ending.OVERFLOW) or not settings.tol
        if here.separable and not is_cut_short:
            further, unbounded = find_unbounded(here)
            here = here if self.method.has_constant_step else further
            has_converged, columns = self.ending is Ending.CONVERGED, unbounded.columns.tolist()
            message = separation_warning(objective.loss, unbounded, has_converged, settings)
        gap = here.gap
        if self.ending is Ending.CALLBACK and not here.has_dual_point:
            # The very model that the callback saw is returned, with the bound of a better one.
            better = polished(here, 0.0)
            gap = min(gap, here.value - better.value + better.gap)
        steps = [method.step for method in self.policy.methods.values() if method.step]
        step = steps[0] if steps else settings.step_size or 1.0
        name = next(iter(self.policy.methods)).name
        fault = None
        if self.method.has_constant_step and self.ending is not Ending.CONVERGED:
            fault = self.monitor.trend.fault(step, self.method.longest_step)
        ending, epoch = self.ending, self.epoch
        result = result_of(
            replace(here, gap=gap), settings, self.solver, np.array(self.history, dtype=HISTORY),
            lambda stored: message or warning(ending, stored, settings, name, step, epoch, fault),
        )  # fmt: skip
        return replace(
            result,
            step_size=float(step),
            overlap=self.first_method.overlap,
            n_workers=self.first_method.n_workers,
            unbounded=columns,
            has_diverged=ending is Ending.OVERFLOW,
        )
