"""The weighted means and variances of columns, for missing numbers and for standardising."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.sparsefuncs import mean_variance_axis

from ..._problem import Design
from .cells import Cells, canonical, has_gaps, matrix_of
from .encoding import Encoding

# A column whose deviation is below this share of its mean varies by rounding alone.
_ROUNDING = 16 * np.finfo(np.float64).eps


@dataclass(frozen=True)
class Spread:
    """Of one column, or as arrays of several. Those of several chunks of rows add up."""

    weight: Any  # of the values that are not missing
    mean: Any
    variance: Any
    has_gaps: Any = False

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None) -> "Spread":
        """Along the first axis, without gaps."""
        weight = float(len(values) if weights is None else weights.sum())
        if not weight:
            return cls(0.0, *np.zeros((2, *values.shape[1:])))
        shares = None if weights is None else weights / weight
        # Measured from one of its values, a constant has no variance at all.
        origin = values[0 if weights is None else weights.argmax()].astype(np.float64)
        shift = np.average(values := values - origin, axis=0, weights=shares)
        values -= shift
        return cls(weight, origin + shift, np.average(values**2, axis=0, weights=shares))

    def __add__(self, other: "Spread") -> "Spread":
        weight, gap = self.weight + other.weight, other.mean - self.mean
        share = other.weight / np.where(weight > 0, weight, 1.0)
        variance = (1 - share) * (self.variance + share * gap * gap) + share * other.variance
        return Spread(weight, self.mean + share * gap, variance, self.has_gaps | other.has_gaps)

    @property
    def units(self) -> np.ndarray:
        """The standard deviations, and 1 for a constant."""
        deviations = np.sqrt(self.variance)
        return np.where(deviations > _ROUNDING * np.abs(self.mean), deviations, 1.0)


def _of_column(values: np.ndarray | None, weights: np.ndarray | None) -> tuple:
    if values is None or values.dtype.kind != "f":  # a category
        return 0.0, 0.0, 0.0, False
    values = np.ascontiguousarray(values)
    if is_gappy := (is_gap := np.isnan(values)).any():
        values, weights = values[~is_gap], None if weights is None else weights[~is_gap]
    own = Spread.of(values, weights)
    return own.weight, own.mean, own.variance, is_gappy


def _of_columns(columns: Any, weights: np.ndarray | None) -> Spread:
    return Spread(*map(np.array, zip(*(_of_column(values, weights) for values in columns))))


def _of_matrix(X: Any, weights: np.ndarray | None, n_threads: int) -> Spread:
    total, marks = X.shape[0] if weights is None else weights.sum(), np.zeros(X.shape[1], bool)
    if not has_gaps(X):
        design = Design(X, weights if total else None, fit_intercept=True, n_threads=n_threads)
        return Spread(np.full(X.shape[1], float(total)), *design.means_and_variances(), marks)
    if not sparse.issparse(X):
        return _of_columns(X.T, weights)
    X = canonical(X).astype(np.float64, copy=False)
    marks[X.indices[np.isnan(X.data)]] = True
    means, variances, totals = mean_variance_axis(X, 0, weights, return_sum_weights=True)
    is_empty = np.isnan(means) | ~(totals > 0)
    totals, means, variances = np.where(is_empty, 0.0, [totals, means, variances])
    return Spread(totals, means, variances, marks)


@np.errstate(over="ignore", invalid="ignore")
def of_columns(rows: Any, weights: np.ndarray | None, n_threads: int) -> Spread:
    """Of X's own."""
    if isinstance(rows, Cells):
        return _of_columns(rows.columns, weights)
    return _of_matrix(rows, weights, n_threads)


@np.errstate(over="ignore", invalid="ignore")
def of_products(
    rows: Any, weights: np.ndarray | None, n_threads: int, encoding: Encoding
) -> Spread:
    """Of the product of each interaction's numbers. It is 0 for fewer than two."""
    terms = list(map(encoding.term_of, encoding.interactions))
    if sparse.issparse(rows):
        return _of_matrix(matrix_of(rows, encoding)[:, -len(terms) :], weights, n_threads)
    products = (
        rows.numbers(term, encoding.means).numbers if len(term.numbers) > 1 else None
        for term in terms
    )
    return _of_columns(products, weights)
