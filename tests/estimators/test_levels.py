"""A level is the same level in every library, type and number of rows, and in an exported copy."""

import datetime
import io
import pickle
import warnings

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import sklearn_asaga as ours

CODES = np.arange(24) % 4
EFFECTS = np.array([1.0, 10, 100, 1000])
DAYS = pd.date_range("2020-01-01", periods=4)
# The clocks go back between the second and the third, so both read 02:00.
HOURS = pd.date_range("2020-10-24 23:00", periods=4, freq="h", tz="UTC").tz_convert("Europe/Paris")
HUGE = 2**60 + np.arange(4)
# Each holds the same four levels in several types.
SPELLINGS = {
    "text": [pd.array([*"badc"], kind) for kind in (object, "string", "category")],
    "integers": [pd.array([7, 1, 3, 2], kind) for kind in ("i8", "u1", "f4", "Int64", object)],
    "huge integers": [pd.array(HUGE, kind) for kind in ("Int64", "UInt64", "category", object)],
    "floats": [pd.array([0.1, 0.3, 0.2, 1e-3], kind) for kind in ("f8", "f4", "Float32", object)],
    "days": [DAYS.as_unit("s"), DAYS.as_unit("ns"), DAYS.date, DAYS.astype("category")],
    "hours": [HOURS, HOURS.tz_convert("Asia/Tokyo").as_unit("ns"), HOURS.astype("category")],
    "durations": [(DAYS - DAYS[0]).as_unit(unit) for unit in ("ms", "ns")],
}
LIBRARIES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "pyarrow": lambda frame: pa.Table.from_pandas(frame, preserve_index=False),
    "pandas on pyarrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
}
every_library = pytest.mark.parametrize("library", LIBRARIES.values(), ids=LIBRARIES)


def frame_of(levels, codes):
    """A code of -1 is a missing value."""
    column = pd.Series(levels, dtype=object if levels.dtype == object else None)
    return pd.DataFrame({"c": column.reindex(codes).reset_index(drop=True), "x": 0.0})


def without_cluster():
    return dask.config.set({"scheduler": "synchronous", "dataframe.convert-string": False})


@pytest.mark.parametrize("has_missing", [False, True])
@pytest.mark.parametrize("kind", SPELLINGS)
@every_library
def test_levels_match_between_any_two_spellings(library, kind, has_missing):
    warnings.filterwarnings("ignore", "no explicit representation of timezones")  # in the copy
    # The last level is never fitted.
    codes = np.where(CODES == 3, -1 if has_missing else 0, CODES)
    new = np.array([2, -1, 0, 3, 1, 2])
    expected = np.where(new < 0, 1000.0 * has_missing, np.r_[EFFECTS[:3], 0][new])
    for fitted_as in SPELLINGS[kind]:
        model = ours.Ridge(1e-12, fit_intercept=False, categorical_features=["c"], tol=1e-14)
        model.fit(library(frame_of(fitted_as, codes)), EFFECTS[codes])
        served = pickle.loads(pickle.dumps(ours.to_sklearn(model)))
        for levels in SPELLINGS[kind]:
            rows = frame_of(levels, new)
            for convert in LIBRARIES.values():
                assert_allclose(model.predict(convert(rows)), expected, atol=1e-7)
                # The manual says what a lone OneHotEncoder makes of a null in pyarrow.
                is_lone = kind == "text" and not has_missing and library is not LIBRARIES["pyarrow"]
                some = new >= (0 if is_lone and convert is LIBRARIES["pyarrow"] else -1)
                assert_allclose(served.predict(convert(rows[some])), expected[some], atol=1e-7)
                alone = [model.predict(convert(frame_of(levels, [code])))[0] for code in new[:4]]
                assert_allclose(alone, expected[:4], atol=1e-7)
        with without_cluster():
            lazy = dd.from_pandas(frame_of(fitted_as, new), 2)
            assert_allclose(model.predict(lazy).compute(), expected, atol=1e-7)
            model.fit(dd.from_pandas(frame_of(fitted_as, codes), 3), EFFECTS[codes])
            assert_allclose(model.predict(library(rows)), expected, atol=1e-7)


@pytest.mark.parametrize("level", ["a", 7, 0.5, True, DAYS[0]])
def test_each_kind_of_missing_value_is_the_missing_level(level):
    frame = pd.DataFrame({"c": pd.Categorical([level, None] * 3), "x": 0.0})
    model = ours.LinearRegression().fit(frame, [1, 5] * 3)
    cells = pd.Series([None, np.nan, pd.NA, pd.NaT, np.float32("nan")], dtype=object)
    for rows in [
        pd.DataFrame({"c": cells, "x": 0.0}),
        pd.read_csv(io.StringIO("c,x\n,0")),
        pl.DataFrame({"c": [None], "x": [0.0]}),
        pl.DataFrame({"c": [None, np.nan], "x": [0.0, 0.0]}),
        pa.table({"c": [None], "x": [0.0]}),
        pa.table({"c": [None, np.nan], "x": [0.0, 0.0]}),
    ]:
        assert_allclose(model.predict(rows), 5)
        assert_allclose(ours.to_sklearn(model).predict(rows), 5)


def test_a_dictionary_may_repeat_a_value_hold_a_null_and_differ_between_chunks():
    chunks = [
        pa.DictionaryArray.from_arrays(pa.array([0, 1, 2, None], pa.int8()), pa.array(levels))
        for levels in (["b", "a", "b"], ["a", None, "c"])
    ]
    for used in (chunks[:1], chunks):
        table = pa.table({"c": pa.chunked_array(used)})
        y = [{"a": 1, "b": 2, "c": 4, None: 8}[each] for each in table["c"].to_pylist()]
        model = ours.LinearRegression().fit(table, y)
        assert len(model.coef_) == len(set(y))
        assert_allclose(model.predict(table), y)


@pytest.mark.parametrize(
    ("fitted", "given", "message"),
    [
        (HUGE, HUGE.astype(float), "too few digits.*Int64"),
        (2**24 + np.arange(4), (2**24 + np.arange(4)).astype("f4"), "too few digits"),
        (1 + 1e-9 * np.arange(4), np.ones(4, "f4"), "too few digits"),
        (HOURS, HOURS.tz_localize(None), "had times with a zone.*without a zone"),
        (DAYS, DAYS.tz_localize("UTC"), "had times without a zone.*with a zone"),
        (DAYS, DAYS.astype(str), "another type: text"),
    ],
)
@every_library
def test_a_type_that_cannot_tell_the_level_is_refused(library, fitted, given, message):
    model = ours.Ridge(categorical_features=["c"]).fit(library(frame_of(fitted, CODES)), CODES)
    for codes in (CODES, [0]):
        with pytest.raises(ValueError, match=f"Column 'c' .*{message}"):
            model.predict(library(frame_of(given, codes)))


@pytest.mark.parametrize(
    "levels", [[4, 1, 9, 2], ["00501", "90210", "10001", "2"], ["18_24", "25_34", "35_44", "45_54"]]
)
@every_library
def test_a_category_is_one_whatever_its_levels_look_like(library, levels):
    frame = pd.DataFrame(
        {"c": pd.Categorical.from_codes(CODES, levels), "x": np.cos(CODES.cumsum())}
    )
    rows, y = library(frame), EFFECTS[CODES]
    if isinstance(rows, pl.DataFrame):  # it has no categories of numbers
        rows = rows.cast({"c": pl.String}).cast({"c": pl.Categorical})
    assert_allclose(ours.LinearRegression().fit(rows, y).predict(rows), y)
    assert ours.lasso_path(rows, y, alphas=[1.0])[1].shape == (5, 1)
    numbers = np.c_[np.array(list(map(float, levels)))[CODES], frame.x]
    model = ours.Ridge(categorical_features=None).fit(rows, y)
    assert_allclose(model.predict(rows), ours.Ridge().fit(numbers, y).predict(numbers))


@pytest.mark.parametrize(
    "cells",
    [
        DAYS,
        HOURS,
        DAYS.date,
        DAYS - DAYS[0],
        [datetime.time(hour) for hour in range(4)],
        [[1], [2], [3], [4]],
        ["?", "1", "2", "3"],
        ["1,200", "1", "2", "3"],
    ],
)
@pytest.mark.parametrize("beside", [{}, {"x": [1.0, 2, 4, 3]}, {"g": pd.Categorical([*"abab"])}])
@every_library
def test_a_column_that_is_no_numbers_is_named(library, beside, cells):
    rows = library(pd.DataFrame({**beside, "odd": cells}))
    with pytest.raises(ValueError, match="Column 'odd' of X is not numbers"):
        ours.Ridge().fit(rows, EFFECTS)
    model = ours.Ridge().fit(library(pd.DataFrame({**beside, "odd": EFFECTS})), EFFECTS)
    with pytest.raises(ValueError, match="Column 'odd' of X is not numbers"):
        model.predict(rows)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.DataFrame, np.array, list])
def test_numbers_that_were_read_as_text_are_fitted_and_predicted(convert):
    rows = [["1.5", "0"], ["-2", "0.25"], ["1e2", "7"]]
    given = convert(np.array(rows) if convert is pl.DataFrame else rows)
    numbers = np.array(rows, dtype=float)
    expected = ours.Ridge().fit(numbers, [1, 2, 4]).predict(numbers)
    assert_allclose(ours.Ridge().fit(given, [1, 2, 4]).predict(given), expected)


@pytest.mark.parametrize("choice", [None, ["c"]])
@every_library
def test_columns_in_another_order_and_lazy_frames_are_refused(library, choice):
    frame = pd.DataFrame({"c": CODES, "a": 1.0, "b": 2.0})
    model = ours.Ridge(categorical_features=choice).fit(library(frame), CODES)
    swapped = frame[["c", "b", "a"]]
    for rows in (library(swapped), library(swapped[:1]), dd.from_pandas(swapped, 2)):
        with pytest.raises(ValueError, match="same order"):
            model.predict(rows)
    for call in (model.predict, lambda rows: model.fit(rows, CODES)):
        with pytest.raises(TypeError, match=r"LazyFrame.*X\.collect\(\)"):
            call(pl.from_pandas(frame).lazy())


def test_a_copy_without_missing_levels_goes_to_onnx():
    to_onnx = pytest.importorskip("skl2onnx", exc_type=ImportError).to_onnx
    import onnxruntime

    frame = pd.DataFrame({"word": np.array([*"abcd"])[CODES], "number": CODES.cumsum() % 3})
    frame = frame.astype({"word": object}).assign(x=np.cos(np.arange(24), dtype="f4"))
    model = ours.LinearRegression(categorical_features=[0, 1]).fit(frame, np.arange(24))
    graph = to_onnx(ours.to_sklearn(model), frame[:1]).SerializeToString()
    inputs = {name: frame[[name]].to_numpy() for name in frame}
    (found,) = onnxruntime.InferenceSession(graph).run(None, inputs)
    assert_allclose(found.ravel(), model.predict(frame), atol=1e-4)


@pytest.mark.parametrize("container", [np.asarray, pd.DataFrame])
@pytest.mark.parametrize("kind", ["i1", "u1", "i4", "i8", "u8"])
@pytest.mark.parametrize("end", ["min", "max", "both"])
def test_integers_at_the_ends_of_their_type_are_told_apart(container, kind, end):
    lowest, highest = np.iinfo(kind).min, np.iinfo(kind).max
    low, high = [lowest + k for k in (0, 1, 3, 7)], [highest - k for k in (7, 3, 1, 0)]
    levels = {"min": low, "max": high, "both": low[:2] + high[2:]}[end]
    codes = np.tile(CODES, 20)
    X = container(np.array(levels, kind)[codes, None])
    model = ours.LinearRegression(categorical_features=[0], fit_intercept=False)
    assert_allclose(model.fit(X, EFFECTS[codes]).coef_, EFFECTS)
    assert model.categories_[0].tolist() == levels
    assert_allclose(model.predict(X[3:4]), EFFECTS[3])
