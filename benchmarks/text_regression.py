"""Time Ridge and Lasso on text against their peers at equal accuracy.

    python -m benchmarks.text_regression imdb sentences --data FOLDER
    python -m benchmarks.text_regression path/to/file.svm

Every model must come within --target of the least mean objective, which a dual bound computed here
certifies. This package runs with the `tol` that guarantees as much. Each peer runs with the loosest
`tol` that happens to get there. Whole `fit` calls are then timed in turns.
"""

import argparse
import itertools
import math
import warnings
from dataclasses import dataclass
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model

import sklearn_asaga
from benchmarks import machine, tables, workloads
from benchmarks.running import Child, timed

OURS, SKLEARN, SKGLM = "sklearn-asaga", "scikit-learn", "skglm"
# The Cholesky and Gram solvers need a dense square matrix. On sparse data with an intercept, Ridge
# runs "sparse_cg" when it is asked for "sag".
PEERS = {
    "Ridge": [(SKLEARN, "sparse_cg"), (SKLEARN, "lsqr"), (SKGLM, "AndersonCD")],
    "Lasso": [(SKLEARN, "cyclic"), (SKLEARN, "random"), (SKGLM, "AndersonCD")],
}
TOLS = 10 ** -np.arange(0, 14, 0.5)


class Entrant(NamedTuple):
    library: str
    solver: str
    tol: float


@dataclass(frozen=True)
class Case:
    workload: str
    data: str | None
    model: str


@cache
def _problem(case: Case) -> tuple[Any, np.ndarray, float]:
    """X, y, and the weight of the summed objective's penalty."""
    X, y = workloads.load(case.workload, case.data)
    # The lasso's is a hundredth of the weakest penalty that keeps every coefficient at zero.
    alpha = 1.0 if case.model == "Ridge" else np.abs(X.T @ (y - y.mean())).max() / 100
    return X, y.astype(float), alpha


def _estimator(case: Case, entrant: Entrant) -> Any:
    _, y, alpha = _problem(case)
    options: dict[str, Any] = {"tol": entrant.tol, "max_iter": 10_000}
    if entrant.library == SKGLM:
        import skglm

        if case.model == "Lasso":
            return skglm.Lasso(alpha / len(y), **options)
        return skglm.ElasticNet(alpha / len(y), l1_ratio=0.0, **options)
    module = sklearn_asaga if entrant.library == OURS else linear_model
    is_selection = case.model == "Lasso" and module is linear_model
    options |= {"selection" if is_selection else "solver": entrant.solver, "random_state": 0}
    return (
        module.Ridge(alpha, **options)
        if case.model == "Ridge"
        else module.Lasso(alpha / len(y), **options)
    )


def _fit(case: Case, entrant: Entrant) -> tuple[float, float, float]:
    """The seconds, the mean objective, and a lower bound on its minimum."""
    (X, y, alpha), l1 = _problem(case), case.model == "Lasso"
    with warnings.catch_warnings(action="ignore"):
        _estimator(case, entrant).fit(X[:50], y[:50])  # compilation is off the clock
        seconds, fitted = timed(_estimator(case, entrant).fit, X, y)
    coef = fitted.coef_
    residual = y - X @ coef - fitted.intercept_
    value = residual @ residual / 2 + alpha * (np.abs(coef).sum() if l1 else coef @ coef / 2)
    dual = residual - residual.mean()
    pull = X.T @ dual
    if l1:
        dual *= alpha / max(alpha, np.abs(pull).max())
    bound = dual @ y - dual @ dual / 2 - (0 if l1 else pull @ pull / (2 * alpha))
    return seconds, value / len(y), bound / len(y)


def race(case: Case, child: Child, options: argparse.Namespace) -> None:
    tol = options.target / (_problem(case)[1].var() / 2)
    least = child.call(_fit, case, Entrant(OURS, "auto", tol / 100))[2]
    entrants, late = [Entrant(OURS, "auto", tol)], []
    for library, solver in PEERS[case.model]:
        if library == SKGLM and not find_spec(SKGLM):
            continue
        trials = (Entrant(library, solver, tol) for tol in TOLS)
        try:
            entrants.append(next(
                each for each in trials
                if child.call(_fit, case, each, limit=options.limit)[1] <= least + options.target
            ))  # fmt: skip
        except (TimeoutError, StopIteration):
            late.append(Entrant(library, solver, math.nan))
    turns = [[child.call(_fit, case, each) for each in entrants] for _ in range(options.repeats)]
    medians = np.median(turns, axis=0)
    for entrant, (seconds, value, _) in zip(entrants, medians):
        figures = f"{entrant.tol:.1e}", f"{value - least:.1e}", f"{seconds:.3g}"
        who, ratio = " ".join(entrant[:2]), f"{seconds / medians[0, 0]:.1f}"
        print(tables.row([case.workload, case.model, who, *figures, ratio]), flush=True)
    for entrant in late:
        cells = " ".join(entrant[:2]), "", "", f"over {options.limit:g}", ""
        print(tables.row([case.workload, case.model, *cells]), flush=True)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("workloads", nargs="+", help="names in benchmarks/workloads.py, or LIBSVM files")
    add("--data", help="folder of the real data sets (default: $WORKLOADS_DATA)")
    add("--models", nargs="+", choices=PEERS, default=list(PEERS))
    add("--target", type=float, default=1e-5, help="of F - F* (1e-5)")
    add("--limit", type=float, default=30, help="seconds that a peer may take, with loading (30)")
    add("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    header = ["Data", "Model", "Solver", "tol", "F - F*", "Seconds", "Ratio"]
    print(f"{machine.describe()}\n\n{tables.table(header)}")
    with Child() as child:
        for workload, model in itertools.product(options.workloads, options.models):
            race(Case(workload, options.data, model), child, options)


if __name__ == "__main__":
    main()
