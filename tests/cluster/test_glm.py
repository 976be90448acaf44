"""Log links and offsets on Dask give the model that one machine does."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import clone
from sklearn.exceptions import ConvergenceWarning

from sklearn_asaga import GammaRegressor, LogisticRegression, PoissonRegressor, TweedieRegressor
from tests.cluster.shards import sharded
from tests.estimators.cases import assert_same_model
from tests.reference import amounts, matrix_b

RANDOM = np.random.default_rng(0)
X, LABELS = matrix_b(1200, 200, 6, n_classes=3)
OFFSETS, WEIGHTS = RANDOM.normal(size=(1200, 3)), RANDOM.integers(0, 3, 1200)
OFFSET = OFFSETS[:, 0]
LOG_MEANS = X @ RANDOM.normal(size=200) + OFFSET
# The first chunk has only zeros.
COUNTS = amounts(LOG_MEANS, "poisson", RANDOM) * (np.arange(1200) >= 300)
CASES = {
    "poisson": (PoissonRegressor(alpha=1e-3), COUNTS, OFFSET),
    "no offset": (PoissonRegressor(alpha=1e-3), 1e4 * COUNTS, None),
    "l1": (TweedieRegressor(power=1.5, alpha=5e-3, l1_ratio=0.9), COUNTS, OFFSET),
    "gamma": (GammaRegressor(alpha=1e-3), amounts(LOG_MEANS, "gamma", RANDOM), OFFSET),
    "squares": (TweedieRegressor(alpha=1e-3, fit_intercept=False), COUNTS, OFFSET),
    "logistic": (LogisticRegression(), LABELS > 0, OFFSET),
    "softmax": (LogisticRegression(class_weight="balanced"), LABELS, OFFSETS),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_the_fit_its_predictions_and_its_score_are_those_of_one_machine(name, dense):
    model, y, offset = CASES[name]
    rows = X.toarray()[:, :30] if dense else X
    local = clone(model).set_params(tol=1e-10).fit(rows, y, WEIGHTS, offset)
    lazy, lazy_offset = sharded(rows), None if offset is None else sharded(offset, 3)
    model = clone(local).fit(lazy, sharded(y), WEIGHTS, lazy_offset)
    assert_same_model(model, local, atol=1e-5)
    assert_allclose(model.predict(lazy, lazy_offset).compute(), model.predict(rows, offset))
    assert model.score(lazy, y, WEIGHTS, offset) == pytest.approx(
        model.score(rows, y, WEIGHTS, offset)
    )


def test_a_frame_on_worker_processes(client):
    table = pd.DataFrame({"a": OFFSETS[:, 1], "y": COUNTS, "offset": OFFSET})
    frame = dd.from_pandas(table, 4)
    model = PoissonRegressor(tol=1e-10).fit(frame[["a"]], frame.y, offset=frame["offset"])
    assert_same_model(model, clone(model).fit(table[["a"]], COUNTS, offset=OFFSET))
    for offset, known in [(frame["offset"], OFFSET), (OFFSET, OFFSET), (0, 0)]:
        expected = model.predict(table[["a"]], known)
        assert_allclose(model.predict(frame[["a"]], offset).compute(), expected)
    with pytest.raises(ValueError, match="fitted with an offset"):
        model.predict(frame[["a"]])


def test_a_frame_of_offsets_is_matched_to_the_classes_by_name():
    y, frame = np.array([*"abc"])[LABELS], pd.DataFrame(OFFSETS, columns=[*"abc"])[[*"cab"]]
    local = LogisticRegression(tol=1e-10).fit(X, y, offset=OFFSETS)
    for offset in (frame, dd.from_pandas(frame, 3)):
        model = clone(local).fit(lazy := sharded(X), y, offset=offset)
        assert_same_model(model, local, atol=1e-5)
        assert_allclose(model.predict_proba(lazy, offset), model.predict_proba(X, OFFSETS))
        assert model.score(lazy, y, offset=offset) == pytest.approx(
            model.score(X, y, None, OFFSETS)
        )


def test_a_level_with_only_zeros_is_named():
    rows = np.c_[OFFSETS[:, 1], np.arange(1200) < 100]
    with pytest.warns(ConvergenceWarning, match="only zeros in y .* column 1:"):
        model = PoissonRegressor(alpha=0).fit(sharded(rows), COUNTS)
    rest = PoissonRegressor(alpha=0, tol=1e-10).fit(rows[100:, :1], COUNTS[100:])
    assert model.coef_[0] == pytest.approx(rest.coef_[0], abs=1e-6)


@pytest.mark.parametrize(
    ("model", "y", "offset", "message"),
    [
        (PoissonRegressor(), COUNTS - 1, None, "needs y >= 0"),
        (PoissonRegressor(), 0 * COUNTS, None, "y is zero in every row"),
        (PoissonRegressor(), COUNTS, np.r_[OFFSET[1:], np.inf], "must be finite"),
        (PoissonRegressor(), COUNTS, OFFSET[1:], "offset has 1199"),
        (LogisticRegression(), LABELS, OFFSET, "a value for each score"),
        (TweedieRegressor(power=3), COUNTS + 1, None, "takes no Dask collection"),
    ],
)
def test_refusals(model, y, offset, message):
    with pytest.raises(ValueError, match=message):
        model.fit(sharded(X), y, offset=offset)
