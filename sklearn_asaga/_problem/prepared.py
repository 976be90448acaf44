"""Rows that are ready to be fitted, to any targets and under any penalty."""

from typing import ClassVar

from .data.cache import Cache
from .data.design import Design
from .local import LocalObjective
from .losses import Loss
from .objective import Objective
from .penalty import Penalty


class Prepared:
    """A design and its cache of moments, factors and shuffled rows. Its objectives share both."""

    is_sharded: ClassVar[bool] = False

    def __init__(self, design: Design) -> None:
        self.design, self.cache = design, Cache()

    def objective(self, loss: Loss, penalty: Penalty) -> Objective:
        return LocalObjective(self.design, loss, penalty, self.cache)

    def _with_design(self, design: Design) -> "Prepared":
        return self if design is self.design else Prepared(design)

    def on_threads(self, n_threads: int) -> "Prepared":
        """It has a cache of its own, since the number of threads affects how sums are rounded."""
        return self._with_design(self.design.on_threads(n_threads))

    def uncentred(self) -> "Prepared":
        return self._with_design(self.design.uncentred())
