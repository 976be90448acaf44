"""SAGA on blocks of rows: step for step against the formulas, and what threads must not change."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from benchmarks.workloads import zipf
from sklearn_asaga._problem import Design, LocalObjective, Logistic, Penalty, Softmax
from sklearn_asaga._solvers import Settings
from sklearn_asaga._solvers.stochastic import block_saga, precision
from sklearn_asaga._solvers.stochastic.asaga import BlockAsaga
from sklearn_asaga._solvers.stochastic.partition import Plan
from sklearn_asaga._solvers.stochastic.sync_saga import SyncSaga
from tests.core import as_dense, as_problem
from tests.kernels.test_published import soft, splitmix
from tests.kernels.test_threads import run, skewed
from tests.kernels.test_tuned import Plain, permutation, uneven
from tests.reference import Reference


@pytest.fixture
def in_doubles(monkeypatch):
    monkeypatch.setattr(precision, "records_fit_single", lambda _: False)


def started(problem, n_workers, engine=SyncSaga, **settings):
    method = engine(problem, Settings(simulated_threads=n_workers, **settings))
    method.start()
    return method


class PlainRounds(Plain):
    """It takes the plan, the scales and each epoch's step and momentum from the method."""

    def __init__(self, reference, method):
        super().__init__(reference)
        self.method, plan, design = method, method.plan, method.objective.design
        slots = 1 + design.columns
        self.A, self.f, self.n_v = self.A[:, slots], self.f[slots], self.n_v[slots]
        self.is_copied = (np.arange(len(slots)) < plan.n_copied)[:, None]
        self.periods = 2 ** plan.tier_ends.searchsorted(np.arange(len(slots)), "right")[:, None]
        self.w = method.point()[:, : method.objective.n_outputs]
        self.S, self.change = np.zeros((2, *self.w.shape))
        self.m = np.zeros((self.n, self.w.shape[1]))

    def choose_steps(self):
        method, P = self.method, self.method.n_workers
        h = method.step * method.scales[:, None]
        h = h / (1 + h * self.l2 * self.f)
        touches = (
            self.n_v * np.where(self.is_copied, self.periods, 1) / method.plan.n_rounds / P**0.5
        )
        sigma = 1 + (P - 1) * touches / (P + touches)
        self.h, self.k = h / sigma**0.5, h * sigma**0.5
        self.pace = 1 + method.adaptation.undamping * (sigma**0.5 - 1)
        self.threshold = self.h * self.l1 * self.f

    def prox(self, u):
        w = soft(u, self.threshold)
        return np.r_[w[:1], np.maximum(w[1:], 0)] if self.reference.positive else w

    def target(self, w):
        return w - self.h * (self.S + self.l2 * self.f * w)

    def batches(self, key, round_index, worker):
        method, plan, size = self.method, self.method.plan, self.method.batch_size
        n_blocks, n_chunks = plan.n_workers * plan.n_rounds, method.n_chunks
        place = round_index * plan.n_workers + worker
        if self.is_copied.all():
            chunks = permutation(key, n_blocks * n_chunks).reshape(n_blocks, -1)[place]
        else:
            within = permutation(splitmix(key, place), n_chunks)
            chunks = permutation(key, n_blocks)[place] * n_chunks + within
        for block, number in zip(*np.divmod(chunks, n_chunks)):
            rows = method.partition.order[slice(*method.partition.bounds[block : block + 2])]
            length = size * -(-len(rows) // (n_chunks * size))
            rows = rows[number * length :][:length]
            yield from (rows[first : first + size] for first in range(0, len(rows), size))

    def deltas(self, batch, u):
        scores, norms = self.A[batch] @ self.prox(u), []
        for a in self.A[batch, :, None]:
            is_counted = True
            if not self.method.objective.penalty.is_smooth and u.shape[1] == 1:
                pull = np.where(self.reference.positive & (self.f > 0), u, abs(u))
                is_counted = pull + self.method.reach * abs(a) * self.k >= self.threshold
            norms.append(np.sum(self.k * a**2 * is_counted))
        q, m = self.s[batch] * norms, self.m[batch]
        return [self.delta(*row) for row in zip(batch, scores, q, m)]

    def run_epoch(self, key):
        self.choose_steps()
        plan, w = self.method.plan, self.w
        mean_weight = 1.4 if "squared" in self.reference.loss else 2
        share, target = (
            np.minimum(mean_weight * self.pace * self.periods / plan.n_rounds, 1),
            self.target(w),
        )
        u = np.where(w != 0, w + np.sign(w) * self.threshold, target - self.prox(target))
        u += share * (target - u)
        u += self.method.adaptation.momentum * (1 - self.h * self.l2 * self.f) * self.change
        w, self.w = self.w, self.prox(self.run_blocks(key, u, share))
        self.change = self.w - w

    def step_through(self, key, round_index, worker, seen, pushes):
        """`seen` is the worker's u before `pushes`, to which it adds."""
        for batch in self.batches(key, round_index, worker):
            deltas = np.array(self.deltas(batch, seen - self.k * pushes))
            self.m[batch] += deltas
            pushes += self.A[batch].T @ (self.s[batch, None] * deltas)

    def run_blocks(self, key, u, share):
        plan = self.method.plan
        pushes, master = np.zeros((plan.n_workers, *u.shape)), np.zeros(u.shape)
        for round_index in range(plan.n_rounds):
            for worker, own in enumerate(pushes):
                self.step_through(key, round_index, worker, u - self.k * master, own)
            is_due = (round_index + 1) % self.periods == 0
            master += pushes.sum(axis=0) * ~self.is_copied
            merged = is_due * (master + pushes.sum(axis=0) * self.is_copied)
            pushes *= self.is_copied & ~is_due
            master *= ~is_due
            self.S += merged
            u -= self.h * merged
            if round_index + 1 < plan.n_rounds:
                u += is_due * share * (self.target(self.prox(u)) - u)
        return u


class PlainExchanges(PlainRounds):
    """Lock-free workers that take turns."""

    def run_blocks(self, key, u, share):
        plan, is_copied = self.method.plan, self.is_copied
        # A tier here is one line of 8 slots: the last worker's if it is copied, else dealt in turn.
        owners = np.where(is_copied, plan.n_workers - 1, np.arange(len(u))[:, None] // 8)
        pushes, bases = np.zeros((plan.n_workers, *u.shape)), [u.copy()] * plan.n_workers

        def publish(own, slots):
            self.S += slots * own
            u[:] -= slots * self.h * own
            own *= ~slots

        for round_index, worker in np.ndindex(plan.n_rounds, plan.n_workers):
            is_due = (round_index % self.periods == 0) & (round_index > 0)
            publish(pushes[worker], is_due)
            u += (is_due & (owners == worker)) * share * (self.target(self.prox(u)) - u)
            bases[worker] = np.where(is_due | ~is_copied, u, bases[worker])
            self.step_through(key, round_index, worker, bases[worker], pushes[worker])
            publish(pushes[worker], ~is_copied)
        for own in pushes:
            publish(own, is_copied)
        return u


@pytest.mark.parametrize("engine", [SyncSaga, BlockAsaga])
@pytest.mark.parametrize(("n_workers", "n_copied"), [(1, 16), (3, 16), (3, 8), (4, 0)])
@pytest.mark.parametrize(
    ("loss", "penalty", "batch_size"),
    [
        ("logistic", {}, 1),
        ("logistic", {"l1": 0.2}, 1),
        ("softmax", {}, 1),
        ("softmax", {}, 4),
        ("softmax", {"l1": 0.2}, 1),
        ("squared", {"l1": 0.2, "positive": True}, 1),
        ("squared", {}, 4),
        ("squared_hinge", {}, 1),
    ],
)
def test_follows_plain_python(loss, penalty, batch_size, n_workers, n_copied, engine, monkeypatch):
    plan = Plan(n_workers, n_copied, np.array([8, 8, 16, 16]))
    monkeypatch.setattr(block_saga, "plan_rounds", lambda *_: plan)
    reference = uneven(loss, 60 * batch_size, False, **penalty)
    method = started(as_problem(reference), n_workers, engine)
    if batch_size > 1:
        method.batch_size, method.n_chunks = batch_size, 2
    is_lock_free = engine is BlockAsaga and n_workers > 1
    plain = (PlainExchanges if is_lock_free else PlainRounds)(reference, method)
    for key in range(4):
        method.adaptation.momentum, method._next_key = 0.1 * key, lambda key=key: key
        method.adaptation.undamping = key / 3
        plain.run_epoch(key)
        method.advance()
    assert np.abs(plain.w[1:]).max() > 0.1
    # The kernel keeps 20 bits of each step, and 24 of each value.
    assert_allclose(method.point()[:, : plain.w.shape[1]], plain.w, atol=2e-5)


def assert_sums_match_memories(method, X, atol=1e-9):
    design, memory = method.objective.design, method.memories()
    expected = np.r_[[memory.sum(axis=0)], (X.T @ memory)[design.columns[1:]]]
    assert_allclose(method.rounds.sums[: design.n_slots], expected, atol=atol)


@pytest.mark.parametrize("n_workers", [1, 2, 7, 8, 40])
@pytest.mark.parametrize("n_rows", [37, 1021, 16384 + 77])
@pytest.mark.parametrize("storage", ["float32", "ones", "many columns", "softmax"])
@pytest.mark.usefixtures("in_doubles")
def test_an_epoch_visits_every_row_once_whichever_threads_run_it(storage, n_rows, n_workers):
    loss, n_columns = "softmax" if storage == "softmax" else "logistic", 4000
    n_columns = 10**6 if storage == "many columns" else n_columns
    reference, X = skewed(n_rows, loss, n_columns=n_columns, dtype=np.float32)
    X = X[:, 1:]  # the first column would be centred
    if storage == "ones":
        X = X[:, 10:].sign()
    reference = Reference(X, reference.y, loss, l2=1.0)
    problem = as_problem(reference, 3, X=X)
    serial = problem.on_threads(1)
    methods = [started(each, n_workers) for each in (problem, serial)]
    for method in methods:
        method.scales = methods[0].scales  # a sum, which each number of threads cuts its own way
        method.advance()
        assert method.memories()[:, 0].all()
        method.advance()
        assert_sums_match_memories(method, X)
    assert methods[0].value_bytes == (0 if storage == "ones" else 4)
    assert_array_equal(methods[0].point(), methods[1].point())


@pytest.mark.usefixtures("in_doubles")
def test_stress_no_lock_free_step_is_lost(monkeypatch):
    """More threads than cores are often stopped in the middle of a block or an exchange."""
    monkeypatch.setattr(block_saga, "usable_cores", lambda: 40)
    cases = [skewed(4000, loss, 30, 4000, np.float32) for loss in ("logistic", "softmax")]
    for trial in range(300):
        reference, X = cases[trial % 10 == 0]
        n_threads, X = 2 + trial % 39, X[:, 1:]  # the first column would be centred
        problem = as_problem(replace(reference, X=X, factors=None), n_threads)
        method = run(problem, 2, BlockAsaga, seed=trial)
        assert method.n_workers == n_threads
        assert method.memories()[:, 0].all()
        assert_sums_match_memories(method, X)


def test_a_stalled_fit_is_copied_again_and_each_row_keeps_its_memories():
    X, y = zipf(4000, 100_000, 20)
    X = X[:, np.bincount(X.indices, minlength=X.shape[1]) < 2000].astype(np.float32)
    method = started(as_problem(Reference(X, y > 0, "logistic", l2=0.01), X=X), 6, seed=0)
    method.advance()
    first_order, first_memories = method.partition.order, method.memories()
    method.duals = [(method.memory.copy(), method.rounds.sums.copy())]
    for _ in range(12):
        method.advance()
    assert np.mean(method.partition.order == first_order) < 0.01
    assert_sums_match_memories(method, X)
    assert_array_equal(method.duals[0][0], first_memories[method.partition.order])


def test_rounded_values_give_way_to_exact_ones():
    reference, X = skewed(2000, n_columns=4000)
    reference = replace(reference, X=X[:, 1:], factors=None)
    method = started(as_problem(reference), 2)
    assert method.value_bytes == 4
    for _ in range(60):
        method.advance()
    assert method.value_bytes == 8
    assert_sums_match_memories(method, reference.X, atol=1e-11)
    gradient = reference.gradient(*method.objective.to_model(method.point()))[0]
    assert np.abs(gradient).max() < 1e-11


@pytest.mark.parametrize("size", [1e-60, 1e60])
def test_values_beyond_float32_are_copied_in_full(size):
    reference, X = skewed(500)
    X = sparse.csr_array(as_dense(X) * np.r_[1, size, np.ones(398)])
    method = started(as_problem(replace(reference, X=X)), 1)
    method.advance()
    assert method.value_bytes == 8
    assert np.isfinite(method.point()).all()


@pytest.mark.parametrize("n_workers", [1, 6])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_borrowed_values_give_the_steps_of_copied_ones(
    n_classes, intercept, dtype, n_workers, monkeypatch
):
    X, _ = zipf(500, 60_000, 250)
    X = X[:, np.bincount(X.indices, minlength=X.shape[1]) < 300].astype(dtype)
    X.data[: X.indptr[2]] = 0.0
    X.eliminate_zeros()  # two empty rows
    X.data[X.indptr[10] : X.indptr[11]] = np.nan  # beside rows that are used
    rows, labels = np.delete(np.arange(500), 10), np.arange(500) % n_classes
    design = Design(X, 1.0 + labels, fit_intercept=intercept, rows=rows, n_threads=2)
    loss = Softmax(labels, 3) if n_classes == 3 else Logistic(labels)
    problem = LocalObjective(design, loss, Penalty(l2=1.0))
    borrowing = started(problem, n_workers, seed=0)
    monkeypatch.setattr(block_saga, "borrows_values", lambda _: False)
    monkeypatch.setattr(SyncSaga, "_fewest_value_bytes", lambda _: 8)
    copying = started(problem, n_workers, seed=0)
    assert borrowing.partition.n_bytes < 0.3 * copying.partition.n_bytes
    for method in (borrowing, copying) * 2:
        method.advance()
    assert np.abs(copying.point()).max() > 0.01
    assert_array_equal(borrowing.point(), copying.point())
