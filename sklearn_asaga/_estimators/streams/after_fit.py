"""What a `fit` keeps so that `partial_fit` can go on from it, at no cost of a pass over X."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._problem import Model
from ..._solvers import LeastSquaresBatch, Solutions, Targets
from ..core.base import Fit
from .batch import is_far_from_zero
from .past import MOST_COUPLED, Past


def summary_of_fit(fit: Fit, targets: Targets, blocks: list[Solutions]) -> dict[str, Any]:
    """Each column's sum of squares, and each target's mean curvature. Pickles hold it.

    Least squares keeps half of its Gram matrix instead, if that is small and the rows are more.
    """
    prepared = targets.first.prepared.base
    design, curvatures = prepared.design, np.ones(sum(map(len, blocks)))
    for found in blocks:
        curvatures[found.numbers] = found.curvature
    summary = {
        "weight": targets.total_weight, "n_rows": fit.data.n_rows, "curvatures": curvatures,
        "factors": fit.data.factors, "is_least_squares": targets.has_table,
        "total": design.unit * design.n_rows * design.fit_intercept,
    }  # fmt: skip
    is_small = design.n_features <= min(MOST_COUPLED, design.n_rows - 1)
    if targets.has_table and is_small:
        batch = LeastSquaresBatch(prepared, fit.settings)
        moments = batch.kept_moments(np.asarray(targets.table))
        gram = moments.weight * moments.gram[np.tri(len(moments.gram), dtype=bool)]
        return summary | {"columns": batch.columns, "means": moments.column_means, "gram": gram}
    slots = np.arange(1, max(len(design.centres), 1))
    means, squares = design.centres[slots], design.squares
    if not design.dense:
        slots = slots[is_far_from_zero(means, squares[slots] / design.n_rows)]
        squares = squares.copy()
        squares[1 : len(design.centres)] += design.n_rows * means**2
        squares[slots] = design.squares[slots]
    # As deviations, which float32 can hold.
    deviations = np.zeros(design.n_features, np.float32)
    with np.errstate(over="ignore"):
        deviations[design.columns[1:]] = np.sqrt(design.unit * squares[1:])
    columns, means = design.columns[slots], design.centres[slots]
    return summary | {"columns": columns, "means": means, "deviations": deviations}


def past_of_fit(summary: dict[str, Any], model: Model, ridges: np.ndarray) -> Past:
    """Its minimum is the fitted model."""
    n_targets, n_coefficients = len(ridges), model.coef.shape[1]
    shape = n_targets, len(model.coef) // n_targets
    past = Past.empty(shape, n_coefficients, summary["is_least_squares"])
    order = np.argsort(summary["columns"])
    places, means = 1 + summary["columns"][order], summary["means"][order]
    if "gram" in summary:
        # It is about the means. Levels must be measured from zero, where new ones will join them.
        gram, total = np.zeros((len(places),) * 2), summary["total"]
        gram[np.tril_indices(len(gram))] = summary["gram"]
        gram += np.tril(gram, -1).T
        is_far = is_far_from_zero(means, gram.diagonal() / summary["weight"]) & (total > 0)
        shifts, (matrix,) = np.r_[1.0, np.where(is_far, 0.0, means)], past.curvatures
        matrix[np.ix_(places, places)] = gram
        matrix[np.ix_(*[np.r_[0, places]] * 2)] += total * np.outer(shifts, shifts)
        places, means = places[is_far], means[is_far]
    else:
        deviations = np.minimum(summary["deviations"], np.finfo(np.float32).max).astype(np.float64)
        means_by_target = summary["curvatures"][: len(past.curvatures), None]
        past.diagonals[:] = means_by_target * np.r_[summary["total"], deviations**2]
    if not summary["total"]:
        places, means = places[:0], means[:0]
    past = replace(
        past, centred=places, origins=means, weight=summary["weight"], n_rows=summary["n_rows"],
        ridges=ridges, factors=summary["factors"],
    )  # fmt: skip
    return past.with_minimum(model)
