"""Batches give the model of one fit: exactly for least squares, and otherwise nearly."""

import pickle
import tracemalloc

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.metrics import log_loss

import sklearn_asaga as ours
from sklearn_asaga._estimators.streams import past, streaming
from tests.reference import matrix_b
from tests.tables import INTERACTIONS, raw_table, scores, signal

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
RNG = np.random.default_rng(0)
X = RNG.normal(size=(3000, 6)) * (RNG.random((3000, 6)) < 0.7) * [1, 1, 30, 0.1, 1, 1]
SIGNAL = X @ [1, -0.5, 0.02, 3, 0, 0] / 2
Y, WEIGHTS = SIGNAL + RNG.logistic(size=3000), RNG.integers(1, 4, 3000).astype(float)
X[:, 5] += 2000
SPLITS = [1, 2, 9, 300, 301, *range(500, 3000, 250)]

CLASSIFIERS_LOSSES = "hinge", "log_loss", "modified_huber", "squared_error"
REGRESSORS_LOSSES = "huber", "epsilon_insensitive", "squared_epsilon_insensitive"
LEAST_SQUARES = [
    ours.LinearRegression(), ours.Ridge(40), ours.Ridge(40, fit_intercept=False),
    ours.RidgeClassifier(40, class_weight={True: 2}), ours.TweedieRegressor(alpha=0.1),
    ours.SGDRegressor(alpha=0.1), ours.Ridge(40, penalty_factor=[0, 9, 1, 1, 1, 1]),
]  # fmt: skip
OTHERS = [
    ours.LogisticRegression(alpha=30), ours.LogisticRegression(alpha=0), ours.LinearSVC(C=0.1),
    ours.LogisticRegression(class_weight={True: 3}), ours.LinearSVC(loss="hinge"),
    ours.PoissonRegressor(alpha=0.05), ours.GammaRegressor(alpha=0.05),
    ours.TweedieRegressor(power=1.5, alpha=0.05),
    *(ours.SGDClassifier(loss, alpha=0.01) for loss in CLASSIFIERS_LOSSES),
    *(ours.SGDRegressor(loss, alpha=0.01, epsilon=1.0) for loss in REGRESSORS_LOSSES),
]  # fmt: skip


def targets(model, values=Y):
    if is_classifier(model):
        return values > 0
    return np.exp(values / 4) if getattr(model, "power", 0) else values


def fed(model, rows, y, splits=SPLITS, **per_row):
    classes = {"classes": np.unique(y)} if is_classifier(model) and np.ndim(y) == 1 else {}
    for start, stop in zip([0, *splits], [*splits, len(y)]):
        own = {name: values[start:stop] for name, values in per_row.items()}
        model.partial_fit(rows[start:stop], y[start:stop], **classes, **own)
    return model


@pytest.fixture(params=["matrix", "diagonal"])
def form(request, monkeypatch):
    if request.param == "diagonal":
        monkeypatch.setattr(past, "MOST_EXACT", 0)
        monkeypatch.setattr(past, "MOST_COUPLED", 0)


@pytest.mark.parametrize("after_fit", [False, True])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("model", LEAST_SQUARES, ids=str)
def test_least_squares_is_exact(model, container, after_fit):
    rows, y, first = container(X), targets(model), 100 * after_fit
    model = clone(model).set_params(tol=1e-12)
    expected = clone(model).fit(rows, y, sample_weight=WEIGHTS)
    if after_fit:
        model.fit(rows[:first], y[:first], sample_weight=WEIGHTS[:first])
    fed(model, rows[first:], y[first:], sample_weight=WEIGHTS[first:])
    assert np.shape(model.coef_) == np.shape(expected.coef_)
    assert_allclose(scores(model, rows), scores(expected, rows), atol=1e-6)
    assert 0 <= model.dual_gap_ < 1e-8


def test_dependent_columns_and_several_targets():
    rows, y = np.c_[X, 2 * X[:, 0], np.ones(len(X))], np.c_[Y, -Y, SIGNAL]
    for model in (ours.LinearRegression(), ours.Ridge([1, 100, 1e4])):
        assert_allclose(fed(clone(model), rows, y).coef_, model.fit(rows, y).coef_, atol=1e-7)


@pytest.mark.parametrize("after_fit", [False, True])
@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("model", OTHERS, ids=str)
@pytest.mark.usefixtures("form")
def test_other_losses_come_near_one_fit(model, container, after_fit):
    rows, y, first = container(X), targets(model), 300 * after_fit
    expected, model = clone(model).fit(rows, y, sample_weight=WEIGHTS), clone(model)
    if after_fit:
        model.fit(rows[:first], y[:first], sample_weight=WEIGHTS[:first])
    fed(model, rows[first:], y[first:], [*range(100, 2700, 100)], sample_weight=WEIGHTS[first:])
    right = scores(expected, rows)
    assert np.std(scores(model, rows) - right) < 0.15 * right.std()


def test_a_batch_is_solved_under_the_prior_of_those_before():
    """By SciPy, and by the formulas of the manual."""
    rows, y = np.c_[np.ones(400), X[:400, :5]], Y[:400] > 0
    centre = np.r_[np.log(y[:200].mean() / (1 - y[:200].mean())), np.zeros(5)]
    precision = np.diag([0.01 * 0.15, *[2.0] * 5])
    for own, labels in zip(np.split(rows, 2), np.split(y, 2)):

        def value(w, own=own, labels=labels, centre=centre, precision=precision):
            loss = np.logaddexp(0, own @ w).sum() - labels @ own @ w
            return loss + (w - centre) @ precision @ (w - centre) / 2

        centre = minimize(value, centre, method="Powell", tol=1e-14).x
        chances = expit(own @ centre)
        precision = precision + own.T * chances * (1 - chances) @ own
    model = fed(ours.LogisticRegression(alpha=2, tol=1e-12), rows[:, 1:], y, [200])
    assert_allclose(model.decision_function(rows[:, 1:]), rows @ centre, atol=1e-3)


@pytest.mark.parametrize("kind", ["classes", "labels"])
@pytest.mark.parametrize("cls", [ours.LogisticRegression, ours.LinearSVC, ours.RidgeClassifier])
@pytest.mark.usefixtures("form")
def test_several_classes_and_labels(cls, kind):
    y = (
        np.array([*"abc"])[np.digitize(Y, [-1, 1])]
        if kind == "classes"
        else 1 * (Y[:, None] > [-1, 1])
    )
    model, right = fed(cls(), X, y), cls().fit(X, y).decision_function(X)
    assert np.std(model.decision_function(X) - right) < 0.15 * right.std()
    assert_array_equal(ours.to_sklearn(model).predict(X), model.predict(X))


@pytest.mark.parametrize("model", [ours.LogisticRegression(), ours.PoissonRegressor(alpha=0.01)])
@pytest.mark.usefixtures("form")
def test_single_rows_and_offsets(model):
    offset = np.cos(np.arange(600))
    rates = np.exp(SIGNAL[:600] + offset - 1)
    y = Y[:600] + offset > 0 if is_classifier(model) else RNG.poisson(rates)
    right = scores(clone(model).fit(X[:600], y, offset=offset), X, offset=0)
    model = fed(clone(model), X[:600], y, range(1, 600), offset=offset)
    assert np.std(scores(model, X, offset=0) - right) < 0.3 * right.std()
    with pytest.raises(ValueError, match="had an offset"):
        model.partial_fit(X[:1], y[:1])


@pytest.mark.parametrize("library", [pd.DataFrame, pl.from_pandas])
@pytest.mark.parametrize("cls", [ours.Ridge, ours.LinearRegression])
@pytest.mark.parametrize("first", [0, 150])
def test_new_levels_get_new_coefficients(cls, library, first):
    table = raw_table().sort_values("shop", ascending=False, ignore_index=True)
    y, table = signal(table), table.fillna({"price": 0.0}).astype({"size": str})
    table["area"] /= 300
    model = cls(interactions=INTERACTIONS[:3], offset_column="known", tol=1e-12)
    expected, rows = clone(model).fit(table, y), library(table)
    if first:
        model.fit(rows[:first], y[:first])
    fed(model, rows[first:], y[first:], [1, 3, 50, 200, 400])
    assert [name.replace("None", "nan") for name in model.coef_names_] == [*expected.coef_names_]
    for new in (table, table.assign(shop="new")):
        assert_allclose(model.predict(new), expected.predict(new), atol=1e-6)
        assert_allclose(ours.to_sklearn(model).predict(new), expected.predict(new), atol=1e-6)


def test_levels_of_numbers_and_gaps_that_come_later():
    table = pd.DataFrame({"code": [5, 3, 5, 4, None, 9, 1, 3], "x": [1, 2, 3, 2, None, 1, 5, None]})
    model, y = ours.Ridge(categorical_features=["code"], handle_missing="indicator"), np.arange(8.0)
    model.partial_fit(table[:3].astype(int), y[:3]).partial_fit(table[3:], y[3:])
    matrix = np.c_[pd.get_dummies(table.code, dummy_na=True), table.x.fillna(2), table.x.isna()]
    assert_allclose(model.coef_, linear_model.Ridge().fit(matrix, y).coef_)


def test_a_model_that_outgrows_its_matrix_goes_on():
    codes = np.minimum(RNG.integers(400, size=6000), np.arange(6000) // 10)
    table, y = (
        pd.DataFrame({"c": pd.Categorical(codes)}),
        np.sin(codes) > RNG.logistic(size=6000) / 2,
    )
    right = ours.LogisticRegression().fit(table, y).predict_proba(table)
    model = fed(ours.LogisticRegression(), table, y, range(500, 6000, 500))
    assert log_loss(y, model.predict_proba(table)) < 1.01 * log_loss(y, right)


@pytest.mark.parametrize("share", [0.3, 1 - 1e-9])
def test_forgetting_lowers_the_weights_of_earlier_batches(share):
    weights = (1 - share) ** np.repeat(np.arange(10)[::-1], 300)
    for model in (ours.Ridge(5), ours.TweedieRegressor(alpha=0.1)):
        expected = clone(model).fit(X, Y, sample_weight=weights)
        fed(model.set_params(forgetting=share), X, Y, range(300, 3000, 300))
        assert_allclose(model.predict(X), expected.predict(X), atol=1e-6)


@pytest.mark.usefixtures("form")
def test_forgetting_follows_a_drift():
    y = (Y > 0) ^ (np.arange(3000) >= 1500)
    model = fed(ours.LogisticRegression(forgetting=0.5), X, y, range(250, 3000, 250))
    assert model.score(X[1500:], y[1500:]) > 0.95 * clone(model).fit(X, Y < 0).score(X, Y < 0)


@pytest.mark.parametrize("n_passes", [1, 4])
def test_wide_rows_are_predicted_nearly_as_well_as_by_one_fit(n_passes):
    rows, y = matrix_b(6000, 3000, 20)
    model = ours.SGDClassifier("log_loss", alpha=4e-4)
    right = clone(model).fit(rows[:5000], y[:5000]).predict_proba(rows[5000:])
    for _ in range(n_passes):
        fed(model, rows[:5000], y[:5000], range(250, 5000, 250))
    lazy = model.predict_proba(rows[5000:])
    assert "coef_" not in vars(model)
    assert_allclose(lazy, model.predict_proba(rows[5000:].toarray()))
    assert log_loss(y[5000:], lazy) < 1.015 * log_loss(y[5000:], right)


@pytest.mark.parametrize("splits", [[200], range(1, 400)], ids=["halves", "rows"])
@pytest.mark.parametrize("model", [ours.Ridge(), ours.LinearRegression()], ids=str)
def test_a_wide_model_does_not_depend_on_the_origin_of_y(model, splits):
    rows, _ = matrix_b(400, 5000, 20)
    low, high = (fed(clone(model), rows, Y[:400] + shift, splits) for shift in (0, 1000))
    assert_allclose(high.predict(rows) - 1000, low.predict(rows), atol=0.05)
    with pytest.raises(ValueError, match="fit_intercept must stay"):
        low.set_params(fit_intercept=False).partial_fit(rows, Y[:400])


def test_a_call_takes_no_memory_for_a_wide_model_and_keeps_no_rows():
    rows, y = matrix_b(400, 500, 10)
    rows = sparse.csr_array((rows.data, rows.indices * 4000, rows.indptr), (400, 2_000_000))
    model = fed(ours.SGDClassifier(forgetting=0.1), rows, y, [200])
    size = len(pickle.dumps(model))
    tracemalloc.start()
    fed(model, rows, y, [200]).predict(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * rows.shape[1]  # a map of the columns, of which only some cells are touched
    assert len(pickle.dumps(model)) < size + 10_000


@pytest.mark.parametrize("model", [ours.Ridge(), ours.LogisticRegression()], ids=str)
@pytest.mark.usefixtures("form")
def test_a_stream_resumes_from_a_file(model, tmp_path):
    y = targets(model)
    joblib.dump(model := fed(clone(model), X[:900], y[:900], [300]), tmp_path / "model")
    resumed = joblib.load(tmp_path / "model", mmap_mode="r").partial_fit(X[900:], y[900:])
    assert_array_equal(resumed.coef_, model.partial_fit(X[900:], y[900:]).coef_)
    assert_array_equal(resumed.fit(X, y).coef_, clone(model).fit(X, y).coef_)


@pytest.mark.parametrize("model", [ours.Ridge(forgetting=0.5), ours.LinearSVC()], ids=str)
@pytest.mark.usefixtures("form")
def test_a_refused_or_interrupted_batch_changes_nothing(model, monkeypatch):
    y = targets(model)
    before = pickle.dumps(model := fed(clone(model), X[:900], y[:900], [300]))
    gappy = np.where(X > 2, np.nan, X)
    for rows, labels in [(gappy, y), (sparse.csr_array(gappy), y), (X[:, 1:], y), (X, np.c_[y, y])]:
        with pytest.raises(ValueError, match=r"NaN|features|target|form"):
            model.partial_fit(rows, labels)

    def interrupt(*arguments):
        raise KeyboardInterrupt

    monkeypatch.setattr(streaming.Streaming, "_record_batch", interrupt)
    with pytest.raises(KeyboardInterrupt):
        model.partial_fit(X, y)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ours.LogisticRegression(l1_ratio=0.5), "L1"),
        (ours.SGDClassifier(penalty="l1"), "L1"),
        (ours.RidgeClassifier(positive=True), "positive"),
        (ours.LogisticRegression(standardize=True), "standardize"),
        (ours.LinearSVC(multi_class="crammer_singer"), "crammer_singer"),
        (ours.LinearSVC(class_weight="balanced"), "balanced"),
    ],
)
def test_what_it_cannot_do_is_refused_by_name(model, message):
    with pytest.raises(ValueError, match=message):
        model.partial_fit(X, Y > 0, classes=[False, True])
    assert not hasattr(model, "classes_")


def test_classes_are_checked():
    model = ours.LogisticRegression()
    with pytest.raises(ValueError, match="classes must be passed"):
        model.partial_fit(X, Y > 0)
    model.partial_fit(X[:2], ["b", "b"], classes=["b", "a"])
    assert model.classes_.tolist() == ["a", "b"] and model.predict(X[:1]) == "b"
    with pytest.raises(ValueError, match=r"labels \['c'\]"):
        model.partial_fit(X[:2], ["a", "c"])
    with pytest.raises(ValueError, match="not the same"):
        model.partial_fit(X[:2], ["a", "b"], classes=[*"abc"])
