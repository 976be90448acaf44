"""Which library a data frame is of, and its columns' names and types."""

from typing import Any

import numpy as np


def library_of(X: Any) -> str | None:
    """Of a data frame that can be read by column."""
    if hasattr(X, "iloc") and getattr(X, "ndim", None) == 2 and hasattr(X, "items"):
        return "pandas"
    if hasattr(X, "get_columns"):
        return "polars"
    return "pyarrow" if hasattr(X, "column_names") and hasattr(X, "schema") else None


def is_lazy(X: Any) -> bool:
    return hasattr(type(X), "__dask_graph__") and type(X).__module__.startswith("dask.")


def names_of(X: Any) -> list[Any] | None:
    """Of a frame's columns."""
    if not (library := library_of(X)):
        return None
    return X.column_names if library == "pyarrow" else list(X.columns)


def types_of(X: Any) -> list[Any]:
    """Of a frame's columns, as its library writes them; none for anything else."""
    if not (library := library_of(X)):
        return []
    return X.schema.types if library == "pyarrow" else list(X.dtypes)


def is_category(kind: Any) -> bool:
    name = type(getattr(kind, "pyarrow_dtype", kind)).__name__
    return name in ("CategoricalDtype", "Categorical", "Enum", "DictionaryType")


def may_be_text(kind: Any) -> bool:
    """Whether a column of this type holds strings, or Python objects of any kind."""
    name = str(kind).partition("[")[0]
    return name in ("object", "str", "string", "large_string", "string_view", "String")


def is_number(kind: Any) -> bool:
    """Whether a column of this type holds booleans, integers or floats, and nothing else."""
    if hasattr(kind, "kind"):  # NumPy's and pandas'
        return kind.kind in "biuf"
    return str(kind).lower().startswith(("bool", "int", "uint", "float", "double", "halffloat"))


def has_only_numbers(frame: Any) -> bool:
    return all(map(is_number, set(types_of(frame))))


def refuse_unread(X: Any) -> None:
    if hasattr(type(X), "collect_schema") and not hasattr(type(X), "shape"):
        raise TypeError(f"X is a {type(X).__name__}, which has no rows yet. Pass X.collect().")


def as_matrix(X: Any) -> Any:
    """A frame as it is, and anything else as a 2-D array. Lists keep each value's own type."""
    if not library_of(X):
        X = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if len(X.shape) != 2 or not all(X.shape):
        raise ValueError(
            f"Expected a 2D array or frame with at least one row and column, got shape {X.shape}."
        )
    return X
