"""The objective: checked data, a loss and a penalty; and how far a point is from its minimum.

sum_i s_i loss_i + sum_v factor_v (l1 |w_v|_1 + l2 / 2 |w_v|^2)       intercept not penalised
"""

from .clipped import Clipped
from .data.design import Design
from .data.source import check_sparse_structure
from .data.table import Field, Table
from .joint import JointObjective
from .local import LocalObjective, largest_row
from .losses import Form, Hessian, Logistic, Loss, Softmax, Squared, SquaredHinge
from .objective import TINY, Model, Objective
from .optimality.certificate import Certificate, certify
from .penalty import Penalty
from .prepared import Prepared, Reweighted
from .resources import require_memory, threads_allowed
from .tweedie import RateSums, Tweedie
