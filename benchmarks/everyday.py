"""Time everyday fits with default settings against scikit-learn's best solver for each.

    python -m benchmarks.everyday [PATTERN] [--jobs 2]

The data is generated, or comes with scikit-learn. A peer whose objective is more than 1e-4 of the
intercept-only one above the lowest seen gets a tighter `tol` until it is not. scikit-learn's
cross-validating estimators and `LinearSVC` are compared on time alone. Whole `fit` calls are timed
in turns, and a ratio of medians above 1 is a win. With celer or skglm installed, their lasso paths
are raced too, to that accuracy at the weakest penalty.
"""

import argparse
import re
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.signal import lfilter
from scipy.special import logsumexp
from sklearn import datasets, linear_model, svm
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.preprocessing import PolynomialFeatures, normalize, scale

import sklearn_asaga
from benchmarks import machine, tables
from benchmarks.running import Child, CrashError, timed
from benchmarks.workloads import zipf

Data = tuple[Any, np.ndarray]
PATH_PEERS = "celer and skglm"
# The share of the intercept-only objective that a peer may be above the lowest.
ALLOWED_EXCESS = 1e-4
# BLAS's idle threads spin for about this many seconds, which the next fit should not pay for.
SETTLING = 0.15


def correlated(n: int, d: int, correlation: float) -> np.ndarray:
    """Columns of unit variance, each with this correlation to its neighbour."""
    noise = np.random.default_rng(0).standard_normal((n, d + 200))
    smooth = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise)
    return np.ascontiguousarray(scale(smooth[:, 200:]))


def mixed_table(n: int, n_numbers: int, n_levels: int) -> np.ndarray:
    """Numbers and one-hot categories of uneven sizes, standardised."""
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, 13) ** 1.5
    codes = rng.choice(12, (n_levels // 12, n), p=shares / shares.sum())
    return scale(np.hstack([correlated(n, n_numbers, 0.7), *np.eye(12)[codes]]))


def scores_of(X: Any, n_outputs: int, n_used: int) -> np.ndarray:
    rng = np.random.default_rng(1)
    coef = rng.standard_normal((X.shape[1], n_outputs))
    coef[rng.permutation(X.shape[1])[n_used:]] = 0
    return scale(X @ coef)


def with_targets(X: Any, n_used: int = 30, n_targets: int = 1, noise: float = 0.4) -> Data:
    y = scores_of(X, n_targets, n_used)
    y = y + noise * np.random.default_rng(2).standard_normal(y.shape)
    return X, y[:, 0] if n_targets == 1 else y


def with_classes(X: Any, n_classes: int = 2, n_used: int = 10**9) -> Data:
    scores = 3 * scores_of(X, n_classes, n_used)
    return X, (scores + np.random.default_rng(2).gumbel(size=scores.shape)).argmax(axis=1)


def embeddings(n: int, d: int, n_classes: int) -> Data:
    """Unit rows in float32, about their class's centre, with a spectrum that falls."""
    rng = np.random.default_rng(0)
    y = rng.integers(n_classes, size=n)
    X = (0.25 * rng.standard_normal((n_classes, d))[y] + rng.standard_normal((n, d))) + 0.3
    X = (X / np.arange(1, d + 1) ** 0.4) @ np.linalg.qr(rng.standard_normal((d, d)))[0]
    return normalize(X).astype(np.float32), y


def one_hot(n: int) -> sparse.csr_matrix:
    return sparse.csr_matrix(mixed_table(n, 1, 144)[:, 1:] > 0, dtype=float)


def polynomial() -> Data:
    return with_targets(scale(PolynomialFeatures(3).fit_transform(correlated(500, 10, 0.6))[:, 1:]))


DATA: dict[str, Callable[[], Data]] = {
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True),
    "wine": lambda: datasets.load_wine(return_X_y=True),
    "digits": lambda: datasets.load_digits(return_X_y=True),
    "small": lambda: with_classes(correlated(600, 30, 0.9)),
    "tall": lambda: with_targets(mixed_table(300_000, 12, 36)),
    "tall, 2 classes": lambda: with_classes(mixed_table(300_000, 12, 36)),
    "table": lambda: with_targets(mixed_table(3000, 40, 264), 100),
    "table, 2 classes": lambda: with_classes(mixed_table(8000, 300, 1200), 2, 300),
    "spectra": lambda: with_targets(correlated(250, 100, 0.9995), 5, noise=0.05),
    "polynomial": polynomial,
    "wide": lambda: with_targets(correlated(80, 7000, 0.5)),
    "wide, 2 classes": lambda: with_classes(correlated(150, 10_000, 0.9), 2, 50),
    "square": lambda: with_targets(correlated(1500, 2000, 0.6), 100),
    "500 targets": lambda: with_targets(correlated(2000, 100, 0.5), n_targets=500),
    "wide, 500 targets": lambda: with_targets(correlated(200, 3000, 0.5), n_targets=500),
    "embeddings": lambda: embeddings(15_000, 384, 20),
    "300 classes": lambda: embeddings(15_000, 100, 300),
    "images": lambda: with_classes(np.maximum(correlated(5000, 700, 0.9) - 0.5, 0) / 2, 10),
    "one-hot": lambda: with_classes(one_hot(30_000)),
    "text": lambda: zipf(20_000, 200_000, 100),
    "text, a target": lambda: with_targets(zipf(10_000, 30_000, 60)[0], 6000),
    "text, 300 classes": lambda: with_classes(zipf(10_000, 5000, 40)[0], 300),
}


class Case(NamedTuple):
    estimator: str
    data: str
    options: dict[str, Any] = {}
    peers: str = "scikit-learn"

    @property
    def name(self) -> str:
        settings = ", ".join(f"{name}={value}" for name, value in self.options.items())
        return f"{self.estimator}({settings})"


def _each(estimator: str, names: str, peers: str = "scikit-learn", **options: Any) -> list[Case]:
    return [Case(estimator, name, options, peers) for name in names.split("|")]


CASES = [
    *_each("Ridge", "diabetes|tall|table|spectra|wide|square|500 targets|wide, 500 targets"),
    *_each("Lasso", "diabetes|tall|table|wide|square", alpha=0.01),
    *_each("LassoCV", "diabetes|tall|table|spectra|wide"),
    *_each("ElasticNetCV", "polynomial"),
    *_each("LogisticRegression", "wine|digits|small|tall, 2 classes|table, 2 classes"),
    *_each("LogisticRegression", "wide, 2 classes|embeddings|images|300 classes"),
    *_each("LogisticRegression", "one-hot|text|text, 300 classes"),
    *_each("LogisticRegression", "table, 2 classes|wide, 2 classes|one-hot", l1_ratio=1, C=0.1),
    *_each("LinearSVC", "small|wide, 2 classes|embeddings|one-hot|text"),
    *_each("LogisticRegressionCV", "small|one-hot|embeddings"),
    *_each("LogisticRegressionCV", "small|one-hot|embeddings|text", "GridSearchCV"),
    *_each("LassoCV", "table|wide|square|text, a target", PATH_PEERS, eps=0.01),
]


@cache
def load(name: str) -> Data:
    return DATA[name]()


def path_alphas(X: Any, y: np.ndarray, eps: float) -> np.ndarray:
    return np.geomspace(1, eps, 100) * np.abs(X.T @ (y - y.mean())).max() / len(y)


class PathSearch(BaseEstimator):
    """`LassoCV`'s work on another library's path. celer's own class fails on scikit-learn 1.9.

    `coef_` and `intercept_` are of the last fold at the weakest penalty, by which it is judged.
    """

    def __init__(self, library: str, eps: float, tol: float = 1e-4) -> None:
        self.library, self.eps, self.tol = library, eps, tol

    def path(self, X: Any, y: np.ndarray, alphas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        means = np.asarray(X.mean(axis=0)).ravel()
        if self.library == "skglm":
            import skglm

            X = X.tocsc() if sparse.issparse(X) else np.asfortranarray(X)
            coef = skglm.Lasso(tol=self.tol).path(X, y, alphas)[1]
            return coef[:-1], coef[-1]
        import celer

        centring = {"X_offset": means, "X_scale": np.ones(len(means))} if sparse.issparse(X) else {}
        X = X.tocsc() if centring else np.asfortranarray(X - means)
        coef = celer.celer_path(X, y - y.mean(), "lasso", alphas=alphas, tol=self.tol, **centring)[
            1
        ]
        return coef, y.mean() - means @ coef

    def fit(self, X: Any, y: np.ndarray) -> "PathSearch":
        alphas = path_alphas(X, y, self.eps)
        errors = np.zeros(len(alphas))
        for train, test in KFold().split(X):
            coef, intercept = self.path(X[train], y[train], alphas)
            self.coef_, self.intercept_ = coef[:, -1], intercept[-1]
            errors += np.mean((X[test] @ coef + intercept - y[test, None]) ** 2, axis=0)
        self.path(X, y, alphas[[errors.argmin()]])
        return self


def peers(case: Case, jobs: int | None) -> Iterator[tuple[str, Any]]:
    X, y = load(case.data)
    if case.peers == "GridSearchCV":
        grid = {"alpha": np.geomspace(1e4, 1e-4, 10)}
        yield case.peers, GridSearchCV(sklearn_asaga.LogisticRegression(), grid, n_jobs=jobs)
        return
    if case.peers == PATH_PEERS:
        libraries = filter(find_spec, ["celer", "skglm"])
        yield from ((library, PathSearch(library, **case.options)) for library in libraries)
        return
    their_class = getattr(svm if case.estimator == "LinearSVC" else linear_model, case.estimator)
    variants: dict[str, dict[str, Any]] = {"default": {}}
    if case.estimator.endswith("CV"):
        variants = {"default": {"n_jobs": jobs}}
    elif case.estimator == "Lasso" and X.shape[0] > X.shape[1]:
        variants["Gram"] = {"precompute": True}
    elif case.estimator == "LogisticRegression":
        is_small = X.shape[1] * (len(np.unique(y)) - 1) < 2000
        solvers = ["lbfgs", "newton-cg", *["newton-cholesky"] * is_small]
        solvers = ["liblinear", "saga"] if case.options.get("l1_ratio") else solvers
        variants = {solver: {"solver": solver} for solver in solvers}
    yield from ((name, their_class(**case.options, **own)) for name, own in variants.items())


def judged_problem(case: Case) -> tuple[Any, np.ndarray, float]:
    """The rows and the lasso's strength by which a fit is judged."""
    X, y = load(case.data)
    if case.estimator != "LassoCV":
        return X, y, case.options.get("alpha", 1.0)
    *_, (train, _) = KFold().split(X)
    return X[train], y[train], path_alphas(X, y, case.options["eps"])[-1]


def objective(case: Case, coef: np.ndarray, intercept: Any) -> float:
    (X, y, alpha), W = judged_problem(case), np.atleast_2d(coef).astype(float)
    scores = X @ W.T + intercept
    if case.estimator == "Ridge":
        return np.sum((scores - y.reshape(len(y), -1)) ** 2) + np.sum(W**2)
    if case.estimator.startswith("Lasso"):
        return np.mean((scores[:, 0] - y) ** 2) / 2 + alpha * np.abs(W).sum()
    scores = np.c_[np.zeros(len(y)), scores] if len(W) == 1 else scores
    loss = np.sum(logsumexp(scores, axis=1) - scores[np.arange(len(y)), y])
    penalty = np.abs(W).sum() if case.options.get("l1_ratio") else np.sum(W**2) / 2
    return loss + penalty / case.options.get("C", 1.0)


def null_objective(case: Case) -> float:
    X, y, _ = judged_problem(case)
    if case.estimator == "LogisticRegression":
        odds = np.log(np.bincount(y) / np.sum(y == 0))
        intercept = odds[1:] if len(odds) == 2 else odds
    else:
        intercept = np.atleast_1d(y.mean(axis=0))
    return objective(case, np.zeros((len(intercept), X.shape[1])), intercept)


def seconds_of(model: Any, data: Data, least: float = 0.05) -> float:
    """The median of as many fits as fill the `least` time."""
    time.sleep(SETTLING)
    times: list[float] = []
    while sum(times) < least:
        times.append(timed(model.fit, *data)[0])
    return statistics.median(times)


def _prepare(case: Case, model: Any) -> None:
    warnings.simplefilter("ignore")
    data = load(case.data)
    if isinstance(model, PathSearch):
        model.path(*data, path_alphas(*data, model.eps)[:2])  # skglm compiles itself


def _attempt(case: Case, model: Any, ceiling: float) -> tuple[float, bool, bool]:
    """Its time, whether it gets below the ceiling, and whether it runs out of iterations."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ConvergenceWarning)
        seconds = seconds_of(model, load(case.data))
    is_close = np.isinf(ceiling) or objective(case, model.coef_, model.intercept_) <= ceiling
    return seconds, is_close, bool(caught)


def qualify(case: Case, model: Any, ceiling: float, limit: float) -> tuple[float, Any] | None:
    """Its time and the settings that get below the ceiling, unless a fit exceeds the limit."""
    has_warned = False
    with Child(case) as child, suppress(TimeoutError, CrashError, ValueError):
        child.call(_prepare, model)
        for tol in (None, 1e-4, 3e-5, 1e-5, 1e-6, 1e-8):
            if tol == 1e-4 and not has_warned:
                continue  # That is the default, which fell short with iterations to spare.
            if tol:
                more = {"max_iter": 20_000} if hasattr(model, "max_iter") else {}
                model = clone(model).set_params(tol=tol, **more)
            seconds, is_close, has_warned = child.call(_attempt, model, ceiling, limit=limit)
            if is_close:
                return seconds, clone(model)
    return None


def race(case: Case, jobs: int | None, repeats: int, limit: float) -> tuple[list, float] | None:
    """A row of the table and its ratio; None if no peer is installed."""
    data, entrants = load(case.data), dict(peers(case, jobs))
    if not entrants:
        return None
    ours = getattr(sklearn_asaga, case.estimator)(**case.options, n_jobs=jobs).fit(*data)
    ceiling, judged = np.inf, ours
    if has_paths := case.peers == PATH_PEERS:
        X, y, alpha = judged_problem(case)
        judged = sklearn_asaga.Lasso(alpha).fit(X, y)
    if has_paths or case.estimator in ("Ridge", "Lasso", "LogisticRegression"):
        ceiling = objective(case, judged.coef_, judged.intercept_)
        ceiling += ALLOWED_EXCESS * null_objective(case)
    best, winner, rival = limit, f"none within {limit:g} s", None
    for name, model in entrants.items():
        # LIBLINEAR penalises the intercept, so its objective cannot be held to ours.
        own_ceiling = np.inf if name == "liblinear" else ceiling
        found = qualify(case, model, own_ceiling, min(limit, 2 * best) + 2 * SETTLING)
        if found and found[0] < best:
            winner, (best, rival) = name, found
    if isinstance(rival, PathSearch):
        rival.path(*data, path_alphas(*data, rival.eps)[:2])
    turns = [
        (seconds_of(ours, data), seconds_of(rival, data) if rival else limit)
        for _ in range(repeats)
    ]
    own, theirs = np.median(turns, axis=0)
    shape = "{:,} x {:,}".format(*data[0].shape)
    ratio = f"{'' if rival else 'over '}{theirs / own:.1f}"
    cells = case.name, case.data, shape, ours.solver_, f"{own:.2g}", winner, f"{theirs:.2g}", ratio
    return list(cells), theirs / own


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("pattern", nargs="?", default="", help="of 'Estimator(...) data peers'")
    parser.add_argument("--jobs", type=int, help="n_jobs; without it, the default")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--limit", type=float, default=30, help="seconds for a peer's fit")
    options = parser.parse_args(arguments)
    chosen = [c for c in CASES if re.search(options.pattern, f"{c.name} {c.data} {c.peers}")]
    if not chosen:
        parser.error(f"No case matches {options.pattern!r}.")
    print(f"{machine.describe()} n_jobs={options.jobs}.\n")
    print(tables.table(["Fit", "Data", "Shape", "solver_", "Seconds", "Peer", "Seconds", "Ratio"]))
    ratios = []
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module=r"sklearn\.|scipy|celer|skglm")
        for case in chosen:
            if outcome := race(case, options.jobs, options.repeats, options.limit):
                print(tables.row(outcome[0]), flush=True)
                ratios += [outcome[1]] * (case.peers == "scikit-learn")
    if ratios:
        mean = statistics.geometric_mean(ratios)
        print(
            f"\nAgainst scikit-learn: {mean:.1f} in the geometric mean, {min(ratios):.1f} at worst."
        )


if __name__ == "__main__":
    main()
