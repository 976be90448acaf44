"""A raw table gives the model of the matrix that a user would have made of it."""

import pickle
import tracemalloc

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.compose import make_column_selector
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_asaga as ours
from sklearn_asaga._estimators.frames.crosses import Cross
from sklearn_asaga._problem import resources
from sklearn_asaga.diagnostics import neg_objective_scorer
from tests.core import EXACT_SOLVERS, in_each_variant
from tests.tables import OPTIONS, by_hand, named_coefficients, raw_table, scores, signal

from .cases import CLIPPED, CROSS_VALIDATED, PENALISED, SINGLE_FITS, for_each, in_range, make

TABLE, NEW = (
    each.drop(columns="known") for each in (raw_table(), raw_table(40, seed=1, shops="abcde"))
)
Y, WEIGHTS = signal(TABLE), np.random.default_rng(2).integers(4, size=len(TABLE)).astype(float)
LIBRARIES = {
    "pandas": lambda table: table,
    "objects": lambda table: table.astype({"shop": object, "day": object, "open": object}),
    "nullable": lambda table: table.convert_dtypes(),
    "polars": pl.from_pandas,
    "pyarrow": lambda table: pa.Table.from_pandas(table, preserve_index=False),
    "dask": lambda table: dd.from_pandas(table, 3),
}
every_library = pytest.mark.parametrize("library", LIBRARIES.values(), ids=LIBRARIES)


def targets(cls):
    return Y > 0 if is_classifier(cls()) else in_range(cls, Y)


def assert_is_the_model_by_hand(model, y, weights=None, atol=1e-6):
    (X, units), new = by_hand(TABLE, TABLE, weights), by_hand(NEW, TABLE, weights)[0]
    plain = clone(model).set_params(handle_missing="error", standardize=False, interactions=None)
    plain.fit(X / units, y, sample_weight=weights)
    found = named_coefficients(model)
    assert list(found) == list(X)
    assert_allclose(scores(model, TABLE), scores(plain, X / units), atol=atol)
    if isinstance(model, ours.Lasso):
        return  # its optima differ in how dependent columns share their part
    assert_allclose(found * units, np.atleast_2d(plain.coef_), atol=10 * atol)
    assert_allclose(scores(model, NEW), scores(plain, new / units), atol=10 * atol)
    for row in (0, 1, 2, *np.flatnonzero(NEW.isna().any(axis=1) | (NEW.shop == "e"))):
        assert_allclose(scores(model, NEW[row : row + 1])[0], scores(model, NEW)[row], atol=1e-12)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@for_each([cls for cls in PENALISED if cls in SINGLE_FITS] + CLIPPED)
def test_every_estimator_fits_the_matrix_by_hand(cls, weights):
    own = {"alpha": 0.05, "l1_ratio": 0.5} if cls in CLIPPED and hasattr(cls, "alpha") else {}
    own |= {"tol": 1e-9} if cls in CLIPPED else {}
    model = make(cls, **OPTIONS, **own).fit(TABLE, targets(cls), sample_weight=weights)
    atol = 2e-3 if cls in CLIPPED else 1e-6
    assert_is_the_model_by_hand(pickle.loads(pickle.dumps(model)), targets(cls), weights, atol)


@pytest.mark.parametrize("n_classes", [2, 3])
@in_each_variant(EXACT_SOLVERS)
def test_every_solver_weighs_l1_and_l2_in_their_own_units(solver, variant, n_classes):
    """Without Newton's help, which would mend a wrong step."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 6)) * (rng.random((400, 6)) < 0.6) * [0.5, 0.7, 1, 1, 1.5, 2]
    y = np.digitize(X @ [2, -1, 1, 0, 0.5, 0] + rng.normal(size=400), [-1, 1][: n_classes - 1])
    model = ours.LogisticRegression(alpha=20, l1_ratio=0.5, tol=1e-12)
    expected = model.fit(X / X.std(axis=0), y).coef_ / X.std(axis=0)
    model.set_params(standardize=True, solver=solver, variant=variant, tol=0, max_iter=400)
    for rows in [sparse.csr_array(X), X][: 1 if solver == "sync-saga" else 2]:
        for step in {"auto", 0.3 if variant == "tuned" else "auto"}:
            model.set_params(step_size=step).fit(rows, y)
            assert_allclose(model.coef_, expected, atol=1e-5)


@every_library
@pytest.mark.parametrize("cls", [ours.ElasticNet, ours.LogisticRegression])
def test_every_library(library, cls):
    lazy = library is LIBRARIES["dask"]
    y, weights = (da.from_array(each, 200) if lazy else each for each in (targets(cls), WEIGHTS))
    model = make(cls, **OPTIONS, tol=1e-11).fit(library(TABLE), y, weights)
    assert_is_the_model_by_hand(model, targets(cls), WEIGHTS, atol=1e-5)
    assert_allclose(scores(model, library(NEW)), scores(model, NEW))
    if not lazy:
        served = ours.to_sklearn(model)
        assert b"sklearn_asaga" not in pickle.dumps(served)
        assert_allclose(scores(served, library(NEW)), scores(model, NEW))


def test_an_array_takes_positions():
    terms = [tuple(map(list(TABLE).index, term)) for term in OPTIONS["interactions"]]
    model = make(ours.Ridge, **OPTIONS | {"interactions": terms}).fit(TABLE.to_numpy(), Y)
    expected = make(ours.Ridge, **OPTIONS).fit(TABLE, Y).predict(NEW)
    assert_allclose(model.predict(NEW.to_numpy()), expected)
    assert_allclose(ours.to_sklearn(model).predict(NEW.to_numpy()), expected)


def numbers_with_gaps(n_rows=300):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(n_rows, 5)) * (rng.random((n_rows, 5)) < 0.5) * [1, 100, 0.01, 1, 5]
    y = X @ [1, 0.01, 50, 0, 0] + rng.normal(size=n_rows)
    X[:, 3] = 1e6 + rng.normal(size=n_rows)
    X[rng.integers(40, n_rows, 30), 1] = np.nan
    return X, y


CONTAINERS = {
    "array": np.asarray,
    "columns": np.asfortranarray,
    "frame": pd.DataFrame,
    "list": np.ndarray.tolist,
    "csr": sparse.csr_matrix,
    "csc": sparse.csc_array,
    "dask": lambda X: da.from_array(X, (20, -1)),
    "dask csr": lambda X: da.from_array(X, (20, -1)).map_blocks(sparse.csr_array),
}


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_numbers_give_scikit_learns_pipeline(container, has_gaps):
    X, y = numbers_with_gaps()
    new, weights = X[30:60].copy(), WEIGHTS[: len(y)]
    new[::3, 0], X = np.nan, X if has_gaps else np.nan_to_num(X)
    X.flags.writeable = False
    peer = make_pipeline(
        StandardScaler(), SimpleImputer(strategy="constant", add_indicator=True),
        linear_model.ElasticNet(0.02, tol=1e-14, max_iter=10**5),
    )  # fmt: skip
    peer[-1].fit(peer[1].fit_transform(peer[0].fit(X, None, weights).transform(X)), y, weights)
    model = ours.ElasticNet(0.02, handle_missing="indicator", standardize=True, tol=1e-12)
    model.fit(container(X), y, weights)
    assert model.coef_.shape == (5 + has_gaps,)
    assert_allclose(model.predict(container(new)), peer.predict(new), atol=1e-5)
    assert_allclose(ours.to_sklearn(model).predict(new), peer.predict(new), atol=1e-5)


@pytest.mark.parametrize("container", CONTAINERS.values(), ids=CONTAINERS)
def test_products_and_an_offset_of_plain_numbers(container):
    X, y = numbers_with_gaps()
    model = ours.Ridge(30, **OPTIONS | {"interactions": [(0, 1), (2, 2)]}, offset_column=-1)
    model.set_params(tol=1e-12).fit(container(X), y)
    filled = SimpleImputer().fit_transform(X)
    products = StandardScaler().fit_transform(filled[:, [0, 2]] * filled[:, [1, 2]])
    own = make_pipeline(StandardScaler(), SimpleImputer(add_indicator=True))
    matrix = np.c_[own.fit_transform(X[:, :4]), products]
    expected = linear_model.Ridge(30).fit(matrix, y - X[:, 4]).predict(matrix) + X[:, 4]
    assert model.coef_names_[4:].tolist() == ["missingindicator_x1", "x0:x1", "x2:x2"]
    assert_allclose(model.predict(container(X)), expected, atol=1e-5)
    assert_allclose(ours.to_sklearn(model).predict(X), expected, atol=1e-5)


def test_constant_and_empty_columns_are_left_alone():
    X = pd.DataFrame({"x": Y + np.cos(np.arange(len(Y))), "same": 0.1, "none": np.nan})
    X.loc[::2, "same"] = 0.3 - 0.2
    model = make(ours.Ridge, handle_missing="indicator", standardize=True).fit(X, Y)
    expected = make(ours.Ridge, standardize=True).fit(X[["x"]], Y).predict(X[["x"]])
    assert_allclose(model.predict(X.assign(same=5.0, none=7.0)), expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["array", "frame", "csr"])
def test_x_is_not_copied(kind):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(50_000, 40)), rng.normal(size=50_000)
    if kind != "csr":
        X[::7, ::2] = np.nan
    rows = {"array": np.asarray, "frame": pd.DataFrame, "csr": sparse.csr_array}[kind](X)
    model = ours.Ridge(handle_missing="indicator", standardize=True)
    tracemalloc.start()
    model._check_fit(rows, y, None, None)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes / 4


SINGLE = {
    ours.LogisticRegressionCV: (ours.LogisticRegression, "neg_log_loss"),
    ours.RidgeClassifierCV: (ours.RidgeClassifier, "accuracy"),
    ours.RidgeCV: (ours.Ridge, "r2"),
    ours.LassoCV: (ours.Lasso, "neg_mean_squared_error"),
    ours.ElasticNetCV: (ours.ElasticNet, "neg_mean_squared_error"),
    ours.TweedieRegressorCV: (ours.PoissonRegressor, "neg_mean_poisson_deviance"),
}


@pytest.mark.parametrize(
    "options", [OPTIONS, {"handle_missing": "indicator"}, {"standardize": True}, {}]
)
@for_each(CROSS_VALIDATED)
def test_a_search_learns_from_each_folds_training_rows_alone(cls, options):
    """The halves differ in their means and scales, so a leak would show."""
    table = raw_table()
    y, (single, scoring) = in_range(cls, signal(table) / 2), SINGLE[cls]
    table["price"] *= 1 + np.arange(len(table)) / 100
    table = table if "handle_missing" in options else table.fillna({"price": 0.0})
    options = options | {"exposure_column" if hasattr(cls, "power") else "offset_column": "known"}
    if cls is ours.LassoCV:  # between dependent columns, its optimum is not unique
        table, options = table[["price", "known", "area", "open"]], options | {"interactions": None}
    model = make(cls, **options).fit(table, y)
    grid = {"alpha": sorted(model.alphas, reverse=True)}
    search = GridSearchCV(make(single, **options), grid, scoring=scoring, cv=KFold(2)).fit(table, y)
    expected = search.cv_results_["mean_test_score"]
    if hasattr(model, "best_score_"):
        assert model.best_score_ == pytest.approx(expected.max())
    else:
        found = -model.mse_path_.T if hasattr(model, "mse_path_") else model.scores_
        assert_allclose(found.mean(axis=0).ravel(), expected, rtol=1e-5)
    assert_allclose(scores(model, table), scores(search.best_estimator_, table), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (ours.LassoCV(), "alphas_"),
        (ours.TweedieRegressorCV(), "alphas_"),
        (ours.RidgeCV([1, 10, 100]), "best_score_"),
    ],
)
def test_automatic_grids_and_leave_one_out_are_in_standard_units(model, name):
    X, y = map(np.nan_to_num, numbers_with_gaps())
    expected = getattr(clone(model).fit(X / X.std(axis=0), y), name)
    found = getattr(clone(model).set_params(standardize=True).fit(X, y), name)
    assert_allclose(found, expected, rtol=1e-6)


def test_the_objective_of_other_rows_uses_the_fitted_terms():
    model = make(ours.Ridge, **OPTIONS | {"standardize": False}).fit(TABLE, Y)
    errors = model.predict(NEW) - Y[:40]
    expected = errors @ errors + model.coef_ @ model.coef_
    assert neg_objective_scorer(model, NEW, Y[:40]) == pytest.approx(-expected / (2 * len(NEW)))


def test_penalty_factor_names_an_interaction_in_any_order():
    factors = {("day", "shop"): 3.0, "price": 0.5}
    model = make(ours.Ridge, **OPTIONS, penalty_factor=factors).fit(TABLE, Y)
    X, units = by_hand(TABLE, TABLE)
    is_cross, is_price = map(X.columns.str.fullmatch, [r"shop_\w+:day_\w+", r"(\w+_)?price"])
    own = np.select([is_cross, is_price], [3.0, 0.5], 1)
    expected = make(ours.Ridge, penalty_factor=own).fit(X / units, Y).predict(X / units)
    assert_allclose(model.predict(TABLE), expected, atol=1e-7)
    with pytest.raises(ValueError, match="not one of the model's interactions"):
        model.set_params(penalty_factor={("day", "price"): 0}).fit(TABLE, Y)


def test_a_warm_start_keeps_the_terms_that_it_knows():
    model = make(ours.ElasticNet, **OPTIONS, warm_start=True).fit(TABLE, Y)
    before = dict(zip(model.coef_names_, model.coef_))
    later = raw_table(seed=5, shops="bcde").drop(columns="known").assign(area=TABLE.price)
    model.set_params(max_iter=0, tol=0, solver="asaga", variant="paper").fit(later, Y)
    assert {"missingindicator_area", "shop_e:day_mon"} <= set(model.coef_names_)
    assert_allclose(model.coef_, [before.get(name, 0.0) for name in model.coef_names_], atol=1e-12)


@pytest.mark.parametrize("solver", ["auto", "asaga"])
def test_an_unseen_cell_of_a_free_cross_gets_what_its_levels_give(solver):
    table = TABLE[["shop", "day", "area"]].fillna("z").assign(area=TABLE.area / 100)
    effects = table.shop.map(ord) % 7 + table.day.str[0].map(ord) % 5 + 2 * table.area
    is_held = (table.shop == "a") & (table.day == "mon")
    model = ours.LinearRegression(interactions=[("shop", "day"), ("shop", "area")], solver=solver)
    model.set_params(tol=1e-14).fit(table[~is_held], effects[~is_held])
    assert_allclose(model.predict(table), effects, atol=1e-5)
    mean = (table.shop[~is_held].map(ord) % 7).mean()
    expected, new = effects - table.shop.map(ord) % 7 + mean, table.assign(shop="new")
    assert_allclose(model.predict(new), expected, atol=1e-5)
    assert_allclose(ours.to_sklearn(model).predict(new), expected, atol=1e-5)


@every_library
@pytest.mark.parametrize("n_rows", [1, 30])
def test_unknown_levels_can_be_errors(library, n_rows):
    is_held = (TABLE.shop == "a") & (TABLE.day == "mon")
    model = ours.Ridge(**OPTIONS | {"interactions": [("shop", "day")]}, handle_unknown="error")
    served = ours.to_sklearn(model.fit(TABLE[~is_held], Y[~is_held]))
    rows = TABLE[~is_held][:n_rows]
    assert_allclose(model.predict(library(rows)), served.predict(rows))
    for changes, message in [
        ({"day": "Mon"}, r"Column 'day' .* never saw: \['Mon'\]"),
        ({"shop": "a", "day": "mon"}, r"combinations .* \['shop_a:day_mon'\]"),
    ]:
        with pytest.raises(ValueError, match=message):
            np.asarray(model.predict(library(rows.assign(**changes))))
        with pytest.raises(ValueError, match="unknown categories"):
            served.predict(rows.assign(**changes))


@every_library
def test_one_error_lists_every_column_with_its_remedy(library):
    count = np.arange(len(TABLE))
    table = TABLE.assign(
        id=[f"L{each}" for each in count],
        weight=np.where(count == 500, "n/a", (count % 50).astype(str)),
        when=pd.Timestamp("2020-01-01"),
        ratio=np.where(count == 7, np.inf, 1.5),
    )
    with pytest.raises(ValueError, match="5 columns of X") as caught:
        ours.Ridge().fit(library(table), Y)
    _, *lines = str(caught.value).splitlines()
    expected = [
        ("'price'", "handle_missing='indicator'"), ("'id'", "Drop it"), ("'weight'", "['n/a']"),
        ("'when'", "convert it"), ("'ratio'", "infinity"),
    ]  # fmt: skip
    for line, parts in zip(lines, expected, strict=True):
        assert all(part in line for part in parts)


@every_library
@pytest.mark.parametrize(
    ("values", "is_category"),
    [
        (["F", "M"], True),
        (["00501", "10001", "90210", "12345"], True),
        (["18_24", "25_34"], True),
        (["1", "none", "many"], True),
        (["1.5", "2", "-3e2"], False),
    ],
)
def test_text_is_a_category_unless_it_all_spells_numbers(library, values, is_category):
    table = TABLE.dropna().assign(text=lambda rows: np.resize(values, len(rows)))
    model = ours.Ridge().fit(library(table), Y[: len(table)])
    assert model.is_categorical_[-1] == is_category


@pytest.mark.parametrize("beside", ["a", 1.0])
def test_a_column_that_was_numbers_takes_no_codes_later(beside):
    model = ours.Ridge().fit(pd.DataFrame({"zip": ["10001", "90210"], "g": beside}), [1, 2])
    with pytest.raises(ValueError, match="text like '00501'"):
        model.predict(pd.DataFrame({"zip": ["00501"], "g": beside}))


def test_a_callable_chooses_the_categories():
    table = TABLE.dropna().set_axis([5, 4, 3, 2, 1, 0], axis=1)
    for choice in (make_column_selector(dtype_exclude=[float, bool]), lambda rows: [0, 2, 3, 4]):
        for rows in (table, dd.from_pandas(table, 2)):
            model = ours.Ridge(categorical_features=choice).fit(rows, Y[: len(table)])
            assert_array_equal(model.is_categorical_, [1, 0, 1, 1, 1, 0])


def test_a_cross_of_huge_categories_keeps_its_combinations_apart():
    sizes, rng = [2**31 - 1] * 5, np.random.default_rng(0)
    rows = rng.choice([0, 1, 2**16, 2**31 - 2], (3000, 5))
    cross, codes = Cross.of(sizes, list(rows.T))
    distinct, expected = np.unique(rows, axis=0, return_inverse=True)
    assert_array_equal(codes, expected.ravel())
    assert_array_equal(np.transpose(cross.members()), distinct)
    assert_array_equal(cross.find(list(rows.T)), codes)
    for other in (-1, 2):
        rows[:, 2] = other
        assert (cross.find(list(rows.T)) == -1).all()


def test_interactions_that_cannot_fit_in_memory_are_refused(monkeypatch):
    monkeypatch.setattr(resources, "_memory_limit", lambda: 2**28)
    table = pd.DataFrame(np.zeros((100_000, 40), np.int8))
    pairs = [(one, other) for one in range(40) for other in range(one)]
    with pytest.raises(MemoryError, match="780 interaction"):
        ours.Ridge(categorical_features=range(40), interactions=pairs).fit(table, table[0])
