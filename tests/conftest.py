from types import SimpleNamespace

import pytest

from sklearn_asaga._problem.data import source
from sklearn_asaga._solvers.lanes import walk
from sklearn_asaga._solvers.stochastic import block_saga


@pytest.fixture(autouse=True)
def short_passes_take_threads(request, monkeypatch):
    """Below the estimators, problems stay small and still reach the threaded code."""
    if request.path.parent.name in ("kernels", "solvers"):
        monkeypatch.setattr(source, "FEWEST_PARALLEL_ENTRIES", 0)
        monkeypatch.setattr(block_saga, "useful_workers", lambda design, width, offered: offered)


@pytest.fixture
def lanes(monkeypatch):
    """What the lanes have solved, and what they have left to the loop."""
    seen, run = SimpleNamespace(solved=[], unsolved=[], engines=[]), walk.Walk.run

    def watched(self, is_abandoned):
        for each in run(self, is_abandoned):
            (seen.solved if isinstance(each, walk.Solved) else seen.unsolved).append(each)
            yield each
        seen.engines.append(self.method)

    monkeypatch.setattr(walk.Walk, "run", watched)
    return seen
