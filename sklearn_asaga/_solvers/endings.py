"""The ways in which a fit ends, and what the user is told."""

from enum import Enum, auto

from .._problem import TINY, Certificate
from .settings import Settings


class Ending(Enum):
    CONVERGED = auto()
    CALLBACK = auto()
    MAX_ITER = auto()
    STALLED = auto()
    OVERFLOW = auto()


def warning(
    ending: Ending, here: Certificate, settings: Settings, name: str, step: float, n_iter: int
) -> str | None:
    if ending is Ending.OVERFLOW:
        return (
            f"{name} diverged with step_size={step:g}; the best model seen was kept. "
            "Use a smaller step_size, or 'auto'."
        )
    if ending in (Ending.CONVERGED, Ending.CALLBACK) or settings.tol == 0:
        return None
    is_sharded = here.objective.is_sharded
    name, epochs = ("The fit on Dask", "rounds") if is_sharded else (name, "epochs")
    when = f" in max_iter={n_iter} {epochs}:"
    advice = "Raise max_iter or tol, or strengthen the penalty."
    if ending is Ending.STALLED:
        when = f": it stopped improving after {n_iter} {epochs}, where"
        advice = "Raise tol, or strengthen the penalty."
        if settings.solver == "hogwild":
            advice = f"A step below step_size={step:g} gets closer; solver='asaga' gets there."
    elif settings.step_size is not None and not is_sharded:
        advice = f"The given step_size={step:g} may be too large or too small: try 'auto'."
    elif not settings.tuned:
        advice = "Raise max_iter, scale the columns, or use variant='tuned'."
    return (
        f"{name} did not converge to tol={settings.tol:g}{when} the duality gap is "
        f"{here.gap / max(here.objective.null_value, TINY):.1e} of the intercept-only objective "
        f"and the optimality violation is {here.violation:.1e}. {advice}"
    )
