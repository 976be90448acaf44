"""Time `LinearRegression` and the ridge's relatives beside scikit-learn's, with default settings.

    python -m benchmarks.least_squares [PATTERN] [--jobs 2]

The data is generated. Whole `fit` calls are timed in turns; a ratio of medians above 1 is a win.
The last column compares the answers: the chosen penalties, or else the squared errors.
"""

import argparse
import re
from functools import cache
from typing import Any

import numpy as np
from sklearn import linear_model
from sklearn.preprocessing import OneHotEncoder

import sklearn_asaga
from benchmarks import everyday, machine, tables

GRID = np.logspace(-3, 5, 25)
CASES = [
    *(("LinearRegression", data, {}) for data in ("diabetes", "tall", "table", "wide")),
    ("LinearRegression", "500 targets", {}),
    ("LinearRegression", "fixed effects", {}),
    ("LinearRegression", "table", {"positive": True}),
    *(("RidgeCV", data, {}) for data in ("diabetes", "tall", "table", "wide", "500 targets")),
    ("RidgeCV", "table", {"cv": 5}),
    ("RidgeClassifier", "text, 300 classes", {}),
    ("RidgeClassifierCV", "embeddings", {}),
]


@cache
def load(name: str) -> everyday.Data:
    if name != "fixed effects":
        return everyday.load(name)
    rng = np.random.default_rng(0)
    codes = [(count * rng.random(300_000) ** 3).astype(int) for count in (20_000, 1000, 20)]
    return everyday.with_targets(OneHotEncoder().fit_transform(np.column_stack(codes)), 10**9)


def squared_error(model: Any, X: Any, y: np.ndarray) -> float:
    """With the penalty; and a little of the targets, so that perfect fits compare as equal."""
    predict = getattr(model, "decision_function", model.predict)
    targets = 2.0 * (y[:, None] == model.classes_) - 1 if hasattr(model, "classes_") else y
    penalty = getattr(model, "alpha", 0) * np.sum(model.coef_**2)
    return float(np.sum((predict(X) - targets) ** 2) + penalty + 1e-9 * np.sum(targets**2))


def race(name: str, data: str, options: dict[str, Any], jobs: int | None, repeats: int) -> list:
    X, y = load(data)
    given = options | ({"alphas": GRID} if name.endswith("CV") else {})
    ours = getattr(sklearn_asaga, name)(**given, n_jobs=jobs)
    theirs = getattr(linear_model, name)(**given)
    turns = [[everyday.seconds_of(each, (X, y)) for each in (ours, theirs)] for _ in range(repeats)]
    own, other = np.median(turns, axis=0)
    if name.endswith("CV"):
        answer = (
            "the same" if ours.alpha_ == theirs.alpha_ else f"{ours.alpha_:g}, {theirs.alpha_:g}"
        )
    else:
        answer = f"{squared_error(ours, X, y) / squared_error(theirs, X, y) - 1:+.0e}"
    fit, shape = everyday.Case(name, data, options).name, "{:,} x {:,}".format(*X.shape)
    return [
        fit,
        data,
        shape,
        ours.solver_,
        f"{own:.2g}",
        f"{other:.2g}",
        f"{other / own:.1f}",
        answer,
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pattern", nargs="?", default="", help="of 'Estimator data'")
    parser.add_argument("--jobs", type=int, help="n_jobs; without it, the default")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    chosen = [case for case in CASES if re.search(options.pattern, " ".join(case[:2]))]
    if not chosen:
        parser.error(f"No case matches {options.pattern!r}.")
    print(f"{machine.describe()} n_jobs={options.jobs}.\n")
    print(
        tables.table(
            ["Fit", "Data", "Shape", "solver_", "Seconds", "scikit-learn", "Ratio", "Answer"]
        )
    )
    for case in chosen:
        print(tables.row(race(*case, options.jobs, options.repeats)), flush=True)


if __name__ == "__main__":
    main()
