"""On any problem, a fit is optimal by an independent residual, or it warns.

For a long run, which also prints the share of fits that warned:

    PROPERTY_CASES=20000 pytest -s tests/solvers/test_properties.py
"""

import os

import numpy as np
import pytest
from hypothesis import HealthCheck, given, seed, settings
from hypothesis import strategies as st
from scipy import sparse

from tests.core import EXACT_SOLVERS, LOSSES, as_dense, as_problem, fit
from tests.reference import Reference

N_CASES = int(os.environ.get("PROPERTY_CASES", "150"))
# Rows, columns, density, and the share of the cases. Tall problems are read in batches, with
# private and shared columns; wide ones take coordinate descent and conjugate gradients.
SIZES = {
    "small": ([2, 3, 7, 20, 50, 130, 400], [1, 2, 5, 13, 30, 60], [0.05, 0.3, 1.0], 1),
    "tall": ([16_400, 25_000], [8, 40, 150], [0.002, 0.05, 0.3], 0.15),
    "wide": ([60, 300], [900, 3000], [0.004, 0.03], 0.15),
}


def build(case):
    rng = np.random.default_rng(case["seed"])
    n_rows, n_columns, loss = case["n_rows"], case["n_columns"], case["loss"]
    X = rng.standard_normal((n_rows, n_columns)) + case["correlation"] * rng.normal(
        size=(n_rows, 1)
    )
    X *= rng.random(X.shape) < case["density"]
    n_classes = min(case["n_classes"], n_rows) if loss == "softmax" else 2
    scores = X @ rng.standard_normal((n_columns, n_classes)) + rng.gumbel(size=(n_rows, n_classes))
    y = scores.argmax(axis=1)
    y[:n_classes] = np.arange(n_classes)
    X += case["offset"] * (rng.random(n_columns) < 0.2)
    X *= 10.0 ** rng.uniform(-case["decades"], case["decades"], n_columns)
    weights = 10.0 ** rng.uniform(-case["weight_decades"], case["weight_decades"], n_rows)
    weights[n_classes:] *= rng.random(n_rows - n_classes) >= case["dropped"]
    alpha = 10.0 ** case["log_alpha"] * case["penalised"]
    return Reference(
        X if case["dense"] else sparse.csr_array(X),
        scores[:, 0] if loss == "squared" else y,
        loss,
        l1=alpha * case["l1_ratio"],
        l2=alpha * (1 - case["l1_ratio"]),
        weights=weights,
        factors=rng.choice([0.0, 0.1, 1, 1, 1, 5], n_columns) if case["factors"] else None,
        positive=case["positive"] and loss == "squared",
        fit_intercept=case["fit_intercept"],
    )


CHOICES = {
    "seed": st.integers(0, 2**32 - 1),
    "correlation": st.sampled_from([0, 0, 3]),
    "offset": st.sampled_from([0, 0, 5, 1000]),
    "decades": st.sampled_from([0, 1, 4]),
    "weight_decades": st.sampled_from([0, 0, 1, 3]),
    "dropped": st.sampled_from([0, 0.3]),
    "dense": st.booleans(),
    "loss": st.sampled_from(LOSSES),
    "n_classes": st.integers(3, 6),
    "log_alpha": st.integers(-3, 3),
    "penalised": st.sampled_from([True] * 7 + [False]),
    "l1_ratio": st.sampled_from([0, 0.5, 1]),
    "factors": st.sampled_from([False] * 3 + [True]),
    "positive": st.booleans(),
    "fit_intercept": st.booleans(),
    "solver": st.sampled_from(["auto", *EXACT_SOLVERS]),
    "n_threads": st.sampled_from([1, 2, 5]),
    "tol": st.sampled_from([1e-4, 1e-8]),
}


def cases(size):
    shape = zip(["n_rows", "n_columns", "density"], map(st.sampled_from, SIZES[size][:3]))
    return st.fixed_dictionaries(dict(shape) | CHOICES)


def check(case, max_iter=1000):
    """Assert the property; return whether the fit warned."""
    reference, tol = build(case), case["tol"]
    options = {"solver": case["solver"], "seed": case["seed"], "max_iter": max_iter}
    result = fit(reference, case["n_threads"], tol=tol, **options)
    coef, intercept = result.model
    assert np.isfinite(coef).all() and np.isfinite(intercept).all() and np.isfinite(result.gap)

    # What evaluating the model in the user's own coordinates can lose to rounding.
    X = np.abs(as_dense(reference.X))
    rounding = 1e-13 * (1 + (X @ np.abs(coef).T).max() + np.abs(intercept).max())
    if result.warning is None:
        assert reference.residual(coef, intercept) <= tol + rounding * max(1, X.max())
        problem = as_problem(reference)
        if problem.penalised:
            certified = tol * problem.null_value * problem.design.unit
            assert result.gap <= certified + 1e3 * rounding * reference.weights.sum() * max(
                1, X.max()
            )

    # No other model, here the best that a second fit finds, may beat the certified bound.
    rival = fit(reference, start=result.model, tol=1e-13, max_iter=30).model
    bound = reference.objective(coef, intercept) - result.gap
    assert reference.objective(*rival) >= bound - rounding * reference.weights.sum()
    return result.warning is not None


@pytest.mark.parametrize("size", SIZES)
def test_optimal_or_warned(size):
    warned, n_cases = [], round(N_CASES * SIZES[size][-1])

    @seed(int(os.environ.get("PROPERTY_SEED", "0")))
    @settings(
        max_examples=n_cases, deadline=None, database=None, suppress_health_check=list(HealthCheck)
    )
    @given(cases(size))
    def run(case):
        warned.append(check(case, 200 if size == "wide" else 1000))

    run()
    print(f"\n{sum(warned)} of {len(warned)} fits warned")
    # A weak L1 penalty on wide, badly scaled columns is beyond 200 epochs.
    assert np.mean(warned) < (0.25 if size == "wide" else 0.03)
