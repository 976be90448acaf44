"""What goes into a solve and what comes out. Objectives and gaps are those of the summed loss."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._problem import Model
from .._problem.resources import MOST_THREADS

# The estimators' `history_`. They number the targets.
HISTORY = np.dtype(
    {
        "names": ["epoch", "seconds", "objective", "gap", "newton", "target"],
        "formats": ["i8", "f8", "f8", "f8", "?", "i8"],
    }
)
# What the solvers record: also a figure that falls with the gap, and costs no pass.
RECORDS = np.dtype([*HISTORY.descr, ("estimate", "f8")])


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
    def names_a_method(self) -> bool:
        """Such a method runs even where another would be quicker."""
        return self.solver not in ("auto", "saga")

    @property
    def names_steps(self) -> bool:
        return self.names_a_method or not self.tuned or self.step_size is not None

    @property
    def leaves_the_method_open(self) -> bool:
        """Whether the policy may choose whatever is quickest, at the start or later."""
        return not self.names_steps and self.tol > 0 and self.max_iter > 0

    @property
    def wants_only_the_answer(self) -> bool:
        """Whether nothing was said of the method, its steps or their number."""
        return self.solver == "auto" and self.leaves_the_method_open

    @property
    def asks_for_lock_free_steps(self) -> bool:
        return self.names_steps and self.solver != "sync-saga"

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
