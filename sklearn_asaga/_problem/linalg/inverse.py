"""Products with the inverse of X' S X, its rank, and which quantities it determines.

The columns are centred. Where their matrix would be too large, conjugate gradients stand in for it.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from .. import costs
from ..data.gram import matrix_fits
from ..objective import Objective
from .block_descent import Preconditioner, descend
from .centred import CentredColumns, centred_gram, dots
from .column_factor import ColumnFactor

# The random vectors that are projected on the null space. As many systems are solved at once.
_N_PROBES = 8
# Conjugate gradients aim at this share of their first residual.
_ACCURACY = 1e-12
# They have failed if they miss their aim by this factor.
_SHORTFALL = 1e4
# Near rounding error their steps drift along the null space. So they stop once the residual has
# fallen to this share, and start again from the true residual.
_GAIN_PER_START = 1e-7
# Three such gains exceed the precision of float64.
_MOST_RESTARTS = 3
# What is left of a probe below this share of its size is the iteration's error.
_PROBE_ERROR = 1e-6
# A factor that finds the null space costs as much as this many plain ones.
_FACTORISATIONS = 4
# Terms whose sum is below this share of their sizes cancel.
_CANCELLED = 1e-5


class GramInverse:
    """Over the `columns` of a least-squares objective. Vectors are rows, as in CentredColumns."""

    def __init__(self, objective: Objective, columns: CentredColumns, n_solves: int = 1) -> None:
        self.objective, self.columns, self.has_converged = objective, columns, True
        self.size = len(columns.slots)
        self.matrix_fits = matrix_fits(design := objective.design, self.size)
        self.has_matrix = self.matrix_fits
        if self.matrix_fits and objective.largest_category(columns.slots) is not None:
            cost = costs.gram(design, self.size) + _FACTORISATIONS * costs.factorisation(self.size)
            n_rounds = 2 + n_solves / _N_PROBES
            self.has_matrix = cost <= n_rounds * costs.ELIMINATION_EPOCHS * costs.epoch(design)

    def _factorise(self, columns: CentredColumns) -> ColumnFactor:
        return ColumnFactor.of(columns, centred_gram(self.objective, columns))

    @cached_property
    def _factor(self) -> ColumnFactor:
        return self._factorise(self.columns)

    @cached_property
    def _precondition(self) -> Preconditioner:
        return Preconditioner(self.objective, self.columns, self._factorise)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """Each must be one that `determines` accepts."""
        if not vectors.size:
            return vectors
        if self.has_matrix:
            return self._factor.solve(vectors)
        return np.concatenate(
            [self._iterate(vectors[some]) for some in gen_batches(len(vectors), _N_PROBES)]
        )

    def _iterate(self, vectors: np.ndarray, accuracy: float = _ACCURACY) -> np.ndarray:
        sizes = dots(vectors, self._precondition(vectors))
        steps, left, errors = np.zeros(vectors.shape), -vectors, sizes.copy()
        goals = accuracy**2 * sizes
        for _ in range(_MOST_RESTARTS):
            if not len(some := np.flatnonzero(errors > goals)):
                break
            ends = np.maximum(goals[some], _GAIN_PER_START**2 * errors[some])
            tried = (
                steps[some] + descend(self.columns.times, left[some], ends, self._precondition)[0]
            )
            tried_left = self.columns.times(tried)[0] - vectors[some]
            tried_errors = dots(tried_left, self._precondition(tried_left))
            is_better = tried_errors < errors[some]
            better, goals[some[~is_better]] = some[is_better], np.inf
            steps[better], left[better] = tried[is_better], tried_left[is_better]
            errors[better] = tried_errors[is_better]
        self.has_converged &= bool(np.all(errors <= (_SHORTFALL * accuracy) ** 2 * sizes))
        return steps

    @cached_property
    def _null_space(self) -> tuple[np.ndarray, int]:
        """Random null vectors, with exact zeros where all have them; and the dimension."""
        probes = np.random.default_rng(0).standard_normal((_N_PROBES, self.size))
        if not self.size:
            return probes, 0
        if self.has_matrix:
            return probes - self._factor.shortest(probes), self.size - self._factor.rank
        units = self._precondition.units
        null = probes.copy()
        # Nearly cancelling columns magnify the first product's rounding, but not the second's.
        for _ in range(2):
            null -= self._iterate(self.columns.times(null * units)[0], _GAIN_PER_START) / units
        null[:, np.abs(null).max(axis=0) < _PROBE_ERROR] = 0.0
        count = np.sum(np.linalg.svd(null, compute_uv=False) > _PROBE_ERROR * self.size**0.5)
        if count == _N_PROBES and self.matrix_fits:
            self.has_matrix = True
            return probes - self._factor.shortest(probes), self.size - self._factor.rank
        if count == _N_PROBES:
            # There may be more. The trace of a projection is its rank: Hutchinson's estimate.
            count = max(count, round(dots(probes, null).mean()))
        return null * units, int(count)

    @property
    def rank(self) -> int:
        return self.size - self._null_space[1]

    def determines(self, vectors: sparse.csr_array) -> np.ndarray:
        """Whether each one's product with the coefficients is the same for all solutions."""
        null = self._null_space[0].T
        return np.all(np.abs(vectors @ null) <= _CANCELLED * (abs(vectors) @ np.abs(null)), axis=1)
