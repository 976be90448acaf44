"""The bad candidates of a search over `step_size` end soon, and say which way they are wrong."""

import re
from functools import cache

import pytest

from sklearn_asaga._solvers import SOLVERS, Settings, solve
from tests.core import EXACT_SOLVERS, as_problem, example, fit, in_each_variant

PUBLISHED = [solver for solver in SOLVERS if solver != "sync-saga"]
every_published_solver = pytest.mark.parametrize("solver", PUBLISHED)


@cache
def problem(loss="logistic"):
    return example(loss, shape=(1500, 200, 10), l2=1.0)


def verdicts(result):
    return re.findall("too large|too small", result.warning)


@every_published_solver
@pytest.mark.parametrize("step", [10, 30])
@pytest.mark.parametrize("loss", ["logistic", "squared_hinge"])
def test_a_step_that_oscillates_ends_with_the_best_model_seen(loss, step, solver):
    seen, objective = [], as_problem(problem(loss))
    settings = Settings(solver, "paper", step_size=step)
    result = solve(objective, settings, on_epoch=lambda at: seen.append(at.objective))
    assert result.n_iter <= 100
    assert verdicts(result) == ["too large"]
    value = problem(loss).objective(*result.model)
    assert not any(each < value * (1 - 1e-9) for each in [*seen, objective.null_value])


@pytest.mark.parametrize("solver", ["kromagnon", "ahsvrg", "hogwild", "sacd"])
def test_a_tuned_step_that_oscillates_ends(solver):
    result = fit(problem(), solver=solver, step_size=1e6)
    assert result.n_iter <= 100
    assert verdicts(result) == ["too large"]


@in_each_variant(SOLVERS)
def test_a_step_that_moves_nothing_ends(solver, variant):
    result = fit(problem(), solver=solver, variant=variant, step_size=1e-14)
    assert result.n_iter <= 100
    assert verdicts(result) == ["too small"]


@in_each_variant(SOLVERS)
def test_a_slow_step_gets_all_its_epochs(solver, variant):
    result = fit(problem(), solver=solver, variant=variant, step_size=1e-6, max_iter=250)
    assert result.n_iter == 250
    assert verdicts(result) == ["too small"]


@pytest.mark.parametrize("solver", [solver for solver in PUBLISHED if solver in EXACT_SOLVERS])
def test_a_slow_step_arrives(solver):
    result = fit(problem(), solver=solver, variant="paper", step_size=0.003, max_iter=20_000)
    assert result.warning is None
    assert result.n_iter > 150


@every_published_solver
@pytest.mark.parametrize("step", [1e-14, 6])
def test_tol_zero_spends_max_iter(step, solver):
    result = fit(problem(), solver=solver, variant="paper", step_size=step, tol=0, max_iter=120)
    assert (result.n_iter, result.warning) == (120, None)
