"""Certified fits under the plans for 8 and 40 workers, which take turns on one thread.

Under L1 the gap waits for the slowest column, so these fits stall on faults that an objective
within 1e-5 of its minimum does not show.
"""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.preprocessing import scale

from tests.core import ROW_STEPS, fit, solver_for
from tests.problems import generated
from tests.reference import POWERS, Reference, amounts

MODELS = {
    "logistic": {},
    "weak ridge": {"l2": 1 / 30},
    "l1": {"l1": 1.0, "l2": 0.0},
    "elastic net": {"l1": 0.5, "l2": 0.5},
    "hinge": {"loss": "squared_hinge", "l2": 3.0},
    "hinge l1": {"loss": "squared_hinge", "l1": 3.0, "l2": 0.0},
    "least squares": {"loss": "squared"},
}
# Many workers may need so many times the epochs of one, and three more. Row steps shorten the
# steps of the frequent columns for good, which slows a fit on collinear indicators.
MOST_EPOCHS = {"sync-saga": 2, "asaga": 2, ROW_STEPS: 4}


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("kind", ["sentences", "log", "wide text"])
@pytest.mark.parametrize("engine", MOST_EPOCHS)
def test_many_workers_arrive_without_help_and_in_few_more_epochs(engine, kind, model, monkeypatch):
    assert_many_arrive(replace(generated(kind), **MODELS[model]), engine, monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize("loss", POWERS)
@pytest.mark.parametrize(("kind", "l1"), [("log", 0.0), ("log", 3.0), ("wide text", 0.0)])
@pytest.mark.parametrize("engine", MOST_EPOCHS)
def test_so_they_do_under_a_log_link_with_exposures(engine, kind, l1, loss, monkeypatch):
    X, rng = generated(kind).X, np.random.default_rng(0)
    scores, offsets = X @ rng.standard_normal(X.shape[1]), rng.uniform(-4, 1, X.shape[0])
    y = amounts(0.7 * scale(scores) + offsets, loss, rng)
    reference = Reference(X, y, loss, l1=l1, l2=3.0 - l1, offsets=offsets)
    assert_many_arrive(reference, engine, monkeypatch)


def assert_many_arrive(reference, engine, monkeypatch):
    solver = solver_for(engine, monkeypatch)
    one, *many = (fit(reference, solver=solver, simulated_threads=count) for count in (1, 8, 40))
    for result in (one, *many):
        assert (result.solver, result.warning) == (solver, None)
        assert reference.residual(*result.model) <= 1e-4
    assert [result.n_workers for result in many] == [8, 40]
    assert max(result.n_iter for result in many) <= MOST_EPOCHS[engine] * one.n_iter + 3
