"""Turn what users pass to `fit` into checked arrays, copying only to change type or layout."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, check_X_y, compute_class_weight
from sklearn.utils.multiclass import check_classification_targets, type_of_target
from sklearn.utils.validation import validate_data

from ..._kernels import kernels
from ..._problem import RateSums, check_sparse_structure, threads_allowed
from ..frames.encoding import Encoding, encode
from ..frames.libraries import as_matrix, is_lazy, library_of, names_of, refuse_unread
from ..frames.numbers import as_numbers, explain_bad_column, refuse_codes
from ..frames.zeros import without_zeros

# Beyond this, a sum of squares over the rows can overflow.
_LARGEST_TARGET = 1e140
_FLOAT_MATRIX: dict[str, Any] = {
    "accept_sparse": "csr",
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}
# A frame with this many cells is converted in blocks of rows.
_LARGE_FRAME = 2**21
# Each block is a temporary copy, so more of them take less memory.
_FRAME_BLOCKS = 16


@dataclass
class Data:
    """The checked arguments of one fit."""

    X: Any
    # Class indices; float64 targets of shape (n,) or (n, n_targets); or a CSC matrix of labels.
    y: Any
    sample_weights: np.ndarray | None
    class_weights: np.ndarray | None
    factors: np.ndarray | None
    offsets: np.ndarray | None = None  # shaped like the scores
    # Of all rows of a Dask collection, for which these only stand.
    rate_sums: RateSums | None = None
    level_counts: Any = None

    @property
    def is_multilabel(self) -> bool:
        return sparse.issparse(self.y)

    @cached_property
    def weights(self) -> np.ndarray | None:
        """Each row's sample weight times its class weight; None for all ones."""
        if self.class_weights is None:
            return self.sample_weights
        weights = self.class_weights[self.y]
        return weights if self.sample_weights is None else weights * self.sample_weights


def check_training_set(
    estimator: Any, X: Any, y: Any, *, multi_output: bool = False, read: Any = None
) -> tuple[Any, np.ndarray]:
    """Return X as a Table, or a CSR or C-ordered matrix of floats, and y as an array.

    X's columns and categories are recorded. `read` is X itself, if it has been read already.

    X's values, and a CSR matrix's structure, are left to `Design`, which checks them in the pass
    that it makes anyway.
    """
    if sparse.issparse(y):
        raise ValueError("y must be dense, not a sparse matrix. Pass y.toarray().")
    if (read := _read_by_column(estimator, X) if read is None else read) is not None:
        validate_data(estimator, X, y, skip_check_array=True)
        if not _needs_no_conversion(
            stand_in := np.broadcast_to(0.0, (read.shape[0], 1)), y, multi_output
        ):
            _, y = check_X_y(stand_in, y, multi_output=multi_output, estimator=estimator)
        return read, y
    if _needs_no_conversion(X, y, multi_output):
        estimator.n_features_in_ = X.shape[1]
        if isinstance(X, np.ndarray) and not X.flags.c_contiguous:
            X = _copy_into_rows(estimator, X, kernels.allocate(X.shape, X.dtype))
        return X, y
    X = _as_float_csr(X) if sparse.issparse(X) else _with_float_columns(X)
    options = {**_FLOAT_MATRIX, "order": "C", "multi_output": multi_output}
    if hasattr(X, "columns") and (rows := _large_frame_by_rows(estimator, X)) is not None:
        validate_data(estimator, X, y, skip_check_array=True)
        return check_X_y(rows, y, estimator=estimator, **options)
    return validate_data(estimator, X, y, **options)


def _read_by_column(estimator: Any, X: Any) -> Any:
    """A frame with categories or other types than numbers, or dense input that is nearly all zeros.

    Anything else gives None.
    """
    refuse_unread(X)
    vars(estimator).pop("categories_", None)
    vars(estimator).pop("is_categorical_", None)
    encoded = encode(choice := estimator.categorical_features, X, partial(_threads_of, estimator))
    if choice is not None:
        refuse_codes(X, encoded[0].levels if encoded else ())
    if encoded:
        encoded[0].record(estimator)
        estimator._on_arrow = library_of(X) == "pyarrow"
        return encoded[1]
    if (numbers := as_numbers(X)) is not None:
        return numbers
    shape = getattr(X, "shape", ())
    return without_zeros(X) if len(shape) == 2 and estimator._may_drop_zeros(*shape) else None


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


def _needs_no_conversion(X: Any, y: Any, multi_output: bool) -> bool:
    """The usual arrays are spared scikit-learn's checks, which take as long as a small fit."""
    is_plain = type(X) in (np.ndarray, sparse.csr_array, sparse.csr_matrix)
    if not (is_plain and type(y) is np.ndarray and X.ndim == 2 and all(X.shape) and y.size):
        return False
    has_shape = y.shape[:1] == X.shape[:1] and y.ndim <= 1 + multi_output
    is_finite = y.dtype.kind in "biu" or (y.dtype.kind == "f" and np.isfinite(y).all())
    return has_shape and X.dtype in (np.float64, np.float32) and bool(is_finite)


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


def check_columns(estimator: Any, X: Any) -> Any:
    """For a model with categories: X as a frame or an array, if it has the columns of the fit."""
    if sparse.issparse(X):
        raise ValueError("This model was fitted on categories, so X must be a frame or dense.")
    refuse_unread(X)
    X, names = as_matrix(X), getattr(estimator, "feature_names_in_", None)
    # scikit-learn's check takes longer than a prediction for one row.
    if names is None or names_of(X) != names.tolist():
        validate_data(estimator, X, reset=False, skip_check_array=True)
    return X


def check_prediction_set(estimator: Any, X: Any) -> Any:
    """For a model without categories."""
    refuse_unread(X)
    if isinstance(X, list | tuple):
        X = np.asarray(X)
    is_checked = estimator._checks_times or library_of(X) != "polars"
    if is_checked and (numbers := as_numbers(X)) is not None:
        validate_data(estimator, X, reset=False, skip_check_array=True)
        return numbers
    if (entries := without_zeros(X)) is not None:
        validate_data(estimator, X, reset=False, skip_check_array=True)
        return check_array(entries, accept_sparse=True, input_name="X", estimator=estimator)
    if sparse.issparse(X):
        check_sparse_structure(X)
        X = _as_float_csr(X) if X.dtype == bool else X
    X = _with_float_columns(X)
    return validate_data(estimator, X, accept_sparse=["csr", "csc", "coo"], reset=False)


def check_real_targets(y: np.ndarray) -> np.ndarray:
    y = np.asarray(y, dtype=np.float64)
    largest = max(y.max(), -y.min())
    if not np.isfinite(largest):
        raise ValueError("Input y contains NaN or infinity.")
    if largest >= _LARGEST_TARGET:
        raise ValueError(f"y holds a value of size {largest:.3g}: its squares overflow. Rescale y.")
    return y


def encode_labels(y: np.ndarray, fewest: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted classes and each row's index among them, without sorting the rows."""
    is_integer = y.dtype.kind in "biu"
    if is_integer and -len(y) <= (lowest := int(y.min())) and (top := int(y.max())) <= len(y):
        offsets = y.astype(np.intp) - lowest if lowest else y.astype(np.intp, copy=False)
        occurs = np.bincount(offsets) > 0 if top > lowest + 1 else np.ones(1 + top - lowest, bool)
        classes = (np.flatnonzero(occurs) + lowest).astype(y.dtype)
        indices = offsets if occurs.all() else (occurs.cumsum() - 1)[offsets]
    elif y.dtype == object:
        classes, indices = _encode_objects(y)
    else:
        classes = np.unique(y)
        indices = np.searchsorted(classes, y)

    is_discrete = is_integer or type_of_target(classes, "y") in ("binary", "multiclass")
    if not is_discrete or 2 * len(classes) > len(y):
        check_classification_targets(y)  # for its error, or its warning of too many classes
    if len(classes) < fewest:
        raise ValueError(
            f"A classifier needs at least 2 classes, but y contains only one class: {classes[0]}."
        )
    return classes, indices


def _encode_objects(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    try:
        labels = sorted(set(y))
    except TypeError as error:
        kinds = ", ".join(sorted({type(label).__name__ for label in y}))
        raise ValueError(
            f"Unknown label type: y must hold only strings or only numbers, but holds {kinds}."
        ) from error
    index_of = {label: index for index, label in enumerate(labels)}
    return np.fromiter(labels, object), np.fromiter(map(index_of.get, y), np.intp, len(y))


def check_sample_weight(sample_weight: Any, n_samples: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    if np.isscalar(sample_weight):
        sample_weight = np.full(n_samples, sample_weight)
    weights = non_negative_vector(sample_weight, "sample_weight", n_samples, "row of X")
    if not weights.any():
        raise ValueError("Every sample_weight is zero: at least one must be positive.")
    return weights


def check_class_weight(
    class_weight: Any, classes: np.ndarray, indices: np.ndarray, sample_weights: np.ndarray | None
) -> np.ndarray | None:
    """Return one weight per class, or None for all ones."""
    if class_weight is None:
        return None
    if class_weight == "balanced":
        totals = np.bincount(indices, sample_weights, len(classes))
        share = totals.sum() / np.count_nonzero(totals)
        return np.divide(share, totals, out=np.zeros(len(classes)), where=totals > 0)
    weights = compute_class_weight(class_weight, classes=classes, y=classes)
    return non_negative_vector(weights, "class_weight", len(classes), "class")


def non_negative_vector(values: Any, name: str, length: int, owner: str) -> np.ndarray:
    if not hasattr(values, "shape"):
        values = np.asarray(values)
    if tuple(values.shape) != (length,):
        raise ValueError(
            f"{name} must have one value per {owner}, so shape ({length},). "
            f"Got shape {values.shape}."
        )
    vector = check_array(values, ensure_2d=False, dtype=np.float64, order="C", input_name=name)
    if vector.min() < 0:
        raise ValueError(f"{name} must not be negative. Got {vector.min()}.")
    if vector.max() > np.finfo(np.float64).max / length:
        raise ValueError(f"{name} is so large that its sum overflows. Rescale it.")
    return vector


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
