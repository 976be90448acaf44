"""`LinearRegression` against exact rational arithmetic, the pseudo-inverse and scikit-learn."""

import warnings
from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, optimize, sparse
from scipy.sparse.csgraph import connected_components
from sklearn import linear_model

from sklearn_asaga import LinearRegression, Ridge
from sklearn_asaga._problem.linalg import inverse, probes
from sklearn_asaga._solvers.least_squares import routes

from .cases import assert_same_model

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["dense", "csr", "cg"])
def fit(request, monkeypatch):
    """Each way of solving, on the same small problems."""
    if request.param == "cg":
        monkeypatch.setattr(routes, "factor_is_within_reach", lambda *_: False)

    def fit(X, y, weights=None, **parameters):
        rows = X if request.param == "dense" else sparse.csr_array(X)
        model = LinearRegression(**parameters).fit(rows, y, weights)
        assert model.solver_ == ("cg" if request.param == "cg" else "direct")
        return model

    return fit


def exact_solution(A, y):
    """Of the normal equations, by elimination on fractions."""
    cells = np.vectorize(Fraction, otypes=[object])(np.column_stack([A, y]))
    system = cells[:, :-1].T @ cells
    for pivot in range(len(system)):
        system[pivot] /= system[pivot, pivot]
        others = np.arange(len(system)) != pivot
        system[others] -= np.outer(system[others, pivot], system[pivot])
    return system[:, -1].astype(float)


def scaled_error(found, exact, A):
    lengths = np.linalg.norm(A, axis=0)
    return linalg.norm((found - exact) * lengths) / linalg.norm(exact * lengths)


def hard_problem(name, seed):
    random = np.random.default_rng(seed)
    X = random.normal(size=(80, 6))
    if name == "scales":
        X *= np.logspace(-6, 6, 6)
    elif name == "means":
        X += np.logspace(3, 9, 6)
    elif name == "nearly equal":
        X[:, 1] = X[:, 0] + 1e-10 * X[:, 1]
    else:
        X = random.uniform(*POWERS[name], (80, 1)) ** np.arange(1, 11)
    return X, (X - X.mean(axis=0)) / X.std(axis=0) @ random.normal(size=X.shape[1])


POWERS = {"powers near 0": (0, 1), "powers to 100": (0, 100), "powers off centre": (-9, -3)}


@pytest.mark.parametrize("noise", [0, 1e-3, 1])
@pytest.mark.parametrize("name", ["scales", "means", "nearly equal", *POWERS])
def test_it_keeps_the_digits_of_a_qr_factorisation(fit, name, noise):
    # Beside a mean of 1e9 no intercept in float64 fits perfectly, which the fit says.
    warnings.filterwarnings("ignore", "Storing the model in float64")
    ours, theirs = [], []
    for seed in range(3):
        X, y = hard_problem(name, seed)
        y += noise * np.random.default_rng(seed).standard_t(5, len(y))
        A = np.column_stack([X, np.ones(len(X))])
        exact, model = exact_solution(A, y), fit(X, y)
        ours.append(scaled_error(np.append(model.coef_, model.intercept_), exact, A))
        # QR's own error varies tenfold with the order of the rows, so one order is no yardstick.
        for shift in range(0, len(y), 10):
            Q, R = np.linalg.qr(np.roll(A, shift, axis=0))
            found = linalg.solve_triangular(R, Q.T @ np.roll(y, shift))
            theirs.append(scaled_error(found, exact, A))
    assert max(ours) <= 4 * max(theirs) + 1e-14


def shortest(X, y, weights=None, fit_intercept=True):
    weights = np.ones(len(y)) if weights is None else weights
    centres, mean = (fit_intercept * np.average(each, 0, weights) for each in (X, y))
    roots = np.sqrt(weights)
    coef = np.linalg.pinv((X - centres) * roots[:, None], 1e-11) @ ((y - mean) * roots)
    return coef, mean - centres @ coef


def one_hot(codes):
    return sparse.hstack(
        [sparse.eye_array(each.max() + 1, format="csr")[each] for each in codes], "csr"
    )


def dependent_problem(name):
    random = np.random.default_rng(0)
    levels = one_hot([random.integers(0, count, 150) for count in (3, 12, 30)]).toarray()
    numbers = random.normal(size=(150, 4))
    X = {
        "levels": levels,
        "scaled levels": levels * random.uniform(0.5, 2, levels.shape[1]),
        "levels and numbers": np.column_stack([levels, numbers + 50, numbers[:, :2] @ [3, -1]]),
        "constant and empty": np.column_stack([numbers, np.full(150, 0.1), np.zeros(150)]),
        "wide": random.normal(size=(20, 60)) * (random.random((20, 60)) < 0.4),
        "wide with repeated rows": np.tile(random.normal(size=(10, 60)), (2, 1)),
    }[name]
    return X, random.normal(size=len(X)) + 5


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("is_weighted", [True, False])
@pytest.mark.parametrize(
    "name",
    [
        "levels",
        "scaled levels",
        "levels and numbers",
        "constant and empty",
        "wide",
        "wide with repeated rows",
    ],
)
def test_of_several_solutions_it_finds_the_shortest(fit, name, is_weighted, fit_intercept):
    X, y = dependent_problem(name)
    weights = np.random.default_rng(1).integers(0, 4, len(y)) / 7 if is_weighted else None
    model = fit(X, y, weights, fit_intercept=fit_intercept)
    coef, intercept = shortest(X, y, weights, fit_intercept)
    assert_allclose(model.coef_, coef, atol=1e-8)
    assert_allclose(model.intercept_, intercept, atol=1e-7)


@pytest.mark.parametrize("n_probes", [3, 8])
def test_the_shortest_is_found_when_the_null_space_has_too_many_sets(n_probes, monkeypatch):
    monkeypatch.setattr(routes, "factor_is_within_reach", lambda *_: False)
    monkeypatch.setattr(probes, "_MOST_SETS", 0)
    monkeypatch.setattr(inverse, "_BLOCK", n_probes)
    X, y = dependent_problem("levels and numbers")
    X = np.c_[X, X[:, :45] @ np.random.default_rng(1).normal(size=(45, 3))]
    model = LinearRegression().fit(sparse.csr_array(X), y)
    assert_allclose(model.coef_, shortest(X, y)[0], atol=1e-8)


def test_dependent_columns_of_very_different_scales(fit):
    """Unrelated sets of dependent columns do not disturb each other, nor a column apart."""
    random = np.random.default_rng(0)
    base, y = random.integers(-99, 99, (200, 3)).astype(float), random.normal(size=200)
    plain = LinearRegression().fit(base, y).coef_
    tiny, huge = 2.0**-30, 2.0**30
    model = fit(base[:, [0, 0, 1, 1, 2]] * [tiny, 2 * tiny, huge, 3 * huge, tiny], y)
    shares = [1 / 5 / tiny, 2 / 5 / tiny, 1 / 10 / huge, 3 / 10 / huge, 1 / tiny]
    assert_allclose(model.coef_, plain[[0, 0, 1, 1, 2]] * shares, rtol=1e-8)


def test_powers_beside_dependent_levels(fit):
    random = np.random.default_rng(0)
    powers, y = hard_problem("powers near 0", 0)
    y, levels = y + random.normal(size=80), one_hot([random.integers(0, 4, 80)]).toarray()
    exact = exact_solution(np.column_stack([powers, levels]), y)
    model = fit(np.column_stack([powers, levels]), y)
    assert_allclose(model.coef_, [*exact[:10], *(exact[10:] - exact[10:].mean())], rtol=1e-6)


@pytest.mark.parametrize("n_jobs", [1, 8, 40])
def test_tens_of_thousands_of_collinear_levels(n_jobs):
    """With two effects, each connected set of levels has one null vector, which is known."""
    random = np.random.default_rng(0)
    workers = np.arange(120_000) % 20_000
    firms = 40 * (workers % 25) + random.integers(0, 40, len(workers))
    X = one_hot([workers, firms])
    y = X @ random.normal(size=X.shape[1]) + random.normal(size=len(workers))
    model = LinearRegression(n_jobs=n_jobs).fit(X, y)
    assert model.solver_ == "cg"
    assert np.abs(X.T @ (model.predict(X) - y)).max() < 1e-8
    count, sets = connected_components(X.T @ X)
    signs = np.where(np.arange(X.shape[1]) < 20_000, 1.0, -1.0)
    assert count == 25 and np.abs(np.bincount(sets, signs * model.coef_)).max() < 1e-8
    assert abs(model.coef_[:20_000].sum()) < 1e-8  # the null vector that the intercept adds


@pytest.mark.parametrize("n_periods", [1, 5], ids=["wide", "tall"])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e9])
def test_a_panel_with_columns_that_its_fixed_effects_absorb(n_periods, scale):
    random, count = np.random.default_rng(0), 5000
    units = np.repeat(np.arange(count), n_periods)
    constants = scale * random.integers(-99, 99, (count, 2))
    X = sparse.hstack([one_hot([units]), constants[units]], "csr")
    y = random.normal(size=len(units))
    model = LinearRegression().fit(X, y)
    assert_allclose(model.predict(X), (np.bincount(units, y) / n_periods)[units], atol=1e-9)
    null = np.block([[np.ones((count, 1)), constants], [np.zeros((2, 1)), -np.eye(2)]])
    assert np.abs(model.coef_ @ null / np.linalg.norm(null, axis=0)).max() < 1e-9


def test_a_nearly_perfect_fit_on_many_columns_is_certified():
    random = np.random.default_rng(0)
    X = one_hot([random.integers(0, count, 40_000) for count in (5000, 50)])
    y = 1e4 + X @ random.normal(size=X.shape[1]) + 1e-5 * random.normal(size=40_000)
    model = LinearRegression().fit(X, y)
    assert model.solver_ == "cg" and model.dual_gap_ <= 1e-5 * np.sum((model.predict(X) - y) ** 2)


def test_columns_that_differ_by_float32_rounding_count_as_dependent():
    random = np.random.default_rng(0)
    X, y = random.normal(size=(500, 4)) * 1e3, random.normal(size=500) * 1e3
    X[:, 3] = X[:, 0] / 3 + X[:, 1] / 7
    model = LinearRegression().fit(X.astype(np.float32), y)
    assert model.rank_ == 3 and model.coef_.dtype == model.singular_.dtype == np.float32
    assert_allclose(model.coef_, shortest(X, y)[0], atol=1e-6)


@pytest.mark.parametrize("shape", [(), (1,), (5,)])
@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("name", ["levels and numbers", "wide"])
def test_scikit_learns_attributes(name, fit_intercept, shape):
    X, _ = dependent_problem(name)
    random = np.random.default_rng(2)
    y, weights = random.normal(size=(len(X), *shape)), random.uniform(1, 9, len(X))
    model = LinearRegression(fit_intercept=fit_intercept).fit(X, y, weights)
    expected = linear_model.LinearRegression(fit_intercept=fit_intercept).fit(X, y, weights)
    assert_same_model(model, expected, atol=1e-9)
    assert model.rank_ == expected.rank_ and model.predict(X).shape == y.shape
    assert_allclose(model.singular_, expected.singular_, rtol=1e-9, atol=1e-10)


def test_small_singular_values_keep_their_digits():
    X, y = hard_problem("powers near 0", 0)
    expected = linalg.svdvals(X - X.mean(axis=0))
    assert_allclose(LinearRegression().fit(X, y).singular_, expected, rtol=1e-5)


def test_each_target_gets_its_own_fit(fit):
    X, _ = dependent_problem("levels and numbers")
    Y = np.random.default_rng(0).normal(size=(len(X), 6)) * np.logspace(-8, 8, 6)
    Y[:, 2] = 3.0
    for coef, y in zip(fit(X, Y).coef_, Y.T):
        assert_allclose(coef, shortest(X, y)[0], atol=1e-8 * y.std() + 1e-20)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("name", ["plain", "scales", "means"])
def test_positive(container, name):
    X, y = hard_problem(name, 0) if name != "plain" else dependent_problem("constant and empty")
    centred = X - X.mean(axis=0)
    lengths = np.where(X.std(axis=0) > 1e-12, X.std(axis=0), np.inf)
    expected = optimize.nnls(centred / lengths, y - y.mean())[0] / lengths
    model = LinearRegression(positive=True).fit(container(X), y)
    assert_array_equal(model.coef_ > 0, expected > 0)
    assert_allclose(model.coef_, expected, rtol=1e-6)


def test_positive_on_thousands_of_levels_is_certified():
    random = np.random.default_rng(0)
    X = one_hot([random.integers(0, count, 30_000) for count in (5000, 40)])
    y = X @ random.normal(size=X.shape[1]) + random.normal(size=30_000)
    model = LinearRegression(positive=True, fit_intercept=False).fit(X, y)
    gradient = X.T @ (model.predict(X) - y)
    assert 0.2 < np.mean(model.coef_ > 0) < 0.8 and model.coef_.min() == 0
    assert gradient.min() > -1e-7 and np.abs(gradient[model.coef_ > 0]).max() < 1e-7


def test_a_tol_of_zero_asks_for_the_solution_and_not_for_epochs():
    X, y = hard_problem("scales", 0)
    assert_same_model(LinearRegression(tol=0).fit(X, y), LinearRegression().fit(X, y), atol=1e-6)


def test_a_ridge_of_zero_is_the_same_model():
    X, y = dependent_problem("levels")
    assert_same_model(Ridge(0).fit(X, y), LinearRegression().fit(X, y), atol=0)


def test_without_a_column_that_varies():
    model = LinearRegression().fit(np.ones((4, 2)), [1, 2, 3, 6])
    assert (model.coef_.tolist(), model.intercept_, model.rank_) == ([0, 0], 3, 0)


@pytest.mark.parametrize("has_copy", [False, True])
def test_many_non_negative_targets_match_scipy(has_copy):
    rng = np.random.default_rng(0)
    X = rng.random((120, 12))
    Y = X @ rng.dirichlet(np.full(12, 0.3), 40).T + 0.02 * rng.normal(size=(120, 40))
    expected = np.array([optimize.nnls(X, y)[0] for y in Y.T])
    given = np.c_[X, X[:, :2].sum(axis=1)] if has_copy else X
    model = LinearRegression(positive=True, fit_intercept=False).fit(given, Y)
    assert model.coef_.min() >= 0
    assert np.abs(model.predict(given) - X @ expected.T).max() < 1e-9
    assert has_copy or model.solver_ == "gram"
