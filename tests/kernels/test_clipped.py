"""The clipped losses' formulas against scikit-learn's definitions, and their own identities."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.base import is_classifier

from sklearn_asaga._problem import Design, LocalObjective, Penalty
from tests.clipped import MODELS, kind_of, losses

N_ROWS, STEP, NO_SHIFT = 203, 1e-6, np.zeros(1)
pytestmark = pytest.mark.parametrize(
    "model", [each for each in MODELS if kind_of(each) != "scaled huber"], ids=str
)


def one_score_a_row(model):
    """X is the identity. The last value is the estimator's loss as a multiple of the solvers'."""
    rng = np.random.default_rng(0)
    if is_classifier(model):
        loss = model._loss(rng.random(N_ROWS) < 0.5)
    else:
        loss = model._loss().with_targets(rng.normal(size=N_ROWS))
    design = Design(sparse.eye_array(N_ROWS, format="csr"), fit_intercept=False)
    problem, point = LocalObjective(design, loss, Penalty()), rng.normal(0, 2, (1 + N_ROWS, 1))
    point[0] = 0.0
    return problem, point, 2 if kind_of(model) == "squared_epsilon_insensitive" else 1


def slopes_at(problem, point):
    problem.sweep(point, slopes=(slopes := problem.per_row_array("slopes")))
    return slopes


def test_the_value_and_its_derivatives(model):
    problem, point, multiple = one_score_a_row(model)
    behind, here, ahead = (
        losses(model, point[1:, 0] + move, problem.loss.targets) / multiple
        for move in (-STEP, 0, STEP)
    )
    assert_allclose(problem.sweep(point), here.sum(), rtol=1e-13)
    assert_allclose(slopes_at(problem, point)[:, 0], (ahead - behind) / (2 * STEP), atol=1e-7)
    move = STEP * (np.arange(1 + N_ROWS) > 0)[:, None]
    change = slopes_at(problem, point + move) - slopes_at(problem, point - move)
    assert_allclose(problem.curvatures(point), change / (2 * STEP), atol=1e-7)


@pytest.mark.parametrize("scale", [0.0, 0.5, 0.99, 1.0])
def test_shrunk_slopes_open_a_gap_within_the_shrink_cost(model, scale):
    problem, point, _ = one_score_a_row(model)
    slopes, sums = slopes_at(problem, point), problem.along_intercept(point)(NO_SHIFT, False)
    conjugate = problem.conjugate(slopes, NO_SHIFT, scale)
    gap = sums.loss + conjugate - scale * np.sum(slopes * point[1:])
    assert -1e-10 <= gap <= (1 - scale) * min(sums.loss, (1 - scale) * sums.shrink_cost) + 1e-10


def test_a_slope_beyond_the_interval_has_an_infinite_conjugate(model):
    problem, point, multiple = one_score_a_row(model)
    conjugate = problem.conjugate(slopes_at(problem, point), NO_SHIFT, 1.001)
    assert np.isinf(conjugate) == (multiple == 1)
