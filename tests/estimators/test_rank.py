"""Every fit and the table agree on when columns differ by rounding alone."""

from contextlib import nullcontext

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from sklearn_asaga import LinearRegression, LogisticRegression, Ridge
from sklearn_asaga.diagnostics import coefficient_table

# The share of its size by which a column differs from the sum of two others, and whether it counts.
DOUBLE = [
    *((np.float64, 10.0**-power, True) for power in (6, 8, 10, 12)),
    (np.float64, 1e-15, False),
]
SINGLE = [(np.float32, 1e-4, True), *((np.float32, 10.0**-power, False) for power in (8, 15))]
FORMS = pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])


def nearly_dependent(share, n_rows=400):
    """X, and the same span in columns that are far from dependent."""
    apart = np.random.default_rng(0).standard_normal((n_rows, 4))
    return np.c_[apart[:, :3], apart[:, 0] + apart[:, 1] + share * apart[:, 3]], apart


def least_squares_scores(X, y):
    X = np.c_[np.ones(len(X)), X]
    return X @ np.linalg.lstsq(X, y, rcond=None)[0]


@FORMS
@pytest.mark.parametrize(("dtype", "share", "counts"), DOUBLE + SINGLE)
def test_least_squares_and_its_table(dtype, share, counts, form):
    X, apart = nearly_dependent(share)
    y = apart.sum(axis=1) + np.random.default_rng(1).standard_normal(len(X))
    model = LinearRegression(tol=1e-3).fit(stored := form(X.astype(dtype)), y)
    assert getattr(model, "rank_", 3 + counts) == 3 + counts
    assert_allclose(
        model.predict(stored), least_squares_scores(apart[:, : 3 + counts], y), atol=0.02
    )
    table = coefficient_table(model, stored, y)
    assert np.asarray(table["identified"]).tolist() == [True, counts, counts, True, counts]


@FORMS
@pytest.mark.parametrize(("dtype", "share", "counts"), DOUBLE)
def test_a_weak_ridge(dtype, share, counts, form):
    X, apart = nearly_dependent(share)
    y = apart.sum(axis=1)
    scores = Ridge(alpha=1e-30, tol=1e-2).fit(form(X), y + np.cos(np.arange(len(X)))).predict(X)
    expected = least_squares_scores(apart[:, : 3 + counts], y + np.cos(np.arange(len(X))))
    assert_allclose(scores, expected, atol=0.02)


@FORMS
@pytest.mark.parametrize(("dtype", "share", "counts"), DOUBLE)
def test_logistic_regression_and_its_table(dtype, share, counts, form):
    X, apart = nearly_dependent(share)
    y = np.random.default_rng(1).logistic(apart.sum(axis=1)) > 0
    model = LogisticRegression(alpha=0, tol=1e-3).fit(form(X), y)
    plain = LogisticRegression(alpha=0).fit(span := apart[:, : 3 + counts], y)
    assert_allclose(model.predict_proba(X), plain.predict_proba(span), atol=0.02)
    # Coefficients of 1e12 leave the scores four digits, and the table wants more.
    with pytest.warns(ConvergenceWarning, match="exact") if share == 1e-12 else nullcontext():
        table = coefficient_table(model, form(X), y)
    assert np.asarray(table["identified"]).tolist() == [True, counts, counts, True, counts]


@pytest.mark.parametrize(("share", "counts"), [(1e-6, True), (1e-10, True), (1e-15, False)])
def test_wide_rows(share, counts):
    X = nearly_dependent(share, n_rows=50)[0].T
    # Coefficients of 1e10 leave too few digits to prove a perfect fit.
    with pytest.warns(ConvergenceWarning, match="rounding") if share == 1e-10 else nullcontext():
        model = LinearRegression(fit_intercept=False).fit(X, y := np.array([1.0, 2, 3, 6]))
    assert model.rank_ == 3 + counts
    assert_allclose(model.predict(X), y if counts else [2, 3, 3, 5], atol=1e-3)
