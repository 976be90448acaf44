"""Each of SAGA's two engines runs under its own name."""

import pytest

from sklearn_asaga import LogisticRegression
from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem import resources
from sklearn_asaga._solvers.stochastic import block_saga
from tests.reference import matrix_b

ROW_STEPS, LOCK_FREE_BLOCKS, ROUNDS = "row steps", "lock-free blocks", "rounds"


@pytest.mark.parametrize(
    ("options", "name", "kernel"),
    [
        ({"solver": "asaga"}, "asaga", LOCK_FREE_BLOCKS),
        ({"solver": "asaga", "step_size": 0.5}, "asaga", ROW_STEPS),
        ({"step_size": 0.5}, "asaga", ROW_STEPS),
        ({"solver": "saga", "variant": "paper"}, "asaga", ROW_STEPS),
        ({"solver": "sync-saga"}, "sync-saga", ROUNDS),
        ({"solver": "sync-saga", "step_size": 0.5}, "sync-saga", ROUNDS),
        ({"solver": "saga"}, "sync-saga", ROUNDS),
        ({}, "sync-saga", ROUNDS),
    ],
)
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.filterwarnings("error")
def test_the_name_says_which_kernel_ran(options, name, kernel, n_jobs, monkeypatch):
    made, blocks, row_steps = [], kernels.Rounds, kernels.RowSteps

    def make_blocks(*args, **flags):
        made.append(LOCK_FREE_BLOCKS if flags["lock_free"] else ROUNDS)
        return blocks(*args, **flags)

    def make_row_steps(*args, **flags):
        made.append(ROW_STEPS)
        return row_steps(*args, **flags)

    monkeypatch.setattr(kernels, "Rounds", make_blocks)
    monkeypatch.setattr(kernels, "RowSteps", make_row_steps)
    monkeypatch.setattr(block_saga, "usable_cores", lambda: 2)
    model = LogisticRegression(n_jobs=n_jobs, random_state=0, **options).fit(*matrix_b())
    assert model.solver_ == name
    # A single worker has nobody to wait for in its rounds.
    assert made == [ROUNDS if (kernel, n_jobs) == (LOCK_FREE_BLOCKS, 1) else kernel]
    assert model.step_size_ == options.get("step_size", model.step_size_)


@pytest.mark.parametrize(("dense", "variant"), [(True, "tuned"), (False, "paper")])
def test_sync_saga_says_why_it_cannot_run(dense, variant):
    X, y = matrix_b(100, 20)
    with pytest.raises(ValueError, match="'sync-saga' needs a sparse X and variant='tuned'"):
        LogisticRegression(solver="sync-saga", variant=variant).fit(X.toarray() if dense else X, y)


def test_without_room_for_a_copy_auto_is_lock_free_and_sync_saga_is_refused(monkeypatch):
    X, y = matrix_b(2000, 500, 100)
    monkeypatch.setattr(resources, "_ALWAYS_FITS", 0)
    monkeypatch.setattr(resources, "_memory_limit", lambda: X.data.nbytes)
    assert LogisticRegression().fit(X, y).solver_ == "asaga"
    with pytest.raises(MemoryError, match="shuffled copy of X"):
        LogisticRegression(solver="sync-saga").fit(X, y)
