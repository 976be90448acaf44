"""How many steps of other threads one step overlaps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from .._estimators.core.parameters import COUNT
from .._solvers import Mode, solve
from .._solvers.stochastic.asaga import Asaga
from ._docstrings import documented
from ._experiment import Experiment, repeated
from ._plotting import ExperimentDisplay, name_solver, plot_guide, plot_repeats, thread_axis
from ._progress import Bar


@documented
def overlap_curve(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    n_threads: Sequence[int] | None = None,
    sample_weight: Any = None,
    n_epochs: int = 3,
    n_repeats: int = 3,
    progress: bool = True,
) -> Bunch:
    """Measure the overlap tau on each number of threads, as the ASAGA paper does.

    Threads claim their steps 64 at a time from a shared counter. What the others claim between
    two claims of one thread, over 64, is the mean overlap of those steps. The result is the
    largest such mean of a run, and so a lower bound on tau. Every fit needs that counter, so
    measuring adds nothing. The step is constant: the estimator's, or else 1 / (5 L).

    Parameters
    ----------
    estimator : estimator of this package
        Defines the objective and the solver, which must take lock-free steps along rows: "asaga",
        "kromagnon", "ahsvrg" or "hogwild". "auto" and "saga" leave the choice to this function,
        which takes "asaga" and names it in the result. It is not changed.
    n_epochs : int, default=3
        The length of a run.

    Returns
    -------
    overlap : Bunch
        n_threads : ndarray of shape (n_counts,)
            The counts that ran.
        overlap : ndarray of shape (n_counts, n_repeats)
            Each run's tau. Threads in lockstep would give ``n_threads - 1``.
        solver : str
            The method that ran.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn_asaga import LogisticRegression
    >>> from sklearn_asaga.diagnostics import overlap_curve
    >>> X, y = make_classification(2000, random_state=0)
    >>> overlap_curve(LogisticRegression(), X, y, n_threads=[1]).overlap
    array([[0., 0., 0.]])
    """
    COUNT.check(n_epochs, "n_epochs")
    COUNT.check(n_repeats, "n_repeats")
    experiment = Experiment(estimator, X, y, sample_weight)
    settings = experiment.settings(tol=0.0, max_iter=n_epochs, n_jobs=-1)
    is_foreign = settings.solver == "auto" and estimator.solver != "auto"
    if is_foreign or settings.solver in ("sacd", "sync-saga"):
        raise ValueError(
            "The overlap is measured for the lock-free solvers that step along rows, such as "
            f"'asaga', and not for {estimator.solver!r}."
        )
    if settings.mode is not Mode.NAMED:
        settings = replace(settings, solver="asaga")
    # Under its automatic step ASAGA would claim whole blocks, and so measure no single steps.
    settings = replace(settings, step_size=settings.step_size or Asaga.published_step)
    counts = experiment.thread_counts(n_threads)
    overlap = np.empty((len(counts), n_repeats))
    with Bar("overlap", overlap.size, progress) as bar:
        for repeat, index in np.ndindex(n_repeats, len(counts)):
            result = solve(experiment.problem(counts[index]), repeated(settings, repeat))
            overlap[index, repeat] = result.overlap - 1  # The solver counts the thread's own step.
            bar.finish_run()
    return Bunch(n_threads=np.array(counts), overlap=overlap, solver=settings.solver)


@documented
class OverlapDisplay(ExperimentDisplay):
    """The overlap against threads: the median and the range of the repeats.

    Parameters
    ----------
    overlap : Bunch
        The result of `overlap_curve`.
    """

    _experiment = overlap_curve

    def __init__(self, overlap: Bunch) -> None:
        self.overlap = overlap

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax, counts = self._begin(ax), self.overlap.n_threads
        line = plot_repeats(ax, counts, self.overlap.overlap, "measured", "o")
        thread_axis(ax, plot_guide(ax, counts, -1, "threads in lockstep"), "threads")
        ax.set_yscale("symlog", linthresh=1)
        ax.set_ylim(0, 2 * max(ax.dataLim.ymax, 1))
        ax.set_ylabel("overlap τ (steps)")
        name_solver(ax, [line], self.overlap.solver)
        return self
