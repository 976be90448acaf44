"""Least squares where a Gram matrix has too few digits, judged by exact rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sklearn.exceptions import ConvergenceWarning

from sklearn_asaga import ElasticNet, Lasso, LassoCV, Ridge, lasso_path
from sklearn_asaga._problem import Design, LocalObjective, Model, Penalty, Squared, certify
from sklearn_asaga._problem.data import gram
from sklearn_asaga._problem.linalg import factor
from sklearn_asaga._solvers import many

from .test_right_answers import _in_this_thread, every_holder  # noqa: F401

exact = np.vectorize(Fraction)


def moments(X, y):
    """X'X beside X'y, after centring."""
    rows = exact(np.c_[X, y])
    rows -= rows.sum(axis=0) / len(rows)
    return rows[:, :-1].T @ rows


def solved(system):
    for pivot in range(len(system)):
        system[pivot] /= system[pivot, pivot]
        for other in set(range(len(system))) - {pivot}:
            system[other] -= system[other, pivot] * system[pivot]
    return system[:, -1]


def exact_ridge(X, y, ridge):
    system = moments(X, y)
    system[np.diag_indices(len(system))] += exact(ridge * np.ones(len(system)))
    return solved(system).astype(float)


def accounts(unit, margin, n_rows=200):
    """Revenue, costs and profit; two indicators that add up to 1; and a plain column."""
    rng = np.random.default_rng(0)
    revenue = np.round(unit * rng.lognormal(size=n_rows))
    costs = np.round(revenue * (1 - margin * rng.random(n_rows)))
    is_new, age = rng.random(n_rows) < 0.3, rng.normal(size=n_rows)
    y = (revenue - costs) / (unit * margin) + is_new + age + rng.normal(size=n_rows)
    return np.c_[revenue, costs, revenue - costs, is_new, ~is_new, age], y


@every_holder
@pytest.mark.parametrize("margin", [0.3, 1e-4])
@pytest.mark.parametrize("unit", [1e6, 1e9, 1e12])
@pytest.mark.parametrize("factors", [np.ones(6), np.array([1, 5, 0.1, 2, 1, 0])])
def test_ridge_on_large_columns_that_add_up(unit, margin, factors, hold):
    X, y = accounts(unit, margin)
    model = Ridge(penalty_factor=factors, tol=1e-10).fit(hold(X), y)
    assert_allclose(model.coef_, exact_ridge(X, y, factors), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e5, 1e7, 1e9])
def test_a_small_difference_of_large_columns_does_not_pass_for_a_firm_pivot(unit):
    X, y = accounts(unit, 1e-4)
    assert_allclose(Ridge().fit(X[:, :3], y).coef_, exact_ridge(X[:, :3], y, 1.0), rtol=1e-6)


@pytest.mark.parametrize("alpha", [0, 1e-12])
@pytest.mark.parametrize("mean", [3, 1e3, 1e6])
@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("rows", ["distinct", "repeated", "averaged", "nearly repeated"])
def test_wide_least_squares_is_the_shortest_solution(rows, is_weighted, mean, alpha, monkeypatch):
    monkeypatch.delattr(factor.Factor, "at")  # no matrix of columns x columns is needed
    rng = np.random.default_rng(0)
    X = mean * rng.uniform(0.5, 1.5, 100) + rng.normal(size=(20, 100))
    more = {"repeated": X[:10], "averaged": (X[:5] + 2 * X[5:10]) / 3}
    more["nearly repeated"] = np.r_[X[:3], X[3:6] + 1e-3 * rng.normal(size=(3, 100))]
    X = np.r_[X, more.get(rows, X[:0])]
    y = X[:, 0] - X[:, 1] + 0.1 * rng.normal(size=len(X))
    weights = rng.lognormal(size=len(X)) if is_weighted else np.ones(len(X))
    centred = np.sqrt(weights)[:, None] * (np.c_[X, y] - np.average(np.c_[X, y], 0, weights))
    shortest = np.linalg.lstsq(centred[:, :-1], centred[:, -1], rcond=1e-7)[0]
    model = Ridge(alpha).fit(X, y, weights)
    assert_allclose(model.coef_, shortest, atol=1e-5 * np.abs(shortest).max())


@pytest.mark.parametrize("small", [1e-7, 1e-15])
def test_a_tiny_column_that_tells_repeated_rows_apart_is_used(small):
    rng = np.random.default_rng(0)
    X = np.c_[np.tile(rng.normal(size=(10, 40)), (2, 1)), small * rng.normal(size=(20, 10))]
    y = rng.normal(size=20)
    assert_allclose(Ridge(alpha=0).fit(X, y).predict(X), y, atol=1e-6)


def hard_lassos(seed):
    rng = np.random.default_rng(seed)
    coded = rng.lognormal(size=(200, 8))
    y = coded[:, :4] @ [1, 2, 3, 4.0] + rng.normal(size=200)
    coded[3:6, :3] = 999_999_999
    yield coded, y, 0.1
    for size in (1e6, 1e9):
        alike = size * rng.normal(size=(200, 1)) + rng.normal(size=(200, 5))
        yield alike, alike[:, 0] - alike[:, 1] + rng.normal(size=200), 0.01
    year = rng.integers(1985, 2025, 200).astype(float)
    yield year[:, None] ** np.arange(1, 5), np.sin(year / 7) + rng.normal(size=200), 1e-3


@pytest.mark.parametrize("seed", range(4))
def test_a_lasso_on_columns_that_cancel_is_right_and_quiet(seed):
    for X, y, alpha in hard_lassos(seed):
        model, whole = Lasso(alpha).fit(X, y), moments(X, y) / len(y)
        used = np.flatnonzero(model.coef_)
        system = whole[np.ix_(used, [*used, -1])]
        system[:, -1] -= exact(alpha * np.sign(model.coef_[used]))
        right = solved(system)
        assert max(abs(whole[:, -1] - whole[:, used] @ right)) <= alpha
        assert_allclose(model.coef_[used], right.astype(float), atol=1e-5 * float(max(abs(right))))
        assert model.n_iter_ < 50


@pytest.mark.parametrize("model", [Lasso(0.01), Ridge()])
def test_a_fit_that_rounding_keeps_from_its_certificate_ends_and_says_why(model):
    rng = np.random.default_rng(0)
    X = 1e12 * rng.normal(size=(300, 1)) + rng.normal(size=(300, 5))
    with pytest.warns(ConvergenceWarning, match="down to its rounding error"):
        model.fit(X, X[:, 0] - X[:, 1] + rng.normal(size=300))
    assert np.max(model.n_iter_) < 100


@pytest.mark.parametrize("hold", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize("shift", [-1e-12, -1e-13, 0, 1e-13, 1e-12])
def test_the_gap_under_a_tiny_l1_is_a_bound(shift, hold):
    """Any perfect fit has a tiny gradient, whose part in the intercept must not cancel the gap."""
    rng = np.random.default_rng(0)
    X, y, l1 = rng.lognormal(size=(30, 200)), 20 + rng.normal(size=30), 1e-11
    least = optimize.linprog(np.r_[np.ones(400), 0, 0], A_eq=np.c_[X, -X, [[1, -1]] * 30], b_eq=y)
    objective = LocalObjective(Design(hold(X), fit_intercept=True), Squared(y), Penalty(l1))
    coef = np.linalg.lstsq(X - X.mean(axis=0), y - y.mean(), rcond=1e-9)[0]
    point = objective.to_point(Model(coef[None], np.array([np.mean(y - X @ coef) + shift])))
    here = certify(objective, point, best_intercept=False)
    assert here.gap >= here.value - l1 * least.fun > here.value / 5


@pytest.mark.parametrize("shape", [(3000, 20), (60, 300)])
@pytest.mark.parametrize(("x_unit", "y_unit"), [(2.0**13, 2.0**16), (2.0**30, 2.0**30)])
def test_large_units_are_solved_at_once_too(shape, x_unit, y_unit, monkeypatch):
    rng = np.random.default_rng(0)
    X = rng.lognormal(size=shape) + rng.lognormal(size=(shape[0], 1))
    Y = X[:, :10] @ rng.normal(size=(10, 4)) + 5 * rng.normal(size=(shape[0], 4))
    fits = [
        lambda X, Y, _: LassoCV(eps=1e-2).fit(X, Y[:, 0]).mse_path_ / Y.var(),
        lambda X, Y, _: lasso_path(X, Y[:, 0], eps=1e-2)[1] * X.std() / Y.std(),
        lambda X, Y, unit: Ridge(unit**2).fit(X, Y).predict(X) / Y.std(),
    ]
    expected = [fit(X, Y, 1.0) for fit in fits]
    usual = many.solve_around_zero_levels

    def only_the_refit(prepared, loss, penalties, *others):
        assert not penalties or (shape[1] > shape[0] and penalties[0].l1 and len(penalties) == 1)
        return usual(prepared, loss, penalties, *others)

    monkeypatch.setattr(many, "solve_around_zero_levels", only_the_refit)
    for fit, small in zip(fits, expected):
        assert_allclose(fit(X * x_unit, Y * y_unit, x_unit), small, atol=1e-3)
    if shape[0] > shape[1]:  # the default strengths, which are all but none in these units
        for model in (Ridge(), Lasso(), ElasticNet()):
            model.fit(X * x_unit, Y * y_unit)


@pytest.mark.parametrize("shape", [(900, 600), (600, 900)])
def test_large_matrices_are_made_and_factored_in_panels(shape, monkeypatch):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=shape), rng.normal(size=shape[0])
    expected = Ridge().fit(X, y).coef_
    monkeypatch.setattr(gram, "_PANEL_WORK", 1)
    monkeypatch.delattr(many, "solve_around_zero_levels")  # which would mend a wrong factor
    assert_allclose(Ridge().fit(X, y).coef_, expected, atol=1e-12)
