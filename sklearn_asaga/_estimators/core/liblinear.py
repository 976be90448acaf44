"""Hand the support vector losses that are not smooth to scikit-learn's LIBLINEAR."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.svm import LinearSVC

from ..._problem import Model, check_sparse_structure
from ..._solvers import Settings
from ..._solvers.targets import ABSENT_CLASS_MARGIN
from .inputs import Data
from .parameters import is_set

# LIBLINEAR drops rows of weight zero, and would renumber the classes if one went with them. Such a
# class gets this share of the largest weight instead.
_NEGLIGIBLE_WEIGHT = 1e-30


def fit_by_liblinear(
    estimator: Any, choice: str, data: Data, settings: Settings
) -> tuple[Model, int]:
    """The model and its iterations. `choice` names, in errors, what brought the fit here."""
    subject = f"{choice} is fitted by scikit-learn, which"
    if settings.names_a_method:
        raise ValueError(f"{subject} has no solver={settings.solver!r}. Leave `solver` out.")
    if not settings.tuned or settings.step_size is not None or not settings.tol:
        raise ValueError(f"{subject} takes no variant='paper', numeric step_size or tol=0.")
    if data.factors is not None and not data.factors.all():
        raise ValueError(f"{subject} penalises every column: penalty_factor must be positive.")
    if data.y.min() == data.y.max():  # a label that every row has, or none
        score = estimator.fit_intercept * ABSENT_CLASS_MARGIN * (1 if data.y[0] else -1)
        return Model(np.zeros((1, data.X.shape[1])), np.array([score])), 0
    # Under a ridge, a factor on a column's penalty is the same as a change of its unit.
    units = None if data.factors is None else data.factors**-0.5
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


def _matrix(X: Any, units: np.ndarray | None) -> Any:
    """In those units and, if sparse, with the narrow indices and single entries that it needs."""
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
