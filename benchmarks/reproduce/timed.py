"""The experiments that read a clock or need real threads, and so an idle machine."""

import math
import time
from argparse import Namespace
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from sklearn import linear_model
from sklearn.utils import Bunch

from benchmarks.objective import objective
from benchmarks.reproduce.counted import TOLERATED
from benchmarks.reproduce.report import Finding, number, one_legend, panels
from benchmarks.reproduce.study import MAX_EPOCHS, NAMES, Study, published
from sklearn_asaga.diagnostics import (
    OverlapDisplay,
    SpeedupDisplay,
    SuboptimalityDisplay,
    overlap_curve,
    speedup_curve,
    suboptimality_curves,
)

_TUNED = "SAGA, tuned"
_MACHINE_PRECISION = 1e-14
_DENSE_CELLS = 4e7
_UPDATE_EPOCHS = 10


def _median(repeats: np.ndarray) -> np.ndarray:
    """For each thread count; a run that fell short counts as the slowest."""
    return np.median(np.nan_to_num(repeats, nan=np.inf), axis=1)


def _speedups(study: Study, options: Namespace) -> dict[str, Bunch]:
    models = {NAMES[name]: published(name, step_size=study.best_step(name)) for name in NAMES}
    models[_TUNED] = published("saga", variant="tuned")  # the engine that suits the rows
    return {
        label: speedup_curve(
            model,
            study.X,
            study.y,
            n_threads=options.threads,
            suboptimality=study.target(model.solver),
            n_repeats=options.repeats,
            max_epochs=MAX_EPOCHS,
            optimum=study.optimum,
        )
        for label, model in models.items()
    }


def race(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """The solvers against each other, and each one's speed-up."""
    ranked = ["ASAGA", "Kromagnon", "AHSVRG", _TUNED]
    curves_figure, curve_axes = panels(studies)
    speedup_figure, speedup_axes = panels(studies)
    ranking = Finding(["Data", "Threads", *ranked], curves_figure)
    gains = Finding(["Data", "Solver", "Threads", "In iterations", "In time"], speedup_figure)
    for study, curve_ax, speedup_ax in zip(studies, curve_axes, speedup_axes):
        speedups = _speedups(study, options)
        counts = speedups["ASAGA"].n_threads
        for index in sorted({0, len(counts) - 1}):
            seconds = [_median(speedups[label].seconds)[index] for label in ranked]
            passes = [_median(speedups[label].passes)[index] for label in ranked]
            cells = [f"{number(s, '.2f')} ({number(p, '.0f')})" for s, p in zip(seconds, passes)]
            holds = seconds[0] < min(seconds[1:3]) if math.isfinite(min(seconds[:3])) else None
            ranking.add(study.name, counts[index], *cells, holds=holds)
        for label, speedup in speedups.items():
            in_iterations = np.median(speedup.iteration_speedup[-1])
            in_time = np.median(speedup.time_speedup[-1])
            is_tested = label != _TUNED and len(counts) > 1 and np.isfinite(speedup.epochs[0]).all()
            holds = in_time > 1 and in_iterations >= counts[-1] / TOLERATED
            cells = [number(in_iterations, ".2f"), number(in_time, ".2f")]
            name = f"{speedup.solver}, tuned" if label == _TUNED else label
            gains.add(study.name, name, counts[-1], *cells, holds=holds if is_tested else None)
        SpeedupDisplay(speedups["ASAGA"]).plot(speedup_ax)

        solvers = {
            label: {"solver": name, "step_size": study.best_step(name)}
            for name, label in NAMES.items()
        }
        curves = suboptimality_curves(
            published("asaga", n_jobs=int(counts[-1])),
            study.X,
            study.y,
            solvers=solvers,
            suboptimality=study.target("asaga"),
            max_epochs=MAX_EPOCHS // 2,
            optimum=study.optimum,
        )
        SuboptimalityDisplay(curves).plot(curve_ax)
    one_legend(curves_figure)
    one_legend(speedup_figure)
    return {"ranking": ranking, "speedup": gains}


def steps(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """The best step on one thread, on all cores, and on 10 and 40 simulated threads."""
    most = max(options.threads)
    found = Finding(
        ["Data", "Solver", "1 thread", f"{most} threads", "10 simulated", "40 simulated"]
    )
    for study in studies:
        for solver in ("asaga", "kromagnon"):
            best = [study.simulated_search(solver, count) for count in (None, 10, 40)]
            target, start = study.target(solver), study.best_step(solver)
            best.insert(1, study.search_step(solver, target, start, n_threads=most))
            ratio = max(step for step, _ in best) / min(step for step, _ in best)
            cells = [f"{step:.2g} ({number(epochs, '.0f')})" for step, epochs in best]
            holds = round(ratio, 6) <= 2 if math.isfinite(best[0][1]) else None
            found.add(study.name, NAMES[solver], *cells, holds=holds)
    return {"steps": found}


def overlap(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """The overlap of ASAGA and Hogwild on real threads."""
    figure, axes = panels(studies)
    found = Finding(["Data", "Solver", "Threads", "Least τ", "Median τ", "Greatest τ"], figure)
    for study, ax in zip(studies, axes):
        for solver in ("asaga", "hogwild"):
            model = published(solver)
            measured = overlap_curve(
                model, study.X, study.y, n_threads=options.threads, n_repeats=options.repeats
            )
            count, taus = measured.n_threads[-1], np.percentile(measured.overlap[-1], [0, 50, 100])
            holds = taus[1] >= 10 * count if count > 1 else None
            found.add(study.name, NAMES[solver], count, *(f"{t:,.0f}" for t in taus), holds=holds)
            if solver == "asaga":
                OverlapDisplay(measured).plot(ax)
    one_legend(figure)
    return {"overlap": found}


def atomics(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """ASAGA on all cores, with atomic writes and with plain ones that can be lost."""
    figure, axes = panels(studies)
    found = Finding(["Data", "Threads", "Atomic writes", "Plain writes"], figure)
    for study, ax in zip(studies, axes):
        curves = {}
        for label, atomic in [("atomic writes", True), ("plain writes", False)]:
            run = study.run(
                "asaga",
                study.best_step("asaga"),
                target=_MACHINE_PRECISION,
                n_threads=max(options.threads),
                atomic=atomic,
            )
            excess = np.maximum(run.objective - study.optimum, 0)
            curves[label] = Bunch(
                passes=run.passes, suboptimality=excess, optimum=study.optimum, solver=label
            )
        SuboptimalityDisplay(curves).plot(ax, against="passes")
        safe, plain = (curve.suboptimality.min() for curve in curves.values())
        holds = plain > 100 * max(safe, _MACHINE_PRECISION)
        if run.n_threads == 1 or not (holds or plain <= 100 * _MACHINE_PRECISION):
            holds = None  # Nothing raced, or neither run got far enough to tell.
        found.add(study.name, run.n_threads, f"{safe:.0e}", f"{plain:.0e}", holds=holds)
    one_legend(figure)
    return {"atomics": found}


def _small_enough_to_densify(study: Study) -> Study:
    while math.prod(study.X.shape) > _DENSE_CELLS:
        study = study.sample(int(0.8 * len(study.y)))
    return study


def updates(studies: Sequence[Study], options: Namespace) -> dict[str, Finding]:
    """Serial SAGA with sparse, lagged and dense updates, for the same epochs at the same step."""
    found = Finding(["Data", "n x d", "Sparse", "Lagged", "Dense"])
    budget = {"tol": 0, "max_iter": _UPDATE_EPOCHS, "fit_intercept": False, "random_state": 0}
    for study in map(_small_enough_to_densify, studies):
        X, y = sparse.csr_matrix(study.X), study.y
        smoothness = X.power(2).sum(axis=1).max() / 4 + 1 / len(y)
        # scikit-learn's step cannot be set. It is 1 / (2 L + min(2 n lambda, L)).
        ours = published("asaga", step_size=1 / (2 + min(2 / smoothness, 1)), **budget)
        lagged = linear_model.LogisticRegression(solver="saga", **budget)
        # In an array every row has every column, so each update is dense.
        entrants = [(ours, X), (lagged, X), (ours, X.toarray())]
        seconds, excess = np.empty((3, options.repeats)), np.empty(3)
        for repeat, index in np.ndindex(options.repeats, 3):
            model, matrix = entrants[index]
            began = time.perf_counter()
            model.fit(matrix, y)
            seconds[index, repeat] = time.perf_counter() - began
            excess[index] = objective(X, y, model.coef_, np.zeros(1), 1.0, False) - study.optimum
        medians = np.median(seconds, axis=1)
        cells = [f"{1000 * s:,.0f} ms ({e:.0e})" for s, e in zip(medians, excess)]
        holds = medians[0] < medians[1] < medians[2] and excess.max() < 10 * excess.min()
        shape = f"{X.shape[0]:,} x {X.shape[1]:,}"
        found.add(study.name, shape, *cells, holds=holds if sparse.issparse(study.X) else None)
    return {"updates": found}
