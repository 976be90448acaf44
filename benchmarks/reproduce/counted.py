"""The experiments that run on one core and count epochs, so that load does not affect them."""

from argparse import Namespace
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from sklearn.preprocessing import normalize
from sklearn.utils import Bunch

from benchmarks.reproduce.report import Finding, number, one_legend, panels
from benchmarks.reproduce.study import MAX_EPOCHS, NAMES, Study, published
from sklearn_asaga import Lasso, LogisticRegression
from sklearn_asaga.diagnostics import (
    SuboptimalityDisplay,
    problem_constants,
    speedup_curve,
    suboptimality_curves,
)

SIMULATED = [1, 2, 4, 8, 16, 32, 40, 64]
# More threads count as free while they need at most this many times the epochs of one.
TOLERATED = 1.5
_SACD_THREADS = [1, 2, 4, 8, 16, 32, 64, 256, 1024]
_SACD_ROWS = 5_000


def constants(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """The data sets' constants, and each solver's best step, which the others then reuse."""
    found = Finding(["Data", "n", "d", "Density", "L", "κ", "Δ", "Target", "Hogwild's"])
    steps = Finding(["Data", "Proved for ASAGA", *NAMES.values()])
    for study in studies:
        c = problem_constants(published("asaga"), study.X, study.y)
        found.add(
            study.name,
            *(f"{count:,}" for count in (c.n_samples, c.n_features)),
            f"{100 * c.density:.3g}%",
            *(f"{value:.3g}" for value in (c.smoothness, c.kappa, c.delta)),
            *(f"{study.target(solver):.0e}" for solver in ("asaga", "hogwild")),
        )
        best = map(study.best_step, NAMES)
        steps.add(study.name, *(f"{step:.2g}" for step in (c.step_size, *best)))
    return {"constants": found, "serial-steps": steps}


def hogwild(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """Hogwild's floor at three steps, beside ASAGA."""
    divisors = {"Hogwild, step a": 1, "Hogwild, a / 4": 4, "Hogwild, a / 16": 16}
    figure, axes = panels(studies)
    found = Finding(["Data", *divisors, "ASAGA"], figure)
    for study, ax in zip(studies, axes):
        solvers = {
            label: {"solver": "hogwild", "step_size": study.best_step("asaga") / divisor}
            for label, divisor in divisors.items()
        } | {"ASAGA": {"step_size": study.best_step("asaga")}}
        curves = suboptimality_curves(
            published("asaga"),
            study.X,
            study.y,
            solvers=solvers,
            max_epochs=MAX_EPOCHS,
            optimum=study.optimum,
        )
        SuboptimalityDisplay(curves).plot(ax, against="passes")
        floors = [np.median(curves[label].suboptimality[-10:]) for label in divisors]
        asaga = curves["ASAGA"].suboptimality[-1]
        earlier = np.median(curves["Hogwild, step a"].suboptimality[-55:][:10])
        found.add(
            study.name,
            *(number(value, ".0e") for value in (*floors, asaga)),
            holds=floors[0] > earlier / 2 and asaga < min(floors),
        )
    one_legend(figure)
    return {"hogwild": found}


def _add_simulated(found: Finding, labels: Sequence[str], speedup: Bunch) -> None:
    epochs = np.median(speedup.epochs, axis=1)
    ratio = epochs[SIMULATED.index(40)] / epochs[0]
    holds = ratio <= TOLERATED if np.isfinite(epochs[0]) else None
    found.add(*labels, *map(number, epochs), number(ratio, ".2f"), holds=holds)


def simulation(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """Epochs of both tuned engines, intercept included, on 1 to 64 simulated threads."""
    found = Finding(["Data", "Solver", *map(str, SIMULATED), "40 / 1"])
    for study in studies:
        for solver in ("asaga", "sync-saga") if sparse.issparse(study.X) else ("asaga",):
            model = LogisticRegression(solver=solver, random_state=0)
            speedup = speedup_curve(
                model,
                study.X,
                study.y,
                n_threads=SIMULATED,
                n_repeats=options.repeats,
                simulate=True,
            )
            _add_simulated(found, [study.name, solver], speedup)
    return {"simulation": found}


def iterations(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """Epochs of the published methods on 1 to 64 simulated threads."""
    found = Finding(["Data", "Solver", *map(str, SIMULATED), "40 / 1"])
    for study in studies:
        for solver in ("asaga", "kromagnon", "ahsvrg"):
            speedup = speedup_curve(
                published(solver, step_size=study.best_step(solver)),
                study.X,
                study.y,
                n_threads=SIMULATED,
                suboptimality=study.target(solver),
                n_repeats=options.repeats,
                max_epochs=MAX_EPOCHS,
                simulate=True,
                optimum=study.optimum,
            )
            _add_simulated(found, [study.name, NAMES[solver]], speedup)
    return {"iterations": found}


def parallelism_bound(X: sparse.csc_array) -> float:
    """sqrt(N) L_max / L_res of least squares on unit columns.

    L_max is then 1, and L_res the norm of the longest column of X'X.
    """
    blocks = (X.T @ X[:, first : first + 512] for first in range(0, X.shape[1], 512))
    return float(np.sqrt(X.shape[1] / max(block.power(2).sum(axis=0).max() for block in blocks)))


def sacd(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """Epochs of published SACD on a lasso, against the simulated overlap."""
    found = Finding(["Data", "Bound", *(str(count - 1) for count in _SACD_THREADS)])
    for study in (study.sample(_SACD_ROWS) for study in studies):
        X, y = sparse.csc_array(normalize(study.X, axis=0)), study.y - study.y.mean()
        alpha = np.abs(X.T @ y).max() / len(y) / 10
        model = Lasso(alpha, fit_intercept=False, solver="sacd", variant="paper", random_state=0)
        speedup = speedup_curve(
            model,
            X,
            y,
            n_threads=_SACD_THREADS,
            suboptimality=1e-7,
            n_repeats=options.repeats,
            max_epochs=10 * MAX_EPOCHS,
            simulate=True,
        )
        epochs, bound = np.median(speedup.epochs, axis=1), parallelism_bound(X)
        covered = epochs[speedup.n_threads - 1 <= bound]
        holds = (covered <= TOLERATED * epochs[0]).all() if len(covered) > 1 else None
        found.add(study.name, f"{bound:.0f}", *map(number, epochs), holds=holds)
    return {"sacd": found}
