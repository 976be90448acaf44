"""What an estimator hands to the solvers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._problem import Design, LocalObjective, Loss, Model, Objective, Penalty, Squared

# A class without weight has its optimal intercept at minus infinity. This far below the others
# its probability is lost in rounding, and the model stays finite.
ABSENT_CLASS_MARGIN = 40.0


@dataclass(frozen=True)
class Target:
    """One of the independent problems of a fit, all but its penalty."""

    design: Design
    loss: Loss
    # For a softmax over only those classes that have weight, as in a fold or a bootstrap sample.
    present: np.ndarray | None = None
    objective_of: Callable[[Design, Loss, Penalty], Objective] = LocalObjective

    def restrict(self, model: Model) -> Model:
        """The solver's view of this target's rows of the estimator's model."""
        return model if self.present is None else Model(*(part[self.present] for part in model))

    def expand(self, model: Model) -> Model:
        """The inverse of `restrict`."""
        if self.present is None:
            return model
        coef = np.zeros((len(self.present), model.coef.shape[1]))
        intercept = np.full(len(self.present), model.intercept.min() - ABSENT_CLASS_MARGIN)
        coef[self.present], intercept[self.present] = model.coef, model.intercept
        return Model(coef, intercept - intercept.mean())


def constant_score(design: Design, score: float) -> Squared:
    """Stands in for the loss of rows that are all of one class: an intercept alone fits them."""
    return Squared(np.full(design.source.n_stored_rows, score))
