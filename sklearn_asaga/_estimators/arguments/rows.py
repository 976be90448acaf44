"""The one reader of X, for fits, predictions, Dask's chunks and diagnostics.

It copies only to change type or layout.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from ..._kernels import kernels
from ..._problem import Table, check_sparse_structure, threads_allowed
from ..frames.encoding import Encoding, encode
from ..frames.libraries import as_matrix, is_lazy, library_of, names_of, refuse_unread
from ..frames.numbers import as_numbers, explain_bad_column, refuse_codes
from ..frames.zeros import without_zeros

_FLOAT_MATRIX: dict[str, Any] = {
    "accept_sparse": "csr",
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}
# A frame with this many cells is converted in blocks of rows.
_LARGE_FRAME = 2**21
# Each block is a temporary copy, so more of them take less memory.
_FRAME_BLOCKS = 16


def read_rows(estimator: Any, X: Any, *, to_fit: bool, encoding: Encoding | None = None) -> Any:
    """To fit on, return a Table, or a CSR or C-ordered matrix of floats, and record the columns.

    The categories are found too, unless an `encoding` is given. The values, and a CSR matrix's
    structure, are left to `Design`, which checks them in the pass that it makes anyway.

    To predict, check that the columns are the fit's, and return what `encoding.products` takes.
    Without an encoding, that is any matrix of finite numbers.
    """
    refuse_unread(X)
    if encoding and not to_fit:
        return _with_categories(estimator, X)
    if isinstance(X, list | tuple) and not to_fit:
        X = np.asarray(X)
    rows: Any = _as_table(estimator, X, encoding) if to_fit else None
    if rows is None and (to_fit or estimator._checks_times or library_of(X) != "polars"):
        rows = as_numbers(X)
    if rows is None and len(shape := getattr(X, "shape", ())) == 2:
        rows = without_zeros(X) if not to_fit or estimator._may_drop_zeros(*shape) else None
    if rows is None:
        return (_for_kernels if to_fit else _for_scipy)(estimator, _with_float_columns(X))
    validate_data(estimator, X, reset=to_fit, skip_check_array=True)
    if sparse.issparse(rows) and not to_fit:
        assert_all_finite(rows, estimator_name=type(estimator).__name__, input_name="X")
    return rows


def _as_table(estimator: Any, X: Any, encoding: Encoding | None) -> Table | None:
    """None if X has no category."""
    vars(estimator).pop("categories_", None)
    vars(estimator).pop("is_categorical_", None)
    choice, table = estimator.categorical_features, None
    if encoding:
        table = encoding.table(as_matrix(X))
    elif encoded := encode(choice, X, partial(_threads_of, estimator)):
        (encoding, table), estimator._on_arrow = encoded, library_of(X) == "pyarrow"
        encoding.record(estimator)
    if choice is not None:
        refuse_codes(X, encoding.levels if encoding else ())
    return table


def _with_categories(estimator: Any, X: Any) -> Any:
    if sparse.issparse(X):
        raise ValueError("This model was fitted on categories, so X must be a frame or dense.")
    X, names = as_matrix(X), getattr(estimator, "feature_names_in_", None)
    # scikit-learn's check takes longer than a prediction for one row.
    if names is None or names_of(X) != names.tolist():
        validate_data(estimator, X, reset=False, skip_check_array=True)
    return X


def _for_scipy(estimator: Any, X: Any) -> Any:
    if sparse.issparse(X):
        check_sparse_structure(X)
        X = _as_float_csr(X) if X.dtype == bool else X
    return validate_data(estimator, X, accept_sparse=["csr", "csc", "coo"], reset=False)


def _for_kernels(estimator: Any, X: Any) -> Any:
    # The usual arrays are spared scikit-learn's checks, which take as long as a small fit.
    is_plain = type(X) in (np.ndarray, sparse.csr_array, sparse.csr_matrix)
    if is_plain and X.ndim == 2 and all(X.shape) and X.dtype in (np.float64, np.float32):
        estimator.n_features_in_ = X.shape[1]
        if isinstance(X, np.ndarray) and not X.flags.c_contiguous:
            X = _copy_into_rows(estimator, X, kernels.allocate(X.shape, X.dtype))
        return X
    if hasattr(X, "columns") and (rows := _large_frame_by_rows(estimator, X)) is not None:
        validate_data(estimator, X, skip_check_array=True)
        return rows
    X = _as_float_csr(X) if sparse.issparse(X) else X
    return validate_data(estimator, X, order="C", **_FLOAT_MATRIX)


def _large_frame_by_rows(estimator: Any, X: Any) -> np.ndarray | None:
    """Converted whole, a frame is first copied by column, and then again by row."""
    shape: Any = getattr(X, "shape", ())
    if len(shape) != 2 or not all(isinstance(size, int) for size in shape):
        return None
    n_rows, n_columns = shape
    if n_rows * n_columns < _LARGE_FRAME:
        return None
    rows, height, slicer = None, 1 + n_rows // _FRAME_BLOCKS, getattr(X, "iloc", X)
    is_plain = slicer is not X and all(
        isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in set(X.dtypes)
    )
    for first in range(0, n_rows, height):
        part = slicer[first : first + height]
        if rows is not None and is_plain:
            block = part.to_numpy(rows.dtype)  # without the milliseconds of each check
        else:
            block = check_array(part, estimator=estimator, input_name="X", **_FLOAT_MATRIX)
        if sparse.issparse(block):
            return None
        rows = kernels.allocate(shape, block.dtype) if rows is None else rows
        _copy_into_rows(estimator, block, rows[first : first + height])
    return rows


def _copy_into_rows(estimator: Any, source: np.ndarray, target: np.ndarray) -> np.ndarray:
    source = source.astype(target.dtype, copy=False)
    return kernels.copy_into_rows(source, target, _threads_of(estimator))


def _threads_of(estimator: Any) -> int:
    return threads_allowed(estimator.n_jobs) if kernels.openmp_version() else 1


def _with_float_columns(X: Any) -> Any:
    """pandas makes a matrix of sparse columns in their own type, and only if their gaps are 0."""
    kinds = set(X.dtypes) if hasattr(X, "iloc") and X.ndim == 2 else set()
    if not (kinds and all(hasattr(kind, "fill_value") for kind in kinds)):
        return X
    import pandas as pd

    is_single = all(kind.subtype == np.float32 for kind in kinds)
    wanted = pd.SparseDtype(np.float32 if is_single else np.float64, 0)
    if not all(pd.notna(kind.fill_value) and kind.fill_value == 0 for kind in kinds):
        X = X.apply(lambda column: column.sparse.to_dense().astype(wanted))
    return X if kinds == {wanted} else X.astype(wanted)


def _as_float_csr(X: Any) -> Any:
    if X.format != "csr":
        check_sparse_structure(X)
        X = X.tocsr()
    if X.dtype.kind not in "biuf" or X.dtype in (np.float64, np.float32):
        return X
    # SciPy's own astype would merge duplicates in the caller's arrays.
    X = copy.copy(X)
    if X.dtype == bool:
        check_sparse_structure(X)
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()  # True and True make True, not 2
    X.data = X.data.astype(np.float64)
    return X


@contextmanager
def naming_bad_columns(estimator: Any, X: Any) -> Iterator[None]:
    """The passes that meet a frame's NaN or infinity do not know its column's name."""
    try:
        yield
    except ValueError as error:
        is_unnamed = str(error).startswith("Input X contains") and ", in column " not in str(error)
        if is_unnamed and not (is_lazy(X) or Encoding.of(estimator)):
            explain_bad_column(X)
        raise
