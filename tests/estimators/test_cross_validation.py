"""Folds, scoring, metadata and the budget of threads."""

import threading

import joblib
import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import accuracy_score, get_scorer, log_loss, make_scorer
from sklearn.model_selection import GroupKFold, KFold, StratifiedKFold, cross_validate

import sklearn_asaga as ours
from sklearn_asaga._solvers.side_by_side import share_threads

from .cases import (
    CROSS_VALIDATED,
    N_FEATURES,
    N_SAMPLES,
    assert_same_model,
    for_each,
    make,
    small_problem,
    some_weights,
)

GROUPS = np.arange(N_SAMPLES) % 7
LogisticCV = ours.LogisticRegressionCV


def fold_scores(model):
    if hasattr(model, "best_score_"):
        return model.best_score_
    return model.scores_ if hasattr(model, "scores_") else model.mse_path_


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss", "neg_brier_score", "roc_auc_ovr"])
def test_scores_are_those_of_separate_fits(n_classes, scoring):
    X, y = small_problem(LogisticCV, n_classes)
    weights, alphas = some_weights(), [0.3, 30, 3]
    labels = np.array(["a", "b", "c"])[y]
    model = make(LogisticCV, alphas=alphas, scoring=scoring, cv=2).fit(X, labels, weights)
    for fold, (train, test) in enumerate(StratifiedKFold(2).split(X, y)):
        for column, alpha in enumerate(alphas):
            alone = make(ours.LogisticRegression, alpha=alpha)
            alone.fit(X[train], y[train], weights[train])
            expected = get_scorer(scoring)(alone, X[test], y[test], sample_weight=weights[test])
            assert model.scores_[fold, 0, column] == pytest.approx(expected)
    assert model.alpha_ == alphas[model.scores_.mean(axis=0).argmax()]
    refitted = make(ours.LogisticRegression, alpha=model.alpha_).fit(X, y, weights)
    assert_same_model(model, refitted)


def test_automatic_grid_and_its_two_spellings():
    X, y = small_problem(LogisticCV)
    by_alpha, by_c = LogisticCV(alphas=3, cv=2).fit(X, y), LogisticCV(Cs=3, cv=2).fit(X, y)
    for model in (by_alpha, by_c):
        assert_allclose(model.alphas_, [1e4, 1, 1e-4])
        assert_allclose(model.Cs_, [1e-4, 1, 1e4])
        assert model.alpha_ * model.C_ == pytest.approx(1)


def test_no_penalty_can_be_on_the_grid():
    X, y = small_problem(LogisticCV)
    model = make(LogisticCV, alphas=[0, 1e6], scoring="accuracy").fit(X, y)
    assert (model.alpha_, model.C_) == (0, np.inf)


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("dense", [False, True])
def test_automatic_grid_starts_where_the_first_penalised_feature_enters(positive, dense):
    X, y = small_problem(ours.LassoCV)
    X = X.toarray() if dense else X
    factors, weights = np.resize([0, 2.0, 0.5], N_FEATURES), some_weights()
    shared = {"penalty_factor": factors, "positive": positive}
    top = make(ours.LassoCV, alphas=2, **shared).fit(X, y, weights).alphas_[0]
    for alpha, expected in [(1.001 * top, 0), (0.999 * top, 1)]:
        coef = make(ours.Lasso, alpha=alpha, **shared).fit(X, y, weights).coef_
        assert np.count_nonzero(coef[factors > 0]) == expected


def test_a_constant_target():
    X, _ = small_problem(ours.LassoCV)
    model = ours.LassoCV(alphas=3, cv=2).fit(X, np.full(N_SAMPLES, 5.0))
    assert_allclose(model.predict(X), 5)


@pytest.mark.parametrize("scoring", [None, "neg_log_loss", "neg_brier_score"])
def test_classes_stay_aligned_in_folds_that_lack_one(scoring):
    X, y = small_problem(LogisticCV, n_classes=3)
    rows = np.arange(N_SAMPLES)
    folds = [(rows[y != 1], rows), (rows, rows[y != 0])]
    model = make(LogisticCV, alphas=[1.0], cv=folds, scoring=scoring).fit(X, y)
    assert np.isfinite(model.scores_).all()
    # A softmax over two classes is a logistic model with half the penalty.
    pair = make(ours.LogisticRegression, alpha=0.5).fit(X[y != 1], y[y != 1])
    coef = model.coefs_paths_[0, 0, 0, :, :-1]
    assert_allclose(coef, np.outer([-0.5, 0, 0.5], pair.coef_), atol=1e-7)
    assert_same_model(model, make(ours.LogisticRegression).fit(X, y))


def test_a_fold_with_one_class_predicts_that_class():
    X, y = small_problem(LogisticCV)
    order = np.argsort(y)
    first = np.count_nonzero(y == 0) + 10
    folds = [(np.arange(50), np.arange(50, first)), (np.arange(150, 200), np.arange(50, first))]
    model = make(LogisticCV, cv=folds, scoring="accuracy").fit(X[order], y[order])
    assert_allclose(model.scores_[:, 0, 0], [1 - 10 / (first - 50), 10 / (first - 50)])


def test_scores_of_nan_are_never_the_best():
    X, y = small_problem(LogisticCV)

    def nan_unless_small(model, X, y):
        return 0.5 if np.abs(model.coef_).max() < 0.1 else np.nan

    assert make(LogisticCV, alphas=[1, 1e3], scoring=nan_unless_small).fit(X, y).alpha_ == 1e3
    with pytest.raises(ValueError, match="each has a score of NaN"):
        make(LogisticCV, alphas=[1], scoring=nan_unless_small).fit(X, y)


def test_a_scorer_without_weights():
    X, y = small_problem(LogisticCV)
    unweighted = make_scorer(lambda y, predicted: accuracy_score(y, predicted))
    for scoring in (unweighted, lambda model, X, y: model.score(X, y)):
        make(LogisticCV, scoring=scoring, class_weight="balanced").fit(X, y)
        make(LogisticCV, scoring=scoring).fit(X, y, 2.0 * (some_weights() > 0))
        with pytest.raises(ValueError, match=r"takes no sample_weight.*sample_weight=None"):
            make(LogisticCV, scoring=scoring).fit(X, y, some_weights())


@for_each(CROSS_VALIDATED)
def test_folds_as_masks_lists_or_a_generator(cls):
    X, y = small_problem(cls)
    folds = list(KFold(2).split(X))
    masks = [[np.isin(np.arange(N_SAMPLES), part) for part in fold] for fold in folds]
    expected = fold_scores(make(cls).fit(X, y))
    for cv in (masks, [[part.tolist() for part in fold] for fold in folds], iter(folds)):
        assert_array_equal(fold_scores(make(cls, cv=cv).fit(X, y)), expected)


@for_each(CROSS_VALIDATED)
def test_groups_reach_the_splitter(cls, routing):
    X, y = small_problem(cls)
    model = make(cls, cv=GroupKFold(3)).fit(X, y, groups=GROUPS)
    expected = make(cls, cv=list(GroupKFold(3).split(X, y, GROUPS))).fit(X, y)
    assert_array_equal(fold_scores(model), fold_scores(expected))
    outer = cross_validate(model, X, y, cv=GroupKFold(2), params={"groups": GROUPS})
    assert np.isfinite(outer["test_score"]).all()
    with pytest.raises(TypeError, match="unexpected argument"):
        model.fit(X, y, groups=GROUPS, colour=GROUPS)


@for_each(CROSS_VALIDATED)
def test_groups_without_routing_say_how_to_enable_it(cls):
    with pytest.raises(ValueError, match="enable_metadata_routing=True"):
        make(cls, cv=GroupKFold(3)).fit(*small_problem(cls), groups=GROUPS)


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_metadata_reaches_the_scorer(routing, n_jobs):
    X, y = small_problem(LogisticCV)
    importance = some_weights()
    scorer = make_scorer(log_loss, response_method="predict_proba", greater_is_better=False)
    scorer.set_score_request(sample_weight="importance")
    model = make(LogisticCV, alphas=[1.0], scoring=scorer, n_jobs=n_jobs)
    model.fit(X, y, importance=importance)
    for fold, (train, test) in enumerate(KFold(2).split(X)):
        probabilities = make(ours.LogisticRegression).fit(X[train], y[train]).predict_proba(X[test])
        expected = -log_loss(y[test], probabilities, sample_weight=importance[test])
        assert model.scores_[fold, 0, 0] == pytest.approx(expected)
    expected = -log_loss(y, model.predict_proba(X), sample_weight=importance)
    assert model.score(X, y, importance=importance) == pytest.approx(expected)


@for_each(CROSS_VALIDATED)
def test_folds_in_threads_give_the_serial_result_whatever_the_backend(cls):
    X, y = small_problem(cls)
    serial = make(cls, cv=5).fit(X, y)
    with joblib.parallel_config(backend="loky"):
        threaded = make(cls, cv=5, n_jobs=2).fit(X, y)
    assert_allclose(fold_scores(threaded), fold_scores(serial), atol=1e-9)
    assert_same_model(threaded, serial)


def test_folds_overlap_only_within_the_budget(monkeypatch):
    monkeypatch.setattr(
        "sklearn_asaga._estimators.core.parameters.threads_allowed", lambda n_jobs: n_jobs
    )
    X, y = small_problem(LogisticCV)
    for n_jobs in (1, 2):
        meeting, threads = threading.Barrier(n_jobs), set()

        def scorer(model, X, y, meeting=meeting, threads=threads):
            meeting.wait(timeout=30)
            threads.add(threading.current_thread())
            return 0.0

        make(LogisticCV, cv=4, scoring=scorer, n_jobs=n_jobs).fit(X, y)
        assert len(threads) == n_jobs


def test_by_default_a_users_scorer_is_called_from_the_users_thread(monkeypatch):
    monkeypatch.setattr("sklearn_asaga._estimators.core.parameters.threads_allowed", lambda _: 4)
    threads = set()

    def scorer(model, X, y):
        threads.add(threading.current_thread())
        return 0.0

    X = np.random.default_rng(0).normal(size=(30_000, 20))
    assert LogisticCV(alphas=2, scoring=scorer).fit(X, X[:, 0] > 0).n_threads_ == 4
    assert threads == {threading.current_thread()}


@pytest.mark.parametrize("n_folds", [1, 2, 5, 10])
@pytest.mark.parametrize("budget", [1, 2, 3, 4, 8, 40])
def test_the_budget_is_used_and_never_exceeded(n_folds, budget):
    waves = list(share_threads(n_folds, budget))
    assert [fold for folds, _, _ in waves for fold in folds] == list(range(n_folds))
    assert all(budget / 2 < workers * threads <= budget for _, workers, threads in waves)


def test_one_folds_error_ends_the_others(monkeypatch):
    monkeypatch.setattr(
        "sklearn_asaga._estimators.core.parameters.threads_allowed", lambda n_jobs: n_jobs
    )
    meeting, fit_has_raised, calls = threading.Barrier(2), threading.Event(), []

    def scorer(model, X, y):
        calls.append(threading.current_thread())
        if len(calls) <= 2 and meeting.wait(timeout=30) == 0:
            raise ZeroDivisionError
        fit_has_raised.wait(timeout=30)
        return 0.0

    model = make(LogisticCV, alphas=np.geomspace(100, 1, 20), scoring=scorer, n_jobs=2)
    with pytest.raises(ZeroDivisionError):
        model.fit(*small_problem(LogisticCV))
    fit_has_raised.set()
    for thread in calls[:2]:
        thread.join(timeout=30)
    assert len(calls) == 2
