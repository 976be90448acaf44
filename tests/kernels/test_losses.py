"""Each loss's formulas against its own numerical derivatives, and against what it declares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_asaga._problem import Hessian, Loss, certify, losses
from tests.core import LOSS_CLASSES, LOSSES, as_problem, example
from tests.reference import LOSSES as FORMULAS
from tests.reference import Reference

N_ROWS, STEP = 203, 1e-5
every_loss = pytest.mark.parametrize("loss", LOSSES)


def one_score_a_row(loss):
    """X is the identity, so each row's scores are coefficients of its own."""
    y = example(loss, shape=(N_ROWS, 20, 3)).y
    reference = Reference(sparse.eye_array(N_ROWS, format="csr"), y, loss, fit_intercept=False)
    problem = as_problem(reference)
    assert_array_equal(problem.design.columns[1:], np.arange(N_ROWS))
    point = problem.new_point(zeros=True)
    point[1:, : problem.n_outputs] = np.random.default_rng(0).normal(
        0, 3, (N_ROWS, problem.n_outputs)
    )
    return reference, problem, point


def slopes_at(problem, point):
    problem.sweep(point, slopes=(slopes := problem.per_row_array("slopes")))
    return slopes


def test_every_loss_is_tested():
    defined = {kind for kind in vars(losses).values() if isinstance(kind, type)}
    concrete = {kind for kind in defined if issubclass(kind, Loss) and not kind.__abstractmethods__}
    assert concrete == {type(make(np.arange(3))) for make in LOSS_CLASSES.values()}


@every_loss
def test_the_value_is_numpys_and_the_slope_is_its_derivative(loss):
    reference, problem, point = one_score_a_row(loss)
    scores, slopes = point[1:, : problem.n_outputs], slopes_at(problem, point)
    values, _ = FORMULAS[loss](scores, reference.y)
    assert values.min() >= 0
    assert_allclose(problem.sweep(point), values.sum(), rtol=1e-13)
    for output, move in enumerate(STEP * np.eye(problem.n_outputs)):
        ahead, behind = (FORMULAS[loss](scores + sign * move, reference.y)[0] for sign in (1, -1))
        assert_allclose(slopes[:, output], (ahead - behind) / (2 * STEP), atol=1e-8)


@every_loss
def test_the_curvature_is_the_slopes_derivative_and_is_as_declared(loss):
    _, problem, point = one_score_a_row(loss)
    move = STEP * (np.arange(problem.width) == 0)
    expected = (slopes_at(problem, point + move) - slopes_at(problem, point - move)) / (2 * STEP)
    curvatures = problem.hessian_diagonal(point)[1:, 0]
    assert_allclose(curvatures, expected[:, 0], atol=1e-8)
    assert curvatures.min() >= 0 and curvatures.max() <= problem.curvature.largest
    n_values = len(set(curvatures))
    kind = (
        Hessian.CONSTANT if n_values == 1 else Hessian.PIECEWISE if n_values < 5 else Hessian.SMOOTH
    )
    assert problem.loss.hessian is kind


@every_loss
def test_the_conjugate_meets_fenchel_and_young_with_equality(loss):
    _, problem, point = one_score_a_row(loss)
    slopes, no_shift = slopes_at(problem, point), np.zeros(problem.width)
    total = problem.sweep(point) + problem.conjugate(slopes, no_shift, 1.0)
    assert_allclose(total, np.sum(slopes * point[1:]), rtol=1e-12)


@every_loss
@pytest.mark.parametrize("scale", [0.0, 0.5, 0.99])
def test_shrunk_slopes_open_a_gap_within_the_shrink_cost(loss, scale):
    _, problem, point = one_score_a_row(loss)
    slopes, sums = slopes_at(problem, point), certify(problem, point).sums
    conjugate = problem.conjugate(slopes, np.zeros(problem.width), scale)
    gap = sums.loss + conjugate - scale * np.sum(slopes * point[1:])
    assert 0 < gap <= (1 - scale) ** 2 * sums.shrink_cost * (1 + 1e-9)


@every_loss
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_the_constant_is_the_best_model_without_features(loss, fit_intercept):
    weights = 1 + np.arange(N_ROWS) % 3
    reference = example(loss, shape=(N_ROWS, 20, 3), weights=weights, fit_intercept=fit_intercept)
    problem = as_problem(reference)
    model = problem.to_model(problem.null_point())
    assert_allclose(reference.objective(*model), weights.mean() * problem.null_value, rtol=1e-12)
    assert_allclose(reference.gradient(*model)[1] * fit_intercept, 0, atol=1e-9)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_loss_that_can_separate_vanishes_as_its_margins_grow(loss):
    reference, problem, point = one_score_a_row(loss)
    scores = point[1:].copy()
    is_right = problem.loss.margins(scores.copy()).reshape(N_ROWS, -1).min(axis=1) >= 0
    values, _ = FORMULAS[loss](1e6 * scores[:, : problem.n_outputs], reference.y)
    assert problem.loss.can_separate
    assert_array_equal(values < 1e-9, is_right)
