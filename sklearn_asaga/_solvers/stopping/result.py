"""From the certificate at which a fit ends to what it returns."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._problem import Certificate
from ..settings import Result, Settings
from .endings import is_spoilt, rounding_warning
from .polish import as_returned


def result_of(
    here: Certificate,
    settings: Settings,
    solver: str,
    history: np.ndarray,
    warning: Callable[[Certificate], str | None] = lambda here: None,
) -> Result:
    """`warning` is shown the certificate of the model as it is stored."""
    objective, unit = here.objective, here.objective.design.unit
    model, loss = as_returned(here, settings.single)
    if needs_double := settings.single and is_spoilt(here, settings, loss):
        settings = replace(settings, single=False)
        model, loss = as_returned(here, single=False)
    stored = replace(here, value=here.value + loss, gap=here.gap + loss)
    return Result(
        model, unit * stored.value, unit * stored.gap, n_iter=len(history), solver=solver,
        step_size=1.0, n_threads=settings.simulated_threads or objective.n_threads, history=history,
        warning=warning(stored) or rounding_warning(here, settings, loss),
        needs_double=needs_double,
        curvature=objective.loss.mean_curvature(here.sums.squared_slopes / objective.design.n_rows),
    )  # fmt: skip
