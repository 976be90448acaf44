"""On any problem, a fit is optimal by an independent residual and solver, or it warns.

For a long run, which also prints the share of fits that warned:

    PROPERTY_CASES=20000 pytest -m slow -s tests/solvers/test_properties.py
"""

import os
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import sparse

from sklearn_asaga._problem import Prepared
from sklearn_asaga._solvers import LeastSquaresBatch, Settings, solve
from tests.core import ENGINES, EXACT_SOLVERS, LOSSES, as_dense, as_problem, stored_for
from tests.judges import is_separable, lowest_objective_near
from tests.reference import POWERS, Reference, amounts

N_CASES = int(os.environ.get("PROPERTY_CASES", "150"))
# Rows, columns, density, and the share of the cases. Tall problems are read in batches, with
# private and shared columns; wide ones take coordinate descent and conjugate gradients.
SIZES = {
    "small": ([2, 3, 7, 20, 50, 130, 400], [1, 2, 5, 13, 30, 60], [0.05, 0.3, 1.0], 1),
    "tall": ([16_400, 25_000], [8, 40, 150], [0.002, 0.05, 0.3], 0.15),
    "wide": ([60, 300], [900, 3000], [0.004, 0.03], 0.15),
}


def build(case):
    rng = np.random.default_rng(case["seed"])
    n_rows, n_columns, loss = case["n_rows"], case["n_columns"], case["loss"]
    X = rng.standard_normal((n_rows, n_columns)) + case["correlation"] * rng.normal(
        size=(n_rows, 1)
    )
    X *= rng.random(X.shape) < case["density"]
    n_classes = min(case["n_classes"], n_rows) if loss == "softmax" else 2
    scores = X @ rng.standard_normal((n_columns, n_classes)) + rng.gumbel(size=(n_rows, n_classes))
    y = scores.argmax(axis=1)
    y[:n_classes] = np.arange(n_classes)
    offsets = None
    if decades := case.get("exposure_decades"):
        shape = (n_rows, n_classes) if loss == "softmax" else n_rows
        offsets = np.log(10) * rng.uniform(-decades, decades, shape)
    if loss in POWERS:
        log_means = case["signal"] * np.tanh(scores[:, 0] / 5) + case["log_rate"]
        y = amounts(np.minimum(log_means + (0 if offsets is None else offsets), 14), loss, rng)
        y[0] += 1
    # A few columns become mixtures of themselves that cancel to 10^-collinear of their size.
    mixed = rng.permutation(n_columns)[: 4 * bool(case["collinear"])]
    left, _, right = np.linalg.svd(rng.standard_normal((len(mixed), len(mixed))))
    X[:, mixed] = X[:, mixed] @ (left * np.logspace(0, -case["collinear"], len(mixed))) @ right
    X += case["offset"] * (rng.random(n_columns) < 0.2)
    X *= 10.0 ** rng.uniform(-case["decades"], case["decades"], n_columns)
    X = X.astype(np.float32 if case["single"] else np.float64)
    factors = rng.choice([0.0, 0.1, 1, 1, 1, 5], n_columns)
    factors[mixed] = 0.0
    weights = 10.0 ** rng.uniform(-case["weight_decades"], case["weight_decades"], n_rows)
    weights[n_classes:] *= rng.random(n_rows - n_classes) >= case["dropped"]
    alpha = 10.0 ** case["log_alpha"] * case["penalised"]
    return Reference(
        X if case["dense"] else sparse.csr_array(X),
        scores[:, 0] if loss == "squared" else y,
        loss,
        l1=alpha * case["l1_ratio"],
        l2=alpha * (1 - case["l1_ratio"]),
        weights=weights,
        factors=factors if case["factors"] else None,
        positive=case["positive"] and loss == "squared",
        fit_intercept=case["fit_intercept"],
        offsets=offsets,
    )


CHOICES = {
    "seed": range(2**31),
    "correlation": [0, 0, 3],
    "collinear": [0, 0, 4, 8],
    "single": [False] * 3 + [True],
    "offset": [0, 0, 5, 1000],
    "decades": [0, 1, 4],
    "weight_decades": [0, 0, 1, 3],
    "dropped": [0, 0.3],
    "dense": [False, True],
    "loss": LOSSES,
    "n_classes": range(3, 7),
    "log_alpha": range(-3, 4),
    "penalised": [True] * 3 + [False],
    "l1_ratio": [0, 0.5, 1],
    "factors": [False] * 3 + [True],
    "positive": [False, True],
    "fit_intercept": [False, True],
    "solver": ["auto", *EXACT_SOLVERS],
    "n_threads": [1, 2, 5],
    "tol": [1e-4, 1e-8],
}


def cases(size):
    choices = dict(zip(["n_rows", "n_columns", "density"], SIZES[size])) | CHOICES
    return draw_cases(choices, round(N_CASES * SIZES[size][-1]))


def draw_cases(choices, count):
    """Independent draws, since the tests bound the share of the fits that warn."""
    rng = np.random.default_rng(int(os.environ.get("PROPERTY_SEED", "0")))
    for _ in range(count):
        case = {name: values[rng.integers(len(values))] for name, values in choices.items()}
        print(case)  # a failure's output ends with its case
        yield case


def check(case, max_iter=1000):
    """Assert the property; return the warning, if there was one."""
    reference, tol, single = build(case), case["tol"], case["single"]
    X = stored_for(case["solver"], reference.X.astype(np.float32 if single else np.float64))
    options = Settings(case["solver"], tol=tol, max_iter=max_iter, seed=case["seed"], single=single)
    options = replace(options, simulated_threads=case.get("workers"))
    result = solve(as_problem(reference, case["n_threads"], X), options)
    assert result.n_workers == case.get("workers", result.n_workers)
    case = case | {"single": single and not result.needs_double}
    return judge(reference, case, result.model, result.gap, result.warning or "")


def judge(reference, case, model, gap, warning=""):
    tol, single, (coef, intercept) = case["tol"], case["single"], model
    assert np.isfinite(coef).all() and np.isfinite(intercept).all() and np.isfinite(gap)
    assert not single or (coef.astype(np.float32) == coef).all()

    # What evaluating the model in the user's own coordinates can lose to rounding.
    sizes, total_weight = np.abs(as_dense(reference.X)), reference.weights.sum()
    largest_score = 1 + (sizes @ np.abs(coef).T).max() + np.abs(intercept).max()
    curvature = 1.0  # by which an error of a score is multiplied
    if reference.offsets is not None:
        largest_score += np.abs(reference.offsets).max()
    if power := POWERS.get(reference.loss):
        scores = (
            reference.X @ coef[0]
            + intercept
            + (0 if reference.offsets is None else reference.offsets)
        )
        used = reference.weights > 0
        with np.errstate(divide="ignore"):
            sizes_of_rows = np.exp((2 - power) * np.logaddexp(scores, np.log(reference.y))[used])
        curvature = max(np.average(sizes_of_rows, weights=reference.weights[used]), 1)
        total_weight *= curvature
    rounding, value = 1e-13 * largest_score, reference.objective(coef, intercept)
    slack = rounding * (np.sqrt(value * total_weight) + rounding * total_weight) + 1e-12 * value
    slack += 1e-15 * largest_score * total_weight  # the reference's softmax subtracts scores
    perfect = 1e-20 * reference.objective(0 * coef)
    assert value - lowest_objective_near(reference, coef, intercept) <= gap + slack

    if not warning:
        stored = curvature * (2e-7 * largest_score if single else rounding)
        assert reference.residual(coef, intercept) <= tol + stored * max(1, sizes.max())
        # Rounding excuses no more than this, and in float32 a little more.
        excused = 1e-5 * value if reference.residual(coef, intercept) <= stored * sizes.max() else 0
        excused += single * (1e-7 * value + 1e-10 * reference.objective(0 * coef))
        assert gap <= tol * value + excused + perfect + slack
    # The linear programme is slow, and blind to what cancels to 1e-7.
    can_judge = len(sizes) <= 400 and len(coef.T) <= 60 and not case["collinear"]
    if can_judge and reference.loss in ("logistic", "softmax", "poisson", "tweedie"):
        assert warning or not is_separable(reference)
        # Beyond such a score, a row's loss is lost in rounding.
        assert "no optimum" not in warning or is_separable(reference) or largest_score > 30
    return warning


def check_batch(case):
    """Assert the property of each problem that a short path certifies; return which those are."""
    case = case | {"loss": "squared", "penalised": True, "factors": False}
    reference, single = build(case), case["single"]
    X = reference.X.astype(np.float32 if single else np.float64)
    path = [replace(reference, l1=each * reference.l1, l2=each * reference.l2) for each in (5, 1)]
    problems = [as_problem(each, case["n_threads"], X) for each in path]
    batch = LeastSquaresBatch(
        Prepared(problems[0].design), Settings(tol=case["tol"], single=single)
    )
    penalties = [problem.given_penalty for problem in problems]
    if not (route := batch.route(penalties, is_path=True)):
        return []
    found, certified = batch.solve(route, reference.y[:, None], penalties)
    for one in found.take(certified).one_by_one():
        judge(path[one.numbers[0]], case, one.model, one.gaps[0])
    return list(certified)


@pytest.mark.parametrize("size", ["small", "wide"])
def test_what_a_batch_certifies_is_optimal(size):
    certified = [each for case in cases(size) for each in check_batch(case)]
    print(f"\nOf {len(certified)}: {sum(certified)} certified at once")
    assert np.mean(certified) > 0.5


def assert_few_fall_short(size, changes=lambda case: {}):
    warned = [check(case | changes(case), 200 if size == "wide" else 1000) for case in cases(size)]
    n_separable = sum("no optimum" in warning for warning in warned)
    n_rounded = sum("Storing the model" in warning for warning in warned)
    n_short = sum(map(bool, warned)) - n_separable - n_rounded
    print(f"\nOf {len(warned)}: {n_separable} separable, {n_rounded} rounded, {n_short} short")
    # A weak L1 penalty on wide, badly scaled columns is beyond 200 epochs.
    assert n_short / len(warned) < (0.25 if size == "wide" else 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
def test_optimal_or_warned(size):
    assert_few_fall_short(size)


def on_many_workers(engine, case):
    return {"solver": engine, "workers": (8, 40)[case["seed"] % 2], "dense": False}


@pytest.mark.slow
@pytest.mark.parametrize("size", ["tall", "wide"])
@pytest.mark.parametrize("engine", ENGINES)
def test_each_engine_is_optimal_or_warns_on_8_and_40_workers(engine, size):
    assert_few_fall_short(size, partial(on_many_workers, engine))


def with_log_link(case):
    """Counts from 0 to a million, and exposures over up to thirteen decades."""
    choose = np.random.default_rng(case["seed"]).choice
    return {
        "loss": str(choose(list(POWERS))),
        "exposure_decades": choose([0, 1, 6.5]),
        "signal": choose([1, 3, 10]),
        "log_rate": choose([-3, 0, 5]),
    }


@pytest.mark.slow
@pytest.mark.parametrize("size", SIZES)
def test_optimal_or_warned_under_a_log_link(size):
    assert_few_fall_short(size, with_log_link)


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_each_engine_takes_a_log_link_on_8_and_40_workers(engine):
    assert_few_fall_short("tall", lambda case: with_log_link(case) | on_many_workers(engine, case))


@pytest.mark.slow
def test_optimal_or_warned_with_offsets():
    def with_offsets(case):
        return {"loss": ("logistic", "softmax")[case["seed"] % 2], "exposure_decades": 1}

    assert_few_fall_short("small", with_offsets)


@pytest.mark.parametrize("loss", ["logistic", "softmax", "squared_hinge"])
def test_columns_far_from_zero_meet_tol_without_a_penalty(loss):
    rng = np.random.default_rng(0)
    for _ in range(40):
        X = rng.standard_normal((200, 3))
        scores = X @ rng.standard_normal((3, 3 if loss == "softmax" else 2))
        reference = Reference(X + 1e4, (scores + rng.gumbel(size=scores.shape)).argmax(1), loss)
        result = solve(as_problem(reference), Settings())
        assert result.warning is None
        assert reference.residual(*result.model) <= 1e-4


# Newton's proximal step on the Hessian matrix makes no progress on these.
NEARLY_COLLINEAR = {
    "free columns beside an elastic net": {
        "loss": "squared", "collinear": 8, "factors": True, "l1_ratio": 0.5, "offset": 5,
        "fit_intercept": True, "single": False, "weight_decades": 3, "n_columns": 150,
        "density": 0.3, "seed": 509,
    },
    "offsets in place of an intercept": {
        "loss": "squared_hinge", "collinear": 4, "factors": False, "l1_ratio": 1, "offset": 1000,
        "fit_intercept": False, "single": True, "weight_decades": 0, "n_columns": 40,
        "density": 0.05, "seed": 16777215,
    },
}  # fmt: skip


@pytest.mark.parametrize("name", NEARLY_COLLINEAR)
def test_nearly_collinear_columns_under_l1_meet_tol(name):
    case = NEARLY_COLLINEAR[name] | {"n_rows": 25_000, "decades": 4, "log_alpha": -1, "tol": 1e-4}
    case |= {"penalised": True, "positive": False, "dense": False, "dropped": 0.3, "n_classes": 3}
    assert not check(case | {"correlation": 0, "solver": "auto", "n_threads": 1}, max_iter=100)


def test_a_row_at_its_hinge_does_not_hide_a_weak_direction():
    case = NEARLY_COLLINEAR["offsets in place of an intercept"] | {"seed": 4149471092, "tol": 1e-4}
    case |= {"n_rows": 400, "n_columns": 5, "collinear": 8, "correlation": 3, "decades": 4}
    case |= {"single": False, "weight_decades": 3, "dropped": 0, "dense": True, "n_classes": 6}
    case |= {"log_alpha": 3, "penalised": True, "factors": True, "positive": False}
    assert not check(case | {"solver": "auto", "n_threads": 1})
