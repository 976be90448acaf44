"""Choosing a constant step as the papers do, with scikit-learn's searches."""

from collections import defaultdict
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from .._estimators.core.parameters import COUNT, POSITIVE, warn
from .._problem import threads_allowed
from ._adapter import Setup, last_step
from ._docstrings import documented
from ._plotting import Display, literal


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
        For `GridSearchCV`.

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


def neg_objective_scorer(estimator: Any, X: Any, y: Any, sample_weight: Any = None) -> float:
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

    Returns
    -------
    score : float
        -F, summed over the targets or one-vs-rest classes if there are several.

    Examples
    --------
    >>> from sklearn_asaga import Lasso
    >>> from sklearn_asaga.diagnostics import neg_objective_scorer
    >>> X, y = [[-1], [1]], [-2, 2]
    >>> round(neg_objective_scorer(Lasso(alpha=1.0).fit(X, y), X, y), 3)
    -1.5
    """
    estimator, X = last_step(estimator, X)
    setup = Setup.of_fitted(estimator, X, y, sample_weight)
    problems = setup.problems(threads_allowed(estimator.n_jobs))
    with np.errstate(over="ignore"):
        return -sum(
            problem.value_of(target.restrict(model)) / problem.design.total_weight
            for (target, problem), model in zip(problems, setup.fitted_models(), strict=True)
        )


def _candidates(search: Any) -> list[tuple[str, float, float]]:
    """(the other parameters, step, mean score) of each candidate that has a constant step."""
    check_is_fitted(search, "cv_results_")
    results = search.cv_results_
    key = f"mean_test_{search.refit}"
    scores = results.get("mean_test_score", results.get(key))
    if scores is None:
        raise ValueError("The search has several scores. Name the one to use as its `refit`.")
    found = []
    for params, score in zip(results["params"], scores, strict=True):
        others = {name.rpartition("__")[2]: value for name, value in params.items()}
        step = others.pop("step_size", "auto")
        if step != "auto":
            label = ", ".join(f"{name}={value}" for name, value in others.items())
            found.append((label, float(step), float(score)))
    if not any(np.isfinite(score) for _, _, score in found):
        raise ValueError("The search has no finite score for a numeric step_size.")
    # A halving search lists a candidate once per round; its last round is the one that counts.
    last = {(label, step): score for label, step, score in found}
    return [(label, step, score) for (label, step), score in last.items()]


def _best(candidates: list[tuple[str, float, float]]) -> tuple[str, float, float]:
    label, step, score = candidates[int(np.nanargmax([score for _, _, score in candidates]))]
    n_others = {other: value for own, other, value in candidates if own == label}
    if len(n_others) > 1 and all(value == score for value in n_others.values()):
        warn(
            "Every step has the same score. Use scoring=neg_objective_scorer, and tol=0 with a "
            "max_iter too small for the fits to converge."
        )
    elif step in (min(n_others), max(n_others)):
        side, way = ("shortest", "down") if step == min(n_others) else ("longest", "up")
        warn(
            f"The best step, {step:g}, lies on the edge of the grid: it is the {side} one tried. "
            f"Extend the grid {way}wards."
        )
    return label, step, score


def best_step_size(search: Any) -> float:
    """Return the best step of a fitted search, and warn if it lies on the edge of the grid.

    Parameters
    ----------
    search : fitted GridSearchCV
        Or another search whose candidates set `step_size`.

    Returns
    -------
    step_size : float
        The constant step with the highest mean score.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.datasets import make_classification
    >>> from sklearn.model_selection import GridSearchCV
    >>> from sklearn_asaga import LogisticRegression
    >>> from sklearn_asaga.diagnostics import best_step_size, neg_objective_scorer, step_size_grid
    >>> X, y = make_classification(2000, random_state=0)
    >>> rows = np.arange(len(y))
    >>> search = GridSearchCV(
    ...     LogisticRegression(solver="asaga", variant="paper", tol=0, max_iter=10, random_state=0),
    ...     step_size_grid(0.001, 10, 5, log=True),
    ...     scoring=neg_objective_scorer,
    ...     cv=[(rows, rows)],
    ... )
    >>> best_step_size(search.fit(X, y))
    1.0
    """
    return _best(_candidates(search))[1]


@documented
class StepSizeDisplay(Display):
    """How far each step's score is from the best one; a line per setting of other parameters.

    Parameters
    ----------
    search : fitted GridSearchCV
        As for `best_step_size`, whose warning `plot` gives too.
    """

    def __init__(self, search: Any) -> None:
        self.search = search

    @classmethod
    def from_estimator(cls, search: Any, *, ax: Any = None) -> Self:
        """Plot a fitted search on `ax`, and return the display."""
        return cls(search).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        candidates = _candidates(self.search)
        _, best_step, best_score = _best(candidates)
        ax = self._begin(ax)
        lines = defaultdict(list)
        for label, step, score in sorted(candidates, key=lambda candidate: candidate[1]):
            lines[label].append((step, best_score - score))
        for label, points in lines.items():
            ax.plot(*np.transpose(points), marker="o", label=literal(label or "steps tried"))
        ax.axvline(best_step, color="0.4", linestyle="--", label=f"best: {best_step:.3g}")
        shortfalls = [best_score - score for _, _, score in candidates if score < best_score]
        # Logarithmic, with room at the bottom for the best step's zero.
        linear_below = 10 ** np.floor(np.log10(min([*shortfalls, 1.0])))
        ax.set_yscale("symlog", linthresh=linear_below)
        # Steps that diverged leave through the top, so as not to flatten the others.
        top = min(3 * max(shortfalls, default=1.0), 100 * max(abs(best_score), linear_below))
        ax.set_ylim(-0.3 * linear_below, top)
        ax.set(xscale="log", xlabel="step (units of 1 / L)", ylabel="best score - score")
        ax.legend()
        return self
