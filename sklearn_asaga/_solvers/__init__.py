"""One loop, one policy, and the methods that they drive."""

from .loop import solve, solve_path
from .policy import SOLVERS
from .settings import HISTORY, Progress, Result, Settings
