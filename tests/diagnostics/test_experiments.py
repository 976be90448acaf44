import pickle
import sys
import time

import numpy as np
import pytest
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline

from sklearn_asaga import Lasso, LassoCV, LogisticRegression, Ridge
from sklearn_asaga._problem import LocalObjective
from sklearn_asaga.diagnostics import (
    ConvergenceDisplay,
    _progress,
    overlap_curve,
    problem_constants,
    speedup_curve,
    suboptimality_curves,
)
from sklearn_asaga.diagnostics._experiment import Run
from tests.reference import Reference, matrix_b

EXPERIMENTS = [problem_constants, suboptimality_curves, speedup_curve, overlap_curve]


def published(**params):
    return LogisticRegression(**{"solver": "asaga", "variant": "paper", "random_state": 0} | params)


def test_all_but_hogwild_reach_the_optimum(data, optimum):
    curves = suboptimality_curves(LogisticRegression(random_state=0), *data)
    assert set(curves) == {"asaga", "kromagnon", "ahsvrg", "hogwild", "sacd"}
    for name, curve in curves.items():
        assert curve.optimum == pytest.approx(optimum, abs=1e-13)
        assert (curve.suboptimality[-1] <= 1e-10) == (name != "hogwild")
        assert (curve.suboptimality[:-1] > 1e-10).all()
        assert (np.diff(curve.seconds) > 0).all()


def test_a_curve_is_what_fits_of_that_length_reach(data, optimum):
    (curve,) = suboptimality_curves(published(), *data, solvers="asaga", max_epochs=4).values()
    assert curve.passes.tolist() == [0, 1, 2, 3, 4]
    assert curve.suboptimality[0] == pytest.approx(np.log(2) - optimum)
    for epochs in (1, 4):
        model = published(tol=0, max_iter=epochs).fit(*data)
        reached = Reference(*data, l2=1.0).objective(model.coef_, model.intercept_) / 2000
        assert curve.suboptimality[epochs] == pytest.approx(reached - optimum)


def test_weights_count_as_repeated_rows(data):
    (X, y), weights = data, np.arange(2000) % 3
    rows = np.repeat(np.arange(2000), weights)
    weighted = suboptimality_curves(Ridge(), X, y, solvers=["asaga"], sample_weight=weights)
    repeated = suboptimality_curves(Ridge(), X[rows], y[rows], solvers=["asaga"])
    assert weighted["asaga"].optimum == pytest.approx(repeated["asaga"].optimum, rel=1e-11)


def test_passes_count_full_gradients(data):
    curves = suboptimality_curves(published(), *data, solvers=["kromagnon"], max_epochs=4)
    assert curves["kromagnon"].passes.tolist() == [0, 2, 3, 5, 6]


def test_evaluation_is_off_the_clock(data, optimum, monkeypatch):
    real_clock, real_objective, spent = time.perf_counter, LocalObjective.value_of, [0.0]

    def slow_objective(problem, model):
        spent[0] += 1000
        return real_objective(problem, model)

    monkeypatch.setattr(time, "perf_counter", lambda: real_clock() + spent[0])
    monkeypatch.setattr(LocalObjective, "value_of", slow_objective)
    curves = suboptimality_curves(published(), *data, solvers=["asaga"], optimum=optimum)
    assert spent[0] > 3000
    assert curves["asaga"].seconds[-1] < 1000


@pytest.mark.parametrize("step_size", [30.0, 1e200])
def test_divergence_ends_a_curve_at_infinity(data, step_size):
    solvers = {"long": {"solver": "asaga", "variant": "paper", "step_size": step_size}}
    assert suboptimality_curves(Ridge(), *data, solvers=solvers)["long"].suboptimality[-1] == np.inf


def test_each_curve_has_its_own_threads(data):
    curves = suboptimality_curves(published(), *data, solvers={"a": {}, "b": {"n_jobs": 2}})
    assert [curve.n_threads for curve in curves.values()] == [1, 2]


def test_cost_is_interpolated_in_the_logarithm():
    run = Run(np.array([0, 1.0, 5.0]), np.array([0, 2.0, 3.0]), 7 + np.array([1, 1e-2, 1e-6]), 1)
    assert run.cost_to_reach(7, 1e-3) == pytest.approx((1.25, 2.25, 2.0))
    assert np.isnan(run.cost_to_reach(7, 1e-7)).all()


def test_speedup_on_real_threads(data):
    found = speedup_curve(published(), *data, n_threads=[3, 2], n_repeats=2)
    assert found.n_threads.tolist() == [1, 2, 3]
    assert found.epochs[0, 0] != found.epochs[0, 1]
    (curve,) = suboptimality_curves(published(), *data, solvers=["asaga"]).values()
    assert np.ceil(found.epochs[0, 0]) == np.argmax(curve.suboptimality <= 1e-5)
    assert found.time_speedup[2, 1] == pytest.approx(found.seconds[0].mean() / found.seconds[2, 1])
    np.testing.assert_allclose(found.iteration_speedup.mean(axis=1), [1, 2, 3], rtol=0.3)


@pytest.mark.parametrize("solver", ["asaga", "kromagnon", "ahsvrg", "sacd"])
def test_simulation_is_deterministic_and_delays_writes(data, solver):
    first, second = (
        speedup_curve(published(solver=solver), *data, n_threads=[16], n_repeats=1, simulate=True)
        for _ in range(2)
    )
    np.testing.assert_array_equal(first.epochs, second.epochs)
    assert np.isfinite(first.epochs).all()
    assert first.epochs[0, 0] != first.epochs[1, 0]
    assert np.isnan(first.time_speedup).all()


def test_runs_that_fall_short_are_nan(data):
    with pytest.warns(ConvergenceWarning, match="3 of 3 runs did not reach"):
        found = speedup_curve(published(), *data, n_threads=[1], max_epochs=1)
    assert np.isnan(found.epochs).all()


def test_counts_that_would_not_run_are_not_reported():
    with pytest.warns(UserWarning, match="at most 1 thread"):
        found = speedup_curve(published(), *matrix_b(100, 20), n_threads=[2, 4])
    assert found.n_threads.tolist() == [1]


def test_overlap_is_zero_alone_and_positive_in_company():
    # An epoch must outlast a time slice, so that threads meet even on one busy core.
    X = np.random.default_rng(0).standard_normal((40_000, 100))
    found = overlap_curve(published(), X, X[:, 0] > 0, n_threads=[2], n_epochs=2, n_repeats=2)
    assert not found.overlap[0].any()
    assert 1 <= found.overlap[1].max() < len(X)


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_estimator_is_left_alone(data, experiment):
    model = published()
    before = pickle.dumps(model)
    experiment(model, *data)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize("experiment", EXPERIMENTS)
def test_unsuitable_estimators_and_data_are_refused(data, experiment):
    X, y = data
    for model, error, message in [
        (linear_model.Ridge(), TypeError, "estimator of sklearn_asaga"),
        (make_pipeline(Ridge()), TypeError, "last step"),
        (LassoCV(), TypeError, "Pass a Lasso instead"),
        (Ridge(alpha=-1), ValueError, "'alpha' parameter"),
    ]:
        with pytest.raises(error, match=message):
            experiment(model, X, y)
    with pytest.raises(ValueError, match="2 separate problems"):
        experiment(Ridge(), X, np.column_stack([y, y]))
    with pytest.raises(ValueError, match="NaN"):
        experiment(Ridge(), X * np.nan, y)


@pytest.mark.parametrize(
    ("experiment", "options", "message"),
    [
        (problem_constants, {"overlap": -1}, "overlap must be"),
        (suboptimality_curves, {"solvers": []}, "empty"),
        (suboptimality_curves, {"solvers": ["newton"]}, "'solver' parameter"),
        (suboptimality_curves, {"solvers": {"a": {"alpha": 2}}}, "share one objective"),
        (suboptimality_curves, {"max_epochs": 0}, "max_epochs must be"),
        (suboptimality_curves, {"optimum": np.nan}, "optimum must be"),
        (speedup_curve, {"suboptimality": 0}, "suboptimality must be"),
        (speedup_curve, {"suboptimality": 10}, "nothing to time"),
        (speedup_curve, {"n_threads": 4}, "list of counts"),
        (speedup_curve, {"n_threads": [-1]}, "Each of n_threads"),
        (speedup_curve, {"n_threads": [10**9], "simulate": True}, "At most 1024"),
        (overlap_curve, {"n_repeats": 1.5}, "n_repeats must be"),
    ],
)
def test_bad_options_are_refused(data, experiment, options, message):
    with pytest.raises(ValueError, match=message):
        experiment(published(), *data, **options)


@pytest.mark.parametrize("solver", ["sacd", "sync-saga", "lbfgs"])
def test_overlap_refuses_a_solver_that_does_not_count_it(data, solver):
    with pytest.raises(ValueError, match="lock-free solvers that step along rows"):
        overlap_curve(LogisticRegression(solver=solver), *data)


@pytest.mark.parametrize(
    ("solver", "ran"), [("auto", "sync-saga"), ("sync-saga", "sync-saga"), ("asaga", "asaga")]
)
def test_a_curve_names_the_engine_that_ran(data, solver, ran):
    model = LogisticRegression(solver=solver, random_state=0)
    assert speedup_curve(model, *data, n_threads=[1], n_repeats=1).solver == ran
    assert suboptimality_curves(model, *data, solvers=[solver])[solver].solver == ran


@pytest.mark.parametrize(
    ("model", "n_columns", "ran"),
    [
        (LogisticRegression(), 10, "newton"),
        (LogisticRegression(solver="liblinear"), 10, "newton"),
        (LogisticRegression(solver="lbfgs"), 400, "lbfgs"),
        (LogisticRegression(solver="saga", random_state=0), 10, "asaga"),
        (Ridge(solver="cholesky"), 10, "direct"),
        (Lasso(0.01), 10, "gram"),
    ],
)
def test_a_curve_is_of_what_fit_runs(model, n_columns, ran):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, n_columns))
    y = 1.0 * (X[:, 0] + rng.logistic(size=3000) > 0)
    (curve,) = suboptimality_curves(model, X, y, solvers=[model.solver]).values()
    speedup = speedup_curve(model, X, y, n_threads=[1], n_repeats=1)
    assert model.fit(X, y).solver_ == curve.solver == speedup.solver == ran
    assert curve.suboptimality[-1] <= 1e-10
    repeated = ConvergenceDisplay.from_estimator(model, X, y).history
    assert repeated[["epoch", "newton"]].tolist() == model.history_[["epoch", "newton"]].tolist()


def test_idle_threads_gain_no_speedup(data):
    model = LogisticRegression(solver="sync-saga", random_state=0)
    speedup = speedup_curve(model, *data, n_threads=[40], n_repeats=1, simulate=True)
    assert speedup.iteration_speedup.tolist() == [[1], [1]]


def test_progress_bar_shows_on_long_runs_only(data, capsys, monkeypatch):
    def printed(seconds, **options):
        monkeypatch.setattr(_progress, "SECONDS_BEFORE_SHOWING", seconds)
        speedup_curve(published(), *data, n_threads=[1], **options)
        return capsys.readouterr().err

    assert "0/3" in printed(0)
    assert printed(1000) == printed(0, progress=False) == ""
    monkeypatch.setitem(sys.modules, "tqdm", None)
    assert printed(0) == ""
