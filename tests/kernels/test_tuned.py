"""The tuned variant with a fixed step, step for step against the manual's formulas in Python."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse

from sklearn_asaga._solvers import Settings, solve
from tests.core import as_dense, as_problem, example
from tests.kernels.test_published import BOUNDS, soft, splitmix
from tests.reference import LOSSES

SEED, STEP = 5, 2.0
LONG_ROW, LONG_MOVE = 16, 0.7
USUAL_CURVATURES = {"logistic": 0.15, "softmax": 0.15, "squared": 1.0, "squared_hinge": 1.2}
MANY_ROWS, CHUNK, RUN, BATCH = 16384, 64, 8, 4


def permutation(key, size):
    """Four Feistel rounds on the next power of two, walked until they land in range."""
    bits = ((size - 1) | 15).bit_length()
    low_size, high_size = 2 ** (bits // 2), 2 ** (bits - bits // 2)

    def image(position):
        high, low = divmod(position, low_size)
        for round_ in (0, 2):
            high ^= splitmix(key, 4 * low + round_) % high_size
            low ^= splitmix(key, 4 * high + round_ + 1) % low_size
        position = high * low_size + low
        return position if position < size else image(position)

    return np.array([image(position) for position in range(size)])


def shuffle(key, n):
    if n < MANY_ROWS:
        return permutation(key, n)
    runs = RUN * permutation(key, n // RUN).reshape(-1, 1, CHUNK // RUN)
    return (runs + np.arange(RUN)[:, None]).ravel()


class Plain:
    """The notation of doc/mathematics.md, with the intercept as a first column."""

    def __init__(self, reference):
        self.reference, self.is_packed = reference, sparse.issparse(reference.X)
        X, unit = as_dense(reference.X), reference.weights.mean()
        self.n, self.s = len(X), reference.weights / unit
        self.centres = np.zeros(X.shape[1]) if self.is_packed else self.s @ X / self.n
        self.A = np.c_[np.ones(self.n), X - self.centres]
        self.f = np.r_[0, reference.factors][:, None]
        self.l1, self.l2 = reference.l1 / unit, reference.l2 / unit
        self.n_v = np.count_nonzero(self.A, axis=0)[:, None]
        h = STEP * self.column_steps()
        self.g = h / (1 + h * self.l2 * self.f / self.n_v)
        self.G = self.g / self.n_v
        self.n_exact = 0
        self.random = np.random.default_rng(SEED)
        self.stored_order = shuffle(self.next_key(), self.n) if self.is_packed else None

    def column_steps(self):
        C, c = (self.s @ self.A**2)[:, None], USUAL_CURVATURES[self.reference.loss]
        mean_squares = np.repeat((C / self.n_v)[1:, 0], self.n_v[1:, 0])
        usual = np.quantile(mean_squares, 0.5, method="inverted_cdf")
        rescaled = np.minimum(np.maximum(C, usual / 2 * self.n_v), 2 * usual * self.n)
        ridge = self.l2 * self.f
        P = (c * rescaled + ridge) / (c * C + ridge)
        P /= (c * rescaled + ridge + 32 * c * usual) ** 0.25
        L = BOUNDS[self.reference.loss] * np.sum(P * C) / self.n
        if self.is_packed and self.reference.loss == "softmax":
            P[0] *= len(set(self.reference.y)) ** 0.5
        return P / L

    def next_key(self):
        return int(self.random.bit_generator.random_raw())

    def batches(self):
        key = self.next_key()
        if not self.is_packed:
            order = shuffle(key, self.n)
        elif self.n < MANY_ROWS:
            order = self.stored_order[permutation(key, self.n)]
        else:
            order = self.stored_order.reshape(-1, CHUNK)[permutation(key, self.n // CHUNK)]
        return order.reshape(-1, 1 if self.n < MANY_ROWS else BATCH)

    def slopes(self, scores, rows=slice(None)):
        return LOSSES[self.reference.loss](np.atleast_2d(scores), self.reference.y[rows])[1]

    def prox(self, z):
        w = soft(z, self.G * self.l1 * self.f)
        return np.r_[w[:1], np.maximum(w[1:], 0)] if self.reference.positive else w

    def hessian(self, i, slope, memory):
        """The largest curvature between the remembered slope and the present one."""
        if self.reference.loss == "softmax":
            c = np.maximum(slope, memory) + (np.arange(len(slope)) == self.reference.y[i])
            return np.diag(c) - np.outer(c, c) / c.sum()
        if self.reference.loss == "logistic":
            p = np.clip(0.5, *sorted(np.abs([slope[0], memory[0]])))
            return np.array([[p * (1 - p)]])
        return np.array([[BOUNDS[self.reference.loss]]])

    def delta(self, i, p, q, memory):
        (slope,) = self.slopes(p, [i])
        implicit = np.eye(len(slope)) + q * self.hessian(i, slope, memory)
        delta = np.linalg.solve(implicit, slope - memory)
        is_long = q > LONG_ROW and q * np.linalg.norm(delta) > LONG_MOVE
        if is_long or self.reference.loss == "squared_hinge":
            self.n_exact += 1
            exact = optimize.root(
                lambda d: memory + d - self.slopes(p - q * d, [i])[0], delta, tol=1e-12
            )
            assert np.abs(exact.fun).max() < 1e-9
            return exact.x
        return delta

    def run(self, solver, w, n_epochs):
        m, S = np.zeros((self.n, w.shape[1])), np.zeros_like(w)
        if solver == "kromagnon":
            m = self.slopes(self.A @ w)
            S = self.A.T @ (self.s[:, None] * m)
        for batch in (batch for _ in range(n_epochs) for batch in self.batches()):
            deltas = []
            for i in batch:
                p = self.A[i] @ self.prox(w - self.G * (S + self.l2 * self.f * w))
                q = self.s[i] * (self.A[i] ** 2 @ self.g)
                deltas.append(self.delta(i, p, q.item(), m[i]))
            for i, delta in zip(batch, deltas):
                push = self.s[i] * np.outer(self.A[i], delta)
                z = w - self.G * (S + self.l2 * self.f * w)
                w = np.where(self.A[i, :, None] != 0, self.prox(z - self.g * push), w)
                if solver == "asaga":
                    m[i] += delta
                    S += push
        return w


def assert_follows_plain_python(reference, solver, n_epochs):
    problem, seen = as_problem(reference), []
    settings = Settings(solver, step_size=STEP, tol=0, max_iter=n_epochs + 1, seed=SEED)
    solve(problem, settings, on_epoch=lambda progress: seen.append(progress.model()))
    coef, intercept = seen[n_epochs - 1]

    plain = Plain(reference)
    start = np.zeros((plain.A.shape[1], len(coef)))
    start[0] = problem.null_point()[0, : len(coef)]
    w = plain.run(solver, start, n_epochs)
    expected = w[0] - plain.centres @ w[1:]
    assert np.abs(w[1:]).max() > 0.1
    assert plain.n_exact or reference.loss == "squared" or plain.n == MANY_ROWS
    # The kernel keeps 20 bits of each step.
    assert_allclose(coef, w[1:].T, atol=2e-5)
    assert_allclose(intercept, expected - (expected.mean() if len(coef) > 1 else 0), atol=2e-5)


def uneven(loss, n_rows, dense, **penalty):
    """Unequal weights, factors and units, and one long row."""
    reference = example(loss, shape=(n_rows, 15, 4), l2=0.5, **penalty)
    X = as_dense(reference.X) * np.r_[0.1, 30, np.ones(13)]
    X[3] *= 5
    return replace(
        reference,
        X=X if dense else sparse.csr_array(X),
        weights=1 + np.arange(n_rows) % 3,
        factors=np.linspace(0.5, 2, 15),
    )


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("loss", "penalty"),
    [
        ("logistic", {}),
        ("logistic", {"l1": 0.2}),
        ("softmax", {}),
        ("softmax", {"l1": 0.2}),
        ("squared", {"l1": 0.2, "positive": True}),
        ("squared_hinge", {}),
    ],
)
@pytest.mark.parametrize(("solver", "n_epochs"), [("asaga", 4), ("kromagnon", 2), ("hogwild", 2)])
def test_follows_plain_python(solver, n_epochs, loss, penalty, dense):
    assert_follows_plain_python(uneven(loss, 60, dense, **penalty), solver, n_epochs)


@pytest.mark.parametrize("dense", [False, True])
def test_many_rows_are_shuffled_in_runs_and_read_in_batches(dense):
    assert_follows_plain_python(uneven("logistic", MANY_ROWS, dense), "asaga", 1)
