"""Time SAGA's two engines beside each other: python -m benchmarks.engines [WORKLOAD ...]

Times are medians of alternating repeats and need a quiet machine.
"""

import argparse
from functools import partial
from itertools import product
from pathlib import Path

import joblib

from benchmarks import machine
from benchmarks.scaling import in_turns
from benchmarks.tables import table
from benchmarks.workloads import available, load
from sklearn_asaga import LogisticRegression

STANDARD = ("imdb", "sentences", "flights", "rcv1-shaped")
ENGINES = ("asaga", "sync-saga")
L1_RATIOS = {"L2": 0.0, "L1": 1.0}


def report(names: list[str], data: str | None, threads: int, repeats: int) -> str:
    rows = []
    for name in names:
        X, y = load(name, data)
        for penalty, n_jobs in product(L1_RATIOS, sorted({1, threads})):
            shared = {"l1_ratio": L1_RATIOS[penalty], "n_jobs": n_jobs, "random_state": 0}
            models = {engine: LogisticRegression(solver=engine, **shared) for engine in ENGINES}
            fits = {engine: partial(model.fit, X, y) for engine, model in models.items()}
            seconds = in_turns(fits, repeats)
            cells = [_cell(seconds[engine], models[engine]) for engine in ENGINES]
            ratio = seconds["asaga"] / seconds["sync-saga"]
            rows.append([Path(name).name, penalty, n_jobs, *cells, f"{ratio:.2f}"])
    header = ["Workload", "Penalty", "Threads", *(f"{engine} (s)" for engine in ENGINES), "Ratio"]
    return table(header, rows)


def _cell(seconds: float, model: LogisticRegression) -> str:
    ending = "" if model.solver_ == model.solver else f", ended by {model.solver_}"
    return f"{seconds:.3g} ({model.n_iter_.max()}{ending})"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.engines", description=__doc__)
    parser.add_argument("workloads", nargs="*", help="names of sparse workloads, or LIBSVM files")
    parser.add_argument("--data", help="folder of the real data sets (default: $WORKLOADS_DATA)")
    parser.add_argument("--threads", type=int, default=joblib.cpu_count())
    parser.add_argument("--repeats", type=int, default=5)
    args = parser.parse_args(argv)
    names = args.workloads or available(STANDARD, args.data)
    print(machine.describe(), end="\n\n", flush=True)
    print(report(names, args.data, args.threads, args.repeats))


if __name__ == "__main__":
    main()
