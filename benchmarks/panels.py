"""Time a fit with fixed effects, and its table, beside `within`, which only removes the effects.

python -m benchmarks.panels [--rows N]
"""

import argparse
import statistics
from collections.abc import Callable

import numpy as np
import pandas as pd

from benchmarks.running import timed
from sklearn_asaga import LinearRegression
from sklearn_asaga.diagnostics import coefficient_table

SLOPES, EFFECTS = ["tenure", "training"], ["worker", "firm", "year"]
_YEARS = 10
_ROWS_PER_FIRM = 250
# The share of the years in which a worker changes firm, where moves are rare.
_MOVE_RATE = 0.1
# Such a move leads at most this many firms up or down the list.
_REACH = 5


def _anywhere(rng: np.random.Generator, shape: tuple[int, int], n_firms: int) -> np.ndarray:
    return rng.integers(n_firms, size=shape)


def _next_door(rng: np.random.Generator, shape: tuple[int, int], n_firms: int) -> np.ndarray:
    return rng.integers(n_firms, size=(shape[0], 1)) + np.arange(shape[1])


def _seldom(rng: np.random.Generator, shape: tuple[int, int], n_firms: int) -> np.ndarray:
    moves = rng.binomial(1, _MOVE_RATE, shape) * rng.integers(-_REACH, _REACH + 1, shape)
    return rng.integers(n_firms, size=(shape[0], 1)) + moves.cumsum(axis=1)


CAREERS: dict[str, Callable] = {
    "seldom, and not far": _seldom,
    "each year, to the next firm": _next_door,
    "each year, to any firm": _anywhere,
}


def panel(n_rows: int, career: Callable) -> tuple[pd.DataFrame, np.ndarray]:
    rng, shape = np.random.default_rng(0), (n_rows // _YEARS, _YEARS)
    n_firms, (worker, year) = n_rows // _ROWS_PER_FIRM, np.indices(shape)
    codes = [each.ravel() for each in (worker, career(rng, shape, n_firms) % n_firms, year)]
    effects = sum(rng.normal(size=each.max() + 1)[each] for each in codes)
    numbers = rng.normal(effects, size=(len(SLOPES), worker.size))
    frame = pd.DataFrame(dict(zip(SLOPES + EFFECTS, [*numbers, *codes])))
    return frame, rng.normal(numbers.sum(axis=0) + effects)


def _our_slopes(X: pd.DataFrame, y: np.ndarray) -> np.ndarray:
    model = LinearRegression(categorical_features=EFFECTS).fit(X, y)
    return coefficient_table(model, X, y, columns=SLOPES, clusters=X["worker"]).estimate


def main(arguments: list[str] | None = None) -> None:
    import within

    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=7)
    options = parser.parse_args(arguments)
    print("| Workers move | Fit and table (s) | `within` (s) | Ratio | Slopes differ by |")
    print("|---" * 5 + "|")
    for name, career in CAREERS.items():
        X, y = panel(options.rows, career)
        codes = np.asfortranarray(X[EFFECTS], np.uint32)
        numbers = np.asfortranarray(X[SLOPES].assign(y=y))
        runs = [
            (timed(_our_slopes, X, y), timed(within.solve_batch, codes, numbers))
            for _ in range(options.repeats)
        ]
        own, theirs = (statistics.median(seconds for seconds, _ in side) for side in zip(*runs))
        (_, slopes), (_, result) = runs[-1]
        rest = np.asarray(result.demeaned)
        error = np.abs(slopes - np.linalg.lstsq(rest[:, :-1], rest[:, -1])[0]).max()
        print(f"| {name} | {own:.2f} | {theirs:.2f} | {theirs / own:.2f} | {error:.0e} |")


if __name__ == "__main__":
    main()
