"""A category's levels: their order, and the one way in which a value is matched to them."""

import datetime
from numbers import Number
from typing import Any

import numpy as np

from .columns import is_missing

# Up to this size, float64 holds every integer.
EXACT_INTEGERS = 2**53


def known_levels(levels: np.ndarray) -> np.ndarray:
    """Without the missing one."""
    return levels[:-1] if is_missing(levels[-1]) else levels


def ranked(values: np.ndarray, label: Any) -> tuple[np.ndarray, np.ndarray]:
    """The distinct values in order, and the place of each value among them."""
    try:
        if (values[1:] > values[:-1]).all():
            return values, np.arange(len(values))
        if values.dtype != object:
            return np.unique(values, return_inverse=True)
        # Python compares strings several times as quickly as NumPy does.
        order = np.array(sorted(range(len(values)), key=values.tolist().__getitem__))
    except TypeError:
        kinds = ", ".join(sorted({type(value).__name__ for value in values}))
        raise ValueError(
            f"Column {label!r} of X mixes values of the types {kinds}. Convert them all to text."
        ) from None
    values, places = values[order], np.empty(len(values), np.intp)
    is_new = np.r_[True, values[1:] != values[:-1]]
    places[order] = is_new.cumsum() - 1
    return values[is_new], places


def with_missing(levels: np.ndarray, missing: tuple[Any, ...]) -> np.ndarray:
    """As OneHotEncoder has them, with the missing level last."""
    if not missing:
        return levels
    if levels.dtype.kind in "fMm":
        return np.append(levels, np.array([None]).astype(levels.dtype))
    if levels.dtype.kind in "iu" and not has_huge_integers(levels):
        return np.append(levels, np.nan)
    return np.append(levels.astype(object), np.array(missing, dtype=object))


def has_huge_integers(known: np.ndarray) -> bool:
    ends: list[Any] = known[[0, -1]].tolist() if len(known) else []
    return any(
        isinstance(end, int | np.integer) and abs(int(end)) >= EXACT_INTEGERS for end in ends
    )


def kind_of(value: Any) -> str:
    """Values can be the same level only if they are of one kind. The words are for errors."""
    if isinstance(value, str):
        return "text"
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return "durations"
    if isinstance(value, datetime.date | np.datetime64):
        return "times with a zone" if getattr(value, "tzinfo", None) else "times without a zone"
    return "numbers" if isinstance(value, Number | np.bool_) else type(value).__name__


def in_numpy_type(values: np.ndarray) -> np.ndarray:
    """Python's numbers, times and durations as NumPy's, if that loses nothing. Times are in UTC."""
    if values.dtype != object:
        return values
    items, kind = values.tolist(), kind_of(values[0])
    if kind == "numbers":
        return numbers if (numbers := np.array(items)).tolist() == items else values
    if not kind.startswith(("times", "durations")):
        return values
    return np.array(list(map(_without_zone, items)), dtype="m8" if kind == "durations" else "M8")


def _without_zone(time: Any) -> Any:
    time = getattr(time, "asm8", time)  # or pandas' types would lose their nanoseconds
    has_zone = getattr(time, "tzinfo", None)
    return time.astimezone(datetime.UTC).replace(tzinfo=None) if has_zone else time


def places_among(
    levels: np.ndarray, values: np.ndarray, label: Any, knows_zones: bool = True
) -> np.ndarray:
    """The level of each value, none of which is missing; -1 for one that is no level."""
    known = known_levels(levels)
    if not (len(known) and len(values)):
        return np.full(len(values), -1)
    kind = kind_of(known[0])
    # One value of each type speaks for the others.
    some = values if values.dtype == object else values[:1]
    for value in dict(zip(map(type, some), some)).values():
        are_times = kind.startswith("times") and kind_of(value).startswith("times")
        if kind_of(value) != kind and (knows_zones or not are_times):
            raise ValueError(
                f"Column {label!r} of X had {kind} like {known[0]} in the fit, and now has values "
                f"of another type: {kind_of(value)} like {value}. Convert it to its earlier type."
            )
    values = in_numpy_type(values)
    if values.dtype == known.dtype and np.array_equal(values, known):
        return np.arange(len(known))
    if kind == "numbers":
        return _places_of_numbers(known, values, label)
    if values.dtype.kind not in "Mm":
        return _search(known, values)
    known = in_numpy_type(known)
    # A time that the levels' unit rounds, or cannot hold, is none of them.
    converted = values.astype(known.dtype)
    return np.where(converted.astype(values.dtype) == values, _search(known, converted), -1)


def missing_level(levels: np.ndarray) -> int:
    """-1 if there is none."""
    return len(levels) - 1 if is_missing(levels[-1]) else -1


def levels_among(levels: np.ndarray, others: np.ndarray, label: Any) -> np.ndarray:
    """`places_among` for the levels of another fit, of which the last may be the missing one."""
    places = places_among(levels, known := known_levels(others), label)
    return places if len(known) == len(others) else np.append(places, missing_level(levels))


def _search(known: np.ndarray, values: np.ndarray) -> np.ndarray:
    places = np.minimum(known.searchsorted(values), len(known) - 1)
    return np.where(known[places] == values, places, -1)


def _places_of_numbers(known: np.ndarray, values: np.ndarray, label: Any) -> np.ndarray:
    """Integers are compared exactly, and floats in the shorter of the two types."""
    if values.dtype.kind == "f":
        known = in_numpy_type(known)
    floats = [each.dtype for each in (known, values) if each.dtype.kind == "f"]
    if not floats:
        is_exact = np.result_type(known, values).kind != "f"  # int64 beside uint64 is not
        return _search(known, values) if is_exact else _search(known, values.astype(object))
    short = min(floats, key=lambda kind: kind.itemsize)
    with np.errstate(over="ignore"):
        rounded = known.astype(short, copy=False)
        places = _search(rounded, values.astype(short, copy=False))
    if known.dtype != short:
        found = places[places >= 0]
        is_shared = np.append(rounded[1:] == rounded[:-1], False)[found]
        # So large a float may be any of several integers, of which the fit need not have seen all.
        if (is_doubtful := is_shared | (np.abs(np.spacing(rounded[found])) > 1)).any():
            raise ValueError(
                f"Column {label!r} of X is now {short}, which has too few digits to tell the level "
                f"{known[found[is_doubtful]][0]} from others. Keep it in the type that it had in "
                "the fit; for integers with missing values, that is a nullable one such as Int64."
            )
    return places
