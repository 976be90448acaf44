"""One column of a pandas frame, a polars frame or an array: as numbers, or as codes and values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import kernels


class Coded(NamedTuple):
    """A column as a code for each row. Codes are those of its library, and mean nothing else."""

    codes: np.ndarray  # from 0; -1 where the value is missing
    n_codes: int
    used: np.ndarray  # the codes that occur, without -1
    values: np.ndarray  # of each of those
    missing: tuple[Any, ...] = ()  # None or NaN, as the library writes it, if -1 occurs


def is_missing(value: Any) -> bool:
    # pandas' NA is neither equal to itself nor unequal.
    differs = value != value
    return value is None or not isinstance(differs, bool | np.bool_) or bool(differs)


def _coded(
    codes: np.ndarray,
    n_codes: int,
    values_at: Callable[[np.ndarray], Any],
    missing: Any,
    order_of: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Coded:
    """Both functions take numbers of rows. The second gives the order of their values."""
    codes = np.require(codes, np.int32 if codes.itemsize > 4 else None, ["C", "A"])
    rows = kernels.rows_of_codes(codes, n_codes)
    used = np.flatnonzero(rows >= 0).astype(np.int32)
    used = used if order_of is None else used[order_of(rows[used])]
    values = np.asarray(values_at(rows[used]))
    values = values.astype(object) if values.dtype.kind in "UST" else values
    return Coded(codes, n_codes, used, values, (missing,) * bool(codes.min() < 0))


class Column(ABC):
    def __init__(self, cells: Any) -> None:
        self.cells = cells

    @abstractmethod
    def coded(self) -> Coded: ...

    @abstractmethod
    def as_array(self) -> np.ndarray:
        """Without a copy if it can. A missing number is NaN."""


class ArrayColumn(Column):
    def coded(self) -> Coded:
        cells = self.cells
        if cells.dtype.kind in "biufMm":
            values, codes = np.unique(cells, return_inverse=True)
            if len(values) and values[-1] != values[-1]:
                codes[codes == len(values) - 1] = -1
            return _coded(codes, len(values), cells.take, np.nan)
        items = cells.tolist()
        distinct = dict.fromkeys(items)
        code_of = {each: -1 if is_missing(each) else code for code, each in enumerate(distinct)}
        codes = np.fromiter(map(code_of.__getitem__, items), np.int32, len(items))
        return _coded(codes, len(distinct), cells.take, None if None in distinct else np.nan)

    def as_array(self) -> np.ndarray:
        return self.cells


class PandasColumn(Column):
    def coded(self) -> Coded:
        array = self.cells.array
        missing: float | None = np.nan
        if hasattr(array, "categories"):
            codes, n_codes = array.codes, len(array.categories)
        else:
            codes, distinct = array.factorize()
            n_codes = len(distinct)
            if self.cells.dtype == object and array[codes.argmin()] is None:
                missing = None
        return _coded(codes, n_codes, array.take, missing)  # type: ignore[arg-type]

    def as_array(self) -> np.ndarray:
        kind = self.cells.dtype
        if isinstance(kind, np.dtype) or getattr(kind, "kind", "O") not in "biuf":
            return np.asarray(self.cells)
        return self.cells.to_numpy(np.float64, na_value=np.nan)


class PolarsColumn(Column):
    def coded(self) -> Coded:
        import polars as pl

        cells = self.cells
        if cells.dtype.is_float():
            return ArrayColumn(cells.to_numpy()).coded()
        if cells.dtype == pl.String:
            cells = cells.cast(pl.Enum(cells.unique().drop_nulls()))
        is_category = isinstance(cells.dtype, pl.Categorical | pl.Enum)
        codes = cells.to_physical() if is_category else cells.rank("dense") - 1
        n_codes = int(codes.max() or 0) + 1
        if codes.null_count():
            codes = codes.cast(pl.Int32).fill_null(-1)
        missing = np.nan if cells.dtype.is_numeric() else None

        def values_at(rows: np.ndarray) -> np.ndarray:
            return cells.gather(rows).to_numpy()

        def order_of(rows: np.ndarray) -> np.ndarray:
            """Its codes are in no order, and NumPy is slow to sort strings."""
            return cells.gather(rows).cast(pl.String).arg_sort().to_numpy()

        return _coded(
            codes.to_numpy(), n_codes, values_at, missing, order_of if is_category else None
        )

    def as_array(self) -> np.ndarray:
        return self.cells.to_numpy()


def library_of(X: Any) -> str | None:
    """Of a data frame that can be read by column."""
    if hasattr(X, "iloc") and getattr(X, "ndim", None) == 2 and hasattr(X, "items"):
        return "pandas"
    return "polars" if hasattr(X, "get_columns") else None


def category_places(X: Any) -> list[int]:
    """Of a frame's category and enum columns."""
    if not library_of(X):
        return []
    kinds = "CategoricalDtype", "Categorical", "Enum"
    return [place for place, kind in enumerate(X.dtypes) if type(kind).__name__ in kinds]


def as_matrix(X: Any) -> Any:
    """A frame as it is, and anything else as a 2-D array. Lists keep each value's own type."""
    if not library_of(X):
        X = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if len(X.shape) != 2 or not all(X.shape):
        raise ValueError(
            f"Expected a 2D array or frame with at least one row and column, got shape {X.shape}."
        )
    return X


def columns_of(X: Any) -> list[Column]:
    """`X` is a result of `as_matrix`."""
    if (library := library_of(X)) == "pandas":
        return [PandasColumn(series) for _, series in X.items()]
    if library == "polars":
        return list(map(PolarsColumn, X.get_columns()))
    return list(map(ArrayColumn, X.T))


def label_of(X: Any, place: int) -> Any:
    """A column's name, or else its position."""
    return list(X.columns)[place] if library_of(X) else place


def numbers_of(column: Column, X: Any, place: int) -> np.ndarray:
    """As float32 or float64; or an error that names the column."""
    cells = column.as_array()
    try:
        if cells.dtype == object:
            cells = np.where(np.frompyfunc(is_missing, 1, 1)(cells).astype(bool), np.nan, cells)
        if cells.dtype.kind in "cMm":
            raise TypeError(f"it holds {cells.dtype}")
        is_short = cells.dtype.kind in "biu" and cells.itemsize <= 2
        dtype = np.float32 if is_short or cells.dtype == np.float32 else np.float64
        numbers = np.require(cells, dtype, ["C", "A", "E"])
    except (TypeError, ValueError) as error:
        label = label_of(X, place)
        raise ValueError(
            f"Column {label!r} of X is not numbers: {error}. If it is a category, name it in "
            f"categorical_features, as in categorical_features=[{label!r}], when you fit."
        ) from None
    if not (np.isfinite(lowest := numbers.min()) and np.isfinite(numbers.max())):
        raise ValueError(
            f"Input X contains {'NaN' if np.isnan(lowest) else 'infinity'}, in column "
            f"{label_of(X, place)!r}. Impute or drop such values first."
        )
    return numbers


def explain_bad_column(X: Any) -> None:
    """Raise an error that names the first column of a frame that is not finite numbers."""
    if library_of(X) and all(X.shape):
        for place, column in enumerate(columns_of(X)):
            if column.as_array().dtype.kind != "c":  # scikit-learn's own error says it best
                numbers_of(column, X, place)
