"""`LogisticRegressionCV(use_legacy_attributes=True)`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model
from sklearn.base import clone

from sklearn_asaga import LogisticRegressionCV, diagnostics

from .cases import small_problem

SHARED = {"Cs": [0.3, 1, 3], "cv": 2, "scoring": "neg_log_loss", "tol": 1e-9, "max_iter": 10**4}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("ratios", [{}, {"l1_ratios": (0.0,)}, {"l1_ratios": [0, 0.5]}], ids=str)
def test_the_layout_is_that_of_the_installed_scikit_learn(ratios, n_classes):
    X, y = small_problem(LogisticRegressionCV, n_classes)
    y = np.array(["a", "b", "c"])[y]
    parameters = SHARED | ratios | {"use_legacy_attributes": True, "random_state": 0}
    expected = linear_model.LogisticRegressionCV(solver="saga", **parameters).fit(X, y)
    sent = pickle.loads(pickle.dumps(clone(LogisticRegressionCV(**parameters))))
    model = clone(sent).fit(X, y)
    for name in ("scores_", "coefs_paths_"):
        found, wanted = getattr(model, name), getattr(expected, name)
        assert list(found) == list(wanted)
        for label in wanted:
            assert found[label].shape == wanted[label].shape
            assert_allclose(found[label], wanted[label], atol=1e-5)
    assert model.n_iter_.shape == expected.n_iter_.shape
    assert_allclose(model.C_, expected.C_)
    assert model.C_.shape == model.l1_ratio_.shape == expected.C_.shape

    plain = clone(model).set_params(use_legacy_attributes=False).fit(X, y)
    paths = [diagnostics.regularization_path(each, X, y) for each in (model, plain)]
    assert_array_equal(paths[0].scores, paths[1].scores)
    assert paths[0].alpha == paths[1].alpha
