"""How exactly a search solves the candidates that are far behind the best one.

A score's error grows with the root of the model's relative gap. So a candidate may keep a gap at
which that error is a tenth of its distance from the best score.
"""

from dataclasses import dataclass, field

import numpy as np

from ..._solvers import Settings

# No candidate keeps more than this multiple of `tol`.
_MOST_LEEWAY = 100.0
# Whoever asks for less than this wants more exact scores too, so leeway shrinks in proportion.
_USUAL_TOL = Settings.tol
# A smaller multiple would save nothing, and may cost a second fit.
_LEAST_LEEWAY = 4.0
# A relative gap of g changes the best held-out loss by about this share of it, times the root of g.
# A loss that is k times the best rests on a few rows, and changes by k times that share.
_ERROR_PER_ROOT = 0.2
# That error may be this share of the distance.
_ERROR_SHARE = 0.1
# A distance is guessed before the fit. That is done again if it has had this multiple of its due.
_TOO_MUCH = 2.0


@dataclass(frozen=True)
class Allowance:
    tol: float
    perfect: float  # the score of a model without errors; NaN if that is unknown

    @np.errstate(all="ignore")
    def of(self, scores: np.ndarray, best: np.ndarray) -> np.ndarray:
        """The multiples of `tol` that candidates with these scores may keep."""
        ratios = np.clip((self.perfect - best) / (self.perfect - scores), 0.0, 1.0)
        gaps = (_ERROR_SHARE / _ERROR_PER_ROOT * (1 - ratios) * ratios) ** 2
        leeways = np.minimum(gaps / max(self.tol, _USUAL_TOL), _MOST_LEEWAY)
        leeways *= min(self.tol / _USUAL_TOL, 1.0)
        return np.where(leeways >= _LEAST_LEEWAY, leeways, 1.0)

    def too_rough(self, scores: np.ndarray, leeways: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Mark the fits that must meet `tol` after all. The penalties fall along the last axis."""
        best = np.fmax.reduce(scores, axis=-1, keepdims=True)
        is_near = chosen.copy()
        is_near[..., 1:] |= chosen[..., :-1]
        is_near[..., :-1] |= chosen[..., 1:]
        had_too_much = leeways > _TOO_MUCH * np.maximum(self.of(scores, best), _LEAST_LEEWAY)
        return (leeways > 1) & (is_near | had_too_much | ~np.isfinite(scores))


@dataclass
class Trail:
    """One fold's scores along one path, so far."""

    allowance: Allowance
    scores: list[float] = field(default_factory=list)
    granted: float = 1.0  # to the fit that is under way

    def leeway(self) -> float:
        """Scores that have begun to fall are expected to go on as they did last."""
        self.granted = 1.0
        if len(self.scores) > 1:
            *_, earlier, last = self.scores
            expected = np.array(last + min(last - earlier, 0.0))
            best = np.fmax.reduce(self.scores)
            self.granted = float(self.allowance.of(expected, best)) if last < best else 1.0
        return self.granted
