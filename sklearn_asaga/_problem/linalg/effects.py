"""Nearly the inverse of X' W X plus a ridge, where a category has many of the columns.

The category's indicators share no row, so their block of the matrix is diagonal, and they are
eliminated exactly. That amounts to demeaning every other column within the levels. Those others
are of two kinds, each of which is then solved for by itself:

- *Frequent* columns are demeaned as dense rows, so one that hardly varies within levels keeps its
  digits, and are factorised.
- The rest, such as a second category, have a sparse matrix. Where that would fill in, its diagonal
  is nearly as good. Where that is poor, as for firms that few workers link, it is factorised.

Conjugate gradients make up for what links the two kinds in a few steps.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .. import costs
from ..data.design import Design
from ..data.gram import dense_copy, sparse_copy
from ..objective import WEAK_PIVOT, Objective, Operator
from .centred import dots
from .column_factor import ColumnFactor

# The most epochs of one thread that making or factorising the sparse matrix may cost.
_MOST_EPOCHS = 30
# The columns of that matrix which are made first, to see how full it is.
_SAMPLED_COLUMNS = 16
# Added to a unit diagonal, this lets a factorisation get past dependent columns.
_SHIFT = 1e-13
# Such a column's pivot is the shift times the number of columns that it depends on, so below this.
_DEPENDENT_PIVOT = 1e-6
# A column that shares rows with this many times the usual number of others is eliminated last.
_HUB = 10


@dataclass
class _Parts:
    """The rows, with each kind of column apart, and where those stand among the slots."""

    places: list[np.ndarray]
    levels: sparse.csr_array
    frequent: np.ndarray
    others: sparse.csr_array
    # Whether the others' factor has proved too costly. It would be so under any weights.
    fills_in: bool = False

    @classmethod
    def of(cls, design: Design, slots: np.ndarray, is_level: np.ndarray) -> "_Parts":
        is_frequent = design.is_frequent(slots)
        places = list(map(np.flatnonzero, (is_level, is_frequent, ~(is_level | is_frequent))))
        levels, frequent, others = (slots[each] for each in places)
        return cls(
            places,
            sparse_copy(design, levels),
            dense_copy(design, frequent, None),
            sparse_copy(design, others),
        )


def effects_inverse(
    objective: Objective,
    slots: np.ndarray,
    weights: np.ndarray | None,
    ridge: np.ndarray,
    precision: float,
) -> Operator | None:
    """For vectors that are rows, with a value for each of `slots`; None without such a category.

    `precision` is the relative error of the entries, within which columns count as dependent.
    """
    if (is_level := objective.largest_category(slots)) is None:
        return None
    design = objective.design
    parts = objective.cache.get("effects", [slots], lambda: _Parts.of(design, slots, is_level))
    weights = np.ones(design.n_rows) if weights is None else weights
    return _Inverse(design, slots, parts, weights, ridge, precision)


def _weighted_transpose(rows: sparse.csr_array, weights: np.ndarray) -> sparse.csc_array:
    entries = rows.data * np.repeat(weights, np.diff(rows.indptr)), rows.indices, rows.indptr
    return sparse.csr_array(entries, rows.shape).T


def _squares(rows: sparse.csr_array, weighted: sparse.csc_array) -> np.ndarray:
    return np.bincount(rows.indices, rows.data * weighted.data, rows.shape[1])


def _inverse_of(values: np.ndarray) -> np.ndarray:
    """Zero where a column's rows have lost all their curvature."""
    return np.divide(1.0, values, out=np.zeros(len(values)), where=values > np.finfo(float).tiny)


class _Inverse:
    def __init__(
        self,
        design: Design,
        slots: np.ndarray,
        parts: _Parts,
        weights: np.ndarray,
        ridge: np.ndarray,
        precision: float,
    ) -> None:
        self.places, levels, frequent = parts.places, parts.levels, parts.frequent
        level_ridge, frequent_ridge, other_ridge = (ridge[each] for each in parts.places)
        by_level = _weighted_transpose(levels, weights)
        self.scales = _inverse_of(_squares(levels, by_level) + level_ridge)

        # Each column's mean in each level. The first time leaves the rounding of a long sum.
        self.means, demeaned = np.zeros((levels.shape[1], frequent.shape[1])), frequent
        for _ in range(2):
            left = by_level @ demeaned - level_ridge[:, None] * self.means
            self.means += self.scales[:, None] * left
            demeaned = frequent - levels @ self.means
        demeaned *= np.sqrt(weights)[:, None]
        if ridge.any():
            of_ridge = np.sqrt(level_ridge)[:, None] * self.means, np.diag(np.sqrt(frequent_ridge))
            demeaned = np.concatenate([demeaned, *of_ridge])
        squares = np.einsum("i,ij,ij->j", weights, frequent, frequent) + frequent_ridge
        sizes = squares + weights.sum() * design.centres_of(slots[parts.places[1]]) ** 2
        self.solve_frequent = _dense_solver(design, demeaned, squares, precision * np.sqrt(sizes))

        self.cross = sparse.csr_array(by_level.tocsr() @ parts.others)
        self.solve_others = _sparse_solver(
            design, parts, weights, other_ridge, self.cross, self.scales
        )

    def __call__(self, gradients: np.ndarray) -> np.ndarray:
        levels, frequent, others = self.places
        steps, own = np.empty(gradients.shape), gradients[:, levels]
        steps[:, frequent] = self.solve_frequent(gradients[:, frequent] - own @ self.means)
        steps[:, others] = self.solve_others(
            gradients[:, others] - (own * self.scales) @ self.cross
        )
        steps[:, levels] = (own - (self.cross @ steps[:, others].T).T) * self.scales
        steps[:, levels] -= steps[:, frequent] @ self.means.T
        return steps


def _dense_solver(
    design: Design, rows: np.ndarray, squares: np.ndarray, roundings: np.ndarray
) -> Operator:
    if not rows.shape[1]:
        return lambda gradients: gradients

    def times(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scores = vectors @ rows.T
        return scores @ rows, dots(scores, scores)

    return ColumnFactor(rows.T @ rows, squares, roundings, times, design).solve


def _sparse_solver(
    design: Design,
    parts: _Parts,
    weights: np.ndarray,
    ridge: np.ndarray,
    cross: sparse.csr_array,
    scales: np.ndarray,
) -> Operator:
    """For the matrix of the other columns less cross' diag(scales) cross."""
    rows = parts.others
    weighted, scaled = _weighted_transpose(rows, weights), _weighted_transpose(cross, scales)
    squares = _squares(rows, weighted) + ridge
    diagonal = squares - _squares(cross, scaled)
    # What is left of a column that is constant within the levels is rounding error.
    is_absorbed = diagonal <= WEAK_PIVOT * squares
    units = np.sqrt(_inverse_of(np.where(is_absorbed, squares, diagonal)))
    budget, solve = _MOST_EPOCHS * costs.epoch(design) * design.n_threads, None
    if len(units) > 1 and not parts.fills_in and _stays_sparse(cross, budget):
        live = units * ~is_absorbed
        matrix = weighted.tocsr() @ rows - scaled.tocsr() @ cross
        matrix = sparse.csr_array(matrix * live * live[:, None])
        matrix = matrix + sparse.diags_array(1 + _SHIFT - matrix.diagonal())
        solve = _factorised(sparse.csr_array(matrix), budget)
    parts.fills_in = solve is None
    return lambda gradients: (solve(gradients * units) if solve else gradients * units) * units


def _stays_sparse(cross: sparse.csr_array, budget: float) -> bool:
    """Whether cross' cross can be made and factorised within the budget at best."""
    if costs.sparse_product(cross) > budget:
        return False
    size = cross.shape[1]
    sample = cross[:, np.linspace(0, size - 1, min(size, _SAMPLED_COLUMNS)).astype(int)]
    usual = np.median(np.diff((sample.T.tocsr() @ cross).indptr))
    return costs.sparse_factorisation(np.full(size, usual / 2)) <= budget


def _factorised(matrix: sparse.csr_array, budget: float) -> Operator | None:
    """Of a semidefinite matrix with a unit diagonal; None if its factor would cost too much."""
    degrees = np.diff(matrix.indptr)
    is_hub = degrees > _HUB * degrees.mean()
    hubs, rest = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
    order = np.r_[rest[reverse_cuthill_mckee(matrix[rest][:, rest], symmetric_mode=True)], hubs]
    matrix = matrix[order][:, order].tocsc()
    # In this order the factor fills no more than each column from its first entry to the diagonal.
    firsts = np.minimum.reduceat(matrix.indices, matrix.indptr[:-1])
    heights = np.bincount(firsts, minlength=len(order)).cumsum() - np.arange(len(order))
    if costs.sparse_factorisation(heights) > budget:
        return None
    options = {
        "permc_spec": "NATURAL",
        "diag_pivot_thresh": 0.0,
        "options": {"SymmetricMode": True},
    }
    factor = splu(matrix, **options)
    if (is_dependent := factor.U.diagonal()[factor.perm_c] < _DEPENDENT_PIVOT).any():
        # Any curvature will do where no gradient points, and a tiny one would magnify its errors.
        factor = splu(sparse.csc_array(matrix + sparse.diags_array(1.0 * is_dependent)), **options)
    places = np.argsort(order)
    return lambda gradients: factor.solve(gradients.T[order]).T[:, places]
