"""One loop, one policy, and the methods that they drive."""

from .least_squares.batch import Batch, Solutions
from .loop import OnEpoch, solve, solve_path
from .policy import SOLVERS, Route
from .settings import HISTORY, Progress, Result, Settings
