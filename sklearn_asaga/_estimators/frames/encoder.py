"""A model's encoding as a fitted transformer of scikit-learn's."""

from importlib.util import find_spec
from itertools import groupby
from typing import Any

import numpy as np
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import OneHotEncoder

from .encoding import Encoding


def as_encoder(encoding: Encoding, names: np.ndarray | None) -> Any:
    """Its columns come in the order of the coefficients."""
    levels, places = encoding.levels, range(len(encoding.sizes))
    parts: list[tuple[str, Any, list[int]]] = []
    for is_category, run in groupby(places, levels.__contains__):
        own = list(run)
        step, name = "passthrough", f"numbers{len(parts)}"
        if is_category:
            categories = [levels[place].copy() for place in own]
            step = OneHotEncoder(categories=categories, handle_unknown="ignore")
            name = f"categories{len(parts)}"
        parts.append((name, step, own))
    encoder = parts[0][1]
    if len(parts) > 1:
        encoder = ColumnTransformer(parts, sparse_threshold=1.0, verbose_feature_names_out=False)
    row = [levels[place][:1] if place in levels else np.zeros(1) for place in places]
    return encoder.fit(_as_rows(row, names))


def _as_rows(columns: list[np.ndarray], names: np.ndarray | None) -> Any:
    if names is None:
        return np.column_stack([column.astype(object) for column in columns])
    if find_spec("pandas"):
        import pandas as pd

        return pd.DataFrame(dict(zip(names, columns)))
    import polars as pl

    return pl.DataFrame({name: column.tolist() for name, column in zip(names, columns)})
