"""Which method runs."""

import re
from pathlib import Path

import dask
import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import load_breast_cancer

from sklearn_asaga import Lasso, LinearRegression, LogisticRegression, Ridge
from sklearn_asaga._solvers import policy
from tests.cluster.shards import sharded
from tests.core import LOSSES, example, fit
from tests.reference import matrix_b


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


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((2000, 20, None), ["direct", "direct", "gram", "newton"]),
        ((2000, 400, None), ["direct", "direct", "gram", "lbfgs"]),
        ((60, 1000, None), ["direct", "direct", "newton", "newton"]),
        ((20_000, 50, 5), ["direct", "direct", "gram", "sync-saga"]),
        ((20_000, 5000, 10), ["cg", "sync-saga", "sync-saga", "sync-saga"]),
    ],
)
def test_the_method_of_each_estimator_on_a_grid_of_shapes(shape, expected):
    (n_rows, n_columns, per_row), rng = shape, np.random.default_rng(0)
    X = rng.standard_normal((n_rows, per_row or n_columns)) / (per_row or n_columns) ** 0.5
    if per_row:
        cells = np.arange(n_rows).repeat(per_row), rng.integers(n_columns, size=X.size)
        X = sparse.csr_array((X.ravel(), cells), (n_rows, n_columns))
    y = rng.logistic(X @ rng.standard_normal(n_columns)) > 0
    models = LinearRegression(), Ridge(), Lasso(alpha=0.1 / n_rows), LogisticRegression()
    assert [model.set_params(n_jobs=1).fit(X, y).solver_ for model in models] == expected


@pytest.mark.parametrize("l1", [0.0, 1.0])
@pytest.mark.parametrize("loss", LOSSES)
def test_newton_can_run_from_the_start(loss, l1, monkeypatch):
    monkeypatch.setattr(policy, "NAMED", [policy.Newton])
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


def test_the_manual_shows_the_tables():
    page = (Path(__file__).parents[2] / "doc" / "design.md").read_text()
    section = page[page.index('## How `"auto"` chooses') : page.index("### When Newton")]
    shown = re.findall(r'^\| (.*?) \| `"([\w-]+)"`', section, re.M)
    assert shown == [
        (row.when, row.solver if isinstance(row, policy.AtOnce) else row.method.name)
        for row in policy.STARTS + policy.HAND_OVERS + policy.SHARD_STARTS + policy.SHARD_HAND_OVERS
    ]
