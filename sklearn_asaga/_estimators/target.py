"""What an estimator hands to the solvers."""

from dataclasses import dataclass
from typing import Any

from .._problem import Design, LocalObjective, Loss, Model, Penalty
from .._solvers import Result, Settings, solve


@dataclass(frozen=True)
class Target:
    """One of the independent problems of a fit, all but its penalty."""

    design: Design
    loss: Loss

    def restrict(self, model: Model) -> Model:
        """The solver's view of this target's rows of the estimator's model."""
        return model

    def expand(self, model: Model) -> Model:
        """The inverse of `restrict`."""
        return model

    def solve(
        self, penalty: Penalty, settings: Settings, start: Model | None, on_epoch: Any
    ) -> Result:
        return solve(LocalObjective(self.design, self.loss, penalty), settings, start, on_epoch)
