"""Time the hinge, quantiles and Huber's loss beside scikit-learn.

    python -m benchmarks.losses --data FOLDER
    python -m benchmarks.losses Quantile   # only these cases, whose data is generated

A peer gets the smallest `max_iter` that brings it within 0.1% of our objective. `QuantileRegressor`
and `SGDClassifier` run as they come, and the table shows how far above ours they end.
"""

import argparse
import re
import warnings
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from sklearn import linear_model, svm

import sklearn_asaga
from benchmarks import machine, tables, workloads
from benchmarks.running import Child, timed

NEAR = 1e-3
BUDGETS = [round(1.5**power) for power in range(3, 24)]


class Case(NamedTuple):
    estimator: str
    data: str
    options: dict[str, Any] = {}

    @property
    def name(self) -> str:
        options = ", ".join(f"{name}={value!r}" for name, value in self.options.items())
        return f"{self.estimator}({options})"

    @property
    def has_budget(self) -> bool:
        return self.estimator not in ("QuantileRegressor", "SGDClassifier")


CASES = [
    *(
        Case("LinearSVC", data, {"loss": "hinge"})
        for data in ("imdb", "sentences", "flights", "flights-dense")
    ),
    *(Case("SGDClassifier", data) for data in ("imdb", "sentences", "flights")),
    Case("SGDClassifier", "flights", {"loss": "log_loss"}),
    Case("LinearSVR", "flights"),
    Case("HuberRegressor", "flights-dense"),
    Case("QuantileRegressor", "generated", {"quantile": 0.9, "alpha": 0}),
    Case("QuantileRegressor", "generated", {"alpha": 0.01}),
]


@cache
def load(data: str, is_regression: bool, folder: str | None) -> tuple[Any, np.ndarray]:
    """A regression's targets are generated, from a linear model with heavy-tailed errors."""
    rng = np.random.default_rng(0)
    X, y = (
        (rng.normal(size=(9000, 20)), np.zeros(0))
        if data == "generated"
        else workloads.load(data, folder)
    )
    if not is_regression:
        return X, y
    scores = X @ rng.normal(size=X.shape[1])
    return X, scores / scores.std() + rng.standard_t(3, len(scores))


def objective(case: Case, model: Any, X: Any, y: np.ndarray) -> float:
    """By scikit-learn's definition, with a free intercept."""
    coef = np.ravel(model.coef_)
    scores = X @ coef + np.ravel(model.intercept_)[0]
    errors, margins, squares = y - scores, (2 * y - 1) * scores, coef @ coef
    if case.estimator == "LinearSVC":
        return np.maximum(1 - margins, 0).sum() + squares / 2
    if case.estimator == "SGDClassifier":
        losses = np.maximum(1 - margins, 0) if model.loss == "hinge" else np.logaddexp(0, -margins)
        return losses.mean() + model.alpha * squares / 2
    if case.estimator == "LinearSVR":
        return np.abs(errors).sum() + squares / 2
    if case.estimator == "HuberRegressor":
        sizes = np.abs(errors) / model.scale_
        inner = np.minimum(sizes, model.epsilon)
        return model.scale_ * np.sum(1 + inner * (2 * sizes - inner)) + model.alpha * squares
    losses = np.maximum(model.quantile * errors, (model.quantile - 1) * errors)
    return losses.mean() + model.alpha * np.abs(coef).sum()


def run(case: Case, folder: str | None, peer: dict[str, Any] | None) -> tuple[float, float]:
    """The seconds and the objective: ours, or with these arguments scikit-learn's."""
    X, y = load(case.data, case.estimator.endswith(("SVR", "Regressor")), folder)
    module = sklearn_asaga if peer is None else svm if "SV" in case.estimator else linear_model
    model = getattr(module, case.estimator)(**case.options, **peer or {})
    if peer is not None and "random_state" in model.get_params():
        model.set_params(random_state=0)
    with warnings.catch_warnings(action="ignore"):
        seconds, _ = timed(model.fit, X, y)
    return seconds, objective(case, model, X, y)


def race(case: Case, child: Child, options: argparse.Namespace) -> list[str]:
    least, peer = child.call(run, case, options.data, None)[1], {}
    try:
        for budget in BUDGETS if case.has_budget else [None]:
            peer = {"max_iter": budget, "tol": 1e-9} if budget else {}
            seconds, value = child.call(run, case, options.data, peer, limit=options.limit)
            if value <= (1 + NEAR) * least:
                break
        entrants = [None, peer]
    except TimeoutError:
        entrants, value = [None], np.nan
    turns = [
        [child.call(run, case, options.data, each)[0] for each in entrants]
        for _ in range(options.repeats)
    ]
    ours, *theirs = np.median(turns, axis=0)
    over, seconds = ("", theirs[0]) if theirs else ("over ", options.limit)
    excess = f"{value / least - 1:.0e}" if theirs else ""
    return [
        case.name,
        case.data,
        f"{ours:.2g}",
        f"{over}{seconds:.2g}",
        f"{over}{seconds / ours:.1f}",
        excess,
    ]


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pattern", nargs="?", default="", help="of 'Estimator(...) data'")
    parser.add_argument("--data", help="the folder of the workloads' files")
    parser.add_argument("--limit", type=float, default=10, help="seconds for a peer's fit (10)")
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args(arguments)
    if not (cases := [c for c in CASES if re.search(options.pattern, f"{c.name} {c.data}")]):
        parser.error(f"no case matches {options.pattern!r}")
    header = ["Fit", "Data", "Seconds", "scikit-learn", "Ratio", "Its excess"]
    print(f"{machine.describe()}\n\n{tables.table(header)}")
    with Child() as child:
        for case in cases:
            print(tables.row(race(case, child, options)), flush=True)


if __name__ == "__main__":
    main()
