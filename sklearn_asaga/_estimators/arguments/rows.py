"""The one reader of X, for fits, predictions, Dask's chunks and diagnostics.

It copies only to change type or layout.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from sklearn.utils import assert_all_finite, check_array
from sklearn.utils.validation import validate_data

from ..._kernels import kernels
from ..._problem import check_sparse_structure, threads_allowed
from ..frames.cells import has_gaps
from ..frames.choice import Roles, roles_of
from ..frames.encoding import Encoding
from ..frames.libraries import (
    as_matrix,
    has_only_numbers,
    is_lazy,
    library_of,
    names_of,
    refuse_unread,
)
from ..frames.numbers import as_numbers, explain_bad_column, reads_codes
from ..frames.reading import learn_levels, match_levels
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


class Rows(NamedTuple):
    """X's own columns, as Cells or as a matrix of floats, and what is known of their encoding."""

    cells: Any
    encoding: Encoding | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells.shape


def read_rows(estimator: Any, X: Any, encoding: Encoding | None = None) -> Rows:
    """To fit on, with X's columns recorded. A matrix is CSR or C-ordered.

    The levels are found too, unless an `encoding` is given. A matrix's values and structure are
    left to `Design`, which checks them in the pass that it makes anyway.
    """
    refuse_unread(X)
    for name in ("categories_", "is_categorical_", "_terms"):
        vars(estimator).pop(name, None)
    roles = Roles([], [], [], None, None) if encoding else roles_of(estimator, X)
    if sparse.issparse(X):
        if roles.categories or (encoding and encoding.levels):
            raise ValueError(
                "categorical_features needs a frame or a dense array, but X is sparse."
            )
        encoding = Encoding.planned(roles, {}, X.shape[1]) if roles.changes_columns else encoding
    elif rows := _by_column(estimator, X, roles, encoding):
        if not _has_fitted_columns(estimator, X):
            validate_data(estimator, X, skip_check_array=True)
        estimator.n_features_in_, estimator._on_arrow = rows.shape[1], library_of(X) == "pyarrow"
        return rows
    return Rows(_as_matrix(estimator, X, to_fit=True), encoding)


def _is_matrix(X: Any) -> bool:
    return sparse.issparse(X) or (isinstance(X, np.ndarray) and X.dtype.kind in "biuf")


def _by_column(estimator: Any, X: Any, roles: Roles, encoding: Encoding | None) -> Rows | None:
    """None if X turns out to be plain numbers, which are quicker to fit as a matrix."""
    takes_gaps = estimator.handle_missing == "indicator"
    has_terms: Any
    if encoding:
        has_terms = encoding.levels or encoding.changes_columns
    else:
        has_terms = roles.categories or roles.texts or roles.changes_columns
    may_have_gaps = takes_gaps and (not _is_matrix(X) or has_gaps(X))
    # Columns of other types are read here too, so that one error can list them all.
    if not (has_terms or may_have_gaps or (library_of(X) and not has_only_numbers(X))):
        return None
    if encoding:
        cells = match_levels(estimator, as_matrix(X), encoding, takes_gaps)
    else:
        cells, encoding = learn_levels(
            estimator, as_matrix(X), roles, partial(threads_of, estimator)
        )
    is_plain = not (
        encoding.levels or encoding.changes_columns or any(map(has_gaps, cells.columns))
    )
    return None if is_plain else Rows(cells, encoding)


def _has_fitted_columns(estimator: Any, X: Any) -> bool:
    """scikit-learn's own check takes longer than a prediction for one row."""
    if (names := getattr(estimator, "feature_names_in_", None)) is not None:
        return names_of(X) == names.tolist()
    return _is_matrix(X) and X.shape[1:] == (getattr(estimator, "n_features_in_", None),)


def check_columns(estimator: Any, X: Any) -> None:
    if not _has_fitted_columns(estimator, X):
        validate_data(estimator, X, reset=False, skip_check_array=True)


def rows_to_predict(estimator: Any, X: Any, encoding: Encoding | None) -> Any:
    """Cells, or any matrix. X must have the fit's columns."""
    refuse_unread(X)
    if not encoding:
        X = np.asarray(X) if isinstance(X, list | tuple) else X
        return _as_matrix(estimator, X, to_fit=False)
    if sparse.issparse(X) and encoding.levels:
        raise ValueError("This model was fitted on categories, so X must be a frame or dense.")
    takes_gaps = encoding.means is not None
    if _is_matrix(X) and not encoding.levels:
        check_sparse_structure(X)
        checks = _FLOAT_MATRIX | {"ensure_all_finite": "allow-nan" if takes_gaps else True}
        return validate_data(estimator, X, reset=False, **checks)
    check_columns(estimator, X := as_matrix(X))
    return match_levels(estimator, X, encoding, takes_gaps, estimator.handle_unknown == "ignore")


def _as_matrix(estimator: Any, X: Any, *, to_fit: bool) -> Any:
    rows: Any = None
    if to_fit or estimator._checks_times or library_of(X) != "polars":
        rows = as_numbers(X, reads_codes(estimator))
    if rows is None and len(shape := getattr(X, "shape", ())) == 2:
        rows = without_zeros(X) if not to_fit or estimator._may_drop_zeros(*shape) else None
    if rows is None:
        return (_for_kernels if to_fit else _for_scipy)(estimator, _with_float_columns(X))
    validate_data(estimator, X, reset=to_fit, skip_check_array=True)
    if sparse.issparse(rows) and not to_fit:
        assert_all_finite(rows, estimator_name=type(estimator).__name__, input_name="X")
    return rows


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
    return kernels.copy_into_rows(source, target, threads_of(estimator))


def threads_of(estimator: Any) -> int:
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
        is_plain = (
            not (is_lazy(X) or Encoding.of(estimator)) and estimator.handle_missing == "error"
        )
        if is_unnamed and is_plain:
            explain_bad_column(X)
        raise
