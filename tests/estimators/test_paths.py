"""`lasso_path` and `enet_path`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

import sklearn_asaga as ours
from tests.reference import Reference, matrix_b, regression_target

from .cases import small_problem, some_weights

SHAPES = {"tall": (200, 20, 5), "wide": (30, 300, 100), "wide and sparse": (300, 3000, 10)}


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("arguments", [{"l1_ratio": 1}, {"l1_ratio": 0.3, "positive": True}])
def test_each_point_is_scikit_learns_to_within_its_gap(shape, arguments):
    X, _ = matrix_b(*SHAPES[shape])
    X, y = X if "sparse" in shape else X.toarray(), regression_target(X) + 1
    arguments = arguments | {"alphas": 6, "eps": 0.05}
    alphas, coefs, gaps, epochs = ours.enet_path(X, y, return_n_iter=True, **arguments)
    expected = linear_model.enet_path(X, y, tol=1e-12, max_iter=10**5, **arguments)
    assert_allclose(alphas, expected[0])
    assert coefs.shape == expected[1].shape and len(epochs) == 6
    for alpha, coef, gap, best in zip(alphas, coefs.T, gaps, expected[1].T):
        l1, l2 = len(y) * alpha * np.array([arguments["l1_ratio"], 1 - arguments["l1_ratio"]])
        reference = Reference(X, y, "squared", l1=l1, l2=l2, fit_intercept=False)
        value, lowest = (reference.objective(each, 0.0) / len(y) for each in (coef, best))
        assert value * (1 - 1e-13) - lowest <= gap <= 1e-4 * value
    assert coefs.min() >= 0 or "positive" not in arguments


@pytest.mark.parametrize("solver", ["auto", "asaga"])
def test_weights_factors_and_a_start_give_the_estimators_model(solver):
    X, y = small_problem(ours.Lasso)
    weights, start = some_weights(), np.ones(20)
    start.flags.writeable = False
    shared = {"penalty_factor": np.linspace(0.5, 2, 20), "tol": 1e-12, "solver": solver}
    alphas, coefs, _ = ours.lasso_path(
        X, y, alphas=[0.001, 0.01], sample_weight=weights, coef_init=start, **shared
    )
    assert_array_equal(alphas, [0.01, 0.001])
    for alpha, coef in zip(alphas, coefs.T):
        model = ours.Lasso(alpha, fit_intercept=False, **shared).fit(X, y, weights)
        assert_allclose(coef, model.coef_, atol=1e-8)


@pytest.mark.parametrize("name", ["Lasso", "ElasticNet", "LassoCV", "ElasticNetCV"])
@pytest.mark.parametrize("n_targets", [0, 1, 2])
def test_the_classes_path_is_the_namesakes(name, n_targets):
    X, y = small_problem(ours.Lasso)
    X, y = X.toarray(), np.column_stack([y, y**2][:n_targets]) if n_targets else y
    found, expected = (
        getattr(module, name).path(X, y, alphas=4, tol=1e-12) for module in (ours, linear_model)
    )
    assert found[1].shape == expected[1].shape
    assert_allclose(found[1], expected[1], atol=1e-8)


def test_float32_and_the_older_count():
    X, y = small_problem(ours.Lasso)
    _, coefs, _ = ours.lasso_path(X.astype(np.float32), y, n_alphas=7, alphas=None)
    assert (coefs.dtype, coefs.shape) == (np.float32, (20, 7))


@pytest.mark.parametrize(
    "bad",
    [{"alphas": [-1]}, {"eps": 0}, {"coef_init": [1]}, {"fit_intercept": True}, {"n_alphas": 0}],
    ids=str,
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ours.enet_path(*small_problem(ours.Lasso), **bad)


def test_unfinished_fits_warn_once_at_the_callers_line():
    with pytest.warns(ConvergenceWarning, match="of the 5 fits") as caught:
        ours.lasso_path(*small_problem(ours.Lasso), alphas=5, variant="paper", max_iter=1)
    assert [warning.filename for warning in caught] == [__file__]
