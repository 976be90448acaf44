"""Standard errors, plots of fitted models, and experiments on the solvers.

Functions return plain data, and each has a display that draws it. Plots and progress bars need
``pip install matplotlib``.
"""

from ._best_steps import StepSizeDisplay, best_step_size, step_size_table
from ._constants import ProblemConstantsDisplay, problem_constants
from ._convergence import ConvergenceDisplay
from ._inference.result import CoefficientTable
from ._inference.table import coefficient_table
from ._overlap import OverlapDisplay, overlap_curve
from ._path import RegularizationPathDisplay, regularization_path
from ._speedup import SpeedupDisplay, speedup_curve
from ._step_size import neg_objective_scorer, search_step_sizes, step_size_grid
from ._suboptimality import SuboptimalityDisplay, suboptimality_curves

__all__ = [
    "CoefficientTable",
    "ConvergenceDisplay",
    "OverlapDisplay",
    "ProblemConstantsDisplay",
    "RegularizationPathDisplay",
    "SpeedupDisplay",
    "StepSizeDisplay",
    "SuboptimalityDisplay",
    "best_step_size",
    "coefficient_table",
    "neg_objective_scorer",
    "overlap_curve",
    "problem_constants",
    "regularization_path",
    "search_step_sizes",
    "speedup_curve",
    "step_size_grid",
    "step_size_table",
    "suboptimality_curves",
]
