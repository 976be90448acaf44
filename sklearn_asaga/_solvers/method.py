"""What the loop and the policy ask of a method."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from .._problem import Certificate, LocalObjective, Objective, certify
from .path import Guess
from .settings import Settings

# The `trial_epochs` of the methods that step on one coordinate, of the rows or of the columns.
COORDINATE_TRIAL = 128
# Rows enough to estimate a mean loss.
_SAMPLE = 2000


class Method(ABC):
    """Moves a point. Whether that point is good enough is for the monitor to say."""

    name: ClassVar[str]  # as `solver_` shows it
    needs: ClassVar[str] = "rows that are on this machine"  # for the error when it does not accept
    reaches_optimum: ClassVar[bool] = True
    # True for the methods that are chosen because they keep nothing of size rows x classes.
    saves_memory: ClassVar[bool] = False
    uses_hessian: ClassVar[bool] = False  # so that no other method can do better on least squares
    # As L-BFGS does: an epoch is one pass, and a value that has settled may be far from the least.
    creeps: ClassVar[bool] = False
    # Once it has taken over, its gap may show no progress for this many epochs. 0 if it shows some.
    trial_epochs: ClassVar[int] = 0

    longest_step = 1.0  # that is ever of use
    has_constant_step = False  # so nothing but its user can mend it
    step = 0.0  # a, for a step of a / L; 0 if the method has none
    certificate: Certificate | None = None  # of its point, if it computes that anyway
    expected_gap: float | None = None  # of its point, if it can tell that without a pass
    stalled = False  # it has found no way to go on from its point
    n_epochs = 0  # in all its turns, if it counts them
    passes = 0.0  # over the data, so far
    n_workers: int | None = None  # as in Result
    overlap = 1.0  # as in Result; only the lock-free row methods measure it

    def __init__(self, objective: Objective, settings: Settings) -> None:
        self.objective, self.settings = objective, settings

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        return True

    @classmethod
    def passes_in(cls, n_epochs: int, n_rows: int, settings: Settings) -> float:
        """How many passes over the data `n_epochs` epochs make, on average."""
        return n_epochs

    @abstractmethod
    def start(self) -> None:
        """Begin without any knowledge of the solution."""

    @abstractmethod
    def resume(self, here: Certificate) -> None:
        """Go to a good point."""

    @abstractmethod
    def advance(self) -> float:
        """Run one epoch; return a measure that came for free and falls with the gap."""

    @abstractmethod
    def point(self) -> np.ndarray:
        """A copy of the current point."""

    def evaluate(self, point: np.ndarray) -> Certificate:
        return certify(self.objective, point)

    def memories(self) -> np.ndarray | None:
        """A slope for each row, if it keeps them."""
        return None

    def value_estimate(self) -> float:
        """The objective's value within a factor of about two, at little cost; else infinity."""
        return np.inf

    def correct(self, here: Certificate) -> bool:
        """Give up any assumption that this check of its point disproves; return whether it did."""
        return False

    def retreat(self, here: Certificate) -> None:
        """The automatic step was too long: shorten it and go back."""
        self.step /= 2
        self.resume(here)

    def change_penalty(self, here: Certificate) -> None:
        """Go on from the last solution, measured under the next penalty."""
        self.objective, self.stalled = here.objective, False
        self.resume(here)

    def try_guess(self, guess: Guess, here: Certificate) -> None:
        """Just after `change_penalty`, go to a point that is likely to be better."""
        if (there := self.evaluate(guess.point)).value < here.value:
            self.resume(there)


class StochasticMethod(Method):
    """Steps on the rows or columns themselves, in random order."""

    objective: LocalObjective
    n_workers: int

    def __init__(self, objective: Objective, settings: Settings) -> None:
        super().__init__(objective, settings)
        self.n_workers = settings.simulated_threads or objective.n_threads
        self.simulated = settings.simulated_threads is not None
        adapts_step = settings.tuned and settings.step_size is None and self.reaches_optimum
        self.has_constant_step = not adapts_step
        self.random = np.random.default_rng(settings.seed)

    @classmethod
    def accepts(cls, objective: Objective, settings: Settings) -> bool:
        return isinstance(objective, LocalObjective)

    def _next_key(self) -> int:
        return int(self.random.bit_generator.random_raw())

    def _value_by_slopes(
        self, slopes: np.ndarray, weights: np.ndarray | None, point: np.ndarray
    ) -> float:
        """An estimate of the objective from a sample of the rows' remembered slopes."""
        rows = slice(None, None, 1 + len(slopes) // _SAMPLE)
        losses = self.objective.loss.at_slopes(np.abs(slopes[rows]).max(axis=1))
        mean_loss = np.mean(losses if weights is None else losses * weights[rows])
        return float(mean_loss) * len(slopes) + self.objective.penalty_value(point)

    def first_point(self) -> np.ndarray:
        objective = self.objective
        return objective.null_point() if self.settings.tuned else objective.new_point(zeros=True)


class DescentMethod(Method):
    """Goes from one measured point to a lower one, and so needs no more than an Objective."""

    certificate: Certificate

    def evaluate(self, point: np.ndarray) -> Certificate:
        """The steps move the intercept too, and under a penalty the last check makes it exact.

        It must be: its gradient, times a column's mean, is part of that column's violation.
        """
        is_polished = self.objective.penalty.covers_all
        return certify(self.objective, point, best_intercept=False if is_polished else None)

    def start(self) -> None:
        self.certificate = self.evaluate(self.objective.null_point())

    def resume(self, here: Certificate) -> None:
        self.certificate = here
        if not here.value <= self.objective.null_value + here.rounding_error:
            self.start()

    def point(self) -> np.ndarray:
        return self.certificate.point.copy()
