"""The hinge, quantiles and Huber's loss: their optimum, and that with every other feature."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model, svm
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import OneHotEncoder

import sklearn_asaga as ours
from sklearn_asaga import diagnostics
from sklearn_asaga._estimators.core import base
from sklearn_asaga._solvers.kinks import direct
from tests.clipped import MODELS, Judge, each_model, targets_for
from tests.estimators.test_progress import Recorder
from tests.problems import generated
from tests.reference import matrix_b

pytestmark = pytest.mark.filterwarnings("error")
X, _ = matrix_b(300, 40, 6)
WEIGHTS = np.random.default_rng(1).integers(0, 4, 300).astype(float)


def with_l1(model):
    return model.set_params(**{"penalty": "l1"} if hasattr(model, "penalty") else {"l1_ratio": 1.0})


def certified(model, X, y, weights=None):
    model.fit(X, y, sample_weight=weights)
    Judge(model, X, y, weights).assert_certified()
    return model


@each_model
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("change", ["none", "l1", "factors", "no intercept", "tight"])
def test_the_optimum_is_that_of_convex_programming(model, dense, change):
    model = with_l1(clone(model)) if change == "l1" else clone(model)
    changes = {
        "factors": {"penalty_factor": np.arange(40) % 4},
        "no intercept": {"fit_intercept": False},
        "tight": {"tol": 1e-10},
    }
    model.set_params(**changes.get(change, {}))
    certified(model, X.toarray() if dense else X, targets_for(model, X), WEIGHTS)
    assert model.history_["gap"][-1] == pytest.approx(model.dual_gap_, rel=1e-3, abs=1e-12)
    value = Judge(model, X, targets_for(model, X), WEIGHTS).value()
    assert model.history_["objective"][-1] == pytest.approx(value, rel=1e-9)


@pytest.mark.parametrize(
    "model",
    [
        *(
            ours.SGDClassifier(loss, alpha=0.01)
            for loss in ("log_loss", "squared_hinge", "squared_error", "huber")
        ),
        ours.SGDRegressor(alpha=0.01, penalty="elasticnet"),
        ours.LinearSVR(loss="squared_epsilon_insensitive", C=0.3),
    ],
    ids=str,
)
def test_so_is_that_of_the_other_losses(model):
    certified(clone(model), X, targets_for(model, X), WEIGHTS)


@pytest.mark.parametrize(
    ("name", "options", "theirs"),
    [
        ("QuantileRegressor", {"quantile": 0.8, "alpha": 0.002}, {}),
        ("HuberRegressor", {"alpha": 0.5}, {"tol": 1e-9, "max_iter": 10**4}),
        ("LinearSVR", {"epsilon": 0.2, "fit_intercept": False}, {"tol": 1e-8, "max_iter": 10**6}),
        ("LinearSVC", {"loss": "hinge", "fit_intercept": False}, {"tol": 1e-8, "max_iter": 10**6}),
        ("SGDRegressor", {"loss": "huber", "alpha": 0.01}, {"tol": None, "max_iter": 3000}),
        ("SGDClassifier", {"alpha": 0.01, "class_weight": {1: 3}}, {"tol": None, "max_iter": 3000}),
    ],
)
def test_the_objective_is_scikit_learns(name, options, theirs):
    model = getattr(ours, name)(tol=1e-9, **options)
    peer = getattr(svm if "SV" in name else linear_model, name)(**options, **theirs)
    peer.set_params(**{"random_state": 0} if "random_state" in peer.get_params() else {})
    for each in (model, peer):
        each.fit(X.toarray(), targets_for(model, X), sample_weight=WEIGHTS + 1)
    assert_allclose(model.coef_, peer.coef_, atol=0.03 if "SGD" in name else 1e-3)
    for attribute in (each for each in vars(peer) if each.endswith("_") and each[0] != "_"):
        assert np.shape(getattr(model, attribute)) == np.shape(getattr(peer, attribute))
    if name == "HuberRegressor":
        assert model.scale_ == pytest.approx(peer.scale_, rel=1e-3)
        assert np.sum(model.outliers_ != peer.outliers_) <= 1


@each_model
@pytest.mark.parametrize("trouble", ["ties", "constant", "duplicates", "one-hot"])
def test_degenerate_problems_without_a_penalty_do_not_stall(model, trouble):
    rng, model = np.random.default_rng(2), clone(model)
    model.set_params(
        **{"alpha": 0} if hasattr(model, "alpha") else {"penalty_factor": np.zeros(12)}
    )
    rows = OneHotEncoder().fit_transform(rng.integers([3, 4, 5], size=(600, 3)))
    rows = rows if trouble == "one-hot" else rng.integers(3, size=(600, 12)).astype(float)
    y = targets_for(model, rows).round()
    if trouble == "duplicates":
        rows, y = np.tile(rows[:40], (15, 1)), np.tile(y[:40], 15)
    elif trouble == "constant" and not is_classifier(model):
        y = np.full(600, 0.7)
    assert certified(model, rows, y).n_iter_ < 150


@pytest.mark.parametrize(
    "model",
    [
        ours.HuberRegressor(),
        ours.QuantileRegressor(alpha=0),
        ours.LinearSVR(C=10),
        ours.SGDRegressor("huber"),
    ],
    ids=str,
)
def test_gross_outliers_do_not_make_the_gap_look_small(model):
    rng = np.random.default_rng(3)
    rows = rng.normal(size=(2000, 5))
    y, is_gross = rng.normal(rows @ np.arange(5.0)), rng.random(2000) < 0.05
    near, far = (clone(model).fit(rows, np.where(is_gross, size, y)) for size in (1e2, 1e9))
    assert_allclose(far.coef_, near.coef_, atol=0.02)


@each_model
@pytest.mark.parametrize("shift", [0, 1e4])
def test_the_intercept_is_free_and_float32_stays(model, shift):
    rows, y = X.toarray().astype(np.float32), targets_for(model, X)
    fitted = certified(clone(model), rows.astype(float) + shift if shift else rows, y)
    assert fitted.coef_.dtype == (np.float64 if shift else np.float32)
    plain = clone(model).fit(rows, y)
    assert fitted.history_["objective"][-1] == pytest.approx(
        plain.history_["objective"][-1], rel=2e-4
    )


@pytest.mark.parametrize("unit", [1e-9, 1e9])
@pytest.mark.parametrize("cls", [ours.HuberRegressor, ours.QuantileRegressor])
def test_the_unit_of_y_changes_nothing(cls, unit):
    y = targets_for(cls(), X)
    plain, scaled = (cls(alpha=0, tol=1e-8).fit(X, each * y) for each in (1, unit))
    assert_allclose(scaled.coef_ / unit, plain.coef_, atol=1e-3)


@each_model
def test_a_frame_is_its_one_hot_matrix_and_exports(model):
    rng = np.random.default_rng(4)
    frame = pd.DataFrame(rng.integers([5, 30], size=(500, 2)), columns=["a", "b"]).astype(
        "category"
    )
    matrix = sparse.hstack([OneHotEncoder().fit_transform(frame), rng.normal(size=(500, 1))], "csr")
    frame["x"], y = matrix[:, [-1]].toarray(), targets_for(model, matrix)
    fitted = clone(model).fit(frame, pd.Series(y))
    Judge(fitted, matrix, y).assert_certified()
    for copy in (ours.to_sklearn(fitted), pickle.loads(pickle.dumps(fitted))):
        assert_allclose(copy.predict(frame), fitted.predict(frame), atol=1e-12)
    assert type(ours.to_sklearn(fitted)[-1]).__module__.startswith("sklearn.")


@pytest.mark.parametrize("model", [each for each in MODELS if is_classifier(each)], ids=str)
@pytest.mark.parametrize("as_labels", [False, True])
def test_each_class_and_label_is_fitted_against_the_rest(model, as_labels):
    rows, y = matrix_b(300, 40, 6, n_classes=4)
    marks, weights = y[:, None] == np.arange(4), {1: 2.0}
    whole = clone(model).set_params(class_weight=weights).fit(rows, 1 * marks if as_labels else y)
    for index, column in enumerate(marks.T):
        own = np.where(column & (as_labels or index == 1), 2.0, 1.0)
        judge = Judge(model, rows, column, own)
        value = judge.objective(whole.coef_[index], whole.intercept_[index])
        assert value - judge.least() - 1e-12 <= whole.dual_gap_[index] <= 1e-4 * value
    assert_array_equal(ours.to_sklearn(whole).predict(rows), whole.predict(rows))


@pytest.mark.parametrize("loss", ["log_loss", "modified_huber"])
@pytest.mark.parametrize("n_classes", [2, 4])
def test_probabilities_are_scikit_learns(loss, n_classes):
    rows, y = matrix_b(300, 40, 6, n_classes=n_classes)
    model = ours.SGDClassifier(loss).fit(rows, y)
    assert_allclose(
        model.predict_proba(3 * rows), ours.to_sklearn(model).predict_proba(3 * rows), atol=1e-14
    )
    assert not hasattr(ours.SGDClassifier(), "predict_proba")


@each_model
def test_a_warm_start_keeps_what_it_was_given(model):
    y = targets_for(model, X)
    model = clone(model).set_params(warm_start=True).fit(X, y)
    value = Judge(model, X, y).value()
    assert Judge(certified(model, X, y), X, y).value() <= value * (1 + 1e-6)
    certified(model, X, y, WEIGHTS)


@each_model
@pytest.mark.parametrize("dense", [False, True])
def test_a_fit_that_is_cut_short_warns_and_has_a_true_gap(model, dense):
    model, y = clone(model).set_params(solver="asaga", max_iter=2), targets_for(model, X)
    with pytest.warns(ConvergenceWarning, match="max_iter=2"):
        model.fit(X.toarray() if dense else X, y)
    Judge(model, X, y).assert_certified(tol=0)
    assert model.set_params(tol=0, max_iter=37).fit(X, y).n_iter_ == 37
    Judge(model, X, y).assert_certified(tol=0)


@each_model
@pytest.mark.parametrize("solver", ["auto", "sync-saga"])
def test_a_callback_stops_the_fit_at_the_model_that_it_saw(model, solver):
    y, recorder = targets_for(model, X), Recorder(last_epoch=2)
    model = clone(model).set_params(solver=solver, tol=1e-9).set_callbacks(recorder).fit(X, y)
    assert model.n_iter_ == len(recorder.models) == 2
    assert_array_equal(model.coef_, recorder.models[-1].coef_)
    Judge(model, X, y).assert_certified(tol=0)


@pytest.mark.parametrize("solver", ["kromagnon", "ahsvrg", "sacd", "saga"])
@pytest.mark.parametrize("model", [MODELS[0], ours.HuberRegressor(alpha=1.0)], ids=str)
def test_the_other_solvers_arrive(model, solver):
    certified(clone(model).set_params(solver=solver, random_state=0), X, targets_for(model, X))


@pytest.mark.parametrize("solver", ["sync-saga", "asaga"])
@pytest.mark.parametrize("n_workers", [1, 8, 40])
@pytest.mark.parametrize(
    "model",
    [ours.LinearSVC(loss="hinge"), ours.LinearSVR(), ours.HuberRegressor(alpha=1.0)],
    ids=str,
)
@pytest.mark.parametrize("kind", ["wide text", "tall text"])
def test_both_engines_on_many_workers(kind, model, n_workers, solver, monkeypatch):
    rows, settings = generated(kind).X, base.solver_settings
    y = targets_for(model, rows)
    monkeypatch.setattr(
        base, "solver_settings", lambda each: replace(settings(each), simulated_threads=n_workers)
    )
    monkeypatch.setattr(
        "sklearn_asaga._solvers.stochastic.block_saga.useful_workers", lambda *args: args[-1]
    )
    fitted = clone(model).set_params(solver=solver, random_state=0).fit(rows, y)
    monkeypatch.undo()
    exact = Judge(clone(model).set_params(tol=1e-6).fit(rows, y), rows, y).value()
    assert fitted.solver_ == solver and fitted.n_iter_ < 150
    assert Judge(fitted, rows, y).value() - exact <= fitted.dual_gap_ <= 1.01e-4 * exact


@each_model
@pytest.mark.parametrize("n_jobs", [2, 8, 40])
def test_fits_repeat(model, n_jobs):
    rows = generated("tall text").X[:8000]
    model, y = clone(model).set_params(n_jobs=n_jobs), targets_for(model, rows)
    assert_array_equal(*(clone(model).fit(rows, y).coef_ for _ in range(2)))


def test_the_multipliers_take_over_from_slow_steps(monkeypatch):
    monkeypatch.setattr(direct.DirectSteps, "_will_arrive", lambda self: False)
    rows, y = matrix_b(1000, 300, 6)
    model = certified(ours.LinearSVC(loss="hinge", tol=1e-8), rows, y, np.arange(1000) % 3)
    assert model.n_iter_ > direct._FIRST_CHECK


def test_what_steers_sgd_changes_nothing():
    y = targets_for(ours.SGDClassifier(), X)
    usual = ours.SGDClassifier().fit(X, y)
    for options in [
        {"max_iter": 5, "tol": None}, {"tol": 1e-3}, {"tol": 0}, {"early_stopping": True},
        {"learning_rate": "constant", "eta0": 9.0, "average": 10, "shuffle": False},
    ]:  # fmt: skip
        assert_array_equal(
            ours.SGDClassifier(**options).fit(X, y, np.ones(40), 3.0).coef_, usual.coef_
        )
    assert usual.t_ == usual.n_iter_ * 300 + 1


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (ours.SGDClassifier("perceptron"), "perceptron.*trivial optimum"),
        (ours.SGDRegressor("huber", epsilon=0), "Raise epsilon"),
        (ours.SGDRegressor("hinge"), "'loss' parameter"),
        (ours.QuantileRegressor(quantile=1), "'quantile' parameter"),
        (ours.HuberRegressor(epsilon=0.5), "'epsilon' parameter"),
        (ours.LinearSVR(epsilon=-1), "'epsilon' parameter"),
    ],
    ids=str,
)
def test_refusals_name_their_cause(model, cause):
    with pytest.raises(ValueError, match=cause):
        model.fit(X, np.arange(300) % 2)


@each_model
def test_the_diagnostics_of_smooth_losses_refuse(model):
    y = targets_for(model, X)
    model = clone(model).fit(X, y)
    with pytest.raises(TypeError, match="no standard errors"):
        diagnostics.coefficient_table(model, X, y)
    for study in (diagnostics.neg_objective_scorer, diagnostics.suboptimality_curves):
        with pytest.raises(ValueError, match="smooth loss"):
            study(model, X, y)


def test_a_search_over_losses_and_sparse_coefficients():
    y = targets_for(ours.SGDRegressor(), X)
    grid = {"loss": ["huber", "squared_error"], "penalty": ["l1", None]}
    best = GridSearchCV(ours.SGDRegressor(), grid, cv=2).fit(X, y).best_estimator_
    assert_allclose(best.predict(X), best.sparsify().predict(X))
