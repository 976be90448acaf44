"""Offsets in fits, predictions, pipelines and searches."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax
from sklearn import clone, config_context
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

import sklearn_asaga as ours
from sklearn_asaga.diagnostics import neg_objective_scorer, regularization_path
from tests.core import EXACT_SOLVERS, in_each_variant

from .cases import (
    N_SAMPLES,
    WITH_LOG_LINK,
    assert_same_model,
    documented_problem,
    for_each,
    make,
    residual,
    small_problem,
    some_weights,
)

TAKERS = [ours.LogisticRegression, *WITH_LOG_LINK]
OFFSETS = np.random.default_rng(2).normal(0.5, 1, (N_SAMPLES, 3))
OFFSET = OFFSETS[:, 0]  # not contiguous
OFFSETS.flags.writeable = OFFSET.flags.writeable = False


@for_each(TAKERS)
@pytest.mark.parametrize("dense", [False, True])
def test_the_fit_is_optimal_with_its_offset(cls, dense):
    X, y = small_problem(cls)
    model = make(cls).fit(X.toarray() if dense else X, y, some_weights(), OFFSET)
    assert residual(model, X, y, some_weights(), OFFSET) < 1e-10
    reference, _ = documented_problem(model, X, y, None, OFFSET)
    expected = -reference.objective(model.coef_, model.intercept_) / len(y)
    assert neg_objective_scorer(model, X, y, offset=OFFSET) == pytest.approx(expected)


@in_each_variant(EXACT_SOLVERS)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_each_solver_takes_offsets_without_help(solver, variant, n_classes):
    X, y = small_problem(ours.LogisticRegression, n_classes)
    offset = OFFSET if n_classes == 2 else OFFSETS
    model = make(ours.LogisticRegression, solver=solver, variant=variant, tol=1e-7, n_jobs=2)
    assert model.fit(X, y, offset=offset).solver_ == solver
    assert residual(model, X, y, None, offset) < 1e-7


@pytest.mark.parametrize("n_classes", [2, 3])
def test_every_prediction_of_a_classifier_adds_the_offset(n_classes):
    X, y = small_problem(ours.LogisticRegression, n_classes)
    offset = OFFSET if n_classes == 2 else OFFSETS
    model = make(ours.LogisticRegression).fit(X, y, offset=offset)
    scores = (X @ model.coef_.T + model.intercept_).squeeze() + offset
    chances = np.c_[expit(-scores), expit(scores)] if n_classes == 2 else softmax(scores, axis=1)
    assert_allclose(model.decision_function(X, offset), scores)
    assert_allclose(model.predict_proba(X, offset), chances)
    assert_allclose(model.predict_log_proba(X, offset), np.log(chances))
    assert_array_equal(model.predict(X, offset), chances.argmax(axis=1))
    assert model.score(X, y, offset=offset) == np.mean(chances.argmax(axis=1) == y)


def test_each_label_has_its_own_column_of_offsets():
    X, y = small_problem(ours.LogisticRegression, 3)
    labels = np.eye(3, dtype=int)[y]
    model = make(ours.LogisticRegression).fit(X, labels, offset=OFFSETS)
    for label in range(3):
        one = make(ours.LogisticRegression).fit(X, labels[:, label], offset=OFFSETS[:, label])
        assert_allclose(model.coef_[label], one.coef_[0], atol=1e-8)


def test_a_class_without_weight_leaves_the_others_their_offsets():
    X, y = small_problem(ours.LogisticRegression, 4)
    offsets = np.c_[OFFSET[::-1], OFFSETS]
    model = make(ours.LogisticRegression).fit(X, y, 1.0 * (y > 0), offsets)
    others = make(ours.LogisticRegression).fit(X[y > 0], y[y > 0], offset=OFFSETS[y > 0])
    assert_allclose(model.coef_[1:], others.coef_, atol=1e-8)


def test_an_exposure_is_the_same_as_rates_with_weights():
    (X, y), exposure = small_problem(ours.PoissonRegressor), np.exp(OFFSET)
    by_rates = make(ours.PoissonRegressor, alpha=0.01 / exposure.mean())
    model = make(ours.PoissonRegressor).fit(X, y, offset=OFFSET)
    assert_same_model(model, by_rates.fit(X, y / exposure, exposure))
    assert_allclose(model.predict(X, OFFSET), by_rates.predict(X) * exposure, rtol=1e-7)


@for_each(TAKERS)
def test_a_model_with_an_offset_needs_one(cls):
    X, y = small_problem(cls)
    model = pickle.loads(pickle.dumps(make(cls, tol=1e-4).fit(X, y, offset=OFFSET)))
    for name in ("predict", "predict_proba", "predict_log_proba", "decision_function", "score"):
        if hasattr(model, name):
            with pytest.raises(ValueError, match=r"fitted with an offset.*offset=0"):
                getattr(model, name)(*(X, y)[: 1 + (name == "score")])
    for whole in (model, make_pipeline(model)):
        with pytest.raises(ValueError, match=r"to_sklearn\(model, offset=0\)"):
            ours.to_sklearn(whole)
        assert_allclose(ours.to_sklearn(whole, offset=0).predict(X), model.predict(X, offset=0))
    with pytest.raises(ValueError, match="offset must be 0 or None"):
        ours.to_sklearn(model, offset=1)
    with pytest.raises(ValueError, match="fitted with an offset"):
        neg_objective_scorer(model, X, y)
    assert model.fit(X, y).predict(X).shape == y.shape


@for_each(TAKERS)
@pytest.mark.parametrize(
    ("offset", "message"),
    [
        (np.r_[-np.inf, OFFSET[1:]], "must be finite, but it holds -inf.*exposure is zero"),
        (np.r_[OFFSET[1:], np.nan], "must be finite, but it holds nan"),
        (OFFSET[1:], "each of X's 200 rows"),
        (OFFSETS, r"shape \(200,\)"),
        (["a"] * N_SAMPLES, "could not convert"),
    ],
)
def test_a_bad_offset_is_refused_in_a_fit_and_in_a_prediction(cls, offset, message):
    X, y = small_problem(cls)
    model = make(cls, tol=1e-3).fit(X, y)
    for call in (lambda: model.fit(X, y, offset=offset), lambda: model.predict(X, offset)):
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("classes", [["a", "b", "c"], [1, 2, 10], ["no", "yes"]])
def test_a_frame_of_offsets_is_matched_to_the_classes_by_name(classes, library):
    X, y = small_problem(ours.LogisticRegression, len(classes))
    y, columns = np.array(classes)[y], dict(zip(map(str, classes), OFFSETS.T))
    plain = OFFSETS if len(classes) == 3 else OFFSETS[:, 1] - OFFSETS[:, 0]
    frame = library(dict(reversed(columns.items())))
    model = make(ours.LogisticRegression).fit(X, y, offset=frame)
    assert_same_model(model, make(ours.LogisticRegression).fit(X, y, offset=plain))
    assert_allclose(model.predict_proba(X, frame), model.predict_proba(X, plain))
    with pytest.raises(ValueError, match=r"offset has the columns .* but the classes are"):
        model.predict(X, library({str(classes[0]): OFFSET}))


def test_a_frame_of_offsets_is_matched_to_a_frame_of_labels_and_else_by_position():
    X, y = small_problem(ours.LogisticRegression, 3)
    labels, offsets = (pd.DataFrame(each, columns=[*"abc"]) for each in (np.eye(3)[y], OFFSETS))
    model = make(ours.LogisticRegression).fit(X, labels, offset=offsets[[*"cab"]])
    assert_same_model(model, make(ours.LogisticRegression).fit(X, np.eye(3)[y], offset=OFFSETS))
    expected = make(ours.LogisticRegression).fit(X, y + 1, offset=OFFSETS)
    for frame in (offsets, pd.DataFrame(OFFSETS)):
        assert_same_model(clone(expected).fit(X, y + 1, offset=frame), expected)


def test_no_scorer_of_a_search_loses_the_offsets():
    X, y = small_problem(ours.TweedieRegressorCV)

    def scores(scoring):
        return make(ours.TweedieRegressorCV, scoring=scoring).fit(X, y, offset=OFFSET).scores_

    assert_allclose(scores("neg_mean_poisson_deviance"), scores(None))
    model, folds = make(ours.PoissonRegressor), KFold(2).split(X)
    expected = [
        model.fit(X[train], y[train], None, OFFSET[train]).score(X[test], y[test], 1, OFFSET[test])
        for train, test in folds
    ]
    assert_allclose(scores(lambda model, X, y: model.score(X, y))[:, 0, 1], expected)
    with pytest.raises(ValueError, match="whose offsets are unknown"):
        scores(lambda model, X, y: model.predict(X[:5]).sum())


def test_an_exposure_in_place_of_its_logarithm_is_refused():
    with pytest.raises(ValueError, match=r"pass np\.log\(exposure\)"):
        ours.PoissonRegressor().fit([[0], [1]], [1, 2], offset=[365, 30])


def test_one_offset_for_several_classes_is_refused():
    with pytest.raises(ValueError, match=r"shape \(200, 3\)"):
        ours.LogisticRegression().fit(*small_problem(ours.LogisticRegression, 3), offset=OFFSET)


@for_each([ours.LogisticRegression, ours.PoissonRegressor, ours.TweedieRegressorCV])
def test_metadata_routing_takes_the_offset_through_pipelines_and_searches(cls):
    X, y = small_problem(cls)
    plain, expected = make_pipeline(MaxAbsScaler(), make(cls)), []
    name = plain.steps[-1][0]
    for train, test in KFold(3).split(X):
        plain.fit(X[train], y[train], **{f"{name}__offset": OFFSET[train]})
        rows = plain[0].transform(X[test])
        expected.append(plain[-1].score(rows, y[test], offset=OFFSET[test]))
    with config_context(enable_metadata_routing=True):
        pipeline = clone(plain)
        pipeline[-1].set_fit_request(offset=True).set_predict_request(offset=True)
        pipeline[-1].set_score_request(offset=True)
        scores = cross_val_score(pipeline, X, y, cv=KFold(3), params={"offset": OFFSET})
        search = GridSearchCV(pipeline, {f"{name}__verbose": [0]}, cv=KFold(3))
        best = search.fit(X, y, offset=OFFSET).best_estimator_
        assert_allclose(
            best.predict(X, offset=OFFSET), best[-1].predict(best[0].transform(X), OFFSET)
        )
    assert_allclose(scores, expected)
    assert search.best_score_ == pytest.approx(np.mean(expected))


def test_the_path_of_a_search_is_drawn_with_its_offset():
    X, y = small_problem(ours.TweedieRegressorCV)
    search = make(ours.TweedieRegressorCV).fit(X, y, offset=OFFSET)
    path = regularization_path(search, X, y, offset=OFFSET, progress=False)
    assert_allclose(path.coefs[list(path.alphas).index(search.alpha_), 0], search.coef_, atol=1e-8)
    assert path.score_name == "negative mean deviance"
