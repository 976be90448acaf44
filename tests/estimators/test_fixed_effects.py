"""Fits that eliminate a large category, judged by dense linear algebra."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit

import sklearn_asaga as ours
from sklearn_asaga._problem import Design
from sklearn_asaga._problem.data.categories import factor_numbers
from sklearn_asaga._problem.linalg import conjugate_gradients, inverse
from sklearn_asaga._solvers.least_squares import routes
from sklearn_asaga.diagnostics import coefficient_table


def panel(rng, n_workers, n_firms, moves):
    """Six years of each worker. In "islands", groups of firms share no worker."""
    worker, year = np.divmod(np.arange(6 * n_workers), 6)
    near = worker * n_firms // n_workers + (year > 2)
    firm = {"any": rng.integers(n_firms, size=len(year)), "chain": near, "islands": near}[moves]
    firm = firm + (worker // (n_workers // 3) if moves == "islands" else 0)
    frame = pd.DataFrame({"worker": worker, "firm": firm, "year": year}).astype("category")
    effects = np.sin(worker) / 2 + np.cos(firm) / 3
    frame.insert(0, "x", rng.normal(size=len(year)) + effects)
    return frame, effects + 0.3 * frame.x.to_numpy()


def draw(seed):
    rng = np.random.default_rng(seed)
    frame, scores = panel(rng, 300, rng.choice([4, 90]), rng.choice(["any", "chain", "islands"]))
    worker = frame.worker.to_numpy(int)
    extras = {
        "time": 1e6 * np.cos(worker) + 1e3 * rng.normal(size=len(frame)) + 1e9,
        "born": np.cos(3 * worker),
        "team": pd.Categorical(worker % 12),
        "flag": pd.Categorical(rng.random(len(frame)) < 0.1),
    }
    frame = frame.assign(**{name: cells for name, cells in extras.items() if rng.random() < 0.4})
    weights = rng.choice([0.0, 0.5, 1, 3], len(frame), p=[0.01, 0.33, 0.33, 0.33])
    dense = np.hstack([pd.get_dummies(frame[[name]], dtype=float) for name in frame])
    X = frame if rng.random() < 0.5 else sparse.csr_array(dense)
    return rng, X, dense, scores, weights if rng.random() < 0.5 else np.ones(len(frame))


def centred(dense, weights, fit_intercept):
    rows = dense - fit_intercept * np.average(dense, axis=0, weights=weights)
    return rows * np.sqrt(weights)[:, None]


@pytest.mark.parametrize("seed", range(24))
def test_least_squares_is_the_shortest_optimum_and_has_its_table(seed, monkeypatch):
    monkeypatch.setattr(routes, "factor_is_within_reach", lambda *_: False)
    rng, X, dense, scores, weights = draw(seed)
    y, fit_intercept = scores + rng.normal(size=len(scores)), seed % 4 > 0
    model = ours.LinearRegression(fit_intercept=fit_intercept).fit(X, y, weights)
    rows, targets = (centred(each, weights, fit_intercept) for each in (dense, y[:, None]))
    units = np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    left, values, right = np.linalg.svd(rows / units, full_matrices=False)
    rank = np.sum(values > 1e-11)
    residuals = targets[:, 0] - left[:, :rank] @ (left[:, :rank].T @ targets[:, 0])
    assert_allclose(np.sqrt(weights) * (y - model.predict(X)), residuals, atol=1e-6)
    # A level without weight has the mean effect, and not 0.
    null = right[rank:] * (units > 1e-9) / units
    assert model.solver_ == "cg"
    assert np.abs(null @ model.coef_).max() < 1e-4 * np.abs(model.coef_).max()

    table = coefficient_table(model, X, y, sample_weight=weights, columns=[0])
    freedom = np.count_nonzero(weights) - rank - fit_intercept
    variance = np.sum((right[:rank, 0] / values[:rank]) ** 2) / units[0] ** 2
    assert table.rank == rank + fit_intercept
    assert table.std_error[0] == pytest.approx((variance * residuals @ residuals / freedom) ** 0.5)


@pytest.mark.parametrize("seed", range(36))
def test_newtons_steps_reach_the_optimum(seed):
    warnings.filterwarnings("ignore", ".*have no optimum")
    rng, X, dense, scores, weights = draw(seed)
    cls = [ours.PoissonRegressor, ours.GammaRegressor, ours.LogisticRegression][seed % 3]
    y = [rng.poisson(np.exp(scores)), rng.gamma(2, np.exp(scores)), rng.logistic(scores) > 0]
    y, factors = y[seed % 3], np.ones(X.shape[1])
    factors[slice(1, 301) if sparse.issparse(X) else 1] = 0
    model = cls(alpha=seed % 2 * 0.01, penalty_factor=factors, fit_intercept=seed % 5 > 0, tol=1e-8)
    found = model.fit(X, y, weights)._scores(X).ravel()
    means = expit(found) if seed % 3 == 2 else np.exp(found)
    slopes = weights * (1 - y / means if seed % 3 == 1 else means - y)
    assert means.min() > 0
    ridge = model.alpha * (weights.sum() if seed % 3 < 2 else 1) * model.coef_.ravel()
    ridge[1:301] = 0
    norms = np.linalg.norm(centred(dense, weights, model.fit_intercept), axis=0)
    rows = dense - model.fit_intercept * dense.mean(axis=0)
    assert np.abs((slopes @ rows + ridge) / (1 + norms)).max() < 1e-5
    assert model.solver_ == "newton"


@pytest.mark.parametrize("moves", ["any", "chain", "islands"])
def test_the_passes_do_not_grow_however_few_workers_link_the_firms(moves, monkeypatch):
    passes = []

    def counted(*arguments):
        steps, count = conjugate_gradients.conjugate_gradients(*arguments)
        passes.append(count)
        return steps, count

    monkeypatch.setattr(inverse, "conjugate_gradients", counted)
    frame, scores = panel(np.random.default_rng(0), 30_000, 3000, moves)
    assert ours.LinearRegression().fit(frame, scores).coef_[0] == pytest.approx(0.3, rel=1e-9)
    assert 0 < sum(passes) < 50


def test_categories_are_found_in_a_matrix_whose_indices_are_not_sorted():
    X = sparse.csr_array(np.c_[np.eye(6)[:, :5], np.arange(6), np.eye(2)[np.arange(6) % 2]])
    assert factor_numbers(X).tolist() == [0] * 5 + [1, 2, 2]
    backwards = sparse.csr_array((X.data[::-1], X.indices[::-1], X.nnz - X.indptr[::-1]), X.shape)
    assert Design(backwards, fit_intercept=True).categories.tolist() == [0] * 5 + [1, 2, 2]


@pytest.mark.parametrize(
    ("n_others", "their_levels", "is_eliminated"),
    [(4, 150, True), (12, 150, False), (12, 30, True)],
)
def test_one_category_of_many_is_eliminated_only_if_it_has_most_columns(
    n_others, their_levels, is_eliminated
):
    rng, sizes = np.random.default_rng(0), [500] + [their_levels] * n_others
    X = sparse.hstack([sparse.eye_array(n).tocsr()[rng.integers(n, size=5000)] for n in sizes])
    design = Design(sparse.csr_array(X), fit_intercept=True)
    assert (design.largest_category(np.flatnonzero(design.usable)) is not None) == is_eliminated
