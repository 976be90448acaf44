"""What the constructor's parameters mean, and which values are refused."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV

import sklearn_asaga as ours
from tests.core import EXACT_SOLVERS, in_each_variant

from .cases import (
    ALL,
    BOUNDED,
    N_FEATURES,
    SINGLE_FITS,
    assert_same_model,
    for_each,
    make,
    residual,
    small_problem,
)

OUT_OF_RANGE = {
    "alpha": [-1, np.nan, np.inf, "1", None, [[1.0]]],
    "alpha_per_target": ["yes"],
    "alphas": [0, 0.5, [], [1, -1], [np.nan], [[1]], "abc"],
    "C": [0, -1, np.nan, "1"],
    "categorical_features": ["town", 3, {"town": True}, [0.5], ["town"], [N_FEATURES]],
    "class_weight": ["even", [1, 2], {0: -1, 1: 1}, {0: np.nan}, {"unknown": 2}],
    "copy_X": ["no"],
    "Cs": [0, [0.0], []],
    "cv": ["five", [], [([0, 1000], [2])], [(range(100), [])]],
    "dual": ["yes"],
    "epoch_size": [0, 1.5],
    "eps": [0, -1],
    "exposure_column": [1.5, [0], "years", N_FEATURES],
    "forgetting": [-0.1, 1, None],
    "handle_missing": ["mean", None],
    "handle_unknown": ["warn", None],
    "interactions": ["ab", (0, 1), [(0,)], [(0, N_FEATURES)], [("a", "b")], [(0, 1), (1, 0)]],
    "offset_column": [1.5, True, "years", N_FEATURES],
    "standardize": ["yes", None],
    "fit_intercept": ["yes", None],
    "gcv_mode": ["qr"],
    "intercept_scaling": [0],
    "l1_ratio": [-0.1, 1.1, np.nan, [2]],
    "l1_ratios": [[], [1.1], 0.5],
    "link": ["logit", None],
    "loss": ["log"],
    "max_iter": [-1, 2.5],
    "multi_class": ["ovo"],
    "n_jobs": [0, 1.5],
    "penalty": ["l3", 1],
    "penalty_factor": [1.0, [1, 2], [-1] * N_FEATURES, [np.inf] * N_FEATURES],
    "positive": ["yes"],
    "power": [np.nan, np.inf, "1", None],
    "precompute": ["yes", [1.0]],
    "random_state": [-1, 2**32, "seed"],
    "refit": ["yes"],
    "scoring": ["goodness", 3],
    "selection": ["greedy"],
    "solver": ["sgd", None],
    "step_size": [0, -1, np.inf, None, "big"],
    "store_cv_results": ["yes"],
    "tol": [-1, np.nan],
    "use_legacy_attributes": ["yes"],
    "variant": ["fast"],
    "verbose": [-1, "yes"],
    "warm_start": ["yes"],
}
ONLY_HOW = {
    "dual": [True, False, "auto"],
    "intercept_scaling": [10],
    "precompute": [True, False, "auto", np.eye(N_FEATURES)],
    "solver": ["lbfgs", "liblinear", "newton-cholesky", "cholesky", "svd"],
}


@for_each(ALL)
def test_every_parameter_refuses_bad_values_by_name(cls):
    X, y = small_problem(cls)
    for name in cls().get_params():
        for value in OUT_OF_RANGE[name]:
            if (name, value) == ("alphas", 0.5) and "Ridge" in cls.__name__:
                value = -0.5  # there a number is the one strength to try, and not a count
            with pytest.raises(ValueError, match=name):
                cls(**{name: value}).fit(X, y)


@for_each(ALL)
@pytest.mark.filterwarnings("error")
def test_what_only_says_how_to_solve_is_accepted_in_silence(cls):
    X, y = small_problem(cls)
    expected = make(cls).fit(X, y)
    for name in ONLY_HOW.keys() & expected.get_params():
        for value in ONLY_HOW[name]:
            assert_same_model(make(cls, **{name: value}).fit(X, y), expected, atol=0)
    if issubclass(cls, ours.ElasticNet):
        assert_same_model(make(cls).fit(X, y, None, False), expected, atol=0)
        assert_same_model(make(cls).fit(X, y, check_input=False), expected, atol=0)


@for_each([ours.LogisticRegression, ours.LogisticRegressionCV])
def test_multi_class_of_older_code(cls):
    for n_classes, spellings in [(2, ["ovr"]), (3, ["auto", "multinomial"])]:
        X, y = small_problem(cls, n_classes)
        for spelling in spellings:
            model = make(cls, multi_class=spelling).fit(X, y)
            assert_same_model(model, make(cls).fit(X, y), atol=0)
    with pytest.raises(ValueError, match="OneVsRestClassifier"):
        cls(multi_class="ovr").fit(X, y)


@pytest.mark.parametrize(
    ("older", "newer"),
    [
        ({"C": 4}, {"alpha": 0.25}),
        ({"C": np.inf}, {"alpha": 0}),
        ({"penalty": None}, {"alpha": 0}),
        ({"penalty": "l1"}, {"l1_ratio": 1}),
        ({"penalty": "l1", "l1_ratio": 1}, {"l1_ratio": 1}),
        ({"penalty": "l2", "l1_ratio": None}, {}),
        ({"penalty": "l2", "l1_ratio": 0.5}, {}),
        ({"penalty": "l1", "l1_ratio": 0.5}, {"l1_ratio": 1}),
        ({"penalty": None, "l1_ratio": 1}, {"alpha": 0}),
        ({"penalty": "elasticnet", "l1_ratio": 0.3}, {"l1_ratio": 0.3}),
    ],
)
@pytest.mark.filterwarnings("error")
def test_older_spellings(older, newer):
    X, y = small_problem(ours.LogisticRegression)
    models = [make(ours.LogisticRegression, **each).fit(X, y) for each in (older, newer)]
    assert_same_model(*models, atol=0)
    assert residual(models[1], X, y) < 1e-8


@pytest.mark.parametrize("alias", ["saga", "sag"])
def test_saga_takes_an_engines_steps_but_may_hand_over_to_newton(alias):
    X, y = small_problem(ours.LogisticRegression)
    X = 30 * X  # a weak penalty, and so many epochs
    first_epochs = [
        make(ours.LogisticRegression, solver=solver, tol=0, max_iter=8).fit(X, y)
        for solver in (alias, "sync-saga")
    ]
    assert_same_model(*first_epochs, atol=0)
    for solver, ran in [(alias, "newton"), ("sync-saga", "sync-saga")]:
        model = make(ours.LogisticRegression, solver=solver).fit(X, y)
        assert model.solver_ == ran
        assert residual(model, X, y) < 1e-8


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ours.LogisticRegression(alpha=2, C=2), "not both"),
        (ours.LogisticRegression(penalty="elasticnet", l1_ratio=None), "needs a value"),
        (ours.LogisticRegression(C=1e-320), "overflows"),
        (ours.LogisticRegressionCV(alphas=[1], Cs=[1]), "not both"),
        (ours.Ridge(alpha=[1, 2]), "1 target.*penalty_factor"),
        (ours.ElasticNetCV(l1_ratio=0), "no automatic grid"),
    ],
    ids=str,
)
def test_contradictions(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*small_problem(type(model)))


def test_no_penalty_warns_that_it_ignores_the_strength():
    X, y = small_problem(ours.LogisticRegression)
    with pytest.warns(UserWarning, match="ignored"):
        model = make(ours.LogisticRegression, penalty=None, C=0.1).fit(X, y)
    assert_same_model(model, make(ours.LogisticRegression, alpha=0).fit(X, y), atol=0)


@for_each(BOUNDED)
@in_each_variant(EXACT_SOLVERS)
def test_solver_and_variant(cls, solver, variant):
    X, y = small_problem(cls)
    model = make(cls, solver=solver, variant=variant, tol=1e-9).fit(X, y)
    assert model.solver_ == solver
    assert residual(model, X, y) < 1e-8


@for_each([cls for cls in SINGLE_FITS if cls in BOUNDED])
def test_settings_reach_the_solver(cls):
    X, y = small_problem(cls)
    fixed = {"solver": "kromagnon", "step_size": 0.125, "tol": 0, "max_iter": 6}
    model = make(cls, **fixed).fit(X, y)
    assert model.step_size_ == 0.125
    assert np.all(model.n_iter_ == 6)
    assert_array_equal(make(cls, **fixed).fit(X, y).coef_, model.coef_)
    for change in [
        {"random_state": 1},
        {"random_state": np.random.RandomState(0)},
        {"epoch_size": 50},
        {"variant": "paper"},
        {"solver": "hogwild"},
    ]:
        assert not np.array_equal(make(cls, **fixed | change).fit(X, y).coef_, model.coef_), change


@for_each(BOUNDED)
def test_ending_short_of_tol_warns_at_the_callers_line(cls):
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        make(cls, max_iter=1, variant="paper").fit(*small_problem(cls))
    assert {warning.filename for warning in caught} == {__file__}
    assert len(caught) == (1 if cls in SINGLE_FITS else 2)  # one for all folds, one for the refit


@for_each(BOUNDED)
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_step_far_too_large_warns_and_stays_finite(cls, dtype):
    X, y = small_problem(cls)
    model = make(cls, solver="asaga", variant="paper", step_size=1e8, max_iter=30)
    with pytest.warns(ConvergenceWarning, match="step_size"):
        model.fit(X.astype(dtype), y)
    assert np.isfinite(model.coef_).all() and np.isfinite(model.intercept_).all()


@for_each([cls for cls in SINGLE_FITS if cls in BOUNDED])
def test_a_grid_search_goes_on_past_a_step_far_too_large(cls):
    model = make(cls, solver="asaga", variant="paper", tol=1e-4, max_iter=200)
    search = GridSearchCV(model, {"step_size": [1e8, 0.3]}, cv=2, error_score="raise")
    with pytest.warns(ConvergenceWarning, match="step_size"):
        search.fit(*small_problem(cls))
    assert search.best_params_ == {"step_size": 0.3}


def test_a_subclass_may_add_parameters():
    class Named(ours.Ridge):
        def __init__(self, alpha=1.0, name=None):
            super().__init__(alpha, random_state=0)
            self.name = name

    X, y = small_problem(ours.Ridge)
    assert_same_model(Named(name="x").fit(X, y), ours.Ridge(random_state=0).fit(X, y), atol=0)
