"""What must hold of the shared state, however the threads interleave."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_asaga._solvers import Settings
from sklearn_asaga._solvers.stochastic.asaga import Asaga
from tests.core import as_dense, as_problem, fit
from tests.reference import Reference


def skewed(n_rows, loss="logistic", per_row=22, n_columns=400, dtype=np.float64):
    """Columns from very frequent to rare, so that some are copied and some are shared."""
    rng = np.random.default_rng(0)
    columns = (n_columns * rng.random((n_rows, per_row)) ** 4).astype(np.int32)
    rows = np.repeat(np.arange(n_rows, dtype=np.int32), per_row)
    X = sparse.csr_array((rng.random(columns.size) / 3, (rows, columns.ravel()))).astype(dtype)
    return Reference(X, rng.integers(3 if loss == "softmax" else 2, size=n_rows), loss, l2=1.0), X


def run(problem, epochs, engine=Asaga, **settings):
    method = engine(problem, Settings("asaga", **settings))
    method.start()
    for _ in range(epochs):
        method.advance()
    return method


def assert_sums_match_memories(method, X):
    design = method.objective.design
    expected = np.r_[[method.memory.sum(axis=0)], (X.T @ method.memory)[design.columns[1:]]]
    expected[: len(design.centres)] -= design.centres[:, None] * expected[0]
    assert_allclose(method.records.read(sums=True), expected, atol=1e-9)


@pytest.mark.parametrize("packed", [True, False])
@pytest.mark.parametrize("n_threads", [1, 2, 7])
@pytest.mark.parametrize("n_rows", [1021, 16384 + 77])
@pytest.mark.parametrize("storage", ["float64", "float32", "dense", "softmax"])
def test_an_epoch_visits_every_row_once(storage, n_rows, n_threads, packed, monkeypatch):
    if not packed:
        monkeypatch.setattr(Asaga, "_packing_pays", lambda self: False)
    reference, X = skewed(
        n_rows,
        "softmax" if storage == "softmax" else "logistic",
        n_columns=30 if storage == "dense" else 4000,
        dtype=np.float32 if storage == "float32" else np.float64,
    )
    X = as_dense(X) if storage == "dense" else X
    method = run(as_problem(reference, n_threads, X=X), epochs=1)
    assert method.n_workers == n_threads
    assert method.passes == 1
    assert method.memory[:, 0].all()
    assert_sums_match_memories(method, X)


def test_dense_rows_too_wide_to_copy_are_shared(monkeypatch):
    monkeypatch.setattr("sklearn_asaga._solvers.stochastic.sharing._PRIVATE_BYTES", 1500)
    reference, X = skewed(1000, n_columns=30)
    method = run(as_problem(reference, 3, X=X.toarray()), epochs=2)
    assert 0 < method.sharing.n_hot < 30
    assert_sums_match_memories(method, X)


def test_stress_gradient_sum_stays_exact():
    cases = [skewed(4000, loss, per_row=30) for loss in ("logistic", "softmax")]
    for trial in range(1000):
        reference, X = cases[trial % 10 == 0]
        n_threads = 2 + trial % 39
        problem = as_problem(reference, n_threads)
        method = run(problem, 1, seed=trial, variant="paper" if trial % 4 == 0 else "tuned")
        assert method.n_workers == n_threads
        assert_sums_match_memories(method, X)


@pytest.mark.parametrize("variant", ["tuned", "paper"])
@pytest.mark.parametrize("solver", ["asaga", "ahsvrg", "sacd"])
def test_simulation_is_deterministic_and_one_worker_is_one_thread(solver, variant):
    reference, _ = skewed(1000)
    settings = {"solver": solver, "variant": variant, "tol": 0, "max_iter": 3}
    real, one, many, again = (
        fit(reference, simulated_threads=count, **settings).model.coef for count in (None, 1, 9, 9)
    )
    assert_allclose(one, real, atol=1e-10)
    assert_array_equal(many, again)
    assert np.abs(many - one).max() > 1e-6
