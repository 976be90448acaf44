"""Offsets: known terms that are added to the rows' scores, in a fit and in its predictions."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ..arguments.inputs import Data
from ..arguments.offsets import check_offset, in_class_order, offset_values
from ..arguments.preparation import known_terms
from ..arguments.rows import rows_to_predict
from ..frames.encoding import Encoding
from ..frames.libraries import names_of
from .base import OFFSETS_ARE_LOST, LinearModel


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
            For more than two classes, or multilabel y, it has a column for each. A frame's columns
            are matched to them by name.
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
        offsets = self._checked(offset, data.X.shape[0], n_targets * height)
        return replace(data, offsets=offsets if data.offsets is None else offsets + data.offsets)

    def _checked(self, offset: Any, n_rows: int, n_scores: int) -> np.ndarray:
        if (names := names_of(offset)) is not None:
            offset = in_class_order(self, offset_values(offset, n_rows), names)
        return check_offset(offset, n_rows, n_scores)

    def _offset_of(self, X: Any, offset: Any) -> Any:
        """That of a prediction."""
        if offset is None and self._known and self._known.offsets is not None:
            if X is not self._known.X:
                raise ValueError(OFFSETS_ARE_LOST)
            return self._known.offsets
        if offset is None and self._has_offset:
            raise ValueError(
                f"This {type(self).__name__} was fitted with an offset, so it needs one here too. "
                "Pass offset=..., or offset=0 if you mean none. In a pipeline or search, enable "
                "metadata routing and request the offset; or fit with the offset as a column of X, "
                "named as offset_column or exposure_column, which reaches every scorer."
            )
        return offset

    def _whole_offset(self, X: Any, offset: Any) -> Any:
        """Of one score for each row, with what is in the columns of X."""
        if not ((encoding := Encoding.of(self)) and encoding.known):
            return offset
        in_columns = known_terms(self, rows_to_predict(self, X, encoding), encoding, to_fit=True)
        return (
            in_columns if offset is None else in_columns + check_offset(offset, len(in_columns), 1)
        )

    def _add_offset(self, scores: np.ndarray, X: Any, offset: Any) -> np.ndarray:
        if (offset := self._offset_of(X, offset)) is None:
            return scores
        offsets = self._checked(offset, len(scores), scores.size // len(scores))
        return (scores + offsets.reshape(scores.shape)).astype(scores.dtype, copy=False)
