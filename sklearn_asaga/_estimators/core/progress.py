"""Tell callbacks and `verbose` users how one run of a solver is going."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..._problem import Model
from ..._solvers import Progress, Solutions
from .callbacks import Task


@dataclass
class EpochReporter:
    """Turns a solver's end-of-epoch calls into callback tasks and printed lines.

    A solver cannot tell that an epoch is its last, so the task opened after that one ends empty,
    as in scikit-learn's own estimators: `task` needs room for max_iter + 1 subtasks.
    """

    task: Task
    attributes_of: Callable[[Model | None], dict[str, Any]]
    label: str | None
    scale: float
    _epoch: Task | None = None

    def __post_init__(self) -> None:
        if self.task.is_followed:
            self._epoch = self.task.subtask("epoch").begin(lambda: self.attributes_of(None))

    def on_epoch(self, progress: Progress) -> bool:
        if self.label is not None:
            say(
                f"{self.label}epoch {progress.epoch:4d}"
                f"  objective {_figure(self.scale * progress.objective, '.8e'):>14}"
                f"  gap {_figure(self.scale * progress.gap, '.2e'):>8}"
                f"  {progress.seconds:.3f} s"
            )
        if self._epoch is None:
            return False

        def attributes() -> dict[str, Any]:
            return self.attributes_of(progress.model())

        stop = self._epoch.end(attributes)
        self._epoch = None if stop else self.task.subtask("epoch").begin(attributes)
        return stop

    def finish(self, found: Solutions) -> None:
        if self._epoch is not None:
            self._epoch.end_unused()
        if self.label is not None:
            say(self.label + summary(found, self.scale))


def summary(one: Solutions, scale: float) -> str:
    seconds = one.history["seconds"][-1] if len(one.history) else 0.0
    return (
        f"{one.solver} on {one.n_threads} thread(s): {one.epochs[0]} epochs, "
        f"gap {_figure(scale * one.gaps[0], '.2e')}, {seconds:.3f} s"
    )


def say(line: str) -> None:
    # One write per line, so that the lines of folds in different threads do not interleave.
    print(line + "\n", end="", flush=True)


def _figure(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)
