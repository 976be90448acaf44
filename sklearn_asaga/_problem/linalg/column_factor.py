"""The factor of a Gram or Hessian matrix, with its rank, to the digits of a QR factorisation.

The matrix squares the condition number, so it says little of a *weak* direction, in which columns
nearly cancel. Those are measured again on the rows, and each turns out to be real or null. The
solution is then refined on the rows too, which takes out the error that the matrix has left.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from ..intercept import EPSILON
from ..objective import TINY, WEAK_PIVOT
from .cholesky import solve_with
from .null_space import NullSpace

# What is left of a weak direction's square, once the others are taken out, is known to this share
# of the whole.
_RESOLVED_SHARE = 1e-5
# A few passes get down to rounding, so this limit is only a safeguard.
_MOST_PASSES = 32
# An entry of a null vector counts as zero if rounding could account for it, but never above this.
_LARGEST_NOISE = 1e-3
# Refinement ends at a step of this relative size, which leaves an error of its square.
LAST_STEP = 1e-8
# That step must also gain at most this share of the loss, since its gain is the bound on the gap.
_LAST_GAIN = 1e-13
# Refinement that needs more steps is not converging.
MOST_REFINEMENTS = 10


# Gives the products of vectors, which are rows, with a matrix; and their scores' sums of squares.
Times = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each row with its counterpart."""
    return np.einsum("kj,kj->k", first, second)


class Refined(NamedTuple):
    coef: np.ndarray
    losses: np.ndarray
    gaps: np.ndarray


class ColumnFactor:
    """`squares` give the columns' scales, and `noise` is theirs by `noise_of`.

    `times` multiplies by the same matrix on `n_rows` rows. Inside, the columns are scaled to unit
    length and put in the order of their pivots.
    """

    def __init__(
        self, gram: np.ndarray, squares: np.ndarray, noise: np.ndarray, times: Times, n_rows: int
    ) -> None:
        units = np.maximum(squares, noise**2 / WEAK_PIVOT + TINY) ** -0.5
        scaled = gram * units
        scaled *= units[:, None]
        has_pivot = scaled.diagonal().max() > WEAK_PIVOT  # LAPACK never refuses the first
        root, order, n_firm, _ = lapack.dpstrf(scaled.T, tol=WEAK_PIVOT, lower=1, overwrite_a=1)
        self._order, self._units, self._n_firm = order - 1, units[order - 1], n_firm * has_pivot
        self._root = np.tril(root[:, : self._n_firm])
        self._firm_root = np.asfortranarray(self._root[: self._n_firm])
        self._noise = self._enter(noise)
        # The real weak directions, whose scores are orthonormal, and the null ones.
        self._real = self._null = np.zeros((0, len(gram)))
        self.has_weak_directions = self._n_firm < len(gram)
        if self.has_weak_directions:
            self._resolve(times, n_rows)
        self.rank, self.is_singular = len(gram) - len(self._null), bool(len(self._null))
        self.nearly_cancels = bool(len(self._real))

    def _enter(self, gradients: np.ndarray) -> np.ndarray:
        return gradients[..., self._order] * self._units

    def _leave(self, vectors: np.ndarray) -> np.ndarray:
        coef = np.empty(vectors.shape)
        coef[:, self._order] = vectors * self._units
        return coef

    def _solve(self, gradients: np.ndarray) -> np.ndarray:
        steps, firm = (gradients @ self._real.T) @ self._real, slice(self._n_firm)
        if self._n_firm:
            steps[:, firm] += solve_with(self._firm_root, gradients[:, firm].T).T
        return steps

    def _resolve(self, times: Times, n_rows: int) -> None:
        size, n_firm = self._root.shape
        weak = np.eye(size - n_firm, size, n_firm)
        if n_firm:
            weak[:, :n_firm] = -lapack.dtrtrs(self._firm_root, self._root[n_firm:].T, 1, 1)[0].T
        for _ in range(_MOST_PASSES):
            products, whole = times(self._leave(weak))
            explained = self._solve(products := self._enter(products))
            # What is left of each square, once the directions known so far are taken out.
            weak, left = weak - explained, whole - dots(explained, products)
            floors = np.square(weak * self._noise).sum(axis=1)
            is_null = left + _RESOLVED_SHARE * whole <= floors
            self._null = np.concatenate([self._null, weak[is_null]])
            weak, products, whole, left, floors = (
                each[~is_null] for each in (weak, products, whole, left, floors)
            )
            if not len(weak):
                return
            gram = weak @ products.T
            np.fill_diagonal(gram, left)
            doubts = _RESOLVED_SHARE * whole + floors / 2
            # Off the diagonal, terms that are all alike can make a sum's errors add up.
            worst = n_rows * EPSILON * np.linalg.norm(weak, axis=1) * np.sqrt(whole)
            worst[np.argmax(left / doubts)] = 0.0
            if not len(weak := self._take_real(weak, (gram + gram.T) / 2, doubts + worst)):
                return
        self._null = np.concatenate([self._null, weak])

    def _take_real(self, weak: np.ndarray, gram: np.ndarray, doubts: np.ndarray) -> np.ndarray:
        """Keep the directions that stand out from their doubts. Return the rest of the others."""
        units = doubts**-0.5
        scaled = gram * units * units[:, None]
        if not scaled.diagonal().max() > 1:
            return weak
        root, order, count, _ = lapack.dpstrf(scaled, tol=1.0, lower=1)
        weak, units = weak[order - 1], units[order - 1, None]
        real = lapack.dtrtrs(root[:count, :count], weak[:count] * units[:count], 1)[0]
        self._real = np.concatenate([self._real, real])
        return weak[count:] - root[count:, :count] @ real / units[count:]

    @cached_property
    def null_vectors(self) -> np.ndarray:
        """With exact zeros: errors there would tie a small column's coefficient to the others."""
        if not self.is_singular:
            return self._null
        variances = np.square(self._real).sum(axis=0)  # the diagonal of the matrix's inverse
        variances[: self._n_firm] += np.square(self._firm_inverse()).sum(axis=0)
        errors = np.outer(np.linalg.norm(self._null * self._noise, axis=1), np.sqrt(variances))
        is_noise = np.abs(self._null) < np.minimum(errors, _LARGEST_NOISE)
        return self._leave(np.where(is_noise, 0.0, self._null))

    def longest_null_vector(self) -> np.ndarray:
        """The sum of the null vectors, each so long that rounding may give it scores of size 1."""
        lengths = np.linalg.norm(self._null * self._noise, axis=1, keepdims=True)
        return self._leave(self._null / lengths).sum(axis=0)

    def independent_columns(self) -> np.ndarray:
        """As many as the rank, rising."""
        weak = linalg.qr(self._null[:, self._n_firm :], mode="r", pivoting=True)[1]
        return np.sort(np.delete(self._order, self._n_firm + weak[: len(self._null)]))

    @cached_property
    def _null_space(self) -> NullSpace:
        return NullSpace(self.null_vectors, np.ones(len(self._order)))

    def solve(self, gradients: np.ndarray) -> np.ndarray:
        """Each row times the matrix's inverse, on a set of independent columns."""
        return self._leave(self._solve(self._enter(gradients)))

    def shortest(self, coef: np.ndarray) -> np.ndarray:
        """For each row, the coefficients of least norm that have the same scores."""
        return self._null_space.shortest(coef) if self.is_singular else coef

    def fit(
        self, cross: np.ndarray, residuals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    ) -> Refined:
        """`cross` is X' y for each target; `residuals` gives the gradients and losses of models."""
        coef, last = self.shortest(self.solve(cross)), np.inf
        is_done = np.zeros(len(coef), dtype=bool)
        for _ in range(MOST_REFINEMENTS):
            gradients, losses = residuals(coef)
            steps = self.solve(gradients)
            coef, gains, lengths = coef - steps, np.abs(dots(steps, gradients)), self._lengths(coef)
            sizes = self._lengths(steps) / (lengths + TINY)
            is_done |= (sizes <= LAST_STEP) & (gains <= _LAST_GAIN * losses)
            is_done |= (sizes <= EPSILON) | ~(sizes < last / 2)
            if is_done.all():
                break
            last = sizes
        return Refined(coef, losses, gains + (EPSILON * lengths) ** 2)

    def _lengths(self, coef: np.ndarray) -> np.ndarray:
        return np.linalg.norm(coef[:, self._order] / self._units, axis=1)

    def inverse_root(self) -> np.ndarray:
        """As many rows as the rank, whose scores are orthonormal."""
        firm = np.zeros((self._n_firm, len(self._order)))
        firm[:, : self._n_firm] = self._firm_inverse()
        return self._leave(np.concatenate([firm, self._real]))

    def _firm_inverse(self) -> np.ndarray:
        return lapack.dtrtri(self._firm_root, 1)[0] if self._n_firm else self._firm_root

    def singular_values(self) -> np.ndarray:
        """Those that are not zero, of the columns whose Gram matrix this is."""
        n_firm, n_real = self._n_firm, len(self._real)
        root = np.zeros((self.rank, len(self._order)))
        root[:n_firm] = self._root.T
        if n_real:
            weak = np.concatenate([self._real, self._null])[:, n_firm:]
            lengths = np.abs(weak).max(axis=1, keepdims=True)
            root[n_firm:, n_firm:] = (np.linalg.inv(weak / lengths).T / lengths)[:n_real]
        return linalg.svdvals((root / self._units).T, check_finite=False)
