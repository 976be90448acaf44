"""Time fits of raw tables beside the same estimator on columns that were prepared beforehand.

    python -m benchmarks.raw_tables --data FOLDER

Each time is a median over turns. The last column is one call of `predict` on a single row.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks import machine, tables, workloads
from benchmarks.running import timed
from sklearn_asaga import LogisticRegression

ONE_ROW_REPEATS = 200


class Case(NamedTuple):
    name: str
    X: Any
    y: np.ndarray
    options: dict[str, Any]
    prepare: Callable[[Any], Any]  # gives what the same model needs without the options


def crosses(folder: str | None) -> Case:
    table = workloads.flights_table(workloads.data_folder(folder))
    terms = [tuple(each.split("*")) for each in workloads.FLIGHTS_CROSSES.split()]
    X = table[list(dict.fromkeys(name for term in terms for name in term))].astype("category")
    terms = [term for term in terms if len(term) > 1]

    def prepare(rows: pd.DataFrame) -> pd.DataFrame:
        made = {"*".join(term): rows.groupby(list(term)).ngroup() for term in terms}
        return rows.assign(**made).astype("category")

    y = (table.arr_delay > 15).to_numpy()
    return Case(f"flights, {len(terms)} crosses", X, y, {"interactions": terms}, prepare)


def numbers(n_rows: int, n_columns: int, has_gaps: bool) -> Case:
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_rows, n_columns))
    y = X @ rng.normal(size=n_columns) / n_columns**0.5 + rng.normal(size=n_rows) > 0
    X = (X + rng.normal(size=n_columns)) * rng.lognormal(0, 2, n_columns)
    X[:, ::5][rng.random(X[:, ::5].shape) < 0.1 * has_gaps] = np.nan
    steps = [StandardScaler(), *[SimpleImputer(add_indicator=True)] * has_gaps]
    name = f"{n_rows:,} x {n_columns} numbers{', with gaps' * has_gaps}"
    options = {"standardize": True, "handle_missing": "indicator"}
    return Case(name, X, y, options, make_pipeline(*steps).fit_transform)


def cases(folder: str | None) -> Iterator[Case]:
    yield crosses(folder)
    for shape in [(200_000, 50), (20_000, 500)]:
        yield from (numbers(*shape, has_gaps) for has_gaps in (False, True))


def race(case: Case, repeats: int) -> list[str]:
    model, turns = LogisticRegression(**case.options), []
    for _ in range(repeats):
        preparing, ready = timed(case.prepare, case.X)
        fitting, _ = timed(LogisticRegression().fit, ready, case.y)
        turns.append([timed(model.fit, case.X, case.y)[0], preparing, fitting])
    predict = partial(model.predict, case.X[:1])
    one_row = np.median([timed(predict)[0] for _ in range(ONE_ROW_REPEATS)])
    return [case.name, *(f"{each:.2g}" for each in (*np.median(turns, axis=0), 1000 * one_row))]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", help="the folder of the workloads' files")
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args(arguments)
    header = ["Table", "Raw fit (s)", "Preparing (s)", "Prepared fit (s)", "One row (ms)"]
    print(f"{machine.describe()}\n\n{tables.table(header)}")
    for case in cases(options.data):
        print(tables.row(race(case, options.repeats)), flush=True)


if __name__ == "__main__":
    main()
