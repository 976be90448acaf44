"""The tuned variant's steps: one scale per column, and a common factor that adapts itself."""

import math

import numpy as np

from ..._kernels import kernels
from ..._problem import TINY, Objective

# Mean squares within this factor of the usual one are taken to share its units.
_SAME_UNITS = 2.0
# The usual units are those of this many leading slots, which hold most of the entries.
_FREQUENT_SLOTS = 1024
# Columns in fewer rows than about this all get the same step.
_FEW_ROWS = 32
# Uncentred columns can stand in for the intercept, and only the penalty tells them not to. That is
# the slowest direction, unless the intercept's step is longer by about this much. There is room for
# that where rows hardly disturb each other, or where classes share the curvature out.
_INTERCEPT_BOOST = 4
# The usual lower limit of the first step on tall data, which is corrected within an epoch or two.
_SHORT_FIRST_STEP = 0.25
# Its upper limit.
_LONG_FIRST_STEP = 4.0
# With more rows than this to a column, shorter steps still cross the whole way within an epoch.
_ROWS_PER_COLUMN = 100
# The first step is no shorter than this, however many rows there are.
_SHORTEST_FIRST_STEP = 0.01
# Longer steps gain nothing.
_HIGHEST_STEP = 16.0
# A ridge may ask for longer ones, but beyond this they would magnify rounding errors.
_HIGHEST_RIDGE_STEP = 1e10
# Under L1 as little as a hundredth of a row's length may be in use.
_HIGHEST_L1_STEP = 100 * _HIGHEST_STEP
# Scales that fall steeply with a column's frequency give the rare ones longer steps, so the common
# factor starts at this share.
_STEEP_SHARE = 0.4
# Many workers shorten the frequent columns' steps. On wide data up to this much can be given back.
_WORKERS_BOOST = 2.0
# Below this a step makes no progress, whatever the noise says.
_LOWEST_STEP = 1e-4
# Successive moves agree if their cosine is above this.
_AGREEING = 0.1
# They oscillate if it is below this.
_OSCILLATING = -0.3
# SAGA's step follows this power of its move over its noise: under 1, so as not to overcorrect.
_NOISE_POWER = 0.7
# The smallest factor by which the step changes in an epoch.
_DEEPEST_CUT = 0.25
# The largest factor. It is small because too long a step costs more than too short a one.
_MOST_GROWTH = 1.4
# The largest factor where the moves oscillate.
_OSCILLATION_CUT = 0.8
# A rise of the gradient variance by this factor is more than noise.
_VARIANCE_RISE = 1.2
# After such a rise, the step does not grow for this many epochs.
_HELD_EPOCHS = 3
# The share of the workers' damping that an epoch lifts if the moves agree, or restores if they
# oscillate. Lifting it all at once would set well-conditioned problems oscillating.
_UNDAMPING_CHANGE = 0.5
# At a kink, more momentum than this only widens the iterates' circles.
_KINK_MOMENTUM = 0.3
# There the step follows this power of the ratio between the gap's two parts.
_BALANCE_POWER = 0.25
# It grows by at most this factor in an epoch.
_MOST_BALANCING = 1.3
# SVRG's moves run straight on if their cosine is above this.
_STRAIGHT = 0.5
# Its step then grows by this factor.
_STRAIGHT_GROWTH = 1.3
# After a negative cosine it is cut by this factor.
_REVERSAL_CUT = 0.75


def usual_square(objective: Objective) -> float:
    """The median, over the entries of the frequent columns, of their column's mean square."""
    design = objective.design
    counts, squares = design.counts[1:_FREQUENT_SLOTS], design.squares[1:_FREQUENT_SLOTS]
    counts, squares = counts[squares > 0], squares[squares > 0]
    if not len(counts):
        return 1.0
    order = np.argsort(squares / counts)
    entries = counts[order].cumsum()
    middle = order[np.searchsorted(entries, entries[-1] / 2)]
    return float(squares[middle] / counts[middle])


def column_scales(objective: Objective, steeply: bool = False) -> np.ndarray:
    """Each slot's step at a = 1, at which the mean row has a step of 1 / L."""
    design, usual = objective.design, usual_square(objective)
    scales = kernels.allocate((design.n_slots,))
    curvature = objective.curvature.usual
    same_units = usual / _SAME_UNITS, usual * _SAME_UNITS
    floor = _FEW_ROWS * curvature * usual
    kernels.precondition(objective.compiled, curvature, *same_units, floor, steeply, scales)
    if not design.dense:
        room = _INTERCEPT_BOOST if design.has_long_tail else objective.loss.n_outputs**0.5
        scales[0] *= min(room, _INTERCEPT_BOOST)
    return scales


def steps_in_rounds(objective: Objective, n_workers: int) -> tuple[float, float]:
    """Like `saga_steps`, for a step that counts only the coefficients that it moves."""
    first, longest = saga_steps(objective)
    if not objective.design.has_long_tail:
        first *= _STEEP_SHARE
    elif objective.penalty.is_mostly_l1:
        first = _HIGHEST_STEP
    else:
        first = min(first * min(n_workers**0.25, _WORKERS_BOOST), longest)
    return first, _HIGHEST_L1_STEP if objective.penalty.is_mostly_l1 else longest


def saga_steps(objective: Objective) -> tuple[float, float]:
    """The first step and the longest, from how the curvature of a row compares with the penalty."""
    design = objective.design
    row = objective.curvature.largest * design.spread.total / design.n_rows
    ratio = row / max(objective.penalty.l2 + objective.penalty.l1, TINY)
    if design.has_long_tail and ratio > 1:
        # Rows of a wide matrix hardly disturb each other, so each can be fitted in one step. A
        # ridge bounds what a step of any length does, as in dual coordinate ascent.
        is_ridge = objective.penalty.covers_all and not objective.penalty.l1
        highest = min(max(ratio * is_ridge, _HIGHEST_STEP), _HIGHEST_RIDGE_STEP)
        return min(ratio, highest), highest
    enough = max(_ROWS_PER_COLUMN * design.n_slots / design.n_rows, _SHORTEST_FIRST_STEP)
    return min(max(ratio**0.5, _SHORT_FIRST_STEP), _LONG_FIRST_STEP, enough), _HIGHEST_STEP


class Moves:
    """The changes of a row method's records from one look to the next."""

    def __init__(self, objective: Objective, records: "kernels.Records") -> None:
        self.records = records
        self.previous, self.last_change = objective.new_point(), objective.new_point()

    def restart(self, point: np.ndarray) -> None:
        self.previous[:] = point
        self.last_change.fill(0.0)

    def measure(self, momentum: float) -> tuple[float, float]:
        """Return the squared length of the last move and its cosine with the one before."""
        return self.records.movement(self.previous, self.last_change, momentum)

    def push(self, momentum: float) -> None:
        if momentum:
            self.records.load(self.last_change, multiple=momentum)


class StepAdaptation:
    """Sets the step and the momentum from how the coefficients have just moved.

    Successive moves that point the same way follow a flat direction, where momentum helps. Moves
    that undo each other are noise, which a shorter step lessens.
    """

    def __init__(self, highest: float) -> None:
        self.lowest, self.highest = _LOWEST_STEP, highest
        self.damps = True  # whether moves that undo each other shorten SAGA's step
        self.most_momentum = 1.0
        self.restart()

    def restart(self) -> None:
        self.last_variance: float | None = None
        self.hold = self.streak = 0
        self.momentum = self.undamping = 0.0

    def _set_momentum(self, cosine: float) -> None:
        self.streak = self.streak + 1 if cosine > _AGREEING else 0
        self.momentum = min(self.streak / (self.streak + 1), self.most_momentum)

    def step_by_noise(
        self, step: float, length: float, cosine: float, noise: float, variance: float
    ) -> float:
        """For SAGA: approach the step at which an epoch's squared move is as long as its noise."""
        self._set_momentum(cosine)
        change = _UNDAMPING_CHANGE * ((cosine > _AGREEING) - (cosine < _OSCILLATING))
        self.undamping = min(max(self.undamping + change, 0.0), 1.0)
        last, self.last_variance = self.last_variance, variance
        if not noise > 0 or not math.isfinite(length + noise):
            return step
        has_risen = last is not None and variance > _VARIANCE_RISE * last
        self.hold = _HELD_EPOCHS if has_risen else self.hold - 1
        ceiling = 1.0 if self.hold > 0 or last is None else _MOST_GROWTH
        ceiling = _OSCILLATION_CUT if cosine < _OSCILLATING and self.damps else ceiling
        # While the moves agree, the noise comes from the momentum. A cut would only slow them.
        floor = 1.0 if self.streak and not has_risen else _DEEPEST_CUT
        return self._bounded(step * min(max((length / noise) ** _NOISE_POWER, floor), ceiling))

    def step_at_kink(self, step: float, by_noise: float, lag: float, variance: float) -> float:
        """Noise never ends there, and short steps freeze the memories away from the dual optimum.

        So the step grows while the penalty's part of the gap, `lag`, exceeds half the `variance`.
        """
        self.momentum = min(self.momentum, _KINK_MOMENTUM)
        imbalance = 2 * lag / (variance + TINY)
        if not imbalance > 1:
            return by_noise
        return self._bounded(step * min(imbalance**_BALANCE_POWER, _MOST_BALANCING))

    def step_by_direction(self, step: float, cosine: float) -> float:
        """For SVRG, whose noise depends on the age of its snapshot more than on its step."""
        self._set_momentum(cosine)
        factor = _STRAIGHT_GROWTH if cosine > _STRAIGHT else _REVERSAL_CUT if cosine < 0 else 1.0
        return self._bounded(step * factor)

    def _bounded(self, step: float) -> float:
        return min(max(step, self.lowest), self.highest)
