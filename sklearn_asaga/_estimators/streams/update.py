"""Add one batch to the past: exactly for least squares, and otherwise by a fit under its prior.

That fit is in the variable u = R (w - centre), where R' R is the prior's precision. So it is an
ordinary ridge without an intercept, with the centre's scores for offsets.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg, sparse

from ..._problem import Clipped, Design, LocalObjective, Loss, Penalty, Prepared, require_memory
from ..._problem.resources import blas_threads
from ..._solvers import Settings, Solutions, Target, Targets, solve_many
from .batch import Batch
from .past import Past

# Each place has at least the curvature of this share of a row. Without a penalty, a batch that
# lacks a class, or has fewer rows than columns, would otherwise have no optimum.
_LEAST_ROWS = 0.01
# Keeps a matrix of curvatures positive definite where its columns depend on each other.
_LEAST_PIVOT = 1e-9


class Change(NamedTuple):
    """The new values on some places, in the units of the past's arrays."""

    places: np.ndarray
    curvatures: np.ndarray
    pulls: np.ndarray


def exact_change(past: Past, batch: Batch, table: np.ndarray, weights: np.ndarray) -> Change:
    """`table` has a column for each target."""
    gram, pulls = batch.gram(weights), (batch.rows.T @ (weights[:, None] * table)).T
    if not (np.isfinite(gram).all() and np.isfinite(pulls).all()):
        Design(batch.rows, fit_intercept=False)  # for its error
        raise ValueError("The products of X and y overflow. Rescale them.")
    curvatures = (past.curvature(0, batch.places) + gram)[None] / past.scale
    return Change(batch.places, curvatures, past.pulls[:, batch.places] + pulls / past.scale)


def _row_curvatures(objective: LocalObjective, point: np.ndarray, n_rows: int) -> np.ndarray:
    """Of each of the batch's rows, with its weight. For the softmax, the mean over the classes."""
    design, loss = objective.design, objective.loss
    weights = design.unit * (1.0 if design.source.weights is None else design.source.weights)
    if loss.is_clipped:
        objective.sweep(point, scores=(scores := objective.per_row_array("the scores")))
        found = weights * cast(Clipped, loss).stand_in_curvatures(scores[:, 0])
    elif (n_classes := objective.n_outputs) > 1:
        chances = objective.curvatures(point)[:, :n_classes]
        found = weights * np.sum(chances * (1 - chances), axis=1) / (n_classes - 1)
    else:
        found = design.unit * objective.curvatures(point)[:, 0]
    if design.source.subset is None:
        return found
    return np.bincount(design.source.subset, found, n_rows)


def _first_intercept(loss: Loss, weights: np.ndarray) -> np.ndarray | float:
    try:
        return loss.constant(weights, free=True).scores
    except ValueError:  # the batch lacks a class, or has only zeros
        return 0.0


@blas_threads()
def solved_change(
    past: Past, target: int, batch: Batch, weights: np.ndarray,
    loss_with: Callable[[np.ndarray], Loss], settings: Settings, n_threads: int,
) -> tuple[Change, Solutions]:  # fmt: skip
    """For one target. `loss_with` gives the batch's loss with these further offsets."""
    rows, n_rows = batch.rows, len(weights)
    places = np.arange(past.pulls.shape[1]) if past.is_whole else batch.places
    own = batch.places if past.is_whole else slice(None)
    curvature, ridge = past.curvature(target, places), past.ridge(target, places)
    centre = past.minimum(target, places, curvature)
    if batch.has_intercept and not past.diagonals[target % len(past.curvatures), 0]:
        # The first prior is weak, but a y far from its centre would still push the coefficients.
        centre[:, 0] = _first_intercept(loss_with(np.zeros((n_rows, len(centre)))), weights)
    if not np.isfinite(scores := rows @ centre[:, own].T).all():
        Design(rows, fit_intercept=False)  # for its error
    loss = loss_with(scores)
    shares = weights * (_LEAST_ROWS * loss.curvature.usual / n_rows)
    shares *= 1.0 if loss.emphasis is None else loss.emphasis

    least = np.where(places == 0, shares.sum() * batch.has_intercept, 0.0)
    if (is_free := (ridge == 0) & (places > 0)).any():
        least[own] = np.where(is_free[own], batch.weighted_squares(shares), least[own])
    diagonal = np.einsum("vv->v", curvature) if past.is_whole else curvature
    np.maximum(diagonal, least, out=diagonal)
    precision = curvature + (np.diag(ridge) if past.is_whole else ridge)

    if past.is_whole:
        require_memory(8 * n_rows * len(places), "a dense copy of the batch")
        inverse_root = _inverse_root(precision, least)
        whitened = rows @ inverse_root[own]
    else:
        units = 1 / np.sqrt(np.where(precision > 0, precision, np.inf))
        whitened = _in_units(rows, units)
    design = Design(
        whitened, weights, fit_intercept=False, n_threads=n_threads, emphasis=loss.emphasis
    )
    prepared, penalty = Prepared(design), Penalty(l2=1.0)
    (found,) = solve_many(Targets([Target(prepared, loss)]), [[penalty]], settings)
    objective = LocalObjective(design, loss, penalty)
    by_row = _row_curvatures(objective, objective.to_point(found.model), n_rows)

    if past.is_whole:
        point = centre + found.model.coef @ inverse_root.T
        curvature[np.ix_(batch.places, batch.places)] += batch.gram(by_row)
        pulls = point @ past.penalised(curvature, target, places)
    else:
        added = batch.weighted_squares(by_row)
        curvature += added
        pulls = (centre + found.model.coef * units) * (precision + added)
    return Change(places, curvature[None] / past.scale, pulls / past.scale), found


def _inverse_root(precision: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Its columns are the directions in which the prior has a curvature of 1."""
    used = np.flatnonzero(precision.diagonal() > 0)
    matrix, inverse = precision[np.ix_(used, used)], np.zeros((len(precision), max(len(used), 1)))
    # Past rows may have curved a sum of columns, and not their difference.
    np.fill_diagonal(matrix, (1 + _LEAST_PIVOT) * matrix.diagonal() + least[used])
    if len(used):
        inverse[used] = linalg.lapack.dtrtri(linalg.cholesky(matrix, check_finite=False))[0]
    return inverse


def _in_units(rows: np.ndarray | sparse.csr_array, units: np.ndarray) -> np.ndarray:
    if isinstance(rows, np.ndarray):
        return rows * units
    return sparse.csr_array(
        (rows.data * units.take(rows.indices), rows.indices, rows.indptr), rows.shape
    )
