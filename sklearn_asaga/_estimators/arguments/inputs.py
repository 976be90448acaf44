"""The arguments of `fit` as checked arrays: the targets and weights here, and X by rows.py."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils import check_array, check_X_y, compute_class_weight
from sklearn.utils.multiclass import check_classification_targets, type_of_target

from ..._problem import Penalty
from ..frames.encoding import Encoding
from .rows import Rows, read_rows

# Beyond this, a sum of squares over the rows can overflow.
_LARGEST_TARGET = 1e140
# A ratio of two units up to this can be squared without an overflow.
_WIDEST_UNITS = 1e150


@dataclass
class Data:
    """The checked arguments of one fit."""

    X: Any
    # Class indices; float64 targets of shape (n,) or (n, n_targets); or a CSC matrix of labels.
    y: Any
    sample_weights: np.ndarray | None
    class_weights: np.ndarray | None
    factors: np.ndarray | None = None  # of the penalty, as the user gave them
    offsets: np.ndarray | None = None  # shaped like the scores
    # For a Dask collection the arrays have no rows. These sum up its targets, and its levels.
    summary: Any = None
    level_counts: Any = None
    n_distant_rows: int = 0
    rows: Any = None  # the Rows that X was made of
    units: np.ndarray | None = None  # of X's columns, in which the penalty measures them

    @property
    def n_rows(self) -> int:
        return self.n_distant_rows or self.X.shape[0]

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

    @cached_property
    def _standardised(self) -> tuple[float, np.ndarray, np.ndarray]:
        """A usual unit, and the factors of L2 and of L1 relative to it.

        The solvers choose their steps by the strengths, so the factors should be near 1.
        """
        assert self.units is not None
        lowest, highest = self.units.max() / _WIDEST_UNITS, self.units.min() * _WIDEST_UNITS
        usual = float(np.clip(np.median(self.units), lowest, highest))
        l1_factors = self.units / usual * (1.0 if self.factors is None else self.factors)
        return usual, l1_factors * (self.units / usual), l1_factors

    def penalty(self, l1: float, l2: float, positive: bool = False) -> Penalty:
        if self.units is None:
            return Penalty(l1, l2, self.factors, positive)
        usual, factors, l1_factors = self._standardised
        return Penalty(l1 * usual, l2 * usual**2, factors, positive, l1_factors)

    def factors_of(self, power: int) -> np.ndarray | None:
        """Of the penalty on each coefficient's size, or on its square."""
        if self.units is None:
            return self.factors
        return self.units**power * (1.0 if self.factors is None else self.factors)

    def weight_of(self, rows: Any) -> float:
        """The total of some rows."""
        return float(len(self.y[rows]) if self.weights is None else self.weights[rows].sum())


def check_training_set(
    estimator: Any, X: Any, y: Any, *, multi_output: bool = False, encoding: Encoding | None = None
) -> tuple[Rows, np.ndarray]:
    """Return X as `read_rows` does, and y as an array."""
    if sparse.issparse(y):
        raise ValueError("y must be dense, not a sparse matrix. Pass y.toarray().")
    X = read_rows(estimator, X, encoding)
    # The usual array is spared scikit-learn's checks, which take as long as a small fit.
    is_plain = type(y) is np.ndarray and y.size and y.shape[:1] == X.shape[:1]
    if is_plain and y.ndim <= 1 + multi_output and y.dtype.kind in "biuf" and np.isfinite(y).all():
        return X, y
    stand_in = np.broadcast_to(0.0, (X.shape[0], 1))
    return X, check_X_y(stand_in, y, multi_output=multi_output, estimator=estimator)[1]


def check_real_targets(y: np.ndarray) -> np.ndarray:
    y = np.asarray(y, dtype=np.float64)
    largest = max(y.max(), -y.min())
    if not np.isfinite(largest):
        raise ValueError("Input y contains NaN or infinity.")
    if largest >= _LARGEST_TARGET:
        raise ValueError(f"y holds a value of size {largest:.3g}: its squares overflow. Rescale y.")
    return y


def encode_labels(y: np.ndarray, fewest: int = 2) -> tuple[np.ndarray, np.ndarray]:
    """`number_labels` for all of y."""
    classes, indices = number_labels(y)
    if 2 * len(classes) > len(y):
        check_classification_targets(y)  # for its warning of too many classes
    return check_classes(classes, fewest), indices


def check_classes(classes: np.ndarray, fewest: int) -> np.ndarray:
    if len(classes) < fewest:
        raise ValueError(
            f"A classifier needs at least 2 classes, but y contains only one class: {classes[0]}."
        )
    return classes


def number_labels(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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

    if not (is_integer or type_of_target(classes, "y") in ("binary", "multiclass")):
        check_classification_targets(y)  # for its error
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
