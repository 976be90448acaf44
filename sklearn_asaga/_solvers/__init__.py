"""One epoch loop, and the methods that it drives."""

from .choice import SOLVERS
from .loop import solve, solve_path
from .settings import Progress, Result, Settings

__all__ = ["SOLVERS", "Progress", "Result", "Settings", "solve", "solve_path"]
