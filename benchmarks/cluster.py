"""Race `LogisticRegression` on a local Dask cluster against L-BFGS and dask-ml.

    python -m benchmarks.cluster [WORKLOAD ...] [--data FOLDER] [--output FILE]

Every figure is a whole `fit`, with an intercept and alpha=1, to F - F* <= 1e-5 on rows that lie on
the workers in their original order. dask-ml's best solver and budget are searched once and cached.
"""

import argparse
import json
import logging
import math
import signal
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from importlib import metadata, util
from itertools import pairwise
from pathlib import Path
from typing import Any
from unittest import mock

import dask
import dask.array as da
import joblib
import numpy as np
import psutil
from distributed import Client
from scipy import optimize, sparse

from benchmarks import machine, tables, workloads
from benchmarks.objective import objective
from sklearn_asaga import LogisticRegression
from sklearn_asaga._problem import certify
from sklearn_asaga._solvers import HISTORY, Result, many, solve

TARGET = 1e-5
MOST_ITERATIONS = 2048
OURS, PLAIN, SCALED = "sklearn-asaga", "L-BFGS", "scaled L-BFGS"


class Case:
    """A workload, and the mean objective that a fit must reach."""

    def __init__(self, name: str, data: str | None) -> None:
        self.name = Path(name).name
        self.X, self.y = workloads.load(name, data)
        if self.y.max() != 1:
            raise SystemExit(f"{name} does not have two classes, which dask-ml needs.")
        best = LogisticRegression(tol=1e-8, n_jobs=-1, random_state=0).fit(self.X, self.y)
        self.goal = self.value(best.coef_, best.intercept_) + TARGET

    def value(self, coef: np.ndarray, intercept: Any) -> float:
        return objective(self.X, self.y, np.atleast_2d(coef), np.atleast_1d(intercept), 1.0, False)


def chunked(values: Any, n_shards: int, client: Client | None = None, convert: Any = None) -> Any:
    """Consecutive rows in equal chunks, dealt out to the client's workers."""
    edges = np.linspace(0, values.shape[0], n_shards + 1).astype(int).tolist()
    chunks = [(convert or (lambda rows: rows))(values[a:b]) for a, b in pairwise(edges)]
    held = chunks
    if client is not None:
        workers = sorted(client.nthreads())
        held = [
            client.scatter([chunk], workers=[workers[index % len(workers)]], hash=False)[0]
            for index, chunk in enumerate(chunks)
        ]
    name = dask.delayed(len)(()).key
    graph = {(name, index, *[0] * (values.ndim - 1)): chunk for index, chunk in enumerate(held)}
    sizes = (tuple(np.diff(edges).tolist()), *((size,) for size in chunks[0].shape[1:]))
    return da.Array(graph, name, sizes, meta=chunks[0][:0])


@contextmanager
def time_limit(seconds: float, *, cpu: bool = False) -> Iterator[None]:
    def expire(*_: Any) -> None:
        raise TimeoutError

    timer = signal.ITIMER_PROF if cpu else signal.ITIMER_REAL
    signal.signal(signal.SIGPROF if cpu else signal.SIGALRM, expire)
    signal.setitimer(timer, seconds, 1.0)
    try:
        yield
    finally:
        signal.setitimer(timer, 0)


def lbfgs(problem: Any, *_: Any, goal: float, scaled: bool) -> Result:
    """SciPy's L-BFGS on our shards and kernels. It is told when it has arrived, for free."""
    seen = []
    curvature = problem.curvature.usual * problem.design.squares + problem.penalty.ridge
    scale = np.where(scaled & (curvature > 0), curvature, 1.0)[:, None] ** -0.5

    def evaluate(unknowns: np.ndarray) -> tuple[float, np.ndarray]:
        seen[:] = [here := certify(problem, scale * unknowns[:, None])]
        if here.value <= goal * problem.design.n_rows:
            raise StopIteration
        return here.value, (scale * here.slope).ravel()

    with suppress(StopIteration):
        start, options = (problem.null_point() / scale).ravel(), {"ftol": 0, "gtol": 0}
        optimize.minimize(evaluate, start, jac=True, method="L-BFGS-B", options=options)
    model = problem.to_model(seen[0].point)
    return Result(model, seen[0].value, math.nan, 0, "", 0, 1, np.empty(0, HISTORY), None)


@dataclass
class Run:
    seconds: float
    exchanges: int = 0
    megabytes: float = 0.0


def loopback_bytes() -> int:
    counters = psutil.net_io_counters(pernic=True)
    return sum(counter.bytes_sent for name, counter in counters.items() if name in ("lo", "lo0"))


@contextmanager
def as_the_loop(method: Callable) -> Iterator[list[Any]]:
    """Have `fit` call `method` with its objective and settings; collect the objectives."""
    objectives: list[Any] = []

    def solve_path(shards: Any, loss: Any, path: Any, settings: Any, *_: Any) -> Iterator[Result]:
        objectives.append(shards.objective(loss, *path))
        yield method(objectives[-1], settings)

    with mock.patch.object(many, "solve_around_zero_levels", solve_path):
        yield objectives


def run_on_shards(case: Case, X: Any, y: Any, method: Callable, max_iter: int = 1) -> Run:
    """Time our `fit` with `method` as its loop of rounds."""
    model = LogisticRegression(tol=0, max_iter=max_iter, n_jobs=-1, random_state=0)
    with as_the_loop(method) as objectives:
        sent, began = loopback_bytes(), time.perf_counter()
        model.fit(X, y)
        seconds, sent = time.perf_counter() - began, loopback_bytes() - sent
    if not case.value(model.coef_, model.intercept_) <= case.goal:
        raise RuntimeError(f"A fit on {case.name} ended short of the target.")
    return Run(seconds, objectives[0].engine.exchanges, sent / 1e6)


def rounds_needed(case: Case, X: Any, y: Any) -> int:
    def until_goal(shards: Any, settings: Any) -> Result:
        goal = case.goal * len(case.y)
        return solve(shards, settings, None, lambda now: now.objective <= goal)

    model = LogisticRegression(tol=0, max_iter=MOST_ITERATIONS, n_jobs=-1, random_state=0)
    with as_the_loop(until_goal):
        return int(model.fit(X, y).n_iter_[0])


def peer_rows(case: Case, n_shards: int, client: Client | None = None) -> Any:
    """dask-ml's input, with the column of ones that it cannot add to sparse rows itself."""
    ones = np.ones((len(case.y), 1))
    if not sparse.issparse(case.X):
        return chunked(np.hstack([case.X, ones]), n_shards, client)
    import sparse as pydata  # dask-ml's solvers fail on SciPy's matrices

    X = sparse.hstack([case.X, ones], format="csr")
    return chunked(X, n_shards, client, pydata.COO.from_scipy_sparse)


def fit_peer(X: Any, y: Any, solver: str, max_iter: int, callback: Any = None) -> np.ndarray:
    from dask_glm import algorithms
    from dask_ml.linear_model import LogisticRegression as Peer

    def minimise(*arguments: Any, iprint: int, **options: Any) -> Any:
        # dask-glm passes `iprint`, which SciPy no longer takes.
        return optimize.fmin_l_bfgs_b(*arguments, **options, factr=0, callback=callback)

    # Its default of scaling the columns would change the objective.
    options = {"normalize": False} | ({"abstol": 0, "reltol": 0} if solver == "admm" else {})
    model = Peer(
        solver=solver, max_iter=max_iter, tol=0, fit_intercept=False, solver_kwargs=options
    )
    with mock.patch.object(algorithms, "fmin_l_bfgs_b", minimise), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return np.asarray(model.fit(X, y).coef_)


def search_peer(case: Case, n_shards: int, limit: float) -> tuple[str, int]:
    """dask-ml's solver and max_iter that arrive in the least CPU time, in this process."""
    X, y = peer_rows(case, n_shards), chunked(case.y, n_shards)
    arrived: list[bool] = []

    def watch(coef: np.ndarray) -> None:
        arrived.append(case.value(coef[:-1], coef[-1]) <= case.goal)
        if arrived[-1]:
            raise StopIteration

    def attempt(solver: str, max_iter: int) -> tuple[bool, float]:
        began = time.process_time()
        with time_limit(limit, cpu=True):
            coef = fit_peer(X, y, solver, max_iter)
        seconds = time.process_time() - began
        return case.value(coef[:-1], coef[-1]) <= case.goal, seconds

    fit_peer(X, y, "lbfgs", 1)  # imports and compiles
    best, began = ("lbfgs", MOST_ITERATIONS), time.process_time()
    with suppress(TimeoutError), time_limit(limit, cpu=True):
        fit_peer(X, y, *best, watch)
        best, limit = ("lbfgs", len(arrived)), time.process_time() - began
    print(f"{case.name}: dask-ml {best}, watched for {len(arrived)} iterations", flush=True)
    others = ["newton", "gradient_descent"] if not sparse.issparse(case.X) else []
    for solver in [*others, "admm", "proximal_grad"]:
        with suppress(TimeoutError):
            # Bisect only if the most iterations that could win are enough.
            short, budget = 0, min(int(limit * 1.6 / attempt(solver, 2)[1]), MOST_ITERATIONS)
            enough = budget
            while budget > short:
                reached, seconds = attempt(solver, budget)
                short, enough = (short, budget) if reached else (budget, enough)
                if reached:
                    best, limit = (solver, budget), min(limit, 1.1 * seconds)
                budget = (short + enough) // 2
        print(f"{case.name}: after dask-ml's {solver} the best is {best}", flush=True)
    return best


def peer_budget(case: Case, n_shards: int, limit: float) -> tuple[str, int]:
    """Call it before a Client exists: dask-glm would scatter the search's models to its workers."""
    # A sparse matrix notes what SciPy has found out about it, which would change its hash.
    X = (case.X.data, case.X.indices, case.X.indptr) if sparse.issparse(case.X) else case.X
    key = joblib.hash((X, case.y, n_shards, limit, metadata.version("dask-ml")))
    path = workloads.cache_folder() / f"dask-ml-{key}.json"
    if not path.exists():
        with dask.config.set(scheduler="synchronous"):
            found = search_peer(case, n_shards, limit * joblib.cpu_count())
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(found))
    solver, max_iter = json.loads(path.read_text())
    return solver, max_iter


def run_peer(case: Case, X: Any, y: Any, budget: tuple[str, int], limit: float) -> Run:
    began = time.perf_counter()
    try:
        with time_limit(limit):
            coef = fit_peer(X, y, *budget)
    except TimeoutError:
        client = Client.current()
        for worker in client.nthreads():  # its tasks that had begun must not delay the next run
            client.submit(int, workers=[worker], pure=False).result()
        return Run(math.inf)
    seconds = time.perf_counter() - began
    # Sums in another order bend a long run's path a little; the peer gets the benefit of that.
    if not case.value(coef[:-1], coef[-1]) <= case.goal + TARGET:
        raise RuntimeError(f"dask-ml ended short of the target on {case.name}.")
    return Run(seconds)


def alternate(entrants: dict[str, Callable[[], Run]], repeats: int) -> dict[str, Run]:
    """Median runs. An entrant that has used ten seconds is not repeated."""
    runs: dict[str, list[Run]] = {name: [] for name in entrants}
    for _ in range(repeats):
        for name, run in entrants.items():
            if sum(done.seconds for done in runs[name]) < 10:
                runs[name].append(run())
    return {
        name: Run(
            statistics.median(run.seconds for run in done), done[0].exchanges, done[0].megabytes
        )
        for name, done in runs.items()
    }


def measure(
    case: Case, budget: tuple[str, int] | None, client: Client, args: argparse.Namespace
) -> tuple[list, list[list]]:
    """The case's row in the race, on the first number of shards, and its rows of traffic."""
    traffic, race = [], []
    for n_shards in args.shards:
        X, y = chunked(case.X, n_shards, client), chunked(case.y, n_shards, client)
        n_rounds, run = rounds_needed(case, X, y), partial(run_on_shards, case, X, y)
        entrants = {OURS: partial(run, solve, n_rounds)}
        if not race:
            for name in (PLAIN, SCALED):
                entrants[name] = partial(run, partial(lbfgs, goal=case.goal, scaled=name == SCALED))
            if budget:
                rows = peer_rows(case, n_shards, client)
                fit_peer(rows, y, budget[0], 1)  # imports and compiles on the workers
                entrants[budget[0]] = partial(run_peer, case, rows, y, budget, args.limit)
        runs = alternate(entrants, 1 if race else args.repeats)
        ours = runs.pop(OURS)
        traffic.append([case.name, OURS, n_shards, n_rounds, *_traffic_cells(ours)])
        if not race:
            race = [case.name, f"{ours.seconds:.2f} s"]
            race += [_race_cell(name, other, ours, args.limit) for name, other in runs.items()]
            race += ["not run"] * args.no_peer
            baselines = [
                [case.name, name, n_shards, "", *_traffic_cells(runs[name])]
                for name in (PLAIN, SCALED)
            ]
        print(tables.row(traffic[-1]), flush=True)
    print(tables.row(race), flush=True)
    return race, traffic + baselines


def _traffic_cells(run: Run) -> list:
    return [run.exchanges, f"{run.megabytes:.1f}", f"{run.seconds:.2f}"]


def _race_cell(name: str, run: Run, ours: Run, limit: float) -> str:
    seconds, over = (run.seconds, "") if run.seconds < math.inf else (limit, "over ")
    solver = "" if name in (PLAIN, SCALED) else f", {name}"
    return f"{over}{seconds:.2f} s ({over}{seconds / ours.seconds:.1f}x){solver}"


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("workloads", nargs="*", default=["sentences", "flights", "flights-dense"])
    parser.add_argument("--data", help="the folder of the workloads' files")
    parser.add_argument("--shards", type=int, nargs="+", default=[2, 8, 32])
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--limit", type=float, default=20, help="seconds for a fit of dask-ml")
    parser.add_argument("--no-peer", action="store_true", help="leave dask-ml out")
    parser.add_argument("--search-only", action="store_true", help="only cache dask-ml's budgets")
    parser.add_argument("--output", type=Path, help="a Markdown file for the tables")
    return parser


def main(argv: list[str] | None = None) -> None:
    args = _parser().parse_args(argv)
    if not args.no_peer and not util.find_spec("dask_ml"):
        raise SystemExit("dask-ml is not installed: install it, or pass --no-peer.")
    cases = [Case(name, args.data) for name in workloads.available(args.workloads, args.data)]
    budgets = [
        None if args.no_peer else peer_budget(case, args.shards[0], args.limit) for case in cases
    ]
    if args.search_only:
        return
    threads = max(1, joblib.cpu_count() // args.workers)
    with Client(
        n_workers=args.workers,
        threads_per_worker=threads,
        host="127.0.0.1",
        dashboard_address=None,
        silence_logs=logging.ERROR,
    ) as client:
        results = [measure(case, budget, client, args) for case, budget in zip(cases, budgets)]
    names = ["dask"] if args.no_peer else ["dask", "dask-ml"]
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in names)
    report = "\n\n".join(
        [
            f"{machine.describe()} {versions}; {args.workers} worker processes of {threads} "
            f"thread(s). The first table is for {args.shards[0]} shards.",
            tables.table(
                ["Workload", OURS, PLAIN, SCALED, "dask-ml"], [race for race, _ in results]
            ),
            tables.table(
                ["Workload", "Method", "Shards", "Rounds", "Exchanges", "MB sent", "Seconds"],
                [row for _, traffic in results for row in traffic],
            ),
        ]
    )
    print(report)
    if args.output:
        args.output.write_text(report + "\n")


if __name__ == "__main__":
    main()
