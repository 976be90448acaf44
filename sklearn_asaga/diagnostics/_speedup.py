"""What more threads gain, in time and in iterations."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch

from .._estimators.core.parameters import COUNT, POSITIVE, warn
from .._problem.resources import MOST_THREADS
from ._docstrings import documented
from ._experiment import Experiment, check_thread_counts, repeated
from ._plotting import ExperimentDisplay, name_solver, plot_guide, plot_repeats, thread_axis
from ._progress import Bar

# The largest common machine.
_USUALLY_SIMULATED = 64


@documented
def speedup_curve(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    n_threads: Sequence[int] | None = None,
    sample_weight: Any = None,
    suboptimality: float = 1e-5,
    n_repeats: int = 3,
    max_epochs: int = 100,
    simulate: bool = False,
    optimum: float | None = None,
    progress: bool = True,
) -> Bunch:
    """Measure what it costs to reach a suboptimality on each number of threads.

    Costs are interpolated within the epoch that gets there. The objective's evaluation, and the
    checking of X, are left out of the clock. The thread counts take turns, repeat by repeat.

    Parameters
    ----------
    estimator : estimator of this package
        Defines the objective, the solver, its variant and its step. It is not changed.
    n_threads : list of int, default=None
        The counts to try; 1 is always among them. None doubles up to all cores, or to 64 in a
        simulation.
    suboptimality : float, default=1e-5
        The F - F* to reach, F being the mean objective. The papers use 1e-3 for Hogwild.
    max_epochs : int, default=100
        A run that is not there after this many epochs gives NaN, with a warning.
    simulate : bool, default=False
        If True, the threads take turns on one core, deterministically. A lock-free thread's
        write lands after all the others have read once; "sync-saga" takes the very steps that
        real threads would. That shows the cost in iterations of more threads than the machine
        has. It says nothing about time, which is NaN.

    Returns
    -------
    speedup : Bunch
        n_threads : ndarray of shape (n_counts,)
            The counts that ran.
        seconds, epochs, passes : ndarray of shape (n_counts, n_repeats)
            The cost of each run. Epochs and passes are summed over the threads.
        time_speedup : ndarray of shape (n_counts, n_repeats)
            One thread's median time over each run's.
        iteration_speedup : ndarray of shape (n_counts, n_repeats)
            One thread's median passes over each run's passes per thread: the papers'
            "theoretical speed-up". Threads that "sync-saga" leaves idle, as it does on small
            data, do not count.
        optimum : float
            F*.
        simulated : bool
            The value of `simulate`.
        solver : str
            The method that ran, as `solver_` names it.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn_asaga import LogisticRegression
    >>> from sklearn_asaga.diagnostics import speedup_curve
    >>> X, y = make_classification(2000, random_state=0)
    >>> model = LogisticRegression(solver="asaga", variant="paper", random_state=0)
    >>> speedup = speedup_curve(model, X, y, n_threads=[1, 4], simulate=True)
    >>> speedup.iteration_speedup.mean(axis=1).round()
    array([1., 4.])
    """
    POSITIVE.check(suboptimality, "suboptimality")
    COUNT.check(n_repeats, "n_repeats")
    COUNT.check(max_epochs, "max_epochs")
    experiment = Experiment(estimator, X, y, sample_weight)
    settings = experiment.settings()
    counts = _simulated_counts(n_threads) if simulate else experiment.thread_counts(n_threads)
    costs, n_workers = np.empty((len(counts), n_repeats, 3)), np.ones((len(counts), 1))
    with Bar("speed-up", len(counts) * n_repeats, progress) as bar:
        best = experiment.optimum(optimum, suboptimality, bar)
        for repeat, index in np.ndindex(n_repeats, len(counts)):
            count = counts[index]
            own = replace(repeated(settings, repeat), simulated_threads=count if simulate else None)
            run = experiment.run(
                own, 1 if simulate else count, max_epochs, best, suboptimality, bar
            )
            if run.objective[0] <= best + suboptimality:
                raise ValueError(
                    f"The starting point is already within suboptimality={suboptimality:g} of "
                    "the optimum, so there is nothing to time. Ask for a smaller one."
                )
            costs[index, repeat] = run.cost_to_reach(best, suboptimality)
            n_workers[index] = run.n_workers
    epochs, passes, seconds = costs.transpose(2, 0, 1)
    if simulate:
        seconds = np.full_like(seconds, np.nan)
    if n_short := np.isnan(epochs).sum():
        warn(
            f"{n_short} of {epochs.size} runs did not reach suboptimality={suboptimality:g} in "
            f"max_epochs={max_epochs}, and are NaN. Raise either, or change the step.",
            ConvergenceWarning,
        )
    return Bunch(
        n_threads=np.array(counts),
        seconds=seconds,
        epochs=epochs,
        passes=passes,
        time_speedup=np.median(seconds[0]) / seconds,
        iteration_speedup=n_workers * np.median(passes[0]) / passes,
        optimum=best,
        simulated=bool(simulate),
        solver=run.solver,
    )


def _simulated_counts(n_threads: Sequence[int] | None) -> list[int]:
    counts = check_thread_counts(n_threads, _USUALLY_SIMULATED)
    if counts[-1] > MOST_THREADS:
        raise ValueError(f"At most {MOST_THREADS} threads are simulated. Got {counts[-1]}.")
    return counts


@documented
class SpeedupDisplay(ExperimentDisplay):
    """Speed-up against threads: the median and the range of the repeats, and the ideal line.

    Parameters
    ----------
    speedup : Bunch
        The result of `speedup_curve`.
    """

    _experiment = speedup_curve

    def __init__(self, speedup: Bunch) -> None:
        self.speedup = speedup

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax, speedup = self._begin(ax), self.speedup
        counts = speedup.n_threads
        ax.set_autoscaley_on(True)  # an earlier display may have fixed the limits
        all_counts = plot_guide(ax, counts, 0, "ideal")
        lines = [plot_repeats(ax, counts, speedup.iteration_speedup, "in iterations", "s")]
        if not speedup.simulated:
            lines.append(plot_repeats(ax, counts, speedup.time_speedup, "in time", "o"))
        thread_axis(ax, all_counts, "simulated threads" if speedup.simulated else "threads")
        if ax.get_xscale() == "log":
            ax.set_yscale("log", base=2)
            ax.yaxis.set_major_formatter("{x:g}")
        else:
            ax.set_ylim(bottom=0)
        ax.set_ylabel("speed-up over one thread")
        name_solver(ax, lines, speedup.solver)
        return self
