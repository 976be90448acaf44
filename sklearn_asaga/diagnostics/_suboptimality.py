"""How fast several solvers approach the optimum."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from .._estimators.core.parameters import COUNT, POSITIVE, one_of
from ._docstrings import documented
from ._experiment import Experiment, lock_free_threads
from ._plotting import Display, literal, loggable
from ._progress import Bar

# The parameters that leave the objective as it is.
_SOLVER_PARAMETERS = ("solver", "variant", "step_size", "epoch_size", "n_jobs", "random_state")
_LOCK_FREE_SOLVERS = ("asaga", "kromagnon", "ahsvrg", "hogwild", "sacd")
_AXIS_LABELS = {"seconds": "seconds", "passes": "passes over the data"}


def _contenders(solvers: Any) -> Mapping[str, Mapping[str, Any]]:
    if not isinstance(solvers, Mapping):
        solvers = {name: {"solver": name} for name in np.atleast_1d(solvers).tolist()}
    if not solvers:
        raise ValueError("solvers is empty: name at least one.")
    for label, params in solvers.items():
        if not (isinstance(params, Mapping) and set(params) <= set(_SOLVER_PARAMETERS)):
            raise ValueError(
                f"solvers[{label!r}] must be a dict that sets only {', '.join(_SOLVER_PARAMETERS)}"
                f", so that all curves share one objective. Got {params!r}."
            )
    return solvers


@documented
def suboptimality_curves(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    solvers: Sequence[str] | Mapping[str, Mapping[str, Any]] = _LOCK_FREE_SOLVERS,
    sample_weight: Any = None,
    suboptimality: float = 1e-10,
    max_epochs: int = 50,
    optimum: float | None = None,
    progress: bool = True,
) -> dict[str, Bunch]:
    """Run several solvers on one problem, and return F - F* after each epoch.

    F is the mean objective. Its evaluation, and the checking of X, are left out of the clock.
    A named solver runs alone, from a cold start, whatever `tol` and `max_iter` are. "auto", "saga"
    and scikit-learn's names run what `fit` would, with `tol` lowered to reach `suboptimality`.

    Parameters
    ----------
    estimator : estimator of this package
        Defines the objective, and every setting that `solvers` leaves alone. It is not changed.
    solvers : list of str, or dict, default=the five lock-free solvers
        Solvers' names, or a dict from a curve's label to its values of `solver`, `variant`,
        `step_size`, `epoch_size`, `n_jobs` and `random_state`.
    suboptimality : float, default=1e-10
        A run stops when F - F* is down to this.
    max_epochs : int, default=50
        Or after this many epochs.

    Returns
    -------
    curves : dict of Bunch
        By label. The arrays have an entry for the starting point and one for each epoch.

        seconds, passes : ndarray
            The cost so far. Passes count full gradients as well as steps.
        suboptimality : ndarray
            F - F*, never below 0. The last is infinite if the run diverged.
        optimum : float
            F*.
        n_threads : int
            The threads that ran.
        solver : str
            The method that ran, as `solver_` names it.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn_asaga import LogisticRegression
    >>> from sklearn_asaga.diagnostics import suboptimality_curves
    >>> X, y = make_classification(2000, random_state=0)
    >>> model = LogisticRegression(random_state=0)
    >>> curves = suboptimality_curves(model, X, y, solvers=["asaga", "hogwild"])
    >>> [name for name, curve in curves.items() if curve.suboptimality[-1] <= 1e-10]
    ['asaga']
    """
    POSITIVE.check(suboptimality, "suboptimality")
    COUNT.check(max_epochs, "max_epochs")
    experiment = Experiment(estimator, X, y, sample_weight)
    plans = {
        label: (experiment.settings(**params), params.get("n_jobs", estimator.n_jobs))
        for label, params in _contenders(solvers).items()
    }
    with Bar("suboptimality", len(plans), progress) as bar:
        best = experiment.optimum(optimum, suboptimality, bar)
        runs = {
            # All are compared on the threads that the lock-free solvers would get.
            label: experiment.run(
                settings, lock_free_threads(n_jobs), max_epochs, best, suboptimality, bar
            )
            for label, (settings, n_jobs) in plans.items()
        }
    return {
        label: Bunch(
            seconds=run.seconds,
            passes=run.passes,
            suboptimality=np.maximum(run.objective - best, 0.0),
            optimum=best,
            n_threads=run.n_threads,
            solver=run.solver,
        )
        for label, run in runs.items()
    }


@documented
class SuboptimalityDisplay(Display):
    """F - F* against time or passes, one line per solver.

    Parameters
    ----------
    curves : dict of Bunch
        The result of `suboptimality_curves`.
    """

    def __init__(self, curves: Mapping[str, Bunch]) -> None:
        self.curves = curves

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        y: Any,
        *,
        against: str = "seconds",
        ax: Any = None,
        **options: Any,
    ) -> Self:
        """Call `suboptimality_curves` with the options, then `plot`, and return the display."""
        one_of(*_AXIS_LABELS).check(against, "against")
        return cls(suboptimality_curves(estimator, X, y, **options)).plot(ax, against=against)

    def plot(self, ax: Any = None, *, against: str = "seconds") -> Self:
        """Draw against "seconds" or "passes", on `ax` or a new figure, and return the display."""
        one_of(*_AXIS_LABELS).check(against, "against")
        ax = self._begin(ax)
        for label, curve in self.curves.items():
            # An excess lost in rounding is drawn at the size of that rounding.
            excess = np.maximum(curve.suboptimality, np.finfo(float).eps * curve.optimum)
            note = " (diverged)" if np.isinf(excess[-1]) else ""
            ax.plot(curve[against], loggable(excess), marker=".", label=literal(label) + note)
        ax.set(yscale="log", xlabel=_AXIS_LABELS[against], ylabel="suboptimality F - F*")
        solvers = {label: curve.solver for label, curve in self.curves.items()}
        notes = [
            f"{label} runs {solver}"
            for label, solver in solvers.items()
            if solver not in (label, *str(label).split(","))
        ]
        ax.legend(title="\n".join(map(literal, notes)) or None)
        return self
