"""The quantities in which the ASAGA theorem is stated."""

import math
from typing import Any, Self

import numpy as np
from sklearn.utils import Bunch

from .._estimators.core.parameters import NON_NEGATIVE
from .._problem import largest_row
from .._solvers.stochastic.asaga import Asaga
from ._docstrings import documented
from ._experiment import Experiment, lock_free_threads
from ._plotting import ExperimentDisplay


def _allowed_step(kappa: float, delta: float, overlap: Any) -> Any:
    """a*(tau) of Theorem 2 in Leblond, Pedregosa and Lacoste-Julien (2017)."""
    xi = np.sqrt(1 + np.minimum(1 / math.sqrt(delta), overlap) / (8 * kappa))
    return 1 / (32 * (1 + overlap * math.sqrt(delta)) * xi)


@documented
def problem_constants(
    estimator: Any, X: Any, y: Any, *, sample_weight: Any = None, overlap: float | None = None
) -> Bunch:
    """Return the problem's constants, and the step and overlap that the ASAGA theorem allows.

    They describe the mean objective as ``variant="paper"`` sees it. An intercept is a column
    that every row uses, so it makes `delta` 1. The theorem assumes that every coefficient has an
    L2 penalty and none an L1 penalty; otherwise its figures are only a guide.

    Parameters
    ----------
    estimator : estimator of this package
        Defines the loss and the penalty. It need not be fitted, and is not changed.
    sample_weight : array-like of shape (n_samples,), default=None
        The rows' weights. Rows without weight are not counted.
    overlap : float, default=None
        The overlap tau for which to give the step. None is the least possible on the estimator's
        `n_jobs`: one less than its threads. `overlap_curve` measures the real one.

    Returns
    -------
    constants : Bunch
        n_samples, n_features : int
            n and d.
        density : float
            The share of X's entries that are stored: 1 for an array.
        smoothness : float
            L, the largest curvature that one row's loss and the L2 penalty can have.
        strong_convexity : float
            mu, the smallest L2 weight of a feature.
        kappa : float
            L / mu; infinite if mu is 0.
        delta : float
            The largest share of the rows that use one column.
        max_overlap : float
            n / 10, which the theorem requires the overlap to be below.
        linear_speedup_overlap : float
            max(1, n / kappa) / sqrt(delta), at most `max_overlap`: the order of the overlap up to
            which the speed-up is proved to be linear.
        overlap, step_size : float
            tau, and the longest step proved to converge at it, as a value for the estimators'
            `step_size`. NaN from `max_overlap` on.

    Examples
    --------
    >>> from sklearn.datasets import load_breast_cancer
    >>> from sklearn.preprocessing import normalize
    >>> from sklearn_asaga import LogisticRegression
    >>> from sklearn_asaga.diagnostics import problem_constants
    >>> X, y = load_breast_cancer(return_X_y=True)
    >>> constants = problem_constants(LogisticRegression(fit_intercept=False), normalize(X), y)
    >>> round(constants.smoothness, 3), round(constants.kappa), constants.step_size
    (0.252, 143, 0.03125)
    """
    if overlap is not None:
        NON_NEGATIVE.check(overlap, "overlap")
    experiment = Experiment(estimator, X, y, sample_weight)
    problem = experiment.problem(lock_free_threads(estimator.n_jobs))
    if not problem.curvature.is_bounded:
        raise ValueError("The theory needs a bound on the curvature, and a log link has none.")
    design, penalty = problem.design.uncentred(), problem.given_penalty
    n, tau = design.n_rows, design.n_threads - 1 if overlap is None else overlap
    ridge = problem.penalty.l2 / n
    smoothness = problem.curvature.largest * largest_row(design)
    smoothness += ridge * float(problem.penalty.factors.max())
    convexity = ridge * (1.0 if penalty.factors is None else float(penalty.factors.min()))
    kappa = max(smoothness / convexity, 1.0) if convexity else math.inf
    uses = design.counts[1:]
    delta = 1.0 if design.fit_intercept else float(uses.max(initial=1.0)) / n
    return Bunch(
        n_samples=n,
        n_features=design.n_features,
        density=float(uses.sum()) / (n * design.n_features),
        smoothness=smoothness,
        strong_convexity=convexity,
        kappa=kappa,
        delta=delta,
        max_overlap=n / 10,
        linear_speedup_overlap=min(max(1, n / kappa) / math.sqrt(delta), n / 10),
        overlap=float(tau),
        step_size=float(_allowed_step(kappa, delta, tau)) if tau < n / 10 else math.nan,
    )


@documented
class ProblemConstantsDisplay(ExperimentDisplay):
    """The step that the ASAGA theorem allows at each overlap, with the problem's constants.

    Parameters
    ----------
    constants : Bunch
        The result of `problem_constants`.
    """

    _experiment = problem_constants

    def __init__(self, constants: Bunch) -> None:
        self.constants = constants

    def plot(self, ax: Any = None) -> Self:
        """Draw on `ax`, or on a new figure, and return the display."""
        ax, found = self._begin(ax), self.constants
        overlaps = np.geomspace(1, 1 + found.max_overlap, 200) - 1
        steps = _allowed_step(found.kappa, found.delta, overlaps)
        ax.plot(overlaps, steps, label="proved for ASAGA")
        ax.axhline(Asaga.published_step, color="C1", linestyle="--", label="proved for serial SAGA")
        ax.axvline(
            found.linear_speedup_overlap,
            color="0.4",
            linestyle=":",
            label="order of linear speed-up",
        )
        ax.plot(found.overlap, found.step_size, "ko", label=f"τ = {found.overlap:g}")
        ax.set_xscale("symlog", linthresh=1)
        ax.set(yscale="log", xlabel="overlap τ", ylabel="longest step (units of 1 / L)")
        ax.set_xlim(left=-0.1)
        ax.set_title(
            f"n = {found.n_samples:,}   d = {found.n_features:,}   "
            f"density = {100 * found.density:.3g}%\n"
            f"L = {found.smoothness:.3g}   κ = {found.kappa:.3g}   Δ = {found.delta:.3g}",
            fontsize="medium",
        )
        ax.legend(loc="lower left")
        return self
