"""The step of dual coordinate ascent, against its formula in plain Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from sklearn_asaga._kernels import kernels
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
