"""The method of multipliers: a kink by a few fits of smooth losses, each by the usual loop.

A round adds g/2 (slope - m)^2 to each row's conjugate, where m is the row's last slope. That rounds
the kink off over a width g, and shifts the row's score by g m. The rounded loss is nowhere above
the true one, so the round's certificate bounds the true minimum too.
"""

import math
from dataclasses import replace
from typing import cast

import numpy as np

from ..._problem import TINY, Certificate, Clipped, LocalObjective, Model, Objective
from ..._problem.intercept import RowSums
from ..._problem.losses import Constant
from ..descent.newton import Newton
from ..loop import Fit
from ..method import Method
from ..settings import Mode, Settings
from ..stopping.endings import Ending
from .bounds import Bounds, row_sums
from .scale import Scale

# A round's width is this share of the one before: less would cost more steps than it saves rounds.
_SHRINK = 0.3
# It falls to this share after a quick round.
_QUICK_SHRINK = 0.1
# A round is quick if it takes at most this many epochs.
_QUICK_ROUND = 2
# A relative gap of e^2 is what a round at about this many times e of the first width leaves.
_WIDTH_PER_ROOT = 3.0
# A round may keep this share of the gap that it starts from, since it removes no more anyway.
_GAP_SHARE = 0.03
# It may keep this share of what `tol` allows, which leaves the rest for the rounding.
_LAST_SHARE = 0.3
# To tell on which side the best scale lies, it must come within this share.
_SCALE_SHARE = 0.003
# No round asks for less than rounding error.
_LEAST_TOL = 1e-15
# The passes that may go into finding the scale of a warm start.
_MOST_SCALE_PASSES = 6
# Newton's steps after which a rounded kink counts as too sharp.
_MOST_NEWTON_STEPS = 40
# A round may take this share of the epochs, so that a slow method leaves some to the others.
_EPOCHS_SHARE = 0.2
# A round is fruitful if it leaves at most this share of the gap.
_FRUITFUL = 0.9
# The fruitless rounds in a row after which the fit gives up.
_PATIENCE = 20


class Multipliers:
    step, passes, estimate = 0.0, 0.0, math.nan
    n_workers: int | None = None

    def __init__(
        self, objective: Objective, settings: Settings, bounds: Bounds, spread: float,
        start: Model | None,
    ) -> None:  # fmt: skip
        self.objective, self.settings, self.bounds = objective, settings, bounds
        self.name = settings.solver if settings.mode is Mode.NAMED else "newton"  # until one runs
        loss = cast(Clipped, objective.loss)
        self.form, self.span, self.rounding = loss.form, loss.span, spread / loss.span
        self.widest, self.met_rounding = self.rounding, False
        self.scale = Scale(objective, spread) if loss.has_scale else None
        self.exact, self.held = objective, [objective]
        self._set_width(self.scale.width if self.scale else self.form.width)
        self.inner: Fit | None = None
        self.last: Certificate | None = None  # at which the last round ended
        self.kind: type[Method] | None = None  # of the method that ended it
        self.slopes: np.ndarray | None = None  # from SAGA on the loss itself
        self.extra = self.squares = 0.0  # g, and the sum of the multipliers' squares
        self.n_fruitless, self.n_inside, self.aim = 0, 0.0, 0.0
        null_sums = self.exact.along_constants()(objective.constant.scores, False)
        self.note(objective.null_point(), null_sums)
        if start is not None:
            self._start_at(objective.to_start(start))

    def _start_at(self, point: np.ndarray) -> None:
        for _ in range(_MOST_SCALE_PASSES):
            self.note(point, sums := row_sums(self.exact, point))
            if not self.scale:
                return
            has_arrived = self.scale.approach(sums)
            self._set_width(self.scale.width)
            self.rounding = min(self.rounding, self.form.width)
            if has_arrived:
                return

    @property
    def has_stalled(self) -> bool:
        return self.n_fruitless >= _PATIENCE

    def _derived(self, other: Objective, more: float = 0.0) -> Objective:
        """The solvers need no more of the intercept-only model than a bound on its value."""
        scores, mean_loss, slope_size = self.objective.constant
        self.held.append(other)
        vars(other)["constant"] = Constant(scores, mean_loss + more, slope_size)
        return other

    def _set_width(self, width: float) -> None:
        self.form = self.form._replace(width=width)
        self.exact = self._derived(self.objective.reshaped(self.form, max(width, self.rounding)))

    def note(self, point: np.ndarray, sums: RowSums | None = None) -> None:
        sums = sums or row_sums(self.exact, point)
        self.bounds.note_point(self.exact, point, sums, self.scale.value if self.scale else 0.0)

    def _release(self, *kept: Objective) -> None:
        for each in self.held:
            if each not in kept:
                each.close()
        self.held = [each for each in self.held if each in kept]

    def take_over(self, slopes: np.ndarray) -> None:
        """From SAGA on the loss itself."""
        self.slopes, share = slopes, self.bounds.gap / (self.bounds.value + TINY)
        self.rounding *= min(_WIDTH_PER_ROOT * share**0.5, 1.0)

    def _begin(self) -> Fit:
        bounds, n_rows = self.bounds, self.objective.design.n_rows
        self.extra = extra = self.rounding if self.rounding > self.form.width else 0.0
        form, last = self.form._replace(width=self.form.width + extra), self.last
        self.squares = 0.0
        if self.slopes is not None:
            exact, weights = cast(LocalObjective, self.exact), self.objective.design.source.weights
            rounded: Objective = exact.with_multipliers(form, form.width, extra, self.slopes)
            self.squares = n_rows * float(np.average(self.slopes[:, 0] ** 2, weights=weights))
            self.slopes = None
        elif last and extra:
            rounded = last.objective.reshaped(form, form.width, extra, last.point)
            self.squares = last.sums.squared_slopes
        else:
            rounded = self.exact.reshaped(form, form.width)
        self._release(self.objective, self.exact, self.bounds.best.objective)
        shift = extra * self.squares / 2
        self.aim = self._aim(form.width)
        tol = max(self.aim / (bounds.value + shift), _LEAST_TOL)
        max_iter = math.ceil(_EPOCHS_SHARE * self.settings.max_iter)
        settings = replace(self.settings, tol=tol, single=False, max_iter=max_iter)
        start = last.point if last else bounds.best.point
        return Fit(self._derived(rounded, shift / n_rows), settings, start.copy(), self.kind)

    def _aim(self, width: float) -> float:
        """The gap at which a round ends."""
        bounds = self.bounds
        near = max(_GAP_SHARE * min(bounds.gap, bounds.most_value), _LAST_SHARE * bounds.allowed)
        if self.scale:
            aim = (bounds.gap / (bounds.value + TINY)) ** 2 * self.scale.value
            aim = _SCALE_SHARE * max(aim, bounds.allowed)
        elif self.extra:
            aim = near
        else:
            return 2 * _LAST_SHARE * bounds.allowed
        if self.extra and self.kind is Newton:
            # At a kink the value follows the scores' errors, and the round's gap their squares.
            aim = min(aim, near**2 / (2 * width * self.span**2 * max(self.n_inside, 1.0)))
        return aim

    def advance(self) -> bool:
        if not self.inner:
            self.inner, self.n_newton_steps = self._begin(), 0
        inner = self.inner
        method = inner.method
        if inner.ending is None:
            inner.advance()
        self.name, self.step, self.estimate = inner.solver, inner.method.step, inner.estimate
        self.n_workers, self.passes = inner.method.n_workers, self.passes + 1
        self.n_newton_steps += method.uses_hessian
        is_stuck = method.uses_hessian and (
            method.stalled or self.n_newton_steps >= _MOST_NEWTON_STEPS
        )
        # Its own value may fall far below the one from which its `tol` was set.
        is_near = inner.here is not None and inner.here.gap <= self.aim
        if inner.ending is None and not (is_stuck or is_near):
            return False
        if is_stuck:
            inner.method = method
        self.check()
        return True

    def check(self) -> None:
        """End the round."""
        if not (inner := self.inner):
            return
        if inner.ending is None:
            inner.salvage()
        here, bounds = cast(Certificate, inner.here), self.bounds
        gap, self.inner, self.last, self.kind = bounds.gap, None, here, type(inner.method)
        self.note(here.point)
        lower = here.value - here.gap - self.extra * self.squares / 2
        self.n_inside = here.objective.loss.form.width * float(here.sums.intercept_hessian.sum())
        bounds.note_bound(self.scale.bound(here, lower) if self.scale else lower)
        if self.scale:
            self.scale.move(here, bounds.allowed)
            self._set_width(self.scale.width)
        self.n_fruitless = 0 if bounds.gap < _FRUITFUL * gap else self.n_fruitless + 1
        self._adapt_rounding(inner, here)

    def _adapt_rounding(self, inner: Fit, here: Certificate) -> None:
        """A sharper kink gains only if the round's own gap is not what holds the fit back."""
        is_rounded = inner.ending is Ending.CONVERGED and here.gap > self.aim
        has_arrived, bounds = is_rounded or here.gap <= self.aim, self.bounds
        holds_back = here.gap > _LAST_SHARE * bounds.gap
        self.met_rounding |= is_rounded and holds_back
        if has_arrived and not holds_back:
            self.rounding *= _QUICK_SHRINK if inner.epoch <= _QUICK_ROUND else _SHRINK
        elif is_rounded or not has_arrived:
            self.rounding = min(max(self.rounding, self.form.width) / _SHRINK, self.widest)

    def point(self) -> np.ndarray:
        return self.inner.method.point() if self.inner else self.bounds.best.point

    def close(self) -> None:
        """Let go of what is held on other machines."""
        self._release()
