"""The passes over their rows that workers make in a round."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._kernels import kernels
from .._problem.problem import SLOPES
from .._problem.resources import one_blas_thread
from .._solvers import Settings
from .._solvers.asaga import Asaga
from .._solvers.hessian import HessianMatrix
from .shards import Part

# Entries x classes that an epoch gets through while an exchange passes the scheduler.
_WORK_PER_EXCHANGE = 10**6
_MOST_EPOCHS = 4
# Up to this many classes, the intercept's Hessian costs so little that every pass sums it.
WIDEST_INTERCEPT = 32


@dataclass
class Sums:
    """The loss and its derivatives at one point, over some of the shards."""

    totals: Any  # of the kernel's sweep: the loss, ..., the intercept's gradient and Hessian
    gradient: np.ndarray
    hessian: np.ndarray  # over the slots asked for, with the ridge
    n_threads: int

    def __add__(self, other: "Sums") -> "Sums":
        return Sums(
            self.totals + other.totals,
            self.gradient + other.gradient,
            self.hessian + other.hessian,
            max(self.n_threads, other.n_threads),
        )


def _add_hessian(total: np.ndarray, part: Part, curvatures: np.ndarray, slots: np.ndarray) -> None:
    _, own, among = np.intersect1d(part.slots, slots, assume_unique=True, return_indices=True)
    if len(own):
        n_classes = part.problem.n_outputs
        cells = (n_classes * among[:, None] + np.arange(n_classes)).ravel()
        with one_blas_thread():
            matrix = HessianMatrix(part.problem, curvatures, own, 0.0).matrix
        total[np.ix_(cells, cells)] += part.scale * matrix


@np.errstate(all="ignore")
def evaluate(
    parts: list[Part], n_threads: int, point: np.ndarray, slots: np.ndarray
) -> Sums | None:
    """Sum the loss and its gradient at `point`, and its Hessian over `slots`."""
    if not parts:
        return None
    size = len(slots) * parts[0].problem.n_outputs
    sums = Sums(0.0, np.zeros(point.shape), np.zeros((size, size)), 1)
    for part in parts:
        problem = part.on_threads(n_threads)
        gradient = np.empty(problem.shape)
        curvatures = problem.per_row_array("the curvatures") if size else None
        sums.totals += part.scale * kernels.sweep(
            problem, SLOPES, point[part.slots], np.zeros(problem.width),
            curvatures=curvatures, product=gradient,
            intercept_hessian=problem.width <= WIDEST_INTERCEPT,
        )  # fmt: skip
        sums.gradient[part.slots] += part.scale * gradient
        sums.n_threads = max(sums.n_threads, problem.design.n_threads)
        if curvatures is not None:
            _add_hessian(sums.hessian, part, curvatures, slots)
    return sums


class _TiltedAsaga(Asaga):
    """ASAGA on a shard's term plus a linear one, which only offsets the gradient sums."""

    def start_tilted(self, point: np.ndarray, slope: np.ndarray) -> None:
        """Start at `point`, where the tilted term has the gradient `slope`."""
        problem = self.problem
        self.tilted_sums = slope - problem.l2 * problem.factors[:, None] * point
        self.scales *= slope.any(axis=1)
        self.start(point, informed=True)

    def _remember(self, point: np.ndarray, informed: bool) -> np.ndarray:
        self.memory = self.problem.per_row_array("the gradient memory")
        self.problem.sweep(point, slopes=self.memory)
        return self.tilted_sums

    def _packing_pays(self) -> bool:
        return False  # the copy would serve one round


@np.errstate(all="ignore")
def solve_locally(
    parts: list[Part],
    n_threads: int,
    point: np.ndarray,
    slope: np.ndarray,
    step_size: float,
    seed: tuple[int, int],
) -> np.ndarray | None:
    """Run ASAGA on each shard from `point`; return the changes, weighted by the shards' shares.

    Each shard's term is tilted until its gradient at `point` is its share of `slope`. If the
    shards are alike, the result is near -Hessian^-1 slope. Slots where `slope` is 0 stay still.
    """
    if not parts:
        return None
    work = point.shape[1] * sum(part.problem.design.n_entries for part in parts)
    n_epochs = min(max(_WORK_PER_EXCHANGE // max(work, 1), 1), _MOST_EPOCHS)
    change = np.zeros(point.shape)
    for part in parts:
        problem, start, shares = part.on_threads(n_threads), point[part.slots], part.shares[:, None]
        own_seed = np.random.SeedSequence([*seed, part.position]).generate_state(1)[0]
        method = _TiltedAsaga(problem, Settings(step_size=step_size, seed=int(own_seed)))
        method.start_tilted(start, slope[part.slots] * (shares / part.scale))
        for _ in range(n_epochs):
            method.epoch()
        change[part.slots] += shares * (method.point() - start)
    return change
