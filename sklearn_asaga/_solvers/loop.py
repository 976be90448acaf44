"""The epoch loop: stopping, the way back from a bad step, history and callbacks."""

import math
import time
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from .._problem import Assessment, Design, Loss, Model, Penalty, Problem, assess
from .choice import make_method
from .method import Method
from .newton import Newton
from .referee import Referee, with_free_columns_optimal, without_crumbs
from .settings import HISTORY, Progress, Result, Settings

OnEpoch = Callable[[Progress], bool | None]

# Epochs without improvement after which Hogwild, or Newton's steps, give up.
_PATIENCE = 5


class _Fit:
    def __init__(self, method: Method, on_epoch: OnEpoch | None, began: float) -> None:
        self.method, self.on_epoch, self.began = method, on_epoch, began
        self.problem, self.settings = method.problem, method.settings
        self.referee = Referee(self.problem, self.settings.tol)
        self.history: list[tuple[int, float, float, float, bool]] = []
        self.newton: Newton | None = None
        self.here: Assessment | None = None  # of the current point, if this epoch checked it
        self.epoch, self.idle = 0, 0.0
        self.ended_by: str | None = None

    def run(self) -> Assessment:
        if self.settings.max_iter == 0:
            self.ended_by = "max_iter"
            return assess(self.problem, self.method.point()).unpolished()
        while self.ended_by is None:
            self.epoch += 1
            by_newton = self.newton is not None
            with np.errstate(all="ignore"):
                if self.newton is None:
                    self._run_epoch()
                else:
                    self._run_newton(self.newton)
                if self.referee.converged:
                    self.ended_by = "tol"
                elif self.epoch >= self.settings.max_iter:
                    self.ended_by = self.ended_by or "max_iter"
                if self.ended_by is not None:
                    self.here = self._last_word()
            if self._report(by_newton) and self.ended_by is None:
                self.ended_by = "callback"
                # The very model that the callback was shown.
                self.here = self.here or assess(self.problem, self.method.point()).unpolished()
        assert self.here is not None
        return self.here

    def _run_epoch(self) -> None:
        method, referee = self.method, self.referee
        passes_before = method.passes
        signal = method.epoch()
        self.here = method.assessment
        wanted = referee.wants_check(self.epoch, signal)
        if not (self.here or wanted or (self.settings.tol > 0 and not method.reaches_optimum)):
            return
        best = referee.best
        self.here = here = referee.judge(
            self.here or assess(self.problem, method.point()), self.epoch, signal
        )
        if referee.converged:
            return
        if referee.has_diverged(here) and method.automatic:
            self.here = self._best()
            method.retreat(self.here.point)
            referee.forget_signal()
        elif not math.isfinite(here.objective):
            self.ended_by = "overflow"
            return
        if self.settings.tol == 0:
            return
        enough = self.settings.tol * self.problem.null_objective
        if not method.reaches_optimum:
            improved = best is None or here.objective < best.objective - enough
            self.idle = 0 if improved else self.idle + 1
            if self.idle >= _PATIENCE:
                self.ended_by = "plateau"
        elif self._may_use_newton() and referee.newton_is_quicker(
            self._best(), self.settings.max_iter - self.epoch, method.passes - passes_before
        ):
            self.newton, self.here, self.idle = Newton(self.problem), self._best(), 0
        elif best and here.objective > best.objective + enough and method.calm():
            referee.forget(self.epoch)

    def _may_use_newton(self) -> bool:
        method = self.method
        has_memory = method.memory_is_spare or self.problem.per_row_array_is_cheap()
        return method.tuned and method.automatic and has_memory

    def _run_newton(self, newton: Newton) -> None:
        before, tol = self.here, self.settings.tol
        assert before is not None
        self.here = self.referee.judge(assess(self.problem, newton.step(before)), self.epoch, 0.0)
        fell = self.here.objective < before.objective - 1e-3 * min(before.gap, before.objective)
        moved = self.here.objective < before.objective - 100 * before.rounding_error
        if not (fell or self.here.excess(tol) < 0.5 * before.excess(tol)):
            self.idle += 0.2 if moved else 2
        if self.idle >= _PATIENCE:
            self.newton = None
            self.method.start(self._best().point, informed=True)
            self.referee.forget(self.epoch)

    def _best(self) -> Assessment:
        """The best point checked, or the intercept-only model if that is better."""
        best = self.referee.best
        if best is None or best.objective > self.problem.null_objective * (1 + 1e-9):
            best = self.referee.best = assess(self.problem, self.problem.null_point())
        return best

    def _last_word(self) -> Assessment:
        """The assessment of the point to return."""
        here = self.here or assess(self.problem, self.method.point())
        if self.ended_by == "tol":
            return here
        if not math.isfinite(here.objective + here.gap):
            self.ended_by = "overflow"
        elif self.settings.tol == 0 and not self.method.tuned:
            return here.unpolished()
        if self.settings.tol > 0 or self.ended_by == "overflow":
            best = self._best()
            here = here if here.objective <= best.objective else best
        here = with_free_columns_optimal(without_crumbs(here))
        if self.settings.tol > 0 and here.excess(self.settings.tol) <= 1 and not here.crumbs:
            self.ended_by = "tol"
        return here

    def _report(self, by_newton: bool) -> bool | None:
        here, unit = self.here, self.problem.design.unit
        objective, gap = (unit * here.objective, unit * here.gap) if here else (math.nan, math.nan)
        paused = time.perf_counter()
        self.history.append((self.epoch, paused - self.began, objective, gap, by_newton))
        if self.on_epoch is None:
            return False

        def model() -> Model:
            return self.problem.to_model(here.point if here else self.method.point())

        stop = self.on_epoch(Progress(*self.history[-1][:4], model, self.method.passes))
        self.began += time.perf_counter() - paused
        return stop

    def warning(self, here: Assessment) -> str | None:
        settings, name = self.settings, self.method.name
        step = f"step_size={self.method.step:g}"
        if self.ended_by == "overflow":
            return (
                f"{name} diverged with {step}; the best model seen was kept. "
                "Use a smaller step_size, or 'auto'."
            )
        if self.ended_by in ("tol", "callback") or settings.tol == 0:
            return None
        reached = (
            f"the duality gap is {here.gap / max(self.problem.null_objective, 1e-300):.1e} of the "
            f"intercept-only objective and the optimality violation is {here.violation:.1e}"
        )
        if self.ended_by == "plateau":
            return (
                f"{name} did not reach tol={settings.tol:g}: with the constant {step} it stopped "
                f"improving where {reached}. A smaller step gets closer; solver='asaga' gets there."
            )
        advice = "Raise max_iter or tol, or strengthen the penalty."
        if not self.method.automatic:
            advice = f"The given {step} may be too large or too small: try step_size='auto'."
        elif not self.method.tuned:
            advice = "Raise max_iter, scale the columns, or use variant='tuned'."
        return (
            f"{name} did not converge to tol={settings.tol:g} in max_iter={self.epoch} epochs: "
            f"{reached}. {advice}"
        )


def solve_path(
    design: Design,
    loss: Loss,
    penalties: Iterable[Penalty],
    settings: Settings,
    start: Model | None = None,
    on_epoch: OnEpoch | None = None,
) -> Iterator[Result]:
    """Solve under each penalty in turn, each time from the last solution and its memories."""
    if settings.variant == "paper":
        design = design.uncentred()
    problems = (Problem(design, loss, penalty) for penalty in penalties)
    return _solve_each(problems, settings, start, on_epoch)


def solve(
    problem: Problem,
    settings: Settings,
    start: Model | None = None,
    on_epoch: OnEpoch | None = None,
) -> Result:
    """Minimise the problem's objective. `on_epoch` stops the fit by returning True."""
    if settings.variant == "paper":
        problem = Problem(problem.design.uncentred(), problem.loss, problem.penalty)
    return next(_solve_each([problem], settings, start, on_epoch))


def _solve_each(
    problems: Iterable[Problem], settings: Settings, start: Model | None, on_epoch: OnEpoch | None
) -> Iterator[Result]:
    method, here = None, None
    for problem in problems:
        began = time.perf_counter()
        known = None
        with np.errstate(all="ignore"):
            if method is not None and here is not None:
                known = here.under(problem)
                method.change_penalty(known)
            else:
                method = make_method(problem, settings)
                if start is not None:
                    point = problem.to_start(start)
                    known = assess(problem, point.copy())
                    method.start(known.point if method.tuned else point, informed=True)
                else:
                    point = problem.null_point() if method.tuned else np.zeros(problem.shape)
                    method.start(point, informed=False)
            fit = _Fit(method, on_epoch, began)
            if known is not None:
                known = fit.referee.judge(known, 0, 0.0)
        here = known if known is not None and fit.referee.converged else fit.run()
        yield Result(
            model=problem.to_model(here.point),
            objective=problem.design.unit * here.objective,
            gap=problem.design.unit * here.gap,
            n_iter=fit.epoch,
            solver=method.name,
            step_size=float(method.step),
            n_threads=method.n_workers,
            history=np.array(fit.history, dtype=HISTORY),
            warning=fit.warning(here) if fit.ended_by else None,
            overlap=method.overlap,
        )
