import pytest

from sklearn_asaga._problem.data import source
from sklearn_asaga._solvers.stochastic import block_saga


@pytest.fixture(autouse=True)
def short_passes_take_threads(request, monkeypatch):
    """Below the estimators, problems stay small and still reach the threaded code."""
    if request.path.parent.name in ("kernels", "solvers"):
        monkeypatch.setattr(source, "FEWEST_PARALLEL_ENTRIES", 0)
        monkeypatch.setattr(block_saga, "useful_workers", lambda design, width, offered: offered)
