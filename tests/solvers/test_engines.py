"""Each of SAGA's two engines runs under its own name."""

import pytest

from sklearn_asaga import LogisticRegression
from sklearn_asaga._kernels import kernels
from sklearn_asaga._problem import resources
from tests.reference import matrix_b

LOCK_FREE, SYNCHRONOUS = "RowSteps", "Rounds"


@pytest.mark.parametrize(
    ("options", "name", "unused_kernel"),
    [
        ({"solver": "asaga"}, "asaga", SYNCHRONOUS),
        ({"step_size": 0.5}, "asaga", SYNCHRONOUS),
        ({"solver": "saga", "variant": "paper"}, "asaga", SYNCHRONOUS),
        ({"solver": "sync-saga"}, "sync-saga", LOCK_FREE),
        ({"solver": "sync-saga", "step_size": 0.5}, "sync-saga", LOCK_FREE),
        ({"solver": "saga"}, "sync-saga", LOCK_FREE),
        ({}, "sync-saga", LOCK_FREE),
    ],
)
@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.filterwarnings("error")
def test_the_name_says_which_kernel_ran(options, name, unused_kernel, n_jobs, monkeypatch):
    monkeypatch.delattr(kernels, unused_kernel)
    model = LogisticRegression(n_jobs=n_jobs, random_state=0, **options).fit(*matrix_b())
    assert model.solver_ == name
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
