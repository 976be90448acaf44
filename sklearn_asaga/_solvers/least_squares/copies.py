"""Columns that are copies of each other, up to their sign. A lasso solves for one of each set.

Under L1 alone the first of a set takes the whole coefficient, and with a ridge they share it. The
certificate covers all columns, so a column that was mistaken for a copy cannot make a model wrong.
"""

from collections.abc import Callable

import numpy as np

from ..._problem.penalty import PenaltyStack

# Products are compared to this many bits, since BLAS may round each column's in its own way.
_BITS = 40


class Copies:
    def __init__(
        self, multiply: Callable[[np.ndarray], np.ndarray], length: int, penalties: PenaltyStack
    ) -> None:
        """`multiply` gives each column's product with a vector of this length."""
        products = multiply(np.random.default_rng(0).standard_normal(length))
        signs = np.where((products < 0) & (not penalties.positive), -1.0, 1.0)
        digits, exponents = np.frexp(signs * products)
        keys = np.ldexp(np.round(digits * 2.0**_BITS), exponents - _BITS) + 1j * penalties.factors
        _, firsts, sets, sizes = np.unique(keys, True, True, True)
        self.first_of = firsts[sets]
        self.is_first = self.first_of == np.arange(len(keys))
        is_shared = bool(penalties.l2.any())
        self.shares = signs * signs[self.first_of] * (self.is_first | is_shared)
        # How many columns have each one's coefficient.
        self.counts = sizes[sets] * 1.0 if is_shared else np.ones(len(keys))

    def spread(self, chosen: np.ndarray, found: np.ndarray) -> np.ndarray:
        """The coefficients of all columns, from those `found` for some firsts."""
        coef = np.zeros((len(found), len(self.first_of)))
        coef[:, chosen] = found
        return coef if self.is_first.all() else coef.take(self.first_of, 1) * self.shares + 0.0
