"""Backtracking until the objective falls."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._problem import Certificate, certify

_MOST_TRIALS = 30
# A failed length is cut to no less than this share of itself, since the interpolation may be poor.
_DEEPEST_CUT = 0.05
# It is cut to no more than this share, so that the search ends soon.
_MILDEST_CUT = 0.5
# A change within this multiple of the value's rounding error says nothing.
_FLAT = 10
# Where the value is that flat, a step cut by this much more is not worth finding.
_SHORTEST_FLAT_SHARE = 0.01
# Wolfe's condition: a step that was cut is long enough once it has taken this much of the slope.
_SLOPE_TAKEN = 0.3
# A step that leaves more than this share of the slope is extended. On the logistic loss that saves
# a quarter of the steps, for no more passes.
_SLOPE_LEFT = 0.15
# The extension, in steps, is this multiple of the share that was left.
_STRETCH = 4.0


def _change(here: Certificate, point: np.ndarray, slope: np.ndarray) -> float:
    """The objective's change from `here` to `point`, if its smooth part had this slope."""
    smooth = np.sum(slope * (point - here.point))
    return float(smooth + here.objective.penalty.l1_change(here.point, point))


def descend(
    here: Certificate,
    path: Callable[[float], np.ndarray],
    evaluate: Callable[[np.ndarray], Certificate] | None = None,
    shortest: float = 0.0,
) -> tuple[Certificate, float]:
    """Go back from path(1) towards path(0), which is `here`, until the objective is lower.

    Returns the point and its length; or `here` and 0. So whatever a method proposes, the
    objective cannot rise.
    """
    evaluate = evaluate or partial(certify, here.objective)
    length = too_long = 1.0
    for trial in range(_MOST_TRIALS):
        point, cut = path(length), _MILDEST_CUT
        # The full step nearly always holds, so its promise is not worked out in advance.
        if np.isfinite(point).all() and (not trial or _change(here, point, here.slope) < 0):
            there = evaluate(point)
            change = there.value - here.value
            if is_flat := abs(change) < _FLAT * here.rounding_error:
                # The gradients still tell.
                change = _change(here, there.point, (here.slope + there.slope) / 2)
                shortest = max(shortest, _SHORTEST_FLAT_SHARE * length)
            if change < 0 and trial and not is_flat:
                return _lengthened(here, there, path, evaluate, length, too_long)
            if change < 0:
                return there, length
            # The minimum of the parabola through what is known.
            promised = _change(here, path(length), here.slope)
            cut = promised / (2 * (promised - change)) if promised < 0 else cut
        too_long = length
        length *= min(cut, _MILDEST_CUT) if cut > _DEEPEST_CUT else _DEEPEST_CUT
        if length < shortest:
            break
    return here, 0.0


def stretched(
    here: Certificate, there: Certificate, evaluate: Callable[[np.ndarray], Certificate]
) -> Certificate:
    """Try further along a full Newton step that ended on a slope, as it does where margins grow."""
    step = there.point - here.point
    first, last = (here.slope * step).sum(), (there.slope * step).sum()
    if not first < last < _SLOPE_LEFT * first:
        return there
    further = evaluate(there.point + _STRETCH * last / first * step)
    return further if further.value < there.value else there


def _lengthened(
    here: Certificate,
    there: Certificate,
    path: Callable[[float], np.ndarray],
    evaluate: Callable[[np.ndarray], Certificate],
    length: float,
    too_long: float,
) -> tuple[Certificate, float]:
    """Bisect up to whatever spoilt the longer step.

    A step that stops short of a row's hinge learns nothing of it, and the next fails the same way.
    """
    first_slope = _change(here, there.point, here.slope) / length
    for _ in range(_MOST_TRIALS):
        middle = (length + too_long) / 2
        point = there.point + (path(middle) - path(length))
        if not _change(there, point, there.slope) < (1 - _SLOPE_TAKEN) * first_slope * (
            middle - length
        ):
            break
        trial = evaluate(path(middle))
        if trial.value < there.value:
            there, length = trial, middle
        else:
            too_long = middle
    return there, length
