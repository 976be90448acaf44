"""One search over the steps of several solvers: fair, quiet, and read solver by solver."""

import numpy as np
import pandas as pd
import pytest
from sklearn import config_context
from sklearn.base import clone

from sklearn_asaga import LassoCV, LogisticRegression, Ridge
from sklearn_asaga._solvers import Settings, solve
from sklearn_asaga.diagnostics import (
    StepSizeDisplay,
    best_step_size,
    search_step_sizes,
    step_size_grid,
    step_size_table,
)
from tests.core import as_problem
from tests.reference import Reference

PUBLISHED = LogisticRegression(variant="paper")


def passes_made(data, seed, solver, max_iter, **settings):
    seen, settings = [], Settings(solver, "paper", tol=0, max_iter=max_iter, seed=seed, **settings)
    solve(as_problem(Reference(*data, l2=1.0)), settings, on_epoch=seen.append)
    return seen[-1].passes


@pytest.mark.parametrize(
    ("n_passes", "epoch_size", "expected"), [(12, None, 12), (10, None, 9), (12, 1000, 12)]
)
def test_no_solver_gets_more_passes_than_another(data, n_passes, epoch_size, expected):
    model = clone(PUBLISHED).set_params(epoch_size=epoch_size)
    found = search_step_sizes(model, *data, step_sizes=[0.1], n_passes=n_passes).cv_results_
    passes = [
        passes_made(data, 0, each["solver"], each["max_iter"], epoch_size=epoch_size)
        for each in found["params"]
    ]
    assert passes == [n_passes, expected, n_passes]


def test_ahsvrg_gets_its_passes_on_average(data):
    search = search_step_sizes(PUBLISHED, *data, solvers=["ahsvrg"], step_sizes=[0.1], n_passes=11)
    epochs = search.best_params_["max_iter"]
    passes = [passes_made(data, seed, "ahsvrg", epochs) for seed in range(60)]
    assert np.mean(passes) == pytest.approx(11, abs=0.6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("routing", [False, True])
def test_the_table_has_each_solvers_lowest_objective(data, routing):
    weights, steps = 1.0 + np.arange(len(data[1])) % 3, [0.01, 0.1, 0.3, 1.0, 10.0]
    with config_context(enable_metadata_routing=routing):
        search = search_step_sizes(PUBLISHED, *data, step_sizes=steps, sample_weight=weights)
    table = step_size_table(search)
    assert table.solver == ["asaga", "kromagnon", "hogwild"]
    reference = Reference(*data, l2=1.0, weights=weights)
    for row in pd.DataFrame(table).itertuples():
        model = clone(PUBLISHED).set_params(tol=0, random_state=0, **row.params)
        fits = (model.set_params(step_size=step).fit(*data, weights) for step in steps)
        values = [reference.objective(fit.coef_, fit.intercept_) for fit in fits]
        assert row.step_size == steps[np.argmin(values)] == best_step_size(search, row.solver)
        assert row.score == pytest.approx(-min(values) / weights.sum(), rel=1e-12)
        assert f"{row.solver} {row.step_size:g} " in " ".join(repr(table).split())
    assert table.step_size[2] < table.step_size[0]


@pytest.mark.filterwarnings("error")
def test_steps_that_overflow_are_quiet(data):
    search = search_step_sizes(Ridge(variant="paper"), *data, step_sizes=[0.001, 0.1, 1e6])
    assert step_size_table(search).step_size == [0.1] * 3
    assert step_size_table(search).diverged == [[1e6]] * 3
    assert search.cv_results_["mean_test_score"][2::3].tolist() == [-np.inf] * 3
    ax = StepSizeDisplay.from_estimator(search).ax_
    crosses = [line.get_xdata() for line in ax.lines if line.get_marker() == "X"]
    assert np.concatenate(crosses).tolist() == [1e6] * 3
    assert "diverged" in ax.get_legend_handles_labels()[1]


def test_the_search_takes_the_papers_grid(data):
    search = search_step_sizes(PUBLISHED, *data, solvers=["asaga"], step_sizes=step_size_grid())
    assert search.cv_results_["param_step_size"].tolist() == step_size_grid()["step_size"]


def test_a_solver_on_the_edge_is_named_even_if_another_wins(data):
    search = search_step_sizes(PUBLISHED, *data, step_sizes=[0.1, 0.3, 1.0, 30.0])
    assert step_size_table(search).note == ["", "", "try shorter"]
    with pytest.warns(UserWarning, match="of 'hogwild', 0.1, lies on the edge"):
        assert best_step_size(search) == search.best_params_["step_size"]
    with pytest.raises(ValueError, match="solver must be 'asaga' or 'kromagnon' or 'hogwild'"):
        best_step_size(search, "sacd")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"solvers": "asaga"}, "solvers must be a non-empty list"),
        ({"solvers": ["lbfgs"]}, "solvers must be a non-empty list"),
        ({"step_sizes": [0.1, -1]}, "step_sizes must be"),
        ({"n_passes": 0}, "n_passes must be"),
        ({"n_passes": 1}, "an epoch of 'kromagnon' makes 2"),
    ],
)
def test_bad_arguments_are_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        search_step_sizes(PUBLISHED, *data, **options)


def test_many_penalties_are_refused(data):
    with pytest.raises(TypeError, match="Pass a Lasso instead"):
        search_step_sizes(LassoCV(), *data)
