import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import sklearn_asaga as ours

from .cases import assert_same_model, for_each, make, residual, small_problem

warm_starters = for_each([ours.LogisticRegression, ours.Lasso, ours.ElasticNet])


@warm_starters
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("tol", [1e-4, 1e-10])
def test_on_the_same_data_it_takes_at_most_two_epochs(cls, n_classes, tol):
    X, y = small_problem(cls, n_classes)
    if n_classes == 3 and cls is not ours.LogisticRegression:
        y = np.column_stack([y, -y, y**2])
    model = make(cls, warm_start=True, tol=tol).fit(X, y)
    assert np.max(model.fit(X, y).n_iter_) <= 2


@warm_starters
def test_on_more_rows_it_reaches_the_optimum_and_spares_the_old_coefficients(cls):
    X, y = small_problem(cls, n_classes=3)
    model = make(cls, warm_start=True).fit(X[:100], y[:100])
    held, copy = model.coef_, model.coef_.copy()
    assert residual(model.fit(X, y), X, y) < 1e-8
    assert_array_equal(held, copy)


@warm_starters
def test_it_starts_from_the_previous_model_only_when_asked(cls):
    X, y = small_problem(cls)
    one_epoch = {"tol": 0, "max_iter": 1, "solver": "asaga", "variant": "paper"}
    cold = make(cls, **one_epoch).fit(X, y)
    assert_same_model(make(cls).fit(X, y).set_params(**one_epoch).fit(X, y), cold, atol=0)
    warm = make(cls).fit(X, y).set_params(warm_start=True, **one_epoch).fit(X, y)
    reference = make(cls).fit(X, y).coef_
    assert np.linalg.norm(warm.coef_ - reference) < np.linalg.norm(cold.coef_ - reference) / 2


@warm_starters
def test_an_emptied_column_and_a_dropped_intercept_go_to_zero(cls):
    X, y = small_problem(cls)
    model = make(cls, warm_start=True).fit(X, y)
    column = np.abs(model.coef_).argmax()
    X.data[X.indices == column] = 0
    X.eliminate_zeros()
    model.set_params(fit_intercept=False).fit(X, y)
    assert model.coef_[..., column] == 0 and model.intercept_ == 0
    assert residual(model, X, y) < 1e-8


@warm_starters
def test_other_columns_are_refused(cls):
    X, y = small_problem(cls)
    frame = pd.DataFrame(X.toarray()).add_prefix("x")
    model = make(cls, warm_start=True).fit(frame, y)
    for other in (X[:, 1:], frame.iloc[:, ::-1]):
        with pytest.raises(ValueError, match="warm_start=True needs the same columns"):
            model.fit(other, y)


def test_other_classes_or_targets_are_refused():
    X, y = small_problem(ours.LogisticRegression)
    with pytest.raises(ValueError, match="same classes"):
        ours.LogisticRegression(warm_start=True).fit(X, y).fit(X, y + 1)
    with pytest.raises(ValueError, match="same columns and targets"):
        ours.Lasso(warm_start=True).fit(X, y).fit(X, np.column_stack([y, y]))


def test_after_sparsify():
    X, y = small_problem(ours.LogisticRegression)
    model = make(ours.LogisticRegression, l1_ratio=1, warm_start=True).fit(X, y).sparsify()
    assert model.fit(X, y).n_iter_ <= 2
