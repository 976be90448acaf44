"""Least squares over the columns alone: any coefficients go with their best intercept."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..data.design import Design
from ..objective import Objective
from .factor import loss_hessian

LANES = 4
# Gives the products of vectors with a Gram matrix, and the squared lengths of their scores.
Times = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class CentredColumns:
    """Its vectors are the rows of an array, with a value for each of `slots`."""

    design: Design
    slots: np.ndarray
    means: np.ndarray  # what the design's own centring has left; zeros without an intercept
    gram_product: Times  # of points, as in Objective

    @classmethod
    def of(cls, objective: Objective) -> Self:
        design = objective.design
        slots, intercept = 1 + np.flatnonzero(design.usable[1:]), np.zeros((design.n_slots, LANES))
        intercept[0] = 1.0
        sums = objective.gram_product(intercept)[0][slots, 0]
        return cls(design, slots, sums / design.n_rows, objective.gram_product)

    @property
    def squares(self) -> np.ndarray:
        return self.design.squares[self.slots]

    @property
    def precision(self) -> float:
        return float(np.finfo(self.design.source.values.dtype).eps)

    @property
    def roundings(self) -> np.ndarray:
        """The length of the change that a unit in the last place of each entry makes."""
        return self.precision * np.sqrt(self.design.sizes_of(self.slots))

    def points(self, coef: np.ndarray, width: int | None = None) -> np.ndarray:
        """Whose scores have a mean of zero. By default they are padded to whole lanes."""
        points = np.zeros((self.design.n_slots, width or -(-len(coef) // LANES) * LANES))
        for lane, values in zip(points.T, coef):
            lane[self.slots] = values
        points[0, : len(coef)] = -np.einsum("kj,j->k", coef, self.means)
        return points

    def centred(self, products: np.ndarray, count: int) -> np.ndarray:
        """Gradients by slot become those along the centred columns."""
        return products.take(self.slots, axis=0).T[:count] - products[0, :count, None] * self.means

    def times(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A `Times` for their Gram matrix, by a pass over the rows."""
        products, squares = self.gram_product(self.points(vectors))
        squares = np.maximum(squares - products[0] ** 2 / self.design.n_rows, 0.0)
        return self.centred(products, len(vectors)), squares[: len(vectors)]

    def some(self, places: np.ndarray) -> Self:
        return replace(self, slots=self.slots[places], means=self.means[places])


def centred_gram(objective: Objective, columns: CentredColumns) -> np.ndarray:
    gram = loss_hessian(objective, objective.null_point(), columns.slots)
    return gram - objective.design.n_rows * np.outer(columns.means, columns.means)


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of each row with its counterpart."""
    return np.einsum("kj,kj->k", first, second)
