"""What `coefficient_table` returns, and how it is shown."""

from collections.abc import Iterator
from html import escape
from typing import Any

import numpy as np

# A longer table is shown by its two ends.
_MOST_SHOWN = 60
_FORMATS = {"z": ".2f", "p": ".2g"}


class CoefficientTable(dict):
    """Arrays with a value for each coefficient. ``pandas.DataFrame(table)`` makes a frame of them.

    Attributes
    ----------
    name : ndarray of str
        The column's name, "column_level" for a category, or "intercept".
    estimate, std_error : ndarray
        The coefficient at the exact optimum, and its standard error.
    z, p : ndarray
        Their ratio, and the two-sided p-value against a coefficient of zero.
    lower, upper : ndarray
        The confidence interval.
    identified : ndarray of bool
        False where the data do not determine the coefficient. The numbers are then NaN.
    covariance : ndarray of shape (n_coefficients, n_coefficients)
        Of the estimates, for tests of several at once. NaN for those that are not identified.
    notes : list of str
        How the errors were found, and what limits their meaning. They are shown with the table.
    dispersion : float
        The factor of the variance that classical errors use; NaN for the other kinds.
    n_rows, rank : float and int
        The observations and the independent coefficients that the degrees of freedom count.
    """

    covariance: np.ndarray
    notes: list[str]
    dispersion: float
    n_rows: float
    rank: int

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def _lines(self) -> Iterator[list[str]]:
        yield (keys := [key for key in self if key != "identified"]) + [""]
        count, half = len(self["name"]), _MOST_SHOWN // 2
        for row in (
            range(count)
            if count <= _MOST_SHOWN
            else [*range(half), -1, *range(count - half, count)]
        ):
            if row < 0:
                yield ["..."] + [""] * len(keys)
                continue
            numbers = [format(self[key][row], _FORMATS.get(key, ".4g")) for key in keys[1:]]
            yield [self["name"][row], *numbers, "" if self["identified"][row] else "not identified"]

    def __repr__(self) -> str:
        lines = list(self._lines())
        first, *widths = (max(map(len, column)) for column in zip(*lines))
        rows = (
            "  ".join([name.ljust(first), *map(str.rjust, rest, widths)]) for name, *rest in lines
        )
        return "\n".join([*map(str.rstrip, rows), "", *self.notes])

    def _repr_html_(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

        head, *body = self._lines()
        rows = row(head, "th") + "".join(row(cells, "td") for cells in body)
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        # The classes keep a notebook from typesetting a name that has dollar signs.
        return f'<div class="tex2jax_ignore mathjax_ignore"><table>{rows}</table>{notes}</div>'

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
