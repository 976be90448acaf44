"""`coef_` as it is stored, and as the start of the next fit."""

import math
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy import sparse
from sklearn import get_config

from ..._kernels import kernels
from ..._problem import Model
from ..frames.encoding import Encoding
from ..frames.growth import coefficient_places
from .inputs import Data

# From this many coefficients on, NumPy's transposition misses the caches.
_LARGE_MODEL = 2**20


def by_column(coef: np.ndarray, dtype: Any, n_threads: int = 1) -> np.ndarray:
    """In Fortran order. In C order, SciPy copies all of it for each product with sparse rows."""
    is_large = coef.ndim == 2 and coef.size >= _LARGE_MODEL and not coef.flags.f_contiguous
    if is_large and np.dtype(dtype) in (np.float64, np.float32):  # a user may have shrunk it
        source = coef.astype(dtype, copy=False).T
        return kernels.copy_into_rows(source, kernels.allocate(source.shape, dtype), n_threads).T
    return coef.astype(dtype, order="F", copy=False)


def as_csr(coef: Any) -> Any:
    """Coefficients in the kind of CSR container that scikit-learn is configured to return."""
    wants_array = get_config()["sparse_interface"] == "sparray"
    return (sparse.csr_array if wants_array else sparse.csr_matrix)(coef)


def dense_rows(coef: Any) -> np.ndarray:
    return np.array(coef.toarray() if sparse.issparse(coef) else coef, np.float64, ndmin=2)


def warm_start(estimator: Any, previous: dict[str, Any], data: Data) -> Model | None:
    """The `previous` fitted attributes as a model to start from, if that is asked for."""
    if not getattr(estimator, "warm_start", False) or "coef_" not in previous:
        return None
    for name, what in [("feature_names_in_", "columns"), ("classes_", "classes")]:
        before, now = previous.get(name), vars(estimator).get(name)
        if before is not None and now is not None and not np.array_equal(before, now):
            raise ValueError(
                f"warm_start=True needs the same {what} as the previous fit, which had "
                f"{before}. Got {now}. Set warm_start=False to start afresh."
            )
    coef, n_rows = dense_rows(previous["coef_"]), math.prod(estimator._shape(data))
    before, now = Encoding.of(SimpleNamespace(**previous)), Encoding.of(estimator)
    n_columns = estimator.n_features_in_
    if (before or now) and previous.get("n_features_in_") == n_columns:
        plain = Encoding({}, n_columns)
        places = coefficient_places(now or plain, before or plain)
        coef = np.where(places < 0, 0.0, coef[:, places])
    if coef.shape != (n_rows, data.X.shape[1]):
        raise ValueError(
            "warm_start=True needs the same columns and targets as the previous fit, which had "
            f"{coef.shape[1]} features and {len(coef)} row(s) of coefficients. Got "
            f"{data.X.shape[1]} and {n_rows}. Set warm_start=False to start afresh."
        )
    intercept = np.zeros(n_rows)
    if estimator.fit_intercept:
        intercept += previous.get("intercept_", 0.0)
    if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
        raise ValueError("warm_start=True, but coef_ or intercept_ contains NaN or infinity.")
    return Model(np.ascontiguousarray(coef), intercept)
