"""The `alpha` of the ridge estimators: one number, or one for each target."""

from typing import Any

import numpy as np

from ..arguments.inputs import Data
from .base import LinearModel
from .parameters import NON_NEGATIVE, RULES, array_of


def ridge_strength(alpha: Any, target: int) -> tuple[float, float]:
    """An estimator's `_strength` for alpha |w|^2, with one alpha for all targets or for each."""
    alphas: Any = [alpha] if isinstance(alpha, float) else np.ravel(alpha)
    return 2 * float(alphas[target if len(alphas) > 1 else 0]), 0.0


class AlphaPerTarget(LinearModel):
    _rules = RULES | {"alpha": NON_NEGATIVE | array_of(NON_NEGATIVE)}

    alpha: Any

    def _check_shape(self, data: Data) -> None:
        if (count := np.size(self.alpha)) not in (1, n_targets := self._shape(data)[0]):
            raise ValueError(
                f"alpha has {count} values, but y has {n_targets} target(s). For a penalty per "
                "feature, use penalty_factor."
            )

    def _strength(self, target: int) -> tuple[float, float]:
        return ridge_strength(self.alpha, target)
