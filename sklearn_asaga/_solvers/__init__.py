"""One loop, one policy, and the methods that they drive."""

from .batch import LeastSquaresBatch, singular_values
from .least_squares.routes import Route
from .loop import Leeway, OnEpoch, no_leeway, solve
from .many import solve_many
from .policy import SOLVERS
from .settings import HISTORY, Mode, Progress, Result, Settings
from .solutions import Solutions
from .targets import Recipe, Target, Targets
