"""What an experiment hands back, and how it is written down."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from benchmarks.reproduce.study import Study
from benchmarks.tables import table
from sklearn_asaga.diagnostics._plotting import literal


@dataclass
class Finding:
    """A table whose rows may each test a claim, and perhaps a figure."""

    header: Sequence[str]
    figure: Figure | None = None
    rows: list[list[object]] = field(default_factory=list)
    verdicts: list[bool | None] = field(default_factory=list)

    def add(self, *cells: object, holds: bool | None = None) -> None:
        self.rows.append(list(cells))
        self.verdicts.append(None if holds is None else bool(holds))

    def markdown(self) -> str:
        tested = [verdict for verdict in self.verdicts if verdict is not None]
        if not tested:
            return table(self.header, self.rows)
        words = {True: "yes", False: "no", None: ""}
        rows = [[*row, words[verdict]] for row, verdict in zip(self.rows, self.verdicts)]
        return (
            table([*self.header, "Holds"], rows)
            + f"\n\n**The claim holds in {sum(tested)} of {len(tested)} cases.**"
        )


def panels(studies: Sequence[Study]) -> tuple[Figure, Any]:
    """A figure with one titled Axes per data set."""
    figure = Figure(figsize=(3.7 * len(studies), 3.5), layout="constrained")
    (axes,) = figure.subplots(1, len(studies), squeeze=False)
    for ax, study in zip(axes, studies):
        ax.set_title(literal(study.name))
    return figure, axes


def one_legend(figure: Figure) -> None:
    """Replace the panels' equal legends by one beneath them, where it hides no curve."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    for ax in figure.axes:
        ax.get_legend().remove()
    figure.legend(handles, labels, loc="outside lower center", ncols=len(labels), frameon=False)


def number(value: float, style: str = ".1f") -> str:
    """A dash for a target that was not reached."""
    return format(value, style) if math.isfinite(value) else "-"
