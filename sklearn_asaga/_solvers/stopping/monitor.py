"""When to pay for a certificate, and what those seen so far say about the fit."""

import math

from ..._problem import TINY, Certificate, Objective, certify, costs
from ..._problem.optimality.certificate import NEAR_ROUNDING
from ..._problem.optimality.memories import with_memories
from ..descent.newton import step_cost
from ..method import Method
from ..settings import Mode, Settings
from .polish import bound_by_newton, polished
from .trend import LONGEST_INTERVAL, Trend

# The signal tells of the epoch that has passed, and the gap is near the next epoch's signal. So
# before the first check, the gap is guessed as this multiple of the signal's forecast.
_GAP_PER_NEXT_SIGNAL = 1.5
# The guess is at least this share of the last signal, however fast that falls.
_LEAST_GAP = 0.1
# A check too early costs as much as an epoch too many, so a prediction leans towards late: by
# as much as it looks ahead, up to this factor.
_LATENESS = 3
# A signal that falls to this share in an epoch needs no check on the method's progress.
_HEALTHY_FALL = 0.5
# Where nothing asks for a check sooner, the first comes after this many epochs.
_FIRST_CHECK = 8
# The fewest epochs between such checks, which cost a pass each.
_SHORTEST_INTERVAL = 4
# The interval grows with the run: it is the epochs so far, divided by this.
_CHECKS_PER_DOUBLING = 3
# A signal of this multiple of its lowest suggests divergence.
_SUSPICIOUS_RISE = 4
# A rise by this share of the intercept-only objective is negligible.
_NEGLIGIBLE_SIGNAL = 1e-12
# Noise may undo at most this share of the progress so far.
_NOISE_SHARE = 0.25
# It may also undo at most this multiple of the best point's gap.
_NOISE_GAPS = 30
# The intercept-only objective is known to this relative precision.
_NULL_PRECISION = 1e-9
# The excess of a point that was expected to pass and did not.
_STILL_SHORT = 2.0
# The rate is taken over the last third of the checks, and at least this many: one may be lucky.
_RATE_CHECKS = 3
# A penalty below this share of what tol allows leaves the rest of it for the loss.
_NEGLIGIBLE_PENALTY = 0.5


class Monitor:
    """Keeps the best point, and predicts the gap from the methods' free signal."""

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.objective, self.tol = objective, settings.tol
        self.trend = Trend(objective.null_value, settings.tol, settings.max_iter)
        self.lowest: Certificate | None = None
        self.lowest_by = ""  # the name of the method that found it
        self.converged = False
        self.has_settled = False  # the last check's value was within tol of the best before it
        # Until a check has measured the excess per signal, it is guessed from this value.
        self.value, self.knows_value = objective.null_value, False
        self.excess_per_signal = math.nan
        # A bound on the minimum by Newton's steps, and the first epoch that may ask for another.
        self.lower_bound, self.next_detour = -math.inf, 1
        self.may_take_detours = settings.mode is Mode.AUTO
        self.forget(0)

    def forget_signal(self) -> None:
        self.lowest_signal = math.inf

    def forget(self, epoch: int) -> None:
        """The method has changed, so the past says nothing of the future."""
        self.forget_signal()
        self.checks: list[tuple[int, float]] = []
        self.began, self.next_check = epoch, epoch + _FIRST_CHECK

    def is_due(self, method: Method, epoch: int, signal: float) -> bool:
        self.trend.signals.append(signal)
        negligible = _NEGLIGIBLE_SIGNAL * self.objective.null_value
        suspicious = not signal <= _SUSPICIOUS_RISE * self.lowest_signal + negligible
        fall = signal / self.lowest_signal if signal < self.lowest_signal < math.inf else 1.0
        self.lowest_signal = signal if suspicious else min(self.lowest_signal, signal)
        if suspicious or not math.isfinite(signal):
            return True
        if self.tol == 0:
            return False
        if epoch >= self.next_check and fall > _HEALTHY_FALL:
            return True
        gap = method.expected_gap
        if not math.isnan(self.excess_per_signal):
            return (gap or signal) * self.excess_per_signal <= 1
        gap = gap or signal * max(_GAP_PER_NEXT_SIGNAL * fall, _LEAST_GAP)
        if gap <= self.tol * self.value and not self.knows_value:
            self.value, self.knows_value = min(self.value, method.value_estimate()), True
        return gap <= self.tol * self.value

    def record(self, here: Certificate, by: Method, epoch: int, signal: float) -> Certificate:
        """Note a check; return the certificate, polished if it may be the last one."""
        lowest, self.value, self.knows_value = self.lowest, min(self.value, here.value), epoch > 0
        change = abs(here.value - lowest.value) if lowest else math.inf
        self.has_settled = change <= self.tol * here.value
        if self.tol > 0:
            if epoch and here.lacks_only_gap(self.tol) and (slopes := by.memories()) is not None:
                here = with_memories(here, slopes)
            if self._penalty_is_negligible(here, epoch, by.passes):
                self.lower_bound = max(self.lower_bound, bound_by_newton(here, self.tol))
                self.next_detour = 2 * epoch
            here = here.given_lower_bound(self.lower_bound)
            self.checks.append((epoch, here.excess(self.tol, expected=True)))
            roundings = NEAR_ROUNDING if self._rate() <= 0 else 1
            if here.over_rounding < roundings or self.checks[-1][1] <= 1:
                here = polished(here, self.tol, lowest).given_lower_bound(self.lower_bound)
                # Without an optimum, what can be reached is all that is asked.
                has_arrived = here.excess(self.tol, here.separable, roundings) <= 1
                self.converged = has_arrived and not here.n_spurious
                self.checks[-1] = epoch, max(here.excess(self.tol, expected=True), _STILL_SHORT)
            excess = self.checks[-1][1]
            if by.expected_gap:
                self.excess_per_signal = min(excess, 1 / TINY) / by.expected_gap
            elif signal > 0:
                self.excess_per_signal = min(excess, 1 / TINY) * min(excess, _LATENESS) / signal
            interval = max(_SHORTEST_INTERVAL, (epoch - self.began) // _CHECKS_PER_DOUBLING)
            if by.has_constant_step:
                interval = min(interval, LONGEST_INTERVAL)
                self.trend.note(epoch, here)
            self.next_check = epoch + interval
        if math.isfinite(here.value) and (
            self.converged or lowest is None or here.is_no_worse_than(lowest)
        ):
            self.lowest, self.lowest_by = here, by.name
        return here

    def _penalty_is_negligible(self, here: Certificate, epoch: int, passes: float) -> bool:
        """Whether Newton's steps would give a bound, and one costs no more than the fit has.

        The usual gap waits for a gradient far below the penalty's, however small that is.
        """
        design, penalty = self.objective.design, self.objective.penalty
        is_due = self.may_take_detours and epoch >= self.next_detour
        if not (is_due and here.violation <= self.tol and penalty.covers_all and penalty.l1):
            return False
        is_negligible = here.value - here.sums.loss <= _NEGLIGIBLE_PENALTY * self.tol * here.value
        is_wanted = is_negligible and here.lacks_only_gap(self.tol)
        width = self.objective.width
        passes_per_epoch = costs.epoch(design, width) / costs.one_pass(design, width)
        return is_wanted and step_cost(here) * passes_per_epoch <= max(epoch, passes)

    def best(self) -> Certificate:
        """The best point checked, or the intercept-only model if that is better."""
        ceiling = self.objective.null_value * (1 + _NULL_PRECISION)
        if self.lowest is None or self.lowest.value > ceiling:
            self.lowest = certify(self.objective, self.objective.null_point())
        return self.lowest

    def has_diverged(self, here: Certificate) -> bool:
        """Whether `here` has lost more than noise explains against the best point, or the start."""
        ceiling = null_value = self.objective.null_value
        if (best := self.lowest) is not None:
            progress = max(null_value - best.value, 0.0)
            noise = min(_NOISE_SHARE * progress, _NOISE_GAPS * best.gap)
            ceiling = min(null_value, best.value + noise)
        return not here.value <= ceiling + _NULL_PRECISION * null_value

    def _rate(self, n_checks: int = _RATE_CHECKS) -> float:
        """The fall of log(excess) per epoch over the last checks; infinite until there are two."""
        if len(self.checks) < 2:
            return math.inf
        (then, earlier), *_, (now, later) = self.checks[-max(n_checks, len(self.checks) // 3) :]
        if not 0 < later < earlier:
            return 0.0
        return (math.log(earlier) - math.log(later)) / max(now - then, 1)

    def epochs_to_go(self, patiently: bool) -> float:
        """At the present rate or, `patiently`, at that of the later half of the epochs.

        Checks come close together near the end, and a few of those may show no progress.
        """
        now, excess = self.checks[-1]
        in_later_half = sum(2 * epoch > self.began + now for epoch, _ in self.checks)
        rate = self._rate(max(_RATE_CHECKS, patiently * (1 + in_later_half)))
        return math.log(max(excess, 1.0)) / rate if rate else math.inf
