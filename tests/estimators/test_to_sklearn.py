"""`to_sklearn`, and the exporters that it is for."""

import pickle
import subprocess
import sys

import m2cgen
import numpy as np
import pandas as pd
import pytest
import sklearn
import skops.io
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import ensemble, linear_model, svm
from sklearn.base import clone, is_classifier
from sklearn.calibration import CalibratedClassifierCV
from sklearn.exceptions import NotFittedError
from sklearn.feature_selection import SelectFromModel
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import sklearn_asaga as ours
from sklearn_asaga import LinearSVC, LogisticRegression, diagnostics, to_sklearn

from .cases import ALL, BOUNDED, NAMESAKES, assert_same_model, for_each, make, small_problem

only_beside_1_9 = pytest.mark.skipif(
    not sklearn.__version__.startswith("1.9."), reason="it imports only beside scikit-learn 1.9"
)


def fitted(cls, n_classes=3, **parameters):
    X, y = small_problem(cls, n_classes)
    return make(cls, **parameters).fit(X, y), X.toarray(), y


def scores(model, X):
    return model.decision_function(X) if is_classifier(model) else model.predict(X)


def assert_same_predictions(found, model, X):
    for method in ("predict", "predict_proba", "decision_function"):
        assert hasattr(found, method) == hasattr(model, method)
        if hasattr(model, method):
            assert_allclose(getattr(found, method)(X), getattr(model, method)(X), atol=1e-13)


@for_each(NAMESAKES)
@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.filterwarnings("error")
def test_each_estimator_becomes_its_namesake(cls, n_classes):
    X, y = small_problem(cls, n_classes)
    X = pd.DataFrame(X.toarray()).add_prefix("x")
    model = make(cls).fit(X, y)
    before = pickle.dumps(model)
    namesake = to_sklearn(model)
    assert type(namesake) is getattr(svm if cls is LinearSVC else linear_model, cls.__name__)
    assert_same_predictions(namesake, model, X)
    assert namesake.score(X, y) == pytest.approx(model.score(X, y))
    assert_array_equal(namesake.feature_names_in_, X.columns)
    assert b"sklearn_asaga" not in pickle.dumps(namesake)
    assert not np.shares_memory(namesake.coef_, model.coef_)
    assert pickle.dumps(model) == before


@pytest.mark.parametrize(
    ("cls", "parameters"),
    [
        *((cls, {"fit_intercept": False}) for cls in ALL),
        (LogisticRegression, {"alpha": 0.25, "solver": "asaga", "n_jobs": 2}),
        (LogisticRegression, {"C": 4, "penalty": "l1", "dual": True, "solver": "liblinear"}),
        (ours.LogisticRegressionCV, {"l1_ratios": [0.5], "use_legacy_attributes": True}),
        (ours.Ridge, {"positive": True, "solver": "svd"}),
    ],
)
@pytest.mark.filterwarnings("error::FutureWarning", "ignore:.*use_legacy_attributes")
def test_the_copy_has_the_parameters_of_the_same_problem(cls, parameters):
    model, X, y = fitted(cls, **parameters, max_iter=10**5)
    assert_same_model(clone(to_sklearn(model)).fit(X, y), model, atol=1e-4)


def nested_models(X, y):
    steps = {"step_size": [0.1, 1.0]}
    members = [("a", LogisticRegression()), ("b", make_pipeline(StandardScaler(), LinearSVC()))]
    return [
        make_pipeline(SelectFromModel(ours.Lasso(0.001)), LinearSVC(loss="hinge")),
        GridSearchCV(Pipeline([("last", LinearSVC())]), {"last": [each for _, each in members]}),
        GridSearchCV(LogisticRegression(), steps, scoring=diagnostics.neg_objective_scorer),
        CalibratedClassifierCV(members[1][1], cv=2),
        CalibratedClassifierCV(FrozenEstimator(LinearSVC().fit(X, y))),
        ensemble.StackingClassifier(members, make(ours.LogisticRegressionCV), cv=2),
        ensemble.BaggingClassifier(OneVsRestClassifier(LogisticRegression()), 2),
        ensemble.GradientBoostingRegressor(init=ours.Ridge(), n_estimators=2),
    ]


def test_nested_models_serve_where_this_package_cannot_be_imported(tmp_path):
    X, y = small_problem(LinearSVC, 3)
    X = X.toarray()
    models = [model.fit(X, y) for model in nested_models(X, y)]
    copies = list(map(to_sklearn, models))
    for copy, model in zip(copies, models):
        assert_same_predictions(copy, model, X)
    (path := tmp_path / "models").write_bytes(pickle.dumps((copies, X, y)))
    script = """if True:
        import pickle, sys
        sys.modules["sklearn_asaga"] = None
        models, X, y = pickle.loads(open(sys.argv[1], "rb").read())
        assert all(model.score(X, y) > 0 for model in models)
        sys.stdout.buffer.write(pickle.dumps([model.predict(X) for model in models]))
    """
    served = subprocess.run([sys.executable, "-c", script, path], capture_output=True)
    assert served.returncode == 0, served.stderr.decode()
    assert_allclose(pickle.loads(served.stdout), [model.predict(X) for model in models])


def test_lambdas_subclasses_and_sparse_coefficients():
    class Plain(LinearSVC):
        pass

    class Shifted(LinearSVC):
        def decision_function(self, X):
            return super().decision_function(X) + 1

    X, y = small_problem(LinearSVC)
    model = make_pipeline(FunctionTransformer(lambda X: 2 * X), Plain()).fit(X, y)
    model[-1].sparsify()
    assert_same_predictions(to_sklearn(model), model, X)
    with pytest.raises(TypeError, match="Shifted has its own decision_function"):
        to_sklearn(Shifted().fit(X, y))


@for_each(ALL)
def test_an_unfitted_model_is_refused(cls):
    for model in (cls(), make_pipeline(StandardScaler(), cls()), GridSearchCV(cls(), {})):
        with pytest.raises(NotFittedError):
            to_sklearn(model)


@for_each([cls for cls in BOUNDED if not cls.__name__.endswith("CV")])
def test_skops_needs_no_further_trust(cls):
    model, X, _ = fitted(cls)
    assert_same_predictions(skops.io.loads(skops.io.dumps(to_sklearn(model))), model, X)


@for_each(BOUNDED)
def test_m2cgen(cls):
    (model, X, _), names = fitted(cls), {}
    exec(m2cgen.export_to_python(to_sklearn(model)), names)
    assert_allclose([names["score"](row) for row in X], scores(model, X), atol=1e-12)


@only_beside_1_9
@for_each(ALL)
def test_skl2onnx(cls):
    import onnxruntime
    from skl2onnx import to_onnx

    X, y = small_problem(cls, 3)
    X = X.toarray().astype(np.float32)
    model = make_pipeline(StandardScaler(), make(cls, tol=1e-4)).fit(X, y)
    if cls is LinearSVC:  # skl2onnx refuses even scikit-learn's own at the end of a pipeline
        model = model[-1]
    options = {"zipmap": False} if "Logistic" in cls.__name__ else None
    graph = to_onnx(to_sklearn(model), X[:1], options=options).SerializeToString()
    found = onnxruntime.InferenceSession(graph).run(None, {"X": X})[-1]
    expected = model.predict_proba(X) if options else scores(model, X)
    assert_allclose(found.squeeze(), expected, atol=1e-5)


@only_beside_1_9
@for_each(BOUNDED)
def test_eli5(cls):
    import eli5

    # eli5 cannot read the vector that scikit-learn's ridge classifiers have for two classes.
    model, _, _ = fitted(cls, 3 if "RidgeClassifier" in cls.__name__ else 2)
    weights = eli5.explain_weights(to_sklearn(model)).targets[0].feature_weights
    assert weights.pos[0].weight == np.c_[np.atleast_2d(model.coef_), model.intercept_][0].max()
