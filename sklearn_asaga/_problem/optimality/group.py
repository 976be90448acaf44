"""The certificates of a group of targets on the same sparse rows, from two passes for them all."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..._kernels import kernels
from ..intercept import RowSums, best_shift
from ..objective import Objective
from .certificate import Certificate, measure

GROUP_SIZE = int(kernels.GROUP_SIZE)


def _by_target(cells: np.ndarray, count: int) -> np.ndarray:
    transposed = cells[:, :count].T
    return kernels.copy_into_rows(transposed, kernels.allocate(transposed.shape, cells.dtype), 1)


def _row_sums(
    objective: Objective, scores: np.ndarray, slopes: np.ndarray, shift: np.ndarray, is_last: bool
) -> RowSums:
    """An `AlongIntercept` that leaves the gradient out, and fills in the slopes for it instead."""
    totals = kernels.sweep(
        objective.compiled, kernels.SweepKind.SLOPES, None, shift, scores=scores,
        slopes=slopes if is_last else None, intercept_hessian=not is_last,
    )  # fmt: skip
    return RowSums(*totals, np.zeros(0))


def certify_group(
    objectives: Sequence[Objective], coef: np.ndarray, intercept_value: float
) -> Iterator[Certificate]:
    """`coef` is float32, by slot and target. Its first row is in units of `intercept_value`."""
    design, count, found = objectives[0].design, len(objectives), []
    scores = _by_target(kernels.group_scores(design.compiled, coef, intercept_value), count)
    slopes = np.zeros((GROUP_SIZE, design.n_rows))
    for each in zip(objectives, scores, slopes):
        sums_at = partial(_row_sums, *each)
        with np.errstate(all="ignore"):
            shift = np.zeros(1)
            if design.fit_intercept:
                shift = best_shift(each[0], sums_at, each[0].null_value)[0]
        found.append((shift, sums_at(shift, True)))
    del scores, each, sums_at
    slopes = _by_target(slopes, design.n_rows)
    gradients = _by_target(kernels.group_gradients(design.compiled, slopes), count)
    for objective, own, gradient, (shift, sums) in zip(
        objectives, _by_target(coef, count), gradients, found
    ):
        point = objective.new_point()
        point[:, 0] = own
        with np.errstate(all="ignore"):
            point[0] = point[0] * intercept_value + shift
            here = measure(objective, point, sums._replace(gradient=gradient[:, None]))
        yield here
