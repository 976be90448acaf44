"""Solve the targets of a fit, or the penalties of a path, all at once.

Each is one epoch. A problem whose certificate falls short is left to the loop.
"""

import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from .._problem import Model, Penalty, Prepared, costs
from .._problem.data.gram import residual_product
from .._problem.data.moments import Moments
from .._problem.intercept import EPSILON
from .._problem.linalg.centred import CentredColumns
from .._problem.linalg.cholesky import least_eigenvalue, lower_root
from .._problem.linalg.column_factor import dots
from .._problem.linalg.inverse import COLUMN_FACTOR
from .._problem.linalg.row_factor import ROW_FACTOR, RowFactor
from .._problem.linalg.row_kernel import ROW_KERNEL, RowKernel
from .._problem.objective import WEAK_PIVOT
from .._problem.optimality.batch import Verdicts, certify_each, certify_refined
from .._problem.penalty import PenaltyStack
from .._problem.resources import blas_threads
from .least_squares.lassos import descend_on_gram, descend_on_working_sets
from .least_squares.ridges import blas_threads_for, ridges_by_rows, solve_ridges
from .least_squares.routes import Problems, Route
from .policy import route_for
from .settings import HISTORY, Settings
from .solutions import Solutions
from .stopping.endings import usual_rounding

# Nanoseconds of products below which waiting for a busy core is the greater risk.
_WORTH_BLAS_THREADS = 2e6
_MOMENTS = "moments"  # their name in the cache


def singular_values(prepared: Prepared) -> np.ndarray | None:
    """Those that are not zero, of the centred and weighted X, if a fit has factorised it."""
    if not prepared.design.usable[1:].any():
        return np.zeros(0)
    factor = prepared.cache.peek(COLUMN_FACTOR) or prepared.cache.peek(ROW_FACTOR)
    with blas_threads_for(min(prepared.design.n_rows, prepared.design.n_slots)):
        return factor and factor.singular_values() * prepared.design.unit**0.5


class LeastSquaresBatch:
    """Its methods return the solutions, and which of them meet `tol`."""

    def __init__(self, prepared: Prepared, settings: Settings) -> None:
        self.prepared, design = prepared, prepared.design
        self.design, self.cache, self.settings = design, prepared.cache, settings
        slots = 1 + np.flatnonzero(design.usable[1:])
        self.slots = slots if design.dense else slots[np.argsort(design.columns[slots])]
        self.columns = design.columns[self.slots]

    def route(self, penalties: Sequence[Penalty], is_path: bool) -> Route | None:
        is_free = not is_path and not any(each.l1 or each.l2 for each in penalties)
        if not (len(self.slots) and (is_free or PenaltyStack.can_hold(penalties))):
            return None
        made = {Route.GRAM: self.cache.peek(_MOMENTS), Route.ROWS: self.cache.peek(ROW_KERNEL)}
        at_hand = {route for route, matrix in made.items() if matrix is not None}
        problems = Problems(self.design, penalties[0], len(penalties), is_path, at_hand)
        return route_for(problems, self.settings)

    def _own(self, targets: np.ndarray) -> np.ndarray:
        """`targets` has a row for each row of X, and a column for each target."""
        return np.require(self.design.source.select(targets), requirements=["C", "ALIGNED"])

    def kept_moments(self, targets: np.ndarray) -> Moments:
        """Of the columns, beside any targets."""
        return self.cache.peek(_MOMENTS) or self.moments(targets[:, :1])

    def moments(self, targets: np.ndarray) -> Moments:
        return self.cache.get(
            _MOMENTS, [targets], lambda: Moments.of(self.design, self.columns, self._own(targets))
        )

    @np.errstate(all="ignore")
    def solve(
        self,
        route: Route,
        targets: np.ndarray,
        penalties: Sequence[Penalty],
        is_abandoned: Callable[[], bool] = lambda: False,
    ) -> tuple[Solutions, np.ndarray]:
        """There is one target, or one for each penalty."""
        began, design = time.perf_counter(), self.design
        short, long = sorted((design.n_rows, design.n_slots))
        is_brief = costs.product(long, short + len(penalties)) < _WORTH_BLAS_THREADS
        with blas_threads(1 if is_brief else self.settings.blas_threads(design.n_threads)):
            if route is Route.GRAM:
                return self.solve_moments(self.moments(targets), penalties, began)
            if route is Route.UNPENALISED and not (design.dense and design.is_wide):
                return self._solve_columns(targets, penalties, began)
            return self._solve_rows(route, targets, penalties, is_abandoned, began)

    def centred_columns(self, moments: Moments) -> CentredColumns:
        design, means = self.design, moments.means[: len(self.slots)]
        product = partial(residual_product, design.compiled)
        return CentredColumns(design, self.slots, means, product, design.source.values.dtype)

    def _solve_columns(
        self, targets: np.ndarray, penalties: Sequence[Penalty], began: float
    ) -> tuple[Solutions, np.ndarray]:
        design, moments, own = self.design, self.moments(targets), self._own(targets)
        columns, gram = self.centred_columns(moments), design.n_rows * moments.gram
        with blas_threads_for(len(gram)):
            factor = self.cache.get(COLUMN_FACTOR, [self.slots], lambda: columns.factor_of(gram))
        origins, means = moments.origins[len(self.slots) :], moments.means[len(self.slots) :]

        def residuals(coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            points = columns.points(coef)
            points[0] += means
            gradients, squares = residual_product(design.compiled, points, own, origins)
            return columns.centred(gradients), squares / 2

        with blas_threads():
            found = factor.fit(design.n_rows * moments.cross, residuals)
        verdicts = certify_refined(found.losses, found.gaps, moments.variances / 2, design.n_rows)
        variances = np.maximum(moments.gram.diagonal(), 0.0)
        statistics = moments.column_means, variances, moments.target_means, moments.weight
        stack = PenaltyStack.of(penalties, self.columns, moments.weight)
        return self._solutions(stack, found.coef, verdicts, *statistics, began)

    def _by_row_factor(self, centred: np.ndarray) -> tuple[np.ndarray, Verdicts]:
        design, size = self.design, len(self.slots)
        targets = centred if design.root_weights is None else centred * design.root_weights
        with blas_threads_for(design.n_rows):
            factor = RowFactor.kept(self.cache, design, self.slots, np.ones(size))
        _, coef, missed = factor.refine(targets, 0.0, 0 * targets, np.zeros((len(targets), size)))
        residuals = targets - coef @ factor.rows.T
        losses = dots(residuals, residuals) / 2
        gaps = dots(missed, missed) if factor.is_exact else losses
        null_values = dots(targets, targets) / 2 / design.n_rows
        return coef, certify_refined(losses, gaps, null_values, design.n_rows)

    def _solve_rows(
        self,
        route: Route,
        targets: np.ndarray,
        penalties: Sequence[Penalty],
        is_abandoned: Callable[[], bool],
        began: float,
    ) -> tuple[Solutions, np.ndarray]:
        design = self.design
        own = PenaltyStack.of(penalties, self.columns, design.total_weight)
        targets, means = design.source.select(targets), np.zeros(targets.shape[1])
        if design.fit_intercept:
            means = np.average(targets, axis=0, weights=design.source.weights)
        centred, column_means = (targets - means).T, design.centres_of(self.slots)
        if route is Route.ROWS:
            centred = np.broadcast_to(centred, (len(own), design.n_rows))
            kernel = RowKernel.kept(self.cache, design, self.slots, own.factors)
            coef, verdicts = ridges_by_rows(design, self.slots, kernel, centred, own)
            column_means = kernel.means
        elif route is Route.UNPENALISED:
            coef, verdicts = self._by_row_factor(centred)
        else:
            coef, verdicts = descend_on_working_sets(
                design, self.slots, centred[0], own, self.settings.tol, is_abandoned
            )
        variances = design.squares[self.slots] / design.n_rows
        statistics = column_means, variances, means, design.total_weight
        return self._solutions(own, coef, verdicts, *statistics, began)

    @np.errstate(all="ignore")
    def solve_moments(
        self, moments: Moments, penalties: Sequence[Penalty], began: float | None = None
    ) -> tuple[Solutions, np.ndarray]:
        """The moments may be those of some of the rows."""
        began = began or time.perf_counter()
        own = PenaltyStack.of(penalties, self.columns, moments.weight)
        if not own.is_smooth:
            coef = descend_on_gram(moments, own, self.settings.tol)
        else:
            right = moments.cross.repeat(len(own) // len(moments.cross), axis=0)
            coef = solve_ridges(moments.gram, right, own.l2, own.factors)
        loss, gradient = moments.loss_and_gradient(coef)
        variances = np.maximum(moments.gram.diagonal(), 0.0)
        certify = partial(
            certify_each, own, coef, loss, gradient, (variances, moments.variances), moments.n_rows
        )
        verdicts = certify()
        if (verdicts.gap > self.settings.tol * verdicts.value).any():
            with blas_threads():
                least = least_eigenvalue(lower_root(moments.gram.copy()), variances)
            verdicts = certify(least) if least > WEAK_PIVOT else verdicts
        statistics = moments.column_means, variances, moments.target_means, moments.weight
        return self._solutions(own, coef, verdicts, *statistics, began)

    def _solutions(
        self,
        penalties: PenaltyStack,
        coef: np.ndarray,
        verdicts: Verdicts,
        column_means: np.ndarray,
        variances: np.ndarray,
        target_means: np.ndarray,
        weight: float,
        began: float,
    ) -> tuple[Solutions, np.ndarray]:
        """In the user's columns and precision, with what that costs added to the gap."""
        design, single, cost = self.design, self.settings.single, np.zeros(len(coef))
        if single:
            rounded = coef.astype(np.float32).astype(np.float64)
            changes, coef = np.abs(rounded - coef), rounded
            cost += verdicts.violation * changes.sum(axis=1)
            cost += np.einsum("kj,j->k", changes, np.sqrt(variances)) ** 2 / 2
            cost += penalties.l2 * np.einsum("kj,kj,j->k", changes, changes, penalties.factors) / 2
        intercept = target_means - np.einsum("kj,j->k", coef, column_means)
        terms = np.abs(target_means) + np.einsum("kj,j->k", np.abs(coef), np.abs(column_means))
        stored = intercept.astype(np.float32).astype(np.float64) if single else intercept
        cost += (np.abs(stored - intercept) + 2 * EPSILON * terms) ** 2 / 2
        value, null_value, tol = verdicts.value, verdicts.null_value, self.settings.tol
        is_usual = cost <= usual_rounding(value, null_value, null_value + target_means**2, single)
        certified = verdicts.meet(tol) & is_usual
        verdicts = verdicts._replace(value=value + cost, gap=verdicts.gap + cost)

        if len(self.columns) < design.n_features:
            coef, used = np.zeros((len(coef), design.n_features)), coef
            coef[:, self.columns] = used
        history = np.zeros(len(coef), HISTORY)
        history["epoch"], history["seconds"] = 1, time.perf_counter() - began
        history["objective"], history["gap"] = weight * verdicts.value, weight * verdicts.gap
        history["target"] = numbers = np.arange(len(coef))
        found = Solutions(
            numbers, Model(coef, stored), gaps=history["gap"].copy(), epochs=history["epoch"],
            steps=np.ones(len(coef)), history=history,
            solver="direct" if penalties.is_smooth else "gram", n_threads=design.n_threads,
            at_once=True,
        )  # fmt: skip
        return found, certified | verdicts.meet(tol)
