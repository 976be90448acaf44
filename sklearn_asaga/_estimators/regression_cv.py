"""The lasso and the elastic net, choosing their penalty by cross-validation."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._problem import Design, LocalObjective, Model, Penalty, Squared
from .._solvers import solve
from .base import Fit
from .cross_validation import CrossValidated, Judge, held_out_scores
from .docstrings import with_shared_docs
from .parameters import FRACTION, RULES, array_of
from .regression import MeanSquaresRegressor
from .target import Target

# The whole grid when no feature would enter at any strength, as in scikit-learn.
_SMALLEST_ALPHA = float(np.finfo(np.float64).resolution)


class RegressorCV(MeanSquaresRegressor, CrossValidated):
    """Base of `LassoCV` and `ElasticNetCV`, which choose by held-out mean squared error."""

    alphas: Any
    eps: float
    positive: bool

    def _run(self, fit: Fit, targets: Iterator[Target], start: Model | None) -> None:
        (whole,) = targets  # first, for its check of all of X
        l1_ratios = np.array(getattr(self, "l1_ratio", 1.0), dtype=np.float64, ndmin=1)
        if isinstance(self.alphas, Integral):
            alphas = self._automatic_alphas(fit, whole, l1_ratios)
            self.alphas_ = alphas if len(l1_ratios) > 1 else alphas[0]
        else:
            self.alphas_ = np.sort(np.asarray(self.alphas, dtype=np.float64))[::-1]
            alphas = np.tile(self.alphas_, (len(l1_ratios), 1))

        errors = -self._search(fit, l1_ratios, alphas, keep_models=False).scores
        self.mse_path_ = np.squeeze(np.moveaxis(errors, 0, -1))
        row, column = np.unravel_index(errors.mean(axis=0).argmin(), alphas.shape)
        self._choose(float(alphas[row, column]), float(l1_ratios[row]))
        self._refit(fit, iter([whole]), None)

    def _choose(self, alpha: float, l1_ratio: float) -> None:
        self.alpha_ = alpha

    def _strength(self, target: int) -> tuple[float, float]:
        return self.alpha_, getattr(self, "l1_ratio_", 1.0)

    def _automatic_alphas(self, fit: Fit, whole: Target, l1_ratios: np.ndarray) -> np.ndarray:
        if not l1_ratios.all():
            raise ValueError(
                "With l1_ratio=0 no strength makes every coefficient zero, so there is no "
                "automatic grid. Pass the strengths to try as `alphas`."
            )
        tops = self._smallest_l1_for_all_zeros(fit, whole) / whole.design.total_weight / l1_ratios
        return np.array(
            [
                np.geomspace(top, top * self.eps, self.alphas)
                if top > _SMALLEST_ALPHA
                else np.full(self.alphas, _SMALLEST_ALPHA)
                for top in tops
            ]
        )

    def _smallest_l1_for_all_zeros(self, fit: Fit, whole: Target) -> float:
        """The L1 weight of the summed objective at which the first penalised feature enters."""
        data, loss = fit.data, whole.loss
        factors = np.ones(self.n_features_in_) if data.factors is None else data.factors
        is_free = factors == 0
        if is_free.any():
            # The unpenalised features are in every model: the others compete for what they leave.
            X = data.X[:, is_free]
            X = np.ascontiguousarray(X) if isinstance(X, np.ndarray) else X
            design = Design(
                X, data.weights, fit_intercept=self.fit_intercept, n_threads=fit.n_threads
            )
            unpenalised = LocalObjective(design, loss, Penalty(positive=self.positive))
            base = solve(unpenalised, fit.settings)
            loss = Squared(data.y - held_out_scores(X, base.model)[:, 0])
        (gradient,) = LocalObjective(whole.design, loss, Penalty()).null_gradient()
        pull = -gradient if self.positive else np.abs(gradient)
        return float(np.max(pull[~is_free] / factors[~is_free], initial=0.0))

    def _judge(self, fit: Fit, test: np.ndarray) -> Judge:
        data = fit.data
        X, y = data.X[test], data.y[test]
        weights = None if data.weights is None else data.weights[test]
        return lambda model: (
            -np.average((held_out_scores(X, model)[:, 0] - y) ** 2, weights=weights)
        )


@with_shared_docs
class ElasticNetCV(RegressorCV):
    """`ElasticNet` with its penalty chosen by cross-validation.

    Each fold goes from the strongest penalty to the weakest, starting each fit where the last
    one ended. `n_jobs` is shared between the folds and the threads within them.

    Parameters
    ----------
    l1_ratio : float or array-like, default=0.5
        The L1 share of the penalty, or the shares to try.
    $regression_grid
    $cv
    $fit_intercept
    $positive
    $solver_parameters
    $copy_X
    $coordinate_descent_options

    Attributes
    ----------
    alpha_ : float
        The chosen strength.
    l1_ratio_ : float
        The chosen L1 share.
    alphas_ : ndarray of shape (n_alphas,) or (n_l1_ratios, n_alphas)
        The strengths tried, decreasing. Each L1 share has its own automatic grid.
    mse_path_ : ndarray of shape (n_l1_ratios, n_alphas, n_folds)
        The held-out mean squared error of each fit, without the axes of length one.
    $regressor_attributes
    n_iter_ : int
        The epochs of the final fit.
    $solver_attributes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_asaga import ElasticNetCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = ElasticNetCV(l1_ratio=[0.1, 0.9], alphas=[1.0, 0.1, 0.01]).fit(X, y)
    >>> model.l1_ratio_, model.alpha_
    (0.9, 0.01)
    """

    _rules = RULES | {"l1_ratio": FRACTION | array_of(FRACTION)}

    def __init__(
        self,
        *,
        l1_ratio: ArrayLike = 0.5,
        alphas: int | ArrayLike = 100,
        eps: float = 1e-3,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        penalty_factor: ArrayLike | None = None,
        solver: str = "auto",
        variant: str = "tuned",
        step_size: float | str = "auto",
        epoch_size: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: int = 0,
        copy_X: bool = True,
        precompute: bool | str = "auto",
        selection: str = "cyclic",
    ) -> None:
        self._store_parameters(locals())

    def _choose(self, alpha: float, l1_ratio: float) -> None:
        self.alpha_, self.l1_ratio_ = alpha, l1_ratio


@with_shared_docs
class LassoCV(RegressorCV):
    """`Lasso` with its penalty chosen by cross-validation.

    Each fold goes from the strongest penalty to the weakest, starting each fit where the last
    one ended. `n_jobs` is shared between the folds and the threads within them.

    Parameters
    ----------
    $regression_grid
    $cv
    $fit_intercept
    $positive
    $solver_parameters
    $copy_X
    $coordinate_descent_options

    Attributes
    ----------
    alpha_ : float
        The chosen strength.
    alphas_ : ndarray of shape (n_alphas,)
        The strengths tried, decreasing.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        The held-out mean squared error of each fit.
    $regressor_attributes
    n_iter_ : int
        The epochs of the final fit.
    $solver_attributes

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn_asaga import LassoCV
    >>> X, y = load_diabetes(return_X_y=True)
    >>> model = LassoCV(alphas=20).fit(X, y)
    >>> model.mse_path_.shape
    (20, 5)
    >>> round(model.score(X, y), 1)
    0.5
    """

    def __init__(
        self,
        *,
        alphas: int | ArrayLike = 100,
        eps: float = 1e-3,
        cv: Any = None,
        fit_intercept: bool = True,
        positive: bool = False,
        penalty_factor: ArrayLike | None = None,
        solver: str = "auto",
        variant: str = "tuned",
        step_size: float | str = "auto",
        epoch_size: int | None = None,
        tol: float = 1e-4,
        max_iter: int = 1000,
        n_jobs: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        verbose: int = 0,
        copy_X: bool = True,
        precompute: bool | str = "auto",
        selection: str = "cyclic",
    ) -> None:
        self._store_parameters(locals())
