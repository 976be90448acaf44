"""The ways to solve several least-squares problems at once, and what each of them suits."""

from enum import Enum, auto
from typing import NamedTuple

from ..._problem import Design, Penalty, costs
from ..._problem.data.gram import matrix_fits, smaller_side_fits

# The epochs that a least-squares fit is expected to take from nothing.
_USUAL_EPOCHS = 10
# The epochs that it is expected to take from the last solution on a path.
_PATH_EPOCHS = 1
# Without a penalty, conjugate gradients take as long as this many epochs.
_UNPENALISED_EPOCHS = 300
# The epochs that they take on categories.
_CATEGORY_EPOCHS = 20


class Problems(NamedTuple):
    """Least squares on one design: several targets, or the penalties of a path."""

    design: Design
    penalty: Penalty  # of the first
    n_problems: int
    is_path: bool
    at_hand: "set[Route]"  # whose Gram matrix has been made already


class Route(Enum):
    """How such problems are solved at once."""

    GRAM = auto()  # on the Gram matrix of all columns
    ROWS = auto()  # on that of the rows
    WORKING_SETS = auto()
    UNPENALISED = auto()  # on the smaller of the two, and then refined


def is_dense_ridge(problems: Problems) -> bool:
    design = problems.design
    return problems.penalty.is_ridge and design.dense and smaller_side_fits(design)


def has_few_rows(problems: Problems) -> bool:
    is_at_hand = problems.penalty.is_ridge and Route.ROWS in problems.at_hand
    return is_at_hand or (problems.design.is_wide and is_dense_ridge(problems))


def is_dense_l1_path(problems: Problems) -> bool:
    return problems.is_path and problems.design.dense and problems.penalty.l1 > 0


def gram_is_cheap(problems: Problems) -> bool:
    design, _, count, is_path, at_hand = problems
    if Route.GRAM in at_hand:
        return True
    if not matrix_fits(design, size := design.n_slots - 1):
        return False
    epochs = _USUAL_EPOCHS + (count - 1) * (_PATH_EPOCHS if is_path else _USUAL_EPOCHS)
    cost = costs.gram(design, design.n_slots) + costs.factorisation(min(size, design.n_rows))
    return cost + count * costs.descent(size) <= epochs * costs.epoch(design)


def factor_is_within_reach(design: Design, n_problems: int = 1) -> bool:
    """For least squares without a penalty, on rows that are on this machine."""
    if design.dense:
        return smaller_side_fits(design)
    if not matrix_fits(design, design.n_slots - 1):
        return False
    epochs = costs.gram_with_rank(design, design.n_slots) / (n_problems * costs.epoch(design))
    if epochs <= _CATEGORY_EPOCHS or epochs > _UNPENALISED_EPOCHS:
        return epochs <= _CATEGORY_EPOCHS
    return not design.is_categorical


def is_unpenalised_and_small(problems: Problems) -> bool:
    return problems.penalty.is_none and factor_is_within_reach(problems.design, problems.n_problems)
