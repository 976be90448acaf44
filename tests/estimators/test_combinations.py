"""Random combinations of features give what plain arrays give.

Each seed draws an estimator, a kind of frame, weights, offsets, free columns and Dask. The
reference gets dense indicators, repeated rows for weights, and GridSearchCV for a search.
"""

import pickle
from dataclasses import dataclass

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import is_classifier
from sklearn.model_selection import GridSearchCV, KFold

import sklearn_asaga as ours
from sklearn_asaga.diagnostics import coefficient_table

from .cases import ALL, CROSS_VALIDATED, WITH_LOG_LINK, in_range, make

N_ROWS, N_NEW, N_LEVELS = 240, 12, 3
# Each has a last level that no fit sees.
LEVELS = [
    ["00501", "18_24", "5+", "new"],
    [30, 10, 20, 40],
    [0.5, 0.25, 0.1, 0.7],
    list(2**60 + np.arange(4)),
    list(pd.date_range("2020", periods=4)),
]
FRAMES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "pyarrow": pa.table,
    "dask": lambda frame: dd.from_pandas(frame, 3),
    "shuffled dask": lambda frame: dd.from_pandas(frame, 3).shuffle("x"),
}
SINGLE = {
    ours.LogisticRegressionCV: (ours.LogisticRegression, "neg_log_loss"),
    ours.RidgeClassifierCV: (ours.RidgeClassifier, "balanced_accuracy"),
    ours.RidgeCV: (ours.Ridge, "neg_mean_absolute_error"),
    ours.LassoCV: (ours.Lasso, "neg_mean_squared_error"),
    ours.ElasticNetCV: (ours.ElasticNet, "neg_mean_squared_error"),
    ours.TweedieRegressorCV: (ours.PoissonRegressor, None),
}


@dataclass(frozen=True)
class Rows:
    frame: pd.DataFrame  # x, a and b, and then y, weight and offset
    matrix: np.ndarray  # x, and an indicator for each code of a and b


def draw_rows(rng, cls, levels, has_missing):
    """Those to fit and new ones. In the matrix, the code 3 stands for missing and for unseen."""
    n_rows = N_ROWS + N_NEW
    codes, x = rng.integers(N_LEVELS + has_missing, size=(2, n_rows)), rng.normal(size=n_rows)
    matrix = np.c_[x, np.eye(4)[codes[0]], np.eye(4)[codes[1]]]
    codes[codes == 3], codes[:, -2:] = -1, [[3, 0], [1, 3]]
    matrix[-2:, 1:] = [[0, 0, 0, 0, 0, 1, 0, 0], [1, 0, 0, 0, 0, 0, 0, 0]]
    frame = pd.DataFrame({"x": x})
    for name, own, names in zip("ab", codes, levels):
        frame[name] = pd.Categorical.from_codes(own, names)
    frame["offset"], frame["weight"] = rng.normal(0, 0.3, n_rows), rng.integers(3, size=n_rows)
    frame["y"] = in_range(cls, matrix @ rng.normal(0, 0.3, 9) + rng.normal(size=n_rows))
    return [
        Rows(frame[part].reset_index(drop=True), matrix[part])
        for part in (slice(N_ROWS), slice(N_ROWS, None))
    ]


def arguments(frame, uses):
    X = frame.select(["x", "a", "b"]) if isinstance(frame, pa.Table) else frame[["x", "a", "b"]]
    return X, frame["y"], {key: frame[name] for key, name in uses.items()}


def answers(model, X, **options):
    method = model.decision_function if is_classifier(model) else model.predict
    return np.asarray(method(X, **options))


@pytest.mark.parametrize("seed", range(160))
def test_a_random_combination_agrees_with_plain_arrays(seed):
    rng, cls = np.random.default_rng(seed), ALL[seed % len(ALL)]
    is_search, takes_offset = (
        cls in CROSS_VALIDATED,
        cls in [ours.LogisticRegression, *WITH_LOG_LINK],
    )
    has_weights, has_offset, has_missing, is_free, has_intercept = rng.random(5) < 0.6
    kind = rng.choice(list(FRAMES)[: 3 if is_search else None])
    rows, new = draw_rows(rng, cls, [LEVELS[at] for at in rng.choice(5, 2)], int(has_missing))
    uses = {"sample_weight": "weight"} if has_weights else {}
    uses |= {"offset": "offset"} if has_offset and takes_offset else {}

    shared, own, plain = {"fit_intercept": bool(has_intercept), "tol": 1e-11}, {}, {}
    # polars has no categories of numbers or dates.
    own["categorical_features"] = ["a", "b"] if kind == "polars" else "auto"
    if is_free and cls is not ours.LinearRegression:
        own["penalty_factor"], plain["penalty_factor"] = {"a": 0}, np.repeat([1, 0, 1], [1, 4, 4])
    single, scoring = SINGLE.get(cls, (cls, None))
    if is_search and hasattr(cls(), "scoring"):
        own["scoring"] = scoring
    with dask.config.set(scheduler="threads", num_workers=2):
        X, y, options = arguments(FRAMES[kind](rows.frame), uses)
        model = make(cls, **shared, **own).fit(X, y, **options)
        score = model.score(X, y, **options) if cls is not ours.LogisticRegressionCV else None
    model = pickle.loads(pickle.dumps(model))

    _, y, options = arguments(rows.frame, uses)
    y, options = y.to_numpy(), {name: values.to_numpy() for name, values in options.items()}
    expected = make(single, **shared, **plain)
    if is_search:
        assert_searches_agree(model, expected, scoring, rows.matrix, y, options)
        expected.set_params(alpha=model.alpha_)
    weights = options.get("sample_weight", np.ones(N_ROWS, int))
    repeated = np.arange(N_ROWS).repeat(weights)
    offset = {"offset": options["offset"][repeated]} if "offset" in options else {}
    expected.fit(rows.matrix[repeated], y[repeated], **offset)
    if score is not None:
        assert score == pytest.approx(expected.score(rows.matrix[repeated], y[repeated], **offset))

    # An unseen level of a free category is the weighted mean of its rows.
    means, matrix = np.average(rows.matrix, axis=0, weights=weights), new.matrix.copy()
    if is_free or cls is ours.LinearRegression:
        matrix[-2, 1:5] = means[1:5]
    if cls is ours.LinearRegression:
        matrix[-1, 5:] = means[5:]
    if single is ours.Lasso:  # its optima differ by a constant that moves between the levels
        new, matrix = Rows(new.frame[:-2], matrix[:-2]), matrix[:-2]
    offset = {"offset": new.frame.offset} if offset else {}
    for library in list(FRAMES.values())[:4]:
        X = library(new.frame[["x", "a", "b"]])
        found = answers(model, X, **offset)
        assert_allclose(found, answers(expected, matrix, **offset), rtol=1e-4, atol=1e-5)
    X = FRAMES[kind if "dask" not in kind else "pandas"](new.frame[["x", "a", "b"]])
    at_zero = answers(expected, matrix, **dict.fromkeys(offset, 0))
    assert_allclose(answers(ours.to_sklearn(model, offset=0), X), at_zero, rtol=1e-4, atol=1e-5)

    if cls in [ours.LinearRegression, ours.LogisticRegression, *WITH_LOG_LINK] and not is_search:
        assert_tables_agree(model, rows, kind, uses, y, options)


def assert_searches_agree(model, single, scoring, X, y, options):
    def deviance(fold, X, y, sample_weight=None, offset=None):
        means = fold.predict(X, offset)
        return -np.average(2 * (y * np.log(y / means) - y + means), weights=sample_weight)

    alphas = sorted(model.alphas, reverse=True)
    if scoring is None:
        expected = np.zeros(len(alphas))
        for train, test in KFold(2).split(X):
            some = [{key: each[rows] for key, each in options.items()} for rows in (train, test)]
            for at, alpha in enumerate(alphas):
                single.set_params(alpha=alpha).fit(X[train], y[train], **some[0])
                expected[at] += deviance(single, X[test], y[test], **some[1]) / 2
    else:
        search = GridSearchCV(single, {"alpha": alphas}, scoring=scoring, cv=KFold(2))
        expected = search.fit(X, y, **options).cv_results_["mean_test_score"]
    assert model.alpha_ == alphas[np.argmax(expected)]
    if hasattr(model, "best_score_"):
        assert model.best_score_ == pytest.approx(max(expected))
    else:
        found = -model.mse_path_.T if hasattr(model, "mse_path_") else model.scores_
        assert_allclose(found.mean(axis=0).ravel(), expected, rtol=1e-5)


def assert_tables_agree(model, rows, kind, uses, y, options):
    """Of the same model without a penalty, fitted with default accuracy."""
    changes = {} if isinstance(model, ours.LinearRegression) else {"alpha": 0, "tol": 1e-4}
    with dask.config.set(scheduler="threads", num_workers=2):
        X, lazy_y, own = arguments(FRAMES[kind](rows.frame), uses)
        model.set_params(**changes).fit(X, lazy_y, **own)
    X = rows.frame[["x", "a", "b"]] if "dask" in kind else X
    table = coefficient_table(model, X, y, columns=["x"], **options)
    plain = make(type(model), fit_intercept=model.fit_intercept, **changes)
    plain.fit(rows.matrix, y, **options)
    expected = coefficient_table(plain, rows.matrix, y, columns=[0], **options)
    assert_allclose(
        [table.estimate, table.std_error], [expected.estimate, expected.std_error], 1e-5
    )
