"""What goes into a solve and what comes out. Objectives and gaps are those of the summed loss."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._problem import Model

HISTORY = np.dtype(
    [("epoch", "i8"), ("seconds", "f8"), ("objective", "f8"), ("gap", "f8"), ("newton", "?")]
)


@dataclass(frozen=True)
class Settings:
    solver: str = "auto"
    variant: str = "tuned"
    step_size: float | None = None
    tol: float = 1e-4
    max_iter: int = 1000
    epoch_size: int | None = None
    seed: int = 0
    # For experiments: so many workers that take turns on one thread; and writes that may be lost.
    simulated_threads: int | None = None
    atomic: bool = True


@dataclass(frozen=True)
class Progress:
    epoch: int
    seconds: float  # without the time spent in callbacks
    objective: float  # this and the gap are NaN in epochs that did not compute them
    gap: float
    model: Callable[[], Model]
    passes: float = 0.0  # over the data, for steps and for full gradients


@dataclass(frozen=True)
class Result:
    model: Model
    objective: float
    gap: float
    n_iter: int
    solver: str
    step_size: float
    n_threads: int
    history: np.ndarray
    warning: str | None
    # The most steps that all threads took per step of one thread, as a mean over 64 of its steps.
    overlap: float = 1.0
