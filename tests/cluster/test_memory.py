"""Rows that fit a worker's memory stay in it, and those that do not are spilled."""

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

from sklearn_asaga import LinearSVC, LogisticRegression

ROWS, COLUMNS = 40_000, 50


def bytes_spilled(share_of_memory, is_persisted, model, n_classes):
    # The limit is far below this process's size, so only the sum of the values' sizes may count.
    unwatched = {f"distributed.worker.memory.{name}": False for name in ("spill", "pause")}
    limit = int(8 * ROWS * COLUMNS / share_of_memory)
    options = {"n_workers": 1, "threads_per_worker": 2, "dashboard_address": None}
    with (
        dask.config.set(unwatched),
        Client(processes=False, memory_limit=limit, set_as_default=False, **options) as client,
        dask.config.set(scheduler=client),
    ):
        X = da.random.default_rng(0).normal(size=(ROWS, COLUMNS), chunks=(ROWS // 8, -1))
        y = np.digitize(X[:, 0].compute(scheduler="sync"), np.arange(n_classes - 1))
        X = client.persist(X) if is_persisted else X
        assert model.fit(X, y).score(X, y) > 0.9
        counts = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics)
    return sum(each.get(("disk-write", "bytes"), 0) for each in counts.values())


@pytest.mark.parametrize("is_persisted", [False, True])
@pytest.mark.parametrize(("cls", "n_classes"), [(LogisticRegression, 2), (LinearSVC, 3)])
def test_rows_that_fit_are_never_written_to_disk(is_persisted, cls, n_classes):
    assert bytes_spilled(0.4, is_persisted, cls(tol=1e-2), n_classes) == 0


def test_rows_that_do_not_fit_are_spilled_in_every_round():
    assert bytes_spilled(1.0, False, LogisticRegression(tol=1e-2), 2) > 3 * 8 * ROWS * COLUMNS
