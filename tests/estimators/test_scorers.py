"""What the scorer and the splitter of LogisticRegressionCV are shown."""

import numpy as np
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn import metrics
from sklearn.metrics import make_scorer
from sklearn.model_selection import GridSearchCV, KFold

import sklearn_asaga as ours

from .cases import ALL, assert_same_model, for_each, make, small_problem, some_weights

ALPHAS, LogisticCV = [30.0, 3.0, 0.3], ours.LogisticRegressionCV


def labelled(labels):
    X, y = small_problem(LogisticCV, len(labels))
    return X, np.array(labels)[y]


def mean_scores(X, y, scoring, **parameters):
    model = make(LogisticCV, alphas=ALPHAS, scoring=scoring, **parameters)
    return model.fit(X, y).scores_.mean(axis=0)[0]


def searched_scores(X, y, scoring, **parameters):
    model = make(ours.LogisticRegression, **parameters)
    search = GridSearchCV(
        model, {"alpha": ALPHAS}, scoring=scoring, cv=KFold(2), error_score="raise"
    )
    return search.fit(X, y).cv_results_["mean_test_score"]


@pytest.mark.parametrize(
    ("labels", "scoring"),
    [
        ([1, 2], make_scorer(metrics.recall_score, pos_label=1)),
        ([1, 2], "f1"),
        ([1, 2], "average_precision"),
        ([-1, 1], "neg_brier_score"),
        ([False, True], "recall"),
        (["ham", "spam"], make_scorer(metrics.recall_score, pos_label="ham")),
        (["ham", "spam"], "f1_macro"),
        ([1, 2, 3], make_scorer(metrics.f1_score, labels=[1, 2], average="macro")),
        ([1, 2, 10], "neg_mean_absolute_error"),
        (["a", "b", "c"], lambda model, X, y: np.mean((model.predict(X) == "b") == (y == "b"))),
    ],
)
def test_scores_are_those_of_a_grid_search(labels, scoring):
    X, y = labelled(labels)
    assert_allclose(mean_scores(X, y, scoring), searched_scores(X, y, scoring))


@pytest.mark.parametrize(
    ("labels", "scoring"),
    [
        (["ham", "spam"], "f1"),
        ([2, 4], "recall"),
        (["ham", "spam"], make_scorer(metrics.brier_score_loss, response_method="predict_proba")),
        ([1, 2, 3], make_scorer(metrics.f1_score, labels=range(3), average="macro")),
    ],
)
def test_a_number_that_is_no_label_is_a_position(labels, scoring):
    X, y = labelled(labels)
    positions = np.searchsorted(labels, y)
    assert_allclose(mean_scores(X, y, scoring), searched_scores(X, positions, scoring))


def test_the_splitter_sees_the_labels():
    class HoldsOutSomeSpam(KFold):
        def split(self, X, y, groups=None):
            assert set(y) == {"ham", "spam"}
            return super().split(X)

    make(LogisticCV, cv=HoldsOutSomeSpam(2)).fit(*labelled(["ham", "spam"]))


@pytest.mark.parametrize("request_", [False, "importance", True])
def test_class_weights_reach_only_a_scorer_that_does_not_decline_them(request_):
    (X, y), weights = labelled([0, 1]), {0: 1, 1: 5}
    unweighted = searched_scores(X, y, "accuracy", class_weight=weights)
    with sklearn.config_context(enable_metadata_routing=True):
        scorer = make_scorer(metrics.accuracy_score).set_score_request(sample_weight=request_)
        found = mean_scores(X, y, scorer, class_weight=weights)
    assert np.allclose(found, unweighted) == (request_ is not True)


@for_each(ALL)
@pytest.mark.parametrize("request_", [False, "importance"])
def test_a_direct_fit_uses_weights_that_nobody_requests(cls, request_):
    X, y = small_problem(cls)
    extra = {"alphas": [1.0]} if cls is LogisticCV else {}
    expected = make(cls, **extra).fit(X, y, some_weights())
    with sklearn.config_context(enable_metadata_routing=True):
        if cls is LogisticCV:
            extra["scoring"] = make_scorer(metrics.f1_score).set_score_request(sample_weight=False)
        model = make(cls, **extra).set_fit_request(sample_weight=request_)
        assert_same_model(model.fit(X, y, sample_weight=some_weights()), expected)
