"""What a model keeps of the rows that it has seen: a quadratic in place of their loss.

Place 0 is the intercept, and place 1 + j the coefficient j. Columns are measured from fixed
`origins`. For each score the quadratic is w' H w / 2 - z . w, where H is the `curvatures` and z
the `pulls`. It leaves the penalty out, since that may grow with the rows.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import linalg

from ..._problem import Model, require_memory
from ..._problem.resources import blas_threads

# Least squares keeps the whole of H up to this many coefficients, which is 128 MiB.
MOST_EXACT = 4096
# Other losses factorise it for each batch, and so keep only its diagonal beyond this many.
MOST_COUPLED = 256
# Forgetting shrinks one common factor, which is multiplied out before it can underflow.
_LEAST_SCALE = 1e-50
# An eigenvalue of the correlations below this share of the largest, per column, is rounding error.
_NULL_SHARE = 1e-15
# A Cholesky factor serves if each pivot keeps this share of its diagonal entry.
_FIRM_PIVOT = 1e-10


@dataclass
class Past:
    """Pickles hold its fields as a dict."""

    # Its first axis is over the targets, or has one entry for all. A matrix or a diagonal follows.
    curvatures: np.ndarray
    pulls: np.ndarray  # (scores, places)
    centred: np.ndarray  # the places that have origins, rising
    origins: np.ndarray
    is_exact: bool  # whether this is the loss itself, as for least squares with the whole of H
    weight: float = 0.0  # of the rows
    n_rows: float = 0.0
    scale: float = 1.0  # of the curvatures and the pulls
    ridges: np.ndarray = field(default_factory=lambda: np.zeros(1))  # of each target
    factors: np.ndarray | None = None  # of the ridge, by coefficient

    @classmethod
    def empty(cls, shape: tuple[int, int], n_coefficients: int, is_least_squares: bool) -> Self:
        """`shape` is the number of targets, and the scores of each."""
        n_targets, size = 1 if is_least_squares else shape[0], 1 + n_coefficients
        is_whole = n_coefficients <= (MOST_EXACT if is_least_squares else MOST_COUPLED)
        sizes = n_targets, *[size] * (1 + is_whole)
        n_cells = np.prod(sizes, dtype=float) + 2 * shape[0] * shape[1] * size
        require_memory(int(8 * n_cells), "what partial_fit keeps of the rows")
        return cls(
            np.zeros(sizes), np.zeros((shape[0] * shape[1], size)), np.zeros(0, np.intp),
            np.zeros(0), is_whole and is_least_squares, ridges=np.zeros(shape[0]),
        )  # fmt: skip

    @property
    def is_whole(self) -> bool:
        return self.curvatures.ndim == 3

    @property
    def diagonals(self) -> np.ndarray:
        return np.einsum("tvv->tv", self.curvatures) if self.is_whole else self.curvatures

    def _cells(self, places: np.ndarray) -> Any:
        """The index of all targets' curvatures on these places."""
        return slice(None), *np.ix_(*[places] * (1 + self.is_whole))

    def scores_of(self, target: int) -> slice:
        height = len(self.pulls) // len(self.ridges)
        return slice(target * height, (target + 1) * height)

    def ridge(self, target: int, places: np.ndarray) -> np.ndarray:
        factors = 1.0 if self.factors is None else self.factors[places - 1]
        return self.ridges[target] * (places > 0) * factors

    def curvature(self, target: int, places: np.ndarray) -> np.ndarray:
        """H on these places, without the penalty."""
        own = self.curvatures[target % len(self.curvatures)]
        return self.scale * (own[np.ix_(places, places)] if self.is_whole else own.take(places))

    def penalised(self, curvature: np.ndarray, target: int, places: np.ndarray) -> np.ndarray:
        ridge = self.ridge(target, places)
        return curvature + (np.diag(ridge) if self.is_whole else ridge)

    def minimum(self, target: int, places: np.ndarray, curvature: Any = None) -> np.ndarray:
        """Of the quadratic and the penalty, on these places. A whole H needs them all."""
        curvature = self.curvature(target, places) if curvature is None else curvature
        pulls = self.scale * self.pulls[self.scores_of(target)].take(places, axis=1)
        precision = self.penalised(curvature, target, places)
        if self.is_whole:
            return shortest_minimum(precision, pulls)[0]
        return np.divide(pulls, precision, out=np.zeros(pulls.shape), where=precision > 0)

    def model(self) -> tuple[Model, np.ndarray]:
        """It, and how far each score's objective may be from the quadratic's minimum."""
        places, gaps = np.arange(self.pulls.shape[1]), np.zeros(len(self.pulls))
        if self.is_exact and not np.ptp(self.ridges):  # one factorisation serves all targets
            precision = self.penalised(self.curvature(0, places), 0, places)
            points, gaps = shortest_minimum(precision, self.scale * self.pulls)
        else:
            points = np.vstack([self.minimum(each, places) for each in range(len(self.ridges))])
        return Model(points[:, 1:], points[:, 0] - points[:, self.centred] @ self.origins), gaps

    def forgotten(self, share: float) -> Self:
        """The arrays are shared, unless the factor has to be multiplied out."""
        kept = 1 - share
        past = replace(
            self, scale=kept * self.scale, weight=kept * self.weight, n_rows=kept * self.n_rows
        )
        if past.scale >= _LEAST_SCALE:
            return past
        curvatures, pulls = past.scale * past.curvatures, past.scale * past.pulls
        return replace(past, curvatures=curvatures, pulls=pulls, scale=1.0)

    def widened(self, moved: np.ndarray, n_coefficients: int) -> Self:
        """With the coefficients `moved` to these positions among more."""
        places, size, past = np.r_[0, 1 + moved], 1 + n_coefficients, self
        if self.is_whole and n_coefficients > (MOST_EXACT if self.is_exact else MOST_COUPLED):
            past = self._on_diagonal()
        curvatures = np.zeros((len(past.curvatures), *[size] * (1 + past.is_whole)))
        curvatures[past._cells(places)] = past.curvatures
        pulls = np.zeros((len(past.pulls), size))
        pulls[:, places] = past.pulls
        return replace(past, curvatures=curvatures, pulls=pulls, centred=places[past.centred])

    def _on_diagonal(self) -> Self:
        """With the same minimum."""
        diagonal = replace(self, curvatures=self.diagonals.copy(), is_exact=False)
        return diagonal.with_minimum(self.model()[0])

    def with_minimum(self, model: Model) -> Self:
        """With the pulls that make it this model."""
        points = np.c_[model.intercept + model.coef[:, self.centred - 1] @ self.origins, model.coef]
        places = np.arange(points.shape[1])
        for target in range(len(self.ridges)):
            precision = self.penalised(self.curvature(target, places), target, places)
            own = points[self.scores_of(target)]
            own[:] = (own @ precision if self.is_whole else own * precision) / self.scale
        return replace(self, pulls=points)

    def overwrite(self, places: np.ndarray, curvatures: np.ndarray, pulls: np.ndarray) -> Any:
        """In place. Return the earlier values, which undo that."""
        cells = self._cells(places)
        earlier = self.curvatures[cells], self.pulls.take(places, axis=1)
        try:
            self.curvatures[cells], self.pulls[:, places] = curvatures, pulls
        except BaseException:
            self.curvatures[cells], self.pulls[:, places] = earlier
            raise
        return earlier


def shortest_minimum(matrix: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve for each row of `pulls`; return the solutions and their gaps.

    Of several solutions it takes the one whose coefficients, without place 0, have the least norm.
    """
    points, gaps = np.zeros(pulls.shape), np.zeros(len(pulls))
    if not len(used := np.flatnonzero(matrix.diagonal() > 0)):
        return points, gaps
    units = matrix.diagonal()[used] ** -0.5
    scaled, right = matrix[np.ix_(used, used)] * units * units[:, None], pulls[:, used] * units
    with blas_threads():
        root, failure = linalg.lapack.dpotrf(scaled, lower=True)
        if not failure and root.diagonal().min() ** 2 > _FIRM_PIVOT:
            found = linalg.cho_solve((root, True), right.T, check_finite=False).T
            left = linalg.solve_triangular(root, (right - found @ scaled).T, lower=True).T
            found *= units
        else:
            values, vectors = np.linalg.eigh(scaled)
            is_kept = values > _NULL_SHARE * len(values) * values[-1]
            roots = vectors[:, is_kept] * values[is_kept] ** -0.5
            found = right @ roots @ roots.T
            left, found = (right - found @ scaled) @ roots, found * units
            null, counts = vectors[:, ~is_kept] * units[:, None], used > 0
            found -= np.linalg.lstsq(null[counts], found[:, counts].T)[0].T @ null.T
    points[:, used] = found
    return points, np.sum(left**2, axis=1) / 2
