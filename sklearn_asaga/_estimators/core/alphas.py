"""The `alpha` of the ridge estimators: one number, or one for each target."""

from typing import Any

import numpy as np

from ..arguments.inputs import Data
from .base import LinearModel
from .parameters import NON_NEGATIVE, RULES, array_of


def _check_alpha_count(alpha: Any, n_targets: int) -> None:
    if np.size(alpha) not in (1, n_targets):
        raise ValueError(
            f"alpha has {np.size(alpha)} values, but y has {n_targets} target(s). For a penalty "
            "per feature, use penalty_factor."
        )


def ridge_strength(alpha: Any, target: int) -> tuple[float, float]:
    """An estimator's `_strength` for alpha |w|^2, with one alpha for all targets or for each."""
    alphas: Any = [alpha] if isinstance(alpha, float) else np.ravel(alpha)
    return 2 * float(alphas[target if len(alphas) > 1 else 0]), 0.0


class AlphaPerTarget(LinearModel):
    _rules = RULES | {"alpha": NON_NEGATIVE | array_of(NON_NEGATIVE)}

    alpha: Any

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Data:
        data = super()._check_data(X, y, sample_weight)  # type: ignore[safe-super]
        _check_alpha_count(self.alpha, self._shape(data)[0])
        return data

    def _strength(self, target: int) -> tuple[float, float]:
        return ridge_strength(self.alpha, target)
