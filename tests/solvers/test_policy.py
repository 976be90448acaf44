"""Which method runs, and that a new one needs only its class and a rule."""

import re
from pathlib import Path

import dask
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

from sklearn_asaga import LogisticRegression
from sklearn_asaga._solvers import policy
from tests.cluster.shards import sharded
from tests.core import LOSSES, example, fit
from tests.reference import Reference, matrix_b


@pytest.mark.parametrize(
    ("shape", "l1", "expected"),
    [
        ((100, 400, 30), 0.9, "sacd"),
        ((100, 400, 30), 0.1, "sync-saga"),
        ((100, 400, 30), 0.0, "sync-saga"),
        ((1700, 100, 10), 0.1, "sync-saga"),
        ((150, 10, 5), 0.0, "newton"),
    ],
)
def test_auto_goes_by_the_shape_and_the_penalty(shape, l1, expected):
    result = fit(example(shape=shape, l1=l1, l2=0.1))
    assert result.solver == expected
    assert set(result.history["newton"]) == {expected == "newton"}


@pytest.mark.parametrize("l1", [0.0, 1.0])
@pytest.mark.parametrize("loss", LOSSES)
def test_newton_can_run_from_the_start(loss, l1, monkeypatch):
    monkeypatch.setattr(policy, "RULES", [policy.Rule(policy.Newton)])
    reference = example(loss, shape=(1000, 40, 5), l1=l1, l2=0.1)
    result = fit(reference, solver="newton", tol=1e-10)
    assert result.history["newton"].all()
    assert result.n_iter < 15
    assert reference.residual(*result.model) < 1e-10


def test_a_named_solver_is_replaced_only_if_it_would_not_arrive():
    X, y = load_breast_cancer(return_X_y=True)
    X = X / X.std(axis=0)
    aliased, named, hurried = (
        LogisticRegression(tol=1e-9, random_state=0, **options).fit(np.tile(X, (5, 1)), [*y] * 5)
        for options in [
            {"solver": "saga"},
            {"solver": "asaga"},
            {"solver": "asaga", "max_iter": 25},
        ]
    )
    assert [each.solver_ for each in (aliased, named, hurried)] == ["newton", "asaga", "newton"]
    assert not aliased.history_["newton"][0] and aliased.history_["newton"][-1]
    assert not named.history_["newton"].any()


@pytest.mark.parametrize(("n_features", "expected"), [(20, "newton"), (1500, "lbfgs")])
def test_solver_names_what_ran_on_shards(n_features, expected):
    X, y = matrix_b(2000, n_features)
    with dask.config.set(scheduler="synchronous"):
        assert LogisticRegression().fit(sharded(X), y).solver_ == expected


@pytest.mark.parametrize("on_shards", [False, True])
def test_the_method_in_the_manual_runs_wherever_the_rows_lie(on_shards, monkeypatch):
    page = (Path(__file__).parents[2] / "doc" / "contributing.md").read_text()
    method_file, policy_line = re.findall(r"```python\n(.*?)```", page, re.S)
    names = {"__package__": "sklearn_asaga._solvers.descent", "Rule": policy.Rule}
    exec(method_file, names)
    (rule,) = eval(policy_line, names)
    monkeypatch.setattr(policy, "RULES", [*policy.RULES, rule])

    X, y = matrix_b(500, 20)
    with dask.config.set(scheduler="synchronous"):
        model = LogisticRegression(alpha=2000, tol=1e-8).fit(sharded(X) if on_shards else X, y)
    assert model.solver_ == "gradient"
    assert Reference(X, y, l2=2000).residual(model.coef_, model.intercept_) < 1e-8
