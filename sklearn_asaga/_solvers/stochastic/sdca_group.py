"""SDCA for a group of targets at once: labels, classes against the rest, or columns of y.

They share sparse rows, a kind of loss and a ridge, so one pass serves them all. Each model is then
certified by itself. One that falls short is a start for the loop.
"""

import math
import time
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from ..._kernels import kernels
from ..._problem import Certificate, Design, Model, Objective
from ..._problem.optimality.group import GROUP_SIZE, certify_group
from ..._problem.optimality.memories import with_memories
from ..settings import HISTORY, Result, Settings
from ..stopping.result import result_of

# A pass for a group costs as much as this many epochs of SAGA for one target.
_PASS_COST = 2
# What SAGA is expected to take for one target, with its checks, in epochs.
_USUAL_EPOCHS = 12
# The passes after which their rate is judged.
_TRIAL_PASSES = 5
# The last passes, from which that rate is taken.
_RATE_PASSES = 3
# The passes go on until the variance is `tol` times the value. Within this factor a check may pass.
_NEAR = 3
# float32 takes the variance no lower than this share of the value.
_SINGLE_FLOOR = 1e-9
# The intercept steps like a column that holds this share of the mean row's squares.
_INTERCEPT_SHARE = 0.15
# A step counts on this much less curvature than there is.
_RELAXATION = 1.2


def group_bytes(design: Design) -> int:
    """At most, which is while the group is certified."""
    return GROUP_SIZE * (32 * design.n_slots + 40 * design.n_rows)


class SdcaGroup:
    """The objectives differ only in their targets, and have one thread each."""

    def __init__(self, objectives: Sequence[Objective], settings: Settings) -> None:
        self.objectives, self.settings, self.began = objectives, settings, time.perf_counter()
        design = objectives[0].design
        self.coef = kernels.allocate((design.n_slots, GROUP_SIZE), np.float32, zeros=True)
        self.slopes = kernels.allocate((design.n_rows, GROUP_SIZE), np.float32, zeros=True)
        self.intercept_value = math.sqrt(_INTERCEPT_SHARE * design.spread.total / design.n_rows)
        self.variances: list[np.ndarray] = []
        self.seconds: list[float] = []

    @np.errstate(all="ignore")
    def run(self, is_abandoned: Callable[[], bool]) -> int:
        """Until all are near their optima, or the loop is quicker. Return how many are not near."""
        objectives, settings, count = self.objectives, self.settings, len(self.objectives)
        filled = [objectives[index % count] for index in range(GROUP_SIZE)]
        targets = np.stack([each.loss.targets for each in filled], axis=1, dtype=np.float32)
        self.coef[0] = [each.constant.scores[0] / self.intercept_value for each in filled]
        random = np.random.default_rng(settings.seed)
        excesses: list[np.ndarray] = []
        most = min(settings.max_iter, count * _USUAL_EPOCHS // _PASS_COST)
        anchors = self.coef[0].copy()
        while len(excesses) < most and not (excesses and is_abandoned()):
            variances, values = kernels.ascend_group(
                objectives[0].compiled, self.coef, self.slopes, targets,
                int(random.bit_generator.random_raw()), self.intercept_value, _RELAXATION,
            )  # fmt: skip
            self.variances.append(variances)
            self.seconds.append(time.perf_counter() - self.began)
            excesses.append(variances / (max(settings.tol, _SINGLE_FLOOR) * np.abs(values)))
            # The intercepts have no ridge, so theirs is about an anchor that follows them.
            move, anchors = self.coef[0] - anchors, self.coef[0].copy()
            self.coef[0] += move
            to_go = np.sort(_passes_to_go(excesses)[:count])
            # Going on until a target arrives spares the loop that one and all quicker ones.
            pays = _PASS_COST * to_go < _USUAL_EPOCHS * np.cumsum(to_go > 0)
            if not to_go.any() or (len(excesses) >= _TRIAL_PASSES and not pays.any()):
                break
        return sum(not excess <= _NEAR for excess in excesses[-1][:count])

    def outcomes(self) -> Iterator[Result | Model | None]:
        """For each target its result, or else a start for the loop if there is a useful one."""
        certificates = certify_group(self.objectives, self.coef, self.intercept_value)
        for index, here in enumerate(certificates):
            with np.errstate(all="ignore"):
                if here.lacks_only_gap(self.settings.tol):
                    here = with_memories(here, self.slopes[:, index, None].astype(np.float64))
                result = self._result(index, here)
            is_useful = here.value < here.objective.null_value
            yield result or (here.objective.to_model(here.point) if is_useful else None)

    def _result(self, index: int, here: Certificate) -> Result | None:
        settings, unit = self.settings, here.objective.design.unit
        if not here.excess(settings.tol) <= 1:
            return None
        history = np.zeros(len(self.seconds), HISTORY)
        history["epoch"], history["seconds"] = 1 + np.arange(len(history)), self.seconds
        history["estimate"] = [unit * each[index] for each in self.variances]
        history["objective"], history["gap"] = np.nan, np.nan
        result = result_of(here, settings, "sdca", history)
        history["objective"][-1], history["gap"][-1] = result.objective, result.gap
        return result


def _passes_to_go(excesses: list[np.ndarray]) -> np.ndarray:
    """For each target, at its recent rate. An excess tells of the pass that has just ended."""
    recent = excesses[-_RATE_PASSES:]
    rates = np.log(recent[0] / recent[-1]) / max(len(recent) - 1, 1)
    needed = np.where(rates > 0, np.ceil(np.log(recent[-1]) / rates - 0.5), np.inf)
    return np.where(recent[-1] <= 1, 0.0, np.maximum(needed, 0.0))
