"""Whether a column of text is a category, holds numbers, or cannot be fitted."""

import re
import reprlib
from itertools import filterfalse, islice
from numbers import Number
from typing import Any

import numpy as np

_NUMBER = re.compile(r"\s*[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf|infinity)\s*", re.IGNORECASE)
# As "1,200" or "0,5": surely a number, but which one depends on the country.
_WITH_COMMA = re.compile(r"\s*[+-]?[\d.]+(,[\d.]+)+\s*")
# Python reads "00501" and "18_24" as numbers, but nobody writes a quantity so.
CODE = re.compile(r"\s*(0\d[\d._]*|[\d.]+(_[\d.]+)+)\s*")
# Words are strays among numbers while they are at most this share of the distinct values.
_STRAY_SHARE = 1 / 3
# Text is an ID if it has a level for more than this share of the rows.
_ID_SHARE = 0.9
# With fewer levels than this, it may as well be a small table with a row for each.
_FEWEST_IDS = 20


def _is_quantity(value: Any) -> bool:
    if not isinstance(value, str):
        return isinstance(value, Number | np.bool_)
    return bool(_NUMBER.fullmatch(value)) and not CODE.fullmatch(value)


def _is_word(value: Any) -> bool:
    return not (_is_quantity(value) or _WITH_COMMA.fullmatch(str(value)))


def is_a_category(values: np.ndarray, n_rows: int, label: Any) -> bool:
    """`values` are the column's distinct ones. If not, they are all numbers."""
    items, most = values.tolist(), int(_STRAY_SHARE * len(values))
    words = list(islice(filter(_is_word, items), most + 1))
    to_keep = "If it is a category, give it a category type, or name it in categorical_features."
    if items and len(words) <= most and not any(CODE.fullmatch(str(word)) for word in words):
        if strays := list(filterfalse(_is_quantity, items)):
            raise ValueError(
                f"Column {label!r} of X is not numbers: it holds {reprlib.repr(strays)} among "
                "them. Convert it, with such words as missing values, as read_csv's na_values, "
                f"thousands and decimal do. {to_keep}"
            )
        return False
    if len(items) >= _FEWEST_IDS and len(items) > _ID_SHARE * n_rows:
        raise ValueError(
            f"Column {label!r} of X has {len(items):,} different texts in {n_rows:,} rows, such "
            f"as {reprlib.repr(items[0])}, so it would only memorise them. Drop it if it is an ID, "
            f"and pass free text or dates through a transformer. {to_keep}"
        )
    return True
