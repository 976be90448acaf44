"""The lasso and the elastic net along a grid of strengths."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, replace
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from sklearn.linear_model import enet_path as multi_task_path

from .._problem import LocalObjective, Model, Penalty, check_sparse_structure
from .._problem.penalty import pulls
from .._solvers import Settings, Solutions, Target, Targets, solve, solve_many
from .arguments.inputs import Data
from .core.base import Fit
from .core.constructor import SolverParameters, with_constructor
from .core.parameters import BOOLEAN, COUNT, RETIRED, is_set, solver_settings, threads_for
from .core.progress import say, summary
from .core.regressor import MeanSquaresRegressor
from .frames.choice import chosen_places
from .frames.libraries import is_lazy
from .search.cross_validation import CrossValidated, warn_of_path
from .search.folds import best_of
from .search.grid import Search

# The whole grid when no feature would enter at any strength, as in scikit-learn.
_SMALLEST_ALPHA = float(np.finfo(np.float64).resolution)
_DEFAULT_N_ALPHAS = 100
_OWN_PARAMS = {*SolverParameters.__annotations__, "selection"}
_SCIKIT_LEARNS_PARAMS = {"tol", "max_iter", "random_state", "selection", "n_jobs"}


class PathRegressor(MeanSquaresRegressor):
    """A regressor that is given several strengths, or their number."""

    alphas: int | ArrayLike
    eps: float

    def _grid(
        self, data: Data, settings: Settings, whole: Target, l1_ratios: np.ndarray
    ) -> np.ndarray:
        """For each L1 share, a row of decreasing strengths."""
        if not isinstance(self.alphas, Integral):
            return np.tile(np.sort(np.asarray(self.alphas, np.float64))[::-1], (len(l1_ratios), 1))
        ranges = np.empty((len(l1_ratios), 2))
        if not l1_ratios.all():
            ranges[:] = self._ridge_range(data, whole)
        if (has_l1 := l1_ratios > 0).any():
            l1 = self._smallest_l1_for_all_zeros(data, settings, whole)
            tops = l1 / whole.design.total_weight / l1_ratios[has_l1]
            ranges[has_l1] = np.outer(tops, [1, self.eps])
        count = int(self.alphas)
        return np.array(
            [
                np.geomspace(top, bottom, count)
                if top > _SMALLEST_ALPHA
                else np.full(count, _SMALLEST_ALPHA)
                for top, bottom in ranges
            ]
        )

    def _ridge_range(self, data: Data, whole: Target) -> tuple[float, float]:
        """The strongest and the weakest strength of an automatic grid without L1."""
        raise ValueError(
            "With l1_ratio=0 no strength makes every coefficient zero, so there is no "
            "automatic grid. Pass the strengths to try as `alphas`."
        )

    def _smallest_l1_for_all_zeros(self, data: Data, settings: Settings, whole: Target) -> float:
        """The L1 weight of the summed objective at which the first penalised feature enters."""
        loss, objective = whole.loss, LocalObjective(whole.design, whole.loss, Penalty())
        factors = np.ones(data.X.shape[1]) if (given := data.factors_of(1)) is None else given
        positive = getattr(self, "positive", False)
        is_free, point = factors == 0, objective.null_point()
        if is_free.any():
            # The unpenalised features are in every model: the others compete for what they leave.
            free = replace(data, X=data.X[:, is_free])
            prepared = self._prepare(free, whole.design.n_threads, None, loss.emphasis)
            unpenalised = prepared.objective(loss, Penalty(positive=positive))
            base = solve(unpenalised, replace(settings, single=False)).model
            coef = np.zeros((1, len(factors)))
            coef[:, is_free] = base.coef
            point = objective.to_point(Model(coef, base.intercept))
        (gradient,) = objective.gradient_by_column(point)
        entering = pulls(gradient, positive)[~is_free] / factors[~is_free]
        return float(np.max(entering, initial=0.0))


class PathSearch(PathRegressor, CrossValidated):
    """Chooses among the strengths of such a grid. Of equally good ones the first is taken."""

    def _penalties(self, fit: Fit, whole: Target) -> tuple[np.ndarray, np.ndarray]:
        l1_ratios = np.array(getattr(self, "l1_ratio", 1.0), dtype=np.float64, ndmin=1)
        alphas = self._grid(fit.data, fit.settings, whole, l1_ratios)
        self.alphas_ = alphas if np.ndim(self.alphas) == 0 and len(l1_ratios) > 1 else alphas[0]
        return l1_ratios, alphas

    def _choose(self, fit: Fit, search: Search) -> None:
        means = search.scores.mean(axis=0)
        row, column = np.unravel_index(best_of(means.ravel()), means.shape)
        self.alpha_ = float(search.alphas[row, column])
        if hasattr(self, "l1_ratio"):
            self.l1_ratio_ = float(search.l1_ratios[row])


def walk_path(
    targets: Targets, penalties: list[Penalty], settings: Settings, start: Model | None = None
) -> Iterator[Solutions]:
    """The solutions in order, and at the end one warning for all that did not converge."""
    warnings = []
    for found in solve_many(targets, [penalties], settings, start):
        warnings += [found.warning] if found.warning else []
        yield found
    if warnings:
        warn_of_path(warnings, len(penalties))


@with_constructor
class Path(PathRegressor):
    """The arguments of `enet_path`, held as an estimator's so that they get the same checks."""

    fit_intercept = False

    _: KW_ONLY
    l1_ratio: float
    alphas: int | ArrayLike
    eps: float
    positive: bool
    copy_X: bool
    precompute: Any
    selection: str = "cyclic"

    def _strength(self, target: int) -> tuple[float, float]:
        raise TypeError("A path has no single strength.")

    def walk(self, X: Any, y: Any, sample_weight: Any, coef_init: Any) -> tuple[Any, ...]:
        """The strengths, and their coefficients, gaps and epochs."""
        data = self._check_fit(X, y, sample_weight, None)
        settings = replace(solver_settings(self), single=data.X.dtype == np.float32)
        targets = self._targets(data, threads_for(self.n_jobs, settings, data.X))
        (alphas,) = self._grid(data, settings, targets.first, np.array([self.l1_ratio], np.float64))
        weight, start = targets.total_weight, _start(coef_init, data.X.shape[1])
        penalties = [self._penalty(data, weight, alpha, self.l1_ratio) for alpha in alphas]
        coefs = np.empty((len(alphas), data.X.shape[1]), data.X.dtype)
        gaps, epochs = np.empty(len(alphas)), []
        for found in walk_path(targets, penalties, settings, start):
            coefs = coefs.astype(np.float64, copy=False) if found.needs_double else coefs
            coefs[found.numbers], gaps[found.numbers] = found.model.coef, found.gaps / weight
            epochs += found.epochs.tolist()
            for one in found.one_by_one() if self.verbose else ():
                say(f"alpha {alphas[one.numbers[0]]:.3e}  {summary(one, 1 / weight)}")
        return alphas, coefs.T, gaps, epochs


def _start(coef_init: Any, n_coefficients: int) -> Model | None:
    if coef_init is None:
        return None
    coef = np.array(coef_init, np.float64).reshape(1, -1)
    if coef.size != n_coefficients or not np.isfinite(coef).all():
        raise ValueError(f"coef_init must be {n_coefficients} finite numbers, one per column of X.")
    return Model(coef, np.zeros(1))


def enet_path(
    X: Any,
    y: Any,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int | str = RETIRED,
    alphas: int | ArrayLike | None = None,
    precompute: Any = "auto",
    Xy: Any = None,
    copy_X: bool = True,
    coef_init: ArrayLike | None = None,
    verbose: int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    **params: Any,
) -> tuple[Any, ...]:
    """Fit `ElasticNet`, without an intercept, at each of several strengths.

    Parameters
    ----------
    X : {array-like, sparse matrix} of shape (n_samples, n_features)
        Training rows. Centre them and y to stand in for an intercept.
    y : array-like of shape (n_samples,) or (n_samples, n_targets)
        Targets. Several mean the multi-task elastic net, which scikit-learn then solves.
    l1_ratio : float, default=0.5
        The L1 share of the penalty.
    eps : float, default=1e-3
        The weakest strength of an automatic grid divided by its strongest.
    n_alphas : int
        For older code: `alphas`, unless that is given.
    alphas : int or array-like, default=None
        The strengths, or their number on a log scale down from the weakest that keeps every
        coefficient at zero. None is 100.
    precompute, Xy, copy_X, check_input : object
        Have no effect.
    coef_init : array-like of shape (n_features,), default=None
        Where to start, for the methods that gain from it.
    verbose : int, default=False
        If positive, print a line for each strength.
    return_n_iter : bool, default=False
        Whether to return `n_iters`.
    positive : bool, default=False
        Whether to keep every coefficient at or above zero.
    **params : dict
        `sample_weight`, and `ElasticNet`'s `tol`, `max_iter`, `n_jobs`, `penalty_factor`,
        `categorical_features`, `solver` and the other parameters of its solver.

    Returns
    -------
    alphas : ndarray of shape (n_alphas,)
        The strengths, decreasing.
    coefs : ndarray of shape (n_features, n_alphas) or (n_targets, n_features, n_alphas)
        The coefficients at each. A category has one for each level, as in `ElasticNet.coef_`.
    dual_gaps : ndarray of shape (n_alphas,)
        Bounds on how far each is from its optimum.
    n_iters : list of int
        The epochs of each, if `return_n_iter` is True.

    Examples
    --------
    >>> from sklearn_asaga import enet_path
    >>> X, y = [[-1, 1], [-1, -1], [1, 1], [1, -1]], [-2, -2, 2, 2]
    >>> enet_path(X, y, alphas=[4, 1])[1].round(1)
    array([[0., 1.],
           [0., 0.]])
    """
    if is_lazy(X):
        raise ValueError("A path does not take Dask collections. Compute X first.")
    if not is_set(alphas) and is_set(n_alphas):
        COUNT.check(n_alphas, "n_alphas")
        alphas = int(n_alphas)
    BOOLEAN.check(return_n_iter, "return_n_iter")
    sample_weight = params.pop("sample_weight", None)
    for only_how in ("do_screening", "early_stopping"):
        params.pop(only_how, None)
    if unknown := params.keys() - _OWN_PARAMS:
        raise ValueError(f"Unexpected parameters in params: {sorted(unknown)}.")
    own: dict[str, Any] = {"alphas": alphas if is_set(alphas) else _DEFAULT_N_ALPHAS, "eps": eps}
    own |= {"l1_ratio": l1_ratio, "positive": positive, "verbose": verbose}
    path = Path(**own, copy_X=copy_X, precompute=precompute, **params)
    path._check_parameters()

    check_sparse_structure(y)
    y = y.toarray() if sparse.issparse(y) else np.asarray(y)
    if y.ndim == 2 and y.shape[1] > 1:
        if sample_weight is not None or params.keys() - _SCIKIT_LEARNS_PARAMS:
            raise ValueError(
                "The path of several targets is scikit-learn's multi-task one, which takes only "
                f"these params: {sorted(_SCIKIT_LEARNS_PARAMS)}."
            )
        if chosen_places("auto", X):
            raise ValueError("The path of several targets takes no category. Encode X first.")
        check_sparse_structure(X)
        start = None if coef_init is None else np.array(coef_init)  # it would be written to
        params.pop("n_jobs", None)
        return multi_task_path(X, y, **own, coef_init=start, return_n_iter=return_n_iter, **params)
    column = y.ravel() if y.ndim == 2 else y
    grid, coefs, gaps, epochs = path.walk(X, column, sample_weight, coef_init)
    return (grid, coefs[None] if y.ndim == 2 else coefs, gaps, epochs)[: 3 + return_n_iter]


def lasso_path(X: Any, y: Any, **arguments: Any) -> tuple[Any, ...]:
    """Fit `Lasso`, without an intercept, at each of several strengths.

    It is `enet_path` with ``l1_ratio=1``, and has that function's other arguments and its results.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_asaga import lasso_path
    >>> alphas, coefs, gaps = lasso_path(*load_diabetes(return_X_y=True), alphas=[10, 1, 0.001])
    >>> (coefs != 0).sum(axis=0).tolist()
    [0, 3, 10]
    """
    return enet_path(X, y, l1_ratio=1.0, **arguments)
