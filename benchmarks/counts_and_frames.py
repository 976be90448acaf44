"""Time Poisson, gamma and Tweedie fits, and fits of data frames, beside scikit-learn and glum.

    python -m benchmarks.counts_and_frames [PATTERN] --data FOLDER

Ours has default settings. Each peer gets its quickest solver, at the loosest `tol` that brings its
objective within 1e-4 of the optimum. A frame goes to scikit-learn through OneHotEncoder, on the
clock. Whole `fit` calls are timed in turns, each library in a process of its own.
"""

import argparse
import re
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from importlib.util import find_spec
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import fmin_l_bfgs_b
from sklearn import linear_model
from sklearn.metrics import log_loss, mean_tweedie_deviance
from sklearn.preprocessing import OneHotEncoder

import sklearn_asaga
from benchmarks import machine, tables, workloads
from benchmarks.running import Child, timed

ACCURACY = 1e-4
TOLS = 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8
# Beyond this many columns, a peer's matrix of columns x columns cannot be formed in time.
MOST_FOR_NEWTON = 2000


class Data(NamedTuple):
    X: Any
    y: np.ndarray
    exposure: np.ndarray | None = None


class Case(NamedTuple):
    data: str
    power: float | None  # None is a logistic regression
    alpha: float = 1.0

    @property
    def name(self) -> str:
        names = {None: "logistic", 1: "Poisson", 2: "gamma"}
        return f"{names.get(self.power, f'Tweedie {self.power}')}, alpha={self.alpha:g}"


class Entrant(NamedTuple):
    library: str
    solver: str = "auto"
    tol: float = 1e-4


def policies(n_rows: int = 300_000) -> Data:
    """Generated claim counts, of policies in many districts and with many models of car."""
    rng = np.random.default_rng(0)
    levels = {"district": 8000, "model": 2500, "job": 300, "age": 70, "cover": 4}
    codes = {name: (size * rng.random(n_rows) ** 2).astype(int) for name, size in levels.items()}
    risk = sum(rng.normal(0, 0.25, size)[codes[name]] for name, size in levels.items())
    years = rng.uniform(0.05, 1, n_rows)
    claims = rng.poisson(0.3 * years * np.exp(risk))
    return Data(pd.DataFrame(codes).astype("category"), claims.astype(float), years)


def _encoded(data: Data) -> Data:
    return data._replace(X=OneHotEncoder().fit_transform(data.X))


def _flights(name: str, target: Callable[[pd.DataFrame], Any], folder: str | None) -> Data:
    table = workloads.flights_table(workloads.data_folder(folder))
    if name == "frame":
        X = workloads.crossed(table, workloads.FLIGHTS_CROSSES).astype("category")
    else:
        X = workloads.load(name, folder)[0]
    return Data(X, target(table).to_numpy(float))


def _exclamations(folder: str | None) -> Data:
    text = workloads.read_table(workloads.data_folder(folder), "imdb").text
    return Data(workloads.load("imdb", folder)[0], text.str.count("!").to_numpy(float))


def _minutes_late(table: pd.DataFrame) -> pd.Series:
    return table.arr_delay.clip(0)


DATA: dict[str, Callable[[str | None], Data]] = {
    "policies": lambda _: _encoded(policies()),
    "imdb: exclamation marks": _exclamations,
    "flights: minutes late": lambda at: _flights("flights", _minutes_late, at),
    "flights-dense: minutes late": lambda at: _flights("flights-dense", _minutes_late, at),
    "flights: time in the air": lambda at: _flights("flights", lambda t: t.air_time, at),
    "policies, as a frame": lambda _: policies(),
    "flights, as a frame": lambda at: _flights("frame", lambda t: t.arr_delay > 15, at),
}
CASES = [
    Case("policies", 1, 1e-5),
    Case("imdb: exclamation marks", 1, 1e-4),
    Case("flights: minutes late", 1.5, 1e-4),
    Case("flights-dense: minutes late", 1.5, 1e-4),
    Case("flights: time in the air", 2, 1e-5),
    Case("policies, as a frame", 1, 1e-5),
    Case("flights, as a frame", None),
]


@cache
def load(name: str, folder: str | None) -> Data:
    return DATA[name](folder)


def _offset(data: Data) -> dict[str, np.ndarray]:
    return {} if data.exposure is None else {"offset": np.log(data.exposure)}


# Each of these fits a model, and returns it with a function that predicts the mean of y.
def _fit_ours(case: Case, data: Data, entrant: Entrant) -> tuple[Any, Callable[[], Any]]:
    options = {"alpha": case.alpha, "tol": entrant.tol, "categorical_features": "from_dtype"}
    if case.power is None:
        model = sklearn_asaga.LogisticRegression(**options).fit(data.X, data.y)
        return model, lambda: model.predict_proba(data.X)[:, 1]
    model = sklearn_asaga.TweedieRegressor(power=case.power, **options)
    model.fit(data.X, data.y, **_offset(data))
    return model, lambda: model.predict(data.X, **_offset(data))


def _fit_sklearn(case: Case, data: Data, entrant: Entrant) -> tuple[Any, Callable[[], Any]]:
    X, y, exposure = _encoded(data) if isinstance(data.X, pd.DataFrame) else data
    options = {"solver": entrant.solver, "tol": entrant.tol, "max_iter": 10_000}
    if case.power is None:
        model = linear_model.LogisticRegression(C=1 / case.alpha, **options).fit(X, y)
        return model, lambda: model.predict_proba(X)[:, 1]
    named = {1: linear_model.PoissonRegressor, 2: linear_model.GammaRegressor}
    model = named[case.power]() if case.power in named else linear_model.TweedieRegressor()
    model.set_params(**options, **({} if case.power in named else {"power": case.power}))
    if exposure is None:
        return model.set_params(alpha=case.alpha).fit(X, y), lambda: model.predict(X)
    # It has no offsets. For the Poisson loss, rates weighted by their exposure are the same.
    model.set_params(alpha=case.alpha / exposure.mean()).fit(X, y / exposure, exposure)
    return model, lambda: model.predict(X) * exposure


def _fit_glum(case: Case, data: Data, entrant: Entrant) -> tuple[Any, Callable[[], Any]]:
    import glum

    is_logistic = case.power is None
    model = glum.GeneralizedLinearRegressor(
        family="binomial" if is_logistic else glum.TweedieDistribution(case.power),
        link="logit" if is_logistic else "log",
        alpha=case.alpha / len(data.y) if is_logistic else case.alpha,
        l1_ratio=0,
        solver=entrant.solver,
        gradient_tol=entrant.tol,
        max_iter=10_000,
    ).fit(data.X, data.y, **_offset(data))
    return model, lambda: model.predict(data.X, **_offset(data))


FITS = {"sklearn-asaga": _fit_ours, "scikit-learn": _fit_sklearn, "glum": _fit_glum}


def _prepare(library: str, case: Case, folder: str | None) -> None:
    warnings.simplefilter("ignore")  # loose tolerances are tried on purpose
    if library == "glum":
        from glum import _solvers

        # glum 3.4 passes an argument that SciPy 1.18 no longer takes.
        _solvers.fmin_l_bfgs_b = lambda *args, iprint=None, **rest: fmin_l_bfgs_b(*args, **rest)
    load(case.data, folder)


def run(case: Case, entrant: Entrant, folder: str | None) -> tuple[float, float]:
    """The seconds of one fit, and its objective."""
    data = load(case.data, folder)
    seconds, (model, predict) = timed(FITS[entrant.library], case, data, entrant)
    penalty = case.alpha * np.sum(model.coef_**2) / 2
    if case.power is None:
        return seconds, log_loss(data.y, predict(), normalize=False) + penalty
    return seconds, mean_tweedie_deviance(data.y, predict(), power=case.power) / 2 + penalty


def run_in(
    child: Child, case: Case, entrant: Entrant, folder: str | None, limit: float
) -> tuple[float, float]:
    if not child.is_running:
        child.call(_prepare, entrant.library, case, folder)
    try:
        return child.call(run, case, entrant, folder, limit=limit)
    except TimeoutError:
        return np.inf, np.inf
    except ValueError:  # a solver that this release lacks, or a fit that overflows
        return 0.0, np.inf


def _solver_names(library: str, X: Any) -> list[str]:
    is_narrow = not isinstance(X, pd.DataFrame) and X.shape[1] <= MOST_FOR_NEWTON
    if library == "glum":
        return ["irls-ls"] * is_narrow + ["lbfgs"]
    return ["newton-cholesky"] * is_narrow + ["newton-cg", "lbfgs"]


def quickest(fit: Callable, library: str, X: Any, goal: float, limit: float) -> Entrant | None:
    best = None
    for solver in _solver_names(library, X):
        for tol in TOLS:
            seconds, value = fit(entrant := Entrant(library, solver, tol), limit)
            if seconds >= limit:
                break
            if value <= goal:
                best, limit = entrant, seconds
                break
    return best


def race(case: Case, folder: str | None, limit: float, repeats: int) -> list[str]:
    X, ours = load(case.data, folder).X, Entrant("sklearn-asaga")
    with ExitStack() as stack:
        children = {library: stack.enter_context(Child()) for library in FITS}

        def fit(entrant: Entrant, limit: float) -> tuple[float, float]:
            return run_in(children[entrant.library], case, entrant, folder, limit)

        optimum = fit(ours._replace(tol=1e-8), 3600)[1]
        goal = (1 + ACCURACY) * optimum
        peers = {
            library: quickest(fit, library, X, goal, limit)
            for library in ["scikit-learn", "glum"][: 2 if find_spec("glum") else 1]
        }
        entrants = [ours, *filter(None, peers.values())]
        turns = [[fit(e, 10 * limit) for e in entrants] for _ in range(repeats)]
    seconds = dict(zip(entrants, np.median(turns, axis=0)[:, 0]))
    cells = [
        f"{seconds[peer]:.3g} ({peer.solver})" if peer else f"over {limit:g}"
        for peer in peers.values()
    ] + ["not installed"] * (len(peers) == 1)
    other = min((seconds[peer] for peer in entrants[1:]), default=limit)
    ratio = f"{'' if entrants[1:] else 'over '}{other / seconds[ours]:.1f}"
    error = max(turn[0][1] for turn in turns) / optimum - 1
    shape = "{:,} x {:,}".format(*X.shape)
    return [case.data, shape, case.name, f"{seconds[ours]:.3g}", *cells, ratio, f"{error:.0e}"]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pattern", nargs="?", default="", help="of the data's name")
    parser.add_argument("--data", help="the folder that benchmarks/workloads.py describes")
    parser.add_argument("--limit", type=float, default=15, help="seconds for a peer's fit")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    if not (chosen := [case for case in CASES if re.search(options.pattern, case.data)]):
        parser.error(f"No case matches {options.pattern!r}.")
    print(f"{machine.describe()}\n")
    header = ["Data", "Shape", "Model", "Ours (s)", "scikit-learn (s)", "glum (s)", "Ratio"]
    print(tables.table([*header, "Our error"]))
    for case in chosen:
        try:
            print(tables.row(race(case, options.data, options.limit, options.repeats)), flush=True)
        except FileNotFoundError as error:
            parser.error(str(error))


if __name__ == "__main__":
    main()
