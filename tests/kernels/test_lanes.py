"""Problems in lanes take the steps that each would take alone, and get its own certificate."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sklearn_asaga._problem import JointObjective, Penalty, Prepared, Reweighted, certify
from sklearn_asaga._problem.optimality.joint import JointCheck
from sklearn_asaga._problem.optimality.memories import with_memories
from sklearn_asaga._solvers.stochastic import block_saga, precision
from sklearn_asaga._solvers.stochastic.asaga import BlockAsaga
from sklearn_asaga._solvers.stochastic.partition import Plan
from sklearn_asaga._solvers.stochastic.sync_saga import SyncSaga
from tests.core import ALL_LOSSES, as_problem, example, loss_of
from tests.kernels.test_rounds import started
from tests.kernels.test_threads import run, skewed

ONE_SCORE = [loss for loss in ALL_LOSSES if loss != "softmax"]
PENALTIES = [{"l2": 0.5}, {"l1": 0.3}, {"l1": 0.1, "l2": 0.2, "positive": True}]


def in_lanes(loss, count, penalty, n_threads=1):
    """Each lane has its own order of the targets, its own offsets, and its own rows' weights."""
    rng = np.random.default_rng(count)
    reference = example(loss, shape=(300, 40, 5), weights=rng.lognormal(size=300), **penalty)
    reference = replace(reference, factors=rng.uniform(0.5, 2, 40))
    base = Prepared(as_problem(replace(reference, loss="squared"), n_threads).design)
    references, rows, losses, penalties = [], [], [], []
    for lane in range(count):
        uses, strength = rng.integers(3, size=300), 1 + lane / 4
        own = replace(
            reference, y=rng.permutation(reference.y), offsets=rng.normal(0, 0.3, 300),
            l1=strength * reference.l1, l2=strength * reference.l2,
            weights=uses * reference.weights,
        )  # fmt: skip
        references.append(own)
        losses.append(loss_of(own))
        multiples = uses if losses[-1].emphasis is None else uses * losses[-1].emphasis
        rows.append(Reweighted(base, multiples, own.weights.sum(), None))
        penalties.append(Penalty(own.l1, own.l2, reference.factors, own.positive))
    return JointObjective(base, rows, losses, penalties), references


@pytest.mark.parametrize("engine", [SyncSaga, BlockAsaga])
@pytest.mark.parametrize(("n_workers", "n_copied"), [(1, 48), (3, 48), (3, 8), (8, 16), (40, 0)])
@pytest.mark.parametrize(("count", "single"), [(3, True), (5, False), (8, True), (11, True)])
@pytest.mark.parametrize(
    ("loss", "penalty"), [("logistic", 0), ("squared", 2), ("poisson", 1), ("squared_hinge", 1)]
)
def test_each_lane_steps_as_it_would_alone(
    loss, penalty, count, single, n_workers, n_copied, engine, monkeypatch
):
    plan = Plan(n_workers, n_copied, np.array([8, 16, 32, 48]))
    monkeypatch.setattr(block_saga, "plan_rounds", lambda *_: plan)
    monkeypatch.setattr(block_saga, "useful_workers", lambda *_: n_workers)
    monkeypatch.setattr(precision, "records_fit_single", lambda each: single and each.width > 1)
    monkeypatch.setattr(SyncSaga, "_may_leave_slots_out", lambda _: False)
    monkeypatch.setattr(BlockAsaga, "_may_leave_slots_out", lambda _: False)
    joint, _ = in_lanes(loss, count, PENALTIES[penalty])
    together = started(joint, n_workers, engine)
    alone = {lane: started(joint.members[lane], n_workers, engine) for lane in (0, count - 1)}
    for epoch in range(3):
        for method in (together, *alone.values()):
            method.scales, method.step, method.reach = together.scales, 0.5, 0.3
            method.batch_size, method.adaptation.momentum = 1 + 3 * (count > 5), 0.2 * epoch
            method.adaptation.undamping = epoch / 2
            method.advance()
    assert together.single == single
    for lane, method in alone.items():
        assert np.abs(method.point()[1:]).max() > 0.05
        error = 2e-5 if single else 1e-11
        assert_allclose(together.point()[:, lane], method.point()[:, 0], atol=error)
        assert together.variances[lane] == pytest.approx(method.variances, rel=10 * error)


@pytest.mark.parametrize("loss", ONE_SCORE)
@pytest.mark.parametrize("penalty", PENALTIES)
def test_each_lane_has_the_certificate_of_its_own_rows(loss, penalty):
    joint, references = in_lanes(loss, 5, penalty)
    method, check = started(joint, 1), JointCheck(joint)
    for _ in range(6):
        method.advance()
    method.write_point(check.point)
    check.measure(joint, range(5))
    own_gaps, memories = {k: here.gap for k, here in check.lanes.items()}, method.memories()
    check.add_memories(memories, range(5))
    for lane, reference in enumerate(references):
        found, member, alone = check.lanes[lane], joint.members[lane], as_problem(reference)
        model, unit = member.to_model(found.point), member.design.unit
        expected = certify(alone, alone.to_point(model))
        assert unit * found.value == pytest.approx(reference.objective(*model), rel=1e-10)
        assert unit * own_gaps[lane] == pytest.approx(alone.design.unit * expected.gap, rel=1e-6)
        assert_allclose(
            check.scores[lane], reference.X @ model.coef[0] + model.intercept, atol=1e-12
        )
        remembered = with_memories(certify(member, found.point.copy()), memories[:, lane].copy())
        assert found.gap == pytest.approx(remembered.gap, rel=1e-6)


@pytest.mark.parametrize("n_workers", [2, 8, 40])
def test_floats_repeat_whichever_threads_run_them(n_workers):
    methods = [started(in_lanes("logistic", 8, {"l2": 1.0}, n)[0], n_workers) for n in (1, 3)]
    for method in methods * 3:
        method.advance()
    assert methods[0].single
    assert_array_equal(methods[0].point(), methods[1].point())


def test_stress_no_lock_free_step_of_floats_is_lost(monkeypatch):
    """A lost step is a change of a slope, and so far larger than the floats' rounding."""
    monkeypatch.setattr(block_saga, "usable_cores", lambda: 40)
    reference, X = skewed(4000, "softmax", 30, 4000, np.float32)
    for trial in range(60):
        problem = as_problem(replace(reference, X=X[:, 1:], factors=None), 2 + trial % 39)
        method = run(problem, 2, BlockAsaga, seed=trial)
        expected = problem.product_with(method.memories())
        assert method.single
        assert_allclose(method.rounds.sums[: len(expected)], expected, atol=1e-3)


@pytest.mark.parametrize("penalty", PENALTIES)
def test_floats_give_way_to_doubles(penalty):
    joint, references = in_lanes("squared", 4, penalty)
    method = started(joint, 2)
    assert method.single
    for _ in range(400):
        method.advance()
    assert not method.single
    for lane, reference in enumerate(references):
        model = joint.members[lane].to_model(method.point()[:, lane, None])
        assert reference.residual(*model) < 1e-11
