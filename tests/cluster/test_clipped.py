"""The hinge, quantiles and Huber's loss on shards."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone

import sklearn_asaga as ours
from tests.clipped import Judge, each_model, targets_for
from tests.cluster.shards import sharded
from tests.reference import matrix_b

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


@each_model
@pytest.mark.parametrize("n_columns", [20, 400])
def test_the_optimum_is_certified(model, n_columns):
    X, _ = matrix_b(900, n_columns, 6)
    y, weights = targets_for(model, X), np.arange(900) % 3 * (1 + np.arange(900) / 300)
    with dask.config.set(scheduler="threads"):
        model = clone(model).fit(sharded(X), y, sample_weight=weights)
    Judge(model, X, y, weights).assert_certified()


@pytest.mark.parametrize("as_frame", [False, True])
def test_a_cluster_marks_the_outliers(client, as_frame):
    X = matrix_b(900, 20, 6)[0].toarray()
    y = targets_for(ours.HuberRegressor(), X)
    rows, targets = da.from_array(X, (200, 20)), da.from_array(y, 200)
    if as_frame:
        table = dd.from_pandas(pd.DataFrame(X).add_prefix("x").assign(y=y), 4)
        rows, targets = table.drop(columns="y"), table["y"]
    model = ours.HuberRegressor(alpha=0).fit(rows, targets)
    Judge(model, X, y).assert_certified()
    errors = np.abs(y - X @ model.coef_ - model.intercept_)
    assert_array_equal(model.outliers_, errors > model.epsilon * model.scale_)
