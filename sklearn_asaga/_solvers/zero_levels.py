"""Zero levels: unpenalised columns in whose rows y is always zero, under a log link.

Their coefficients fall for ever, and take those rows' loss to zero. Steps would follow them slowly,
and never reach a certificate. So the rows are left out, which is that limit, and the other
coefficients are certified on the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .._problem import LocalObjective, Loss, Model, Penalty, Prepared
from .._problem.data.gram import sparse_copy
from .._problem.optimality.separation import one_sided_slots
from .loop import Leeway, OnEpoch, no_leeway, solve_path
from .settings import Progress, Result, Settings
from .stopping.endings import separation_warning
from .stopping.unbounded import Unbounded


class _ZeroLevels(NamedTuple):
    columns: np.ndarray  # of X
    entries: sparse.csc_array  # theirs, in the design's rows

    @property
    def counts(self) -> np.ndarray:
        """Of each row's entries."""
        return np.bincount(self.entries.indices, minlength=self.entries.shape[0])

    def coefficients(self, falls: np.ndarray) -> np.ndarray:
        """Those that lower each of their rows' scores by at least its value of `falls`."""
        # A row that is to rise must not do so once for each of its columns.
        falls = np.maximum(falls, falls / np.maximum(self.counts, 1))
        needed = falls[self.entries.indices] / np.abs(self.entries.data)
        largest = np.maximum.reduceat(needed, self.entries.indptr[:-1])
        return -np.sign(self.entries.sum(axis=0)) * largest


def _find(prepared: Prepared, loss: Loss, penalty: Penalty) -> _ZeroLevels | None:
    has_free = not (penalty.l1 or penalty.l2) or not (
        penalty.factors is None or penalty.factors.all()
    )
    if prepared.is_sharded or not (loss.vanishing_fall and has_free):
        return None
    objective = prepared.objective(loss, penalty).uncentred()
    is_one_sided = one_sided_slots(objective)
    # With the intercept's, y is zero throughout, which the loss refuses.
    if is_one_sided[0] or not is_one_sided.any() or not objective.loss.targets.any():
        return None
    design, slots = objective.design, np.flatnonzero(is_one_sided)
    entries = sparse_copy(design, slots).tocsc()
    entries.eliminate_zeros()
    return _ZeroLevels(design.columns[slots], entries)


def solve_around_zero_levels(
    prepared: Prepared,
    loss: Loss,
    penalties: Sequence[Penalty],
    settings: Settings,
    start: Model | None,
    on_epoch: OnEpoch,
    leeway: Leeway = no_leeway,
) -> Iterator[Result]:
    """`solve_path`, for penalties of which the first is the strongest."""
    if not (settings.tol and (found := _find(prepared, loss, penalties[0]))):
        yield from solve_path(prepared, loss, penalties, settings, start, on_epoch, leeway)
        return
    design, columns = prepared.design, np.sort(found.columns)
    rest = Prepared(design.without_rows(found.counts > 0))
    objective = prepared.objective(loss, Penalty())
    assert isinstance(objective, LocalObjective)

    def whole(model: Model) -> Model:
        """The other coefficients no longer answer to these rows, and may have moved them."""
        point, rises = objective.to_point(model), objective.per_row_array("the scores")
        objective.sweep(point - objective.null_point(), scores=rises)
        coef = model.coef.copy()
        coef[0, found.columns] += found.coefficients(loss.vanishing_fall + rises[:, 0])
        return Model(coef, model.intercept)

    def watch(progress: Progress) -> bool | None:
        return on_epoch(replace(progress, model=lambda: whole(progress.model())))

    for result in solve_path(rest, loss, penalties, settings, start, watch, leeway):
        unbounded = Unbounded(columns, True, len(columns) < design.n_features)
        warning = separation_warning(loss, unbounded, not result.warning, settings)
        warning += f" Among the other rows: {result.warning}" if result.warning else ""
        all_columns = sorted([*columns.tolist(), *result.unbounded])
        yield replace(result, model=whole(result.model), warning=warning, unbounded=all_columns)
