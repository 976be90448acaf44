"""Markdown tables."""

import re
from collections.abc import Iterable, Sequence


def row(cells: Iterable[object]) -> str:
    """Format one row. A user's file name in a cell stays text."""
    return "| " + " | ".join(re.sub(r"([\\|<*`\[$])", r"\\\1", str(cell)) for cell in cells) + " |"


def table(header: Sequence[str], rows: Iterable[Iterable[object]] = ()) -> str:
    """Format a table, or only its head for rows that are printed as they come."""
    return "\n".join([row(header), "|" + "---|" * len(header), *map(row, rows)])
