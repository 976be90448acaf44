"""Least squares over some columns alone: any coefficients of theirs go with the best others.

Those others are *eliminated*. Here that is the intercept, and in demeaned.py a category.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from sklearn.utils import gen_batches

from ..data.design import MOST_FREQUENT, Design
from ..data.gram import LANES
from ..objective import Objective, Operator
from .column_factor import ColumnFactor, Times
from .factor import loss_hessian
from .null_space import noise_of


class Columns(ABC):
    """Its vectors are the rows of an array, with a value for each of `slots`.

    Points, and gradients by slot, are the columns of an array.
    """

    design: Design
    slots: np.ndarray
    eliminated: np.ndarray  # slots
    squares: np.ndarray  # of `slots`, before the elimination
    noise: np.ndarray  # theirs, by `noise_of`
    units: np.ndarray  # coefficients that give each a length of about 1

    @abstractmethod
    def times(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A `Times` for their Gram matrix, by a pass over the rows."""

    @abstractmethod
    def centred(self, gradients: np.ndarray) -> np.ndarray:
        """What is left of gradients by slot, once the eliminated ones are at their best."""

    @abstractmethod
    def points(self, coef: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
        """The eliminated slots solve their own equations, whose `right` sides are by slot."""

    @abstractmethod
    def effects_of(self, vectors: sparse.csr_array) -> sparse.csr_array:
        """The eliminated part of `points`, as rows, for vectors that may be many."""

    @abstractmethod
    def eliminated_gain(self, gradient: np.ndarray) -> float:
        """Newton's decrement of the eliminated slots alone."""

    @abstractmethod
    def _solvers(self, objective: Objective) -> tuple[Operator, ColumnFactor | None]:
        """A rough one for the columns that are not `frequent`, and the factor of those that are."""

    @cached_property
    def frequent(self) -> np.ndarray:
        """The places of the columns that most rows use, and which may be nearly collinear."""
        return np.flatnonzero(self.design.is_frequent(self.slots))[:MOST_FREQUENT]

    def preconditioner(self, objective: Objective) -> Operator:
        """Conjugate gradients make up for what links the frequent columns to the others."""
        roughly, factor = self._solvers(objective)

        def precondition(gradients: np.ndarray) -> np.ndarray:
            steps = roughly(gradients)
            if factor:
                steps[:, self.frequent] = factor.solve(gradients[:, self.frequent])
            return steps

        return precondition

    def factor_of_sums(self, sums: sparse.csr_array) -> ColumnFactor:
        """Of the columns that the rows of `sums` make of these."""

        def times(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            products, squares = np.empty(vectors.shape), np.empty(len(vectors))
            # A few at a time, since each takes up a number for every column.
            for some in gen_batches(len(vectors), LANES):
                by_column, squares[some] = self.times(vectors[some] @ sums)
                products[some] = by_column @ sums.T
            return products, squares

        gram, shares = times(np.eye(sums.shape[0]))[0], sums.power(2)
        squares = np.maximum(shares @ self.squares, gram.diagonal())
        noise = np.sqrt(shares @ self.noise**2)
        return ColumnFactor((gram + gram.T) / 2, squares, noise, times, self.design.n_rows)


@dataclass
class CentredColumns(Columns):
    design: Design
    slots: np.ndarray
    means: np.ndarray  # what the design's own centring has left; zeros without an intercept
    gram_product: Times  # of points, as in Objective
    dtype: np.dtype | type  # to whose rounding the columns are known

    def __post_init__(self) -> None:
        design, self.eliminated = self.design, np.zeros(1, dtype=np.intp)
        self.squares = design.squares[self.slots]
        self.noise = noise_of(design.sizes_of(self.slots), self.dtype)
        self.units = np.maximum(self.squares - design.n_rows * self.means**2, self.noise**2) ** -0.5

    @classmethod
    def of(
        cls, objective: Objective, slots: np.ndarray | None = None, dtype: type | None = None
    ) -> Self:
        """By default, of all usable slots in X's own type."""
        design = objective.design
        slots = np.flatnonzero(design.usable) if slots is None else slots
        slots, intercept = slots[slots > 0], np.eye(design.n_slots, 1)
        means = objective.gram_product(intercept)[0][slots, 0] / design.n_rows
        return cls(
            design, slots, means, objective.gram_product, dtype or design.source.values.dtype
        )

    def some(self, places: np.ndarray) -> Self:
        return replace(self, slots=self.slots[places], means=self.means[places])

    def points(self, coef: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
        points = np.zeros((self.design.n_slots, len(coef)))
        for lane, values in zip(points.T, coef):
            lane[self.slots] = values
        points[0] = -np.einsum("kj,j->k", coef, self.means)
        if right is not None and self.design.fit_intercept:
            points[0] += right[0] / self.design.n_rows
        return points

    def centred(self, gradients: np.ndarray) -> np.ndarray:
        return gradients.take(self.slots, axis=0).T - gradients[0, :, None] * self.means

    def times(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        products, squares = self.gram_product(self.points(vectors))
        squares = np.maximum(squares - products[0] ** 2 / self.design.n_rows, 0.0)
        return self.centred(products), squares

    def effects_of(self, vectors: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(-(vectors @ self.means[:, None]))

    def eliminated_gain(self, gradient: np.ndarray) -> float:
        return gradient[0, 0] ** 2 / self.design.n_rows

    def factor(self, objective: Objective) -> ColumnFactor:
        gram = loss_hessian(objective, objective.null_point(), self.slots)
        return self.factor_of(gram - self.design.n_rows * np.outer(self.means, self.means))

    def factor_of(self, gram: np.ndarray) -> ColumnFactor:
        return ColumnFactor(gram, self.squares, self.noise, self.times, self.design.n_rows)

    def _solvers(self, objective: Objective) -> tuple[Operator, ColumnFactor | None]:
        scales, factor = self.units**2, None
        if len(self.frequent) > 1:
            frequent = self.some(self.frequent)
            inputs = [frequent.slots, frequent.noise]
            factor = objective.cache.get("frequent", inputs, lambda: frequent.factor(objective))
        return lambda gradients: gradients * scales, factor
