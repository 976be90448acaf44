"""Unpenalised levels that a fit has not seen: in predictions, and in a search's held-out rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import clone, metrics
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut

import sklearn_asaga as ours
from sklearn_asaga.diagnostics import neg_objective_scorer

from .cases import CROSS_VALIDATED, PENALISED, for_each, in_range, make

N, RANDOM = 300, np.random.default_rng(0)
SHOPS = RANDOM.choice(4, N, p=[0.5, 0.3, 0.1, 0.1])
NUMBER, WEIGHTS = RANDOM.normal(size=N), RANDOM.uniform(0.5, 2, N) * (1 + SHOPS)
SCORES = np.sin(2 * SHOPS) / 2 + NUMBER / 2 + RANDOM.normal(size=N)
FREE = {"penalty_factor": {"shop": 0}}


@pytest.fixture(autouse=True)
def _levels_may_lack_an_optimum(unexpected_warnings_fail):
    warnings.filterwarnings("ignore", ".*have no optimum")


def frame_of(shops, number=NUMBER):
    return pd.DataFrame({"x": number, "shop": pd.Categorical(shops)})


def assert_unseen_is_the_mean(model, shares):
    """`shares` are by shop, and then by score if they differ."""
    known = model._scores(frame_of(np.arange(4), 1.0)).reshape(4, -1)
    expected = np.sum(known * np.reshape(shares, (4, -1)), axis=0) / np.sum(shares, axis=0)
    for n_rows in (1, 9):
        rows = frame_of([99] * n_rows, 1.0)
        assert_allclose(model._scores(rows)[0].ravel(), expected, atol=1e-9)
    served = ours.to_sklearn(model)
    method = "decision_function" if hasattr(model, "classes_") else "predict"
    assert_allclose(getattr(served, method)(rows), getattr(model, method)(rows), atol=1e-9)


@for_each(PENALISED)
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_an_unseen_level_gets_the_weighted_mean_of_the_effects(cls, fit_intercept):
    model = make(cls, fit_intercept=fit_intercept, **FREE)
    model.fit(frame_of(SHOPS), in_range(cls, SCORES), WEIGHTS)
    assert_unseen_is_the_mean(model, np.bincount(SHOPS, WEIGHTS))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (ours.LinearRegression(fit_intercept=False), 1000 + SCORES),
        (ours.LinearRegression(), np.c_[SCORES, SCORES**2]),
        (ours.LinearRegression(), SCORES[:, None]),
        (ours.LogisticRegression(alpha=0), np.digitize(SCORES, [-0.5, 0.5])),
        (ours.LogisticRegression(penalty=None), 1 * (SCORES[:, None] > [-0.5, 0.5])),
        (ours.RidgeClassifier(alpha=0), np.digitize(SCORES, [-0.5, 0.5])),
    ],
)
def test_so_it_does_without_any_penalty_and_for_each_score(model, y):
    assert_unseen_is_the_mean(model.fit(frame_of(SHOPS), y), np.bincount(SHOPS))


def test_it_depends_on_no_solver_and_a_level_without_weight_is_unseen():
    weights, new = WEIGHTS * (SHOPS != 1), frame_of([1, 99], 0.0)
    kept, found = SHOPS != 1, []
    for solver in ("auto", "asaga", "sacd"):
        model = make(ours.Ridge, solver=solver, **FREE)
        found += [model.fit(frame_of(SHOPS), 1000 + SCORES, weights).predict(new)]
        found += [model.fit(frame_of(SHOPS)[kept], 1000 + SCORES[kept], weights[kept]).predict(new)]
    assert_allclose(found, found[0][0], atol=1e-5)
    errors = (model.predict(new) - 1000) ** 2
    expected = -(errors.sum() + model.coef_[0] ** 2) / 4
    assert neg_objective_scorer(model, new, [1000, 1000]) == pytest.approx(expected)


@for_each([ours.PoissonRegressor, ours.TweedieRegressor, ours.LogisticRegression])
def test_levels_without_an_optimum_stay_out_of_the_mean(cls):
    model = make(cls, **FREE).fit(frame_of(SHOPS), in_range(cls, SCORES) * (SHOPS % 2))
    assert_unseen_is_the_mean(model, np.bincount(SHOPS) * [0, 1, 0, 1])


def test_under_a_penalty_an_unseen_level_adds_nothing():
    model = ours.Ridge([0, 1]).fit(frame_of(SHOPS), np.c_[SCORES, SCORES])
    free, penalised = model.predict(frame_of([99], 0.0))[0] - model.intercept_
    assert free == pytest.approx(model.coef_[0, 1:] @ np.bincount(SHOPS) / N) and penalised == 0


def held_out(model):
    return getattr(model, "scores_", getattr(model, "mse_path_", getattr(model, "best_score_", 0)))


def folds_without(rows):
    return [(train, test[~rows[test]]) for train, test in KFold(3).split(SHOPS)]


STORES = {
    "frame": lambda frame: (frame, [1, 0]),
    "indicators": lambda frame: (X := pd.get_dummies(frame), X.columns == "x"),
    "sparse, without the first": lambda frame: (
        sparse.csr_array(X := pd.get_dummies(frame, drop_first=True, dtype=float)),
        X.columns == "x",
    ),
}


@for_each(CROSS_VALIDATED)
@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_a_level_with_one_row_is_not_scored(cls, store):
    shops = np.r_[-1, SHOPS[1:-1], 50]
    (X, factors), y = store(frame_of(shops)), in_range(cls, SCORES)
    model = make(cls, penalty_factor=factors, cv=KFold(3), fit_intercept=True).fit(X, y, WEIGHTS)
    expected = clone(model).set_params(cv=folds_without(np.isin(shops, [-1, 50])))
    assert_allclose(held_out(model), held_out(expected.fit(X, y, WEIGHTS)), rtol=1e-6)


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
@pytest.mark.parametrize("cls", [ours.TweedieRegressorCV, ours.LogisticRegressionCV])
def test_a_level_whose_training_rows_have_no_claims_is_not_scored(cls, store):
    rare = np.arange(N) % 30 == 0
    X, factors = store(frame_of(np.where(rare, -1, SHOPS)))
    y = np.where(rare, np.arange(N) == 0, in_range(cls, SCORES))
    model = make(cls, penalty_factor=factors, cv=KFold(3), scoring=None, tol=1e-9).fit(X, y)
    (train, test), *_ = folds_without(rare)
    rows = X.iloc if hasattr(X, "iloc") else X
    single = ours.PoissonRegressor if cls is ours.TweedieRegressorCV else ours.LogisticRegression
    fold = make(single, alpha=model.alphas_[0], penalty_factor=factors).fit(rows[train], y[train])
    if cls is ours.TweedieRegressorCV:
        expected = metrics.mean_poisson_deviance(y[test], fold.predict(rows[test]))
    else:
        expected = metrics.log_loss(y[test], fold.predict_proba(rows[test]))
    assert model.scores_[0, 0, 0] == pytest.approx(-expected, rel=1e-4)


@pytest.mark.parametrize("n_numbers", [3, 80])
@pytest.mark.parametrize("scoring", [None, "neg_mean_squared_error"])
def test_leave_one_out_skips_the_rows_that_free_columns_fit_exactly(n_numbers, scoring):
    numbers = np.random.default_rng(1).normal(size=(60, n_numbers))
    shops, y = np.r_[10:15, np.arange(55) % 3], SCORES[:60]
    X = pd.DataFrame(numbers).add_prefix("x").assign(shop=pd.Categorical(shops))
    model = ours.RidgeCV([10.0], scoring=scoring, store_cv_results=True, **FREE).fit(X, y)
    Z = np.c_[numbers, np.eye(15)[shops][:, :3]][5:]
    hat = Z @ np.linalg.solve(Z.T @ Z + np.diag([10.0] * n_numbers + [0] * 3), Z.T)
    errors = (y[5:] - hat @ y[5:]) / (1 - hat.diagonal())
    assert model.best_score_ == pytest.approx(-np.mean(errors**2))
    assert np.isnan(model.cv_results_[:, 0]).tolist() == [True] * 5 + [False] * 55
    with pytest.raises(ValueError, match="can predict no row"):
        model.fit(X[:5], y[:5])


@for_each(CROSS_VALIDATED)
def test_a_search_that_can_predict_no_row_is_refused(cls):
    model = make(cls, cv=list(GroupKFold(2).split(SHOPS, groups=SHOPS)), **FREE)
    with pytest.raises(ValueError, match=r"can predict no held-out row.*Shuffle"):
        model.fit(frame_of(SHOPS), in_range(cls, SCORES))


@pytest.mark.parametrize(
    "model",
    [
        ours.RidgeCV(),
        ours.RidgeCV(cv=3),
        ours.RidgeClassifierCV(),
        ours.LogisticRegressionCV(alphas=3),
        ours.TweedieRegressorCV(power=1, alphas=3),
    ],
)
def test_no_scorer_sees_a_row_without_weight(model):
    y, seen = in_range(type(model), SCORES), []

    def scorer(model, X, y):
        seen.append(len(y))
        return 0.0

    clone(model).set_params(scoring=scorer).fit(NUMBER[:, None], y, 1.0 * (SHOPS == 0))
    assert sum(seen) == 3 * (SHOPS == 0).sum()


def test_no_penalty_is_chosen_from_nan_or_from_a_fold_without_claims():
    with pytest.warns(UserWarning), pytest.raises(ValueError, match="each has a score of NaN"):
        ours.RidgeCV(cv=LeaveOneOut()).fit(NUMBER[:9, None], SCORES[:9])
    with pytest.raises(ValueError, match="Fold 0 of cv has only zeros in y"):
        ours.TweedieRegressorCV(power=1).fit(NUMBER[:, None], np.arange(N) < 9)


def test_folds_of_float32_rows_far_from_zero_are_scored_as_in_float64():
    X = (1e6 + 10 * NUMBER[:, None]).astype(np.float32)
    y, model = 30.0 * (X[:, 0] - 1e6) + SCORES, ours.RidgeCV(cv=3, scoring="neg_mean_squared_error")
    expected = clone(model).fit(X.astype(float), y).best_score_
    assert model.fit(X, y).best_score_ == pytest.approx(expected, rel=1e-4)
