"""One column of a pandas, polars or pyarrow frame, or of an array: as it is, or as codes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from datetime import UTC
from typing import Any, NamedTuple

import numpy as np

from ..._kernels import kernels
from .libraries import is_category, library_of


class Coded(NamedTuple):
    """A column as a code for each row. Codes are those of its library, and mean nothing else."""

    codes: np.ndarray  # from 0; -1 where the value is missing
    n_codes: int
    used: np.ndarray  # the codes that occur, without -1; in the category's own order, if it has one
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
    # Where a library has nulls, it takes NaN for a value like any other.
    if values.dtype.kind in "fMm" and (is_nan := values != values).any():
        codes = np.where(np.isin(codes, used[is_nan]), -1, codes.astype(np.int32))
        used, values = used[~is_nan], values[~is_nan]
    return Coded(codes, n_codes, used, values, (missing,) * bool(codes.min() < 0))


def _coded_integers(cells: np.ndarray) -> Coded | None:
    """Integers in a short range are their own codes, which needs neither sorting nor hashing."""
    if cells.dtype.kind not in "iu" or not len(cells):
        return None
    n_codes = 1 + int(cells.max()) - int(lowest := cells.min())
    if n_codes > len(cells):
        return None
    # Both sides wrap round alike, so the difference is right.
    codes = np.subtract(cells, lowest, dtype=np.int32, casting="unsafe")
    return _coded(codes, n_codes, cells.take, np.nan)


def _in_utc(instants: np.ndarray) -> np.ndarray:
    """NumPy's times have no zone, so those that had one become Python's."""
    if ((rounded := instants.astype("M8[us]")) != instants).any():
        raise TypeError("its times have a zone and nanoseconds; round them to microseconds")
    return np.array([each.replace(tzinfo=UTC) for each in rounded.tolist()], dtype=object)


class Column(ABC):
    def __init__(self, cells: Any, label: Any) -> None:
        self.cells, self.label = cells, label  # its name, or else its position

    def coded(self) -> Coded:
        try:
            return self._coded()
        except (TypeError, NotImplementedError) as error:
            raise ValueError(f"Column {self.label!r} of X cannot be a category: {error}.") from None

    def has_text(self) -> bool:
        """Where its type allows that. Objects count if one is a string, or all are missing."""
        if str(getattr(self.cells, "dtype", "")) != "object":
            return True
        items = self.as_array().tolist()
        has_strings = any(issubclass(kind, str) for kind in set(map(type, items)))
        return has_strings or all(map(is_missing, items))

    @abstractmethod
    def _coded(self) -> Coded: ...

    @abstractmethod
    def as_array(self) -> np.ndarray:
        """Without a copy if it can. A missing number is NaN."""


class ArrayColumn(Column):
    def _coded(self) -> Coded:
        cells = self.cells
        if coded := _coded_integers(cells):
            return coded
        if cells.dtype.kind in "biufMm":
            values, codes = np.unique(cells, return_inverse=True)
            return _coded(codes, len(values), cells.take, np.nan)
        items = cells.tolist()
        distinct = dict.fromkeys(items)
        code_of = {each: -1 if is_missing(each) else code for code, each in enumerate(distinct)}
        codes = np.fromiter(map(code_of.__getitem__, items), np.int32, len(items))
        return _coded(codes, len(distinct), cells.take, None if None in distinct else np.nan)

    def as_array(self) -> np.ndarray:
        return self.cells


class PandasColumn(Column):
    def _coded(self) -> Coded:
        array = self.cells.array
        if isinstance(self.cells.dtype, np.dtype) and (coded := _coded_integers(self.as_array())):
            return coded
        missing: float | None = np.nan
        if hasattr(array, "categories"):
            codes, n_codes = array.codes, len(array.categories)
        else:
            codes, distinct = array.factorize()
            n_codes = len(distinct)
            if self.cells.dtype == object and array[codes.argmin()] is None:
                missing = None
        return _coded(codes, n_codes, array.take, missing)

    def as_array(self) -> np.ndarray:
        kind = self.cells.dtype
        if isinstance(kind, np.dtype) or getattr(kind, "kind", "O") not in "biuf":
            return np.asarray(self.cells)
        return self.cells.to_numpy(np.float64, na_value=np.nan)


class PolarsColumn(Column):
    def _coded(self) -> Coded:
        import polars as pl

        cells = self.cells
        if cells.dtype.is_nested() or cells.dtype == pl.Object:
            raise TypeError(f"it holds {cells.dtype}")
        if cells.dtype.is_float() or cells.dtype == pl.Null:
            return ArrayColumn(cells.to_numpy(), self.label).coded()
        is_text = cells.dtype in (pl.String, pl.Categorical)
        if cells.dtype == pl.String:
            cells = cells.cast(pl.Enum(cells.unique().drop_nulls()))
        codes = cells.to_physical() if is_category(cells.dtype) else cells.rank("dense") - 1
        n_codes = int(codes.max() or 0) + 1
        if codes.null_count():
            codes = codes.cast(pl.Int32).fill_null(-1)
        missing = np.nan if cells.dtype.is_numeric() else None

        def values_at(rows: np.ndarray) -> np.ndarray:
            values = cells.gather(rows).to_numpy()
            return _in_utc(values) if getattr(cells.dtype, "time_zone", None) else values

        def order_of(rows: np.ndarray) -> np.ndarray:
            """Its codes are in no order, and NumPy is slow to sort strings."""
            return cells.gather(rows).cast(pl.String).arg_sort().to_numpy()

        return _coded(codes.to_numpy(), n_codes, values_at, missing, order_of if is_text else None)

    def as_array(self) -> np.ndarray:
        return self.cells.to_numpy()


class ArrowColumn(Column):
    """Its cells are a chunked array."""

    def _decoded(self) -> Any:
        kind = self.cells.type
        return self.cells.cast(kind.value_type) if is_category(kind) else self.cells

    def _coded(self) -> Coded:
        import pyarrow as pa

        cells = self.cells
        if not is_category(cells.type) or any(each.dictionary.null_count for each in cells.chunks):
            cells = self._decoded().dictionary_encode()
        # The chunks' dictionaries together may need wider codes than each has.
        cells = cells.cast(pa.dictionary(pa.int32(), kind := cells.type.value_type))
        cells = cells.combine_chunks()
        codes, distinct = cells.indices.fill_null(-1).to_numpy(), cells.dictionary
        if str(kind) == "string_view":  # which has no `take`
            distinct = distinct.cast(pa.large_string())

        def values_at(rows: np.ndarray) -> np.ndarray:
            values = distinct.take(codes[rows]).to_numpy(zero_copy_only=False)
            return _in_utc(values) if getattr(kind, "tz", None) else values

        return _coded(codes, max(len(distinct), 1), values_at, None)

    def as_array(self) -> np.ndarray:
        # On a dictionary, to_numpy would give the nulls a value.
        return self._decoded().to_numpy()


def _pandas_column(series: Any, label: Any) -> Column:
    if hasattr(series.dtype, "pyarrow_dtype"):
        return ArrowColumn(series.array.__arrow_array__(), label)
    return PandasColumn(series, label)


def columns_of(X: Any) -> list[Column]:
    """`X` is a result of `as_matrix`."""
    if (library := library_of(X)) == "pandas":
        return [_pandas_column(series, label) for label, series in X.items()]
    if library == "polars":
        return list(map(PolarsColumn, X.get_columns(), X.columns))
    if library == "pyarrow":
        import pyarrow as pa

        return list(map(ArrowColumn, pa.table(X).columns, X.column_names))
    return list(map(ArrayColumn, X.T, range(X.shape[1])))
