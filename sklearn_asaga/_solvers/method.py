"""What the epoch loop asks of a method."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np

from .._problem import Assessment, Problem
from .settings import Settings


class Method(ABC):
    name: ClassVar[str]
    reaches_optimum: ClassVar[bool] = True
    # False for the methods that are chosen because they keep nothing of size rows x classes.
    memory_is_spare: ClassVar[bool] = True

    step: float  # a, for a step of a / L
    # The assessment of the current point, where an epoch computes it anyway.
    assessment: Assessment | None = None

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.tuned = settings.variant == "tuned"
        self.automatic = settings.step_size is None
        self.n_workers = settings.simulated_threads or problem.design.n_threads
        self.random = np.random.default_rng(settings.seed)
        self.passes = 0.0
        self.overlap = 1.0

    @abstractmethod
    def start(self, point: np.ndarray, informed: bool) -> None:
        """Go to `point`. If `informed` it is a good one, worth a pass to fill the memories."""

    @abstractmethod
    def epoch(self) -> float:
        """Run one epoch; return a measure that came for free and falls with the gap."""

    @abstractmethod
    def point(self) -> np.ndarray:
        """A copy of the current point."""

    def retreat(self, point: np.ndarray) -> None:
        """The automatic step was too long: shorten it and go back to `point`."""
        self.step /= 2
        self.start(point, informed=True)

    def calm(self) -> bool:
        """The objective has risen a little. Lessen the noise if that is possible, and say so."""
        return False

    def change_penalty(self, here: Assessment) -> None:
        """Go on from the last solution, assessed under the next penalty."""
        self.problem = here.problem
        self.start(here.point, informed=True)
