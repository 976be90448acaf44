"""X, y and the weights come from one evaluation of their graph, so their rows match."""

import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import worker_client

from sklearn_asaga import Ridge, TweedieRegressor

RANDOM = np.random.default_rng(0)
TABLE = pd.DataFrame({"a": RANDOM.normal(size=2000), "key": RANDOM.integers(0, 50, 2000)})
# Rows without weight are off the line, so the weights must match too.
TABLE = TABLE.assign(w=1.0 * (TABLE.index % 3 > 0), y=lambda t: 3 * t.a + 50 * (1 - t.w))
KEYS = pd.DataFrame({"key": range(50), "b": 1.0})

REORDERINGS = {
    "shuffle": lambda frame: frame.shuffle("key"),
    "set_index": lambda frame: frame.set_index("key"),
    "sort_values": lambda frame: frame.sort_values("key"),
    "merge": lambda frame: frame.merge(dd.from_pandas(KEYS, 5), on="key", broadcast=False),
    "random order": lambda frame: frame.map_partitions(lambda part: part.sample(frac=1)),
    "shuffle and filter": lambda frame: (lambda mixed: mixed[mixed.a > -1])(frame.shuffle("key")),
    "drop_duplicates": lambda frame: frame.drop_duplicates("a", split_out=4),
}


@pytest.mark.parametrize("scheduler", ["threads", "client"])
@pytest.mark.parametrize("name", REORDERINGS)
def test_rows_match_after_a_reordering(name, scheduler, request):
    chosen = request.getfixturevalue("client") if scheduler == "client" else scheduler
    with dask.config.set(scheduler=chosen):
        frame = REORDERINGS[name](dd.from_pandas(TABLE, 8))
        model = Ridge(alpha=0).fit(2 * frame[["a"]], frame.y, frame.w)
        assert model.coef_[0] == pytest.approx(1.5, abs=1e-9)
        assert model.score(2 * frame[["a"]], frame.y, frame.w) == pytest.approx(1, abs=1e-9)
        model = TweedieRegressor(alpha=0).fit(frame[["a"]], 0 * frame.y, offset=-3 * frame.a)
        ones = model.predict(frame[["a"]], offset=1 - 3 * frame.a)
        np.testing.assert_allclose(ones.compute(), 1)


SEPARATE_RUNS = {
    "arrays": lambda mixed, _: (mixed[["a"]].to_dask_array(), mixed.y.to_dask_array()),
    "computed": lambda mixed, _: (mixed[["a"]], mixed.y.compute()),
    "from before": lambda mixed, frame: (mixed[["a"]], frame.y),
    "only y": lambda mixed, frame: (frame[["a"]], mixed.y),
}


@pytest.mark.parametrize("method", ["disk", "tasks", "p2p"])
@pytest.mark.parametrize("name", ["shuffle", "sort_values", "merge"])
@pytest.mark.parametrize("pair", SEPARATE_RUNS)
def test_rows_from_separate_runs_of_a_reordering_are_refused(pair, name, method, request):
    scheduler = request.getfixturevalue("client") if method == "p2p" else "threads"
    model = TweedieRegressor().fit(TABLE[["a"]].to_numpy(), TABLE.y)
    with dask.config.set({"scheduler": scheduler, "dataframe.shuffle.method": method}):
        frame = dd.from_pandas(TABLE, 4)
        X, y = SEPARATE_RUNS[pair](REORDERINGS[name](frame), frame)
        for call in (model.fit, model.score, model.predict):
            with warnings.catch_warnings(), pytest.raises(ValueError, match=r"same run.*persist"):
                warnings.filterwarnings("ignore", "X has feature names")
                call(X, y)


def test_the_index_tells_of_a_reordering_that_is_over():
    mixed, model = TABLE.sample(frac=1, random_state=0), Ridge(alpha=0)
    done = dd.from_pandas(TABLE, 4).shuffle("key").persist()
    for X, y in [(dd.from_pandas(mixed[["a"]], 4), mixed.a), (done[["a"]], TABLE.a)]:
        with pytest.raises(ValueError, match="same index in different orders"):
            model.fit(X, y)
    for y in (done.a.compute(), done.a.to_dask_array(), done.a.repartition(npartitions=3)):
        assert model.fit(done[["a"]], y).coef_[0] == pytest.approx(1)


def test_new_chunks_are_no_reordering(client):
    rows = da.from_array(TABLE[["a", "key"]].to_numpy(), (500, 1)).rechunk((300, 2), method="p2p")
    assert Ridge(alpha=0).fit(rows, TABLE.a).coef_[0] == pytest.approx(1)


@pytest.mark.parametrize("dtype", [bool, np.int8, pd.SparseDtype(bool, False)])
def test_frames_of_indicators(dtype):
    dummies = pd.get_dummies(TABLE.key % 7).rename(columns=str)
    frame = dd.from_pandas(dummies, 4).map_partitions(lambda part: part.astype(dtype))
    model = Ridge(tol=1e-10).fit(frame, TABLE.y)
    np.testing.assert_allclose(model.coef_, Ridge().fit(1.0 * dummies, TABLE.y).coef_, atol=1e-8)
    np.testing.assert_allclose(model.predict(frame).compute(), model.predict(1.0 * dummies))


@pytest.mark.parametrize("converts_strings", [False, True])
@pytest.mark.parametrize("dtype", [object, str, "category", "Int64"])
def test_predict_takes_the_columns_that_fit_took(dtype, converts_strings):
    table = TABLE[["a", "key"]].astype({"key": dtype})
    with dask.config.set({"dataframe.convert-string": converts_strings}):
        frame = dd.from_pandas(table, 4)
        model = Ridge().fit(frame, TABLE.y)
        predicted, score = model.predict(frame).compute(), model.score(frame, TABLE.y)
    np.testing.assert_allclose(predicted, model.predict(TABLE[["a", "key"]]))
    assert score == pytest.approx(model.score(TABLE[["a", "key"]], TABLE.y))


def test_a_series_of_factors_is_matched_by_name():
    model = Ridge(1e4, penalty_factor=pd.Series({"key": 1.0, "a": 0.0}), tol=1e-10)
    model.fit(dd.from_pandas(TABLE[["a", "key"]], 4), TABLE.y)
    expected = Ridge(1e4, penalty_factor=[0, 1]).fit(TABLE[["a", "key"]], TABLE.y)
    np.testing.assert_allclose(model.coef_, expected.coef_)


@pytest.mark.parametrize("has_seceded", [False, True])
def test_fits_inside_tasks_that_fill_the_cluster(client, has_seceded):
    rows, targets = TABLE[["a"]].to_numpy(), 3 * TABLE.a.to_numpy()

    def fit(_):
        X, y = da.from_array(rows, 500), da.from_array(targets, 500)
        model = Ridge(alpha=0).fit(X, y)
        return model.coef_[0] * model.score(X, y)

    def seceded(number):
        with worker_client():
            return fit(number)

    futures = client.map(seceded if has_seceded else fit, range(sum(client.nthreads().values())))
    np.testing.assert_allclose([future.result(timeout=120) for future in futures], 3)
