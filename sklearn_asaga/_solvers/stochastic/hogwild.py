"""Hogwild: plain stochastic gradient steps of constant length, without locks.

Niu, Recht, Ré and Wright, "Hogwild!" (2011). With no memory of past gradients it reaches only a
neighbourhood of the optimum, which shrinks with the step.
"""

from .row_method import RowMethod


class Hogwild(RowMethod):
    name = "hogwild"
    reaches_optimum = False
    published_step = 0.05  # a quarter of SAGA's, for a neighbourhood that is of some use
