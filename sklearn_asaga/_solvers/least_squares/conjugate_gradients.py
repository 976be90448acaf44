"""Least squares without a penalty on many columns, by conjugate gradients.

Scaling the columns makes the iteration quick and its result independent of their units. But where
columns depend on each other, as the levels of fixed effects do, it then ends at a solution that is
not the shortest. So three random vectors, the *probes*, go along in the spare lanes with targets
of zero. They end as random null vectors, which show what to take away.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from ..._problem import Certificate
from ..._problem.linalg.block_descent import Preconditioner, descend
from ..._problem.linalg.centred import LANES, CentredColumns, dots
from ..._problem.linalg.column_factor import ColumnFactor
from ..._problem.optimality.decrement import CLOSEST_CANCELLATION
from .unpenalised import Unpenalised

# The iteration ends with a scaled gradient of this share of the targets' length. Much below that,
# rounding would make it diverge.
_TARGET_ACCURACY = 1e-13
# The same share for a probe of the null space.
_PROBE_ACCURACY = 1e-14
# Scaled entries of a probe that differ by less are equal.
_SAME_ENTRY = 1e-7
# The probes start again from their true gradients while those are far above their ends.
_MOST_RESTARTS = 3
# After an elimination a new start costs little, so each stops at this share, well above rounding.
_GAIN_PER_START = 1e-8
# Without scaling, a column with this multiple of the usual sum of squares would drown the others.
_HUGE = 1e6
# The most columns that are treated as huge, since each adds a system to solve.
_MOST_HUGE = 31
# Two models have the same scores if those differ by this share of the targets' squares.
_SAME_SCORES = 1e-14
# Scores whose squares are this share of their terms' are rounding error.
_NULL_SHARE = 1e-28
# The null space is found from a matrix of at most this many sets of columns.
_MOST_SETS = 1024
# The most null vectors that are worth a solve each.
_MOST_PROBES = 96
# A probe is null if the squares of its scores sum to less than this.
_NULL_SQUARES = 1e-18
# Then no direction has a curvature between that limit and this one, or it would have stayed in the
# probe.
_LEAST_CURVATURE = 1e-11


class ConjugateGradients(Unpenalised):
    name, cached_as = "cg", "frequent columns' factor"
    has_null_probes = False

    @cached_property
    def _precondition(self) -> Preconditioner:
        return Preconditioner(self.objective, self.columns, self._factor)

    def _descend(self, gradients: np.ndarray, ends: np.ndarray) -> np.ndarray:
        if self._precondition.eliminates:
            sizes = dots(gradients, self._precondition(gradients))
            ends = np.maximum(ends, _GAIN_PER_START**2 * sizes)
        steps, passes = descend(self.columns.times, gradients, ends, self._precondition)
        self.passes += passes
        return steps

    @property
    def _end(self) -> np.ndarray:
        return np.array([2 * self.objective.null_value * _TARGET_ACCURACY**2])

    def _solve(self) -> np.ndarray:
        coef, zeros = self.coef, np.zeros((1, len(self.columns.slots)))
        if coef is None and self.objective.design.is_wide:  # its null space is too large to find
            coef = self._unscaled_step(self.columns, self._residuals(zeros)[0])
        elif coef is None:
            coef = self._probed(zeros)
        return coef + self._descend(self._residuals(coef)[0], self._end)

    def _unscaled_step(self, columns: CentredColumns, gradient: np.ndarray) -> np.ndarray:
        """The shortest that cancels the gradient: without scaling, no step enters the null space.

        A few huge columns must be scaled down all the same. That changes the norm only in them, so
        a null vector for each is enough to make up for it.
        """
        squares, usual = columns.squares, np.median(columns.squares)
        huge = np.argsort(-squares)[: min(np.sum(squares > _HUGE * usual), _MOST_HUGE)]
        scales, probes = np.ones(len(squares)), np.zeros((len(huge), len(squares)))
        scales[huge] = usual / squares[huge]
        probes[np.arange(len(huge)), huge] = np.sqrt(scales[huge])
        steps, passes = descend(
            columns.times,
            np.concatenate([gradient, columns.times(probes)[0]]) if len(huge) else gradient,
            np.append(self._end, [usual * _TARGET_ACCURACY**2] * len(huge)),
            lambda gradients: gradients * scales,
            lambda gradients: gradients / squares,
        )
        self.passes += passes
        _, values, null = np.linalg.svd((probes + steps[1:]) / np.sqrt(scales), False)
        null = null[values > _SAME_ENTRY] * np.sqrt(scales)
        return steps[:1] - np.linalg.lstsq(null.T, steps[0], rcond=None)[0] @ null

    def _probed(self, coef: np.ndarray) -> np.ndarray:
        columns, random = self.columns, np.random.default_rng(self.settings.seed)
        probes = random.standard_normal((LANES - 1, coef.size)) * self._precondition.units
        ends = np.append(self._end, [coef.size * _PROBE_ACCURACY**2] * len(probes))
        products, _ = columns.times(probes)
        for _ in range(_MOST_RESTARTS):
            gradients = np.concatenate([self._residuals(coef)[0], products])
            steps = self._descend(gradients, ends)
            coef, probes = coef + steps[:1], probes + steps[1:]
            products, squares = columns.times(probes)
            if dots(products, self._precondition(products)).max() <= _LEAST_CURVATURE**2:
                self.has_null_probes = bool(squares.max() <= _NULL_SQUARES)
                break
        is_tied = (np.abs(probes) > _SAME_ENTRY * self._precondition.units).any(axis=0)
        if not is_tied.any():
            return coef
        shortest = self._shortest_by_sets(coef, probes, is_tied)
        if shortest is None and self._precondition.eliminates:
            shortest = self._shortest_by_probes(coef, probes, is_tied)
        return self._shortest_by_descent(coef, is_tied) if shortest is None else shortest

    def _shortest_by_probes(
        self, coef: np.ndarray, probes: np.ndarray, is_tied: np.ndarray
    ) -> np.ndarray | None:
        """Where solves are quick, take more probes, until they depend on each other."""
        units, random = self._precondition.units, np.random.default_rng([1, self.settings.seed])
        while len(probes) <= _MOST_PROBES:
            _, values, basis = np.linalg.svd(probes * is_tied / units, full_matrices=False)
            if values[-1] <= _SAME_ENTRY * values[0]:
                null = basis[values > _SAME_ENTRY * values[0]] * is_tied * units
                return coef - np.linalg.lstsq(null.T, coef[0], rcond=None)[0] @ null
            more = random.standard_normal((len(probes), coef.size)) * units
            ends = np.full(len(more), coef.size * _PROBE_ACCURACY**2)
            for _ in range(2):
                more += self._descend(self.columns.times(more)[0], ends)
            probes = np.concatenate([probes, more])
        return None

    def _shortest_by_sets(
        self, coef: np.ndarray, probes: np.ndarray, is_tied: np.ndarray
    ) -> np.ndarray | None:
        """`is_tied` marks the columns that null vectors use."""
        errors, apart = _SAME_ENTRY * self._precondition.units, np.zeros(coef.size, dtype=np.intp)
        sets = _sets_of_equal_entries(probes, errors, apart, np.flatnonzero(is_tied))
        # Beside an intercept each category is such a set, and a null vector by itself.
        mix = np.random.default_rng(self.settings.seed).standard_normal((1, sets.shape[0])) @ sets
        if self.columns.times(mix)[1][0] <= _NULL_SHARE * (mix[0] ** 2 @ self.columns.squares):
            return coef - (coef @ sets.T) @ sets
        # Nearly collinear columns leave errors in a probe, so each frequent one is a set by itself.
        apart[self._precondition.frequent] = 1 + np.arange(len(self._precondition.frequent))
        sets = _sets_of_equal_entries(probes, errors, apart, np.flatnonzero(is_tied | (apart > 0)))
        if sets.shape[0] > _MOST_SETS:
            return None
        factor = _factor_of_sets(self.columns, sets)

        def null_part(vectors: np.ndarray) -> np.ndarray:
            sums = vectors @ sets.T
            return (sums - factor.shortest(sums)) @ sets

        # Only if the probes lie in it is that the whole null space.
        misses = np.abs(probes - null_part(probes)) - _SAME_ENTRY * np.abs(probes)
        if (misses > errors)[:, apart == 0].any():
            return None
        coef = coef - null_part(coef)
        return coef - null_part(coef)

    def _shortest_by_descent(self, coef: np.ndarray, is_tied: np.ndarray) -> np.ndarray:
        """Fit the tied columns' own scores again, without scaling; unless that fails."""
        columns, tied = self.columns.some(np.flatnonzero(is_tied)), coef[:, is_tied]
        found = self._unscaled_step(columns, -columns.times(tied)[0])
        if columns.times(found - tied)[1][0] <= _SAME_SCORES * self.objective.null_value:
            coef[:, is_tied] = found
        return coef

    def _with_gap(self, here: Certificate, gradient: np.ndarray) -> Certificate:
        """Newton's decrement: of a step that is solved for, if need be, and of what that leaves."""
        least = _LEAST_CURVATURE if self.has_null_probes else CLOSEST_CANCELLATION**2

        def bound(gradient: np.ndarray) -> float:
            return float(dots(gradient, self._precondition(gradient))[0]) / least

        if (here := self._bounded(here, bound(gradient))).has_small_gap(self.settings.tol):
            return here
        end = np.array([least * self.settings.tol * here.value / 4])
        step = self._descend(gradient, end)
        product, squares = self.columns.times(step)
        return self._bounded(here, squares[0] + bound(gradient + product))


def _sets_of_equal_entries(
    probes: np.ndarray, errors: np.ndarray, apart: np.ndarray, places: np.ndarray
) -> sparse.csr_array:
    """A row of unit length for each set of `places` on which `apart` and all probes are constant.

    Every null vector is constant there too. Fixed effects make few such sets.
    """
    numbers, errors = apart[places], errors[places]
    for probe in probes[:, places]:
        order = np.lexsort((probe, numbers))
        differs = np.diff(probe[order]) > errors[order[1:]] + errors[order[:-1]]
        numbers[order] = np.append(0, np.cumsum(differs | (np.diff(numbers[order]) > 0)))
    entries = np.bincount(numbers)[numbers] ** -0.5
    return sparse.csr_array((entries, (numbers, places)), shape=(numbers.max() + 1, len(apart)))


def _factor_of_sets(columns: CentredColumns, sets: sparse.csr_array) -> ColumnFactor:
    """Of the sums of each set's columns."""

    def times(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products, squares = np.empty(vectors.shape), np.empty(len(vectors))
        # A few at a time, since each takes up a number for every column.
        for some in gen_batches(len(vectors), LANES):
            by_column, squares[some] = columns.times(vectors[some] @ sets)
            products[some] = by_column @ sets.T
        return products, squares

    gram, shares = times(np.eye(sets.shape[0]))[0], sets.power(2)
    squares = np.maximum(shares @ columns.squares, gram.diagonal())
    roundings = np.sqrt(shares @ columns.roundings**2)
    return ColumnFactor((gram + gram.T) / 2, squares, roundings, times, columns.design)
