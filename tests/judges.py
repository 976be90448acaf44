"""Solvers from SciPy, to which a fit and its certificate are held."""

from dataclasses import replace

import numpy as np
from scipy import linalg, optimize

from tests.core import as_dense
from tests.reference import POWERS


def free_columns(reference):
    """Which columns have no penalty, and with the intercept's the matrix of them."""
    is_free = (reference.factors == 0) | (reference.l1 + reference.l2 == 0)
    ones = np.ones((len(reference.y), int(reference.fit_intercept)))
    return is_free, np.c_[as_dense(reference.X)[:, is_free], ones]


def orthonormal(columns, weights):
    """A basis of the weighted rows' span, but for directions too close to rounding to judge."""
    rows = np.sqrt(weights)[:, None] * columns
    sizes = np.linalg.norm(rows, axis=0)
    if not sizes.any():
        return columns[:, :0]
    _, values, right = linalg.svd(rows[:, sizes > 0] / sizes[sizes > 0], full_matrices=False)
    kept = values > 1e-11
    return (columns[:, sizes > 0] / sizes[sizes > 0]) @ (right[kept].T / values[kept])


@np.errstate(over="ignore", invalid="ignore")
def lowest_objective_near(reference, coef, intercept):
    """What L-BFGS-B reaches from a model, once the unpenalised columns are made orthonormal."""
    X, (is_free, free) = as_dense(reference.X), free_columns(reference)
    if reference.positive:
        is_free, free = np.zeros_like(is_free), free[:, is_free.sum() :]
    basis, roots = orthonormal(free, reference.weights), np.sqrt(reference.weights)[:, None]
    scores = X[:, is_free] @ coef[:, is_free].T + intercept
    start = np.c_[coef[:, ~is_free], (roots * scores).T @ (roots * basis)]
    factors = np.r_[reference.factors[~is_free], np.zeros(basis.shape[1])]
    smooth = replace(
        reference, X=np.c_[X[:, ~is_free], basis], factors=factors, l1=0.0, positive=False
    )
    if not start.size:
        return reference.objective(coef, intercept)
    units = (1e-30 + reference.weights @ smooth.X**2 + reference.l2 * factors) ** -0.5
    l1 = reference.l1 * factors

    def evaluate(halves):
        """The coefficients are a positive part minus a negative one."""
        up, down = halves.reshape(2, *start.shape) * units
        gradient = smooth.gradient(up - down)[0]
        value = smooth.objective(up - down) + np.sum(l1 * (up + down))
        if not np.isfinite(value + gradient.sum()):
            return 1e300, np.zeros(halves.size)
        return value, np.ravel([(l1 + gradient) * units, (l1 - gradient) * units])

    highest = np.full((2, *start.shape), np.inf)
    highest[1, :, : np.sum(~is_free)] = 0 if reference.positive else np.inf
    return optimize.minimize(
        evaluate,
        np.ravel([np.maximum(start, 0) / units, np.maximum(-start, 0) / units]),
        jac=True,
        method="L-BFGS-B",
        bounds=optimize.Bounds(0, highest.ravel()),
        options={"ftol": 0, "gtol": 0, "maxiter": 100},
    ).fun


def is_separable(reference):
    """By a linear programme: can the unpenalised columns raise a margin and lower none?"""
    used = reference.weights > 0
    rows = orthonormal(free_columns(reference)[1][used], np.ones(used.sum()))
    if reference.loss in POWERS:
        zeros, others = rows[reference.y[used] == 0], rows[reference.y[used] > 0]
        return _can_raise(np.r_[-zeros, others, -others])
    labels, classes = reference.y[used].astype(int), np.eye(int(reference.y.max()) + 1)
    margins = np.concatenate(
        [np.einsum("ik,iv->ikv", classes[labels] - other, rows) for other in classes]
    ).reshape(len(classes) * len(rows), -1)
    return _can_raise(margins)


def _can_raise(margins):
    if not margins.size:
        return False
    found = optimize.linprog(-margins.sum(axis=0), -margins, np.zeros(len(margins)), bounds=(-1, 1))
    return found.success and -found.fun > 1e-5
