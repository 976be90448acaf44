"""`RidgeClassifier` gives the model of scikit-learn's, for classes and for labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model

from sklearn_asaga import RidgeClassifier, to_sklearn

from .cases import assert_same_model, small_problem, some_weights

pytestmark = pytest.mark.filterwarnings("error")

X, CLASSES = small_problem(RidgeClassifier, 4)
LABELS = np.column_stack([CLASSES < 2, CLASSES % 2, CLASSES == 3, 0 * CLASSES]).astype(int)
TARGETS = {
    "one class": np.full(len(CLASSES), "spam"),
    "two classes": np.where(CLASSES < 1, "spam", "ham"),
    "four classes": 3 * CLASSES,
    "two labels": LABELS[:, :2],
    "labels": LABELS,
    "sparse labels": sparse.csr_array(LABELS),
    "frame of labels": pd.DataFrame(LABELS.astype(float)),
}


def assert_same_predictions(model, expected):
    ours, theirs = model.predict(X), expected.predict(X)
    assert type(ours) is type(theirs) and ours.dtype == theirs.dtype
    assert_array_equal(
        *(each.toarray() if sparse.issparse(each) else each for each in (ours, theirs))
    )
    assert_allclose(model.decision_function(X), expected.decision_function(X), atol=1e-6)


@pytest.mark.parametrize("dense", [False, True], ids=["csr", "dense"])
@pytest.mark.parametrize("target", TARGETS)
@pytest.mark.parametrize("class_weight", [None, "balanced"])
def test_scikit_learns_model(dense, target, class_weight):
    y, weights = TARGETS[target], some_weights()
    model = RidgeClassifier(2.0, class_weight=class_weight, tol=1e-12)
    model.fit(X.toarray() if dense else X, y, weights)
    expected = linear_model.RidgeClassifier(2.0, class_weight=class_weight)
    expected.fit(X.toarray(), y, weights)
    assert_same_model(model, expected)
    assert_array_equal(model.classes_, expected.classes_)
    assert_same_predictions(model, expected)
    assert_same_predictions(to_sklearn(model), expected)
    assert model.score(X, y) == expected.score(X, y)
    assert not dense or model.solver_ == "direct"


@pytest.mark.parametrize(
    "parameters",
    [
        {"alpha": [1.0, 5.0, 0.1, 30.0]},
        {"fit_intercept": False},
        {"positive": True, "tol": 1e-14},
        {"class_weight": {2: 4.0}},
    ],
    ids=lambda parameters: next(iter(parameters)),
)
def test_parameters(parameters):
    model = RidgeClassifier(**{"tol": 1e-12} | parameters).fit(X, CLASSES)
    expected = linear_model.RidgeClassifier(**parameters).fit(X.toarray(), CLASSES)
    assert_same_model(model, expected, atol=1e-6)


def test_a_fit_to_classes_forgets_the_labels():
    model = RidgeClassifier().fit(X, LABELS).fit(X, CLASSES)
    assert model.predict(X).shape == CLASSES.shape


@pytest.mark.parametrize(
    ("parameters", "y", "cause"),
    [
        ({"alpha": [1, 2]}, CLASSES, "alpha has 2 values"),
        ({"class_weight": {1: 2.0}}, LABELS, "None or 'balanced'"),
        ({"class_weight": "balanced"}, np.tile(np.eye(len(CLASSES), 1), 2000), "out of range"),
    ],
)
def test_refusals(parameters, y, cause):
    with pytest.raises(ValueError, match=cause):
        RidgeClassifier(**parameters).fit(X, y)
