"""The certificates of problems in lanes. All share the passes over X, which are in float64."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from ..._kernels import kernels
from ..intercept import RowSums, best_shift
from ..joint import JointObjective
from ..local import LocalObjective, SweepKind
from .certificate import Certificate, certificate_of
from .memories import Measures, balancing_shift, with_dual_point

_NO_GRADIENT = np.zeros(0)


def _row_sums(
    member: LocalObjective, scores: np.ndarray, shift: np.ndarray, _: bool, thetas: Any = None
) -> RowSums:
    totals = kernels.sweep(
        member.compiled, SweepKind.SLOPES, None, shift, scores=scores, thetas=thetas
    )
    return RowSums(*totals, _NO_GRADIENT)


def _of_lane(measures: Measures, lane: int) -> Measures:
    return {name: float(values[lane]) for name, values in measures.items()}


class JointCheck:
    """The last check of some lanes. Each overwrites the arrays of the one before.

    Attributes
    ----------
    lanes : dict of Certificate
        Their points and gradients are views of `point` and `gradient`.
    scores : ndarray of shape (n_problems, n_rows)
        Without offsets, and also of the rows that a problem gives no weight.
    """

    def __init__(self, joint: JointObjective) -> None:
        self.joint, self.scores, self._thetas = joint, joint.new_lines(), joint.new_lines()
        self.point, self.gradient, self._spare = (joint.new_point() for _ in range(3))
        self.lanes: dict[int, Certificate] = {}

    def measure(self, joint: JointObjective, lanes: Sequence[int]) -> None:
        """What has been written to `point`. These lanes get their best intercepts."""
        self.joint, point, found = joint, self.point, {}
        joint.scores(point, self.scores)
        for lane, (member, scores) in enumerate(zip(joint.members, self.scores)):
            if lane not in lanes:
                self._thetas[lane] = 0.0
                continue
            sums_at, shift = partial(_row_sums, member, scores), np.zeros(1)
            if joint.design.fit_intercept:
                shift = best_shift(member, sums_at, member.null_value)[0]
            found[lane] = sums_at(shift, True, self._thetas[lane])
            point[0, lane] += shift[0]
            scores += shift
        measures = self._measure(joint.gradient_of(self._thetas, self.gradient))
        self.lanes = {
            lane: certificate_of(
                joint.members[lane], point[:, lane, None],
                sums._replace(gradient=self.gradient[:, lane, None]), _of_lane(measures, lane),
            )
            for lane, sums in found.items()
        }  # fmt: skip

    def _measure(self, gradient: np.ndarray) -> Measures:
        return kernels.measure(self.joint.compiled, self.point, gradient)

    def add_memories(self, memories: np.ndarray, lanes: Sequence[int]) -> None:
        """Try SAGA's slopes as the dual points of these lanes. `memories` are in Fortran order."""
        members, found = self.joint.members, {}
        for lane in lanes:
            shift = balancing_shift(members[lane], own := memories[:, lane])
            totals = kernels.sweep(
                members[lane].compiled, SweepKind.REMEMBERED_SLOPES, None, shift, slopes=own,
                thetas=self._thetas[lane],
            )  # fmt: skip
            found[lane] = partial(members[lane].conjugate, own, shift), totals
        gradient = self.joint.gradient_of(self._thetas, self._spare)
        measures, firsts = self._measure(gradient), gradient[:1].copy()
        halfway = cache(self._halfway)

        def halfway_of(lane: int) -> Measures:
            return _of_lane(halfway(), lane)

        for lane, (conjugate, totals) in found.items():
            self.lanes[lane] = with_dual_point(
                self.lanes[lane], RowSums(*totals, firsts[:, lane, None]),
                _of_lane(measures, lane), conjugate, partial(halfway_of, lane),
            )  # fmt: skip

    def _halfway(self) -> Measures:
        self._spare += self.gradient
        self._spare *= 0.5
        return self._measure(self._spare)
