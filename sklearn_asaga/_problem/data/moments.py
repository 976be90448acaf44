"""Least squares without the rows: the means and covariances of columns and targets.

They are per unit of weight, so the loss is a mean. Without an intercept they are about zero.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from .design import Design
from .gram import products


@dataclass(frozen=True)
class Moments:
    weight: float
    n_rows: int
    # Of the columns, then the targets. Each is the sum of the two, so an offset costs no digits.
    origins: np.ndarray
    means: np.ndarray
    gram: np.ndarray  # (columns, columns)
    cross: np.ndarray  # (targets, columns)
    variances: np.ndarray  # of the targets

    @classmethod
    def of(cls, design: Design, columns: np.ndarray, targets: np.ndarray) -> Self:
        """`columns` rise, and `targets` has a row for each of the design's rows."""
        n_rows, size, first = design.n_rows, len(columns), int(design.fit_intercept)
        slots = design.slot_of[columns].astype(np.int64)
        is_used = slots > 0  # some rows of a sparse matrix may lack a column
        origins, means = np.zeros((2, size + targets.shape[1]))
        if first:
            origins[:size] = is_used * design.centres_of(slots)
            weights = design.source.weights
            sums = targets.sum(axis=0) if weights is None else np.einsum("i,ik", weights, targets)
            origins[size:] = sums / n_rows
        chosen = np.concatenate([[0], slots[is_used]])
        found = products(design, chosen, design.root_weights, targets, origins[size:])
        gram, cross, variances = found.gram[1:, 1:], found.cross[:, 1:], found.squares
        column_means = first * found.gram[0, 1:] / n_rows
        target_means = first * found.cross[:, 0] / n_rows
        gram = gram / n_rows - column_means[:, None] * column_means
        cross = cross / n_rows - target_means[:, None] * column_means
        means[:size][is_used], means[size:] = column_means, target_means
        if len(gram) < size:
            gram, cross = _spread(_spread(gram, is_used).T, is_used), _spread(cross, is_used)
        variances = np.maximum(variances / n_rows - target_means**2, 0.0)
        return cls(design.total_weight, n_rows, origins, means, gram, cross, variances)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Of all the parts' rows together. Nothing is subtracted, so nothing cancels."""
        shares, origins = np.array([part.weight for part in parts]), parts[0].origins
        weight, size = float(shares.sum()), len(parts[0].gram)
        shares /= weight
        offsets = np.array([part.origins - origins + part.means for part in parts])
        means = shares @ offsets
        between = (offsets - means) * np.sqrt(shares)[:, None]
        columns, targets = between[:, :size], between[:, size:]
        gram, cross, variances = columns.T @ columns, targets.T @ columns, (targets**2).sum(axis=0)
        for share, part in zip(shares, parts):
            gram += share * part.gram
            cross += share * part.cross
            variances += share * part.variances
        n_rows = sum(part.n_rows for part in parts)
        return cls(weight, n_rows, origins, means, gram, cross, variances)

    @property
    def column_means(self) -> np.ndarray:
        return (self.origins + self.means)[: len(self.gram)]

    @property
    def target_means(self) -> np.ndarray:
        return (self.origins + self.means)[len(self.gram) :]

    def loss_and_gradient(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At each row of `coef`, with its best intercept."""
        gradient = coef @ self.gram - self.cross
        loss = (self.variances + np.einsum("kj,kj->k", coef, gradient - self.cross)) / 2
        return np.maximum(loss, 0.0), gradient

    def squared_errors(self, coef: np.ndarray, intercept: np.ndarray) -> np.ndarray:
        """The mean squared error of each model."""
        bias = coef @ self.column_means + intercept - self.target_means
        return 2 * self.loss_and_gradient(coef)[0] + bias**2


def _spread(values: np.ndarray, is_used: np.ndarray) -> np.ndarray:
    spread = np.zeros((len(values), len(is_used)))
    spread[:, is_used] = values
    return spread
