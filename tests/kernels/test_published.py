"""The paper variants on one thread, step for step against plain Python."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.core import as_dense, as_problem, example, fit
from tests.reference import LOSSES

N_ROWS, EPOCHS, SEED, STEP = 60, 4, 5, 0.15
BOUNDS = {"logistic": 0.25, "softmax": 0.5, "squared": 1.0, "squared_hinge": 2.0}


def splitmix(key, position):
    bits = (key + (position + 1) * 0x9E3779B97F4A7C15) % 2**64
    bits = (bits ^ bits >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    bits = (bits ^ bits >> 27) * 0x94D049BB133111EB % 2**64
    return bits ^ bits >> 31


def soft(values, threshold):
    return np.sign(values) * np.maximum(np.abs(values) - threshold, 0)


class Plain:
    """The papers' notation, for the mean objective, with the intercept as a last column."""

    def __init__(self, reference, dense):
        self.reference, n = reference, N_ROWS
        self.A = np.c_[as_dense(reference.X), np.ones(n)]
        self.support = np.full(self.A.shape, True) if dense else self.A != 0
        self.d = (n / self.support.sum(axis=0))[:, None]
        penalised = np.r_[np.ones(reference.X.shape[1]), 0][:, None]
        self.l1, self.l2 = penalised * reference.l1 / n, penalised * reference.l2 / n
        self.s = reference.weights
        largest_row = np.max(self.s * np.sum(self.A**2, axis=1))
        self.gamma = STEP / (BOUNDS[reference.loss] * largest_row + reference.l2 / n)
        self.x = np.zeros((self.A.shape[1], 5 if reference.loss == "softmax" else 1))
        self.random = np.random.default_rng(SEED)

    def slopes(self, x):
        return self.s[:, None] * LOSSES[self.reference.loss](self.A @ x, self.reference.y)[1]

    def draws(self, count):
        self.key = int(self.random.bit_generator.random_raw())
        return [splitmix(self.key, position) % N_ROWS for position in range(count)]

    def step(self, i, delta, mean):
        direction = np.outer(self.A[i], delta) + self.d * (mean + self.l2 * self.x)
        moved = soft(self.x - self.gamma * direction, self.gamma * self.d * self.l1)
        self.x = np.where(self.support[i, :, None], moved, self.x)

    def asaga(self):
        memory, mean = np.zeros((N_ROWS, self.x.shape[1])), np.zeros_like(self.x)
        for _ in range(EPOCHS):
            for i in self.draws(N_ROWS):
                delta = self.slopes(self.x)[i] - memory[i]
                self.step(i, delta, mean)
                mean += np.outer(self.A[i], delta) / N_ROWS
                memory[i] += delta

    def hogwild(self):
        for _ in range(EPOCHS):
            for i in self.draws(N_ROWS):
                self.step(i, self.slopes(self.x)[i], 0.0)

    def svrg_step(self, i, anchored):
        self.step(i, self.slopes(self.x)[i] - anchored[i], self.A.T @ anchored / N_ROWS)

    def kromagnon(self):
        for epoch in range(EPOCHS):
            if epoch % 2 == 0:
                anchored = self.slopes(self.x)
            for i in self.draws(N_ROWS):
                self.svrg_step(i, anchored)

    def ahsvrg(self):
        anchored, snapshots = self.slopes(self.x), 0
        for _ in range(EPOCHS):
            left = N_ROWS
            while left:
                rows = self.draws(left)
                flag_key = splitmix(splitmix(~self.key % 2**64, 0), 0)
                for position, i in enumerate(rows):
                    if splitmix(flag_key, position) < 2**64 / N_ROWS:
                        anchored, snapshots = self.slopes(self.x), snapshots + 1
                        break
                    self.svrg_step(i, anchored)
                    left -= 1
        assert snapshots

    def sacd(self):
        # The package numbers the intercept first, and then the columns by frequency.
        columns, n_outputs = as_problem(self.reference).design.columns, self.x.shape[1]
        bounds = BOUNDS[self.reference.loss] * (self.s @ self.A**2) / N_ROWS / STEP
        for _ in range(EPOCHS):
            for draw in self.random.integers(self.x.size, size=self.x.size):
                v, k = columns[draw // n_outputs], draw % n_outputs
                slope = self.A[:, v] @ self.slopes(self.x)[:, k] / N_ROWS
                pulled = soft(bounds[v] * self.x[v, k] - slope, self.l1[v, 0])
                self.x[v, k] = pulled / (bounds[v] + self.l2[v, 0])


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(
    ("loss", "l1"), [("logistic", 0), ("softmax", 0.2), ("squared", 0.2), ("squared_hinge", 0)]
)
@pytest.mark.parametrize("solver", ["asaga", "kromagnon", "ahsvrg", "hogwild", "sacd"])
def test_follows_plain_python(solver, loss, l1, dense):
    weights = 1 + np.arange(N_ROWS) % 3
    reference = example(loss, dense=dense, shape=(N_ROWS, 15, 4), l1=l1, l2=0.5, weights=weights)
    plain = Plain(reference, dense)
    getattr(plain, solver)()
    result = fit(
        reference, solver=solver, variant="paper", step_size=STEP, tol=0, max_iter=EPOCHS, seed=SEED
    )
    intercept = plain.x[-1] - (plain.x[-1].mean() if loss == "softmax" else 0)
    assert plain.x[:-1].any()
    assert_allclose(result.model.coef, plain.x[:-1].T, atol=1e-12)
    assert_allclose(result.model.intercept, intercept, atol=1e-12)
