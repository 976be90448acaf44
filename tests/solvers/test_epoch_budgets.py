"""How many epochs the row methods need by themselves.

A broken step usually still converges, or is rescued by Newton's method, so only a count notices
it. With tol=0 there is no Newton step, and simulated threads are deterministic.
"""

from functools import cache

import numpy as np
import pytest

from sklearn_asaga._solvers import Settings, solve
from tests.core import ROW_STEPS, as_problem, solver_for
from tests.problems import generated, minimum_by_scipy

SUBOPTIMALITY = 1e-5  # of the mean objective
SEEDS = range(3)
# The mean epochs at 1, 8 and 40 threads. They are measured: lower them when the method improves.
EPOCHS = {
    ("sync-saga", "wide text"): (2.8, 3.0, 3.1),
    ("sync-saga", "short wide text"): (4.4, 6.2, 5.1),
    ("sync-saga", "tall text"): (4.3, 3.6, 3.9),
    ("sync-saga", "one-hot"): (8.9, 9.4, 10.2),
    ("sync-saga", "topics"): (4.1, 4.3, 4.2),
    ("sync-saga", "raw counts"): (9.8, 10.7, 11.4),
    ("asaga", "wide text"): (2.8, 3.2, 3.1),
    ("asaga", "short wide text"): (4.5, 6.5, 5.6),
    ("asaga", "tall text"): (4.3, 3.7, 3.9),
    ("asaga", "one-hot"): (9.1, 8.9, 10.0),
    ("asaga", "topics"): (4.2, 4.3, 4.2),
    ("asaga", "raw counts"): (10.7, 11.4, 11.6),
    (ROW_STEPS, "wide text"): (3.6, 7.1, 4.7),
    (ROW_STEPS, "short wide text"): (7.1, 5.3, 9.8),
    (ROW_STEPS, "tall text"): (4.7, 4.4, 10.1),
    (ROW_STEPS, "one-hot"): (7.7, 11.9, 20.6),
    (ROW_STEPS, "topics"): (4.9, 7.7, 6.2),
    (ROW_STEPS, "raw counts"): (9.9, 11.4, 20.6),
    (ROW_STEPS, "dense"): (3.1, 4.0, 5.7),
    ("kromagnon", "tall text"): (6.0, 4.8, 6.0),
    ("kromagnon", "one-hot"): (15.2, 24.3, 20.4),
}
# Another compiler or vector path rounds differently, which can tip a choice of step.
ALLOWANCE = 1.15


@cache
def minimum(kind):
    return minimum_by_scipy(generated(kind))


def epochs_needed(kind, **settings):
    """Interpolated within the last epoch, and judged by NumPy."""
    reference, errors = generated(kind), []

    def on_epoch(progress):
        errors.append((reference.objective(*progress.model()) - minimum(kind)) / len(reference.y))
        return errors[-1] <= SUBOPTIMALITY

    solve(as_problem(reference), Settings(tol=0, max_iter=100, **settings), on_epoch=on_epoch)
    assert errors[-1] <= SUBOPTIMALITY
    before, after = np.log(errors[-2:])
    return len(errors) - (np.log(SUBOPTIMALITY) - after) / (before - after)


@pytest.mark.parametrize(("column", "n_threads"), list(enumerate([1, 8, 40])))
@pytest.mark.parametrize(("engine", "kind"), EPOCHS)
def test_epochs_stay_within_their_budget(engine, kind, column, n_threads, monkeypatch):
    solver = solver_for(engine, monkeypatch)
    needed = [
        epochs_needed(kind, solver=solver, simulated_threads=n_threads, seed=seed) for seed in SEEDS
    ]
    assert np.mean(needed) <= ALLOWANCE * EPOCHS[engine, kind][column]
