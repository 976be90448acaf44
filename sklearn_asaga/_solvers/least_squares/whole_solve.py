"""The base of the loop's methods for least squares whose epoch is one whole solve."""

from abc import abstractmethod

import numpy as np

from ..._problem import Certificate
from ..method import Method


class WholeSolve(Method):
    """It starts from zero whatever it is given, since only that leads to the shortest solution."""

    @abstractmethod
    def _solve(self) -> Certificate:
        """Of the solution or, from the second epoch on, of a refinement of it."""

    def start(self) -> None:
        self.certificate = None

    def resume(self, here: Certificate) -> None:
        self.start()

    def point(self) -> np.ndarray:
        return self.certificate.point.copy() if self.certificate else self.objective.null_point()

    def advance(self) -> float:
        before, here = self.certificate, self._solve()
        self.stalled = before is not None and not here.over_rounding < before.over_rounding / 2
        self.certificate = here
        return here.expected_gap
