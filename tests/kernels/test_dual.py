"""The step of dual coordinate ascent, against its formula in plain Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem import LocalObjective, Logistic, certify
from sklearn_asaga._problem.optimality.group import certify_group
from tests.core import as_problem, example


@pytest.mark.parametrize("loss", ["squared", "squared_hinge"])
@pytest.mark.parametrize("relaxation", [1.0, 1.5])
def test_steps_follow_their_formula(loss, relaxation):
    rng = np.random.default_rng(0)
    reference = example(loss, shape=(200, 60, 5), l2=0.1, weights=rng.lognormal(size=200))
    objective = as_problem(reference)
    design, targets = objective.design, objective.loss.targets
    rows = np.c_[np.ones(200), reference.X.toarray()[:, design.columns[1:]]]
    rows[:, : len(design.centres)] -= design.centres
    reach, coef, slopes = (
        rng.uniform(1, 10, design.n_slots),
        np.zeros(design.n_slots),
        np.zeros(200),
    )
    found = coef.copy(), slopes.copy()
    for key in range(3):
        order = np.arange(200)
        kernels.ascend_dual(objective.compiled, *found, reach, relaxation, order, key, False)
        assert sorted(order) == list(range(200)) != list(order)
        for i in order:
            weight, score, y = design.source.weights[i], rows[i] @ coef, targets[i]
            q = weight * rows[i] ** 2 @ reach / relaxation
            if loss == "squared":
                new = (score + q * slopes[i] - y) / (1 + q)
            else:
                new = -2 * y * max(0, 1 - y * (score + q * slopes[i])) / (1 + 2 * q)
            coef -= weight * (new - slopes[i]) * reach * rows[i]
            slopes[i] = new
    assert_allclose(found[0], coef, atol=1e-10)
    assert_allclose(found[1], slopes, atol=1e-10)

    before, order = found[1].copy(), np.arange(200)
    n_kept, _ = kernels.ascend_dual(objective.compiled, *found, reach, relaxation, order, 3, True)
    assert sorted(order[:n_kept]) == np.flatnonzero((before != 0) | (found[1] != 0)).tolist()


def group_example():
    rng = np.random.default_rng(0)
    reference = example("squared", shape=(200, 60, 5), l2=0.5, weights=rng.lognormal(size=200))
    objective = as_problem(reference)
    design = objective.design
    rows = np.c_[np.ones(200), reference.X.toarray()[:, design.columns[1:]]]
    rows[:, : len(design.centres)] -= design.centres
    return objective, rows, rng


def test_a_groups_steps_end_at_each_targets_own_ridge():
    objective, rows, rng = group_example()
    rows[:, 0], weights, size = 0.3, objective.design.source.weights[:, None], kernels.GROUP_SIZE
    targets = rng.normal(size=(200, size)).astype(np.float32)
    coef, slopes = np.zeros((rows.shape[1], size), np.float32), np.zeros_like(targets)
    for key in range(200):
        variances, values = kernels.ascend_group(
            objective.compiled, coef, slopes, targets, key, 0.3, 1.2
        )
    l2 = objective.penalty.l2
    hessian = rows.T @ (weights * rows) + l2 * np.eye(len(coef))
    expected = np.linalg.solve(hessian, rows.T @ (weights * targets))
    assert_allclose(coef, expected, atol=1e-4)
    assert_allclose(slopes, rows @ expected - targets, atol=1e-4)
    least = np.sum(weights * (rows @ expected - targets) ** 2, 0) + l2 * np.sum(expected**2, 0)
    assert_allclose(values, least / 2, rtol=1e-4)
    assert variances.max() < 1e-8


def test_a_groups_certificates_are_those_of_each_target():
    objective, rows, rng = group_example()
    coef = rng.normal(size=(rows.shape[1], kernels.GROUP_SIZE)).astype(np.float32)
    objectives = [
        LocalObjective(objective.design, Logistic(rng.random(200) < 0.3), objective.given_penalty)
        for _ in range(5)
    ]
    for own, each, found in zip(coef.T, objectives, certify_group(objectives, coef, 0.3)):
        expected = certify(each, (own * np.r_[0.3, np.ones(len(own) - 1)])[:, None])
        assert_allclose(found.point, expected.point, atol=1e-10)
        for name in ("value", "gap", "expected_gap", "violation"):
            assert getattr(found, name) == pytest.approx(getattr(expected, name), rel=1e-10)
