"""Each loss's formulas against its own numerical derivatives, and against what it declares."""

from dataclasses import replace
from decimal import Decimal, localcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, sparse

from sklearn_asaga import _problem
from sklearn_asaga._problem import Hessian, Loss, certify
from sklearn_asaga._solvers import Settings, solve
from sklearn_asaga._solvers.stochastic.step_control import column_scales
from tests.core import ALL_LOSSES, as_problem, example, loss_of
from tests.reference import LOSSES as FORMULAS
from tests.reference import POWERS, Reference, amounts

N_ROWS, STEP = 203, 1e-5
every_loss = pytest.mark.parametrize("loss", ALL_LOSSES)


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


def with_offsets(reference):
    shape = len(reference.y), 5 if reference.loss == "softmax" else 1
    return replace(reference, offsets=np.random.default_rng(1).normal(1, 2, shape).squeeze())


def slopes_at(problem, point):
    problem.sweep(point, slopes=(slopes := problem.per_row_array("slopes")))
    return slopes


def weights_of(problem):
    """Under a log link, the rows are restated with weights of their own."""
    weights = problem.design.source.weights
    return 1.0 if weights is None else weights[:, None]


def test_every_loss_is_tested():
    defined = {kind for kind in vars(_problem).values() if isinstance(kind, type)}
    concrete = {kind for kind in defined if issubclass(kind, Loss) and not kind.__abstractmethods__}
    concrete.remove(_problem.Clipped)  # see test_clipped.py
    assert concrete == {type(loss_of(example(loss, shape=(20, 5, 2)))) for loss in ALL_LOSSES}


@every_loss
def test_the_value_is_numpys_and_the_slope_is_its_derivative(loss):
    reference, problem, point = one_score_a_row(loss)
    scores, slopes = point[1:, : problem.n_outputs], slopes_at(problem, point)
    values, _ = FORMULAS[loss](scores, reference.y)
    assert values.min() >= 0
    assert_allclose(problem.design.unit * problem.sweep(point), values.sum(), rtol=1e-13)
    slopes *= problem.design.unit * weights_of(problem)
    for output, move in enumerate(STEP * np.eye(problem.n_outputs)):
        ahead, behind = (FORMULAS[loss](scores + sign * move, reference.y)[0] for sign in (1, -1))
        assert_allclose(slopes[:, output], (ahead - behind) / (2 * STEP), atol=1e-8)


@every_loss
def test_the_curvature_is_the_slopes_derivative_and_is_as_declared(loss):
    _, problem, point = one_score_a_row(loss)
    move = STEP * (np.arange(problem.width) == 0)
    expected = (slopes_at(problem, point + move) - slopes_at(problem, point - move)) / (2 * STEP)
    curvatures = problem.hessian_diagonal(point)[1:, 0]
    assert_allclose(curvatures, (expected * weights_of(problem))[:, 0], atol=1e-8)
    assert curvatures.min() >= 0
    assert (curvatures.max() <= problem.curvature.largest) == problem.curvature.is_bounded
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
    assert_allclose(total, np.sum(weights_of(problem) * slopes * point[1:]), rtol=1e-12)


@every_loss
@pytest.mark.parametrize("scale", [0.0, 0.5, 0.99])
def test_shrunk_slopes_open_a_gap_within_the_shrink_cost(loss, scale):
    _, problem, point = one_score_a_row(loss)
    slopes, sums = slopes_at(problem, point), certify(problem, point).sums
    conjugate = problem.conjugate(slopes, np.zeros(problem.width), scale)
    gap = sums.loss + conjugate - scale * np.sum(weights_of(problem) * slopes * point[1:])
    assert 0 < gap <= (1 - scale) ** 2 * sums.shrink_cost * (1 + 1e-9)


@every_loss
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("has_offsets", [False, True])
def test_the_constant_is_the_best_model_without_features(loss, fit_intercept, has_offsets):
    weights = 1 + np.arange(N_ROWS) % 3
    reference = example(loss, shape=(N_ROWS, 20, 3), weights=weights, fit_intercept=fit_intercept)
    problem = as_problem(reference := with_offsets(reference) if has_offsets else reference)
    model = problem.to_model(problem.null_point())
    assert_allclose(
        reference.objective(*model), problem.design.unit * problem.null_value, rtol=1e-12
    )
    assert_allclose(reference.gradient(*model)[1] * fit_intercept, 0, atol=1e-9)


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_a_loss_that_can_separate_vanishes_as_its_margins_grow(loss):
    reference, problem, point = one_score_a_row(loss)
    scores = point[1:].copy()
    is_right = problem.loss.margins(scores.copy()).reshape(N_ROWS, -1).min(axis=1) >= 0
    values, _ = FORMULAS[loss](1e6 * scores[:, : problem.n_outputs], reference.y)
    assert problem.loss.can_separate
    assert_array_equal(values < 1e-9, is_right)


@every_loss
def test_an_offset_is_the_same_as_a_move_of_the_scores(loss):
    reference, problem, point = one_score_a_row(loss)
    shifted = as_problem(reference := with_offsets(reference))
    value = reference.objective(point[1:, : problem.n_outputs].T)
    assert_allclose(shifted.design.unit * shifted.sweep(point), value, rtol=1e-12)
    slopes = slopes_at(shifted, point)
    total = shifted.sweep(point) + shifted.conjugate(slopes, np.zeros(shifted.width), 1.0)
    assert_allclose(total, np.sum(weights_of(shifted) * slopes * point[1:]), rtol=1e-11)


def one_row(y, power):
    sums = _problem.RateSums.of(np.ones(1), None, None, power)
    loss = _problem.Tweedie(np.ones(1), None, power, sums).with_targets([y], [0.0])
    design = _problem.Design(np.ones((1, 1)), fit_intercept=False)
    return _problem.LocalObjective(design, loss, _problem.Penalty())


@pytest.mark.parametrize("power", [1, 1 + 1e-9, 1.01, 1.5, 1.99, 2 - 1e-9, 2])
def test_tweedie_keeps_its_digits_near_the_target_and_far_from_it(power):
    problem = one_row(1.0, power)
    with localcontext(prec=80):
        rates = [rate for rate in (2 - Decimal(power), 1 - Decimal(power)) if rate]
        for miss in np.outer([1, -1], [1e-9, 1e-4, 0.3, 0.4, 0.7, 3, 40]).ravel():
            point, moves = np.array([[0.0], [miss]]), [rate * Decimal(miss) for rate in rates]
            exact = sum((x.exp() - 1 - x) / abs(rate) for x, rate in zip(moves, rates))
            assert problem.sweep(point) == pytest.approx(float(exact), rel=1e-13, abs=0)


@pytest.mark.parametrize(
    ("y", "power", "slope"), [(1, 1, -1.001), (1, 2, 1.001), (0, 1, -1e-9), (0, 1.5, -1e-9)]
)
def test_a_slope_that_tweedie_cannot_have_has_an_infinite_conjugate(y, power, slope):
    assert one_row(y, power).conjugate(np.array([[slope]]), np.zeros(1), 1.0) == np.inf


@pytest.mark.parametrize("loss", POWERS)
@pytest.mark.parametrize("step", [0.01, 1.0, 1e4])
def test_a_step_under_a_log_link_is_the_implicit_one_or_falls_short_of_it(loss, step):
    """Each row has a column of its own, so a first epoch of Hogwild takes one step on each."""
    rng = np.random.default_rng(0)
    y, offsets = amounts(rng.normal(0, 4, N_ROWS), loss, rng), rng.normal(0, 15, N_ROWS)
    X = sparse.eye_array(N_ROWS, format="csr")
    reference = Reference(X, y, loss, fit_intercept=False, offsets=offsets)
    problem, seen = as_problem(reference), []
    settings = Settings("hogwild", step_size=step, tol=0, max_iter=2)
    solve(problem, settings, on_epoch=lambda progress: seen.append(progress.model().coef[0]))
    reaches = step * column_scales(problem)[1:] / problem.design.unit

    def exact(row):
        def excess(move):
            score = np.array([[offsets[row] + move]])
            return move + reaches[row] * FORMULAS[loss](score, y[[row]])[1].item()

        return optimize.brentq(excess, -200, 200, xtol=1e-300, maxiter=2000)

    moves = np.array([exact(row) for row in range(N_ROWS)])
    is_felt = np.abs(moves) > 1e-9
    shares = seen[0][is_felt] / moves[is_felt]
    assert shares.min() > 0.15 and shares.max() < 1 + 1e-4
    assert_allclose(seen[0][abs(moves) > 10], moves[abs(moves) > 10], rtol=1e-4)
