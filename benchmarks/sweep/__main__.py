"""Look for kinds of problem on which a default fit is slow: python -m benchmarks.sweep

Each seed is a random problem. Ours is fitted with default settings. Each of scikit-learn's solvers
then gets ever smaller values of tol, until it comes within 1e-4 of our objective or has used half
of our time. Every fit runs on one thread, in a forked process, and is timed by its CPU time.
"""

import argparse
import statistics
import time
import warnings
from collections import defaultdict
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from sklearn.callback import FitCallback
from threadpoolctl import threadpool_limits

from benchmarks import machine, tables
from benchmarks.running import Child, cpu_limit, timed
from benchmarks.sweep.problems import Problem

ALLOWED_EXCESS, TOO_SLOW = 1e-4, 3.0
PEERS_TOLS = 10.0 ** -np.arange(2, 11)
# A peer that needs more than this share of our time is not near TOO_SLOW, so it is stopped.
PEERS_SHARE = 0.5
# A fit this short is repeated, since the first one in a process pays for touching its memory.
_BRIEF_SECONDS = 0.2


class Run(NamedTuple):
    seconds: float
    objective: float
    has_warned: bool = False


class Outcome(NamedTuple):
    ours: Run
    peer: str  # the quickest that came close enough; empty if none did
    ratio: float  # our time over that peer's; 0 if there is none


class Deadline(FitCallback):
    """Stops each target's epochs after these seconds."""

    def __init__(self, seconds: float) -> None:
        self.seconds, self.began = seconds, 0.0

    def on_fit_task_begin(self, estimator: Any, context: Any) -> None:
        if context.task_name in ("fit", "target"):
            self.began = time.thread_time()

    def on_fit_task_end(self, estimator: Any, context: Any) -> bool:
        return time.thread_time() > self.began + self.seconds


def _fit(problem: Problem, model: Any, limit: float) -> Run:
    with warnings.catch_warnings(record=True) as caught, cpu_limit(limit):
        warnings.simplefilter("always")
        seconds, _ = timed(model.fit, problem.X, problem.y, problem.weights, clock=time.thread_time)
    return Run(seconds, problem.objective(model), bool(caught))


def run(problem: Problem, model: Any, limit: float) -> Run:
    """A fit that is not done within the limit has an infinite objective."""
    runs: list[Run] = []
    with Child(problem, model, method="fork") as child, suppress(TimeoutError):
        while len(runs) < 3 and sum(each.seconds for each in runs) < _BRIEF_SECONDS:
            runs.append(child.call(_fit, limit + _BRIEF_SECONDS * (not runs) / 10))
    return min(runs, default=Run(limit, np.inf, True))


def compare(problem: Problem, limit: float) -> Outcome:
    ours = run(problem, problem.ours(), limit)
    if not np.isfinite(ours.objective):
        # A peer need then only match what ours had reached by about that time.
        n_targets = problem.n_classes if problem.is_one_vs_rest else 1
        stopped = problem.ours().set_callbacks(Deadline(limit / n_targets))
        ours = ours._replace(objective=run(problem, stopped, 4 * limit).objective)
    ceiling, best, winner = (1 + ALLOWED_EXCESS) * ours.objective, PEERS_SHARE * ours.seconds, ""
    for name, model in problem.peers():
        for tol in PEERS_TOLS:
            theirs = run(problem, model.set_params(tol=tol), best)
            if theirs.seconds >= best:
                break
            if theirs.objective <= ceiling:
                best, winner = theirs.seconds, name
                break
    return Outcome(ours, winner, ours.seconds / best if winner else 0.0)


def summary(outcomes: dict[str, list[Outcome]]) -> str:
    header = "Model", "Fits", "Median seconds", "Over 5 s", "Warned or out of time"
    rows = [
        (
            name,
            len(each),
            f"{statistics.median(one.ours.seconds for one in each):.2g}",
            sum(one.ours.seconds > 5 for one in each),
            sum(one.ours.has_warned for one in each),
            sum(one.ratio > TOO_SLOW for one in each),
        )
        for name, each in sorted(outcomes.items())
    ]
    return tables.table([*header, f"Over {TOO_SLOW:g} times scikit-learn's time"], rows)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.sweep", description=__doc__)
    parser.add_argument("seeds", nargs="*", type=int, help="without any, those below --count")
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--limit", type=float, default=8, help="seconds for one of our fits")
    options, outcomes = parser.parse_args(arguments), defaultdict(list)
    print(f"{machine.describe()}\n")
    header = "Seed", "Model", "Data", "Shape", "Classes", "C", "Weights", "Seconds", "Peer", "Ratio"
    print(tables.table(header), flush=True)
    with threadpool_limits(1):
        for seed in options.seeds or range(options.count):
            problem = Problem.drawn(seed)
            outcomes[problem.model].append(outcome := compare(problem, options.limit))
            ours, peer, ratio = outcome
            cells = (
                seed, problem.model, problem.kind, "{:,} x {:,}".format(*problem.X.shape),
                problem.n_classes, f"{problem.C:.0e}", "" if problem.weights is None else "yes",
                f"{ours.seconds:.2g}" + " (no certificate)" * ours.has_warned, peer,
                f"{ratio:.1f}" if peer else f"under {1 / PEERS_SHARE:g}",
            )  # fmt: skip
            print(tables.row(cells), flush=True)
    print(f"\n{summary(outcomes)}")


if __name__ == "__main__":
    main()
