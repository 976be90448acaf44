"""An offset as users pass it, as a checked array with a value for each score."""

from typing import Any

import numpy as np
from sklearn.utils import check_array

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
    check_offset_shape(values.shape, n_scores)
    return values.ravel() if n_scores == 1 else values


def check_offset_shape(shape: tuple[int, ...], n_scores: int) -> None:
    if np.prod(shape[1:]) != n_scores:
        wanted = shape[:1] if n_scores == 1 else (shape[0], n_scores)
        raise ValueError(
            f"offset must have a value for each score, so shape {wanted}. Got shape {shape}."
        )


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
