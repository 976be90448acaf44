"""Look for cliffs: sizes of a frame that cost over twice the time or memory of a larger one.

    python -m benchmarks.levels [--rows N] [--models NAME ...]

One sweep raises the levels of a category, and the other the number of categories.
"""

import argparse
import statistics
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import sklearn_asaga as ours
from benchmarks.running import timed

LEVELS = (10, 30, 100, 300, 1000, 3000, 10_000, 30_000, 100_000)
COLUMNS = (1, 3, 10, 30, 100, 300, 1000)
# A frame of many categories has fewer rows by this factor.
_WIDE_FRAME = 10
# A size is a cliff if it costs this many times what a larger one does.
_CLIFF = 2
MODELS: dict[str, Callable] = {
    "least squares, free": ours.LinearRegression,
    "least squares, penalised": ours.Ridge,
    "logistic, free": partial(ours.LogisticRegression, alpha=0),
    "logistic, penalised": ours.LogisticRegression,
    "Poisson, free": partial(ours.PoissonRegressor, alpha=0),
    "Poisson, penalised": partial(ours.PoissonRegressor, alpha=1e-4),
}


def problem(name: str, n_rows: int, levels: list[int]) -> tuple[pd.DataFrame, np.ndarray]:
    """A number, and a category for each count of levels."""
    rng = np.random.default_rng(0)
    columns = {"x": (x := rng.normal(size=n_rows))}
    scores = 0.3 * x
    for place, count in enumerate(levels):
        codes = rng.integers(count, size=n_rows)
        columns[f"c{place}"] = pd.Categorical.from_codes(codes, range(count))
        scores += rng.normal(0, 0.5 / len(levels) ** 0.5, count)[codes]
    if name.startswith("Poisson"):
        return pd.DataFrame(columns), rng.poisson(np.exp(scores))
    y = rng.logistic(scores)
    return pd.DataFrame(columns), y > 0 if name.startswith("logistic") else y


def cost(name: str, X: pd.DataFrame, y: np.ndarray, repeats: int) -> tuple[float, float]:
    """Seconds, and MiB at the peak."""
    tracemalloc.start()
    MODELS[name]().fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    seconds = [timed(MODELS[name]().fit, X, y)[0] for _ in range(repeats)]
    return statistics.median(seconds), peak / 2**20


def cliffs(costs: np.ndarray) -> np.ndarray:
    """Mark the rows, which are by rising size, that cost far more than a later one."""
    return costs > _CLIFF * np.minimum.accumulate(costs[::-1])[::-1]


def _shown(figure: float, is_cliff: bool) -> str:
    return f"**{figure:.3g}**" if is_cliff else f"{figure:.3g}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=300_000)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--levels", nargs="*", type=int, default=LEVELS)
    parser.add_argument("--columns", nargs="*", type=int, default=COLUMNS)
    options = parser.parse_args(arguments)
    warnings.filterwarnings("ignore", ".*have no optimum")  # rare levels have none
    sweeps = {
        "Levels": {count: (options.rows, [count, 20]) for count in options.levels},
        "Columns": {count: (options.rows // _WIDE_FRAME, [6] * count) for count in options.columns},
    }
    for title, shapes in ((title, shapes) for title, shapes in sweeps.items() if shapes):
        print(f"\n| {title}: seconds / MiB |", " | ".join(f"{size:,}" for size in shapes), "|")
        print("|---" * (1 + len(shapes)) + "|")
        for name in options.models:
            problems = (problem(name, *shape) for shape in shapes.values())
            costs = np.array([cost(name, *each, options.repeats) for each in problems])
            cells = (" / ".join(map(_shown, *pair)) for pair in zip(costs, cliffs(costs)))
            print(f"| {name} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
