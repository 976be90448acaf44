"""The problems of one group walk down their paths together, and each is certified by itself.

One that would take too long here is left to the loop, which has other methods.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..._kernels import kernels
from ..._problem import Certificate, JointObjective, Model, Penalty, Prepared
from ..._problem.optimality.joint import JointCheck
from ..descent.newton import creeps_over_signs
from ..loop import Leeway, no_leeway
from ..path import guess_ahead
from ..settings import HISTORY, Mode, Result, Settings
from ..stochastic.active_slots import share_of_work
from ..stochastic.block_saga import BlockSaga
from ..stochastic.precision import penalty_gap
from ..stopping.polish import polished
from ..stopping.result import result_of
from ..targets import Target
from .watch import Watch

# Rows enough to estimate a mean loss.
_SAMPLE = 2000


class Lane(NamedTuple):
    number: int  # by which its caller knows it
    target: Target
    path: Sequence[Penalty]
    start: Model | None = None
    leeway: Leeway = no_leeway


class Solved(NamedTuple):
    lane: Lane
    place: int  # on its path
    result: Result
    scores: np.ndarray | None  # of all stored rows, if they are known; valid until the next check


class Unsolved(NamedTuple):
    lane: Lane
    place: int  # from which on
    start: Model | None


class Walk:
    @np.errstate(all="ignore")
    def __init__(
        self, lanes: Sequence[Lane], base: Prepared, engine: type[BlockSaga], settings: Settings
    ) -> None:
        self.lanes, self.settings, self.began = lanes, settings, time.perf_counter()
        self.joint = joint = JointObjective(
            base, [lane.target.prepared for lane in lanes], [lane.target.loss for lane in lanes],
            [lane.path[0] for lane in lanes],
        )  # fmt: skip
        self.method, self.check = engine(joint, settings), JointCheck(joint)
        self.staying = list(range(len(lanes)))
        self.watch: Watch | None = None
        self.values: np.ndarray | None = None  # at the last check
        self.points: list[np.ndarray] = []  # the solution before the last, and room for two more
        if not any(lane.start for lane in lanes):
            self.method.start()
            return
        point = joint.null_point()
        for index, (lane, member) in enumerate(zip(lanes, joint.members)):
            if lane.start:
                point[:, index, None] = member.to_start(lane.start)
        self.method.resume_at(point)

    def run(self, is_abandoned: Callable[[], bool]) -> Iterator[Solved | Unsolved]:
        for place in range(len(self.lanes[0].path)):
            if place:
                self._change_penalty(place)
            yield from self._solve(place, is_abandoned)
            if is_abandoned() or not self.staying:
                return

    @np.errstate(all="ignore")
    def _change_penalty(self, place: int) -> None:
        path, check, self.began = self.lanes[0].path, self.check, time.perf_counter()
        self.joint = self.joint.under(path[place].in_slots(self.joint.members[0].design))
        self.method.go_on_under(self.joint, check.point, check.gradient)
        if self.joint.penalty.is_smooth:  # under L1 a guess saves no epochs
            self._guess(path[place - 2 : place + 1])

    def _guess(self, penalties: Sequence[Penalty]) -> None:
        """In arrays that are kept, since on wide data new memory costs as much as an epoch."""
        is_first = not self.points
        if is_first:
            dtype = self.method.rounds.point.dtype
            self.points = list(kernels.allocate((3, *self.joint.shape), dtype))
        earlier, last, spare = self.points
        last[:] = self.check.point
        if not is_first and (guess := guess_ahead(self.joint, earlier, last, penalties, spare)):
            self.method.jump(guess)
        self.points = [last, earlier, spare]

    def _solve(self, place: int, is_abandoned: Callable[[], bool]) -> Iterator[Solved | Unsolved]:
        tols = self.settings.tol * np.array([lane.leeway() for lane in self.lanes])
        self.watch = watch = Watch(tols, self.settings, self.watch)
        waiting, seconds = list(self.staying), []
        n_later = len(self.lanes[0].path) - 1 - place
        while waiting and not is_abandoned():
            is_due = self._advance(watch, waiting)
            seconds.append(time.perf_counter() - self.began)
            if not is_due:
                continue
            # The next penalty's slots are chosen by the gradients of all.
            found = self._certify(watch, waiting, self.staying if n_later else waiting)
            has_all_rows = self.joint.design.source.subset is None
            for index, here in found.items():
                waiting.remove(index)
                is_as_scored = has_all_rows and here is self.check.lanes[index]
                scores = self.check.scores[index] if is_as_scored else None
                result = self._result(here, [each[index] for each in watch.variances], seconds)
                yield Solved(self.lanes[index], place, result, scores)
            if waiting and self._gives_up(watch, waiting, n_later):
                for index in waiting:
                    self.staying.remove(index)
                    yield Unsolved(self.lanes[index], place, self._start_of(index))
                return

    @np.errstate(all="ignore")
    def _advance(self, watch: Watch, waiting: list[int]) -> bool:
        """Return whether a check is due."""
        method = self.method
        method.advance()
        rounds, active = method.rounds, method.active
        cost = share_of_work(self.joint, active.design.n_entries, active.design.n_slots)
        watch.note_epoch(method.variances, cost)
        values = self.values
        if values is None:
            values = np.array([each.null_value for each in self.joint.members])
        if not (watch.is_near(waiting, values) or watch.is_late):
            return False  # by the loss's part alone, which spares a pass over the slots
        measures = kernels.measure(active.compiled, rounds.point, rounds.sums)
        watch.add_to_estimates(penalty_gap(active, measures))
        if self.values is None:
            sizes = np.abs(method.memory[:: 1 + len(method.memory) // _SAMPLE])
            losses = self.joint.loss.at_slopes(sizes).mean(axis=0) * len(method.memory)
            values = np.minimum(values, losses + measures["penalty"])
        return watch.is_near(waiting, values) or watch.is_late

    @np.errstate(all="ignore")
    def _certify(
        self, watch: Watch, waiting: list[int], measured: list[int]
    ) -> dict[int, Certificate]:
        """Those of the waiting lanes that have arrived."""
        check, tols, found = self.check, watch.tols, {}
        self.method.write_point(check.point)
        check.measure(self.joint, measured)
        if lacking := [k for k in waiting if check.lanes[k].lacks_only_gap(tols[k])]:
            check.add_memories(self.method.memories(), lacking)
        excesses, self.values = np.ones((2, len(self.lanes)))
        for index, here in check.lanes.items():
            if index in waiting and here.n_spurious and here.excess(tols[index]) <= 1:
                here = _with_exact_zeros(here, tols[index])
            excesses[index], self.values[index] = here.excess(tols[index]), here.value
            if index in waiting and excesses[index] <= 1 and not here.n_spurious:
                found[index] = here
        watch.note_check(excesses, self.values)
        return found

    @np.errstate(all="ignore")
    def _gives_up(self, watch: Watch, waiting: list[int], n_later: int) -> bool:
        if self.method.bring_back_slots(self.check.point, self.check.gradient):
            watch.forget()
        is_named = self.settings.mode is Mode.NAMED
        is_patient = is_named or creeps_over_signs(self.check.lanes[waiting[0]])
        return watch.is_too_slow(waiting, n_later, is_patient)

    def _start_of(self, index: int) -> Model | None:
        here = self.check.lanes[index]
        is_useful = here.value < here.objective.null_value
        return here.objective.to_model(here.point) if is_useful else None

    @np.errstate(all="ignore")
    def _result(self, here: Certificate, variances: list[float], seconds: list[float]) -> Result:
        method, history = self.method, np.zeros(len(seconds), HISTORY)
        result = result_of(here, self.settings, method.name, history)
        history["epoch"], history["seconds"] = 1 + np.arange(len(history)), seconds
        history["estimate"] = here.objective.design.unit * np.array(variances)
        history["objective"], history["gap"] = np.nan, np.nan
        history["objective"][-1], history["gap"][-1] = result.objective, result.gap
        return replace(result, step_size=float(method.step), n_workers=method.n_workers)


def _with_exact_zeros(here: Certificate, tol: float) -> Certificate:
    """By passes of its own. The bound on the minimum holds for any point."""
    sums = here.sums._replace(gradient=here.sums.gradient.copy())
    own = replace(here, point=here.point.copy(), sums=sums)
    return polished(own, tol).given_lower_bound(here.value - here.gap)
