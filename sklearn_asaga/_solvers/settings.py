"""What goes into a solve and what comes out. Objectives and gaps are those of the summed loss."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cached_property

import numpy as np

from .._problem import Model
from .._problem.resources import MOST_THREADS

# The estimators' `history_`. They number the targets.
HISTORY = np.dtype(
    {
        "names": ["epoch", "seconds", "objective", "gap", "newton", "target", "estimate"],
        "formats": ["i8", "f8", "f8", "f8", "?", "i8", "f8"],
    }
)


class Mode(IntEnum):
    """What the user has said of the method. Each leaves the policy less choice than the last."""

    AUTO = auto()  # nothing, so only the answer counts
    SAGA = auto()  # to begin with SAGA; whatever is quicker may take over
    FIXED_STEPS = auto()  # the steps' length, their number, or that they be the published ones
    NAMED = auto()  # its name, so it runs even where another would be quicker


_OPEN_SOLVERS = {"auto": Mode.AUTO, "saga": Mode.SAGA}


@dataclass(frozen=True)
class Settings:
    solver: str = "auto"  # or a method's name, or "saga" for whichever engine of SAGA suits
    variant: str = "tuned"
    step_size: float | None = None
    tol: float = 1e-4
    max_iter: int = 1000
    epoch_size: int | None = None
    seed: int = 0
    single: bool = False  # whether the model is to be stored in float32
    # If nobody chose a number, BLAS keeps the threads that it has, and lock-free steps take one.
    threads_were_chosen: bool = True
    column_names: Sequence[str] | None = None  # for warnings
    # For experiments: the workers that take turns on one thread, and whether writes may be lost.
    simulated_threads: int | None = None
    atomic: bool = True

    @property
    def tuned(self) -> bool:
        return self.variant == "tuned"

    @property
    def names_steps(self) -> bool:
        return self.solver not in _OPEN_SOLVERS or not self.tuned or self.step_size is not None

    @cached_property
    def mode(self) -> Mode:
        if self.solver not in _OPEN_SOLVERS:
            return Mode.NAMED
        if self.names_steps or not (self.tol > 0 and self.max_iter > 0):
            return Mode.FIXED_STEPS
        return _OPEN_SOLVERS[self.solver]

    def blas_threads(self, n_threads: int) -> int:
        return n_threads if self.threads_were_chosen else MOST_THREADS


@dataclass(frozen=True)
class Progress:
    epoch: int
    seconds: float  # without the time spent in callbacks
    objective: float  # this and the gap are NaN in epochs that did not compute them
    gap: float
    model: Callable[[], Model]
    passes: float = 0.0  # over the data, for steps and for full gradients
    estimate: float = math.nan  # of the gap, up to a factor

    def as_record(self, method: str) -> tuple:
        measured = self.epoch, self.seconds, self.objective, self.gap
        return *measured, method == "newton", 0, self.estimate


@dataclass(frozen=True)
class Result:
    model: Model
    objective: float
    gap: float
    n_iter: int
    solver: str  # the method that found the model
    step_size: float
    n_threads: int
    history: np.ndarray
    warning: str | None
    # The most steps that all threads took per step of one thread, as a mean over 64 of its steps.
    overlap: float = 1.0
    # Of the threads, those that took the first method's steps; None if it takes whole passes.
    n_workers: int | None = None
    unbounded: Sequence[int] = ()  # the columns whose coefficients are known to have no optimum
    has_diverged: bool = False  # the model is then the best one before that
    needs_double: bool = False  # whether float32 was asked for, and would have spoilt the model
    curvature: float = 1.0  # about the mean of the rows'
    width: float = 0.0  # of a clipped loss, which may have been fitted
