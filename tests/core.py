"""From a reference problem to the package's own, below the estimators."""

import numpy as np
import pytest
from scipy import sparse

from sklearn_asaga import _problem
from sklearn_asaga._solvers import Settings, solve
from sklearn_asaga._solvers.stochastic.asaga import BlockAsaga
from tests.reference import POWERS, Reference, amounts, matrix_b, regression_target

LOSS_CLASSES = {
    "logistic": _problem.Logistic,
    "softmax": lambda y, offsets: _problem.Softmax(y, int(y.max()) + 1, offsets),
    "squared": _problem.Squared,
    "squared_hinge": _problem.SquaredHinge,
}
LOSSES = list(LOSS_CLASSES)  # those of bounded curvature
ALL_LOSSES = [*LOSSES, *POWERS]
ENGINES = ["asaga", "sync-saga"]
ROW_STEPS = "asaga by row steps"
EXACT_SOLVERS = [*ENGINES, "kromagnon", "ahsvrg", "sacd"]


def in_each_variant(solvers):
    """Parametrise a test by `solver` and `variant`. No paper describes "sync-saga"."""
    pairs = [(solver, "tuned") for solver in solvers]
    pairs += [(solver, "paper") for solver in solvers if solver != "sync-saga"]
    return pytest.mark.parametrize(("solver", "variant"), pairs)


def solver_for(engine, monkeypatch):
    """Its name. Row steps are what "asaga" takes where it has no room to copy sparse rows."""
    if engine == ROW_STEPS:
        monkeypatch.setattr(BlockAsaga, "accepts", lambda *_: False)
    return "asaga" if engine == ROW_STEPS else engine


def stored_for(solver, X):
    return sparse.csr_array(X) if solver == "sync-saga" else X


def example(loss="logistic", *, dense=False, shape=(2000, 500, 10), **problem):
    X, y = matrix_b(*shape, n_classes=5 if loss == "softmax" else 2)
    y = regression_target(X) if loss == "squared" else y
    if loss in POWERS:
        y = amounts(regression_target(X) / 3, loss, np.random.default_rng(0))
    return Reference(X.toarray() if dense else X, y, loss, **problem)


def loss_of(reference):
    y, offsets = reference.y, reference.offsets
    if power := POWERS.get(reference.loss):
        sums = _problem.RateSums.of(y, reference.weights, offsets, power)
        return _problem.Tweedie(y, offsets, power, sums)
    return LOSS_CLASSES[reference.loss](y, offsets)


def as_problem(reference, n_threads=1, X=None, rows=None):
    loss = loss_of(reference)
    design = _problem.Design(
        reference.X if X is None else X,
        reference.weights,
        fit_intercept=reference.fit_intercept,
        rows=rows,
        n_threads=n_threads,
        emphasis=loss.emphasis,
    )
    penalty = _problem.Penalty(reference.l1, reference.l2, reference.factors, reference.positive)
    return _problem.LocalObjective(design, loss, penalty)


def fit(reference, n_threads=1, start=None, **settings):
    X = stored_for(settings.get("solver"), reference.X)
    return solve(as_problem(reference, n_threads, X), Settings(**settings), start)


def as_dense(X):
    return X.toarray() if sparse.issparse(X) else np.asarray(X)
