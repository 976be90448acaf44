"""Hand Crammer and Singer's loss, and those that are not convex, to scikit-learn."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.linear_model import TweedieRegressor
from sklearn.svm import LinearSVC

from ..._problem import Model, Table, check_sparse_structure
from ..._solvers import Mode, Settings
from ..._solvers.targets import ABSENT_CLASS_MARGIN
from ..arguments.family import Family
from ..arguments.inputs import Data
from .parameters import is_set

# LIBLINEAR drops rows of weight zero, and would renumber the classes if one went with them. Such a
# class gets this share of the largest weight instead.
_NEGLIGIBLE_WEIGHT = 1e-30
_TWEEDIE_SOLVERS = "lbfgs", "newton-cholesky", "newton-cg", "newton-cd", "newton-cd-gram"


def _column_units(choice: str, data: Data, settings: Settings) -> np.ndarray | None:
    """Refuse what scikit-learn cannot do. Under a ridge, a factor changes a column's unit.

    `choice` names, here and below, what brought the fit to scikit-learn.
    """
    subject = f"{choice} is fitted by scikit-learn, which"
    if settings.mode is Mode.NAMED:
        raise ValueError(f"{subject} has no solver={settings.solver!r}. Leave `solver` out.")
    if not settings.tuned or settings.step_size is not None or not settings.tol:
        raise ValueError(f"{subject} takes no variant='paper', numeric step_size or tol=0.")
    if data.factors is not None and not data.factors.all():
        raise ValueError(f"{subject} penalises every column: penalty_factor must be positive.")
    return None if (factors := data.factors_of(2)) is None else factors**-0.5


def fit_by_liblinear(
    estimator: Any, choice: str, data: Data, settings: Settings
) -> tuple[Model, int]:
    """The model and its iterations."""
    units = _column_units(choice, data, settings)
    if data.offsets is not None:
        raise ValueError(f"{choice} is fitted by scikit-learn, which takes no offset_column.")
    if data.y.min() == data.y.max():  # a label that every row has, or none
        score = estimator.fit_intercept * ABSENT_CLASS_MARGIN * (1 if data.y[0] else -1)
        return Model(np.zeros((1, data.X.shape[1])), np.array([score])), 0
    scaling, class_weights = estimator.intercept_scaling, data.class_weights
    fitted = LinearSVC(
        estimator.penalty,
        estimator.loss,
        C=estimator.C,
        multi_class=estimator.multi_class,
        fit_intercept=estimator.fit_intercept,
        intercept_scaling=scaling if is_set(scaling) else 1,
        class_weight=None if class_weights is None else dict(enumerate(class_weights)),
        tol=settings.tol,
        max_iter=settings.max_iter,
        random_state=settings.seed,
        verbose=int(estimator.verbose),
    ).fit(_matrix(data.X, units), data.y, _weights(data))
    coef = fitted.coef_ if units is None else fitted.coef_ * units
    return Model(coef, np.zeros(len(coef)) + fitted.intercept_), fitted.n_iter_


def fit_tweedie(
    estimator: Any,
    family: Family,
    data: Data,
    settings: Settings,
    strength: tuple[float, float],
    start: Model | None,
) -> tuple[Model, int, str]:
    """The model, its iterations, and the name of the solver."""
    units, (alpha, l1_ratio) = _column_units(str(family), data, settings), strength
    subject, y, weights = f"{family} is fitted by scikit-learn, which", data.y, data.weights
    if data.offsets is not None and family.has_log_link:
        # The same objective, written with rates and weights.
        weights = np.ones(len(y)) if weights is None else weights
        restated = weights * np.exp((2 - family.power) * data.offsets)
        y, weights, alpha = (
            y / np.exp(data.offsets),
            restated,
            alpha * weights.sum() / restated.sum(),
        )
    theirs = TweedieRegressor(
        power=family.power, link="log" if family.has_log_link else "identity", alpha=alpha,
        fit_intercept=estimator.fit_intercept, max_iter=max(settings.max_iter, 1),
        tol=settings.tol, warm_start=start is not None, verbose=int(estimator.verbose),
    )  # fmt: skip
    if l1_ratio:
        if units is not None or "l1_ratio" not in theirs.get_params():
            raise ValueError(
                f"{subject} has L1 only from version 1.10, without penalty_factor or standardize."
            )
        theirs.set_params(l1_ratio=l1_ratio)
    if estimator.solver in _TWEEDIE_SOLVERS:
        theirs.set_params(solver=estimator.solver)
    scales = 1.0 if units is None else units
    if start is not None:
        theirs.coef_, theirs.intercept_ = start.coef[0] / scales, start.intercept[0]
    theirs.fit(_matrix(data.X, units), y, weights)
    model = Model(theirs.coef_[None] * scales, np.array([theirs.intercept_], np.float64))
    return model, theirs.n_iter_, getattr(theirs, "solver_", theirs.solver)


def _matrix(X: Any, units: np.ndarray | None) -> Any:
    """In those units and, if sparse, with the narrow indices and single entries of LIBLINEAR."""
    X = X.to_csr() if isinstance(X, Table) else X
    if not sparse.issparse(X):
        return X if units is None else X * units
    check_sparse_structure(X)
    X = sparse.csr_matrix((X.data, X.indices, X.indptr), shape=X.shape)
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    if units is not None:
        X.data = X.data * units[X.indices]
    return X


def _weights(data: Data) -> np.ndarray | None:
    if (weights := data.sample_weights) is None:
        return None
    is_absent = np.bincount(data.y, weights) == 0
    return np.where(is_absent[data.y], _NEGLIGIBLE_WEIGHT * weights.max(), weights)
