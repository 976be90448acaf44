"""The sweep of random problems judges fairly. Nothing here asserts a speed."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.sweep import problems


@pytest.mark.parametrize("model", sorted(set(problems.MODELS)))
@pytest.mark.parametrize("seed", range(3))
def test_its_objective_is_the_one_that_both_libraries_minimise(model, seed, monkeypatch):
    monkeypatch.setattr(problems, "ROWS", (300, 400))
    monkeypatch.setattr(problems, "INVERSE_STRENGTHS", (0.1, 1))
    monkeypatch.setattr(problems, "KINDS", [problems.one_hot])
    monkeypatch.setattr(problems, "MODELS", [model])
    problem = problems.Problem.drawn(seed)
    if problem.weights is not None:  # scikit-learn's saga diverges under very unequal ones
        problem = replace(problem, weights=np.clip(problem.weights, 0.5, 1.5))
    data = problem.X, problem.y, problem.weights
    ours = problem.objective(problem.ours().fit(*data))
    theirs = [
        problem.objective(peer.set_params(tol=1e-6).fit(*data)) for _, peer in problem.peers()
    ]
    # LIBLINEAR penalises the intercept.
    assert 1 - 1e-4 <= min(theirs) / ours <= 1 + (0.2 if model[0] == "LinearSVC" else 1e-2)


def test_every_kind_of_problem_is_drawn(monkeypatch):
    monkeypatch.setattr(problems, "ROWS", (50, 60))
    drawn = [problems.Problem.drawn(seed) for seed in range(60)]
    assert len({each.kind for each in drawn}) == len(problems.KINDS)
    assert len({each.model for each in drawn}) == len(set(problems.MODELS))
    assert all(np.isfinite(each.y).all() for each in drawn)


@pytest.mark.parametrize(("limit", "is_out_of_time"), [("60", False), ("0.02", True)])
def test_the_command_prints_its_tables(limit, is_out_of_time):
    command = [sys.executable, "-m", "benchmarks.sweep", "1" if is_out_of_time else "296"]
    done = subprocess.run(
        [*command, "--limit", limit], cwd=Path(__file__).parents[1], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    assert ("(no certificate)" in done.stdout) == is_out_of_time
    assert "| Model | Fits |" in done.stdout
