"""The independent problems of a fit, as an estimator gives them to the solvers."""

import copy
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, tee

import numpy as np

from .._kernels import kernels
from .._problem import Design, Loss, Model, Prepared
from .._problem.data.moments import Moments

# A class without weight has its optimal intercept at minus infinity. This far below the others
# its probability is lost in rounding, and the model stays finite.
ABSENT_CLASS_MARGIN = 40.0


@dataclass(frozen=True)
class Target:
    """One of the independent problems of a fit, all but its penalty."""

    prepared: Prepared
    loss: Loss
    # For a softmax over only those classes that have weight, as in a fold or a bootstrap sample.
    present: np.ndarray | None = None

    @property
    def design(self) -> Design:
        return self.prepared.design

    def restrict(self, model: Model) -> Model:
        """The solver's view of this target's rows of the estimator's model."""
        return model if self.present is None else Model(*(part[self.present] for part in model))

    def expand(self, model: Model) -> Model:
        """The inverse of `restrict`."""
        if self.present is None:
            return model
        coef = np.zeros((len(self.present), model.coef.shape[1]))
        intercept = np.full(len(self.present), model.intercept.min() - ABSENT_CLASS_MARGIN)
        coef[self.present], intercept[self.present] = model.coef, model.intercept
        return Model(coef, intercept - intercept.mean())


@dataclass(frozen=True)
class Recipe:
    """How one target is made from any rows: those of a fit, of a fold, or of a shard."""

    loss: Loss  # with a target for each class if y numbers classes, and otherwise with none
    column: int = 0  # of y, if that has several
    class_weights: np.ndarray | None = None
    present: np.ndarray | None = None  # as in Target
    takes_offsets: bool = False

    def loss_on(self, y: np.ndarray, offsets: np.ndarray | None) -> Loss:
        if len(by_class := self.loss.targets):
            y = by_class.take(y, out=kernels.allocate(y.shape), mode="clip")
        if offsets is not None and self.present is not None:
            offsets = offsets[:, self.present]
        targets = y if y.ndim == 1 else y[:, self.column]
        return self.loss.on_rows(targets, offsets if self.takes_offsets else None)


class Targets:
    """The targets of a fit. Each is made when it is first needed, and only the first is kept.

    Parameters
    ----------
    each : iterable of Target
    table : ndarray of shape (n_rows, n_targets), or a function that makes it, optional
        For least squares on one design, all the targets' values. They may then be solved at once.
    summary : (Prepared, Moments), optional
        All rows, and the moments of those to be fitted. The latter may then never be prepared.
    """

    def __init__(
        self,
        each: Iterable[Target],
        table: np.ndarray | Callable[[], np.ndarray | None] | None = None,
        summary: tuple[Prepared, Moments] | None = None,
    ) -> None:
        self._each, self._table, self.summary = iter(each), table, summary
        self._first: Target | None = None
        self.has_table = table is not None

    @cached_property
    def table(self) -> np.ndarray | None:
        return self._table() if callable(self._table) else self._table

    @property
    def first(self) -> Target:
        self._first = self._first or next(self._each)
        return self._first

    def __iter__(self) -> Iterator[Target]:
        return chain([self.first], self._each)

    def again(self) -> "Targets":
        """The same targets, to be used up in place of these. All that it makes are then kept."""
        self._each, each = tee(self._each)
        other = copy.copy(self)
        other._each, other._table = each, lambda: self.table
        return other

    @property
    def total_weight(self) -> float:
        """Of the first target's rows."""
        return self.summary[1].weight if self.summary else self.first.prepared.total_weight
