"""One data set in the papers' setting: binary logistic loss, lambda = 1/n, no intercept."""

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import joblib
import numpy as np
from scipy import sparse
from sklearn.preprocessing import StandardScaler

from benchmarks import workloads
from sklearn_asaga import LogisticRegression
from sklearn_asaga.diagnostics._experiment import Experiment, Run
from sklearn_asaga.diagnostics._progress import Bar

MAX_EPOCHS = 100
NAMES = {"asaga": "ASAGA", "kromagnon": "Kromagnon", "ahsvrg": "AHSVRG", "hogwild": "Hogwild"}
_NO_BAR = Bar("", 0, wanted=False)


def published(solver: str, **params: Any) -> LogisticRegression:
    defaults = {"variant": "paper", "fit_intercept": False, "random_state": 0}
    return LogisticRegression(solver=solver, **defaults | params)


@dataclass
class Study:
    name: str
    X: Any
    y: np.ndarray

    @classmethod
    def load(cls, name: str, data: str | None, most_rows: int | None) -> "Study":
        X, y = workloads.load(name, data)
        if y.max() > 1:
            y = (y == np.bincount(y).argmax()).astype(int)  # For Covtype, the usual binary task.
        study = cls(name, X, y).sample(most_rows or len(y))
        if name == "covtype":
            study.X = study.X.toarray()
        if not sparse.issparse(study.X):
            # After sampling: a column slightly off centre would stand in for the intercept.
            study.X = StandardScaler().fit_transform(study.X)
        return study

    def sample(self, n_rows: int) -> "Study":
        """At most so many rows, drawn at random, and the columns that they use."""
        if n_rows >= len(self.y):
            return self
        rows = np.sort(np.random.default_rng(0).choice(len(self.y), n_rows, replace=False))
        X = self.X[rows]
        if sparse.issparse(X):
            X = X[:, np.unique(X.indices)]
        return Study(self.name, X, self.y[rows])

    @cached_property
    def _experiment(self) -> Experiment:
        return Experiment(published("asaga"), self.X, self.y)

    @cached_property
    def _digest(self) -> str:
        X = self.X
        arrays = (X.data, X.indices, X.indptr) if sparse.issparse(X) else X
        return joblib.hash((arrays, self.y))

    @cached_property
    def optimum(self) -> float:
        return _remembered(_optimum)(self, self._digest)

    def run(
        self,
        solver: str,
        step: float,
        *,
        target: float,
        max_epochs: int = MAX_EPOCHS,
        n_threads: int = 1,
        **switches: Any,
    ) -> Run:
        """One run as published. `switches` are those of the solver's private settings."""
        settings = replace(self._experiment.settings(solver=solver, step_size=step), **switches)
        return self._experiment.run(settings, n_threads, max_epochs, self.optimum, target, _NO_BAR)

    def target(self, solver: str) -> float:
        """The suboptimality to time a solver to: the papers' 1e-5, and 1e-3 for Hogwild.

        Where serial ASAGA, or Hogwild, is too slow for that, it is a higher power of ten.
        """
        judge, papers = ("hogwild", 1e-3) if solver == "hogwild" else ("asaga", 1e-5)
        return _remembered(_target)(self, self._digest, judge, papers)

    def best_step(self, solver: str) -> float:
        return self.simulated_search(solver, None)[0]

    def simulated_search(self, solver: str, n_threads: int | None) -> tuple[float, float]:
        """`search_step` without real threads, kept on disk so that timed runs need not wait."""
        return _remembered(_search)(self, self._digest, solver, self.target(solver), n_threads)

    def search_step(
        self, solver: str, target: float, start: float = 0.25, **threads: Any
    ) -> tuple[float, float]:
        """The power of sqrt(2) that reaches the target soonest, and its epochs.

        The search ends only where both neighbours are worse, so never on the edge of a grid.
        """
        fewest = MAX_EPOCHS

        @cache
        def cost(power: int) -> tuple[float, float, int]:
            nonlocal fewest
            run = self.run(solver, 2 ** (power / 2), target=target, max_epochs=fewest, **threads)
            epochs, _, _ = run.cost_to_reach(self.optimum, target)
            if math.isnan(epochs):
                return math.inf, run.objective[-1], power
            fewest = max(math.ceil(epochs), 1)
            return epochs, run.objective[-1], power

        here = round(2 * math.log2(start))
        for stride in (2, 1):
            while (best := min((here, here - stride, here + stride), key=cost)) != here:
                here = best
        return 2 ** (here / 2), cost(here)[0]


def _optimum(study: Study, digest: str) -> float:
    return study._experiment.optimum(None, 1e-12, _NO_BAR)


def _target(study: Study, digest: str, solver: str, papers: float) -> float:
    step, _ = study.search_step(solver, papers)
    run = study.run(solver, step, target=papers, max_epochs=MAX_EPOCHS // 2)
    excess = run.objective - study.optimum
    reached, below_start = math.log10(max(excess.min(), papers)), math.log10(excess[0] / 2)
    return 10.0 ** min(math.ceil(reached), math.floor(below_start))


def _search(
    study: Study, digest: str, solver: str, target: float, n_threads: int | None
) -> tuple[float, float]:
    start = 0.25 if n_threads is None else study.best_step(solver)
    return study.search_step(solver, target, start, simulated_threads=n_threads)


def _remembered(function: Any) -> Any:
    """Cache a function of a study under the digest of its data."""
    return joblib.Memory(workloads.cache_folder(), verbose=0).cache(function, ignore=["study"])
