"""Choosing a constant step as the papers do, with scikit-learn's searches."""

import warnings
from bisect import bisect_right
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from sklearn import config_context
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

from .._estimators.arguments.unseen import with_unseen_at_zero
from .._estimators.core.parameters import COUNT, POSITIVE, array_of, one_of
from .._problem import threads_allowed
from .._solvers import SOLVERS, Settings
from .._solvers.policy import NAMED
from ._adapter import Setup, last_step
from ._docstrings import documented
from ._experiment import Experiment

# Wide enough for Hogwild's short steps, and for the long ones that a tuned step bears.
_USUAL_STEPS = (0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0)


def step_size_grid(
    low: float = 0.1, high: float = 10.0, num: int = 10, *, log: bool = False, prefix: str = ""
) -> dict[str, list[float]]:
    """Return a `param_grid` of steps: by default the papers' ten, from 1 / (10 L) to 10 / L.

    Parameters
    ----------
    low, high : float, default=0.1 and 10.0
        The shortest and the longest step, in units of 1 / L.
    num : int, default=10
        The number of steps.
    log : bool, default=False
        Whether to space them by equal factors. The papers space them equally, which leaves
        nothing between 0.1 and 1.2.
    prefix : str, default=""
        Put before the parameter's name, such as ``"logisticregression__"`` in a pipeline.

    Returns
    -------
    param_grid : dict
        For `GridSearchCV`, or as the `step_sizes` of `search_step_sizes`.

    Examples
    --------
    >>> from sklearn_asaga.diagnostics import step_size_grid
    >>> step_size_grid()
    {'step_size': [0.1, 1.2, 2.3, 3.4, 4.5, 5.6, 6.7, 7.8, 8.9, 10.0]}
    """
    POSITIVE.check(low, "low")
    POSITIVE.check(high, "high")
    COUNT.check(num, "num")
    if not low < high:
        raise ValueError(f"low must be less than high. Got {low} and {high}.")
    steps = np.geomspace(low, high, num) if log else np.linspace(low, high, num)
    return {f"{prefix}step_size": [float(f"{step:.12g}") for step in steps]}


def neg_objective_scorer(
    estimator: Any, X: Any, y: Any, sample_weight: Any = None, offset: Any = None
) -> float:
    """Return minus the mean objective of a fitted model: a `scoring` that tells steps apart.

    All steps that converge give the same accuracy, but after a few epochs not the same
    objective. Score on the training rows, with ``cv=[(rows, rows)]``, and compare only models
    with the same penalty.

    Parameters
    ----------
    estimator : fitted estimator of this package, or a pipeline that ends in one
        The model.
    X, y : array-like
        The data to evaluate the objective on, with all the model's classes.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights, which the estimator's `class_weight` multiplies as in `fit`.
    offset : array-like, default=None
        The rows' offset, if the model was fitted with one.

    Returns
    -------
    score : float
        -F, summed over the targets or one-vs-rest classes if there are several. Minus infinity if
        the fit diverged, although it then kept an earlier model.

    Examples
    --------
    >>> from sklearn_asaga import Lasso
    >>> from sklearn_asaga.diagnostics import neg_objective_scorer
    >>> X, y = [[-1], [1]], [-2, 2]
    >>> round(neg_objective_scorer(Lasso(alpha=1.0).fit(X, y), X, y), 3)
    -1.5
    """
    estimator, X = last_step(estimator, X)
    setup = Setup.of_fitted(with_unseen_at_zero(estimator), X, y, sample_weight, offset)
    if estimator._has_diverged:
        return -np.inf
    problems = setup.problems(threads_allowed(estimator.n_jobs))
    with np.errstate(over="ignore"):
        return -sum(
            problem.value_of(target.restrict(model)) / problem.design.total_weight
            for (target, problem), model in zip(problems, setup.fitted_models(), strict=True)
        )


@documented
def search_step_sizes(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    solvers: Sequence[str] = ("asaga", "kromagnon", "hogwild"),
    step_sizes: Sequence[float] | Mapping[str, Sequence[float]] | None = None,
    n_passes: int = 12,
    sample_weight: Any = None,
    n_jobs: int | None = None,
) -> GridSearchCV:
    """Try constant steps for several solvers, with the same work for each, in one search.

    Every candidate runs for `n_passes` and is scored by its objective on all rows. None is
    expected to converge, so none warns. `step_size_table` and `StepSizeDisplay` show the result.

    Parameters
    ----------
    estimator : estimator of this package
        Defines the objective, the variant and the seed, which is 0 if it has none. It is not
        changed.
    solvers : list of str, default=("asaga", "kromagnon", "hogwild")
        The solvers to compare.
    step_sizes : list of float or dict, default=None
        In units of 1 / L, or a result of `step_size_grid`. None means two to each power of ten,
        from 0.001 to 100.
    n_passes : int, default=12
        The most passes over the rows that a candidate may make. Full gradients count, so
        Kromagnon gets 8 epochs where ASAGA gets 12. AHSVRG takes them at random, and is held to
        this number on average.
    n_jobs : int, default=None
        The candidates to fit at once, as in `GridSearchCV`.

    Returns
    -------
    search : fitted GridSearchCV
        Its candidates set `solver`, `max_iter` and `step_size`.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn_asaga import LogisticRegression
    >>> from sklearn_asaga.diagnostics import search_step_sizes, step_size_table
    >>> X, y = make_classification(2000, random_state=0)
    >>> search = search_step_sizes(LogisticRegression(variant="paper"), X, y)
    >>> step_size_table(search).solver
    ['asaga', 'kromagnon', 'hogwild']
    """
    array_of(one_of(*SOLVERS)).check(solvers, "solvers")
    if isinstance(step_sizes, Mapping):
        step_sizes = step_sizes.get("step_size", ())
    step_sizes = _USUAL_STEPS if step_sizes is None else step_sizes
    array_of(POSITIVE).check(step_sizes, "step_sizes")
    COUNT.check(n_passes, "n_passes")
    experiment = Experiment(estimator, X, y, sample_weight)
    rows = np.arange(len(experiment.data.y))
    grid = [
        {
            "solver": [solver],
            "max_iter": [_epochs_within(n_passes, len(rows), experiment.settings(solver=solver))],
            "step_size": list(map(float, step_sizes)),
        }
        for solver in dict.fromkeys(solvers)
    ]
    model = clone(estimator).set_params(tol=0, random_state=estimator.random_state or 0)
    search = GridSearchCV(
        model, grid, scoring=neg_objective_scorer, n_jobs=n_jobs, cv=[(rows, rows)],
        error_score="raise",
    )  # fmt: skip
    # Without routing, the weights reach both the fits and the scorer unasked.
    weights = {} if sample_weight is None else {"sample_weight": sample_weight}
    with config_context(enable_metadata_routing=False), warnings.catch_warnings():
        # All are about steps that overflow, which the table and the display mark.
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.filterwarnings("ignore", "One or more of the test scores are non-finite")
        with np.errstate(invalid="ignore"):
            return search.fit(X, y, **weights)


def _epochs_within(n_passes: int, n_rows: int, settings: Settings) -> int:
    method = next(kind for kind in NAMED if kind.name == settings.solver)
    passes = partial(method.passes_in, n_rows=n_rows, settings=settings)
    if passes(1) > n_passes:
        raise ValueError(
            f"n_passes={n_passes} is too few: an epoch of {method.name!r} makes {passes(1):g}."
        )
    return bisect_right(range(1, n_passes + 1), float(n_passes), key=passes)
