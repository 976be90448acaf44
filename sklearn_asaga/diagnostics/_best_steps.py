"""Reading a search over step sizes: the best step of each solver, as a table and as a plot."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from sklearn.utils import Bunch
from sklearn.utils.validation import check_is_fitted

from .._estimators.core.parameters import one_of, warn
from ._docstrings import documented
from ._plotting import Display, literal


class _Candidate(NamedTuple):
    solver: str
    label: str  # its parameters other than the step
    step: float
    score: float
    params: dict[str, Any]

    @property
    def has_diverged(self) -> bool:
        return self.score == -np.inf


def _by_last_name(params: dict[str, Any]) -> dict[str, Any]:
    """Without the prefixes that a pipeline's steps give them."""
    return {name.rpartition("__")[2]: value for name, value in params.items()}


def _candidates(search: Any) -> dict[str, list[_Candidate]]:
    """Those that have a constant step, by solver."""
    check_is_fitted(search, "cv_results_")
    results = search.cv_results_
    key = f"mean_test_{search.refit}"
    scores = results.get("mean_test_score", results.get(key))
    if scores is None:
        raise ValueError("The search has several scores. Name the one to use as its `refit`.")
    usual = _by_last_name(search.estimator.get_params()).get("solver", "auto")
    found: dict[str, dict[tuple[str, float], _Candidate]] = defaultdict(dict)
    for params, score in zip(results["params"], scores, strict=True):
        others = _by_last_name(params)
        if (step := others.pop("step_size", "auto")) != "auto":
            label = ", ".join(f"{name}={value}" for name, value in others.items())
            solver = str(others.get("solver", usual))
            # A halving search lists a candidate once per round; its last round is what counts.
            one = _Candidate(solver, label, float(step), float(score), params)
            found[solver][label, step] = one
    if not any(np.isfinite(one.score) for own in found.values() for one in own.values()):
        raise ValueError("The search has no finite score for a numeric step_size.")
    return {solver: list(own.values()) for solver, own in found.items()}


def _highest(candidates: Sequence[_Candidate]) -> _Candidate:
    return max(candidates, key=lambda one: -np.inf if np.isnan(one.score) else one.score)


class _Best(NamedTuple):
    candidate: _Candidate
    doubt: str  # a key of _DOUBTS, or empty


_DOUBTS = {
    "all failed": "No step{of} has a finite score.",
    "all tied": "Every step{of} has the same score. Use scoring=neg_objective_scorer, and tol=0 "
    "with a max_iter too small for the fits to converge.",
    "try shorter": "The best step{of}, {step:g}, lies on the edge of the grid: it is the shortest "
    "one tried. Extend the grid downwards.",
    "try longer": "The best step{of}, {step:g}, lies on the edge of the grid: it is the longest "
    "one tried. Extend the grid upwards.",
}


def _best(candidates: list[_Candidate]) -> _Best:
    best = _highest(candidates)
    scores = {one.step: one.score for one in candidates if one.label == best.label}
    if not np.isfinite(best.score):
        return _Best(best, "all failed")
    if len(scores) > 1 and all(score == best.score for score in scores.values()):
        return _Best(best, "all tied")
    return _Best(best, {max(scores): "try longer", min(scores): "try shorter"}.get(best.step, ""))


def _best_with_warnings(by_solver: dict[str, list[_Candidate]]) -> list[_Candidate]:
    found = list(map(_best, by_solver.values()))
    for best, doubt in found:
        if doubt:
            of = f" of {best.solver!r}" if len(found) > 1 else ""
            warn(_DOUBTS[doubt].format(of=of, step=best.step))
    return [best for best, _ in found]


def best_step_size(search: Any, solver: str | None = None) -> float:
    """Return the best step of a fitted search, and warn if it lies on the edge of the grid.

    Parameters
    ----------
    search : fitted GridSearchCV
        Or another search whose candidates set `step_size`.
    solver : str, default=None
        Whose step is wanted, if the search tried several solvers. None means the solver that
        scored highest, and warns of any whose best step lies on the edge. `step_size_table` has
        the steps of all.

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
    by_solver = _candidates(search)
    if solver is not None:
        one_of(*by_solver).check(solver, "solver")
        by_solver = {solver: by_solver[solver]}
    return _highest(_best_with_warnings(by_solver)).step


class _Table(Bunch):
    """Columns of equal length, which print as a table."""

    def __repr__(self) -> str:
        columns = [
            ["solver", *self.solver],
            ["step_size", *(f"{step:g}" for step in self.step_size)],
            ["score", *(f"{score:.10g}" for score in self.score)],
            ["diverged", *(", ".join(f"{step:g}" for step in each) for each in self.diverged)],
            ["note", *self.note],
        ]
        padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
        return "\n".join("  ".join(row).rstrip() for row in zip(*padded))


def step_size_table(search: Any) -> Bunch:
    """Return the best step of each solver in a fitted search, as a table.

    Parameters
    ----------
    search : fitted GridSearchCV
        From `search_step_sizes`, or any search whose candidates set `step_size`.

    Returns
    -------
    table : Bunch
        It prints as a table, and ``pandas.DataFrame(table)`` takes it. Each list has an entry
        per solver.

        solver : list of str
            In the order of the search.
        step_size, score : list of float
            The best candidate's step and mean score.
        diverged : list of list of float
            The steps that overflowed, which `neg_objective_scorer` scores as minus infinity.
        note : list of str
            Empty if a shorter and a longer step were both tried. Otherwise "try shorter" or
            "try longer"; or "all tied" or "all failed", if no step stands out.
        params : list of dict
            All that the search set for that candidate, for `set_params`.

    Examples
    --------
    >>> from sklearn.datasets import make_classification
    >>> from sklearn_asaga import LogisticRegression
    >>> from sklearn_asaga.diagnostics import search_step_sizes, step_size_table
    >>> X, y = make_classification(2000, random_state=0)
    >>> search = search_step_sizes(LogisticRegression(variant="paper"), X, y, step_sizes=[10, 30])
    >>> step_size_table(search).note
    ['try shorter', 'try shorter', 'try shorter']
    """
    by_solver = _candidates(search).values()
    best, notes = zip(*map(_best, by_solver))
    return _Table(
        solver=[one.solver for one in best],
        step_size=[one.step for one in best],
        score=[one.score for one in best],
        diverged=[sorted({one.step for one in own if one.has_diverged}) for own in by_solver],
        note=list(notes),
        params=[dict(one.params) for one in best],
    )


@documented
class StepSizeDisplay(Display):
    """How far each step's score is from the best one; a line per setting of other parameters.

    A star marks each solver's best step, and a cross on the upper edge each step that diverged.

    Parameters
    ----------
    search : fitted GridSearchCV
        As for `best_step_size`, whose warnings `plot` gives too.
    """

    def __init__(self, search: Any) -> None:
        self.search = search

    @classmethod
    def from_estimator(cls, search: Any, *, ax: Any = None) -> Self:
        """Plot a fitted search on `ax`, as `plot` does, and return the display."""
        return cls(search).plot(ax)

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax` or a new figure, and return the display.

        Given a list of Axes, one for each solver, it draws each solver on its own.
        """
        by_solver = _candidates(self.search)
        if np.ndim(ax) and np.size(ax) != len(by_solver):
            raise ValueError(f"ax needs an Axes for each of {list(by_solver)}. Got {np.size(ax)}.")
        stars = _best_with_warnings(by_solver)
        everyone, top = [one for own in by_solver.values() for one in own], _highest(stars).score
        axes = list(np.ravel(ax)) if np.ndim(ax) else [self._begin(ax)]
        panels = [(everyone, stars)]
        if len(axes) > 1:
            panels = [(own, [star]) for own, star in zip(by_solver.values(), stars)]
        for panel, (candidates, own_stars) in zip(axes, panels):
            _draw(self._begin(panel), candidates, own_stars, top)
            _scale(panel, [top - one.score for one in everyone if -np.inf < one.score < top], top)
        self.ax_ = ax if np.ndim(ax) else self.ax_
        return self


def _draw(ax: Any, candidates: list[_Candidate], stars: list[_Candidate], top: float) -> None:
    lines = defaultdict(list)
    for one in sorted(candidates, key=lambda one: one.step):
        lines[one.label].append((one.step, top - one.score))
    for label, points in lines.items():
        (line,) = ax.plot(*np.transpose(points), marker="o", label=literal(label or "steps tried"))
        if diverged := [one.step for one in candidates if one.label == label and one.has_diverged]:
            style = {"color": line.get_color(), "transform": ax.get_xaxis_transform()}
            ax.plot(diverged, [1] * len(diverged), "X", ms=9, clip_on=False, **style)
        for star in (star for star in stars if star.label == label):
            ax.plot(star.step, top - star.score, "*", color=line.get_color(), ms=16, mec="black")
    if any(one.has_diverged for one in candidates):
        ax.plot([], [], "X", color="0.4", ms=9, label="diverged")
    best = _highest(stars).step
    ax.axvline(best, color="0.4", linestyle="--", label=f"best: {best:.3g}")
    ax.legend(fontsize="small")


def _scale(ax: Any, shortfalls: list[float], top: float) -> None:
    # Logarithmic, with room at the bottom for the best step's zero.
    linear_below = 10 ** np.floor(np.log10(min([*shortfalls, 1.0])))
    ax.set_yscale("symlog", linthresh=linear_below)
    # Steps that diverged leave through the top, so as not to flatten the others.
    highest = min(3 * max(shortfalls, default=1.0), 100 * max(abs(top), linear_below))
    ax.set_ylim(-0.5 * linear_below, highest)
    ax.set(xscale="log", xlabel="step (units of 1 / L)", ylabel="best score - score")
