"""Unpenalised fits without an optimum must say so after little work."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning

from sklearn_asaga import LogisticRegression, PoissonRegressor
from sklearn_asaga._problem.linalg.factor import Factor


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_wide_counts_are_fitted_exactly_with_few_factorisations(container, monkeypatch):
    rng, made, make = np.random.default_rng(0), [], Factor.__init__
    X, y = rng.normal(size=(60, 170)), rng.poisson(1.5, 60)
    monkeypatch.setattr(Factor, "__init__", lambda *given: made.append(make(*given)))
    with pytest.warns(ConvergenceWarning, match="only zeros"):
        model = PoissonRegressor(alpha=0).fit(container(X), y)
    assert_allclose(model.predict(X), y, atol=1e-3)
    assert len(made) - model.history_["newton"].sum() < 6


def test_wide_counts_whose_zeros_have_positive_twins_have_an_optimum():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(30, 170)), 1.0 + rng.poisson(2, 30)
    model = PoissonRegressor(alpha=0).fit(np.r_[X, X], np.r_[y, 0 * y])
    assert_allclose(model.predict(X), y / 2, rtol=1e-3)


def test_rare_pixels_do_not_hold_up_an_unpenalised_softmax():
    X, y = load_digits(return_X_y=True)
    with pytest.warns(ConvergenceWarning, match="separa"):
        model = LogisticRegression(alpha=0).fit(X, y)
    assert model.score(X, y) == 1
    assert model.n_iter_[0] < 60
