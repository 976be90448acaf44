"""Multilabel y: a column for each label, kept as the rows that have it."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from ..._problem import check_sparse_structure

_NOT_INDICATORS = (
    "Multioutput target data is not supported: a y of several columns must be a multilabel "
    "indicator matrix of 0 and 1, but it holds {}. For several targets with classes of their own, "
    "use sklearn.multioutput.MultiOutputClassifier."
)


def has_several_columns(y: Any) -> bool:
    if isinstance(y, list | tuple):
        return len(y) > 0 and np.ndim(y[0]) == 1 and len(y[0]) > 1
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    return len(shape) == 2 and shape[1] > 1


def check_labels(estimator: Any, y: Any) -> sparse.csc_array:
    """Where y marks a label. Of two values in a dense y, such as -1 and 1, the larger does."""
    if sparse.issparse(y):
        check_sparse_structure(y)
    elif isinstance(y, list | tuple) and len({np.size(row) for row in y}) > 1:
        raise ValueError(
            "The rows of y differ in length. To turn lists of labels into an indicator matrix, "
            "use sklearn.preprocessing.MultiLabelBinarizer."
        )
    y = check_array(y, accept_sparse=True, dtype=None, input_name="y", estimator=estimator)
    if y.dtype.kind not in "biuf":
        raise ValueError(_NOT_INDICATORS.format(f"values of type {y.dtype}"))
    if not sparse.issparse(y):
        lowest, highest = _two_values(y)
        return sparse.csc_array(y > (lowest if lowest < highest else 0))
    marks = sparse.csc_array(y, copy=True)
    marks.sum_duplicates()
    marks.eliminate_zeros()
    _two_values(np.append(marks.data, 0))
    return marks.astype(bool)


def _two_values(values: np.ndarray) -> tuple[Any, Any]:
    lowest, highest = values.min(), values.max()
    if lowest % 1 or highest % 1:
        raise ValueError(f"Unknown label type: continuous. {_NOT_INDICATORS.format('fractions')}")
    if ((values != lowest) & (values != highest)).any():
        raise ValueError(_NOT_INDICATORS.format("more than two values"))
    return lowest, highest


def rows_with(labels: sparse.csc_array, index: int) -> np.ndarray:
    """A mask of the rows that have one label."""
    mask = np.zeros(labels.shape[0], dtype=bool)
    mask[labels.indices[labels.indptr[index] : labels.indptr[index + 1]]] = True
    return mask
