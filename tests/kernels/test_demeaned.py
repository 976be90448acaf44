"""Eliminating a category gives the Schur complement that NumPy does, on any number of threads."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from sklearn_asaga._problem import Design, LocalObjective, Penalty, Squared
from sklearn_asaga._problem.data.gram import sparse_copy
from sklearn_asaga._problem.linalg.demeaned import DemeanedColumns

N_ROWS, N_LEVELS = 60_000, 300


def design_of(n_threads, has_slopes=False, share_with_a_level=1.0):
    rng = np.random.default_rng(0)
    entries = rng.uniform(1, 2, N_ROWS) if has_slopes else np.ones(N_ROWS)
    entries *= rng.random(N_ROWS) < share_with_a_level
    levels, others = (
        sparse.csr_array((values, (np.arange(N_ROWS), rng.integers(count, size=N_ROWS))))
        for values, count in [(entries, N_LEVELS), (np.ones(N_ROWS), 30)]
    )
    X = sparse.hstack([levels, others, rng.standard_normal((N_ROWS, 3))], format="csr")
    X.eliminate_zeros()
    design = Design(X, fit_intercept=False, n_threads=n_threads)
    assert design.n_threads == n_threads
    return design, X


@pytest.mark.parametrize("n_threads", [1, 2, 8, 40])
@pytest.mark.parametrize("is_plain", [True, False])
def test_products_and_effects(is_plain, n_threads):
    design, X = design_of(n_threads) if is_plain else design_of(n_threads, True, 0.7)
    rng, slots = np.random.default_rng(1), np.arange(1, design.n_slots)
    weights = None if is_plain else rng.uniform(0.5, 2, N_ROWS)
    ridge = np.zeros(design.n_slots) if is_plain else rng.uniform(0, 5, design.n_slots)
    objective = LocalObjective(design, Squared(np.zeros(N_ROWS)), Penalty())
    columns = DemeanedColumns.of(objective, slots, weights, ridge, np.float64)
    assert_array_equal(np.sort(design.columns[columns.eliminated]), np.arange(N_LEVELS))

    by_slot = X[:, design.columns.clip(0)]
    weighted = by_slot if is_plain else sparse.diags_array(weights) @ by_slot
    gram = (by_slot.T @ weighted).toarray() + np.diag(ridge)
    vectors = rng.standard_normal((6, len(columns.slots)))
    cross = gram[np.ix_(columns.eliminated, columns.slots)]
    effects = -cross @ vectors.T / gram.diagonal()[columns.eliminated, None]
    expected = vectors @ gram[np.ix_(columns.slots, columns.slots)] + effects.T @ cross
    products, squares = columns.times(vectors)
    assert_allclose(products, expected, rtol=1e-9, atol=1e-7)
    assert_allclose(squares, np.sum(vectors * expected, axis=1), rtol=1e-10)
    assert_allclose(columns.points(vectors)[columns.eliminated], effects, atol=1e-10)
    assert_array_equal(columns.times(vectors)[0], products)


@pytest.mark.parametrize("n_threads", [1, 2, 8, 40])
def test_a_copy_of_some_slots_in_another_order_of_the_rows(n_threads):
    design, X = design_of(n_threads, has_slopes=True, share_with_a_level=0.7)
    slots, order = np.arange(1, design.n_slots, 3), np.random.default_rng(1).permutation(N_ROWS)
    assert (sparse_copy(design, slots, order) != X[order][:, design.columns[slots]]).nnz == 0
