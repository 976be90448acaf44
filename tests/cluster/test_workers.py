"""What a fit does to the cluster, and what the cluster may do to a fit."""

import gc
import os
import signal
import threading
import time
import tracemalloc

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import as_completed, futures_of
from sklearn.callback import FitCallback

from sklearn_asaga import LogisticRegression
from tests.cluster.shards import sharded
from tests.reference import Reference, matrix_b


class AfterRound(FitCallback):
    """A scikit-learn callback that acts once, at the end of the given round."""

    def __init__(self, number, action):
        self.left, self.action = number, action

    def setup(self, estimator, context):
        pass

    def teardown(self, estimator, context):
        pass

    def on_fit_task_begin(self, estimator, context):
        pass

    def on_fit_task_end(self, estimator, context):
        self.left -= 1
        return self.left == 0 and self.action()


def logistic(*callbacks, **parameters):
    model = LogisticRegression(**{"tol": 1e-9, "random_state": 0} | parameters)
    return model.set_callbacks(*callbacks) if callbacks else model


def wait(client, collections):
    list(as_completed(futures_of(collections), loop=client.loop))


def keys_on(client):
    """What the scheduler and the workers know of."""
    known = client.run(lambda dask_worker: list(dask_worker.state.tasks))
    return set(client.cluster.scheduler.tasks).union(*known.values())


def settled(client, expected):
    deadline = time.monotonic() + 30
    while keys_on(client) != expected and time.monotonic() < deadline:
        time.sleep(0.02)
    return keys_on(client)


def generated(client, n_chunks, rows=5000, columns=200):
    """Rows that are made on the workers, and never were in this process."""
    X = da.random.default_rng(0).standard_normal((n_chunks * rows, columns), chunks=(rows, -1))
    X, y = client.persist([X, X[:, 0] + X[:, 1] ** 2 > 1])
    wait(client, [X, y])
    return X, y


@pytest.mark.parametrize("moment", ["between rounds", "inside a round"])
def test_ctrl_c_leaves_only_the_users_data(client, moment):
    gc.collect()  # the collections of earlier tests
    assert settled(client, set()) == set()
    X, y = matrix_b(2000, 1500)
    rows = client.persist(sharded(X))
    wait(client, rows)
    before = keys_on(client)

    def interrupt():
        if moment == "between rounds":
            raise KeyboardInterrupt
        threading.Timer(0.01, os.kill, (os.getpid(), signal.SIGINT)).start()

    model = logistic(AfterRound(1, interrupt), tol=1e-14)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        # Like a notebook, this keeps the traceback and so every frame's variables.
        with pytest.raises(KeyboardInterrupt) as kept:
            model.fit(rows, sharded(y))
    finally:
        signal.signal(signal.SIGINT, handler)
    assert settled(client, before) == before
    assert kept.traceback
    assert not hasattr(model, "coef_")
    assert logistic(tol=1e-3).fit(rows, y).score(X, y) > 0.8
    assert settled(client, before) == before


def test_a_callback_stops_the_fit():
    X, y = matrix_b(2000, 1500)
    assert logistic(AfterRound(2, lambda: True)).fit(sharded(X), y).n_iter_[0] == 2


def test_the_clients_memory_does_not_grow_with_the_rows(client):
    peaks = []
    for rows in (2000, 2000, 20_000):  # the first fit also fills caches
        X, y = generated(client, 4, rows)
        tracemalloc.start()
        logistic(tol=0, max_iter=2).fit(X, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # Of the 72,000 further rows, not even one float64 each has reached this process.
    assert peaks[2] - peaks[1] < 8 * 72_000
    assert peaks[2] < X.nbytes / 30


def test_rows_stay_where_they_are(client):
    def received():
        logs = client.run(lambda dask_worker: list(dask_worker.transfer_incoming_log))
        return sum(entry["total"] for log in logs.values() for entry in log)

    X, y = generated(client, 12)
    before = received()
    logistic(tol=1e-4).fit(X, y)
    assert received() - before < X.blocks[0].nbytes / 10


def test_chunks_are_computed_once():
    X, y = matrix_b(400, 200)
    reads = []

    def read(chunk):
        reads.append(len(chunk))
        return chunk

    table = sharded(np.column_stack([X.toarray(), y]), known=False)
    table = table.map_blocks(read, meta=np.zeros((0, 0)))
    logistic().fit(table[:, :-1], table[:, -1])
    assert reads == [100] * 4


@pytest.mark.parametrize(
    ("n_jobs", "n_chunks", "expected"), [(None, 1, 1), (-1, 1, 2), (8, 1, 2), (-1, 2, 1)]
)
def test_threads_stay_within_those_of_the_worker(client, n_jobs, n_chunks, expected):
    X, y = matrix_b(4000, 1500)
    rows = client.persist(sharded(X, n_chunks), workers=list(client.nthreads())[:1])
    model = logistic(n_jobs=n_jobs).fit(rows, y)
    assert model.n_threads_ == expected
    assert Reference(X, y, l2=1).residual(model.coef_, model.intercept_) < 1e-8


def test_many_groups_are_summed_as_a_tree(client):
    X, y = matrix_b(2000, 20)
    model = logistic().fit(sharded(X, 100), y)
    assert Reference(X, y, l2=1).residual(model.coef_, model.intercept_) < 1e-8


def test_the_default_scheduler_needs_no_client():
    X, y = matrix_b(2000, 1500)
    with dask.config.set(scheduler=None, num_workers=6):
        model = logistic(n_jobs=-1).fit(sharded(X, 6), sharded(y))
    assert Reference(X, y, l2=1).residual(model.coef_, model.intercept_) < 1e-8


# Last, so that no other test waits for the replacement.
def test_a_killed_worker_does_not_change_the_optimum(client):
    X, y = matrix_b(2000, 1500)
    killed = []

    def kill():
        held = client.has_what()
        victim = max(held, key=lambda worker: len(held[worker]))
        assert held[victim]
        killed.append(client.run(os.getpid, workers=[victim])[victim])
        os.kill(killed[0], signal.SIGKILL)

    model = logistic(AfterRound(2, kill)).fit(sharded(X), sharded(y))
    assert model.n_iter_[0] > 2
    assert killed[0] not in client.run(os.getpid, on_error="ignore").values()
    assert Reference(X, y, l2=1).residual(model.coef_, model.intercept_) < 1e-8
