"""On any problem, a clipped loss has a true gap by convex programming, which meets tol or warns.

For a long run, which also prints the share of fits that warned:

    PROPERTY_CASES=5000 pytest -s tests/solvers/test_clipped_properties.py
"""

import warnings

import cvxpy
import numpy as np
import pytest
from scipy import sparse
from sklearn.base import is_classifier
from sklearn.exceptions import ConvergenceWarning

import sklearn_asaga as ours
from tests.clipped import Judge
from tests.solvers.test_properties import N_CASES, draw_cases

CHOICES = {
    "seed": range(2**31),
    "n_rows": [3, 8, 30, 120, 400],
    "n_columns": [1, 2, 5, 13, 40, 200],
    "density": [0.05, 0.3, 1.0],
    "dense": [False, True],
    "entries": ["normal", "normal", "ones"],
    "offset": [0, 0, 5, 1000],
    "decades": [0, 0, 2],
    "single": [False] * 3 + [True],
    "targets": ["noisy", "noisy", "ties", "exact", "mostly zero", "outliers", "constant"],
    "unit": [1, 1, 1e-4, 1e4],
    "copies": [1, 1, 3],
    "weight_decades": [0, 0, 1],
    "dropped": [0, 0.3],
    "model": [
        "svc", "svr", "squared svr", "quantile", "quantile", "scaled huber", "hinge",
        "modified_huber", "huber", "epsilon_insensitive",
    ],
    "strength": [0, 1e-3, 0.1, 1, 10],
    "l1_ratio": [0, 0.5, 1],
    "factors": [False] * 3 + [True],
    "fit_intercept": [True, True, False],
    "n_jobs": [1, 2],
    "tol": [1e-4, 1e-7],
}  # fmt: skip


def estimator(case, n_rows, rng):
    name, alpha, share = case["model"], case["strength"], case["l1_ratio"]
    epsilon, penalty = case["unit"] * rng.choice([0, 0.1, 1]), "l1" if share == 1 else "l2"
    if name == "svc":
        return ours.LinearSVC(penalty, "hinge", C=1 / (alpha or 0.01))
    if name in ("svr", "squared svr"):
        loss = "squared_" * (name != "svr") + "epsilon_insensitive"
        return ours.LinearSVR(epsilon=epsilon, loss=loss, penalty=penalty, C=1 / (alpha or 0.01))
    if name == "quantile":
        quantile = rng.choice([0.02, 0.25, 0.5, 0.9])
        return ours.QuantileRegressor(quantile=quantile, alpha=alpha / n_rows, l1_ratio=share)
    if name == "scaled huber":
        return ours.HuberRegressor(epsilon=rng.choice([1, 1.35, 3]), alpha=alpha, l1_ratio=share)
    cls = ours.SGDClassifier if name in ("hinge", "modified_huber") else ours.SGDRegressor
    return cls(
        name, penalty="elasticnet", alpha=alpha / n_rows, l1_ratio=share, epsilon=epsilon or 0.1
    )


def build(case):
    rng = np.random.default_rng(case["seed"])
    shape = n_rows, n_columns = case["n_rows"], case["n_columns"]
    X = rng.standard_normal(shape) if case["entries"] == "normal" else np.ones(shape)
    X *= rng.random(shape) < case["density"]
    scores = X @ rng.standard_normal(n_columns)
    noisy, is_rare = scores + rng.standard_normal(n_rows), rng.random(n_rows) < 0.1
    y = case["unit"] * {
        "noisy": noisy, "ties": noisy.round(), "exact": scores, "mostly zero": abs(noisy) * is_rare,
        "outliers": noisy + 1e4 * is_rare, "constant": np.full(n_rows, 0.3),
    }[case["targets"]]  # fmt: skip
    X += case["offset"] * (rng.random(n_columns) < 0.2)
    X *= 10.0 ** rng.uniform(-case["decades"], case["decades"], n_columns)
    X = X.astype(np.float32 if case["single"] else np.float64)
    model = estimator(case, n_rows, rng)
    if is_classifier(model):
        y = 1 * (y > np.median(y))
        y[:2] = 0, 1
    X, y = np.tile(X, (case["copies"], 1)), np.tile(y, case["copies"])
    weights = 10.0 ** rng.uniform(-case["weight_decades"], case["weight_decades"], len(y))
    weights[2:] *= rng.random(len(y) - 2) >= case["dropped"]
    factors = rng.choice([0.0, 0.1, 1, 1, 1, 5], n_columns) if case["factors"] else None
    shared = {name: case[name] for name in ("fit_intercept", "n_jobs", "tol")}
    model.set_params(penalty_factor=factors, solver=case.get("solver", "auto"), **shared)
    return model.set_params(random_state=0), X if case["dense"] else sparse.csr_array(X), y, weights


def check(case):
    """Assert the property; return whether the fit warned."""
    model, X, y, weights = build(case)
    with warnings.catch_warnings(record=True, action="error") as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        model.fit(X, y, sample_weight=weights)
    judge = Judge(model, X, y, weights)
    try:
        judge.assert_certified(tol=0 if caught else None)
    except cvxpy.SolverError:
        assert np.isfinite(judge.value())
    return bool(caught)


@pytest.mark.parametrize("solver", ["auto", "asaga"])
def test_a_fit_is_certified_or_warns(solver):
    cases = draw_cases(
        CHOICES | {"solver": [solver]}, N_CASES if solver == "auto" else N_CASES // 3
    )
    warned = list(map(check, cases))
    print(f"{sum(warned)} of {len(warned)} warned")
    assert np.mean(warned) <= 0.02
