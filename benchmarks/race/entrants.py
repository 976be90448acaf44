"""Every solver in the race, with its settings.

An entrant has one knob, its effort: a whole number that is either its iteration limit (with
its stopping test off) or sets its tolerance to 10^(-effort / 4). Libraries are imported only
inside their own worker process.
"""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy import sparse

from benchmarks.race.cases import GUEST_CASES, TICK, Case

OURS = "sklearn-asaga"
MODULES = {
    OURS: "sklearn_asaga",
    "scikit-learn": "sklearn",
    "liblinear-multicore": "liblinear",
    "snapml": "snapml",
    "cyanure": "cyanure",
    "skglm": "skglm",
    TICK: "tick",
}
# tick's ASAGA has no automatic step, so it is entered with each of these, in units of 1 / L.
TICK_STEPS = (0.125, 0.25, 0.5, 1.0)
# A solver that factors the Hessian is left out beyond this many unknowns.
LARGEST_HESSIAN = 5_000

Coefficients = tuple[Any, Any]
# Only the call itself is timed; what it returns reads the coefficients afterwards.
Fit = Callable[[], Callable[[], Coefficients]]


@dataclass(frozen=True)
class Entrant:
    """One solver of one library at fixed settings."""

    library: str
    method: str
    options: dict[str, Any] = field(default_factory=dict)
    knob: str | None = "max_iter"

    @property
    def name(self) -> str:
        return f"{self.library} {self.method}"

    def budget(self, effort: int) -> dict[str, Any]:
        """Translate an effort into the library's parameter."""
        if self.knob is None:
            return {}
        return {self.knob: 10 ** (-effort / 4) if self.knob == "tol" else effort}

    def prepare(self, X: Any, y: np.ndarray, case: Case, effort: int, threads: int) -> Fit:
        """Return the call to time."""
        return _ADAPTERS[self.library](X, y, case, threads, self.options | self.budget(effort))


DEFAULT_FIT = Entrant(OURS, "default", knob=None)
# It starts at the default `tol` of 1e-4, and gets a smaller one if that misses the target.
ASAGA_FIT, DEFAULT_TOL_EFFORT = Entrant(OURS, "asaga", {"solver": "asaga"}, knob="tol"), 16


def _estimator_fit(model: Any, X: Any, y: np.ndarray) -> Fit:
    def fit() -> Callable[[], Coefficients]:
        model.fit(X, y)
        return lambda: (model.coef_, model.intercept_ if model.fit_intercept else 0)

    return fit


def _ours(X: Any, y: np.ndarray, case: Case, threads: int, options: dict) -> Fit:
    from sklearn_asaga import LogisticRegression

    model = LogisticRegression(
        alpha=case.alpha,
        l1_ratio=float(case.l1),
        fit_intercept=case.intercept,
        n_jobs=threads,
        random_state=0,
    )
    return _estimator_fit(model.set_params(**options), X, y)


def _scikit_learn(X: Any, y: np.ndarray, case: Case, threads: int, options: dict) -> Fit:
    from sklearn.linear_model import LogisticRegression

    model = LogisticRegression(
        C=1 / case.alpha,
        l1_ratio=float(case.l1),
        fit_intercept=case.intercept,
        tol=1e-15,
        max_iter=10_000,
        random_state=0,
    )
    return _estimator_fit(model.set_params(**options), X, y)


def _liblinear(X: Any, y: np.ndarray, case: Case, threads: int, options: dict) -> Fit:
    from liblinear.liblinearutil import train

    # Its dense input goes through a Python loop, so it gets CSR, off the clock.
    X = sparse.csr_matrix(X)
    flags = f"-q -s {6 if case.l1 else 0} -c {1 / case.alpha} -e {options['tol']} -m {threads}"
    flags += " -B 1 -R" if case.intercept else ""

    def read(model: Any) -> Coefficients:
        weights = np.ctypeslib.as_array(model.w, (X.shape[1] + case.intercept,))
        weights = weights * (1 if model.get_labels()[0] == 1 else -1)
        return weights[: X.shape[1]], weights[-1] if case.intercept else 0

    def fit() -> Callable[[], Coefficients]:
        model = train(y, X, flags)
        return lambda: read(model)

    return fit


def _snapml(X: Any, y: np.ndarray, case: Case, threads: int, options: dict) -> Fit:
    from snapml import LogisticRegression

    # Its intercept is a penalised constant column. The primal solver of 1.17 fits that column
    # but returns 0 for it, so it is handed one, off the clock, too large to feel the penalty.
    by_hand = case.intercept and not options["dual"]
    scaling = 100.0 if by_hand else options.get("intercept_scaling", 1.0)
    n_features = X.shape[1]
    if by_hand:
        blocks = [X, np.full((len(y), 1), scaling)]
        X = sparse.hstack(blocks, format="csr") if sparse.issparse(X) else np.hstack(blocks)
    model = LogisticRegression(
        regularizer=case.alpha,
        penalty="l1" if case.l1 else "l2",
        fit_intercept=case.intercept and not by_hand,
        tol=0.0,
        **{"n_jobs": threads} | options,
    )

    def read() -> Coefficients:
        constant = model.coef_[:, -1] if by_hand else model.intercept_
        return model.coef_[:, :n_features], scaling * constant

    def fit() -> Callable[[], Coefficients]:
        model.fit(X, y)
        return read

    return fit


def _cyanure(X: Any, y: np.ndarray, case: Case, threads: int, options: dict) -> Fit:
    from cyanure.estimators import Classifier

    logging.disable(logging.INFO)
    model = Classifier(
        loss="logistic",
        penalty="l1" if case.l1 else "l2",
        lambda_1=case.alpha / len(y),
        fit_intercept=case.intercept,
        tol=1e-16,
        duality_gap_interval=options["max_iter"] + 1,
        n_threads=threads,
        verbose=False,
        safe=False,
        **options,
    )

    def fit() -> Callable[[], Coefficients]:
        model.fit(X, y)
        return lambda: (model.coef_.T, model.intercept_ if case.intercept else 0)

    return fit


def _skglm(X: Any, y: np.ndarray, case: Case, threads: int, options: dict) -> Fit:
    from skglm import SparseLogisticRegression

    model = SparseLogisticRegression(
        alpha=case.alpha / len(y),
        l1_ratio=float(case.l1),
        fit_intercept=case.intercept,
        max_iter=200,
        **options,
    )
    return _estimator_fit(model, X, y)


def _tick(X: Any, y: np.ndarray, case: Case, threads: int, options: dict) -> Fit:
    from tick.linear_model import ModelLogReg
    from tick.prox import ProxL2Sq
    from tick.solver import SAGA

    # It takes labels of -1 and 1 and a step, which it gets off the clock.
    X, signs, ridge = sparse.csr_matrix(X), 2.0 * y - 1, case.alpha / len(y)
    step = options["step"] / (X.multiply(X).sum(axis=1).max() / 4 + ridge)
    budget = {"max_iter": options["max_iter"], "record_every": options["max_iter"] + 1}

    def fit() -> Callable[[], Coefficients]:
        solver = SAGA(step=step, n_threads=threads, verbose=False, seed=0, **budget)
        solver.set_model(ModelLogReg(fit_intercept=False).fit(X, signs))
        coef = solver.set_prox(ProxL2Sq(ridge)).solve()
        return lambda: (coef, 0)

    return fit


_ADAPTERS = {
    OURS: _ours,
    "scikit-learn": _scikit_learn,
    "liblinear-multicore": _liblinear,
    "snapml": _snapml,
    "cyanure": _cyanure,
    "skglm": _skglm,
    TICK: _tick,
}


def _scikit_learn_solver(solver: str, knob: str = "max_iter") -> Entrant:
    return Entrant("scikit-learn", solver, {"solver": solver}, knob)


def _penalised_intercept(entrant: Entrant, case: Case) -> list[Entrant]:
    """Enter a solver that penalises its intercept twice: a larger scale is truer but slower."""
    if not case.intercept:
        return [entrant]
    options = entrant.options | {"intercept_scaling": 10.0}
    scaled = Entrant(entrant.library, f"{entrant.method}, scaling 10", options, entrant.knob)
    return [entrant, scaled]


def _binary_only(case: Case, n_samples: int, n_features: int) -> list[Entrant]:
    """List the peers that would fit more classes one against the rest, another objective."""
    usual = {"dual": not case.l1 and n_samples <= n_features}
    found = [
        Entrant("snapml", "primal", {"dual": False}),
        Entrant(
            "snapml", f"{'dual' if usual['dual'] else 'primal'}, 1 thread", usual | {"n_jobs": 1}
        ),
        Entrant("liblinear-multicore", "newGLMNET" if case.l1 else "Newton", knob="tol"),
        Entrant("skglm", "prox-Newton", knob="tol"),
    ]
    penalising = [_scikit_learn_solver("liblinear", "tol")]
    if not case.l1:
        penalising += [
            Entrant("snapml", "dual", {"dual": True}),
            Entrant("scikit-learn", "liblinear dual", {"solver": "liblinear", "dual": True}),
        ]
    return found + [each for entrant in penalising for each in _penalised_intercept(entrant, case)]


def entrants(case: Case, n_samples: int, n_features: int, n_classes: int) -> list[Entrant]:
    """List the installed solvers that can solve the case."""
    binary = n_classes == 2
    small_hessian = n_features * (1 if binary else n_classes) <= LARGEST_HESSIAN
    found = [Entrant(OURS, "auto", {"tol": 0})]
    if case.l1:
        # A tolerance can end working-set methods sooner; elsewhere its test only costs time.
        found.append(Entrant(OURS, "auto by tol", knob="tol"))
    found += [Entrant(OURS, name, {"solver": name, "tol": 0}) for name in ("kromagnon", "ahsvrg")]
    if small_hessian:
        found.append(_scikit_learn_solver("newton-cd-gram" if case.l1 else "newton-cholesky"))
    if binary:
        found += _binary_only(case, n_samples, n_features)
    for solver in ("qning-miso", "catalyst-miso", "qning-ista" if case.l1 else "miso"):
        found.append(Entrant("cyanure", solver, {"solver": solver}))
    solvers = ["newton-cd", "saga"] if case.l1 else ["newton-cg", "lbfgs", "sag", "saga"]
    found += map(_scikit_learn_solver, solvers)
    if case.name in GUEST_CASES and not case.intercept:
        found += [Entrant(TICK, f"ASAGA, step {step:g} / L", {"step": step}) for step in TICK_STEPS]
    return [entrant for entrant in found if find_spec(MODULES[entrant.library])]


def references(case: Case, n_classes: int) -> list[tuple[Entrant, int]]:
    """List tight fits, with their efforts, to try in turn until one ends."""
    found = [(Entrant(OURS, "auto by tol", knob="tol"), 56 if case.l1 else 44)]
    if n_classes == 2:
        found.append(
            (Entrant("liblinear-multicore", "reference", knob="tol"), 36 if case.l1 else 32)
        )
    found.append((_scikit_learn_solver("saga" if case.l1 else "newton-cg", "tol"), 40))
    return [(entrant, effort) for entrant, effort in found if find_spec(MODULES[entrant.library])]
