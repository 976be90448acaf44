"""Solves with X' S X for least squares: by a factor, or else by conjugate gradients.

Vectors by slot are the columns of an array, as points are.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy import linalg, sparse
from sklearn.utils import gen_batches

from .. import costs
from ..data.gram import LANES, matrix_fits
from ..objective import Objective
from .centred import CentredColumns, Columns
from .column_factor import ColumnFactor, dots
from .conjugate_gradients import conjugate_gradients
from .demeaned import DemeanedColumns
from .null_space import NullSpace
from .probes import NullVectors, Probes, null_vectors

COLUMN_FACTOR = "columns' factor"  # its name in the cache
# Without the matrix, columns are assumed to cancel to no less than this share of their size. The
# gradient's rounding error alone then accounts for about a millionth of the objective.
CLOSEST_CANCELLATION = 1e-9
# Conjugate gradients aim at this share of a right side.
_ACCURACY = 1e-10
# They aim at this share for a probe.
_PROBE_ACCURACY = 1e-14
# They solve this many systems at once.
_BLOCK = 8
# They start again from the true residual while its square exceeds the aim by this factor.
_NEAR_AIM = 1e4
# They have failed if this share of a right side, or of a probe, is left in the end.
_FAILED = 1e-7
# Near rounding error their steps drift along the null space. After an elimination a new start
# costs little, so each stops once the residual has fallen to this share.
_GAIN_PER_START = 1e-8
# Three such gains exceed the precision of float64.
_MOST_STARTS = 3
# The most null vectors that are worth a solve each, where solves are quick.
_MOST_PROBES = 128
# A probe is null if the squares of its scores sum to less than this.
_NULL_SQUARES = 1e-18
# Then no direction has a curvature between that limit and this one, or it would have stayed in the
# probe.
_LEAST_CURVATURE = 1e-11
# An eliminated entry of a null vector is rounding error below this multiple of the columns' noise.
_NOISY_EFFECT = 100
# Terms whose sum is below this share of their sizes cancel.
_CANCELLED = 1e-5


class GramInverse(ABC):
    is_exact: ClassVar[bool]
    columns: Columns
    has_converged, passes = True, 0

    def __init__(self, objective: Objective, slots: np.ndarray | None = None) -> None:
        """Over these slots, or all usable ones. They include the intercept if there is one."""
        self.objective = objective
        self.slots = np.flatnonzero(objective.design.usable) if slots is None else slots

    @staticmethod
    def quickest(objective: Objective, slots: np.ndarray, n_solves: int) -> "GramInverse":
        """For the exact rank too, wherever a matrix fits."""
        design, size = objective.design, int(np.count_nonzero(slots))
        fits, most = matrix_fits(design, size), np.inf
        if fits and design.largest_category(slots) is not None:
            most = (2 + n_solves / _BLOCK) * costs.ELIMINATION_EPOCHS * costs.epoch(design)
        if not size or (fits and costs.gram_with_rank(design, size) <= most):
            return FactorInverse(objective, slots)
        inverse = IterativeInverse(objective, slots)
        return inverse if inverse.null.is_complete or not fits else FactorInverse(objective, slots)

    @abstractmethod
    def solve(self, right: np.ndarray) -> np.ndarray:
        """Each must be one that `determines` accepts."""

    @abstractmethod
    def decrement(self, gradient: np.ndarray, aim: float) -> tuple[float, np.ndarray]:
        """A bound on Newton's decrement, and a step over `columns` that was made for it.

        The bound need not be tight below `aim`.
        """

    @abstractmethod
    def _null_vectors(self) -> NullVectors:
        """Over `columns`."""

    @cached_property
    def null(self) -> NullVectors:
        """Its vectors are by slot."""
        columns, design, found = self.columns, self.objective.design, self._null_vectors()
        own, shape = found.vectors, (found.vectors.shape[0], design.n_slots)
        if not shape[0]:
            return found._replace(vectors=sparse.csr_array(shape))
        effects = columns.effects_of(own)
        errors = _NOISY_EFFECT * np.sqrt(own.power(2) @ columns.noise**2)
        lengths = (
            np.abs(effects.data) * np.sqrt(design.squares[columns.eliminated])[effects.indices]
        )
        effects.data *= lengths > errors.repeat(np.diff(effects.indptr))
        first, second = (
            sparse.csr_array((part.data, slots[part.indices], part.indptr), shape)
            for part, slots in [(own, columns.slots), (effects, columns.eliminated)]
        )
        return found._replace(vectors=first + second)

    def rank(self, left_out: np.ndarray) -> int:
        """With the intercept, and without the slots that are marked."""
        rest, null = self.slots[~left_out[self.slots]], self.null
        if len(rest) == len(self.slots) or not null.dimension:
            return len(rest) - null.dimension
        if not null.is_complete or null.dimension > _BLOCK:
            return GramInverse.quickest(self.objective, rest, 0).rank(left_out)
        # The rest's null vectors are the mixes of these that need none of the marked slots.
        basis = null.vectors.toarray() * np.sqrt(self.objective.design.squares)
        whole, marked = basis @ basis.T, (basis * left_out) @ basis.T
        return len(rest) - int(np.sum(linalg.eigvalsh(marked, whole) < _CANCELLED**2))

    def determines(self, vectors: sparse.csr_array) -> np.ndarray:
        """Whether each row's product with a point is the same for all solutions."""
        null = self.null.vectors.T
        return (abs(vectors @ null) > _CANCELLED * (abs(vectors) @ abs(null))).sum(axis=1) == 0


class FactorInverse(GramInverse):
    is_exact = True
    columns: CentredColumns

    def __init__(self, objective: Objective, slots: np.ndarray | None = None) -> None:
        super().__init__(objective, slots)
        self.columns = CentredColumns.of(objective, self.slots)

    @cached_property
    def factor(self) -> ColumnFactor:
        objective, columns = self.objective, self.columns
        return objective.cache.get(
            COLUMN_FACTOR, [columns.slots], lambda: columns.factor(objective)
        )

    def solve(self, right: np.ndarray) -> np.ndarray:
        centred = self.columns.centred(right)
        return self.columns.points(self.factor.solve(centred) if centred.size else centred, right)

    def decrement(self, gradient: np.ndarray, aim: float) -> tuple[float, np.ndarray]:
        step = -self.factor.solve(centred := self.columns.centred(gradient))
        return abs(dots(centred, step)[0]) + self.columns.eliminated_gain(gradient), step

    def _null_vectors(self) -> NullVectors:
        vectors = self.factor.null_vectors if len(self.columns.slots) else np.zeros((0, 0))
        return NullVectors(sparse.csr_array(vectors), len(vectors))


class IterativeInverse(GramInverse):
    """It eliminates the largest category, if there is one. `dtype` is as in CentredColumns."""

    is_exact = False
    _probes: Probes | None = None
    _least_curvature = CLOSEST_CANCELLATION**2

    def __init__(
        self, objective: Objective, slots: np.ndarray | None = None, dtype: type | None = None
    ) -> None:
        super().__init__(objective, slots)
        source, ridge = objective.design.source, np.zeros(objective.design.n_slots)
        demeaned = DemeanedColumns.of(
            objective, self.slots, source.weights, ridge, dtype or source.values.dtype
        )
        self.columns = demeaned or CentredColumns.of(objective, self.slots, dtype)
        self._precondition, self._eliminates = (
            self.columns.preconditioner(objective),
            bool(demeaned),
        )
        self._random = np.random.default_rng(0)

    def _sizes(self, gradients: np.ndarray) -> np.ndarray:
        return dots(gradients, self._precondition(gradients))

    def _steps(self, gradients: np.ndarray, ends: np.ndarray) -> np.ndarray:
        if self._eliminates:
            ends = np.maximum(ends, _GAIN_PER_START**2 * self._sizes(gradients))
        steps, passes = conjugate_gradients(self.columns.times, gradients, ends, self._precondition)
        self.passes += passes
        return steps

    def _iterate(
        self, found: np.ndarray, right: np.ndarray, ends: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From `found`, which is taken over. Return too the residuals' sizes, and the squares."""
        times, some = self.columns.times, np.arange(len(found))
        left, squares = times(found) if found.any() else (0 * right, np.zeros(len(right)))
        left, errors = left - right, np.full(len(found), np.inf)
        for _ in range(_MOST_STARTS):
            tried = found[some] + self._steps(left[some], ends[some])
            products, tried_squares = times(tried)
            tried_errors = self._sizes(tried_left := products - right[some])
            some = some[kept := tried_errors < errors[some]]
            found[some], left[some] = tried[kept], tried_left[kept]
            errors[some], squares[some] = tried_errors[kept], tried_squares[kept]
            if not len(some := some[errors[some] > _NEAR_AIM * ends[some]]):
                break
        return found, errors, squares

    def _beside_probes(
        self, right: np.ndarray, ends: np.ndarray, n_probes: int
    ) -> tuple[np.ndarray, Probes]:
        """The solutions, and new probes: those go along in lanes that would be idle."""
        units, count = self.columns.units, len(right)
        starts = self._random.standard_normal((n_probes, len(units))) * units
        ends = np.append(ends, [len(units) * _PROBE_ACCURACY**2] * n_probes)
        found, errors, squares = self._iterate(
            np.r_[0 * right, starts], np.r_[right, 0 * starts], ends
        )
        sizes = np.append(self._sizes(right), [len(units)] * n_probes)
        self.has_converged &= bool(np.all(errors <= _FAILED**2 * sizes))
        is_null = (errors <= _LEAST_CURVATURE**2) & (squares <= _NULL_SQUARES)
        if n_probes and is_null[count:].all():
            self._least_curvature = _LEAST_CURVATURE
        return found[:count], Probes(starts, found[count:])

    def solve(self, right: np.ndarray) -> np.ndarray:
        centred = self.columns.centred(right)
        for some in gen_batches(len(centred), _BLOCK):
            ends = _ACCURACY**2 * self._sizes(centred[some])
            centred[some] = self._beside_probes(centred[some], ends, 0)[0]
        return self.columns.points(centred, right)

    def step(self, gradient: np.ndarray, end: float, with_probes: bool = False) -> np.ndarray:
        """That cancels one gradient, down to a squared size of `end`."""
        centred, ends = self.columns.centred(gradient), np.array([end])
        if with_probes:
            step, self._probes = self._beside_probes(-centred, ends, LANES - 1)
        else:
            step = self._steps(centred, ends)
        return self.columns.points(step, -gradient)

    def decrement(self, gradient: np.ndarray, aim: float) -> tuple[float, np.ndarray]:
        least, centred = self._least_curvature, self.columns.centred(gradient)
        gain, step = self.columns.eliminated_gain(gradient), 0 * centred
        if (bound := self._sizes(centred)[0] / least) > aim:
            step = self._steps(centred, np.array([least * aim / 2]))
            product, squares = self.columns.times(step)
            bound = squares[0] + self._sizes(centred + product)[0] / least
        return gain + bound, step

    def _new_probes(self, count: int) -> Probes:
        return self._beside_probes(np.zeros((0, len(self.columns.slots))), np.zeros(0), count)[1]

    def _null_vectors(self) -> NullVectors:
        most = _MOST_PROBES if self._eliminates else _BLOCK
        return null_vectors(
            self.columns,
            self._probes or self._new_probes(LANES),
            lambda count: self._new_probes(count) if 2 * count <= most else None,
        )

    @cached_property
    def _null_space(self) -> NullSpace:
        return NullSpace(self.null.vectors, 1.0 * (np.arange(self.objective.design.n_slots) > 0))

    def shortest(self, point: np.ndarray) -> np.ndarray:
        """With the same scores and the least norm, if the null space is known in full."""
        is_known = self.null.is_complete and self.null.dimension
        return self._null_space.shortest(point.T).T if is_known else point
