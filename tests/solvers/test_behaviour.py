"""One suite that every solver passes."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_asaga._problem import Model, Penalty, Prepared, certify
from sklearn_asaga._problem.linalg.factor import Factor
from sklearn_asaga._problem.optimality.decrement import despite_weak_penalty
from sklearn_asaga._problem.optimality.memories import with_memories
from sklearn_asaga._solvers import SOLVERS, Settings, solve
from sklearn_asaga._solvers.descent.newton import Newton
from sklearn_asaga._solvers.loop import solve_path
from sklearn_asaga._solvers.stochastic.asaga import Asaga
from tests.core import EXACT_SOLVERS, LOSSES, as_problem, example, fit, in_each_variant
from tests.judges import lowest_objective_near

SHAPE = (1700, 100, 10)
WEIGHTS = 0.5 + np.arange(SHAPE[0]) % 3
FACTORS = np.r_[0, 0, np.linspace(0.5, 2, SHAPE[1] - 2)]
SMALL_DENSE = {"dense": True, "shape": (SHAPE[0], 12, 10)}
CASES = {
    "l2": {"l2": 1.0},
    "l1 weighted": {"l1": 3.0, "weights": WEIGHTS},
    "elastic net dense": {"l1": 20.0, "l2": 2.0, **SMALL_DENSE},
    "no penalty": {"fit_intercept": False},
    "softmax": {"loss": "softmax", "l1": 2.0, "l2": 5.0, "weights": WEIGHTS},
    "softmax dense": {"loss": "softmax", "l2": 5.0, **SMALL_DENSE},
    "positive lasso": {"loss": "squared", "l1": 5.0, "positive": True, "factors": FACTORS},
    "hinge": {"loss": "squared_hinge", "l2": 10.0, "factors": FACTORS},
}
every_case = pytest.mark.parametrize("case", CASES)
both_variants = pytest.mark.parametrize("variant", ["tuned", "paper"])


@cache
def problem(case):
    return example(**{"shape": SHAPE, **CASES[case]})


@cache
def optimum(case):
    reference, model = problem(case), fit(problem(case), tol=1e-14).model
    assert reference.residual(*model) < 1e-12
    return reference.objective(*model)


@every_case
@pytest.mark.parametrize("n_threads", [1, 2, 8])
@in_each_variant(EXACT_SOLVERS)
def test_reaches_the_optimum_by_its_own_steps(solver, n_threads, variant, case, monkeypatch):
    monkeypatch.setattr(Newton, "accepts", lambda *_: False)
    reference = problem(case)
    result = fit(reference, n_threads, solver=solver, variant=variant, tol=1e-10, max_iter=5000)
    assert (result.solver, result.n_threads, result.warning) == (solver, n_threads, None)
    assert reference.residual(*result.model) < 1e-9


@every_case
@in_each_variant(SOLVERS)
def test_gap_is_never_below_the_suboptimality(solver, variant, case):
    reference = problem(case)
    for settings in ({"tol": 0, "max_iter": 1}, {"tol": 0, "max_iter": 6}, {"tol": 1e-3}):
        result = fit(reference, solver=solver, variant=variant, **settings)
        objective = reference.objective(*result.model)
        assert_allclose(result.objective, objective, rtol=1e-12)
        assert objective - optimum(case) <= result.gap <= objective * (1 + 1e-9)


@every_case
def test_default_tol_bounds_the_gap_and_the_violation(case):
    reference, result = problem(case), fit(problem(case))
    assert reference.residual(*result.model) <= 1e-4
    assert result.gap <= 1e-4 * result.objective


@both_variants
@pytest.mark.parametrize("n_threads", [1, 2, 8])
@pytest.mark.parametrize("case", ["l2", "softmax", "elastic net dense"])
def test_hogwild_floor_shrinks_with_its_step(case, n_threads, variant):
    settings = {"solver": "hogwild", "variant": variant, "tol": 0, "max_iter": 60}
    high, low = (
        fit(problem(case), n_threads, step_size=step, **settings).objective - optimum(case)
        for step in (0.5, 0.02)
    )
    assert 0 < low < high / 4


@both_variants
def test_hogwild_stops_on_its_plateau_and_says_so(variant):
    result = fit(problem("l2"), solver="hogwild", variant=variant)
    assert result.n_iter < 200
    assert "stopped improving" in result.warning


@in_each_variant(SOLVERS)
def test_a_seed_fixes_every_bit_and_tol_zero_runs_every_epoch(solver, variant):
    settings = {"solver": solver, "variant": variant, "tol": 0, "max_iter": 3}
    first, again, other = (fit(problem("l2"), seed=seed, **settings) for seed in (1, 1, 2))
    assert_array_equal(first.model.coef, again.model.coef)
    assert (first.model.coef != other.model.coef).any()
    assert (first.n_iter, first.warning) == (3, None)
    assert_array_equal(first.history["epoch"], [1, 2, 3])


@in_each_variant(SOLVERS)
@pytest.mark.parametrize("case", ["l2", "positive lasso"])
def test_a_huge_step_leaves_a_finite_model_and_is_named(case, solver, variant):
    result = fit(
        problem(case), solver=solver, variant=variant, step_size=1e9, max_iter=20, tol=1e-9
    )
    assert np.isfinite(result.model.coef).all()
    assert np.isfinite(result.gap)
    assert "step_size=1e+09" in result.warning


@pytest.mark.parametrize("solver", EXACT_SOLVERS)
def test_a_tol_below_rounding_stops_at_rounding(solver):
    result = fit(problem("l1 weighted"), solver=solver, tol=1e-300)
    assert result.warning is None
    assert problem("l1 weighted").residual(*result.model) < 1e-13


@in_each_variant(EXACT_SOLVERS)
def test_a_path_solves_each_penalty(solver, variant):
    reference, strengths = problem("l1 weighted"), [1e4, 10.0, 5.0, 2.0]
    own, settings = as_problem(reference), Settings(solver, variant, tol=1e-9)
    path = solve_path(
        Prepared(own.design), own.loss, [Penalty(l1=l1) for l1 in strengths], settings
    )
    for l1, result in zip(strengths, path, strict=True):
        assert replace(reference, l1=l1).residual(*result.model) < 1e-8


@pytest.mark.parametrize("solver", EXACT_SOLVERS)
def test_a_terrible_start_is_left_behind(solver):
    reference = problem("l2")
    start = Model(np.full((1, SHAPE[1]), 1e8), np.array([-1e8]))
    result = fit(reference, start=start, solver=solver, tol=1e-9)
    assert reference.residual(*result.model) < 1e-8


def test_epoch_size_sets_how_often_kromagnon_takes_a_snapshot():
    def passes(epoch_size):
        seen = []
        settings = Settings("kromagnon", "paper", tol=0, max_iter=4, epoch_size=epoch_size)
        solve(as_problem(problem("l2")), settings, on_epoch=lambda at: seen.append(at.passes))
        return seen[-1]

    assert_allclose([passes(None), passes(SHAPE[0] // 2)], [4 + 2, 4 + 8])


@pytest.mark.parametrize("solver", EXACT_SOLVERS)
def test_a_penalty_that_leaves_almost_the_null_model(solver):
    # The gradient at zero is far above tol, yet following it gains next to nothing.
    reference = example(shape=SHAPE, l2=1e7)
    for seed in range(10):
        result = fit(reference, solver=solver, tol=1e-5, seed=seed)
        assert result.warning is None
        assert reference.residual(*result.model) <= 1e-5


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize(("l1", "l2"), [(0, 0.1), (0.01, 0.1), (0.5, 0)])
@pytest.mark.parametrize("loss", LOSSES)
def test_the_memories_give_a_true_gap_and_at_times_a_far_smaller_one(loss, l1, l2, fit_intercept):
    reference = example(
        loss, shape=SHAPE, l1=l1, l2=l2, weights=WEIGHTS, fit_intercept=fit_intercept
    )
    lowest = lowest_objective_near(reference, *fit(reference, tol=1e-10).model)
    objective, shares = as_problem(reference), []
    method = Asaga(objective, Settings())
    method.start()
    for _ in range(10):
        method.advance()
        own = certify(objective, method.point())
        gap = with_memories(own, method.memory).gap
        assert reference.objective(*objective.to_model(own.point)) - lowest <= WEIGHTS.mean() * gap
        shares.append(gap / own.gap)
    assert max(shares) <= 1
    assert min(shares) < 0.5


@pytest.mark.parametrize("n_threads", [1, 2])
@pytest.mark.parametrize("loss", ["logistic", "squared_hinge", "squared"])
def test_a_very_weak_ridge_on_wide_rows(loss, n_threads):
    reference = example(loss, shape=(500, 8000, 60), l2=1e-6)
    result = fit(reference, n_threads)
    assert result.warning is None
    assert result.n_iter < (40 if n_threads == 1 else 100)
    assert result.objective <= (1 + 1e-4) * lowest_objective_near(reference, *result.model)


def test_no_hessian_is_factorised_for_a_bound_that_cannot_help(monkeypatch):
    reference = example("softmax", shape=(300, 40, 5), l1=1.0)
    objective = as_problem(reference)
    here = certify(objective, objective.to_point(fit(reference, tol=1e-3).model))
    assert 1e-12 * here.value < here.gap < objective.penalty_value(here.point)
    monkeypatch.delattr(Factor, "at")
    assert despite_weak_penalty(here, 1e-12) is here
