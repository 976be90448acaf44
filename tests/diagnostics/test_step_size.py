import warnings

import numpy as np
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import MaxAbsScaler

from sklearn_asaga import ElasticNet, LassoCV, LinearSVC, LogisticRegression, Ridge
from sklearn_asaga.diagnostics import best_step_size, neg_objective_scorer, step_size_grid
from tests.reference import Reference, matrix_b, regression_target


def search(data, grid, model=None, **options):
    rows = np.arange(len(data[1]))
    model = model or short_fit()
    options = {"scoring": neg_objective_scorer, "cv": [(rows, rows)]} | options
    return GridSearchCV(model, grid, error_score="raise", **options).fit(*data)


def short_fit():
    return LogisticRegression(solver="asaga", variant="paper", tol=0, max_iter=5, random_state=0)


def test_grids():
    np.testing.assert_allclose(step_size_grid()["step_size"], np.linspace(0.1, 10, 10))
    assert step_size_grid(0.01, 1, 3, log=True, prefix="m__") == {"m__step_size": [0.01, 0.1, 1]}
    for arguments in [(0, 1), (2, 1), (1, np.inf), (1, 2, 0)]:
        with pytest.raises(ValueError, match="must be"):
            step_size_grid(*arguments)


@pytest.mark.parametrize("n_classes", [2, 3])
def test_scorer_with_both_kinds_of_weight(n_classes):
    X, y = matrix_b(300, 40, n_classes=n_classes)
    weights = np.linspace(0, 2, 300)
    model = LogisticRegression(C=0.5, l1_ratio=0.25, class_weight={1: 3.0}).fit(X, y, weights)
    total = weights * np.where(y == 1, 3, 1)
    loss = "logistic" if n_classes == 2 else "softmax"
    summed = Reference(X, y, loss, 0.5, 1.5, total).objective(model.coef_, model.intercept_)
    for _ in range(2):
        assert neg_objective_scorer(model, X, y, weights) == pytest.approx(-summed / total.sum())
        model.sparsify()


def test_scorer_sums_over_targets():
    X, y = matrix_b(300, 40, n_classes=3)
    model = LinearSVC(C=0.5).fit(X, y)
    summed = sum(
        Reference(X, y == k, "squared_hinge", l2=2.0).objective(model.coef_[k], model.intercept_[k])
        for k in range(3)
    )
    assert neg_objective_scorer(model, X, y) == pytest.approx(-summed / 300)


@pytest.mark.parametrize(
    ("model", "l1", "l2"),
    [
        (Ridge(alpha=3.0, fit_intercept=False), 0, 3),
        (ElasticNet(alpha=0.01), 1.5, 1.5),
        (LassoCV(alphas=[0.01]), 3, 0),
    ],
)
def test_scorer_of_regressors(model, l1, l2):
    X, _ = matrix_b(300, 40)
    y = regression_target(X)
    model.fit(X, y)
    summed = Reference(X, y, "squared", l1, l2).objective(model.coef_, model.intercept_)
    assert neg_objective_scorer(model, X, y) == pytest.approx(-summed / 300)


def test_scorer_refuses_other_data():
    X, y = matrix_b(300, 40, n_classes=3)
    with pytest.raises(NotFittedError):
        neg_objective_scorer(LogisticRegression(), X, y)
    model = LogisticRegression().fit(X, y)
    with pytest.raises(ValueError, match="has the classes"):
        neg_objective_scorer(model, X, y + 1)
    with pytest.raises(ValueError, match="features"):
        neg_objective_scorer(model, X[:, :5], y)
    with pytest.raises(ValueError, match="2 target"):
        neg_objective_scorer(Ridge().fit(X, y), X, np.column_stack([y, y]))
    assert model.classes_.tolist() == [0, 1, 2]


def test_search_in_a_pipeline_finds_the_lowest_objective(data):
    grid = step_size_grid(0.01, 10, 7, log=True, prefix="logisticregression__")
    with warnings.catch_warnings(action="error", category=UserWarning):
        best = best_step_size(search(data, grid, make_pipeline(MaxAbsScaler(), short_fit())))
    X, y = MaxAbsScaler().fit_transform(data[0]), data[1]

    def objective(step):
        model = short_fit().set_params(step_size=step).fit(X, y)
        return Reference(X, y, l2=1.0).objective(model.coef_, model.intercept_)

    assert best == min(*grid.values(), key=objective)


@pytest.mark.parametrize(
    ("steps", "best", "advice"),
    [([0.001, 0.002, 0.01], 0.01, "upwards"), (["auto", 5.0, 10.0], 5.0, "downwards")],
)
def test_edge_of_the_grid_warns(data, steps, best, advice):
    with pytest.warns(UserWarning, match=f"edge of the grid.*{advice}"):
        assert best_step_size(search(data, {"step_size": steps})) == best


def test_scores_that_cannot_tell_steps_apart_warn(data):
    fitted = search(data, step_size_grid(0.1, 0.3, 3), scoring=lambda *arguments: 0.9)
    with pytest.warns(UserWarning, match="same score"):
        best_step_size(fitted)


def test_search_with_several_scores(data):
    scoring = {"accuracy": "accuracy", "objective": neg_objective_scorer}
    grid = {"step_size": [0.001, 0.2, 10.0]}
    assert best_step_size(search(data, grid, scoring=scoring, refit="objective")) == 0.2
    with pytest.raises(ValueError, match="several scores"):
        best_step_size(search(data, grid, scoring=scoring, refit=False))


def test_search_without_steps_is_refused(data):
    with pytest.raises(ValueError, match="numeric step_size"):
        best_step_size(search(data, {"max_iter": [1]}))
