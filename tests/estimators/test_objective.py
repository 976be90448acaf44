"""Penalty factors, weights, and the units of the reported objective and gap."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sklearn_asaga as ours

from .cases import (
    ALL,
    CLASSIFIERS,
    N_FEATURES,
    PENALISED,
    SINGLE_FITS,
    assert_same_model,
    documented_problem,
    for_each,
    make,
    residual,
    small_problem,
    some_weights,
)

FACTORS = np.resize([0.0, 1.0, 0.25, 30.0], N_FEATURES)


@for_each(PENALISED)
@pytest.mark.parametrize("dense", [False, True])
def test_penalty_factor(cls, dense):
    X, y = small_problem(cls)
    weights = some_weights()
    model = make(cls, penalty_factor=FACTORS).fit(X.toarray() if dense else X, y, weights)
    assert residual(model, X, y, weights) < 1e-8


@pytest.mark.parametrize(
    "model",
    [
        ours.LogisticRegression(alpha=1e4, l1_ratio=1),
        ours.LinearSVC("l1", C=1e-4),
        ours.Lasso(1e4),
    ],
    ids=repr,
)
def test_only_unpenalised_features_survive_a_strong_l1_penalty(model):
    X, y = small_problem(type(model), n_classes=3)
    model.set_params(penalty_factor=FACTORS).fit(X, y)
    assert_array_equal(np.atleast_2d(model.coef_).any(axis=0), FACTORS == 0)


@for_each(ALL)
def test_gap_and_history_are_in_the_units_of_the_documented_objective(cls):
    X, y = small_problem(cls)
    weights = 7 * some_weights()
    parameters = {"C": 0.01} if cls is ours.LinearSVC else {}
    optimum = make(cls, **parameters).fit(X, y, weights)
    model = make(cls, tol=1e-2, **parameters).fit(X, y, weights)
    reference, scale = documented_problem(model, X, y, weights)
    objective = scale * reference.objective(model.coef_, model.intercept_)
    best = scale * reference.objective(optimum.coef_, optimum.intercept_)
    at_zero = scale * reference.objective(0 * model.coef_)

    assert objective - best - 1e-12 * best <= model.dual_gap_ <= 1e-2 * at_zero
    last = model.history_[-1]
    assert last["objective"] == pytest.approx(objective, rel=1e-9)
    assert last["gap"] == pytest.approx(model.dual_gap_)
    assert (np.diff(model.history_["seconds"]) >= 0).all()


@pytest.mark.parametrize("cls", [ours.LinearSVC, ours.Ridge, ours.Lasso])
def test_each_target_has_its_own_gap_and_history(cls, monkeypatch):
    monkeypatch.setattr("sklearn_asaga._solvers.many.engine_for", lambda *_: None)  # no lanes
    X, y = small_problem(cls, n_classes=3)
    columns = [y == k for k in range(3)] if cls is ours.LinearSVC else [y, -y, y**2]
    one_by_one = {"tol": 1e-3, "solver": "asaga"}
    model = make(cls, **one_by_one).fit(X, y if cls is ours.LinearSVC else np.column_stack(columns))
    for target, column in enumerate(columns):
        alone = make(cls, **one_by_one).fit(X, column)
        assert_array_equal(model.coef_[target], alone.coef_.ravel())
        assert model.dual_gap_[target] == alone.dual_gap_
        history = model.history_[model.history_["target"] == target]
        assert_array_equal(history["objective"], alone.history_["objective"])


@for_each([ours.Ridge, ours.Lasso])
def test_targets_solved_at_once_are_those_solved_alone(cls):
    X, y = small_problem(cls)
    columns = [y, -y, y**2]
    model = make(cls, tol=1e-3).fit(X, np.column_stack(columns))
    for target, column in enumerate(columns):
        alone = make(cls, tol=1e-3).fit(X, column)
        assert_allclose(model.coef_[target], alone.coef_, rtol=1e-12)
        assert_allclose(
            model.history_["objective"][target], alone.history_["objective"], rtol=1e-12
        )


@for_each(SINGLE_FITS)
def test_weights_are_repeated_rows(cls):
    X, y = small_problem(cls, n_classes=3)
    weights = some_weights()
    rows = np.arange(len(y)).repeat(weights.astype(int))
    # scikit-learn's ridge classifier balances the classes' rows, whatever they weigh.
    class_weight = {1: 2.0} if cls.__name__ == "RidgeClassifier" else "balanced"
    parameters = {"class_weight": class_weight} if cls in CLASSIFIERS else {}
    weighted = make(cls, **parameters).fit(X, y, weights)
    assert_same_model(weighted, make(cls, **parameters).fit(X[rows], y[rows]))


@for_each(CLASSIFIERS)
def test_a_class_without_weight_keeps_its_place_and_is_never_predicted(cls):
    X, y = small_problem(cls, n_classes=4)
    kept = y != 1
    parameters = {"alphas": [1.0]} if cls is ours.LogisticRegressionCV else {}
    model = make(cls, **parameters).fit(X, y, sample_weight=kept)
    without = make(cls, **parameters).fit(X[kept], y[kept])
    assert_array_equal(model.classes_, [0, 1, 2, 3])
    assert_allclose(model.coef_, np.insert(without.coef_, 1, 0, axis=0), atol=1e-7)
    assert_array_equal(model.predict(X), without.predict(X))
    if hasattr(model, "predict_proba"):
        expected = np.insert(without.predict_proba(X), 1, 0, axis=1)
        assert_allclose(model.predict_proba(X), expected, atol=1e-7)


def test_log_probabilities_stay_finite_far_from_the_boundary():
    for n_classes in (2, 3):
        X, y = small_problem(ours.LogisticRegression, n_classes)
        model = ours.LogisticRegression().fit(X, y)
        assert model.predict_proba(1e4 * X).min() == 0
        assert np.isfinite(model.predict_log_proba(1e4 * X)).all()
