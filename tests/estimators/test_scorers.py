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
        ([1, 2, 3], make_scorer(metrics.f1_score, labels=range(3), average="micro")),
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
        ([2, 4], "average_precision"),
    ],
)
@for_each([LogisticCV, ours.RidgeClassifierCV])
def test_a_number_is_never_a_position_among_the_classes(cls, labels, scoring):
    with pytest.raises(ValueError, match="pos_label"):
        make(cls, scoring=scoring).fit(*labelled(labels))


def test_the_default_is_the_models_own_log_loss():
    (X, y), weights = labelled([0, 1]), some_weights()
    both, shared = weights * (1 + 4 * y), {"class_weight": {0: 1, 1: 5}}
    model = make(LogisticCV, alphas=ALPHAS, scoring=None, **shared).fit(X, y, weights)
    for (train, test), found in zip(KFold(2).split(X), model.scores_[:, 0, 0]):
        fold = make(ours.LogisticRegression, alpha=ALPHAS[0]).fit(X[train], y[train], both[train])
        loss = metrics.log_loss(y[test], fold.predict_proba(X[test]), sample_weight=both[test])
        assert found == pytest.approx(-loss)
    assert model.score(X, y) == np.mean(model.predict(X) == y)


def test_the_splitter_sees_the_labels():
    class HoldsOutSomeSpam(KFold):
        def split(self, X, y, groups=None):
            assert set(y) == {"ham", "spam"}
            return super().split(X)

    make(LogisticCV, cv=HoldsOutSomeSpam(2)).fit(*labelled(["ham", "spam"]))


@pytest.mark.parametrize("request_", ["no routing", False, True])
@pytest.mark.parametrize(
    ("cls", "single"),
    [(LogisticCV, ours.LogisticRegression), (ours.RidgeClassifierCV, ours.RidgeClassifier)],
)
def test_a_named_scorer_gets_the_sample_weights_and_no_class_weights(cls, single, request_):
    (X, y), weights = labelled([0, 1]), 1 + some_weights()
    shared, scorer = {"class_weight": {0: 1, 1: 5}}, make_scorer(metrics.precision_score)
    with sklearn.config_context(enable_metadata_routing=request_ != "no routing"):
        model = make(single, **shared)
        if request_ != "no routing":
            scorer.set_score_request(sample_weight=request_)
            model.set_fit_request(sample_weight=True)
        search = GridSearchCV(model, {"alpha": [3.0]}, scoring=scorer, cv=KFold(2))
        expected = search.fit(X, y, sample_weight=weights).best_score_
        own = make(cls, alphas=[3.0], scoring=scorer, **shared).fit(X, y, weights)
    assert np.mean(own.scores_ if cls is LogisticCV else own.best_score_) == pytest.approx(expected)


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
