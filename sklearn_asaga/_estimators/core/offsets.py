"""Offsets: known terms that are added to the rows' scores, in a fit and in its predictions."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import check_array

from .base import LinearModel
from .inputs import Data
from .parameters import warn

# Beyond this, a sum of the losses over the rows can overflow.
_LARGEST_OFFSET = 1e140


def offset_values(offset: Any, n_rows: int) -> np.ndarray:
    """Finite numbers with one or two axes. A single number stands for all rows."""
    if np.isscalar(offset):
        offset = np.full(n_rows, offset)
    values = check_array(
        offset, ensure_2d=False, dtype=np.float64, order="C", ensure_all_finite=False,
        input_name="offset",
    )  # fmt: skip
    if len(values) != n_rows:
        raise ValueError(
            f"offset must have a value for each of X's {n_rows} rows: it has {len(values)}."
        )
    if not max(values.max(), -values.min()) < _LARGEST_OFFSET:
        first = tuple(np.argwhere(~(np.abs(values) < _LARGEST_OFFSET))[0])
        raise ValueError(
            f"offset must be finite, but it holds {values[first]}. If it is the logarithm of an "
            "exposure, drop the rows whose exposure is zero, negative or missing."
        )
    return values


def check_offset(offset: Any, n_rows: int, n_scores: int) -> np.ndarray:
    """With a column for each score of a row, or with one axis if there is one score."""
    values = offset_values(offset, n_rows)
    if np.isscalar(offset) and n_scores > 1:
        return np.repeat(values[:, None], n_scores, axis=1)
    if values.size != n_rows * n_scores:
        shape = (n_rows,) if n_scores == 1 else (n_rows, n_scores)
        raise ValueError(
            f"offset must have a value for each score, so shape {shape}. Got shape {values.shape}."
        )
    return values.ravel() if n_scores == 1 else values


class OffsetModel(LinearModel):
    """Base of the estimators that take offsets."""

    _takes_offset = True
    _has_offset = False  # whether the fit had one

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, offset: Any = None, **params: Any
    ) -> Self:
        """Fit the model. If the fit is refused or interrupted, the estimator stays as it was.

        Parameters
        ----------
        X : {array-like, sparse matrix} of shape (n_samples, n_features)
            Training rows, as for `Ridge.fit`.
        y : array-like of shape (n_samples,)
            Targets or labels. `LogisticRegression` also takes multilabel y.
        sample_weight : array-like of shape (n_samples,), default=None
            Non-negative weights. A weight of 2 is the same as the row twice.
        offset : float or array-like of shape (n_samples,), default=None
            A known term of each row's linear score, such as ``np.log(exposure)`` under a log link.
            For more than two classes, or multilabel y, it has a column for each.
        **params : dict
            Metadata for the splitter, scorer or callbacks, if metadata routing is enabled.

        Returns
        -------
        self : object
            The fitted estimator.
        """
        return super().fit(X, y, sample_weight, offset=offset, **params)

    def _with_offset(self, data: Data, offset: Any) -> Data:
        n_targets, height = self._shape(data)
        self._has_offset = True
        return replace(data, offsets=check_offset(offset, data.X.shape[0], n_targets * height))

    def _warn_if_lacking(self, offset: Any) -> None:
        if offset is None and self._has_offset:
            warn(
                f"This {type(self).__name__} was fitted with an offset, but is asked to predict "
                "without one, so it takes zeros. Pass offset=..., or offset=0 if you mean that. In "
                "a pipeline or search, enable metadata routing and request the offset."
            )

    def _add_offset(self, scores: np.ndarray, offset: Any) -> np.ndarray:
        self._warn_if_lacking(offset)
        if offset is None:
            return scores
        offsets = check_offset(offset, len(scores), scores.size // len(scores))
        return (scores + offsets.reshape(scores.shape)).astype(scores.dtype, copy=False)


def given(offset: Any) -> dict[str, Any]:
    """As a keyword argument only if there is one, since a subclass's method may take none."""
    return {} if offset is None else {"offset": offset}
