"""Standard errors against statsmodels, pyfixest and their formulas in NumPy."""

import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

import sklearn_asaga as ours
from sklearn_asaga._problem.linalg import inverse
from sklearn_asaga.diagnostics import coefficient_table
from sklearn_asaga.diagnostics._inference import variances
from tests.reference import amounts

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "error::RuntimeWarning", "ignore:cov_type not fully supported"
)

N, RANDOM = 600, np.random.default_rng(0)
RAW = RANDOM.normal(size=(N, 4)) * (RANDOM.random((N, 4)) < [1, 1, 0.3, 0.05])
X = RAW * [1, 1e3, 1e-3, 1] + [0, 5e4, 0, 0]
OFFSET, WEIGHTS = RANDOM.normal(0, 0.3, N), RANDOM.integers(1, 4, N)
CLUSTERS = RANDOM.integers(40, size=N)
SCORES = 0.5 + RAW @ [0.3, -0.2, 0, 0.1] + OFFSET
LOG = sm.families.links.Log()
MODELS = {
    "squares": (
        ours.TweedieRegressor(alpha=0),
        SCORES + RANDOM.normal(size=N),
        sm.families.Gaussian(),
    ),
    "logistic": (
        ours.LogisticRegression(alpha=0),
        1.0 * (RANDOM.random(N) < expit(SCORES)),
        sm.families.Binomial(),
    ),
    "poisson": (
        ours.PoissonRegressor(alpha=0),
        amounts(SCORES, "poisson", RANDOM),
        sm.families.Poisson(),
    ),
    "gamma": (
        ours.GammaRegressor(alpha=0),
        amounts(SCORES, "gamma", RANDOM),
        sm.families.Gamma(LOG),
    ),
    "tweedie": (
        ours.TweedieRegressor(power=1.5, alpha=0),
        amounts(SCORES, "tweedie", RANDOM),
        sm.families.Tweedie(LOG, 1.5),
    ),
}
Y = MODELS["squares"][1]


@pytest.fixture(params=["matrix", "no matrix"])
def route(request, monkeypatch):
    if request.param == "no matrix":
        monkeypatch.setattr(inverse, "matrix_fits", lambda *_: False)


def everything(n_columns):
    return ["intercept", *range(n_columns)]


def assert_agrees(table, theirs, factor=1.0):
    assert_allclose(table.estimate, theirs.params, rtol=1e-6, atol=1e-5 * theirs.bse.min())
    assert_allclose(table.std_error, theirs.bse * factor, rtol=1e-6)
    assert table.identified.all()
    if factor == 1:
        assert_allclose(table.z, theirs.tvalues, rtol=1e-5, atol=1e-5)
        assert_allclose(table.p, theirs.pvalues, rtol=1e-4)
        assert_allclose(np.c_[table.lower, table.upper], theirs.conf_int(0.1), rtol=1e-5)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("kind", ["classical", "robust", "clustered"])
@pytest.mark.parametrize("name", MODELS)
def test_a_default_fit_agrees_with_statsmodels(name, kind, store, route):
    model, y, family = MODELS[name]
    data = {"sample_weight": WEIGHTS, "offset": OFFSET}
    clusters = CLUSTERS if kind == "clustered" else None
    table = coefficient_table(
        model.fit(store(X), y, **data), store(X), y, **data, cov_type=kind, clusters=clusters,
        confidence=0.9, use_t=False, columns=everything(4),
    )  # fmt: skip
    options = {
        "robust": {"cov_type": "HC0"},
        "clustered": {"cov_type": "cluster", "cov_kwds": {"groups": clusters}},
    }
    theirs = sm.GLM(y, sm.add_constant(X), family, offset=OFFSET, var_weights=WEIGHTS)
    theirs = theirs.fit(tol=1e-13, **options.get(kind, {}))
    # statsmodels leaves HC1's correction out of its GLM.
    assert_agrees(table, theirs, (N / (N - 5)) ** 0.5 if kind == "robust" else 1)


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
def test_least_squares_agrees_with_statsmodels(cov_type, fit_intercept):
    model = ours.LinearRegression(fit_intercept=fit_intercept).fit(X, Y, WEIGHTS)
    groups = {"groups": CLUSTERS} if cov_type == "cluster" else {}
    table = coefficient_table(
        model, X, Y, sample_weight=WEIGHTS, cov_type=cov_type, clusters=groups.get("groups"),
        confidence=0.9,
    )  # fmt: skip
    theirs = sm.WLS(Y, sm.add_constant(X) if fit_intercept else X, WEIGHTS)
    assert_agrees(table, theirs.fit(cov_type=cov_type, cov_kwds=groups, use_t=cov_type != "HC1"))


def test_a_model_that_scikit_learn_fits_has_a_table_too():
    y, family = MODELS["gamma"][1], sm.families.InverseGaussian(LOG)
    table = coefficient_table(ours.TweedieRegressor(power=3, alpha=0).fit(RAW, y), RAW, y)
    assert_allclose(table.std_error, sm.GLM(y, sm.add_constant(RAW), family).fit().bse, rtol=1e-4)


@pytest.mark.parametrize("kind", ["classical", "robust", "clustered"])
def test_frequency_weights_are_repeated_rows(kind):
    (model, y, _), counts = MODELS["gamma"], WEIGHTS - 1
    tables = [
        coefficient_table(
            model.fit(X[rows], y[rows], weights), X[rows], y[rows], sample_weight=weights,
            cov_type=kind, clusters=CLUSTERS[rows] if kind == "clustered" else None,
            weight_type="frequency",
        )
        for rows, weights in [(np.arange(N), counts), (np.repeat(np.arange(N), counts), None)]
    ]  # fmt: skip
    assert_allclose(tables[0].std_error, tables[1].std_error, rtol=1e-6)


def test_an_estimated_dispersion_gives_quasi_poisson_errors():
    model, y, family = MODELS["poisson"]
    table = coefficient_table(model.fit(X, y), X, y, dispersion="pearson", confidence=0.9)
    assert_agrees(table, theirs := sm.GLM(y, sm.add_constant(X), family).fit(scale="X2", tol=1e-13))
    assert table.dispersion == pytest.approx(theirs.scale)


def panel(n_firms, n_rows):
    rng = np.random.default_rng(1)
    firm = np.r_[np.arange(n_firms).repeat(2), rng.integers(n_firms, size=n_rows - 2 * n_firms)]
    frame = pd.DataFrame({"firm": firm, "year": rng.integers(12, size=n_rows)})
    effects = rng.normal(0, 0.5, n_firms)[firm] + 0.05 * frame.year
    frame["price"], frame["size"] = rng.normal(size=n_rows) + effects, np.cos(firm)
    frame["y"] = 1.0 + rng.poisson(np.exp(effects - 0.3 * frame.price))
    return frame


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("vcov", ["iid", "hetero", "firm", "year", "firm+year", "team+year"])
@pytest.mark.parametrize(
    ("cls", "n_firms"), [(ours.LinearRegression, 6000), (ours.PoissonRegressor, 300)]
)
def test_fixed_effects_agree_with_pyfixest(cls, n_firms, vcov):
    import pyfixest

    frame, is_linear = panel(n_firms, 5 * n_firms), cls is ours.LinearRegression
    frame["team"], is_clustered = np.arange(len(frame)) % 50, vcov not in ("iid", "hetero")
    rows = frame[["price", "firm", "year"]]
    clusters = frame[vcov.split("+")] if is_clustered else None
    model = cls(categorical_features=["firm", "year"], **({} if is_linear else {"alpha": 0}))
    table = coefficient_table(
        model.fit(rows, frame.y), rows, frame.y, columns=["price"], clusters=clusters,
        cov_type="robust" if vcov == "hetero" else None, use_t=is_linear,
    )  # fmt: skip
    fit = pyfixest.feols if is_linear else pyfixest.fepois
    # For Poisson it corrects even classical errors, which we and statsmodels do not.
    ssc = pyfixest.ssc(k_adj=is_linear or vcov != "iid")
    theirs = fit(
        "y ~ price | firm + year", frame, {"CRV1": vcov} if is_clustered else vcov, ssc=ssc
    )
    assert_allclose(table.estimate, theirs.coef(), rtol=1e-6)
    assert_allclose(table.std_error, theirs.se(), rtol=1e-5 if is_linear else 1e-4)
    assert_allclose(np.c_[table.lower, table.upper], theirs.confint(), rtol=1e-4)


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "cluster"])
@pytest.mark.parametrize("block_cells", [2**22, 100])
def test_the_covariance_agrees_with_statsmodels(cov_type, block_cells, route, monkeypatch):
    monkeypatch.setattr(variances, "_BLOCK_CELLS", block_cells)
    rows, groups = np.c_[X, np.zeros(N)], {"groups": CLUSTERS} if cov_type == "cluster" else {}
    found = coefficient_table(
        ours.LinearRegression().fit(rows, Y), rows, Y, cov_type=cov_type,
        clusters=groups.get("groups"),
    ).covariance  # fmt: skip
    theirs = sm.OLS(Y, sm.add_constant(X)).fit(cov_type=cov_type, cov_kwds=groups)
    assert_allclose(found[:5, :5], theirs.cov_params(), rtol=1e-6)
    assert np.isnan(found[5]).all() and np.isnan(found[:, 5]).all()


def test_rows_that_share_any_of_three_clusters_may_be_correlated():
    ways = np.c_[CLUSTERS, np.arange(N) % 25, np.arange(N) // 20]
    table = coefficient_table(ours.LinearRegression().fit(RAW, Y), RAW, Y, clusters=ways)
    A = sm.add_constant(RAW)
    moves = np.linalg.pinv(A) * sm.OLS(Y, A).fit().resid
    are_linked = (ways[:, None] == ways).any(axis=2)
    assert_allclose(table.covariance, moves @ are_linked @ moves.T * 25 / 24 * (N - 1) / (N - 5))
    assert "24 degrees of freedom" in table.notes[1]


def test_a_negative_variance_is_explained():
    ways, y = np.c_[np.arange(8) % 2, np.arange(8) // 4], [1, -1, 1, -1, -1, 1, -1, 1]
    ones = np.ones((8, 1))
    model = ours.LinearRegression(fit_intercept=False).fit(ones, y)
    table = coefficient_table(model, ones, y, clusters=ways)
    assert np.isnan(table.std_error[0]) and "came out negative" in table.notes[-1]


def test_a_hundred_thousand_fixed_effects_need_no_matrix():
    frame = panel(100_000, 300_000)
    rows = frame[["price", "size", "firm"]]
    model = ours.LinearRegression(categorical_features=["firm"]).fit(rows, frame.y)
    table = coefficient_table(model, rows, frame.y, columns=["price", "size"])
    x, y = (frame[name] - frame.groupby("firm")[name].transform("mean") for name in ("price", "y"))
    slope = x @ y / (x @ x)
    variance = np.sum((y - slope * x) ** 2) / (300_000 - 100_001) / (x @ x)
    assert_allclose([table.estimate, table.std_error], [[slope, np.nan], [variance**0.5, np.nan]])
    assert table.identified.tolist() == [True, False] and table.rank == 100_001
    with pytest.raises(ValueError, match=r"too many to report.*columns="):
        coefficient_table(model, rows, frame.y)


def test_many_redundant_columns_are_counted_about_right(route):
    frame = panel(200, 3000).eval("industry = firm // 2")
    rows = frame[["price", "firm", "industry"]]
    model = ours.LinearRegression(categorical_features=[1, 2]).fit(rows, frame.y)
    assert coefficient_table(model, rows, frame.y, columns=[0]).rank == pytest.approx(201, abs=15)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_what_is_not_identified_is_marked_and_the_rest_is_unchanged(store, route):
    more = store(np.c_[X, 2 * X[:, 0] - X[:, 2], np.zeros(N), np.full(N, 3.0)])
    table = coefficient_table(ours.LinearRegression().fit(more, Y), more, Y, columns=everything(7))
    assert table.identified.tolist() == [False, False, True, False, True, False, False, False]
    assert np.isnan(np.c_[table.estimate, table.std_error, table.p][~table.identified]).all()
    plain = sm.OLS(Y, sm.add_constant(X)).fit()
    assert_allclose(table.std_error[table.identified], plain.bse[[2, 4]])
    assert "not identified" in repr(table)


def test_levels_are_compared_with_a_reference_and_one_with_only_zeros_is_marked():
    y = MODELS["poisson"][1] * (CLUSTERS % 4 != 3)
    frame = pd.DataFrame(
        {"age": RAW[:, 0], "zone": pd.Categorical.from_codes(CLUSTERS % 4, [*"abcd"])}
    )
    with pytest.warns(ConvergenceWarning, match="'zone_d'"):
        model = ours.PoissonRegressor(alpha=0).fit(frame, y, offset=OFFSET)
    assert coefficient_table(model, frame, y, offset=OFFSET).identified.tolist() == [
        0,
        1,
        0,
        0,
        0,
        0,
    ]
    table = coefficient_table(model, frame, y, offset=OFFSET, reference={"zone": "b"})
    assert table.name.tolist() == ["intercept", "age", "zone_a", "zone_c", "zone_d"]
    rows = frame.zone != "d"
    dummies = np.c_[np.ones(N), frame.age, frame.zone == "a", frame.zone == "c"][rows]
    theirs = sm.GLM(y[rows], dummies, sm.families.Poisson(), offset=OFFSET[rows]).fit(tol=1e-13)
    assert_allclose(
        [table.estimate, table.std_error],
        np.c_[[theirs.params, theirs.bse], [np.nan] * 2],
        rtol=1e-6,
    )


def test_a_column_that_separates_the_classes_is_marked():
    y = MODELS["logistic"][1]
    rows = np.c_[RAW, (np.arange(N) < 20) * y]
    with pytest.warns(ConvergenceWarning, match="separable"):
        model = ours.LogisticRegression(alpha=0).fit(rows, y)
    table, rest = coefficient_table(model, rows, y), rows[:, -1] == 0
    assert table.identified.tolist() == [True] * 5 + [False]
    assert_allclose(
        table.std_error[:5],
        sm.Logit(y[rest], sm.add_constant(RAW[rest])).fit(disp=0).bse,
        rtol=1e-4,
    )


@pytest.mark.parametrize("name", ["logistic", "poisson", "tweedie"])
@pytest.mark.parametrize("n_silent", [1, 5])
def test_levels_without_an_optimum_leave_the_contrasts_of_the_others(name, n_silent, route):
    (model, y, family), zone = MODELS[name], CLUSTERS % 8
    y, rest = y * (zone >= n_silent), zone >= n_silent
    frame = pd.DataFrame({"age": RAW[:, 0], "zone": pd.Categorical(zone)})
    dummies = pd.get_dummies(frame, drop_first=True, dtype=float)
    with pytest.warns(ConvergenceWarning, match="no optimum"):
        by_level, by_dummy = (clone(model).fit(each, y) for each in (frame, dummies))
    kept = sm.add_constant(dummies[rest].iloc[:, np.r_[0, max(n_silent, 1) : 7]].to_numpy())
    theirs = sm.GLM(y[rest], kept, family).fit(tol=1e-13)
    table = coefficient_table(by_level, frame, y, reference={"zone": 7}, columns=everything(2))
    assert table.identified.tolist() == [True, True, *(np.arange(7) >= n_silent)]
    assert_allclose(table.estimate[table.identified], theirs.params, atol=1e-5)
    assert_allclose(table.std_error[table.identified], theirs.bse, rtol=1e-4)
    first = coefficient_table(by_level, frame, y, reference="first", columns=everything(2))
    with pytest.raises(ValueError, match="not the rows"):  # although the gap bounds nothing
        coefficient_table(by_level, frame.assign(age=RAW[::-1, 0]), y)
    assert "Nothing can be compared with zone_0" in first.notes[-1]
    robust = coefficient_table(by_dummy, dummies, y, cov_type="robust", columns=everything(8))
    for table in (first, robust):
        assert table.name[table.identified].tolist() == ["age"]


@pytest.mark.parametrize(
    "convert",
    [
        lambda frame: frame,
        pa.table,
        lambda frame: pl.from_pandas(frame).cast({"arm": pl.Enum(frame.arm.cat.categories)}),
    ],
)
def test_the_first_level_is_the_categorys_own_first_that_has_weight(convert):
    arms = pd.Categorical.from_codes(1 + CLUSTERS % 3, ["unused", "placebo", "low", "high"])
    frame = convert(pd.DataFrame({"arm": arms}))
    for weights, first in [(np.ones(N), "placebo"), (1.0 * (arms != "placebo"), "low")]:
        model = ours.LinearRegression().fit(frame, Y, weights)
        table = coefficient_table(model, frame, Y, sample_weight=weights, reference="first")
        assert table.estimate[0] == pytest.approx(Y[arms == first].mean())


def test_a_reference_is_matched_as_any_level_is():
    days = pd.to_datetime(["2020-01-01", "2020-02-01", None]).as_unit("ns")
    frame = pd.DataFrame({"day": days[CLUSTERS % 3]})
    model = ours.LinearRegression(categorical_features=["day"]).fit(frame, Y)
    for level, code in [(days[1], 1), (days[1].date(), 1), (None, 2)]:
        table = coefficient_table(model, frame, Y, reference={"day": level})
        assert table.estimate[0] == pytest.approx(Y[code == CLUSTERS % 3].mean())
    with pytest.raises(ValueError, match="has no level"):
        coefficient_table(model, frame, Y, reference={"day": pd.Timestamp("2021")})


def test_class_weights_get_robust_errors():
    y = MODELS["logistic"][1]
    model = ours.LogisticRegression(alpha=0, class_weight={0: 9, 1: 1}).fit(X, y)
    theirs = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), var_weights=9 - 8 * y)
    assert_agrees(coefficient_table(model, X, y), theirs.fit(cov_type="HC0"), (N / (N - 5)) ** 0.5)


def test_a_pipeline_gives_the_names_and_they_stay_text():
    frame = pd.DataFrame({"zone": np.array(["a", "<b>$x$"])[CLUSTERS % 2], "age": RAW[:, 0]})
    encoder = make_column_transformer(
        (OneHotEncoder(drop=["a"]), ["zone"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(encoder, ours.LinearRegression()).fit(frame, Y)
    before = pickle.dumps(pipeline)
    table = pickle.loads(pickle.dumps(coefficient_table(pipeline, frame, Y)))
    assert pd.DataFrame(table).name.tolist() == ["intercept", "zone_<b>$x$", "age"]
    assert "<b>" not in table._repr_html_() and "&lt;b&gt;" in table._repr_html_()
    assert_array_equal(coefficient_table(pipeline, frame, Y, columns="age").p, table.p[2:])
    assert pickle.dumps(pipeline) == before and table.notes


@pytest.mark.parametrize("name", [*MODELS, "not convex"])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_only_the_data_of_the_fit_have_a_table(name, dtype):
    model, y, _ = MODELS.get(name, (ours.TweedieRegressor(power=3, alpha=0), *MODELS["gamma"][1:]))
    data = {"X": RAW.astype(dtype), "y": y, "sample_weight": WEIGHTS, "offset": OFFSET}

    def rows(chosen):
        return {key: value[chosen] for key, value in data.items()}

    model = clone(model).fit(**data)
    tables = [coefficient_table(model, **each) for each in (data, rows(slice(None, None, -1)))]
    assert_allclose(tables[0].std_error, tables[1].std_error, rtol=1e-5)
    for other in [
        rows(slice(1, None)),
        rows(np.tile(np.arange(N), 2)),
        data | {"sample_weight": None},
        data | {"sample_weight": WEIGHTS[::-1]},
        data | {"offset": 0},
        data | {"y": y[::-1]},
        data | {"X": RAW + 1},
    ]:
        with pytest.raises(ValueError, match="not the rows that the model was fitted on"):
            coefficient_table(model, **other)


@pytest.mark.parametrize("stop", [{"tol": 0.1}, {"max_iter": 1}, {"solver": "asaga", "tol": 0}])
def test_a_fit_that_stopped_early_has_the_same_table(stop):
    model, y, _ = MODELS["logistic"]
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        early = clone(model).set_params(**{"max_iter": 3} | stop).fit(RAW, y)
    tables = [coefficient_table(each, RAW, y) for each in (early, clone(model).fit(RAW, y))]
    assert_allclose(tables[0].estimate, tables[1].estimate, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "y", "options", "message"),
    [
        (ours.Lasso(0.01), Y, {}, "L1 penalty.*alpha=0"),
        (ours.Ridge(), Y, {}, "ridge penalty.*Fit Ridge with alpha=0"),
        (ours.RidgeCV(), Y, {}, "ridge penalty.*Fit Ridge with alpha=0"),
        (ours.LogisticRegression(C=1e6), Y > 0, {}, "alpha=0, and without C"),
        (ours.PoissonRegressor(l1_ratio=0.1), np.exp(Y), {}, "L1 penalty"),
        (ours.LinearRegression(positive=True), Y, {}, "positive=True"),
        (ours.LinearRegression(), np.c_[Y, Y], {}, "one target"),
        (ours.LogisticRegression(), CLUSTERS % 3, {}, "two classes"),
        (ours.LinearSVC(), Y > 0, {}, "no likelihood"),
        (ours.LinearRegression(), Y, {"offset": OFFSET}, "takes no offset"),
        (ours.LinearRegression(), Y, {"cov_type": "HC3"}, "cov_type must be"),
        (ours.LinearRegression(), Y, {"cov_type": "clustered"}, "Pass clusters"),
        (ours.LinearRegression(), Y, {"clusters": CLUSTERS[1:]}, "one label for each"),
        (ours.LinearRegression(), Y, {"clusters": 0 * CLUSTERS}, "at least 2"),
        (ours.LinearRegression(), Y, {"clusters": np.r_[np.nan, CLUSTERS[1:]]}, "missing"),
        (ours.LinearRegression(), Y, {"columns": ["x9"]}, "holds 'x9'"),
        (ours.LinearRegression(), Y, {"confidence": 95}, "between 0 and 1"),
        (ours.LinearRegression(), Y, {"reference": {"x0": 1}}, "no category"),
        (ours.LinearRegression(), Y, {"sample_weight": np.arange(N) < 2}, "leave nothing"),
    ],
)
def test_refusals_name_their_cause(model, y, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        coefficient_table(model.fit(RAW, y, options.get("sample_weight")), RAW, y, **options)
