import numpy as np
import pytest
from scipy import sparse

from sklearn_asaga import Lasso, LinearSVC, LogisticRegression, Ridge
from sklearn_asaga.diagnostics import problem_constants


@pytest.mark.parametrize("fit_intercept", [False, True])
@pytest.mark.parametrize("dense", [False, True])
def test_constants_follow_their_definitions(data, fit_intercept, dense):
    X, y = data
    X = X.toarray() * np.linspace(0.5, 3, len(y))[:, None]
    X[:1500, 0] = 0.3  # so frequent that the tuned solvers would centre it
    n, used = len(y), X != 0
    model = LogisticRegression(alpha=2.0, fit_intercept=fit_intercept)
    found = problem_constants(model, X if dense else sparse.csr_array(X), y)

    smoothness = ((X**2).sum(axis=1).max() + fit_intercept) / 4 + 2 / n
    assert (found.n_samples, found.n_features) == X.shape
    assert found.density == pytest.approx(1 if dense else used.mean())
    assert found.smoothness == pytest.approx(smoothness)
    assert found.kappa == pytest.approx(smoothness * n / 2)
    assert found.delta == pytest.approx(1 if dense or fit_intercept else used.mean(axis=0).max())


def test_theorem_on_a_problem_worked_by_hand():
    # Unit rows, each column in a quarter of them; lambda = 1/4, so L = 1/2 and kappa = 2.
    X, y = sparse.csr_array(np.tile(np.eye(4), (25, 1))), np.arange(100) % 2
    model = LogisticRegression(alpha=25.0, fit_intercept=False)
    found = problem_constants(model, X, y, overlap=6)
    assert (found.smoothness, found.kappa, found.delta) == (0.5, 2, 0.25)
    assert found.step_size == pytest.approx(1 / (32 * 4 * np.sqrt(1 + 2 / 16)))
    assert found.max_overlap == found.linear_speedup_overlap == 10
    assert np.isnan(problem_constants(model, X, y, overlap=10).step_size)
    assert problem_constants(model.set_params(alpha=0.25), X, y).linear_speedup_overlap == 2


@pytest.mark.parametrize(
    ("model", "smoothness", "convexity"),
    [
        (Ridge(alpha=3.0), 1 + 3 / 2000, 3 / 2000),
        (LinearSVC(C=0.5), 2 + 2 / 2000, 2 / 2000),
        (Lasso(), 1, 0),
        (Ridge(penalty_factor=np.arange(500) % 3), 1 + 2 / 2000, 0),
    ],
)
def test_each_loss_and_penalty(data, model, smoothness, convexity):
    found = problem_constants(model.set_params(fit_intercept=False), *data)
    assert found.smoothness == pytest.approx(smoothness)
    assert found.strong_convexity == pytest.approx(convexity)
    assert np.isinf(found.kappa) == (convexity == 0)


def test_smoothness_is_the_unit_of_step_size():
    # One row, one published step from zero: w = (a / L) y x.
    X, y = np.array([[3.0, 4.0]]), np.array([1.0])
    model = Ridge(fit_intercept=False, solver="asaga", variant="paper", step_size=0.5)
    smoothness = problem_constants(model, X, y).smoothness
    model.set_params(tol=0, max_iter=1).fit(X, y)
    np.testing.assert_allclose(model.coef_, 0.5 / smoothness * X[0])


def test_weights_scale_rows_and_zero_drops_them(data):
    weights = np.resize([0.0, 1.0, 3.0, 2.0], 2000)
    model = LogisticRegression(fit_intercept=False)
    found = problem_constants(model, *data, sample_weight=weights)
    assert found.n_samples == 1500
    assert found.smoothness == pytest.approx(1.5 / 4 + 1 / weights.sum())


def test_default_overlap_is_the_other_threads(data):
    assert problem_constants(LogisticRegression(n_jobs=3), *data).overlap == 2
