import os
from unittest import mock

import dask
import pytest
from distributed import Client, LocalCluster


@pytest.fixture(scope="package")
def shared_client():
    with (
        # Dask sets OMP_NUM_THREADS=1 in this process, and later tests' children would inherit it.
        mock.patch.dict(os.environ),
        LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def client(shared_client, _in_this_thread):
    """Two worker processes of two threads each, as Dask's scheduler."""
    shared_client.wait_for_workers(2, timeout=120)
    with dask.config.set(scheduler=shared_client):
        yield shared_client


@pytest.fixture(autouse=True)
def _in_this_thread():
    """Without the `client` fixture, tests take the quickest scheduler."""
    with dask.config.set(scheduler="synchronous", num_workers=2):
        yield
