"""Time the search for a logistic regression's penalty, beside scikit-learn's and LIBLINEAR's.

    python -m benchmarks.searches imdb sentences flights --data FOLDER

Each library runs its own search in five folds, on all cores, and then fits its choice to all rows.
All keep their default grids and tolerances, at which the peers stop further from the optimum.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import cache, partial
from importlib.util import find_spec
from io import StringIO
from typing import Any

import joblib
import numpy as np
from joblib.externals.loky import get_reusable_executor
from sklearn import linear_model
from sklearn.model_selection import StratifiedKFold

import sklearn_asaga
from benchmarks import machine, tables, workloads
from benchmarks.objective import objective
from benchmarks.running import Child, timed

# The chosen C, the coefficients and the intercept.
Choice = tuple[float, np.ndarray, np.ndarray]
_load = cache(workloads.load)


def _search(module: Any, X: Any, y: np.ndarray, **options: Any) -> Choice:
    folds = StratifiedKFold(shuffle=True, random_state=0)  # LIBLINEAR shuffles too
    search = module.LogisticRegressionCV(
        cv=folds, scoring="neg_log_loss", l1_ratios=[0], use_legacy_attributes=False, **options
    ).fit(X, y)
    return float(search.C_), search.coef_, search.intercept_


def _liblinear(X: Any, y: np.ndarray) -> Choice:
    from liblinear.liblinearutil import parameter, problem, train

    rows, flags = problem(y, X), f"-q -s 0 -B 1 -R -m {joblib.cpu_count()}"
    with redirect_stdout(StringIO()):
        C = train(rows, parameter(f"{flags} -C"))[0]
    model = train(rows, parameter(f"{flags} -c {C}"))
    weights = np.ctypeslib.as_array(model.w, (X.shape[1] + 1,)) * (2 * model.get_labels()[0] - 1)
    return C, weights[None, :-1], weights[-1:]


SEARCHES: dict[str, Callable[[Any, np.ndarray], Choice]] = {
    "sklearn-asaga": partial(_search, sklearn_asaga),
    "scikit-learn lbfgs": partial(_search, linear_model, n_jobs=-1),
    "scikit-learn newton-cg": partial(_search, linear_model, n_jobs=-1, solver="newton-cg"),
    "LIBLINEAR -C": _liblinear,
}


def _run(name: str, workload: str, data: str | None) -> tuple[float, float, float]:
    """The seconds, the chosen C, and how far the final model's objective is above its minimum."""
    X, y = _load(workload, data)
    if y.max() != 1:
        raise ValueError(f"{workload} must have two classes.")
    with warnings.catch_warnings(action="ignore"):
        SEARCHES[name](*workloads.zipf(200, 20, 5))  # joblib's processes start off the clock
        seconds, (C, *model) = timed(SEARCHES[name], X, y)
    get_reusable_executor(reuse=True).shutdown()
    best = sklearn_asaga.LogisticRegression(C=C, tol=1e-9).fit(X, y)
    found, least = (
        objective(X, y, *each, 1 / C, False) for each in (model, (best.coef_, best.intercept_))
    )
    return seconds, C, found - least


def race(workload: str, options: argparse.Namespace) -> list[list[str]]:
    names = [name for name in SEARCHES if "LIBLINEAR" not in name or find_spec("liblinear")]
    turns: dict[str, list] = {name: [] for name in names}
    for _ in range(options.repeats):
        for name in names[:]:
            with Child() as child:
                try:
                    turns[name].append(
                        child.call(_run, name, workload, options.data, limit=options.limit)
                    )
                except TimeoutError:
                    names.remove(name)
    rows, ours = [], math.nan
    for name, runs in turns.items():
        if name not in names:
            rows.append([workload, name, f"over {options.limit:g}", "", "", ""])
            continue
        seconds, C, excess = np.median(runs, axis=0)
        ours = ours if rows else seconds
        rows.append(
            [workload, name, f"{seconds:.3g}", f"{seconds / ours:.1f}", f"{C:.3g}", f"{excess:.0e}"]
        )
    return rows


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="+", help="sparse ones, or LIBSVM files")
    parser.add_argument("--data", help="the folder of the workloads' files")
    parser.add_argument("--limit", type=float, default=120, help="seconds, with loading (120)")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    header = ["Data", "Search", "Seconds", "Ratio", "Chosen C", "Final F - F*"]
    print(f"{machine.describe()}\n\n{tables.table(header)}")
    for workload in options.workloads:
        print("\n".join(map(tables.row, race(workload, options))), flush=True)


if __name__ == "__main__":
    main()
