"""An offset or an exposure that is a column of X."""

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from sklearn.base import clone
from sklearn.inspection import permutation_importance
from sklearn.model_selection import cross_val_predict

import sklearn_asaga as ours
from tests.tables import raw_table, scores, signal

from .cases import CLIPPED, REGRESSORS, SINGLE_FITS, WITH_LOG_LINK, for_each, in_range, make

TABLE = raw_table(300).fillna({"price": 0.0}).eval("area = area / 300")
REST, KNOWN, Y = TABLE.drop(columns="known"), TABLE.known.to_numpy(), signal(raw_table(300))


def here_and_on_dask(model, y):
    yield clone(model).fit(TABLE, y)
    if not hasattr(model, "cv"):
        yield clone(model).fit(dd.from_pandas(TABLE, 3), da.from_array(y, 100))


@for_each([*WITH_LOG_LINK, ours.LogisticRegression])
def test_it_is_the_offset_of_fit(cls):
    y, has_log_link = in_range(cls, Y), cls in WITH_LOG_LINK
    offset = np.log(KNOWN) if has_log_link else KNOWN
    expected = make(cls).fit(REST, y, offset=offset)
    named = make(cls, **{"exposure_column" if has_log_link else "offset_column": "known"})
    for model in here_and_on_dask(named, y):
        assert model.coef_names_.tolist() == expected.coef_names_.tolist()
        assert_allclose(scores(model, TABLE), scores(expected, REST, offset=offset), atol=1e-5)
        for rows in (TABLE, dd.from_pandas(TABLE, 2)):
            assert model.score(rows, y) == pytest.approx(expected.score(REST, y, offset=offset))
        assert_allclose(scores(ours.to_sklearn(model), TABLE), scores(model, TABLE))
        at_zero = scores(ours.to_sklearn(model, offset=0), TABLE)
        assert_allclose(at_zero, scores(expected, REST, offset=0), atol=1e-5)


def test_it_adds_up_with_the_other_two():
    y, table = np.exp(Y), TABLE.assign(more=TABLE.area / 5)
    model = make(ours.PoissonRegressor, exposure_column="known", offset_column="more")
    total = np.log(KNOWN) + table.more + KNOWN
    expected = make(ours.PoissonRegressor).fit(REST, y, offset=total)
    model.fit(table, y, offset=KNOWN)
    assert_allclose(model.predict(table, KNOWN), expected.predict(REST, total))
    assert_allclose(model.score(table, y, offset=KNOWN), expected.score(REST, y, offset=total))


@for_each(
    [cls for cls in REGRESSORS if cls in SINGLE_FITS and cls not in WITH_LOG_LINK]
    + [cls for cls in CLIPPED if cls is not ours.SGDClassifier]
)
def test_a_regression_fits_what_the_offset_leaves(cls):
    own = {"alpha": 0.05, "l1_ratio": 0.5} if cls in CLIPPED and hasattr(cls, "alpha") else {}
    expected = make(cls, **own, tol=1e-9).fit(REST, Y - KNOWN)
    for model in here_and_on_dask(make(cls, **own, tol=1e-9, offset_column="known"), Y):
        assert_allclose(model.predict(TABLE), expected.predict(REST) + KNOWN, atol=2e-3)
        if cls is ours.HuberRegressor:
            assert np.mean(model.outliers_ != expected.outliers_) < 0.01


@pytest.mark.parametrize("scoring", [None, "r2"])
def test_several_targets_and_leave_one_out(scoring):
    y, model = np.c_[Y, -Y], ours.RidgeCV([3.0], scoring=scoring, store_cv_results=True)
    expected = clone(model).fit(REST, y - KNOWN[:, None])
    model.set_params(offset_column="known").fit(TABLE, y)
    assert_allclose(model.predict(TABLE), expected.predict(REST) + KNOWN[:, None], atol=1e-6)
    assert_allclose(model.cv_results_, expected.cv_results_ + bool(scoring) * KNOWN[:, None, None])


@pytest.mark.parametrize("is_multilabel", [False, True])
def test_a_ridge_classifier(is_multilabel):
    y = np.c_[Y > 0, Y > 1].astype(int) if is_multilabel else Y > 0
    expected = make(ours.Ridge).fit(REST, (2.0 * y.T - 1 - KNOWN).T).predict(REST)
    fits = here_and_on_dask(make(ours.RidgeClassifier, offset_column="known"), y)
    for model in [next(fits)] if is_multilabel else fits:
        assert_allclose(scores(model, TABLE), (expected.T + KNOWN).T, atol=1e-5)


def test_a_hinge():
    model = ours.LinearSVC("l1", "hinge", offset_column="known", tol=1e-7)
    X, signs = ours.to_sklearn(ours.Ridge().fit(REST, Y))[0].transform(REST).toarray(), np.sign(Y)
    margins = signs[:, None] * np.c_[X, -X, np.ones(len(Y)), -np.ones(len(Y))]
    costs = np.r_[np.ones(2 * X.shape[1]), 0, 0, np.ones(len(Y))]
    least = linprog(costs, -np.c_[margins, np.eye(len(Y))], signs * KNOWN - 1).fun
    for fitted in here_and_on_dask(model, Y > 0):
        value = np.maximum(1 - signs * scores(fitted, TABLE), 0).sum() + abs(fitted.coef_).sum()
        assert value == pytest.approx(least, rel=1e-6)


def test_scikit_learns_tools_need_no_routing():
    model, y = ours.PoissonRegressor(alpha=0.01, exposure_column="known"), np.exp(Y) * KNOWN
    doubled = cross_val_predict(model, TABLE.eval("known = 2 * known"), y)
    assert_allclose(doubled, cross_val_predict(model, TABLE, y), rtol=1e-3)
    found = permutation_importance(model.fit(TABLE, y), TABLE, y, scoring="r2", random_state=0)
    assert found.importances_mean[list(TABLE).index("known")] > 0.01
    assert model.predict(TABLE.assign(known=0.0)).max() == 0


@pytest.mark.parametrize(
    ("model", "value", "message"),
    [
        (ours.PoissonRegressor(exposure_column="known"), 0.0, "'known' must be positive"),
        (ours.PoissonRegressor(exposure_column="known"), -1.0, "'known' must be positive"),
        (ours.Ridge(offset_column="known", handle_missing="indicator"), np.nan, "must be finite"),
        (ours.Ridge(exposure_column="known"), 1.0, "needs a log link"),
        (ours.TweedieRegressor(exposure_column="known"), 1.0, "needs a log link"),
        (ours.LogisticRegression(offset_column="known"), 1.0, "all 3 classes"),
        (ours.LinearSVC(multi_class="crammer_singer", offset_column="known"), 1.0, "offset_column"),
        (ours.Ridge(offset_column="known", interactions=[("known", "day")]), 1.0, "no coefficient"),
    ],
)
def test_refusals(model, value, message):
    table = TABLE.assign(known=np.r_[value, KNOWN[1:]])
    with pytest.raises(ValueError, match=message):
        model.fit(table, np.arange(len(Y)) % (2 if isinstance(model, ours.LinearSVC) else 3))
