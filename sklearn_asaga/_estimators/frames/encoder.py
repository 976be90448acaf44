"""A model's encoding as a fitted transformer of scikit-learn's."""

from importlib import import_module
from importlib.util import find_spec
from operator import methodcaller
from typing import Any

import narwhals
import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.impute import SimpleImputer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder

from .encoding import Encoding
from .levels import has_huge_integers, in_numpy_type, kind_of, known_levels


def as_encoder(encoding: Encoding, names: np.ndarray | None, on_arrow: bool) -> Any:
    """Its columns come in the order of the coefficients. `on_arrow` tells of the fit's X."""
    parts, row = [], []
    for place in range(len(encoding.sizes)):
        # "passthrough" fails on a pyarrow table.
        step, cell = FunctionTransformer(validate=True, feature_names_out="one-to-one"), 0.0
        if (levels := encoding.levels.get(place)) is not None:
            label = place if names is None else names[place]
            step, cell = _level_encoder(levels, label, names is not None, on_arrow)
        parts.append((f"column{place}", step, [place]))
        row.append(cell)
    encoder = ColumnTransformer(parts, sparse_threshold=1.0, verbose_feature_names_out=False)
    encoder.fit(_as_rows(row, names))
    for _, step, (place,) in encoder.transformers_:
        if isinstance(step, OneHotEncoder):  # the fit gave them the type of that row
            step.categories_ = [in_numpy_type(encoding.levels[place]).copy()]
    return encoder


def _level_encoder(levels: np.ndarray, label: Any, is_frame: bool, on_arrow: bool) -> tuple:
    """It and a value to fit it on.

    A lone OneHotEncoder, which exporters know, serves unless a level can be written in several
    ways. Then the column is first brought to one, with libraries that scikit-learn needs anyway.
    """
    known = known_levels(levels)
    has_missing, common = len(known) < len(levels), _common_type(known)
    if not (has_missing or common or has_huge_integers(known) or on_arrow):
        return OneHotEncoder(categories=[levels.copy()], handle_unknown="ignore"), levels[0]
    is_time, casts = common not in (None, "f4"), []
    if common:
        if len(np.unique(cast := in_numpy_type(known).astype(common))) < len(known):
            raise ValueError(
                f"Column {label!r} has levels within a microsecond of each other, which "
                "scikit-learn's encoder cannot tell apart. Fit them as text or integers."
            )
        known, casts = cast, [_call(np.asarray, dtype=common), _call(np.asarray, dtype=object)]
    missing = None if is_time else np.nan
    categories = np.array([*known.tolist(), *[missing] * has_missing], dtype=object)
    # As a NumPy array, a frame's column may round its integers, and in pyarrow lose its nulls.
    readers = [_call(narwhals.from_native), _call(methodcaller("rows"))] if is_frame else []
    readers += [_call(np.array, dtype=object), _imputer("NaT" if is_time else np.nan)]
    encoder = OneHotEncoder(categories=[categories], handle_unknown="ignore")
    return make_pipeline(*readers, *casts, encoder), None


def _common_type(known: np.ndarray) -> str | None:
    """The type in which these levels match, whichever unit or precision their column has."""
    kind = kind_of(known[0]) if len(known) else ""
    if kind.startswith(("times", "durations")):
        return "m8[us]" if kind == "durations" else "M8[us]"
    if kind != "numbers" or (numbers := in_numpy_type(known)).dtype.kind != "f":
        return None
    with np.errstate(over="ignore", invalid="ignore"):
        stay_apart = len(np.unique(numbers.astype(np.float32))) == len(numbers)
        return "f4" if stay_apart and (numbers % 1).any() else None


def _call(function: Any, **arguments: Any) -> FunctionTransformer:
    return FunctionTransformer(function, kw_args=arguments, feature_names_out="one-to-one")


def _imputer(missing: Any) -> FunctionTransformer:
    """Writes each kind of missing value in one way. With pandas' NA, it looks for them all."""
    sought = import_module("pandas").NA if find_spec("pandas") else None
    imputer = SimpleImputer(
        missing_values=sought, strategy="constant", fill_value=missing, keep_empty_features=True
    )
    # As a step of its own, it would drop the name of a column that it fills with NaN.
    return _call(imputer.fit(np.array([[None]])).transform)


def _as_rows(cells: list[Any], names: np.ndarray | None) -> Any:
    if names is None:
        return np.array([cells], dtype=object)
    library = import_module(next(filter(find_spec, ["pandas", "polars", "pyarrow"])))
    columns = {name: [cell] for name, cell in zip(names, cells)}
    return narwhals.from_dict(columns, backend=library).to_native()
