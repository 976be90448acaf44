"""Checks of the arguments that several experiments take."""

import math
from collections.abc import Iterable
from numbers import Integral, Real
from typing import Any


def check_count(value: Any, name: str) -> None:
    if not (isinstance(value, Integral) and value >= 1):  # type: ignore[operator]
        raise ValueError(f"{name} must be an integer >= 1. Got {value!r}.")


def check_number(value: Any, name: str, *, zero_allowed: bool = False) -> None:
    is_finite = isinstance(value, Real) and math.isfinite(value)
    if not (is_finite and (value >= 0 if zero_allowed else value > 0)):
        bound = ">= 0" if zero_allowed else "> 0"
        raise ValueError(f"{name} must be a finite number {bound}. Got {value!r}.")


def doubling_counts(most: int) -> list[int]:
    """1, 2, 4, ... and last `most`."""
    return sorted({most, *(2**power for power in range(most.bit_length()))})


def check_thread_counts(counts: Any) -> list[int]:
    """The counts in rising order, with 1, against which the others are measured."""
    if not isinstance(counts, Iterable):
        raise ValueError(f"n_threads must be a list of counts, such as [1, 2, 4]. Got {counts!r}.")
    counts = list(counts)
    for count in counts:
        check_count(count, "Each of n_threads")
    return sorted({1, *map(int, counts)})
