"""The passes over the data against NumPy, for every way in which a matrix can be stored."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import softmax

from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem import Design, Model
from sklearn_asaga._solvers.stochastic.sacd import by_column
from tests.core import LOSSES, as_dense, as_problem, example
from tests.reference import Reference

SHAPE = (1203, 61, 7)


def with_offset_column(X):
    offset = 50 + np.sin(np.arange(X.shape[0]))[:, None]
    return sparse.hstack([X, offset], format="csr")


def with_int64(X):
    X = X.copy()
    X.indices, X.indptr = X.indices.astype(np.int64), X.indptr.astype(np.int64)
    return X


STORAGES = {
    "csr": lambda X: X,
    "int64": with_int64,
    "float32": lambda X: X.astype(np.float32),
    "centred": with_offset_column,
    "wide": lambda X: sparse.hstack([sparse.csr_array((X.shape[0], 50_000)), X], format="csr"),
    "dense": lambda X: X.toarray(),
    "dense float32": lambda X: X.toarray().astype(np.float32),
}


def random_model(problem, scale=0.3):
    rng = np.random.default_rng(0)
    coef = scale * rng.standard_normal((problem.n_outputs, problem.design.n_features))
    return Model(coef, rng.standard_normal(problem.n_outputs) * problem.design.fit_intercept)


@pytest.mark.parametrize("n_threads", [1, 3])
@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("loss", [*LOSSES, "tweedie"])
def test_objective_and_gradient(loss, storage, n_threads):
    base = example(loss, shape=SHAPE)
    X = STORAGES[storage](base.X)
    weights = np.arange(len(base.y)) % 4
    reference = Reference(X, base.y, loss, weights=weights, fit_intercept=storage != "int64")
    problem = as_problem(reference, n_threads, X=X)
    design, model = problem.design, random_model(problem)
    assert design.n_threads == n_threads

    gradient = problem.new_point()
    value = problem.sweep(problem.to_point(model), gradient=gradient)
    assert_allclose(design.unit * value, reference.objective(*model), rtol=1e-12)
    gradient = design.unit * gradient[:, : problem.n_outputs]
    gradient[: len(design.centres)] += design.centres[:, None] * gradient[0]
    expected, expected_intercept = reference.gradient(*model)
    assert_allclose(gradient[1:], expected.T[design.columns[1:]], rtol=1e-9, atol=1e-9)
    assert_allclose(gradient[0], expected_intercept * design.fit_intercept, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("n_columns", [1, 3, 8, 61])
@pytest.mark.parametrize("n_classes", [2, 3, 9, 13, 17, 26])
def test_dense_rows_give_what_sparse_ones_do_at_every_width(n_classes, n_columns):
    X = np.random.default_rng(0).standard_normal((533, n_columns))
    y, weights = np.arange(533) % n_classes, 1 + np.arange(533) % 4
    reference = Reference(X, y, "softmax" if n_classes > 2 else "logistic", weights=weights)
    found = []
    for held in (X, sparse.csr_array(X)):
        problem = as_problem(replace(reference, fit_intercept=False), 2, X=held)
        point = problem.to_point(random_model(problem))
        sums_at, shift = problem.along_intercept(point), np.zeros(problem.width)
        found.append([sums_at(shift, True).gradient, problem.hessian_operator(point)(point)])
        found[-1].append(problem.hessian_diagonal(point))
    assert_allclose(np.array(found[0])[:, 1:], np.array(found[1])[:, 1:], atol=1e-10)


@pytest.mark.parametrize("n_classes", [3, 13, 26])
def test_the_intercept_hessian_holds_the_pairs_of_probabilities(n_classes):
    X, weights = example(shape=SHAPE).X, 1 + np.arange(SHAPE[0]) % 3
    reference = Reference(X, np.arange(SHAPE[0]) % n_classes, "softmax", weights=weights)
    model = random_model(problem := as_problem(reference, 3))
    sums = problem.along_intercept(problem.to_point(model))(np.zeros(problem.width), False)
    chances = softmax(X @ model.coef.T + model.intercept, axis=1)
    expected = np.tril((chances.T * weights) @ chances / weights.mean(), -1)
    assert_allclose(np.tril(sums.intercept_hessian[:n_classes, :n_classes], -1), expected)


@pytest.mark.parametrize("n_threads", [2, 8, 40])
@pytest.mark.parametrize("n_rows", [700, 30_011])  # fewer chunks than threads, and several turns
@pytest.mark.parametrize("storage", ["csr", "centred", "dense"])
@pytest.mark.parametrize("loss", ["logistic", "softmax"])
def test_sums_beyond_the_threads_memory_are_the_same_each_time(loss, storage, n_rows, n_threads):
    X = sparse.random_array((n_rows, 200), density=0.6 if n_rows < 1000 else 0.05, random_state=0)
    X, y = STORAGES[storage](X.tocsr()), np.arange(n_rows) % (5 if loss == "softmax" else 2)
    problem = as_problem(Reference(X, y, loss), n_threads)
    assert problem.n_threads == n_threads
    point, (private, *shared) = (
        problem.to_point(random_model(problem)),
        np.empty((4, *problem.shape)),
    )
    value = problem.sweep(point, gradient=private)
    for product in shared:
        found = kernels.sweep(
            problem.compiled, kernels.SweepKind.SLOPES, point, product=product, private_bytes=128
        )
        assert_allclose(found[0], value, rtol=1e-12)
        assert_allclose(product, private, atol=1e-9)
        assert_array_equal(product, shared[0])


def test_logistic_formulas_hold_to_rounding_at_any_margin():
    margins = np.r_[np.linspace(-190, 190, 4001), 1e-300, 0.8813735870195, -1e5, 1e5]
    problem = as_problem(Reference(margins[:, None], np.ones(len(margins)), fit_intercept=False))
    point, slopes = np.array([[0.0], [1.0]]), np.empty((len(margins), 1))
    problem.sweep(point, slopes=slopes)
    assert_allclose(slopes[:-1, 0], -1 / (1 + np.exp(margins[:-1])), rtol=1e-15)
    assert abs(slopes[-1]) < 1e-80
    for margin in margins[::97]:
        single = as_problem(Reference([[margin]], [1], fit_intercept=False))
        assert_allclose(single.sweep(point), np.logaddexp(0, -margin), rtol=2e-15)


@pytest.mark.parametrize("loss", LOSSES)
def test_hessian_is_the_derivative_of_the_gradient(loss):
    problem = as_problem(example(loss, shape=SHAPE, weights=1 + np.arange(SHAPE[0]) % 3))
    point, used = problem.to_point(random_model(problem)), slice(problem.n_outputs)
    direction = problem.to_point(random_model(problem, scale=-1.0))
    ahead, behind = np.empty((2, *problem.shape))
    problem.sweep(point + 1e-6 * direction, gradient=ahead)
    problem.sweep(point - 1e-6 * direction, gradient=behind)
    expected = (ahead - behind)[:, used] / 2e-6
    matrix = problem.hessian_matrix(point, np.arange(len(point)))
    assert_allclose(matrix @ direction[:, used].ravel(), expected.ravel(), rtol=1e-5, atol=1e-5)
    product = problem.hessian_operator(point)(direction)
    assert_allclose(product[:, used], expected, rtol=1e-5, atol=1e-5)
    assert_allclose(problem.hessian_diagonal(point)[:, used].ravel(), matrix.diagonal(), rtol=1e-9)


@pytest.mark.parametrize("storage", STORAGES)
@pytest.mark.parametrize("first_slot", [0, 1])
def test_columns_are_the_transpose_of_the_centred_rows(storage, first_slot):
    X = STORAGES[storage](example(shape=SHAPE).X)
    design = Design(X, fit_intercept=True, n_threads=3)
    slots = np.arange(first_slot, design.n_slots, 2)
    columns = by_column(design, slots)
    expected = np.c_[np.ones(SHAPE[0]), as_dense(X[:, design.columns[1:]])]
    expected[:, : len(design.centres)] -= design.centres
    stored = (columns.values, columns.rows, columns.starts)
    assert_array_equal(
        sparse.csc_array(stored, (SHAPE[0], len(slots))).toarray(), expected[:, slots]
    )
    assert_allclose(design.squares, np.sum(expected**2, axis=0), rtol=1e-9)


@pytest.mark.parametrize("container", [np.asarray, sparse.csr_array])
def test_spread_survives_a_huge_offset(container):
    spread = np.sin(np.arange(1000))
    design = Design(container(np.c_[1e9 + spread, np.full(1000, 0.1)]), fit_intercept=True)
    assert_allclose(design.squares[design.slot_of[0]], 1000 * spread.var(), rtol=1e-6)
    assert design.squares[design.slot_of[1]] == 0


def test_a_subset_of_rows_is_that_matrix():
    reference = example(shape=SHAPE, l2=1.0)
    rows = np.r_[np.arange(0, SHAPE[0], 3), 5, 5]
    problem = as_problem(reference, rows=rows)
    subset = replace(reference, X=reference.X[rows], y=reference.y[rows], weights=None)
    model = random_model(problem)
    assert_allclose(problem.value_of(model), subset.objective(*model), rtol=1e-12)


@pytest.mark.parametrize(("compiled", "n_outputs"), [(kernels.SOFTMAX, 1), (kernels.LOGISTIC, 3)])
def test_a_loss_with_the_wrong_number_of_outputs_is_refused(compiled, n_outputs):
    problem = as_problem(example(shape=SHAPE))
    problem.loss.compiled, problem.loss.n_outputs = compiled, n_outputs
    with pytest.raises(ValueError, match="This loss cannot have"):
        problem.sweep(problem.new_point(zeros=True))


@pytest.mark.parametrize("spoil", [lambda point: point.astype(np.int64), lambda point: point[1:]])
def test_an_array_of_another_type_or_size_is_refused(spoil):
    problem = as_problem(example(shape=SHAPE))
    with pytest.raises(TypeError, match="A kernel needs"):
        problem.sweep(spoil(problem.null_point()))
