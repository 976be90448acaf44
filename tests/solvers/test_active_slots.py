"""Under L1, SAGA steps on the columns that may move, and still ends at the optimum of all."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from sklearn_asaga._problem import Penalty, Prepared
from sklearn_asaga._solvers import Settings
from sklearn_asaga._solvers.loop import solve_path
from sklearn_asaga._solvers.stochastic import block_saga
from tests.core import ENGINES, as_problem, example, fit
from tests.problems import generated


@pytest.fixture
def shares(monkeypatch):
    """The share of X's entries that each epoch has stepped on."""
    seen, run_epoch = [], block_saga.BlockSaga._run_epoch

    def watched(method):
        seen.append(method.active.design.n_entries / method.objective.design.n_entries)
        return run_epoch(method)

    monkeypatch.setattr(block_saga.BlockSaga, "_run_epoch", watched)
    return seen


def strong_l1(kind="wide text", **changes):
    return replace(generated(kind), **{"l1": 1.0, "l2": 0.0} | changes)


def with_offset_column(reference):
    column = 10 + np.random.default_rng(0).standard_normal((len(reference.y), 1))
    return replace(reference, X=sparse.hstack([reference.X, column / 10], "csr"), factors=None)


CASES = {
    "lasso": strong_l1,
    "no intercept": lambda: strong_l1(fit_intercept=False),
    "elastic net": lambda: strong_l1(l2=1.0),
    "positive": lambda: strong_l1(loss="squared", positive=True),
    "hinge": lambda: strong_l1(loss="squared_hinge", l1=5.0),
    "softmax": lambda: strong_l1("topics", l1=6.0),
    "weights": lambda: strong_l1(weights=np.arange(4000) % 3),
    "factors": lambda: strong_l1(factors=np.r_[0.0, 0.0, 1.0 + np.arange(59_998) % 2]),
    "a centred column": lambda: with_offset_column(strong_l1()),
    "ones": lambda: strong_l1(X=generated("wide text").X.sign(), l1=25.0),
}


@pytest.mark.parametrize("n_workers", [1, 2, 8, 40])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", ENGINES)
def test_a_fit_that_leaves_columns_out_is_optimal(solver, case, n_workers, shares, monkeypatch):
    monkeypatch.setattr("sklearn_asaga._solvers.stochastic.partition._SMALLEST_BLOCK", 2**3)
    monkeypatch.setattr("sklearn_asaga._solvers.stochastic.partition._LEAST_SHARED_WORK", 0)
    reference = CASES[case]()
    result = fit(reference, solver=solver, simulated_threads=n_workers, tol=1e-9)
    assert (result.solver, result.warning, result.n_workers) == (solver, None, n_workers)
    assert shares[-1] <= 0.5
    assert reference.residual(*result.model) <= 1e-9


@pytest.mark.parametrize("solver", ENGINES)
def test_columns_that_were_wrongly_left_out_come_back(solver, shares, monkeypatch):
    choose = block_saga.choose_slots

    def too_few_at_first(objective, earlier, *state):
        return np.arange(4) if earlier is None else choose(objective, earlier, *state)

    monkeypatch.setattr(block_saga, "choose_slots", too_few_at_first)
    result = fit(reference := strong_l1(), 2, solver=solver, tol=1e-8)
    assert (result.solver, result.warning) == (solver, None)
    assert shares[1] < shares[-1]
    assert np.count_nonzero(result.model.coef) > 4
    assert reference.residual(*result.model) <= 1e-8


def test_a_path_takes_in_more_columns_as_its_penalty_weakens(shares):
    reference = strong_l1("tall text")
    problem, penalties = as_problem(reference), [*map(Penalty, [60.0, 30, 15, 4, 1]), Penalty(0, 1)]
    settings = Settings(solver="sync-saga", tol=1e-7)
    results = solve_path(Prepared(problem.design), problem.loss, penalties, settings)
    for penalty, result in zip(penalties, results, strict=True):
        assert replace(reference, l1=penalty.l1, l2=penalty.l2).residual(*result.model) <= 1e-7
    assert min(shares) < 0.5 and shares[-1] == 1


@pytest.mark.parametrize("settings", [{"tol": 0}, {"step_size": 1.0}])
def test_epochs_or_steps_that_were_asked_for_take_all_columns(settings, shares):
    fit(strong_l1(), solver="sync-saga", max_iter=6, **settings)
    assert shares == [1] * 6


@pytest.mark.parametrize("loss", ["logistic", "softmax"])
@pytest.mark.parametrize("is_centred", [False, True])
def test_some_slots_have_the_gradient_of_all_where_the_others_are_zero(loss, is_centred):
    whole = as_problem(with_offset_column(example(loss)) if is_centred else example(loss))
    slots = np.r_[0, 1, np.arange(2, whole.design.n_slots, 3)]
    some, point = whole.on_slots(slots), whole.new_point(zeros=True)
    point[slots, : whole.n_outputs] = np.random.default_rng(0).random((len(slots), whole.n_outputs))
    expected, gradient = whole.new_point(), some.new_point()
    value = whole.sweep(point, gradient=expected)
    assert some.sweep(point[slots], gradient=gradient) == pytest.approx(value, rel=1e-12)
    np.testing.assert_allclose(gradient, expected[slots], atol=1e-9)
