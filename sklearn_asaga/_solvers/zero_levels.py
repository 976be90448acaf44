"""Zero levels: unpenalised columns in whose rows y is always zero, under a log link.

Their coefficients fall for ever, and take those rows' loss to zero. Steps would follow them slowly,
and never reach a certificate. So the rows are left out, which is that limit, and the other
coefficients are certified on the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._problem import Loss, Model, Penalty, Prepared
from .._problem.data.gram import sparse_copy
from .._problem.optimality.separation import one_sided_slots
from .loop import OnEpoch, solve_path
from .settings import Progress, Result, Settings
from .stopping.endings import separation_warning
from .stopping.unbounded import Unbounded


def _find(prepared: Prepared, loss: Loss, penalty: Penalty) -> tuple[np.ndarray, np.ndarray] | None:
    """Coefficients that stand for the limit, by column of X; and the rows that they silence."""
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
    smallest = np.minimum.reduceat(np.abs(entries.data), entries.indptr[:-1])
    limits, rows = np.zeros(design.n_features), np.zeros(design.n_rows, dtype=bool)
    limits[design.columns[slots]] = -np.sign(entries.sum(axis=0)) * loss.vanishing_fall / smallest
    rows[entries.indices] = True
    return limits, rows


def solve_around_zero_levels(
    prepared: Prepared,
    loss: Loss,
    penalties: Sequence[Penalty],
    settings: Settings,
    start: Model | None,
    on_epoch: OnEpoch,
) -> Iterator[Result]:
    """`solve_path`, for penalties of which the first is the strongest."""
    if not (settings.tol and (found := _find(prepared, loss, penalties[0]))):
        yield from solve_path(prepared, loss, penalties, settings, start, on_epoch)
        return
    limits, rows = found
    rest, columns = Prepared(prepared.design.without_rows(rows)), np.flatnonzero(limits)

    def whole(model: Model) -> Model:
        return Model(model.coef + limits, model.intercept)

    def watch(progress: Progress) -> bool | None:
        return on_epoch(replace(progress, model=lambda: whole(progress.model())))

    for result in solve_path(rest, loss, penalties, settings, start, watch):
        unbounded = Unbounded(columns, True, len(columns) < len(limits))
        warning = separation_warning(loss, unbounded, not result.warning, settings)
        warning += f" Among the other rows: {result.warning}" if result.warning else ""
        all_columns = sorted([*columns.tolist(), *result.unbounded])
        yield replace(result, model=whole(result.model), warning=warning, unbounded=all_columns)
