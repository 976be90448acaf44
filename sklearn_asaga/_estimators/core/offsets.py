"""Offsets: known terms that are added to the rows' scores, in a fit and in its predictions."""

from dataclasses import replace
from typing import Any, Self

import numpy as np
from sklearn.utils import check_array

from ..frames.libraries import names_of
from .base import LinearModel
from .inputs import Data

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


def in_class_order(estimator: Any, values: np.ndarray, names: list[Any] | None) -> np.ndarray:
    """The values of an offset whose columns had these names. Names of classes decide the order."""
    is_multilabel = getattr(estimator, "_label_format", None)
    wanted = estimator._label_names if is_multilabel else getattr(estimator, "classes_", None)
    if names is None or wanted is None:
        return values
    # A file's header makes text of any name.
    place_of = {key: place for place, name in enumerate(names) for key in (str(name), name)}
    places: list[Any] = [place_of.get(each, place_of.get(str(each))) for each in wanted]
    has_one_score = len(wanted) == 2 and not is_multilabel
    if None not in places and len(set(places)) == len(names):
        ordered = values[:, places]
        return ordered[:, 1] - ordered[:, 0] if has_one_score else ordered
    are_positions = names == list(range(len(names)))
    if are_positions or set(places) == {None} or (has_one_score and places == [None, 0]):
        return values
    raise ValueError(
        f"offset has the columns {names}, but the classes are {np.asarray(wanted).tolist()}. Name "
        "a column for each class, or pass an array in the order of classes_."
    )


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
        return replace(data, offsets=self._checked(offset, data.X.shape[0], n_targets * height))

    def _checked(self, offset: Any, n_rows: int, n_scores: int) -> np.ndarray:
        if (names := names_of(offset)) is not None:
            offset = in_class_order(self, offset_values(offset, n_rows), names)
        return check_offset(offset, n_rows, n_scores)

    def _offset_of(self, X: Any, offset: Any) -> Any:
        """That of a prediction."""
        if offset is None and self._has_offset:
            raise ValueError(
                f"This {type(self).__name__} was fitted with an offset, so it needs one here too. "
                "Pass offset=..., or offset=0 if you mean none. In a pipeline or search, enable "
                "metadata routing and request the offset. A named `scoring` cannot pass one: leave "
                "it out, or use TweedieRegressorCV."
            )
        return offset

    def _add_offset(self, scores: np.ndarray, X: Any, offset: Any) -> np.ndarray:
        if (offset := self._offset_of(X, offset)) is None:
            return scores
        offsets = self._checked(offset, len(scores), scores.size // len(scores))
        return (scores + offsets.reshape(scores.shape)).astype(scores.dtype, copy=False)


def given(offset: Any) -> dict[str, Any]:
    """As a keyword argument only if there is one, since a subclass's method may take none."""
    return {} if offset is None else {"offset": offset}
