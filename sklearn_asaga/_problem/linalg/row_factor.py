"""Solve (A A' + l2) a = y for dense rows A that are fewer than the columns.

Rows may depend on each other: centring makes them, and so do repeated ones. What A A' holds in
those directions is rounding error, so they are found and left out. A Cholesky factor serves if the
rest has enough digits, and otherwise an SVD of A itself.
"""

import numpy as np
from scipy import linalg

from ..data.cache import Cache
from ..data.design import Design
from ..data.gram import dense_copy, self_product
from ..objective import WEAK_PIVOT
from .cholesky import least_eigenvalue, lower_root, pivoted_root, solve_with
from .null_space import ROUNDING_SHARE, noise_of

# With so small an eigenvalue a solve keeps four digits, and three in a row reach rounding.
_LEAST_EIGENVALUE = 1e-12
_N_SOLVES = 3
ROW_FACTOR = "rows' factor"  # its name in the cache


class RowFactor:
    """A is the weighted, centred rows at `slots`, with each column times its unit."""

    def __init__(self, design: Design, slots: np.ndarray, units: np.ndarray) -> None:
        self.rows = rows = dense_copy(design, slots, design.root_weights)
        if (units != 1).any():
            rows *= units
        self._noise = units * noise_of(design.sizes_of(slots))
        self._roots = Cache()
        self._svd: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None
        # Orthonormal combinations of the rows that come to nothing.
        self.dependencies = np.zeros((len(rows), 0))
        if design.fit_intercept:
            along = np.ones(len(rows)) if design.root_weights is None else design.root_weights
            self.dependencies = (along / np.linalg.norm(along))[:, None]
            # The centres are rounded, which leaves a little of the mean behind.
            left = self.dependencies[:, 0] @ rows
            for row, share in zip(rows, self.dependencies[:, 0]):
                row -= share * left
        self._kernel = self_product(rows)
        # Whether each column, however small, cancels in them. Only then do they give a dual point.
        self.is_exact = self._has_digits() or (self._find_dependencies() and self._has_digits())
        if not self.is_exact:
            self._decompose()

    def _root(self, l2: float) -> np.ndarray | None:
        return self._roots.get(
            "root", [l2, self.dependencies], lambda: lower_root(self._system(l2))
        )

    def _system(self, l2: float) -> np.ndarray:
        """Nothing is asked of the dependent directions, so any curvature will do there."""
        system = self_product(self.dependencies * (self._kernel.trace() / len(self.rows)) ** 0.5)
        system += self._kernel
        np.fill_diagonal(system, system.diagonal() + l2)
        return system

    def _has_digits(self) -> bool:
        largest = np.full(len(self.rows), self._kernel.diagonal().max())
        return least_eigenvalue(self._root(0.0), largest) > _LEAST_EIGENVALUE

    def _cancel(self, combinations: np.ndarray) -> bool:
        return bool((np.linalg.norm(combinations.T @ self.rows, axis=0) <= self._noise).all())

    def _find_dependencies(self) -> bool:
        """Write each row with a weak pivot in terms of the others, and check that on the rows."""
        kernel, rows = self._kernel, self.rows
        weak = WEAK_PIVOT * kernel.diagonal().max()
        root, order = pivoted_root(kernel, weak)
        (firm, rest), root = np.split(order, root.shape[1:]), root[: root.shape[1]].copy("F")
        if not (len(firm) and len(rest)):
            return False
        found = np.zeros((len(rows), len(rest)))
        found[rest, np.arange(len(rest))] = 1.0
        for _ in range(_N_SOLVES):
            found[firm] -= solve_with(root, (rows @ (found.T @ rows).T)[firm])
        found = linalg.qr(found, mode="economic")[0]
        self.dependencies = found
        return self._cancel(found)

    def _decompose(self) -> None:
        right, values, left = linalg.svd(self.rows.T, full_matrices=False, check_finite=False)
        shows_in_a_column = (np.abs(right) / self._noise[:, None]).max(axis=0) * values > 1
        is_real = shows_in_a_column & (values > ROUNDING_SHARE * values[0])
        self._svd, self.dependencies = (
            (left[is_real], values[is_real], right[:, is_real]),
            left[~is_real].T,
        )
        self.is_exact = self._cancel(self.dependencies)

    def _independent_part(self, per_row: np.ndarray) -> np.ndarray:
        return per_row - (per_row @ self.dependencies) @ self.dependencies.T

    def _solve(self, right: np.ndarray, l2: float) -> tuple[np.ndarray, np.ndarray]:
        """a and A' a, for the part of `right` that the rows can reach."""
        if self._svd:
            left, values, columns = self._svd
            weights = right @ left.T / (values**2 + l2)
            return weights @ left, (values * weights) @ columns.T
        root = self._root(l2)
        assert root is not None  # since it exists without l2
        dual = self._independent_part(solve_with(root, self._independent_part(right).T).T)
        return dual, dual @ self.rows

    def refine(
        self, targets: np.ndarray, l2: float, dual: np.ndarray, coef: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Better a and A' a, and what they miss of the targets that any model could reach.

        Each array is a vector, or has a row for each target.
        """
        for done in range(_N_SOLVES + 1):
            missed = self._independent_part(targets - coef @ self.rows.T - l2 * dual)
            if done < _N_SOLVES:
                dual_change, change = self._solve(missed, l2)
                dual, coef = dual + dual_change, coef + change
        return dual, coef, missed

    def singular_values(self) -> np.ndarray:
        """Those of A that are not zero."""
        if self._svd:
            return self._svd[1]
        return np.sqrt(np.linalg.eigvalsh(self._kernel)[self.dependencies.shape[1] :][::-1])

    @classmethod
    def kept(
        cls, cache: Cache, design: Design, slots: np.ndarray, units: np.ndarray
    ) -> "RowFactor":
        return cache.get(ROW_FACTOR, [units], lambda: cls(design, slots, units))
