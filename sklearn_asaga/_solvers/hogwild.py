"""Hogwild: plain stochastic gradient steps of constant length, without locks.

Niu, Recht, Ré and Wright, "Hogwild!" (2011). With no memory of past gradients it reaches only a
neighbourhood of the optimum, which shrinks with the step.
"""

from .._problem import Problem
from .row_method import RowMethod
from .settings import Settings


class Hogwild(RowMethod):
    name = "hogwild"
    reaches_optimum = False
    published_step = 0.05

    def __init__(self, problem: Problem, settings: Settings) -> None:
        super().__init__(problem, settings)
        if self.steering:
            self.steering, self.step = None, self.published_step
