"""Dask frames with categories give the model that one machine does."""

import dask
import dask.dataframe as dd
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import clone

from sklearn_asaga import LinearRegression, LogisticRegression, PoissonRegressor, Ridge
from tests.estimators.cases import assert_same_model, in_range
from tests.estimators.test_categories import CATEGORIES, frame_of, scores_of

# Sorted, so that each chunk lacks most levels.
FRAME = frame_of(900, 200).sort_values("town", ignore_index=True)
Y = scores_of(FRAME)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("model", "scheduler"),
    [
        (LogisticRegression(), "synchronous"),
        (LinearRegression(), "synchronous"),
        (PoissonRegressor(alpha=1e-3, penalty_factor={"code": 0.1}), "synchronous"),
        (Ridge(), "client"),
    ],
)
def test_the_fit_its_predictions_and_its_score_are_those_of_one_machine(model, scheduler, request):
    y, lazy = in_range(type(model), Y), dd.from_pandas(FRAME, 4)
    local = clone(model).set_params(categorical_features=CATEGORIES, tol=1e-11).fit(FRAME, y)
    with dask.config.set(
        scheduler=request.getfixturevalue("client") if scheduler == "client" else scheduler
    ):
        model = clone(local).fit(lazy, y)
        assert_same_model(model, local, atol=1e-5)
        assert model.coef_names_.tolist() == local.coef_names_.tolist()
        assert_allclose(model.predict(lazy).compute(), model.predict(FRAME))
        assert model.score(lazy, y) == pytest.approx(model.score(FRAME, y))


def test_the_default_encodes_known_categories_and_text():
    lazy = dd.from_pandas(FRAME, 4)
    model = Ridge().fit(lazy[["age", "town"]], Y)
    assert model.is_categorical_.tolist() == [False, True] and model.n_features_in_ == 2
    for columns in (["age", "kind"], ["town", "kind"]):
        assert Ridge().fit(lazy[columns], Y).is_categorical_[1]
        with pytest.raises(ValueError, match="Column 'kind'"):
            Ridge(categorical_features="from_dtype").fit(lazy[columns], Y)


def test_an_array_has_categories_by_position():
    rows = np.c_[FRAME.age, FRAME.code]
    lazy, model = dask.array.from_array(rows, 200), Ridge(categorical_features=[1], tol=1e-11)
    assert_same_model(model.fit(lazy, Y), clone(model).fit(rows, Y), atol=1e-6)
    assert_allclose(model.predict(lazy).compute(), model.predict(rows))
