"""The estimators inside scikit-learn's meta-estimators, joblib and pickle."""

import pickle

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.base import clone
from sklearn.calibration import CalibratedClassifierCV
from sklearn.experimental import enable_halving_search_cv  # noqa: F401
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.feature_selection import RFE, SelectFromModel
from sklearn.model_selection import GridSearchCV, HalvingGridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.metadata_routing import get_routing_for_object

import sklearn_asaga as ours
from tests.reference import matrix_b, regression_target

from .cases import (
    ALL,
    CLASSIFIERS,
    N_FEATURES,
    PENALISED,
    assert_same_model,
    for_each,
    in_range,
    make,
    small_problem,
    some_weights,
)


def test_text_pipeline():
    reviews = ["a fine film", "a dull film", "fine acting", "dull plot"]
    pipeline = make_pipeline(TfidfVectorizer(), ours.LogisticRegression(n_jobs=-1))
    pipeline.fit(reviews, ["good", "bad", "good", "bad"])
    assert pipeline.predict(["fine", "dull"]).tolist() == ["good", "bad"]


@for_each(ALL)
@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
def test_pipeline_passes_weights_and_feature_names(cls, library):
    X, y = small_problem(cls)
    frame = library.DataFrame({f"x{index}": column for index, column in enumerate(X.toarray().T)})
    scaler = StandardScaler().set_output(transform=library.__name__)
    pipeline = Pipeline([("scale", scaler), ("model", make(cls))])
    pipeline.fit(frame, y, model__sample_weight=some_weights())
    assert list(pipeline[-1].feature_names_in_) == list(frame.columns)
    scaled = StandardScaler().fit_transform(X.toarray())
    assert_same_model(pipeline[-1], make(cls).fit(scaled, y, some_weights()))


@for_each(ALL)
def test_pipeline_routes_weights(cls):
    X, y = small_problem(cls)
    parameters = {}
    with sklearn.config_context(enable_metadata_routing=True):
        if cls is ours.LogisticRegressionCV:
            scorer = sklearn.metrics.get_scorer("neg_log_loss")
            parameters["scoring"] = scorer.set_score_request(sample_weight=True)
        model = make(cls, **parameters).set_fit_request(sample_weight=True)
        pipeline = clone(make_pipeline(model)).fit(X, y, sample_weight=some_weights())
    assert_same_model(pipeline[-1], make(cls).fit(X, y, some_weights()))


@pytest.mark.parametrize("name", ["LogisticRegression", "Ridge", "LassoCV", "LogisticRegressionCV"])
@pytest.mark.parametrize("method", ["fit", "score"])
def test_weights_are_requested_by_default_exactly_if_the_namesake_requests_them(name, method):
    with sklearn.config_context(enable_metadata_routing=True):
        ours_, theirs = (
            get_routing_for_object(getattr(module, name)()).consumes(method, ["sample_weight"])
            for module in (ours, linear_model)
        )
    assert ours_ == theirs


@for_each(PENALISED)
@pytest.mark.parametrize("search", [GridSearchCV, HalvingGridSearchCV])
def test_search_with_n_jobs_on_both_levels(cls, search):
    X, y = small_problem(cls)
    grid = {"penalty_factor": [np.full(N_FEATURES, 1e3), None]}
    found = search(make(cls, n_jobs=2), grid, cv=2, n_jobs=2, error_score="raise").fit(X, y)
    assert found.best_params_["penalty_factor"] is None
    assert_same_model(found.best_estimator_, make(cls).fit(X, y))


@pytest.mark.parametrize(
    "model",
    [
        make(ours.LogisticRegression, l1_ratio=1, alpha=2),
        make(ours.LogisticRegression, penalty="l1", alpha=2),
        make(ours.LogisticRegressionCV, l1_ratios=[1], alphas=[2]),
        make(ours.LinearSVC, penalty="l1", C=0.1),
        make(ours.Lasso),
        make(ours.LassoCV),
        make(ours.ElasticNet, l1_ratio=1),
        make(ours.ElasticNetCV, l1_ratio=1),
    ],
    ids=lambda model: type(model).__name__,
)
def test_select_from_model_keeps_what_an_l1_penalty_keeps(model):
    selector = SelectFromModel(model).fit(*small_problem(type(model)))
    assert_array_equal(selector.get_support(), selector.estimator_.coef_.ravel() != 0)
    assert 0 < selector.get_support().sum() < N_FEATURES


@for_each(ALL)
def test_recursive_elimination_finds_the_informative_columns(cls):
    X = np.random.default_rng(0).standard_normal((200, 6))
    y = X[:, 1] - X[:, 4] + np.random.default_rng(1).normal(0, 0.3, 200)
    selector = RFE(make(cls, tol=1e-4), n_features_to_select=2, step=2)
    selector.fit(X, in_range(cls, y))
    assert selector.get_support(indices=True).tolist() == [1, 4]


@for_each(CLASSIFIERS)
def test_calibration(cls):
    X, y = small_problem(cls, n_classes=3)
    calibrated = CalibratedClassifierCV(make(cls, tol=1e-4), cv=3).fit(X, y)
    assert_allclose(calibrated.predict_proba(X).mean(axis=0), np.bincount(y) / len(y), atol=0.03)
    assert calibrated.score(X, y) > 0.6


@for_each(CLASSIFIERS)
@pytest.mark.parametrize("multilabel", [False, True])
def test_one_vs_rest(cls, multilabel):
    X, y = small_problem(cls, n_classes=3)
    indicators = y[:, None] == np.arange(3)
    wrapper = OneVsRestClassifier(make(cls)).fit(X, indicators if multilabel else y)
    expected = [make(cls).fit(X, column).decision_function(X) for column in indicators.T]
    assert_allclose(wrapper.decision_function(X), np.column_stack(expected), atol=1e-7)


@for_each(PENALISED)
def test_clone_pickle_and_joblib(cls, tmp_path):
    X, y = small_problem(cls)
    model = make(cls, penalty_factor=np.linspace(0, 1, N_FEATURES)).fit(X, y)
    joblib.dump(model, tmp_path / "model")
    for copy in [
        pickle.loads(pickle.dumps(model)),
        joblib.load(tmp_path / "model", mmap_mode="r"),
        clone(model).fit(X, y),
    ]:
        assert vars(copy).keys() == vars(model).keys()
        assert_array_equal(copy.predict(X), model.predict(X))
        assert_same_model(copy.fit(X, y), model, atol=0)


@for_each(ALL)
def test_a_pickle_holds_no_training_data(cls):
    X, _ = matrix_b(5000, N_FEATURES, 5)
    model = make(cls, tol=1e-4).fit(X, in_range(cls, regression_target(X) - 2))
    assert len(pickle.dumps(model)) < 5000 + model.history_.nbytes


@for_each(ALL)
def test_html_representation(cls):
    html = sklearn.utils.estimator_html_repr(make(cls).fit(*small_problem(cls)))
    assert cls.__name__ in html and "dual_gap_" in html
