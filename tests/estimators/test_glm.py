"""Poisson, gamma and Tweedie regression: their own cases, beyond what every estimator must do."""

import numpy as np
import pandas as pd
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import d2_tweedie_score, mean_tweedie_deviance
from sklearn.model_selection import KFold
from sklearn.preprocessing import OneHotEncoder

from sklearn_asaga import (
    GammaRegressor,
    PoissonRegressor,
    TweedieRegressor,
    TweedieRegressorCV,
    to_sklearn,
)
from tests.core import ENGINES, EXACT_SOLVERS
from tests.reference import POWERS, amounts

from .cases import assert_same_model, documented_problem, residual, small_problem

EXACT = {"tol": 1e-12, "max_iter": 10_000}


def table(loss="gamma", n_rows=300):
    rng = np.random.default_rng(0)
    X, offsets = rng.normal(size=(n_rows, 4)), rng.normal(0, 0.5, n_rows)
    y = amounts(1 + X @ [0.3, -0.2, 0, 0.1] + offsets, loss, rng)
    return X, y, rng.integers(0, 4, n_rows), offsets


def portfolio(n_rows, n_levels, loss="poisson", spread=0.5, exposures=(0.1, 1)):
    rng = np.random.default_rng(0)
    codes = np.column_stack([size * rng.random(n_rows) ** 2 // 1 for size in n_levels])
    X, offsets = OneHotEncoder().fit_transform(codes), rng.uniform(*np.log(exposures), n_rows)
    log_means = X @ rng.normal(0, spread, X.shape[1]) + offsets
    return X, amounts(np.minimum(log_means, np.log(1e6)), loss, rng), offsets


@pytest.mark.parametrize("fit_intercept", [True, False])
@pytest.mark.parametrize("power", [0, 1, 1.001, 1.5, 1.999, 2])
def test_the_model_and_its_score_are_scikit_learns(power, fit_intercept):
    (X, y, weights, _), given = table(), {"power": power, "fit_intercept": fit_intercept}
    ours = TweedieRegressor(alpha=0.1, **given, **EXACT).fit(X, y, weights)
    theirs = linear_model.TweedieRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-10, **given)
    assert_same_model(ours, theirs.fit(X, y, weights))
    assert_allclose(ours.predict(X), theirs.predict(X), rtol=1e-6, atol=1e-6)
    assert ours.score(X, y, weights) == pytest.approx(theirs.score(X, y, weights))
    assert ours.dual_gap_ < 1e-10


@pytest.mark.parametrize("scale", [1e-100, 1e-6, 1e6, 1e100])
@pytest.mark.parametrize("loss", POWERS)
def test_the_unit_of_y_moves_only_the_intercept(loss, scale):
    X, y, *_ = table(loss)
    plain, scaled = (
        TweedieRegressor(power=POWERS[loss], alpha=0, tol=1e-10).fit(X, each * y)
        for each in (1, scale)
    )
    assert_allclose(scaled.coef_, plain.coef_, atol=1e-7)
    assert scaled.intercept_ == pytest.approx(plain.intercept_ + np.log(scale), abs=1e-7)


@pytest.mark.parametrize("solver", ["auto", *ENGINES])
@pytest.mark.parametrize("loss", POWERS)
def test_extreme_counts_exposures_and_units_are_certified(loss, solver):
    X, y, offsets = portfolio(8000, (200, 12, 5), loss, spread=1.5, exposures=(1e-6, 1e7))
    X = sparse.hstack([X, np.random.default_rng(1).normal(1, 1, (8000, 2)) * [1e5, 1e-5]], "csr")
    model = TweedieRegressor(power=POWERS[loss], alpha=1e-4, solver=solver, n_jobs=2)
    model.fit(X, y, offset=offsets)
    assert y.max() > 5e5 and y.min() < 1e-6
    reference, scale = documented_problem(model, X, y, None, offsets)
    assert model.dual_gap_ <= 1e-4 * scale * reference.objective(model.coef_, model.intercept_)
    assert residual(model, X, y, None, offsets) <= 1e-4


@pytest.mark.parametrize("cls", [PoissonRegressor, GammaRegressor])
@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_a_perfect_fit_ends_quietly(cls, slope):
    X, _, _, offsets = table()
    model = cls(alpha=0).fit(X, np.exp(slope * X[:, 0] + offsets), offset=offsets)
    assert_allclose([*model.coef_, model.intercept_], [slope, 0, 0, 0, 0], atol=1e-9)


@pytest.mark.parametrize("power", [1, 1.5, 1.99])
@pytest.mark.parametrize("n_levels", [8, 3000])
@pytest.mark.parametrize("alpha", [0, 1e-3])
def test_levels_with_only_zeros_are_named_and_the_rest_is_fitted(alpha, n_levels, power):
    X, y, offsets = portfolio(12 * n_levels + 200, (n_levels, 6))
    y[X[:, [2]].toarray().ravel() > 0] = 0
    factors, is_zero = np.arange(X.shape[1]) >= X.shape[1] - 6, X.T @ y == 0
    model = TweedieRegressor(power=power, alpha=alpha, penalty_factor=factors, tol=1e-9)
    with pytest.warns(
        ConvergenceWarning, match=r"only zeros in y .* columns? 2\b.*no optimum"
    ) as told:
        model.fit(X, y, offset=offsets)
    assert "all other columns have converged" in str(told[0].message)
    means, is_left = model.predict(X, offsets), X @ is_zero == 0
    assert means[~is_left].min() > 0 and means[~is_left].max() < 1e-12
    rest = TweedieRegressor(**model.get_params() | {"alpha": alpha / is_left.mean()})
    rest.fit(X[is_left], y[is_left], offset=offsets[is_left])
    assert_allclose(means[is_left], rest.predict(X[is_left], offsets[is_left]), rtol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_level_with_only_zeros_is_called_by_its_name(sign):
    X = pd.DataFrame({"age": [1.0, 2, 3, 4, 5, 6], "island": sign * np.array([0, 0, 0, 0, 0.5, 2])})
    with pytest.warns(ConvergenceWarning, match="column 'island'"):
        model = PoissonRegressor(alpha=0).fit(X, [1, 0, 2, 5, 0, 0])
    assert model.predict(X)[4:].max() < 1e-12


def test_a_reference_level_with_only_zeros_is_found_too():
    X, y = np.repeat(np.eye(3), 4, axis=0)[:, 1:], [0] * 4 + [1, 2, 0, 1] + [5, 3, 4, 4]
    with pytest.warns(ConvergenceWarning, match="only zeros in y"):
        model = PoissonRegressor(alpha=0).fit(X, y)
    assert_allclose(model.predict(X), np.repeat([0, 1, 4], 4), atol=1e-4)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (PoissonRegressor(), [1, -2, 0], "PoissonRegressor needs y >= 0 .* holds -2"),
        (GammaRegressor(), [1, 2, 0], r"needs y > 0 .* holds 0.*power=1.5"),
        (TweedieRegressor(power=3), [1, 2, 0], "needs y > 0"),
        (PoissonRegressor(), [0, 0, 0], "y is zero in every row"),
        (PoissonRegressor(), [1, np.nan, 0], "NaN"),
        (PoissonRegressor(), [[1, 2]] * 3, "1d array"),
        (PoissonRegressor(variant="paper"), [1, 2, 0], "bound on the loss's curvature"),
        (TweedieRegressor(power=3, solver="asaga"), [1, 2, 3], "fitted by scikit-learn"),
        (TweedieRegressorCV(power=3, cv=3), [1, 2, 3], "no automatic grid"),
    ],
)
def test_refusals_name_their_cause(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit([[1.0], [2], [3]], y)


@pytest.mark.parametrize(
    ("power", "link"), [(3, "auto"), (0, "log"), (-1, "auto"), (1, "identity")]
)
def test_what_is_not_convex_is_fitted_by_scikit_learn(power, link):
    (X, y, weights, _), given = table(), {"power": power, "link": link, "max_iter": 500}
    ours = TweedieRegressor(**given).fit(X, y + 5, weights)
    theirs = linear_model.TweedieRegressor(**given).fit(X, y + 5, weights)
    assert_same_model(ours, theirs, atol=1e-12)
    assert ours.solver_ == "sklearn-lbfgs" and np.isnan(ours.dual_gap_)
    assert ours.score(X, y + 5) == pytest.approx(theirs.score(X, y + 5))
    assert_allclose(to_sklearn(ours).predict(X), ours.predict(X), rtol=1e-13)


def test_scikit_learn_gets_offsets_and_factors_as_the_same_objective():
    (X, y, weights, offsets), factors = table(), np.array([1, 2, 0.5, 4])
    model = TweedieRegressor(power=3, alpha=0.1, penalty_factor=factors, tol=1e-9)
    means = model.fit(X, y, weights, offsets).predict(X, offsets)
    slopes = weights * (means - y) / means**2 / weights.sum()
    assert_allclose(X.T @ slopes + 0.1 * factors * model.coef_, 0, atol=1e-6)
    with pytest.raises(ValueError, match="takes no offset"):
        TweedieRegressor(power=2, link="identity").fit(X, y, offset=offsets)


def test_l1_where_it_is_not_convex_needs_a_recent_scikit_learn():
    (X, y, *_), given = table(), {"power": 3, "alpha": 0.005, "l1_ratio": 1}
    y = y + 5  # scikit-learn gives up where many rows have a negative curvature
    model = TweedieRegressor(**given)
    if sklearn.__version__.startswith("1.9."):
        with pytest.raises(ValueError, match=r"only from version 1\.10"):
            model.fit(X, y)
    else:
        assert_same_model(model.fit(X, y), linear_model.TweedieRegressor(**given).fit(X, y), 1e-12)
        assert 0 < np.count_nonzero(model.coef_) < X.shape[1]


@pytest.mark.parametrize("power", [0, 1, 1.5, 3])
def test_a_search_scores_what_single_fits_do(power):
    (X, y, weights, offsets), alphas = table(), [1.0, 0.1, 0.001]
    given = {"power": power, "tol": 1e-9}
    search = TweedieRegressorCV(alphas=alphas, cv=3, **given).fit(X, y, weights, offsets)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        for place, alpha in enumerate(alphas):
            one = TweedieRegressor(alpha=alpha, **given)
            one.fit(X[train], y[train], weights[train], offsets[train])
            means = one.predict(X[test], offsets[test])
            deviance = mean_tweedie_deviance(
                y[test], means, sample_weight=weights[test], power=power
            )
            assert search.scores_[fold, 0, place] == pytest.approx(-deviance, rel=1e-5)
    assert search.alpha_ == alphas[search.scores_.mean(axis=0).argmax()]
    best = TweedieRegressor(alpha=search.alpha_, **given).fit(X, y, weights, offsets)
    assert_same_model(search, best)


def test_a_searchs_scorer_sees_predictions_with_their_offsets():
    X, y, _, offsets = table("poisson")
    default, named = (
        TweedieRegressorCV(power=1, alphas=3, scoring=scoring).fit(X, y, offset=offsets).scores_
        for scoring in (None, "neg_mean_poisson_deviance")
    )
    assert_allclose(named, default)


def test_automatic_grids_enclose_the_best_penalty():
    X, y, offsets = portfolio(5000, (200, 10))
    factors = np.arange(X.shape[1]) < X.shape[1] - 9
    search = TweedieRegressorCV(power=1, l1_ratio=[0, 1], alphas=8, penalty_factor=factors)
    search.fit(X, y, offset=offsets)
    assert all(0 < best < 7 for best in search.scores_.mean(axis=0).argmax(axis=1))
    for share, n_used in [(1.001, 0), (0.98, 1)]:
        model = PoissonRegressor(l1_ratio=1, penalty_factor=factors, tol=1e-9)
        model.set_params(alpha=share * search.alphas_[1, 0]).fit(X, y, offset=offsets)
        assert np.count_nonzero(model.coef_[factors]) == n_used
    served = to_sklearn(search.fit(X, y))
    assert (type(served), served.alpha) == (linear_model.TweedieRegressor, search.alpha_)
    assert_array_equal(served.predict(X), search.predict(X))


@pytest.mark.parametrize("power", [0, 1, 1.5])
def test_d2_is_measured_from_the_intercept_and_the_offset(power):
    X, y, weights, offsets = table("tweedie")
    model = TweedieRegressor(power=power, alpha=0.01).fit(X, y, offset=offsets)
    assert model.score(X, y, weights, 0) == pytest.approx(
        d2_tweedie_score(y, model.predict(X, 0), sample_weight=weights, power=power)
    )
    family = {0: sm.families.Gaussian(), 1: sm.families.Poisson()}.get(power)
    family = family or sm.families.Tweedie(var_power=power)
    null = sm.GLM(y, np.ones(len(y)), family, offset=offsets, var_weights=weights).fit(tol=1e-12)
    own, least = (
        mean_tweedie_deviance(y, means, sample_weight=weights, power=power)
        for means in (model.predict(X, offsets), null.fittedvalues)
    )
    assert model.score(X, y, weights, offsets) == pytest.approx(1 - own / least)
    exact = np.exp(offsets + 0.3) if power else offsets + 30
    assert model.score(X, exact, weights, offsets) == 0


@pytest.mark.parametrize("solver", EXACT_SOLVERS)
@pytest.mark.parametrize("cls", [PoissonRegressor, GammaRegressor])
def test_each_solver_arrives_by_itself(cls, solver):
    X, y = small_problem(cls)
    model = cls(alpha=0.01, l1_ratio=0.5, solver=solver, tol=1e-9, random_state=0).fit(X, y)
    assert model.solver_ == solver and 0 in model.coef_
    assert residual(model, X, y) < 1e-9
