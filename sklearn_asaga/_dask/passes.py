"""The passes over their rows that workers make in a round."""

import copy
from collections.abc import Callable
from dataclasses import dataclass
from operator import add

import numpy as np

from .._kernels import kernels
from .._problem import Form, LocalObjective
from .._problem.intercept import RowSums
from .._problem.resources import blas_threads
from .._solvers import Settings
from .._solvers.stochastic.asaga import Asaga
from .shards import Part

# Entries x classes that an epoch gets through while an exchange passes the scheduler.
_WORK_PER_EXCHANGE = 10**6
# More epochs only fit a shard's own rows better.
_MOST_EPOCHS = 4


@dataclass(frozen=True)
class Sums:
    """The loss and its derivatives at one point, over some of the shards."""

    rows: RowSums
    hessian: np.ndarray  # over the slots asked for
    n_threads: int

    def __add__(self, other: "Sums") -> "Sums":
        rows = RowSums(*map(add, self.rows, other.rows))
        return Sums(rows, self.hessian + other.hessian, max(self.n_threads, other.n_threads))


@np.errstate(all="ignore")
def evaluate(
    parts: list[Part], n_threads: int, point: np.ndarray, slots: np.ndarray, for_intercept: bool
) -> Sums | None:
    """Sum the loss and its gradient at `point`, and its Hessian over `slots`."""
    if not parts:
        return None
    totals, used, gradient = [0.0] * 5, 1, np.zeros(point.shape)
    for part in parts:
        objective, own_point = part.objective.on_threads(n_threads), point[part.slots]
        product, used = np.empty(objective.shape), max(used, objective.n_threads)
        found: tuple = kernels.sweep(
            objective.compiled, kernels.SweepKind.SLOPES, own_point,
            product=product, intercept_hessian=for_intercept,
        )  # fmt: skip
        totals = [total + part.scale * term for total, term in zip(totals, found)]
        gradient[part.slots] += part.scale * product
    hessian = hessian_matrix(parts, n_threads, point, slots, None) if len(slots) else np.zeros(0)
    return Sums(RowSums._make([*totals, gradient]), hessian, used)


@np.errstate(all="ignore")
def hessian_matrix(
    parts: list[Part],
    n_threads: int,
    point: np.ndarray,
    slots: np.ndarray,
    basis: np.ndarray | None,
) -> np.ndarray:
    size = len(slots) if basis is None else basis.shape[1]
    total = np.zeros((size * parts[0].objective.n_outputs if parts else 1,) * 2)
    for part in parts:
        objective = part.objective.on_threads(n_threads)
        own = np.flatnonzero(np.isin(part.slots, slots))
        among = np.searchsorted(slots, part.slots[own])
        cells = np.ix_(*[objective.cells(among)] * 2) if basis is None else ...
        own_basis = None if basis is None else basis[among]
        if len(own):
            with blas_threads():
                total[cells] += part.scale * objective.hessian_matrix(
                    point[part.slots], own, own_basis
                )
    return total


def margin_range(parts: list[Part], n_threads: int, point: np.ndarray) -> list[tuple[float, float]]:
    return [part.objective.on_threads(n_threads).margin_range(point[part.slots]) for part in parts]


def pulls_by_side(parts: list[Part], n_threads: int, shape: tuple[int, int]) -> np.ndarray:
    total = np.zeros((2, *shape))
    for part in parts:
        pulls = part.objective.on_threads(n_threads).pulls_by_side()
        total[:, part.slots] += part.scale * np.array(pulls)
    return total


def count_impossible_slopes(
    parts: list[Part], n_threads: int, point: np.ndarray, step: np.ndarray
) -> int:
    """The shards on which the step would lead to any."""
    return sum(
        not part.objective.on_threads(n_threads).keeps_slopes_possible(
            point[part.slots], step[part.slots]
        )
        for part in parts
    )


def reshape(
    parts: list[Part], n_threads: int, form: Form, usual_width: float, pull: float,
    at: np.ndarray | None,
) -> list[Part]:  # fmt: skip
    others = list(map(copy.copy, parts))
    for part in others:
        own = None if at is None else at[part.slots]
        part.objective = part.objective.reshaped(form, usual_width, pull, own)
    return others


def sample(parts: list[Part], n_threads: int) -> list[tuple[int, np.ndarray, np.ndarray]]:
    """Of each shard, with its position. Its rows weigh as much together as the shard does."""
    found = []
    for part in parts:
        targets, weights = part.objective.sample
        weight = part.scale * part.objective.design.n_rows
        found.append((part.position, targets, weights * (weight / weights.sum())))
    return found


def hessian_product(objective: LocalObjective, point: np.ndarray, vector: np.ndarray) -> np.ndarray:
    return objective.hessian_operator(point)(vector)


@np.errstate(all="ignore")
def gram_product(
    parts: list[Part], n_threads: int, points: np.ndarray, at: np.ndarray | None
) -> np.ndarray:
    """The product, with the sums of squares as one more row."""
    total = np.zeros((len(points) + 1, points.shape[1]))
    for part in parts:
        objective, own = part.objective.on_threads(n_threads), part.slots
        product, squares = objective.gram_product(points[own], None if at is None else at[own])
        total[part.slots] += part.scale * product
        total[-1] += part.scale * squares
    return total


def add_by_slot(
    parts: list[Part], n_threads: int, function: Callable[..., np.ndarray], *points: np.ndarray
) -> np.ndarray:
    """Sum function(objective, *points), whose result is shaped like a point too."""
    total = np.zeros(points[0].shape)
    for part in parts:
        own_points = (point[part.slots] for point in points)
        total[part.slots] += part.scale * function(
            part.objective.on_threads(n_threads), *own_points
        )
    return total


class _TiltedAsaga(Asaga):
    """ASAGA on a shard's term plus a linear one, which only offsets the gradient sums."""

    def start_tilted(self, point: np.ndarray, slope: np.ndarray) -> None:
        """Start at `point`, where the tilted term has the gradient `slope`."""
        self.scales *= slope.any(axis=1)
        self._go_to(point, informed=False)
        self.objective.sweep(point, slopes=self.memory)
        ridge = self.objective.penalty.ridge[:, None]
        self.records.load(slope - ridge * point, sums=True)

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
) -> np.ndarray:
    """Run ASAGA on each shard from `point`; return the changes, weighted by the shards' shares.

    Each shard's term is tilted until its gradient at `point` is its share of `slope`. If the
    shards are alike, the result is near -Hessian^-1 slope. Slots where `slope` is 0 stay still.
    """
    work = point.shape[1] * sum(part.objective.design.n_entries for part in parts)
    n_epochs = min(max(_WORK_PER_EXCHANGE // max(work, 1), 1), _MOST_EPOCHS)
    change = np.zeros(point.shape)
    for part in parts:
        start, shares = point[part.slots], part.shares[:, None]
        own_seed = np.random.SeedSequence([*seed, part.position]).generate_state(1)[0]
        settings = Settings(step_size=step_size, seed=int(own_seed))
        method = _TiltedAsaga(part.objective.on_threads(n_threads), settings)
        method.start_tilted(start, slope[part.slots] * (shares / part.scale))
        for _ in range(n_epochs):
            method.advance()
        change[part.slots] += shares * (method.point() - start)
    return change
