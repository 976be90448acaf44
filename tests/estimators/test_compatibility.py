"""What is public stays public, and old pickles keep working."""

import inspect
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import BaseEstimator, clone

import sklearn_asaga
from sklearn_asaga._estimators.core import base
from tests import pickles

from .cases import ALL, CLIPPED, WITH_LOG_LINK, for_each, make, small_problem

COLUMNS = (
    "categorical_features='auto', handle_missing='error', handle_unknown='ignore', "
    "standardize=False, interactions=None, offset_column=None, exposure_column=None"
)
SOLVER = (
    f"{COLUMNS}, penalty_factor=None, solver='auto', variant='tuned', "
    "step_size='auto', epoch_size=None, tol=0.0001, max_iter=1000, n_jobs=None, "
    "random_state=None, verbose=0"
)
STREAMING = f"forgetting=0.0, {SOLVER}"
TWEEDIE = f"alpha=1.0, l1_ratio=0.0, fit_intercept=True, warm_start=False, {STREAMING}"
SGD = (
    "penalty='l2', alpha=0.0001, l1_ratio=0.15, epsilon=0.1, fit_intercept=True, "
    f"warm_start=False, {STREAMING}"
)
STEERING = (
    "shuffle=True, eta0=0.01, early_stopping=False, validation_fraction=0.1, n_iter_no_change=5, "
    "average=False"
)
SIGNATURES = {
    "LogisticRegression": "penalty='auto', *, alpha=1.0, C=None, l1_ratio=0.0, fit_intercept=True, "
    f"class_weight=None, warm_start=False, {STREAMING}, dual=False, intercept_scaling=1, "
    "multi_class='auto'",
    "LogisticRegressionCV": "*, alphas=10, Cs=None, l1_ratios=(0.0,), penalty='auto', cv=None, "
    f"scoring=None, refit=True, fit_intercept=True, class_weight=None, {SOLVER}, dual=False, "
    "intercept_scaling=1, multi_class='auto', use_legacy_attributes=False",
    "LinearSVC": "penalty='l2', loss='squared_hinge', *, C=1.0, fit_intercept=True, "
    f"class_weight=None, warm_start=False, {STREAMING}, dual='auto', intercept_scaling=1, "
    "multi_class='ovr'",
    "LinearSVR": "*, epsilon=0.0, C=1.0, loss='epsilon_insensitive', penalty='l2', "
    f"fit_intercept=True, warm_start=False, {SOLVER}, dual='auto', intercept_scaling=1.0",
    "QuantileRegressor": "*, quantile=0.5, alpha=1.0, l1_ratio=1.0, fit_intercept=True, "
    f"warm_start=False, {SOLVER}, solver_options=None",
    "HuberRegressor": "*, epsilon=1.35, alpha=0.0001, l1_ratio=0.0, fit_intercept=True, "
    f"warm_start=False, {SOLVER}",
    "SGDClassifier": f"loss='hinge', *, class_weight=None, {SGD}, learning_rate='optimal', "
    f"power_t=0.5, {STEERING}",
    "SGDRegressor": f"loss='squared_error', *, {SGD}, learning_rate='invscaling', power_t=0.25, "
    f"{STEERING}",
    "Ridge": f"alpha=1.0, *, fit_intercept=True, positive=False, {STREAMING}, copy_X=True",
    "RidgeClassifier": "alpha=1.0, *, fit_intercept=True, class_weight=None, positive=False, "
    f"{STREAMING}, copy_X=True",
    "RidgeCV": "alphas=(0.1, 1.0, 10.0), *, alpha_per_target=False, fit_intercept=True, "
    f"scoring=None, cv=None, store_cv_results=False, {SOLVER}, gcv_mode=None",
    "RidgeClassifierCV": "alphas=(0.1, 1.0, 10.0), *, class_weight=None, fit_intercept=True, "
    f"scoring=None, cv=None, store_cv_results=False, {SOLVER}",
    "LinearRegression": "*, fit_intercept=True, positive=False, tol=1e-06, "
    f"forgetting=0.0, {COLUMNS}, solver='auto', variant='tuned', step_size='auto', "
    "epoch_size=None, max_iter=1000, n_jobs=None, random_state=None, verbose=0, copy_X=True",
    "Lasso": f"alpha=1.0, *, fit_intercept=True, positive=False, warm_start=False, {SOLVER}, "
    "copy_X=True, precompute=False, selection='cyclic'",
    "ElasticNet": "alpha=1.0, *, l1_ratio=0.5, fit_intercept=True, positive=False, "
    f"warm_start=False, {SOLVER}, copy_X=True, precompute=False, selection='cyclic'",
    "LassoCV": f"*, alphas=100, eps=0.001, cv=None, fit_intercept=True, positive=False, {SOLVER}, "
    "copy_X=True, precompute='auto', selection='cyclic'",
    "ElasticNetCV": "*, l1_ratio=0.5, alphas=100, eps=0.001, cv=None, fit_intercept=True, "
    f"positive=False, {SOLVER}, copy_X=True, precompute='auto', selection='cyclic'",
    "PoissonRegressor": f"*, {TWEEDIE}",
    "GammaRegressor": f"*, {TWEEDIE}",
    "TweedieRegressor": f"*, power=0.0, link='auto', {TWEEDIE}",
    "TweedieRegressorCV": "*, power=0.0, link='auto', l1_ratio=0.0, alphas=20, eps=0.001, cv=None, "
    f"scoring=None, fit_intercept=True, {SOLVER}",
}
FUNCTIONS = {
    "enet_path": "X, y, *, l1_ratio=0.5, eps=0.001, n_alphas='deprecated', alphas=None, "
    "precompute='auto', Xy=None, copy_X=True, coef_init=None, verbose=False, return_n_iter=False, "
    "positive=False, check_input=True, **params",
    "lasso_path": "X, y, **arguments",
    "show_versions": "",
    "to_sklearn": "model, *, offset=None",
}
COMMON = (
    "fit predict score set_callbacks coef_ intercept_ n_iter_ n_features_in_ dual_gap_ step_size_ "
    "solver_ n_threads_ history_ coef_names_"
)
CLASSIFIER = "classes_ decision_function sparsify densify"
LOGISTIC = f"{CLASSIFIER} predict_proba predict_log_proba"
MEMBERS = {
    "LogisticRegression": LOGISTIC,
    "LogisticRegressionCV": f"{LOGISTIC} alpha_ alphas_ C_ Cs_ l1_ratio_ l1_ratios_ scores_ "
    "coefs_paths_",
    "LinearSVC": CLASSIFIER,
    "LinearSVR": "",
    "QuantileRegressor": "",
    "HuberRegressor": "scale_ outliers_",
    "SGDClassifier": f"{CLASSIFIER} t_",
    "SGDRegressor": "sparsify densify t_",
    "Ridge": "",
    "RidgeClassifier": "classes_ decision_function",
    "RidgeCV": "alpha_ best_score_",
    "RidgeClassifierCV": "alpha_ best_score_ classes_ decision_function",
    "LinearRegression": "penalty_factor",
    "Lasso": "sparse_coef_ l1_ratio path",
    "ElasticNet": "sparse_coef_ path",
    "LassoCV": "alpha_ alphas_ mse_path_ path",
    "ElasticNetCV": "alpha_ alphas_ mse_path_ l1_ratio_ path",
    "PoissonRegressor": "power link",
    "GammaRegressor": "power link",
    "TweedieRegressor": "",
    "TweedieRegressorCV": "alpha_ alphas_ l1_ratio_ scores_",
}


def plain_signature(function):
    signature = inspect.signature(function)
    parameters = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    return str(inspect.Signature(parameters))[1:-1]


def test_public_names():
    assert set(sklearn_asaga.__all__) == {*SIGNATURES, *FUNCTIONS}
    visible = {name for name in vars(sklearn_asaga) if not name.startswith("_")}
    assert visible - {"diagnostics"} == set(sklearn_asaga.__all__)
    assert {name: plain_signature(vars(sklearn_asaga)[name]) for name in FUNCTIONS} == FUNCTIONS


@for_each(ALL + CLIPPED)
def test_signatures(cls):
    assert plain_signature(cls) == SIGNATURES[cls.__name__]
    unchecked = "check_input=True, " * issubclass(cls, sklearn_asaga.ElasticNet)
    offset = ", offset=None" * (cls in [sklearn_asaga.LogisticRegression, *WITH_LOG_LINK])
    starts = "coef_init=None, intercept_init=None, " * cls.__name__.startswith("SGD")
    fit = f"X, y, {starts}sample_weight=None{offset}, {unchecked}**params"
    assert plain_signature(cls().fit) == fit
    assert plain_signature(cls().predict) == f"X{offset}"


@for_each(ALL + CLIPPED)
def test_public_members(cls):
    model = make(cls, tol=1e-3).fit(*small_problem(cls))
    names = set(dir(model)) - set(dir(BaseEstimator)) - set(model.get_params())
    public = {name for name in names if not name.startswith("_") and not name.endswith("_request")}
    streams = ["partial_fit"] * ("forgetting" in SIGNATURES[cls.__name__])
    assert public == {*COMMON.split(), *MEMBERS[cls.__name__].split(), *streams}
    assert model.history_.dtype.names == (
        "epoch",
        "seconds",
        "objective",
        "gap",
        "newton",
        "target",
        "estimate",
    )


KEPT = sorted(Path(pickles.__file__).parent.glob("format-*"))


def test_pickles_of_every_format_are_kept():
    formats = {int(folder.name.split("-")[1]) for folder in KEPT}
    assert formats == set(range(1, base.PICKLE_FORMAT + 1))


@pytest.mark.parametrize(
    ("folder", "name"),
    [(each, name) for each in KEPT for name in json.loads((each / "outputs.json").read_text())],
    ids=lambda value: getattr(value, "name", value),
)
def test_kept_pickles_predict_as_they_did(folder, name):
    cls = vars(sklearn_asaga)[name.partition("-")[0]]
    model = pickle.loads((folder / f"{name}.pickle").read_bytes())
    assert type(model) is cls
    outputs = pickles.outputs(model, name)
    for method, expected in json.loads((folder / "outputs.json").read_text())[name].items():
        if np.asarray(expected).dtype.kind == "U":
            assert_array_equal(outputs[method], expected)
        else:  # to rounding, since processors sum in different orders
            assert_allclose(outputs[method], expected, rtol=1e-13, atol=1e-14)
    assert clone(model).get_params().keys() == cls().get_params().keys()
    if (states := folder / "states.json").exists():
        assert json.loads(states.read_text())[name].items() <= pickles.state(model).items()


@pytest.mark.parametrize("folder", ["format-1-651729f", "format-2", "format-3"])
def test_estimates_that_were_kept_apart_move_into_the_history(folder, monkeypatch):
    content = (Path(pickles.__file__).parent / folder / "LogisticRegression.pickle").read_bytes()
    model = pickle.loads(content)
    monkeypatch.setattr(
        base.LinearModel, "__setstate__", lambda own, state: vars(own).update(state)
    )
    kept = getattr(pickle.loads(content), "_gap_estimates", np.nan)
    assert np.isnan(kept).all() == folder.startswith("format-1")
    assert_array_equal(model.history_["estimate"], kept)
    assert not hasattr(model, "_gap_estimates")


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_a_large_model_that_was_stored_by_row_opens(dtype):
    model = sklearn_asaga.Ridge()
    model.coef_ = np.random.default_rng(0).normal(size=(3, 2**19)).astype(dtype)
    coef = pickle.loads(pickle.dumps(model)).coef_
    assert_array_equal(coef, model.coef_, strict=True)
    assert coef.flags.f_contiguous


@for_each(ALL + CLIPPED)
def test_a_pickle_of_a_newer_format_is_refused(cls, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(base, "PICKLE_FORMAT", base.PICKLE_FORMAT + 1)
        newer = pickle.dumps(cls())
    with pytest.raises(ValueError, match=r"newer sklearn-asaga.*Upgrade"):
        pickle.loads(newer)
