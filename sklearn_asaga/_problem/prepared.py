"""Rows that are ready to be fitted, to any targets and under any penalty."""

from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import numpy as np

from .data.cache import Cache
from .data.design import Design
from .local import LocalObjective
from .losses import Loss
from .objective import Objective
from .penalty import Penalty


class Prepared:
    """A design and its cache of moments, factors and shuffled rows. Its objectives share both."""

    is_sharded: ClassVar[bool] = False
    multiples: np.ndarray | None = None  # of the weights of `base`, by stored row

    def __init__(self, design: Design) -> None:
        self.design, self.cache = design, Cache()

    @property
    def base(self) -> "Prepared":
        """The rows that its problems share with others in lanes."""
        return self

    @property
    def total_weight(self) -> float:
        return self.design.total_weight

    def objective(self, loss: Loss, penalty: Penalty) -> Objective:
        return LocalObjective(self.design, loss, penalty, self.cache)

    def _with_design(self, design: Design) -> "Prepared":
        return self if design is self.design else Prepared(design)

    def on_threads(self, n_threads: int) -> "Prepared":
        """It has a cache of its own, since the number of threads affects how sums are rounded."""
        return self._with_design(self.design.on_threads(n_threads))

    def uncentred(self) -> "Prepared":
        return self._with_design(self.design.uncentred())


class Reweighted(Prepared):
    """Other prepared rows under new weights, as for a fold or a label with its own class weights.

    Lanes need only the weights. So the design, which takes a pass, is made when it is asked for.
    """

    def __init__(
        self,
        base: Prepared,
        multiples: np.ndarray,
        total_weight: float,
        make: Callable[[], Prepared],
    ) -> None:
        self._base, self.multiples, self._total_weight = base, multiples, total_weight
        self._make, self.cache = make, Cache()

    @property
    def base(self) -> Prepared:
        return self._base

    @property
    def total_weight(self) -> float:
        return self._total_weight

    @cached_property
    def design(self) -> Design:  # type: ignore[override]
        return self._make().design
