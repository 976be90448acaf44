import doctest
import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from sklearn import linear_model
from sklearn.datasets import load_diabetes, load_iris
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_asaga import (
    ElasticNetCV,
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    diagnostics,
)
from sklearn_asaga.diagnostics import (
    ConvergenceDisplay,
    OverlapDisplay,
    ProblemConstantsDisplay,
    RegularizationPathDisplay,
    SpeedupDisplay,
    StepSizeDisplay,
    SuboptimalityDisplay,
    regularization_path,
)
from tests.diagnostics.test_step_size import search
from tests.reference import Reference, matrix_b, regression_target

NOT_MATHEMATICS = r"_$\nonsense{$"


def lines_of(ax):
    """Render, check what every plot must have, and return the legend's lines by label."""
    ax.figure.savefig(io.BytesIO(), dpi=30)
    assert ax.get_ylabel()
    assert any(other.get_xlabel() for other in ax.get_shared_x_axes().get_siblings(ax))
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    return {
        line.get_label(): line.get_xydata().T for line in ax.lines if line.get_label() in labels
    }


def test_constants(data):
    _, ax = pyplot.subplots()
    display = ProblemConstantsDisplay.from_estimator(Ridge(), *data, overlap=9, ax=ax)
    assert (display.ax_, display.figure_) == (ax, ax.figure)
    on_curve = np.interp(9, *lines_of(ax)["proved for ASAGA"])
    assert on_curve == pytest.approx(display.constants.step_size, rel=1e-3)


@pytest.mark.parametrize("against", ["seconds", "passes"])
def test_suboptimality(data, against):
    wild = {"solver": "asaga", "variant": "paper", "step_size": 1e200}
    solvers = {"tuned": {}, "wild": wild, NOT_MATHEMATICS: {}}
    display = SuboptimalityDisplay.from_estimator(Ridge(), *data, solvers=solvers, against=against)
    lines, curve = lines_of(display.ax_), display.curves["tuned"]
    assert len(lines) == 3
    assert "wild (diverged)" in lines
    title = display.ax_.get_legend().get_title().get_text()
    assert "tuned runs sync-saga\nwild runs asaga" in title
    np.testing.assert_allclose(lines["tuned"], [curve[against], curve.suboptimality], atol=1e-15)
    with pytest.raises(ValueError, match="against must be"):
        display.plot(against="epochs")


@pytest.mark.parametrize("simulate", [False, True])
def test_speedup(data, simulate):
    display = SpeedupDisplay.from_estimator(Ridge(), *data, n_threads=[2], simulate=simulate)
    lines = lines_of(display.ax_)
    assert display.ax_.get_legend().get_title().get_text() == "solver: sync-saga"
    assert lines["ideal"].tolist() == [[1, 2], [1, 2]]
    assert lines["in iterations"][1, 1] == np.median(display.speedup.iteration_speedup[1])
    assert ("in time" not in lines) == ("simulated" in display.ax_.get_xlabel()) == simulate


def test_overlap(data):
    display = OverlapDisplay.from_estimator(Ridge(), *data, n_threads=[2])
    assert lines_of(display.ax_)["measured"][1].tolist() == [
        0,
        np.median(display.overlap.overlap[1]),
    ]


def test_displays_on_one_axes_name_their_solvers(data):
    _, (left, right) = pyplot.subplots(1, 2)
    for solver, count in [("hogwild", 2), ("kromagnon", 8)]:
        model = LogisticRegression(solver=solver, random_state=0)
        options = {"n_threads": [count], "simulate": True, "suboptimality": 0.01}
        SpeedupDisplay.from_estimator(model, *data, ax=left, **options)
        OverlapDisplay.from_estimator(model, *data, ax=right, n_threads=[1])
    lines = lines_of(left)
    assert set(lines) == {"ideal", "hogwild, in iterations", "kromagnon, in iterations"}
    assert lines["ideal"][0].tolist() == [1, 2, 8]
    assert left.get_ylim()[1] >= 8
    assert left.get_legend().get_title().get_text() == ""
    assert {"hogwild, measured", "kromagnon, measured"} < set(lines_of(right))


def test_a_default_fit_shows_every_epoch_without_its_data(data):
    model = LogisticRegression(solver="sync-saga", random_state=0).fit(*data)
    assert np.isnan(model.history_["gap"]).any()
    epochs, estimates = lines_of(ConvergenceDisplay.from_estimator(model).ax_)["solver's estimate"]
    measured = ConvergenceDisplay.from_estimator(model, *data).history
    assert epochs.tolist() == measured["epoch"].tolist()
    assert np.abs(np.log10(estimates / measured["gap"])).max() < 0.5
    model.history_["estimate"] = np.nan  # as in a pickle of an earlier release
    assert "solver's estimate" not in lines_of(ConvergenceDisplay.from_estimator(model).ax_)


def test_step_sizes_on_an_axes_per_solver(data):
    grid = {"step_size": [10.0, 0.001, 0.2, 0.02], "solver": ["asaga", "hogwild"]}
    display = StepSizeDisplay(search(data, grid))
    table = diagnostics.step_size_table(display.search)
    axes = pyplot.subplots(1, 2)[1]
    assert display.plot(axes).ax_ is axes
    for ax, solver, step in zip(axes, table.solver, table.step_size):
        assert set(lines_of(ax)) == {f"solver={solver}", f"best: {step:g}"}
    with pytest.raises(ValueError, match="an Axes for each of"):
        display.plot(axes[:1])


def test_step_sizes_have_a_line_per_solver(data):
    fitted = search(data, {"step_size": [10.0, 0.001, 0.2], "solver": ["asaga", "hogwild"]})
    lines = lines_of(StepSizeDisplay.from_estimator(fitted).ax_)
    assert set(lines) == {"solver=asaga", "solver=hogwild", "best: 0.2"}
    steps, shortfalls = lines["solver=asaga"]
    assert steps.tolist() == [0.001, 0.2, 10]
    assert shortfalls[1] == 0 < min(shortfalls[0], shortfalls[2])


def test_convergence_from_the_history_alone(data):
    model = make_pipeline(LogisticRegression(tol=1e-9)).fit(*data)
    epochs, gaps = lines_of(ConvergenceDisplay.from_estimator(model).ax_)["duality gap"]
    known = model[-1].history_[~np.isnan(model[-1].history_["gap"])]
    assert epochs.tolist() == known["epoch"].tolist()
    np.testing.assert_allclose(np.nan_to_num(gaps), known["gap"])


def test_convergence_with_data_measures_every_epoch(data, optimum):
    model = LogisticRegression(solver="asaga", random_state=0).fit(*data)
    history = ConvergenceDisplay.from_estimator(model, *data).history
    assert np.isnan(model.history_["gap"]).any()
    assert len(history) == len(model.history_)
    assert history["gap"][-1] == model.dual_gap_
    excess = history["objective"] - 2000 * optimum
    assert (excess > 0).all()
    assert (excess <= history["gap"]).all()


def test_convergence_of_several_targets_is_in_the_estimators_units(data):
    X, Y = data[0], np.column_stack([data[1], regression_target(data[0])])
    model = Ridge().fit(X, Y)
    display = ConvergenceDisplay.from_estimator(model, X, Y, against="seconds")
    assert set(lines_of(display.ax_)) == {"target 0", "target 1"}
    half = Reference(X, Y[:, 1], "squared", l2=1.0).objective(model.coef_[1], model.intercept_[1])
    assert display.history["objective"][-1] == pytest.approx(2 * half, rel=1e-3)


def test_empty_history_says_what_to_do(data):
    model = LogisticRegressionCV(alphas=[1.0], cv=2, refit=False).fit(*data)
    with pytest.raises(ValueError, match="Pass X and y"):
        ConvergenceDisplay.from_estimator(model)


def test_path_matches_scikit_learn_at_the_chosen_share():
    X, y = load_diabetes(return_X_y=True)
    model = ElasticNetCV(l1_ratio=[0.2, 0.9], alphas=4, cv=3, tol=1e-10).fit(X, y)
    path = regularization_path(model, X, y)
    assert (path.l1_ratio, path.alpha) == (0.9, model.alpha_)
    np.testing.assert_array_equal(path.scores, model.mse_path_[1])
    for alpha, coef in zip(model.alphas_[1], path.coefs[:, 0], strict=True):
        peer = linear_model.ElasticNet(alpha, l1_ratio=0.9, tol=1e-12).fit(X, y)
        np.testing.assert_allclose(coef, peer.coef_, atol=1e-5)


def test_path_of_a_classifier_is_sorted_and_named():
    X, y = load_iris(return_X_y=True)
    X = pd.DataFrame(X, columns=["a", "b", NOT_MATHEMATICS, "d"])
    search = LogisticRegressionCV(alphas=[1.0, 100.0, 10.0], cv=3)
    model = make_pipeline(StandardScaler().set_output(transform="pandas"), search).fit(X, y)
    display = RegularizationPathDisplay.from_estimator(model, X, y, n_labelled=12)
    coefs, scores = map(lines_of, display.axes_)
    assert len(coefs) == 12
    assert coefs["d (class 2)"][:, -1] == pytest.approx([1, search.coef_[2, 3]], abs=0.05)
    means = search.scores_.mean(axis=0)[0]
    np.testing.assert_allclose(scores["mean"], [[100, 10, 1], means[[1, 2, 0]]])


def test_path_labels_the_largest_and_shows_alpha_zero():
    X, _ = matrix_b(300, 20)
    y = regression_target(X)
    model = LassoCV(alphas=[0.1, 0.01, 0.0], cv=2).fit(X, y)
    display = RegularizationPathDisplay.from_estimator(model, X, y, n_labelled=1)
    assert list(lines_of(display.axes_[0])) == [f"x{np.abs(model.coef_).argmax()}"]
    assert display.axes_[0].get_xlim()[0] <= 0
    with pytest.raises(ValueError, match="2 names for 20"):
        display.plot(feature_names=["a", "b"])
    with pytest.raises(ValueError, match="pair"):
        display.plot(pyplot.gca())
    with pytest.raises(TypeError, match="LassoCV"):
        regularization_path(Ridge().fit(X, y), X, y)


def test_only_drawing_needs_the_extra():
    code = """if True:
        import sys
        sys.modules["matplotlib"] = sys.modules["tqdm"] = None
        from sklearn_asaga import Ridge, diagnostics
        curves = diagnostics.suboptimality_curves(Ridge(), [[0], [1], [2]], [0, 1, 3])
        diagnostics.SuboptimalityDisplay(curves).plot()
    """
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert run.stderr.strip().endswith("pip install matplotlib")


@pytest.mark.parametrize("name", [name for name in diagnostics.__all__ if name.islower()])
def test_docstring_example(name):
    (example,) = doctest.DocTestFinder().find(getattr(diagnostics, name), globs={})
    outcome = doctest.DocTestRunner().run(example)
    assert outcome.attempted
    assert not outcome.failed
