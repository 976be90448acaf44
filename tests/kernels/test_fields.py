"""The columns of a frame, read where they lie, give what their CSR matrix gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem.data.table import Field, Table
from sklearn_asaga._solvers import Settings, solve
from tests.core import EXACT_SOLVERS, as_problem
from tests.kernels.test_sweeps import random_model
from tests.reference import Reference

KINDS = [("i1", 5), ("f8", 0), ("u1", 255), ("i2", 300), ("f4", 0), ("u4", 2), ("i4", 40)]


def table_and_matrix(n_rows):
    rng, fields, blocks = np.random.default_rng(n_rows), [], []
    for dtype, n_levels in KINDS:
        if n_levels:
            cells = rng.integers(-1 if dtype[0] == "i" else 0, n_levels, n_rows).astype(dtype)
            block = np.eye(n_levels)[cells]
        else:
            cells = (rng.normal(size=n_rows) * (rng.random(n_rows) < 0.8)).astype(dtype)
            block = cells[:, None]
        first = sum(each.shape[1] for each in blocks)
        fields.append(Field(first, n_levels, cells) if n_levels else Field(first, 1, None, cells))
        blocks.append(block)
    # A column of a row-major array, with gaps: filled, marked, and as a slope for each level.
    gappy, first = (
        rng.choice([0.0, 1.5, -2.0, np.nan], (n_rows, 3))[:, 1],
        np.hstack(blocks).shape[1],
    )
    filled = np.nan_to_num(gappy, nan=0.25)[:, None]
    fields += [
        Field(first, 1, None, gappy, 0.25),
        Field(first + 1, 1, None, gappy, 1.0, marks_gaps=True),
        Field(first + 2, 5, fields[0].codes, gappy, 0.25),
    ]
    blocks += [filled, np.isnan(gappy)[:, None], blocks[0] * filled]
    return Table(fields, n_rows), np.hstack(blocks)


@pytest.mark.parametrize("n_threads", [1, 2, 8, 40])
@pytest.mark.parametrize("n_rows", [3, 256, 9001])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_objective_gradient_and_column_statistics(loss, n_rows, n_threads):
    table, X = table_and_matrix(n_rows)
    y, weights = np.arange(n_rows) % (3 if loss == "softmax" else 2), 1 + np.arange(n_rows) % 4
    reference = Reference(X, y, loss, weights=weights, fit_intercept=False)
    problem = as_problem(reference, n_threads, X=table)
    design, model, gradient = problem.design, random_model(problem), problem.new_point()
    value = problem.sweep(problem.to_point(model), gradient=gradient)
    used = design.columns[1:]
    assert_array_equal(np.sort(used), np.flatnonzero(X.any(axis=0)))
    assert_allclose(design.unit * design.squares[1:], weights @ X[:, used] ** 2, rtol=1e-9)
    assert_allclose(design.unit * value, reference.objective(*model), rtol=1e-12)
    expected = reference.gradient(*model)[0].T[used]
    assert_allclose(design.unit * gradient[1:, : problem.n_outputs], expected, atol=1e-9)


@pytest.mark.parametrize("solver", EXACT_SOLVERS)
def test_every_solver_reaches_the_optimum(solver):
    table, X = table_and_matrix(3000)
    reference = Reference(X, np.arange(3000) % 3 == 0, l1=0.5, l2=1.0)
    result = solve(as_problem(reference, 2, X=table), Settings(solver=solver, tol=1e-9))
    assert reference.residual(*result.model) < 1e-8


def test_some_rows_and_columns_as_csr():
    table, X = table_and_matrix(500)
    rows, columns = np.array([499, 0, 7, 7]), np.array([4, 5, 260, X.shape[1] - 1])
    assert_array_equal(table.to_csr().toarray(), X)
    assert_array_equal(table[rows, columns].toarray(), X[rows][:, columns])


@pytest.mark.parametrize("dtype", ["i1", "i2", "i4", "u4"])
@pytest.mark.parametrize("n_rows", [1, 255, 256, 5000])
def test_a_row_is_found_for_each_code_that_occurs(dtype, n_rows):
    codes = np.random.default_rng(0).integers(-(dtype[0] == "i"), 100, n_rows).astype(dtype)
    codes[-1] = 110
    rows = kernels.rows_of_codes(codes, 120)
    found = np.flatnonzero(rows >= 0)
    assert_array_equal(found, np.unique(codes[codes >= 0]))
    assert_array_equal(codes[rows[found]], found)
