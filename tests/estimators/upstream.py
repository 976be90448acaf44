"""A pytest plugin that runs scikit-learn's own test_logistic.py on this package's classes.

It replaces the classes inside scikit-learn, so it needs a process of its own: test_upstream.py
starts one. A test listed in DIFFERENCES must fail, and an unlisted one must pass.
"""

import re

import numpy as np
import pytest
import sklearn.linear_model

import sklearn_asaga

# Tests of other solvers' internals, or of private functions that never reach our classes.
OUT_OF_SCOPE = re.compile(
    r"test_(liblinear|newton|consistency_path|logistic_regression_path|single_feature_newton"
    r"|warm_start_newton|logisticregression_liblinear|sample_and_class_weight_equivalence_liblinear"
    r"|.*array_api)"
)
OTHER_SOLVERS = re.compile(r"liblinear|newton|\bsag\b")

# The first cell of a row in doc/migrating.md, and the tests that fail because of it.
DIFFERENCES = {
    "Solver names": [
        "check_solver_option",
        r"c_inf_no_warning\[lbfgs",
        r"logistic_regression_sample_weights\[42-\d-lbfgs-(single|cv)",
    ],
    "`use_legacy_attributes`": [
        r"logistic_cv\[.*True",
        r"n_iter\[True",
        "multinomial_cv_iris",
    ],
    "Deprecation warnings": [
        r"\w+_deprecated",
        "lr_scoring_warns",
        "logisticregression(cv)?_warns_with_(n_jobs|use_legacy_attributes)",
    ],
    "`penalty`": ["l1_ratio_non_elasticnet", "lr_penalty_l1ratio_incompatible"],
    "Wording of messages": ["max_iter", "penalty_none"],
    "Private names": [
        "logistic_cv_multinomial_score",
        "logreg_predict_proba_multinomial",
        "get_default_scorer",
    ],
    "Index types": [r"large_sparse_matrix\[.*saga"],
    "Array API": ["tags"],
    "Callbacks": ["logistic_regression_callback_support_warning"],
    "`max_iter`": [r"zero_max_iter\[saga", r"logistic_regression_callback_support\[0"],
}
if sklearn.__version__.startswith("1.9."):
    DIFFERENCES["`tol`"] = [r"logistic_cv\[.*False"]  # later releases pass a lower tol here
    DIFFERENCES["`use_legacy_attributes`"] += [
        "LogisticRegressionCV_(no_refit|elasticnet_attribute_shapes|on_folds)",
        "scores_attribute_layout_elasticnet",
        "lr_cv_scores_differ_when_sample_weight_is_requested",
    ]
else:
    DIFFERENCES["Order of the path"] = ["logistic_cv_mock_scorer"]


def pytest_configure(config):
    sklearn.linear_model.LogisticRegression = sklearn_asaga.LogisticRegression
    sklearn.linear_model.LogisticRegressionCV = sklearn_asaga.LogisticRegressionCV


def pytest_runtest_setup(item):
    np.random.seed(0)  # noqa: NPY002 (what random_state=None draws from)


def in_scope(name):
    return not OUT_OF_SCOPE.match(name) and not OTHER_SOLVERS.search(name.partition("[")[2])


def pytest_collection_modifyitems(items):
    assert items[0].module.LogisticRegression is sklearn_asaga.LogisticRegression
    items[:] = [item for item in items if in_scope(item.name)]
    for item in items:
        for row, patterns in DIFFERENCES.items():
            if any(re.match(rf"test_{pattern}\b", item.name) for pattern in patterns):
                item.add_marker(pytest.mark.xfail(reason=row, strict=True))
