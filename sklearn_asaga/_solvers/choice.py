"""From a solver's name, or "auto", to a method."""

from .._problem import Problem
from .asaga import Asaga
from .hogwild import Hogwild
from .method import Method
from .sacd import PublishedSacd, TunedSacd
from .settings import Settings
from .svrg import Ahsvrg, Kromagnon

_ROW_METHODS = {method.name: method for method in (Asaga, Kromagnon, Ahsvrg, Hogwild)}
SOLVERS = (*_ROW_METHODS, "sacd")


def _automatic(problem: Problem, settings: Settings) -> str:
    """Coordinate descent wins where L1 leaves few of a wide matrix's columns in use."""
    design = problem.design
    wide = design.n_slots > design.n_rows and not design.dense
    simple = settings.variant == "tuned" and settings.step_size is None and problem.width == 1
    # Its coordinate passes run on one thread, which would hold a large machine back.
    return "sacd" if wide and simple and problem.l1 > 0 and design.n_threads <= 8 else "asaga"


def make_method(problem: Problem, settings: Settings) -> Method:
    name = _automatic(problem, settings) if settings.solver == "auto" else settings.solver
    if name == "sacd":
        return (TunedSacd if settings.variant == "tuned" else PublishedSacd)(problem, settings)
    return _ROW_METHODS[name](problem, settings)
