"""The objective as a value: checked data, a loss, a penalty, and how far a point is from optimal.

sum_i s_i loss_i + sum_v factor_v (l1 |w_v|_1 + l2 / 2 |w_v|^2)       intercept not penalised
"""

from .assessment import Assessment, assess
from .design import Design
from .losses import Logistic, Loss, Softmax, Squared, SquaredHinge
from .problem import Model, Penalty, Problem
from .resources import require_memory, threads_allowed
from .source import check_sparse_structure

__all__ = [
    "Assessment",
    "Design",
    "Logistic",
    "Loss",
    "Model",
    "Penalty",
    "Problem",
    "Softmax",
    "Squared",
    "SquaredHinge",
    "assess",
    "check_sparse_structure",
    "require_memory",
    "threads_allowed",
]
