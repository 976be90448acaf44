"""What the displays share. Matplotlib is imported only to draw."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self
from weakref import WeakKeyDictionary

import numpy as np

# The label that each line gets if another display comes to share its Axes.
_named_labels: WeakKeyDictionary[Any, str] = WeakKeyDictionary()


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot


class Display:
    """Base of the displays that draw on one Axes.

    Attributes
    ----------
    ax_, figure_ : matplotlib Axes and Figure
        Where `plot` drew.
    """

    ax_: Any
    figure_: Any

    def _begin(self, ax: Any) -> Any:
        if ax is None:
            _, ax = pyplot().subplots(figsize=(6.4, 4.2), layout="constrained")
        self.ax_, self.figure_ = ax, ax.figure
        ax.grid(True, alpha=0.25)
        return ax


class ExperimentDisplay(Display):
    """Base of the displays of one function's result."""

    _experiment: ClassVar[Callable[..., Any]]
    plot: Callable[..., Self]

    @classmethod
    def from_estimator(
        cls, estimator: Any, X: Any, y: Any, *, ax: Any = None, **options: Any
    ) -> Self:
        """Run the experiment with these arguments, plot on `ax`, and return the display."""
        result = cls._experiment(estimator, X, y, **options)
        return cls(result).plot(ax)  # type: ignore[call-arg]


def literal(text: object) -> str:
    """A label that matplotlib neither reads as mathematics nor hides from the legend."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def plot_guide(ax: Any, counts: np.ndarray, offset: int, label: str) -> np.ndarray:
    """Draw counts + offset, once for all displays on `ax`; return all their thread counts."""
    guide = next((line for line in ax.lines if line.get_label() == label), None)
    if guide:
        counts = np.union1d(guide.get_xdata(), counts)
        guide.remove()
    ax.plot(counts, counts + offset, color="0.4", linestyle="--", zorder=3, label=label)
    return counts


def name_solver(ax: Any, lines: Sequence[Any], solver: str) -> None:
    """Draw the legend, with the solver in its title or, once displays share `ax`, in each label."""
    for line in lines:
        _named_labels[line] = f"{solver}, {line.get_label()}"
    named = [line for line in ax.lines if line in _named_labels]
    is_shared = len(named) > len(lines)
    for line in named if is_shared else ():
        line.set_label(literal(_named_labels[line]))
    ax.legend(title=None if is_shared else literal(f"solver: {solver}"))


def loggable(values: np.ndarray) -> np.ndarray:
    """NaN, which is not drawn, in place of whatever a logarithmic axis cannot show."""
    return np.where(np.isfinite(values) & (values > 0), values, np.nan)


def plot_repeats(ax: Any, x: np.ndarray, repeats: np.ndarray, label: str, marker: str) -> Any:
    """The median of each row of `repeats`, in a band from its least to its greatest."""
    (line,) = ax.plot(x, np.median(repeats, axis=1), marker=marker, label=label)
    low, high = repeats.min(axis=1), repeats.max(axis=1)
    ax.fill_between(x, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    return line


def thread_axis(ax: Any, counts: np.ndarray, label: str) -> None:
    if max(counts) > 8 and len(counts) <= 8:
        ax.set_xscale("log", base=2)
    if len(counts) <= 12:
        ax.set_xticks(counts, labels=[str(count) for count in counts])
    ax.set_xlabel(label)
