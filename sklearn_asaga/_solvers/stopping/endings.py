"""The ways in which a fit ends, and what the user is told."""

from enum import Enum, auto
from typing import Any

from ..._problem import TINY, Certificate, Loss
from ..settings import Settings
from .trend import Fault
from .unbounded import Unbounded

# Rounding to float32 costs this share of the objective, even on well-scaled columns.
_SINGLE_SHARE = 1e-7
# Where the objective is all but zero, it costs this share of the scores' squares.
_SINGLE_SCORES = 1e-11
# This share of the intercept-only objective leaves a perfect fit's predictions seven digits.
_UNSEEN_SHARE = 1e-14
# A warning lists at most this many columns.
_MOST_NAMED = 20


class Ending(Enum):
    CONVERGED = auto()
    CALLBACK = auto()
    MAX_ITER = auto()
    STALLED = auto()
    OVERFLOW = auto()


def warning(
    ending: Ending,
    here: Certificate,
    settings: Settings,
    name: str,
    step: float,
    n_iter: int,
    fault: Fault | None,
) -> str | None:
    if ending is Ending.OVERFLOW:
        return (
            f"{name} diverged: step_size={step:g} is too large. The best model seen was kept. "
            "Use a smaller step_size, or 'auto'."
        )
    if ending is Ending.CALLBACK or settings.tol == 0:
        return None
    if ending is Ending.CONVERGED:
        return None
    is_sharded, loss = here.objective.is_sharded, here.objective.loss
    name, epochs = ("The fit on Dask", "rounds") if is_sharded else (name, "epochs")
    when = f" in max_iter={n_iter} {epochs}:"
    advice = "Raise max_iter or tol, or strengthen the penalty."
    if ending is Ending.STALLED:
        when = f": it stopped improving after {n_iter} {epochs}, where"
        advice = "Raise tol, or strengthen the penalty."
        if here.is_stuck_above(settings.tol):
            advice = (
                "The gradient is down to its rounding error, so the model may be closer than that. "
                "Rescale very large columns, drop nearly equal ones, or strengthen the penalty."
            )
    elif not settings.tuned:
        advice = "Raise max_iter, scale the columns, or use variant='tuned'."
    if settings.solver == "hogwild" and fault is Fault.TOO_LARGE:
        advice = f"step_size={step:g} is too large to get closer; solver='asaga' gets there."
    elif settings.step_size is not None and fault is not None:
        advice = f"step_size={step:g} is {fault.value}: try 'auto'. The best model seen was kept."
    elif ending is Ending.STALLED and fault is not None:
        advice = f"Its step of {step:g} is {fault.value}: set step_size, or use the defaults."
    elif settings.step_size is not None and ending is Ending.MAX_ITER and not is_sharded:
        advice = f"Raise max_iter, or try 'auto' for step_size={step:g}."
    if not here.objective.penalty.covers_all:
        advice += " Columns without a penalty may be nearly collinear"
        advice += f", or {loss.separates}." if loss.can_separate else "."
    return (
        f"{name} did not converge to tol={settings.tol:g}{when} the duality gap is "
        f"{here.gap / max(here.value, TINY):.1e} of the objective "
        f"and the optimality violation is {here.violation:.1e}. {advice}"
    )


def gap_warning(
    ending: Ending, gap: float, settings: Settings, name: str, n_iter: int
) -> str | None:
    """For a loss of which `tol` bounds only the gap, which is relative."""
    if ending in (Ending.CONVERGED, Ending.CALLBACK) or not settings.tol:
        return None
    when, knobs = f" in max_iter={n_iter} epochs:", "max_iter or tol"
    if ending is Ending.STALLED:
        when, knobs = f": it stopped improving after {n_iter} epochs, where", "tol"
    return (
        f"{name} did not converge to tol={settings.tol:g}{when} the duality gap is {gap:.1e} of "
        f"the objective. Raise {knobs}, strengthen the penalty, or put the columns on one scale."
    )


def separation_warning(
    loss: Loss, unbounded: Unbounded, has_converged: bool, settings: Settings
) -> str:
    columns, names = unbounded.columns, settings.column_names
    shown = [str(at) if names is None else repr(str(names[at])) for at in columns[:_MOST_NAMED]]
    subject = f"column{'s' * (len(shown) > 1)} {', '.join(shown)}"
    if len(columns) > len(shown):
        subject += f" and {len(columns) - len(shown):,} more"
    elif not shown:
        subject = "columns that have no penalty"
    message = (
        f"{loss.separated_by.format(subject)}: to within rounding, the loss "
        "falls for ever as the coefficients there grow. So those have no optimum, and their sizes "
        "mean nothing. "
    )
    if unbounded.is_complete and unbounded.leaves_some and has_converged:
        return message + (
            "The coefficients of all other columns have converged, and can be used as they are; a "
            "penalty on them would move them. To make every coefficient finite, penalise only the "
            "columns named, with penalty_factor."
        )
    if not unbounded.is_complete:
        message += f"Combinations of other columns may {loss.separates} too. "
    return message + "To make them finite, penalise those columns."


def usual_rounding(value: Any, null_value: Any, target_size: Any, single: bool) -> Any:
    """What storing a model may cost it without a warning."""
    return (
        _SINGLE_SHARE * value + _UNSEEN_SHARE * null_value + _SINGLE_SCORES * target_size * single
    )


def is_spoilt(here: Certificate, settings: Settings, loss: float) -> bool:
    """Whether a model that gets worse by `loss` as it is stored misses `tol` for that reason."""
    objective, value = here.objective, here.value + loss
    usual = usual_rounding(value, objective.null_value, objective.target_size, settings.single)
    misses_tol = here.gap + loss > settings.tol * value
    return bool(settings.tol and misses_tol and loss > usual + here.rounding_error)


def rounding_warning(here: Certificate, settings: Settings, loss: float) -> str | None:
    if not is_spoilt(here, settings, loss):
        return None
    return (
        f"Storing the model in float64 leaves it {(here.gap + loss) / (here.value + loss):.1e} of "
        f"the objective from the optimum, beyond tol={settings.tol:g}: its terms cancel. "
        "Centre the columns."
    )
