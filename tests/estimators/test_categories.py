"""Frames with categories give the model that OneHotEncoder and the same estimator do."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import clone
from sklearn.base import is_classifier
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sklearn_asaga as ours
from sklearn_asaga._problem import Table
from sklearn_asaga.diagnostics import neg_objective_scorer
from tests.core import EXACT_SOLVERS, in_each_variant

from .cases import ALL, PENALISED, assert_same_model, for_each, in_range, make

CATEGORIES = ["town", "kind", "code"]


def frame_of(n_rows=300, n_towns=12, seed=0):
    """The categories are in no order, and have levels that no row has. "year" is far from zero."""
    rng = np.random.default_rng(seed)
    towns = [f"t{number}" for number in rng.permutation(n_towns + 2)]
    return pd.DataFrame(
        {
            "age": rng.normal(size=n_rows),
            "town": pd.Categorical.from_codes(rng.integers(-1, n_towns, n_rows), towns),
            "flag": rng.random(n_rows) < 0.2,
            "kind": rng.choice(["x", "y", "z"], n_rows, p=[0.94, 0.03, 0.03]),
            "code": rng.integers(3, 9, n_rows),
            "year": (20 + rng.normal(size=n_rows)).astype(np.float32),
        }
    )


def one_hot(frame, fitted_on=None):
    """The matrix and its columns' names, by scikit-learn."""
    fitted_on, blocks, names = frame if fitted_on is None else fitted_on, [], []
    for name in frame:
        if name in CATEGORIES:
            encoder = OneHotEncoder(handle_unknown="ignore").fit(fitted_on[[name]])
            blocks.append(encoder.transform(frame[[name]]))
            names += list(encoder.get_feature_names_out())
        else:
            blocks.append(sparse.csr_array(frame[[name]].to_numpy(float)))
            names.append(name)
    return sparse.csr_array(sparse.hstack(blocks)), names


def scores_of(frame):
    X, rng = one_hot(frame)[0], np.random.default_rng(1)
    scores = X @ rng.normal(0, 0.5, X.shape[1]) + rng.normal(0, 0.5, len(frame))
    return scores - scores.mean()


def in_polars(frame, kind=pl.Categorical):
    columns = {
        name: [None if pd.isna(each) else each for each in frame[name].tolist()] for name in frame
    }
    return pl.DataFrame(columns).with_columns(pl.col("town").cast(kind))


FRAME = frame_of()
X, NAMES = one_hot(FRAME)
Y = scores_of(FRAME)
FORMS = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype({"town": object, "kind": object}),
    "nullable": lambda frame: frame.astype({"town": "string", "code": "Int64", "age": "Float64"}),
    "reordered": lambda frame: frame.assign(
        town=frame.town.cat.reorder_categories(frame.town.cat.categories[::-1]),
        code=frame.code.astype("category"),
    ),
    "polars": in_polars,
    "enum": lambda frame: in_polars(frame, pl.Enum(frame.town.cat.categories.tolist())),
    "polars strings": lambda frame: in_polars(frame, pl.String),
    "pyarrow": pa.table,
    "pyarrow from polars": lambda frame: in_polars(frame).to_arrow(),
    "pandas on pyarrow": lambda frame: pa.table(frame).to_pandas(types_mapper=pd.ArrowDtype),
}


def encoding(cls, **parameters):
    return make(cls, categorical_features=CATEGORIES, **parameters)


@for_each(ALL)
def test_every_estimator_fits_what_it_would_on_indicators(cls):
    y, weights = in_range(cls, Y), np.arange(len(Y)) % 3
    model, expected = encoding(cls).fit(FRAME, y, weights), make(cls).fit(X, y, weights)
    assert_same_model(model, expected, atol=1e-6)
    assert model.coef_names_.tolist() == NAMES and model.n_features_in_ == 6
    assert model.score(FRAME, y) == pytest.approx(expected.score(X, y), abs=1e-6)
    served = ours.to_sklearn(model)
    assert isinstance(served, Pipeline) and b"sklearn_asaga" not in pickle.dumps(served)
    assert_allclose(served.predict(FRAME), model.predict(FRAME), atol=1e-12)
    assert served[0].get_feature_names_out().tolist() == NAMES


@in_each_variant(EXACT_SOLVERS)
@pytest.mark.parametrize("n_classes", [2, 3])
def test_each_solver_takes_the_steps_that_it_would_on_indicators(solver, variant, n_classes):
    y, cls = np.digitize(Y, [0, 0.7][: n_classes - 1]), ours.LogisticRegression
    steps = {"solver": solver, "variant": variant, "l1_ratio": 0.5, "tol": 0, "max_iter": 4}
    assert_same_model(encoding(cls, **steps).fit(FRAME, y), make(cls, **steps).fit(X, y), 1e-9)


@pytest.mark.parametrize("columns", [CATEGORIES[::2], ["age", "town", "flag", "code"], list(FRAME)])
@pytest.mark.parametrize(
    "model",
    [
        ours.LogisticRegression(),
        ours.Lasso(2e-4),
        ours.Ridge(),
        ours.PoissonRegressor(alpha=1e-4),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_large_penalised_frame_on_threads_makes_no_matrix(model, columns, monkeypatch):
    frame = frame_of(40_000, 5000)[columns]
    y, rows = in_range(type(model), scores_of(frame)), one_hot(frame)[0]
    expected = clone(model).set_params(n_jobs=2, tol=1e-9).fit(rows, y)
    to_csr = Table.to_csr

    def a_few_rows(table, *key):
        part = to_csr(table, *key)
        assert part.shape[0] < 10
        return part

    monkeypatch.setattr(Table, "to_csr", a_few_rows)
    model = clone(expected).set_params(categorical_features=[c for c in columns if c in CATEGORIES])
    method = "decision_function" if is_classifier(model) else "predict"
    assert_allclose(
        getattr(model.fit(frame, y), method)(frame), getattr(expected, method)(rows), atol=1e-4
    )


@pytest.mark.parametrize("fitted_on", FORMS)
def test_levels_are_matched_by_value_between_any_two_forms(fitted_on):
    model = encoding(ours.Ridge).fit(FORMS[fitted_on](FRAME), Y)
    assert_same_model(model, make(ours.Ridge).fit(X, Y))
    new = frame_of(40, n_towns=16, seed=3).assign(code=np.arange(40) % 12)
    expected = one_hot(new, FRAME)[0] @ model.coef_ + model.intercept_
    for form in FORMS.values():
        assert_allclose(model.predict(form(new)), expected, atol=1e-12)
        one_by_one = [model.predict(form(new[row : row + 1]))[0] for row in range(0, 40, 3)]
        assert_allclose(one_by_one, expected[::3], atol=1e-12)
        assert_allclose(ours.to_sklearn(model).predict(form(new)), expected, atol=1e-12)


def test_the_categories_are_those_of_the_encoder_and_survive_a_pickle():
    model = pickle.loads(pickle.dumps(encoding(ours.Ridge).fit(FRAME, Y)))
    for own, theirs in zip(model.categories_, OneHotEncoder().fit(FRAME[CATEGORIES]).categories_):
        assert list(map(str, own)) == list(map(str, theirs))
    assert_array_equal(model.is_categorical_, FRAME.columns.isin(CATEGORIES))
    assert_allclose(model.predict(FRAME), X @ model.coef_ + model.intercept_)
    model.set_params(categorical_features="auto").fit(FRAME[["age"]], Y)
    assert not hasattr(model, "categories_") and model.coef_names_.tolist() == ["age"]


@pytest.mark.parametrize("n_levels", [127, 128, 255, 256, 257, 40_000])
def test_codes_of_every_width_keep_the_missing_level_apart(n_levels):
    codes = np.r_[np.arange(n_levels), -1]
    frame = pd.DataFrame({"c": pd.Categorical.from_codes(codes, np.arange(n_levels))})
    model = ours.Ridge(fit_intercept=False, categorical_features="from_dtype", tol=1e-12)
    assert_allclose(
        model.fit(frame, 2.0 * np.arange(n_levels + 1)).coef_,
        np.arange(n_levels + 1),
        atol=1e-5,
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    "values",
    [
        pd.cut(np.arange(12), 3),
        pd.Categorical(pd.to_datetime(["2020-01-01", None, "2021-05-01"] * 4)),
        pd.Series([0.5, np.nan, 2.0] * 4),
        pd.Series([True, False] * 6),
        pd.Series([2**62, None, 2**62 + 1] * 4, dtype="Int64"),
        pd.Series([None] * 12),
    ],
    ids=["intervals", "dates", "floats", "booleans", "large integers", "all missing"],
)
def test_levels_need_not_be_strings(values):
    frame = pd.DataFrame({"c": values})
    y = frame.groupby("c", dropna=False).ngroup() ** 2.0
    model = ours.LinearRegression(categorical_features=["c"]).fit(frame, y)
    assert_allclose(model.predict(frame), y, atol=1e-9)
    assert_allclose([model.predict(frame[row : row + 1])[0] for row in range(3)], y[:3], atol=1e-9)


@pytest.mark.parametrize(
    "choice", [[1, 3, 4], np.array([4, 1, 3]), FRAME.columns.isin(CATEGORIES), pd.Index(CATEGORIES)]
)
def test_names_positions_and_a_mask_mean_the_same(choice):
    assert_same_model(
        make(ours.Ridge, categorical_features=choice).fit(FRAME, Y), make(ours.Ridge).fit(X, Y)
    )


@pytest.mark.parametrize("convert", [np.asarray, np.ndarray.tolist])
def test_arrays_and_lists_have_categories_by_position(convert):
    rows = convert(FRAME.to_numpy(object))
    model = make(ours.Ridge, categorical_features=[1, 3, 4]).fit(rows, Y)
    assert_same_model(model, make(ours.Ridge).fit(X, Y))
    assert_allclose(ours.to_sklearn(model).predict(np.asarray(rows, object)), model.predict(rows))


@pytest.mark.parametrize("form", ["pandas", "polars", "pyarrow", "pandas on pyarrow"])
@pytest.mark.parametrize(
    ("columns", "choice", "message"),
    [
        (["age", "kind"], "from_dtype", r"Column 'kind' .*categorical_features=\['kind'\]"),
        (["town", "kind"], "from_dtype", r"Column 'kind' .*categorical_features=\['kind'\]"),
        (["age", "town"], None, "Column 'town' "),
        (["town", "gap"], "auto", "NaN, in column 'gap'"),
        (["age", "gap"], "auto", "NaN, in column 'gap'"),
        (["age", "town"], ["city"], r"names \['city'\]"),
        (["age", "town"], [2], "positions from 0 to 1"),
        (["age", "town"], [True], "mask of length 2"),
    ],
)
def test_an_error_names_its_column(columns, choice, message, form):
    frame = FORMS[form](FRAME.assign(gap=FRAME.age.where(FRAME.age < 2)))
    frame = frame.select(columns) if form == "pyarrow" else frame[columns]
    with pytest.raises(ValueError, match=message):
        ours.Ridge(categorical_features=choice).fit(frame, Y)


@pytest.mark.parametrize("n_rows", [1, 20])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda frame: frame.assign(age=np.nan), "NaN, in column 'age'"),
        (lambda frame: frame.assign(age="old"), "Column 'age'"),
        (lambda frame: frame.assign(code="7"), "Column 'code' .* another type"),
        (lambda frame: frame.assign(kind=7), "Column 'kind' .* another type"),
        (lambda frame: frame[frame.columns[::-1]], "feature names"),
        (lambda frame: frame[:0], "at least one row"),
        (lambda frame: X, "must be a frame"),
    ],
)
def test_rows_that_cannot_be_predicted_are_refused(change, message, n_rows):
    with pytest.raises(ValueError, match=message):
        encoding(ours.Ridge).fit(FRAME, Y).predict(change(FRAME[:n_rows]))


def test_values_of_mixed_types_and_sparse_input_are_refused():
    with pytest.raises(ValueError, match="'c' of X mixes values of the types int, str"):
        ours.Ridge(categorical_features=["c"]).fit(pd.DataFrame({"c": ["a", 1]}), [0, 1])
    with pytest.raises(ValueError, match="X is sparse"):
        ours.Ridge(categorical_features=[0]).fit(X, Y)


@for_each(PENALISED)
def test_a_columns_factor_is_that_of_all_its_levels(cls):
    y, by_level = (
        in_range(cls, Y),
        [{"code": 0, "age": 3}.get(name.split("_")[0], 1) for name in NAMES],
    )
    expected = make(cls, penalty_factor=by_level).fit(X, y)
    for factors in ({"code": 0, "age": 3}, [3, 1, 1, 1, 0, 1]):
        model = encoding(cls, penalty_factor=factors).fit(FRAME, y)
        assert_allclose(model._scores(FRAME), expected._scores(X), atol=1e-6)
    with pytest.raises(ValueError, match=r"penalty_factor names \['cod'\]"):
        encoding(cls, penalty_factor={"cod": 0}).fit(FRAME, y)


def test_a_search_over_a_frame_is_one_over_the_pipeline():
    frame, y, grid = FRAME[CATEGORIES], np.exp(Y), [1e-3, 0.1]
    model = make(ours.PoissonRegressor)
    pipeline = make_pipeline(OneHotEncoder(handle_unknown="ignore"), model)
    theirs = GridSearchCV(pipeline, {"poissonregressor__alpha": grid}).fit(frame, y)
    search = GridSearchCV(encoding(ours.PoissonRegressor), {"alpha": grid}).fit(frame, y)
    assert_allclose(*(each.cv_results_["mean_test_score"] for each in (search, theirs)))
    assert_allclose(ours.to_sklearn(search).predict(frame), theirs.predict(frame))
    scores = (
        cross_val_score(each, frame, y, cv=KFold(20), scoring=neg_objective_scorer)
        for each in (encoding(ours.PoissonRegressor), pipeline)
    )
    assert_allclose(*scores)


@pytest.mark.parametrize(
    "model",
    [
        ours.RidgeCV(),
        ours.LassoCV(alphas=4, penalty_factor=[1, 1, 1, 0, 1, 1]),
        ours.LinearSVC(loss="hinge", tol=0.1, max_iter=10**5),
        ours.TweedieRegressor(power=3),
    ],
    ids=lambda model: type(model).__name__,
)
def test_methods_that_need_a_matrix_take_a_frame_too(model):
    y, expected = in_range(type(model), Y), clone(model).set_params(random_state=0)
    model = clone(expected).set_params(categorical_features=CATEGORIES).fit(FRAME, y)
    if expected.penalty_factor:
        expected.penalty_factor = [not name.startswith("kind") for name in NAMES]
    assert_allclose(model._scores(FRAME), expected.fit(X, y)._scores(X), atol=1e-3)


def test_several_labels_offsets_and_sparse_coefficients():
    labels, offsets = np.c_[Y > 0, Y > 1].astype(int), np.c_[FRAME.age, -FRAME.age]
    model = encoding(ours.LogisticRegression).fit(FRAME, labels, offset=offsets).sparsify()
    expected = make(ours.LogisticRegression).fit(X, labels, offset=offsets)
    assert_allclose(
        model.predict_proba(FRAME, offsets), expected.predict_proba(X, offsets), atol=1e-8
    )


def test_a_warm_start_matches_levels_by_value():
    model = encoding(ours.Lasso, warm_start=True, tol=1e-6).fit(FRAME, Y)
    assert model.fit(FRAME, Y).n_iter_ == 0
    before, shifted = dict(zip(model.coef_names_, model.coef_)), FRAME.assign(code=FRAME.code + 1)
    model.set_params(max_iter=0, tol=0, solver="asaga", variant="paper").fit(shifted, Y)
    assert "code_9" in model.coef_names_ and "code_9" not in before
    assert_allclose(model.coef_, [before.get(name, 0.0) for name in model.coef_names_], atol=1e-12)


DUMMIES = pd.get_dummies(frame_of(20_000, 300)[["town", "kind"]])
DENSE = {
    "booleans": lambda: DUMMIES,
    "mixed": lambda: DUMMIES.assign(age=np.linspace(-1, 1, len(DUMMIES))),
    "polars": lambda: pl.DataFrame({name: DUMMIES[name].to_numpy(np.uint8) for name in DUMMIES}),
    "by row": lambda: np.ascontiguousarray(DUMMIES, dtype=np.int8),
    "by column": lambda: np.asfortranarray(DUMMIES, dtype=np.float32),
    "frame by row": lambda: pd.DataFrame(np.ascontiguousarray(DUMMIES), copy=False),
}


@pytest.mark.parametrize("form", DENSE)
def test_dense_input_of_nearly_all_zeros_is_fitted_as_sparse_without_a_copy(form):
    rows, y = DENSE[form](), np.arange(len(DUMMIES)) % 3 == 0
    matrix = sparse.csr_array(np.asarray(rows, np.float32 if form == "by column" else np.float64))
    tracemalloc.start()
    scores = (model := ours.LogisticRegression().fit(rows, y)).decision_function(rows)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * DUMMIES.size
    expected = ours.LogisticRegression().fit(matrix, y)
    assert_array_equal(model.coef_, expected.coef_, strict=True)
    assert_array_equal(scores, expected.decision_function(matrix))


def test_least_squares_on_such_input_keeps_its_rank_and_names_a_missing_value():
    rows, y = DENSE["mixed"](), np.cos(np.arange(len(DUMMIES)))
    model = ours.LinearRegression().fit(rows, y)
    values = np.linalg.svd((rows - rows.mean()).to_numpy(float), compute_uv=False)
    assert model.rank_ == np.sum(values > 1e-8) < rows.shape[1]
    assert_allclose(model.singular_, values, atol=1e-8)
    rows.loc[7, "age"] = np.nan
    for call in (lambda: model.predict(rows), lambda: model.fit(rows, y)):
        with pytest.raises(ValueError, match="NaN, in column 'age'"):
            call()
