"""A pytest plugin that runs scikit-learn's own tests on this package's classes.

It replaces the classes inside scikit-learn, so it needs a process of its own: test_upstream.py
starts one. A test listed in DIFFERENCES must fail, and an unlisted one must pass,
unless it is in BY_CHANCE.
"""

import inspect
import re

import numpy as np
import pytest
import sklearn.linear_model
import sklearn.svm

import sklearn_asaga

FILES = [
    "linear_model/_glm/tests/test_glm.py",
    "linear_model/tests/test_base.py",
    "linear_model/tests/test_logistic.py",
    "linear_model/tests/test_coordinate_descent.py",
    "linear_model/tests/test_sparse_coordinate_descent.py",
    "linear_model/tests/test_ridge.py",
    "linear_model/tests/test_huber.py",
    "linear_model/tests/test_quantile.py",
    "linear_model/tests/test_sgd.py",
    "svm/tests/test_svm.py",
]
REPLACED = [name for name in sklearn_asaga.__all__ if name not in ("show_versions", "to_sklearn")]
MENTION = re.compile(rf"\b({'|'.join(REPLACED)})\b")
# Tests of other solvers' internals, or of private functions that never reach our classes.
OUT_OF_SCOPE = re.compile(
    r"test_(liblinear|newton|consistency_path|logistic_regression_path|single_feature_newton"
    r"|warm_start_newton|logisticregression_liblinear|sample_and_class_weight_equivalence_liblinear"
    r"|.*array_api)"
)
GLM_INTERNALS = re.compile(r"glm_dataset|_base_loss|_get_loss|LinAlgWarning|Newton\w*Solver")
OTHER_SOLVERS = re.compile(r"liblinear|newton|\bsag\b")

# The first cell of a row in doc/migrating.md, and the tests that fail because of it.
DIFFERENCES = {
    "The intercept": ["dense_liblinear_intercept_handling"],
    "`tol`": [
        "lasso_dual_gap",
        r"1d_multioutput_(enet|lasso)_and_multitask_\w+",
    ],
    "`max_iter`, `n_iter_`": [
        r"zero_max_iter\[saga",
        r"logistic_regression_callback_support\[0",
        "warm_start_convergence(_with_regularizer_decrement)?",
        r"n_iter(?!\[)",
        "enet_coordinate_descent_raises_convergence",
        "sparse_input_convergence_warning",
        "(sparse_enet_coordinate_descent|enet_coordinate_descent_sparse)",
        "linear_svm_convergence_warnings",
        "huber_warm_start",
    ],
    "How to solve": [
        "check_solver_option",
        "glm_l1_ratio_solver_raises",
        r"ridge_regression(?=\[)",
        r"ridge_regression_unpenalized\w*\[wide-42-False-saga?",
        "ridge_fit_intercept_sparse_(error|sag)",
        "ridge_positive_error_test",
        "raises_value_error_if_positive_and_sparse",
        r"regularization_limits_ridge_gcv\[csr_\w+-\w+-\w+-\w+-svd",
        r"inplace_data_preprocessing\[42-\w+-None",
        "lbfgs_solver_error",
        "error_interior_point_future",
        "incompatible_solver_for_sparse_input",
        r"linearsvc_parameters\[42-(True-l1-squared_hinge|False-l2-hinge|True-l1-hinge)",
        r"large_sparse_matrix\[.*saga",
        "elasticnet_precompute_incorrect_gram",
        "overridden_gram_matrix",
        "check_input_false",
        "enet_copy_X_False_check_input_False",
    ],
    "Warnings and errors": [
        r"\w+_deprecated",
        "path_function_deprecated_n_alphas",
        "lr_scoring_warns",
        "logisticregression(cv)?_warns_with_(n_jobs|use_legacy_attributes)",
        "l1_ratio_non_elasticnet",
        "lr_penalty_l1ratio_incompatible",
        "lasso_alpha_warning",
        "max_iter",
        "penalty_none",
        "enet_nonfinite_params",
        "lassocv_alphas_validation",
        "enet_l1_ratio",
        "ridge_individual_penalties",
        r"raises_value_error_if_sample_weights_greater_than_1d(?!\[)",
        r"linearsvc_parameters\[42-False-l1-hinge",
    ],
    "SGD": [
        r"warm_start\[\w+-\w*SGDClassifier",
        "warm_start_multiclass",
        r"\w*averag\w*(?<!late_onset_averaging_not_reached)(?=\[\w*SGD)",
        "learning_rate_PA_raises",
        r"passive_aggressive_\w+_correctness",
        "adaptive_longer_than_constant",
        "validation_(set_not_used_for_training|mask_correctly_subsets)",
        "not_enough_sample_for_early_stopping",
        "sgd_error_on_zero_validation_weight",
        "multi_thread_multi_class_and_early_stopping",
        "(power_t_limits|tol_parameter|sgd_random_state|underflow_or_overflow)",
        "(provide_coef|set_intercept_offset|set_coef_multiclass)",
        "(sgd_predict_proba_method_access|loss_function_epsilon)",
    ],
    "Several labels": ["ridge_classifier_cv_store_cv_results"],
    "Classes": [
        "logistic_cv_multinomial_score",
        "logreg_predict_proba_multinomial",
        "get_default_scorer",
        "lassoCV_does_not_set_precompute",
    ],
    "Arrays": [r"tags(?!\[estimator\d-\w+(\]|-False))"],  # those that expect the array API
    "Callbacks": ["logistic_regression_callback_support_warning"],
}
# These ask for more digits than `tol` gives, or for one side of a tie. So they may pass by chance.
BY_CHANCE = [
    "asymmetric_error",
    "equivariance",
    "quantile_toy_example",
    "huber_(sparse|sample_weights)",
    r"l1_ratio(?!\[)",
    "sgd_(reg|proba)",
    r"(class|sample)_weights\[\w*SGDClassifier",
]
if sklearn.__version__.startswith("1.9."):
    DIFFERENCES["`tol`"] += [r"logistic_cv(?=\[)"]  # later releases pass a lower tol here
    DIFFERENCES["Scores of NaN"] = [r"ridgecv_alphas_zero\[RidgeCV-3", "ridgecv_sample_weight"]
else:
    DIFFERENCES["Cross-validation"] = ["logistic_cv_mock_scorer"]
    DIFFERENCES["Warnings and errors"] += ["huber_max_iter"]


def pytest_configure(config):
    for name in REPLACED:
        module = sklearn.svm if name.startswith("LinearSV") else sklearn.linear_model
        setattr(module, name, getattr(sklearn_asaga, name))


def pytest_runtest_setup(item):
    np.random.seed(0)  # noqa: NPY002 (what random_state=None draws from)


def is_about_our_sgd(item):
    source = inspect.getsource(item.function)
    names = item.name + source[source.index("def test_") :]
    return bool(re.search("SGD(Classifier|Regressor)", names)) and not re.search(
        "partial_fit|OneClass", names
    )


def in_scope(item):
    if item.path.name == "test_logistic.py":
        solver = OTHER_SOLVERS.search(item.name.partition("[")[2])
        return not (solver or OUT_OF_SCOPE.match(item.name))
    if item.path.name == "test_sgd.py":
        # It wraps the classes in functions of their names.
        return is_about_our_sgd(item)
    # The other files also test classes that this package lacks.
    source = inspect.getsource(item.function)
    code = re.sub(r'(?s)""".*?"""|#[^\n]*', "", source[source.index("def test_") :])
    arguments = repr(getattr(item, "callspec", None) and item.callspec.params)
    if item.path.name == "test_glm.py" and GLM_INTERNALS.search(code):
        return False
    return "array_api" not in item.name and MENTION.search(code + arguments)


def pytest_collection_modifyitems(items):
    for module in {item.module for item in items if item.path.name != "test_sgd.py"}:
        names = vars(getattr(module, "svm", module)) | vars(module)
        assert all(names[name] is vars(sklearn_asaga)[name] for name in REPLACED if name in names)
    items[:] = filter(in_scope, items)
    for item in items:
        if any(re.match(rf"test_{pattern}\b", item.name) for pattern in BY_CHANCE):
            item.add_marker(pytest.mark.xfail(reason="`tol`", strict=False))
        for row, patterns in DIFFERENCES.items():
            if any(re.match(rf"test_{pattern}\b", item.name) for pattern in patterns):
                item.add_marker(pytest.mark.xfail(reason=row, strict=True))
