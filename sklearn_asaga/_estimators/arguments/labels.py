"""Multilabel y: a column for each label, kept as the rows that have it."""

from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array

from ..._problem import check_sparse_structure

_NOT_INDICATORS = (
    "Multioutput target data is not supported: a y of several columns must be a multilabel "
    "indicator matrix of 0 and 1, but it holds {}. If y has -1 and 1, pass y > 0. For several "
    "targets with classes of their own, use sklearn.multioutput.MultiOutputClassifier."
)


def has_several_columns(y: Any) -> bool:
    if isinstance(y, list | tuple):
        return len(y) > 0 and np.ndim(y[0]) == 1 and len(y[0]) > 1
    shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    return len(shape) == 2 and shape[1] > 1


def check_labels(estimator: Any, y: Any) -> sparse.csc_array:
    """Where y marks a label."""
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
    if sparse.issparse(y):
        y = sparse.csc_array(y, copy=True)
        y.sum_duplicates()
    values = y.data if sparse.issparse(y) else y
    if len(others := values[(values != 0) & (values != 1)]):
        prefix = "Unknown label type: continuous. " * bool((others % 1).any())
        raise ValueError(prefix + _NOT_INDICATORS.format(f"{others[0]:g}"))
    return sparse.csc_array(y != 0)


def rows_with(labels: sparse.csc_array, index: int) -> np.ndarray:
    """A mask of the rows that have one label."""
    mask = np.zeros(labels.shape[0], dtype=bool)
    mask[labels.indices[labels.indptr[index] : labels.indptr[index + 1]]] = True
    return mask
