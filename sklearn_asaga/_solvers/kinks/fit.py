"""The loop of a clipped loss: SAGA on the loss itself where that suits, and then multipliers."""

import math
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from ..._problem import TINY, Loss, Model, Objective, Penalty, Prepared
from ..loop import OnEpoch
from ..settings import HISTORY, Progress, Result, Settings
from ..stopping.endings import Ending, gap_warning
from ..stopping.result import result_of
from .bounds import Bounds, spread_of
from .direct import DirectSteps, direct_steps
from .multipliers import Multipliers


def solve_clipped(
    prepared: Prepared, loss: Loss, penalties: Iterable[Penalty], settings: Settings,
    start: Model | None, on_epoch: OnEpoch | None,
) -> Iterator[Result]:  # fmt: skip
    """Under each penalty in turn, from the last solution."""
    prepared = prepared if settings.tuned else prepared.uncentred()
    for penalty in penalties:
        result = ClippedFit(prepared.objective(loss, penalty), settings, start).run(on_epoch)
        start = result.model
        yield result


class ClippedFit:
    @np.errstate(all="ignore")
    def __init__(self, objective: Objective, settings: Settings, start: Model | None) -> None:
        self.objective, self.settings, self.began = objective, settings, time.perf_counter()
        spread = spread_of(objective)
        self.bounds = Bounds(objective, spread, settings.tol)
        self.multipliers = Multipliers(objective, settings, self.bounds, spread, start)
        direct = direct_steps(self.multipliers.exact, settings, self.bounds, start is not None)
        self.stage: DirectSteps | Multipliers = direct or self.multipliers
        self.history: list[tuple] = []
        self.solver = self.stage.name  # of the method that found the best point

    def run(self, on_epoch: OnEpoch | None) -> Result:
        while (ending := self._ending()) is None:
            is_checked = self._advance()
            if self._report(on_epoch, is_checked) and self._ending() is None:
                if not is_checked:
                    self._settle_for(self.stage.point())
                return self._result(Ending.CALLBACK)
        return self._result(ending)

    @np.errstate(all="ignore")
    def _settle_for(self, point: np.ndarray) -> None:
        """The very model that a callback saw is returned, with the bound of any better one."""
        self.stage.check()
        self.bounds.value = math.inf
        self.multipliers.note(point)

    def _ending(self) -> Ending | None:
        if self.settings.tol and self.bounds.excess <= 1:
            return Ending.CONVERGED
        if len(self.history) >= self.settings.max_iter:
            return Ending.MAX_ITER
        if not (self.settings.tol and self.multipliers.has_stalled):
            return None
        is_excused = self.multipliers.met_rounding and self.bounds.is_excusable
        return Ending.CONVERGED if is_excused else Ending.STALLED

    @np.errstate(all="ignore")
    def _advance(self) -> bool:
        if isinstance(self.stage, DirectSteps) and self.stage.is_too_slow:
            self.multipliers.take_over(self.stage.memories())
            self.stage = self.multipliers
        left, value = self.settings.max_iter - len(self.history) - 1, self.bounds.value
        if not (is_checked := self.stage.advance()) and not left:
            self.stage.check()
        if self.bounds.value < value:
            self.solver = self.stage.name
        return is_checked or not left

    def _report(self, on_epoch: OnEpoch | None, is_checked: bool) -> bool | None:
        bounds, stage, unit = self.bounds, self.stage, self.objective.design.unit
        figures = (unit * bounds.value, unit * bounds.gap) if is_checked else (math.nan, math.nan)
        paused = time.perf_counter()
        progress = Progress(
            len(self.history) + 1, paused - self.began, *figures,
            lambda: self.objective.to_model(bounds.best.point if is_checked else stage.point()),
            stage.passes, unit * stage.estimate,
        )  # fmt: skip
        self.history.append(progress.as_record(stage.name))
        stop = on_epoch(progress) if on_epoch else False
        self.began += time.perf_counter() - paused
        return stop

    @np.errstate(all="ignore")
    def _result(self, ending: Ending) -> Result:
        bounds, settings, best = self.bounds, self.settings, self.bounds.best
        message = gap_warning(
            ending, bounds.gap / max(bounds.value, TINY), settings, self.solver, len(self.history)
        )
        here = replace(best, gap=bounds.gap, rounding_error=bounds.error)
        result = result_of(
            here, settings, self.solver, np.array(self.history, HISTORY), lambda _: message
        )
        extra = self.objective.design.unit * (bounds.value - best.value)
        self.multipliers.close()
        return replace(
            result, objective=result.objective + extra, step_size=float(self.stage.step or 1.0),
            n_workers=self.stage.n_workers, width=best.objective.loss.form.width,
        )  # fmt: skip
