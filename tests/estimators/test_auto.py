"""What solver="auto" picks for each shape, and that every pick keeps every promise."""

import tracemalloc
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.base import clone, is_classifier
from sklearn.datasets import load_digits
from sklearn.model_selection import KFold, ShuffleSplit, TimeSeriesSplit

from sklearn_asaga import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    LinearSVC,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
)
from sklearn_asaga._problem import Design
from sklearn_asaga._problem.data import gram
from sklearn_asaga._solvers import conditions, loop, many
from sklearn_asaga._solvers.descent.class_hessians import ClassHessians, sample_weights
from sklearn_asaga._solvers.stochastic.partition import useful_workers
from tests.reference import matrix_b

from .cases import documented_problem, residual
from .test_progress import Recorder


@cache
def table(n_rows, n_columns, n_classes=0, correlation=0.5):
    """Neighbouring columns are correlated, and none is centred. No classes: a real target."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n_rows, n_columns))
    for column in range(1, n_columns):
        X[:, column] = correlation * X[:, column - 1] + (1 - correlation**2) ** 0.5 * X[:, column]
    used = X[:, :: 1 + n_columns // 10]
    scores = used @ rng.standard_normal((used.shape[1], 7)) + rng.gumbel(size=(n_rows, 7))
    return X + 1, scores[:, :n_classes].argmax(axis=1) if n_classes else scores[:, 0]


PICKS = {
    "tall ridge": (Ridge(), lambda: table(400, 30), "direct"),
    "wide ridge": (Ridge(), lambda: table(30, 400), "direct"),
    "narrow sparse ridge": (Ridge(), lambda: matrix_b(3000, 50, 4), "direct"),
    "wide sparse ridge": (Ridge(), lambda: matrix_b(600, 3000, 20), "sync-saga"),
    "tall lasso": (Lasso(0.05), lambda: table(400, 30), "gram"),
    "positive ridge": (Ridge(positive=True), lambda: table(400, 30), "gram"),
    "wide lasso": (ElasticNet(0.2), lambda: table(40, 3000), "newton"),
    "wide sparse lasso": (Lasso(1.4e-3), lambda: matrix_b(600, 3000, 20), "sacd"),
    "weak sparse lasso": (Lasso(5e-4), lambda: matrix_b(600, 3000, 20), "sync-saga"),
    "narrow logistic": (LogisticRegression(), lambda: table(3000, 20, 2), "newton"),
    "broad logistic": (LogisticRegression(), lambda: table(1500, 400, 2, 0.9), "lbfgs"),
    "softmax": (LogisticRegression(), lambda: table(1200, 50, 7), "lbfgs"),
    "softmax under L1": (LogisticRegression(l1_ratio=1), lambda: table(1200, 50, 7), "lbfgs"),
    "wide softmax": (LogisticRegression(), lambda: table(30, 2000, 3), "newton"),
    "wide hinge": (LinearSVC(), lambda: table(60, 2000, 2, 0.99), "newton"),
    "wide logistic L1": (LogisticRegression(l1_ratio=1), lambda: table(60, 2000, 2), "newton"),
}


@pytest.fixture(params=PICKS)
def pick(request):
    model, data, solver = PICKS[request.param]
    return clone(model).set_params(random_state=0), *data(), solver


def objective_of(model, X, y, weights=None):
    reference, scale = documented_problem(model, X, y, weights)
    return scale * reference.objective(model.coef_, model.intercept_)


@pytest.mark.parametrize("n_jobs", [None, 2])
def test_the_pick_ends_on_a_true_certificate(pick, n_jobs):
    model, X, y, solver = pick
    model.set_params(n_jobs=n_jobs).fit(X, y)
    assert model.solver_ == solver
    value, lowest = objective_of(model, X, y), clone(model).set_params(tol=1e-11).fit(X, y)
    assert residual(lowest, X, y) < 1e-10
    assert residual(model, X, y) <= 1e-4
    assert value * (1 - 1e-13) - objective_of(lowest, X, y) <= model.dual_gap_ <= 1e-4 * value
    assert_array_equal(model.history_["epoch"], 1 + np.arange(np.max(model.n_iter_)))
    assert_allclose(model.history_["objective"][-1], value, rtol=1e-10)
    assert model.history_["newton"][-1] == (solver == "newton")
    assert model.step_size_ > 0


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("least_factor", [0.0, 0.3])
def test_the_pick_obeys_weights_and_penalty_factors(pick, least_factor, fit_intercept):
    model, X, y, _ = pick
    weights = np.random.default_rng(0).integers(4, size=len(y)) * 2.5
    factors = np.r_[least_factor, np.linspace(0.5, 2, X.shape[1] - 1)]
    model.set_params(penalty_factor=factors, fit_intercept=fit_intercept, tol=1e-8)
    assert residual(model.fit(X, y, weights), X, y, weights) <= 1e-8


def test_the_pick_shows_its_epochs_and_is_the_same_when_watched(pick, capsys):
    model, X, y, solver = pick
    unwatched, recorder = clone(model).fit(X, y), Recorder()
    model.set_params(verbose=1).set_callbacks(recorder).fit(X, y)
    assert len(recorder.models) == np.max(model.n_iter_)
    assert_array_equal(recorder.models[-1].coef_, model.coef_)
    assert_array_equal(unwatched.coef_, model.coef_)
    assert f"{solver} on {model.n_threads_} thread(s)" in capsys.readouterr().out


def test_a_callback_stops_the_pick_with_a_true_gap(pick):
    model, X, y, _ = pick
    lowest = objective_of(clone(model).set_params(tol=1e-9).fit(X, y), X, y)
    model.set_callbacks(Recorder(last_epoch=1)).fit(X, y)
    assert np.max(model.n_iter_) == 1
    assert objective_of(model, X, y) * (1 - 1e-13) - lowest <= model.dual_gap_


@pytest.mark.parametrize("name", [name for name in PICKS if "warm_start" in vars(PICKS[name][0])])
def test_a_warm_start_is_used(name):
    model, data, _ = PICKS[name]
    (X, y), model = data(), clone(model).set_params(warm_start=True, tol=1e-7, random_state=0)
    model.fit(X, y).set_params(tol=1e-5).fit(X, y)
    assert np.max(model.n_iter_) == 0
    weaker = {"alpha": 0.7 * model.alpha} if hasattr(model, "alpha") else {"C": model.C / 0.7}
    model.set_params(**weaker).fit(X, y)
    assert residual(model, X, y) <= 1e-5


@pytest.mark.parametrize(
    "asked", [{"solver": "asaga"}, {"step_size": 0.3}, {"variant": "paper"}, {"tol": 0}]
)
@pytest.mark.parametrize("model", [Ridge(100), Lasso(0.05), LogisticRegression(alpha=100)])
def test_what_is_named_runs(model, asked):
    X, y = table(400, 30, 2 * is_classifier(model))
    model = clone(model).set_params(max_iter=300, random_state=0, **asked).fit(X - 1, y)
    assert model.solver_ == "asaga"
    assert not model.history_["newton"].any()


@pytest.fixture
def without_the_loop(monkeypatch):
    monkeypatch.delattr(loop, "Fit")


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("offset", [0, 1000])
@pytest.mark.parametrize("shape", [(300, 40), (40, 300)])
@pytest.mark.parametrize("alpha", [2.0, np.arange(1.0, 51) % 4 + 0.5], ids=["one", "each"])
def test_many_targets_are_solved_at_once(alpha, shape, offset, dtype, without_the_loop):
    X = (table(*shape)[0] + offset).astype(dtype)
    Y = np.random.default_rng(1).standard_normal((len(X), 50)) + 5
    model = Ridge(alpha).fit(X, Y)
    expected = linear_model.Ridge(alpha, solver="svd").fit(X.astype(float), Y)
    assert_allclose(model.coef_, expected.coef_, rtol=100 * np.finfo(dtype).eps, atol=1e-10)
    assert_array_equal(model.history_["target"], np.arange(50))
    assert_array_equal(model.history_["gap"], model.dual_gap_)

    def objectives(fitted):
        coef = fitted.coef_.astype(float)
        errors = (
            (X.astype(float) - offset) @ coef.T + (fitted.intercept_ + offset * coef.sum(1)) - Y
        )
        return np.sum(errors**2, axis=0) + alpha * np.sum(coef**2, axis=1)

    assert_allclose(model.history_["objective"], objectives(model), rtol=1e-6)
    assert (objectives(model) * (1 - 1e-11) - objectives(expected) <= model.dual_gap_).all()


def test_a_target_that_a_gram_matrix_cannot_certify_goes_to_the_rows():
    X, y = table(400, 30)
    Y = np.c_[y, X @ np.arange(30.0)]  # a perfect fit, whose loss is lost in X'X
    model = Ridge(1e-12).fit(X, Y)
    objective = np.sum((model.predict(X) - Y) ** 2, axis=0) + 1e-12 * np.sum(model.coef_**2, axis=1)
    assert (model.dual_gap_ <= 1e-4 * objective).all()
    assert_allclose(model.coef_[1], np.arange(30), atol=1e-10)


@pytest.mark.parametrize("model", [Ridge(), LinearSVC(), LinearSVC(class_weight={0: 3})])
def test_sparse_targets_run_side_by_side_each_on_its_own_thread(model):
    X, y = matrix_b(600, 3000, 20, n_classes=4)
    y = y if is_classifier(model) else np.eye(4)[y]
    alone, together = (clone(model).set_params(n_jobs=n, random_state=0).fit(X, y) for n in (1, 2))
    assert together.n_threads_ == 2
    assert_allclose(together.coef_, alone.coef_, atol=1e-9)
    assert_array_equal(together.history_["target"], alone.history_["target"])


@pytest.mark.parametrize("n_targets", [2, 20], ids=["in the loop", "in lanes"])
def test_one_target_that_fails_ends_the_fit(n_targets, monkeypatch):
    def fail(*_):
        raise MemoryError("no room")

    monkeypatch.setattr("sklearn_asaga._solvers.policy.BlockSaga.advance", fail)
    X, y = matrix_b(600, 3000, 20, n_classes=n_targets)
    with pytest.raises(MemoryError, match="no room"):
        Ridge(n_jobs=2).fit(X, np.eye(n_targets)[y])


SPLITTERS = {
    "partition": KFold(3),
    "overlapping": ShuffleSplit(3, test_size=0.3, random_state=0),
    "growing": TimeSeriesSplit(2),
}
PATHS = {
    "tall": lambda: table(300, 30),
    "spectra": lambda: table(150, 60, 0, 0.999),
    "wide": lambda: table(45, 2500),
    "sparse": lambda: (matrix_b(300, 30, 3)[0], table(300, 30)[1]),
}


@pytest.mark.parametrize("positive", [False, True])
@pytest.mark.parametrize("splitter", SPLITTERS)
@pytest.mark.parametrize("data", PATHS)
def test_each_point_of_a_path_is_its_own_fit(data, splitter, positive):
    (X, y), shared = PATHS[data](), {"positive": positive, "tol": 1e-8}
    weights = 1.0 + np.arange(len(y)) % 3
    search = ElasticNetCV(
        l1_ratio=[1, 0.6], alphas=30, eps=0.01, cv=SPLITTERS[splitter], n_jobs=2, **shared
    ).fit(X, y, weights)
    for fold, (train, test) in enumerate(search.cv.split(X)):
        for row, column in [(0, 0), (0, 29), (1, 13)]:
            alone = ElasticNet(search.alphas_[row, column], l1_ratio=search.l1_ratio[row], **shared)
            alone.fit(X[train], y[train], weights[train])
            assert residual(alone, X[train], y[train], weights[train]) <= 1e-8
            error = np.average((alone.predict(X[test]) - y[test]) ** 2, weights=weights[test])
            assert_allclose(search.mse_path_[row, column, fold], error, rtol=1e-5)


@pytest.mark.parametrize("data", PATHS)
def test_a_default_path_is_solved_at_once(data, monkeypatch):
    looped, solve_path = [], many.solve_around_zero_levels

    def watched(prepared, *arguments):
        looped.append(prepared.design.n_rows)
        return solve_path(prepared, *arguments)

    monkeypatch.setattr(many, "solve_around_zero_levels", watched)
    X, y = PATHS[data]()
    assert residual(LassoCV().fit(X, y), X, y) <= 1e-4
    assert set(looped) <= {len(y)}  # only the last fit, on all rows, may need the loop


@pytest.mark.parametrize(
    "data",
    [
        lambda: table(900, 50, 5),
        lambda: table(50, 900, 2),
        lambda: matrix_b(600, 3000, 20),
        lambda: matrix_b(3000, 600, 10),
    ],
    ids=["dense", "wide dense", "wide sparse", "tall sparse"],
)
def test_a_logistic_path_is_optimal_throughout_and_saves_epochs(data):
    (X, y), alphas = data(), np.geomspace(10, 1e-2, 10)
    train, test = np.arange(10, len(y)), np.arange(10)
    search = LogisticRegressionCV(alphas=alphas, cv=[(train, test)], random_state=0).fit(X, y)
    cold = 0
    for alpha, found in zip(alphas, search.coefs_paths_[0, 0]):
        alone = LogisticRegression(alpha=alpha, random_state=0).fit(X[train], y[train])
        reference, cold = documented_problem(alone, X[train], y[train])[0], cold + alone.n_iter_[0]
        value = reference.objective(found[:, :-1], found[:, -1])
        assert value <= (1 + 1e-4) * reference.objective(alone.coef_, alone.intercept_)
    assert search.n_iter_.sum() < 0.8 * cold


@pytest.mark.parametrize("all_fit", [True, False])
def test_the_classes_hessians_save_steps(all_fit, monkeypatch):
    X, y = table(1500, 60, 6, 0.98)
    monkeypatch.setattr(loop.Policy, "_can_run", lambda _, kind: kind.__name__ == "DenseLbfgs")
    if not all_fit:
        monkeypatch.setattr(gram, "_FEW_CELLS", 0)
        X, y = X[:300], y[:300]  # fewer entries than the classes' blocks have cells
    with_them = LogisticRegression().fit(X, y)
    monkeypatch.setattr(ClassHessians, "cost", np.inf)
    assert with_them.n_iter_[0] < 0.7 * LogisticRegression().fit(X, y).n_iter_[0]


def test_old_curvature_does_not_slow_a_dense_path():
    """It takes about 370 steps, and 570 if every pair goes on from penalty to penalty."""
    X, y = load_digits(return_X_y=True)
    model = LogisticRegressionCV(n_jobs=1).fit(X / 16, y)
    assert model.solver_ == "lbfgs"
    assert model.n_iter_.sum() < 470


def test_a_sample_by_curvature_keeps_the_sum_and_the_largest():
    curvatures = np.random.default_rng(0).exponential(size=5000) ** 3
    weights = sample_weights(curvatures, 400)
    assert 380 <= np.count_nonzero(weights) <= 420
    assert_allclose(weights.sum(), curvatures.sum(), rtol=0.01)
    assert_array_equal(np.sort(weights)[-50:], np.sort(curvatures)[-50:])


def peak_bytes(model, X, y):
    tracemalloc.start()
    try:
        model.fit(X, y)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("model", [Ridge(), LassoCV(alphas=5), LogisticRegression()])
def test_a_matrix_of_sparse_rows_is_formed_without_densifying(model, monkeypatch):
    monkeypatch.setattr(conditions, "_CHEAP_SPARSE_MATRIX", np.inf)
    (X, y), model = matrix_b(2000, 120, 3), clone(model)
    X, y = sparse.vstack([X] * 50, format="csr"), np.tile(y, 50)
    assert peak_bytes(model, X, y) < 8 * np.prod(X.shape) / 6
    assert model.solver_ in ("direct", "gram", "newton")


@pytest.mark.parametrize("model", [Ridge(), Lasso(0.05), LogisticRegression()])
def test_no_matrix_is_formed_beyond_the_limit(model, monkeypatch):
    monkeypatch.setattr("sklearn_asaga._problem.resources._ALWAYS_FITS", 0)
    X, y = table(1000, 400, 2 * is_classifier(model))
    monkeypatch.setattr("sklearn_asaga._problem.resources._memory_limit", lambda: 2 * X.nbytes)
    model = clone(model)
    assert peak_bytes(model, X, y) < 8 * 400**2
    assert residual(model, X, y) <= 1e-4


LAYOUTS = {
    "fortran": np.asfortranarray,
    "frame": lambda X: pd.DataFrame(X).add_prefix("x"),
    "column by column": lambda X: pd.concat([pd.Series(column) for column in X.T], axis=1),
    "mixed": lambda X: pd.DataFrame(X).astype({0: int, 1: np.float32}),
    "nullable": lambda X: pd.DataFrame(X).astype({0: "Int64"}),
    "polars": pl.DataFrame,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_another_layout_costs_one_copy(layout):
    X, y = table(100_000, 30)
    X = X.round()
    held, model = LAYOUTS[layout](X), Ridge(n_jobs=1)
    assert peak_bytes(model, held, y) < 1.4 * X.nbytes
    assert_array_equal(model.coef_, Ridge(n_jobs=1).fit(X, y).coef_)
    assert hasattr(model, "feature_names_in_") == (layout in ("frame", "polars"))


@pytest.mark.parametrize(("cell", "cause"), [(np.nan, "NaN"), ("text", r"Column 3 .*\['text'\]")])
def test_a_bad_cell_late_in_a_large_frame_is_named(cell, cause):
    X, y = table(100_000, 30)
    frame = pd.DataFrame(X).astype({3: type(cell) if cell != "text" else object})
    frame.iloc[-1, 3] = cell
    with pytest.raises(ValueError, match=cause):
        Ridge().fit(frame, y)
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        Ridge().fit(pd.DataFrame(X), y[1:])


@pytest.mark.parametrize(("copies", "n_workers"), [(1, 1), (10, 2), (100, 8), (600, 40)])
def test_short_epochs_get_fewer_workers(copies, n_workers):
    design = Design(sparse.vstack([matrix_b(2000)[0]] * copies, "csr"), fit_intercept=True)
    assert useful_workers(design, 1, 40) == n_workers
