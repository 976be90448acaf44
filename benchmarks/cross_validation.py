"""Time cross-validation, Ridge and Lasso against their peers at equal accuracy.

    python -m benchmarks.cross_validation imdb sentences --data FOLDER
    python -m benchmarks.cross_validation path/to/file.svm

Every model, and each of the 10 on the first fold's path, must come within --target of the least
mean objective, which a dual bound computed here certifies. This package runs with the `tol` that
guarantees as much. Each peer runs with the loosest `tol` that happens to get there; a search finds
it on one thread, keeps it on disk, and tolerates a busy machine. Whole `fit` calls of each
library's quickest solvers are then timed in turns, which needs a quiet one.
"""

import argparse
import itertools
import math
import signal
import statistics
import time
import warnings
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from importlib.util import find_spec
from typing import Any

import joblib
import numpy as np
from joblib.externals.loky import ProcessPoolExecutor
from joblib.externals.loky.process_executor import TerminatedWorkerError
from scipy.special import entr
from sklearn import linear_model
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from threadpoolctl import threadpool_limits

import sklearn_asaga
from benchmarks import machine, tables
from benchmarks.objective import lower_bound, objective
from benchmarks.workloads import cache_folder, load, zipf

OURS, GRID, SKLEARN, SKGLM = "sklearn-asaga", "GridSearchCV", "scikit-learn", "skglm"
CV, RIDGE, LASSO = "LogisticRegressionCV", "Ridge", "Lasso"
N_ALPHAS, N_FOLDS = 10, 5
# Likely winners first, since each later solver is only given the best time so far. liblinear
# penalises the intercept, and the Cholesky and Gram solvers need a dense square matrix. On sparse
# data with an intercept, Ridge runs "sparse_cg" when it is asked for "sag".
PEERS = {
    CV: {SKLEARN: ["newton-cg", "lbfgs", "sag", "saga"]},
    RIDGE: {SKLEARN: ["sparse_cg", "lsqr"], SKGLM: ["AndersonCD"]},
    LASSO: {SKLEARN: ["cyclic", "random"], SKGLM: ["AndersonCD"]},
}
# Shorter CPU times vary too much on a busy machine to rule a solver out.
NOISY_SECONDS = 5

memory = joblib.Memory(cache_folder() / "cross_validation", verbose=0)


@dataclass(frozen=True)
class Case:
    workload: str
    data: str | None
    model: str
    grid: tuple[float, float]

    def problem(self) -> tuple[Any, np.ndarray, np.ndarray, list]:
        """Return X, y, the weights of the summed objective's penalty, and the folds."""
        X, y, folds = _load(self.workload, self.data)
        if self.model == CV:
            return X, y, np.geomspace(*self.grid, N_ALPHAS), folds
        # The lasso's is a hundredth of the weakest penalty that keeps every coefficient at zero.
        alpha = 1.0 if self.model == RIDGE else np.abs(X.T @ (y - y.mean())).max() / 100
        return X, y.astype(float), np.array([alpha]), folds


@dataclass(frozen=True)
class Entrant:
    library: str
    solver: str
    tol: float


@cache
def _load(workload: str, data: str | None) -> tuple[Any, np.ndarray, list]:
    X, y = load(workload, data)
    if y.max() != 1:
        raise ValueError(f"{workload} must have two classes.")
    return X, y, list(StratifiedKFold(N_FOLDS).split(X, y))


def _estimator(model: str, entrant: Entrant, alphas: Any, folds: Any, n: int, threads: int) -> Any:
    """The entrant's estimator for a problem of n rows. One fold alone is not refitted."""
    options: dict[str, Any] = {"tol": entrant.tol, "max_iter": 10_000}
    if entrant.library == SKGLM:
        import skglm

        if model == LASSO:
            return skglm.Lasso(alphas[0] / n, **options)
        return skglm.ElasticNet(alphas[0] / n, l1_ratio=0.0, **options)

    options["random_state"] = 0
    if entrant.library == GRID:
        single = sklearn_asaga.LogisticRegression(**options)
        return GridSearchCV(single, {"alpha": alphas}, cv=folds, n_jobs=threads)
    module = sklearn_asaga if entrant.library == OURS else linear_model
    if entrant.library == OURS or model == CV:
        options["n_jobs"] = threads
    options["selection" if model == LASSO and module is linear_model else "solver"] = entrant.solver
    if model == CV:
        options |= {"cv": folds, "refit": len(folds) > 1, "use_legacy_attributes": False}
        return module.LogisticRegressionCV(Cs=1 / alphas, scoring="accuracy", **options)
    if model == RIDGE:
        return module.Ridge(alphas[0], **options)
    return module.Lasso(alphas[0] / n, **options)


def _squares(X: Any, y: np.ndarray, fitted: Any, alpha: float, l1: bool) -> tuple[float, float]:
    """The mean objective of a least-squares model, and a lower bound on its minimum."""
    coef = fitted.coef_
    residual = y - X @ coef - fitted.intercept_
    value = residual @ residual / 2 + alpha * (np.abs(coef).sum() if l1 else coef @ coef / 2)
    dual = residual - residual.mean()
    pull = X.T @ dual
    if l1:
        dual *= alpha / max(alpha, np.abs(pull).max())
    bound = dual @ y - dual @ dual / 2 - (0 if l1 else pull @ pull / (2 * alpha))
    return value / len(y), bound / len(y)


def _judge(case: Case, fitted: Any, bound: bool) -> list[float]:
    """The mean objective of each model, or the lower bound that it gives."""
    X, y, alphas, folds = case.problem()
    if case.model != CV:
        return [_squares(X, y, fitted, alphas[0], case.model == LASSO)[bound]]
    if isinstance(fitted, GridSearchCV):
        return []  # it keeps no fold's models; its `tol` is the one that certifies the target
    X, y, measure = X[folds[0][0]], y[folds[0][0]], lower_bound if bound else objective
    path = zip(fitted.coefs_paths_[0, 0], alphas)
    return [measure(X, y, row[:, :-1], row[:, -1], alpha, False) for row, alpha in path]


def _warm_up(case: Case, entrant: Entrant, threads: int) -> None:
    """Pay for loading, just-in-time compilation and joblib's processes off the clock."""
    warnings.simplefilter("ignore")
    X, y = zipf(200, 20, 5)
    X = X.toarray() if isinstance(case.problem()[0], np.ndarray) else X
    folds = list(StratifiedKFold(2).split(X, y))
    _estimator(case.model, entrant, np.array([0.1]), folds, 200, threads).fit(X, y.astype(float))


def _fit(case: Case, entrant: Entrant, threads: int) -> tuple[float, list[float]]:
    X, y, alphas, folds = case.problem()
    estimator = _estimator(case.model, entrant, alphas, folds, len(y), threads)
    with threadpool_limits(threads):
        start = time.perf_counter()
        estimator.fit(X, y)
        seconds = time.perf_counter() - start
    return seconds, _judge(case, estimator, bound=False)


def _trial(case: Case, entrant: Entrant, limit: float, bound: bool) -> tuple[float, list[float]]:
    """Fit one fold on one thread; SIGPROF ends this process after `limit` seconds of CPU time."""
    _warm_up(case, entrant, 1)
    X, y, alphas, folds = case.problem()
    estimator = _estimator(case.model, entrant, alphas, folds[:1], len(y), 1)
    with threadpool_limits(1):
        signal.setitimer(signal.ITIMER_PROF, limit)
        start = time.process_time()
        estimator.fit(X, y)
        signal.setitimer(signal.ITIMER_PROF, 0)
    return time.process_time() - start, _judge(case, estimator, bound)


class Workers:
    """One process per library, so that none shares a thread pool and any can be given up."""

    def __init__(self) -> None:
        self._pools: dict[str, Any] = defaultdict(lambda: ProcessPoolExecutor(1))

    def call(self, library: str, *call: Any, limit: float | None = None) -> Any:
        """Return the call's result, or None if it ran out of time."""
        try:
            return self._pools[library].submit(*call).result(limit)
        except (TimeoutError, TerminatedWorkerError) as error:
            self._pools.pop(library).shutdown(kill_workers=True)
            if isinstance(error, TerminatedWorkerError) and "SIGPROF" not in str(error):
                raise
            return None

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, error: type | None, *details: object) -> None:
        for pool in self._pools.values():
            pool.shutdown(kill_workers=error is not None)


@memory.cache(ignore=["case", "workers"])
def _bounds(problem_hash: str, case: Case, target: float, workers: Workers) -> list[float]:
    return workers.call(OURS, _trial, case, Entrant(OURS, "auto", target / 100), 0, True)[1]


# The goals identify the problem, wherever its data was read from.
@memory.cache(ignore=["case", "workers"])
def _loosest_tol(
    case: Case, library: str, version: str, solver: str, goals: Any, limit: float, workers: Workers
) -> tuple[float, float] | None:
    """Return the CPU seconds and `tol` at which a peer just meets `goals`, if it does in time."""

    @cache
    def attempt(half_decades: int) -> tuple[float, float] | bool | None:
        """The answer if this `tol` is tight enough, False if not, None if time ran out."""
        entrant = Entrant(library, solver, 10 ** (-half_decades / 2))
        outcome = workers.call(library, _trial, case, entrant, limit, False)
        name = f"  {library} {solver}, tol={entrant.tol:.1e}"
        if outcome is None:
            print(f"{name}: over {limit:.3g} s", flush=True)
            return None
        seconds, values = outcome
        print(f"{name}: {seconds:.3g} s, {max(values - goals):+.1e} from the target", flush=True)
        return bool((values <= goals).all()) and (seconds, entrant.tol)

    # Walk from a first guess to the loosest `tol` that is not known to be too loose.
    step = 12 if solver in ("newton-cg", "lbfgs") else 4
    while step > 0 and attempt(step) is not False and attempt(step - 1) is not False:
        step -= 1
    while step < 28 and attempt(step) is False:
        step += 1
    return attempt(step) or None


def find_entrants(case: Case, args: argparse.Namespace, workers: Workers) -> tuple[list, Any]:
    """Return who is timed, this package first, and the lower bounds on the objectives."""
    X, y, alphas, _ = case.problem()
    problem_hash = joblib.hash((case.model, X.shape, X.sum(), y, alphas))
    bounds = np.array(_bounds(problem_hash, case, args.target, workers))
    null_objective = entr([y.mean(), 1 - y.mean()]).sum() if case.model == CV else y.var() / 2
    tol = args.target / null_objective
    entrants = [
        Entrant(each, "auto", tol) for each in ([OURS, GRID] if case.model == CV else [OURS])
    ]
    allowed = args.limit
    for library, solvers in PEERS[case.model].items():
        if library == SKGLM and not find_spec(SKGLM):
            continue
        version, goals = metadata.version(library), bounds + args.target
        costs: dict[Entrant, float] = {}
        for solver in solvers:
            limit = min(allowed, max(min(costs.values(), default=math.inf), NOISY_SECONDS))
            if found := _loosest_tol(case, library, version, solver, goals, limit, workers):
                costs[Entrant(library, solver, found[1])] = found[0]
        close = [each for each, cost in costs.items() if cost <= 1.5 * min(costs.values())]
        entrants += close or [Entrant(library, f"needs over {allowed:.0f} s of CPU", math.nan)]
        # A library far behind an earlier one cannot be the one to beat.
        allowed = min(allowed, max(4 * min(costs.values(), default=math.inf), NOISY_SECONDS))
    return entrants, bounds


def time_in_turns(
    case: Case, entrants: list[Entrant], bounds: Any, args: argparse.Namespace, workers: Workers
) -> None:
    times: dict[Entrant, list[float]] = {each: [] for each in entrants if not math.isnan(each.tol)}
    excess: dict[Entrant, str] = {}
    for entrant in times:
        workers.call(entrant.library, _warm_up, case, entrant, args.threads)
    start = time.perf_counter()
    for _ in range(args.repeats):
        for entrant in [each for each in times if math.inf not in times[each]]:
            limit = None if entrant.library == OURS else args.limit
            outcome = workers.call(entrant.library, _fit, case, entrant, args.threads, limit=limit)
            times[entrant].append(outcome[0] if outcome else math.inf)
            if outcome and outcome[1]:
                excess[entrant] = f"{max(outcome[1] - bounds):.1e}"
        if time.perf_counter() - start > args.seconds:
            break

    ours = statistics.median(times[entrants[0]])
    for entrant in entrants:
        runs, figures = times.get(entrant, []), ["", ""]
        if runs:
            seconds = statistics.median(runs)
            over, seconds = ("over ", args.limit) if math.isinf(seconds) else ("", seconds)
            figures = [f"{over}{seconds:.3g}", f"{over}{seconds / ours:.2f}"]
        who = f"{entrant.library} {entrant.solver}"
        cells = [
            who,
            f"{entrant.tol:.1e}" if runs else "",
            excess.get(entrant, ""),
            len(runs),
            *figures,
        ]
        print(tables.row([case.workload, case.model, *cells]), flush=True)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        "python -m benchmarks.cross_validation",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("workloads", nargs="+", help="names in benchmarks/workloads.py, or LIBSVM files")
    add("--data", help="folder of the real data sets (default: $WORKLOADS_DATA)")
    add("--models", nargs="+", choices=PEERS, default=list(PEERS))
    add("--alphas", nargs=2, type=float, default=(100.0, 0.01), help="the grid's ends (100 0.01)")
    add("--target", type=float, default=1e-5, help="of F - F* (1e-5)")
    add("--threads", type=int, default=joblib.cpu_count())
    add("--limit", type=float, default=60, help="seconds that a peer's fit may take (60)")
    add("--repeats", type=int, default=5)
    add("--seconds", type=float, default=5, help="repeat no case that has taken this long (5)")
    add("--search-only", action="store_true", help="leave the timing for a quiet moment")
    args = parser.parse_args(argv)

    with Workers() as workers:
        heats = []
        for workload, model in itertools.product(args.workloads, args.models):
            case = Case(workload, args.data, model, tuple(sorted(args.alphas, reverse=True)))
            print(f"Searching {workload}, {model}", flush=True)
            heats.append((case, *find_entrants(case, args, workers)))
        if not args.search_only:
            header = ["Data", "Model", "Solver", "tol", "F - F*", "Runs", "Seconds", "Ratio"]
            print(f"\n{machine.describe()}\n\n{tables.table(header)}")
            for heat in heats:
                time_in_turns(*heat, args, workers)


if __name__ == "__main__":
    # Through the module's own name, so that workers and the cache see importable functions.
    from benchmarks import cross_validation

    cross_validation.main()
