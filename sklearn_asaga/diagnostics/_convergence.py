"""How a fitted model got to its optimum."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from .._estimators.core.base import joined_history
from .._estimators.core.parameters import one_of, threads_for
from .._problem import LocalObjective, certify
from .._solvers import OnEpoch, Progress, Solutions
from ._adapter import Setup, last_step
from ._docstrings import documented
from ._plotting import Display, loggable
from ._progress import Bar

_AXES = one_of("epoch", "seconds")
_MOST_TARGETS_IN_LEGEND = 10  # as many as there are colours


def _full_history(
    problem: LocalObjective, solve: Callable[[OnEpoch], Solutions], bar: Bar
) -> np.ndarray:
    """Solve, and fill in the epochs whose objective and gap the solver did not need."""
    measured = []

    def on_epoch(progress: Progress) -> None:
        bar.note(f"epoch {progress.epoch}")
        if np.isnan(progress.gap):
            with np.errstate(all="ignore"):
                here = certify(problem, problem.to_point(progress.model()))
            unit = problem.design.unit
            progress = replace(progress, objective=unit * here.value, gap=unit * here.gap)
        measured.append((progress.objective, progress.gap))

    history = solve(on_epoch).history
    history["objective"], history["gap"] = np.reshape(measured, (-1, 2)).T
    bar.finish_run()
    return history


@documented
class ConvergenceDisplay(Display):
    """The duality gap of a fit, and how far its objective was above the final one.

    Parameters
    ----------
    history : structured ndarray
        A fitted model's `history_`.
    """

    def __init__(self, history: np.ndarray) -> None:
        self.history = history

    @classmethod
    @documented
    def from_estimator(
        cls,
        estimator: Any,
        X: Any = None,
        y: Any = None,
        *,
        sample_weight: Any = None,
        offset: Any = None,
        against: str = "epoch",
        ax: Any = None,
        progress: bool = True,
    ) -> Self:
        """Plot the convergence of a fitted model.

        Parameters
        ----------
        estimator : fitted estimator of this package, or a pipeline that ends in one
            The model. It is not changed.
        X, y : array-like, default=None
            A fit computes the gap in few epochs, often only in its last, so for the others the
            solver's rough estimate is drawn. Given the training data, the fit is repeated from
            a cold start and every epoch is measured, off the clock.
        against : {"epoch", "seconds"}, default="epoch"
            The horizontal axis.
        ax : matplotlib Axes, default=None
            Where to draw; None makes a figure.

        Returns
        -------
        display : ConvergenceDisplay
            With the data drawn in its `history`.
        """
        _AXES.check(against, "against")
        estimator, X = last_step(estimator, X)
        if X is None and y is None:
            return cls(estimator.history_).plot(ax, against=against)
        setup = Setup.of_fitted(estimator, X, y, sample_weight, offset)
        settings, runs = setup.settings(), []
        problems = setup.problems(threads_for(estimator.n_jobs, settings, setup.data.X))
        with Bar("convergence", setup.n_targets, progress) as bar:
            for index, (target, problem) in enumerate(problems):
                solve = partial(setup.solve, index, target, settings)
                runs.append(_full_history(problem, solve, bar))
                runs[-1]["target"] = index
                scale = setup.scale(target)
        return cls(joined_history(runs, scale)).plot(ax, against=against)

    def plot(self, ax: Any = None, *, against: str = "epoch") -> Self:
        """Draw against "epoch" or "seconds", on `ax` or a new figure, and return the display."""
        _AXES.check(against, "against")
        history = self.history[~np.isnan(self.history["objective"])]
        if not len(history):
            raise ValueError(
                "The history is empty: the fit started at its optimum, or was not refitted. "
                "Pass X and y to from_estimator to repeat it from a cold start."
            )
        ax = self._begin(ax)
        targets = np.unique(history["target"])
        for target in targets:
            run = history[history["target"] == target]
            x, gaps = run[against], loggable(run["gap"])
            if len(targets) > 1:
                label = f"target {target}" if target < _MOST_TARGETS_IN_LEGEND else None
                (line,) = ax.plot(x, gaps, marker=".", label=label)
                self._plot_estimates(target, against, line.get_color())
                continue
            (line,) = ax.plot(x, gaps, marker="o", label="duality gap")
            self._plot_estimates(target, against, line.get_color())
            above = loggable(run["objective"] - run["objective"][-1])
            if not np.isnan(above).all():
                ax.plot(x, above, marker=".", linestyle="--", label="objective - final objective")
        if len(newton := history[history["newton"]]):
            gaps = loggable(newton["gap"])
            ax.plot(newton[against], gaps, "ks", fillstyle="none", ms=9, label="Newton step")
        if len(history) < len(self.history):
            hint = "Pass X and y to measure the gap in every epoch."
            ax.set_title(hint, fontsize="medium")
        if (history["gap"] > 0).any():
            ax.set_yscale("log")
        if against == "epoch":
            ax.xaxis.get_major_locator().set_params(integer=True)
        ax.set_xlim(0, 1.05 * history[against].max())
        ax.set_xlabel(against)
        ax.set_ylabel("duality gap" if len(targets) > 1 else "distance from the optimal objective")
        ax.legend()
        return self

    def _plot_estimates(self, target: int, against: str, colour: Any) -> None:
        """The solver's estimates fall with the gap, so each is scaled to meet the next true gap."""
        run = self.history[self.history["target"] == target]
        measured = np.flatnonzero(run["gap"] > 0)
        if len(measured) in (0, len(run)):
            return
        following = measured.take(measured.searchsorted(np.arange(len(run))), mode="clip")
        with np.errstate(all="ignore"):
            estimates = loggable(run["estimate"] * (run["gap"] / run["estimate"])[following])
        if not np.isnan(estimates).all():
            label = "solver's estimate" if target == 0 else None
            self.ax_.plot(run[against], estimates, ":x", color=colour, label=label)
