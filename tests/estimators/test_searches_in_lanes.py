"""Searches on sparse rows: folds in lanes, and leeway for the candidates that are far behind."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import metrics
from sklearn.base import clone
from sklearn.model_selection import KFold, TimeSeriesSplit
from sklearn.preprocessing import OneHotEncoder

import sklearn_asaga as ours
from sklearn_asaga._estimators.search import fold_fits
from sklearn_asaga._estimators.search.leeway import Allowance, Trail
from sklearn_asaga._solvers import many
from sklearn_asaga._solvers.lanes import watch
from tests.reference import Reference

pytestmark = pytest.mark.filterwarnings("error")
N_ROWS, LEVELS = 14_000, (7, 40, 300, 900, 1500, 2000)
RNG = np.random.default_rng(0)
CODES = np.column_stack([RNG.integers(count, size=N_ROWS) for count in LEVELS])
NUMBER = RNG.normal(3, 1, N_ROWS)
FRAME = pd.DataFrame(CODES, columns=[*"abcdef"]).astype("category").assign(x=NUMBER)
X = sparse.hstack([OneHotEncoder().fit_transform(CODES), NUMBER[:, None]], format="csr")
SCORES = X @ RNG.normal(0, 0.4, X.shape[1])
SCORES -= SCORES.mean()
REAL, COUNTS = RNG.normal(SCORES), RNG.poisson(np.exp(SCORES))
LABELS = RNG.logistic(SCORES) > 0.5
WEIGHTS, OFFSETS = RNG.integers(4, size=N_ROWS) / 2, RNG.normal(0, 0.3, N_ROWS)
FOLDS = list(KFold(4, shuffle=True, random_state=0).split(X))
ALPHAS = np.geomspace(1e3, 1e-2, 8)


def one_by_one(monkeypatch, search, *arguments, **params):
    """Each fold by the loop, and all to a tol at which leeway changes nothing."""
    with monkeypatch.context() as patch:
        patch.setattr(fold_fits, "engine_for", lambda *_: None)
        return clone(search).set_params(tol=1e-8, solver="auto").fit(*arguments, **params)


def scores_of(search):
    """By fold and penalty."""
    return -search.mse_path_.T if hasattr(search, "mse_path_") else np.squeeze(search.scores_)


def assert_scores_agree(found, right):
    best = right.max(axis=-1, keepdims=True)
    assert (np.abs(found - right) <= 1e-3 * np.abs(best) + 0.1 * (best - right)).all()


SEARCHES = {
    "ridge": (ours.LogisticRegressionCV(alphas=ALPHAS), LABELS, {}),
    "l1": (ours.LogisticRegressionCV(alphas=ALPHAS[1:6], l1_ratios=[1]), LABELS, {}),
    "weights": (
        ours.LogisticRegressionCV(alphas=ALPHAS, class_weight={0: 1, 1: 5}, fit_intercept=False),
        LABELS, {"sample_weight": WEIGHTS},
    ),
    "lasso": (ours.LassoCV(alphas=8, eps=3e-3), REAL, {"sample_weight": WEIGHTS}),
    "positive": (ours.ElasticNetCV(alphas=6, positive=True), REAL, {}),
    "poisson": (ours.TweedieRegressorCV(power=1, alphas=8), COUNTS, {"offset": OFFSETS}),
    "tweedie": (ours.TweedieRegressorCV(power=1.5, alphas=6, l1_ratio=0.5, eps=0.01), COUNTS, {}),
}  # fmt: skip


@pytest.mark.parametrize("rows", [X, FRAME], ids=["csr", "frame"])
@pytest.mark.parametrize("name", SEARCHES)
def test_folds_in_lanes_score_as_they_do_one_by_one(name, rows, lanes, monkeypatch):
    search, y, params = SEARCHES[name]
    search = clone(search).set_params(cv=FOLDS).fit(rows, y, **params)
    assert len(lanes.solved) > 0.7 * scores_of(search).size
    right = one_by_one(monkeypatch, search, rows, y, **params)
    assert search.alpha_ == right.alpha_
    assert_scores_agree(scores_of(search), scores_of(right))
    assert_array_equal(pickle.loads(pickle.dumps(search)).coef_, search.coef_)


@pytest.mark.parametrize("cls", [ours.RidgeCV, ours.RidgeClassifierCV])
@pytest.mark.parametrize("n_targets", [1, 4])
def test_ridge_searches_use_lanes(cls, n_targets, lanes, monkeypatch):
    y = np.squeeze(np.column_stack([np.roll(REAL, -k) + REAL for k in range(n_targets)]))
    y = y > 0 if cls is ours.RidgeClassifierCV else y
    search = cls(ALPHAS[:6], cv=FOLDS).fit(X, y)
    assert len(lanes.solved) >= 20 * n_targets
    right = one_by_one(monkeypatch, search, X, y)
    assert search.alpha_ == right.alpha_
    assert search.best_score_ == pytest.approx(right.best_score_, abs=2e-3)


@pytest.mark.parametrize("tol", [1e-4, 1e-11])
@pytest.mark.parametrize("solver", ["sync-saga", "asaga"])
@pytest.mark.parametrize("n_jobs", [1, 8, 40])
def test_the_chosen_penalty_and_its_neighbours_meet_tol(n_jobs, solver, tol, lanes):
    search = ours.LogisticRegressionCV(
        alphas=ALPHAS[:6], cv=FOLDS, tol=tol, solver=solver, n_jobs=n_jobs, random_state=0
    ).fit(X, LABELS)
    # At the small tol, the timing of threads decides which weak penalties go on in the loop.
    assert len(lanes.solved) >= (24 if tol == 1e-4 else 8) and lanes.engines[0].name == solver
    best = list(ALPHAS).index(search.alpha_)
    assert 0 < best < 4
    for (train, _), models in zip(FOLDS, search.coefs_paths_[:, 0, :, 0]):
        for place, model in enumerate(models):
            reference = Reference(X[train], LABELS[train], l2=ALPHAS[place])
            allowed = 100 * tol if place > best + 1 and tol == 1e-4 else tol
            assert reference.residual(model[:-1], model[-1]) <= allowed


def test_far_candidates_get_leeway_and_keep_true_gaps(lanes):
    search = ours.LogisticRegressionCV(alphas=ALPHAS, cv=FOLDS).fit(X, LABELS)
    best, train = list(ALPHAS).index(search.alpha_), FOLDS[0][0]
    results = {each.place: each.result for each in lanes.solved if each.lane.number == 0}
    for place, result in results.items():
        reference = Reference(X[train], LABELS[train], l2=ALPHAS[place])
        exact = ours.LogisticRegression(alpha=ALPHAS[place], tol=1e-10).fit(X[train], LABELS[train])
        value = reference.objective(*result.model)
        assert value - reference.objective(exact.coef_, exact.intercept_) <= result.gap
        assert result.gap <= value * (1e-4 if place <= best + 1 else 1e-2)
    assert results[7].gap > 1e-4 * results[7].objective


@pytest.mark.parametrize("rows", [X, X[:, :48].toarray()], ids=["lanes", "loop"])
def test_a_candidate_that_had_leeway_and_wins_is_fitted_again(rows, monkeypatch, capsys):
    monkeypatch.setattr(Trail, "leeway", lambda self: vars(self).update(granted=100.0) or 100.0)
    search = ours.LogisticRegressionCV(alphas=ALPHAS, cv=FOLDS, verbose=1).fit(rows, LABELS)
    assert capsys.readouterr().out.count("[again") >= 8
    best = list(ALPHAS).index(search.alpha_)
    for (train, _), models in zip(FOLDS, search.coefs_paths_[:, 0, :, 0]):
        for place in range(max(best - 1, 0), min(best + 2, len(ALPHAS))):
            reference = Reference(rows[train], LABELS[train], l2=ALPHAS[place])
            assert reference.residual(models[place, :-1], models[place, -1]) <= 1e-4


def test_leeway_follows_the_distance_from_the_best():
    trail, granted = Trail(Allowance(1e-4, perfect=0.0)), []
    for score in [-0.7, -0.5, -0.501, -0.52, -0.6, -0.9, -9.0, -50.0]:
        granted.append(trail.leeway())
        trail.scores.append(score)
    assert granted[:4] == [1.0] * 4 and 1 < granted[4] < 100 == granted[6]
    assert granted[7] < 3, "a loss that explodes is no guide to its own error"
    assert Trail(Allowance(1e-6, 0.0), trail.scores[:6]).leeway() == 1.0
    assert Trail(Allowance(1e-4, np.nan), trail.scores).leeway() == 1.0
    assert Trail(Allowance(1e-4, 0.0), [np.nan, -np.inf]).leeway() == 1.0


def test_a_scorer_of_the_users_own_gets_exact_models_and_their_rows(lanes):
    def scorer(model, rows, y):
        assert_allclose(model.decision_function(rows), rows @ model.coef_[0] + model.intercept_)
        return metrics.roc_auc_score(y, model.decision_function(rows))

    ours.LogisticRegressionCV(alphas=ALPHAS[:7], cv=FOLDS, scoring=scorer).fit(X, LABELS)
    assert len(lanes.solved) == 28
    assert all(each.result.gap <= 1e-4 * each.result.objective for each in lanes.solved)


@pytest.mark.parametrize(
    "cv",
    [
        TimeSeriesSplit(3),
        KFold(17),
        [(np.r_[train, train[:3000]], test) for train, test in FOLDS],
        [*FOLDS, (np.flatnonzero(~LABELS), np.flatnonzero(LABELS))],
    ],
    ids=["growing", "two groups", "repeated rows", "one class"],
)
@pytest.mark.parametrize("name", ["ridge", "lasso"])
def test_any_folds(name, cv, lanes, monkeypatch):
    search, y, _ = SEARCHES[name]
    search = clone(search).set_params(
        cv=cv, alphas=ALPHAS[:5] / (1 if name == "ridge" else 1e5) * 10
    )
    found = scores_of(search.fit(X, y))
    assert lanes.solved
    assert_scores_agree(found, scores_of(one_by_one(monkeypatch, search, X, y)))


def test_folds_that_are_slow_go_on_in_the_loop(lanes, monkeypatch):
    monkeypatch.setattr(watch.Watch, "is_near", lambda *_: True)
    monkeypatch.setattr(watch.Watch, "is_too_slow", lambda self, waiting, n_later, _: n_later < 6)
    search = ours.LogisticRegressionCV(alphas=ALPHAS, cv=FOLDS).fit(X, LABELS)
    assert len(lanes.unsolved) == 4 and all(each.place and each.start for each in lanes.unsolved)
    assert_scores_agree(scores_of(search), scores_of(one_by_one(monkeypatch, search, X, LABELS)))


@pytest.mark.parametrize("n_jobs", [2, 8, 40])
def test_a_search_repeats(n_jobs):
    search = ours.LogisticRegressionCV(alphas=ALPHAS, cv=FOLDS, n_jobs=n_jobs)
    first, second = (clone(search).fit(X, LABELS) for _ in range(2))
    assert_array_equal(first.coefs_paths_, second.coefs_paths_)


def test_ctrl_c_leaves_the_search_as_it_was(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    search = ours.LogisticRegressionCV(alphas=ALPHAS[:3], cv=FOLDS).fit(X, LABELS)
    before = search.coef_
    monkeypatch.setattr(watch.Watch, "note_check", interrupt)
    with pytest.raises(KeyboardInterrupt):
        search.fit(X, ~LABELS)
    assert search.coef_ is before


MANY = np.column_stack([RNG.logistic(SCORES) > level for level in np.linspace(-1, 3, 10)])
TARGETS = {
    "balanced": (ours.LogisticRegression(class_weight="balanced"), MANY, {}),
    "l1": (ours.LogisticRegression(l1_ratio=1), MANY, {"sample_weight": WEIGHTS}),
    "offsets": (ours.LogisticRegression(), MANY, {"offset": RNG.normal(size=MANY.shape)}),
    "against the rest": (ours.LinearSVC(C=0.1, class_weight={0: 3, 1: 0.5}), MANY.sum(1) // 3, {}),
    "units": (ours.Ridge(), np.c_[REAL, 1e6 + COUNTS, 1e4 * REAL, 1e-5 * REAL], {}),
    "elastic net": (ours.ElasticNet(1e-3, l1_ratio=0.02), np.c_[REAL, COUNTS, LABELS], {}),
}


@pytest.mark.parametrize("rows", [X, X.astype(np.float32), FRAME], ids=["csr", "float32", "frame"])
@pytest.mark.parametrize("name", TARGETS)
def test_many_targets_in_lanes_are_those_of_the_loop(name, rows, lanes, monkeypatch):
    model, y, params = TARGETS[name]
    model = clone(model).fit(rows, y, **params)
    assert len(lanes.solved) >= len(model.coef_) - 1
    monkeypatch.setattr(many, "engine_for", lambda *_: None)
    exact = clone(model).set_params(tol=1e-8)
    exact.fit(rows if rows is FRAME else rows.astype(float), y, **params)
    found, right = (X @ each.coef_.T.astype(float) + each.intercept_ for each in (model, exact))
    assert (np.std(found - right, axis=0) < 0.02 * np.std(right, axis=0)).all()
    allowed = 2e-4 if model.coef_.dtype == np.float32 else 1e-4  # rounding may add another tol
    assert all(each.result.gap <= allowed * each.result.objective for each in lanes.solved)
