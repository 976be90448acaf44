"""A pytest plugin that runs scikit-learn's own test_logistic.py on this package's classes.

It replaces the classes inside scikit-learn, so it needs a process of its own: test_upstream.py
starts one. A test listed in DIFFERENCES must fail, and any other must pass.
"""

import re

import pytest
import sklearn.linear_model

import sklearn_asaga

# Tests of other solvers' internals, or of private functions that never reach our classes.
OUT_OF_SCOPE = re.compile(
    r"^test_(liblinear|newton|consistency_path|logistic_regression_path|single_feature_newton"
    r"|warm_start_newton|logisticregression_liblinear|sample_and_class_weight_equivalence_liblinear)"
)
OTHER_SOLVERS = re.compile(r"liblinear|newton|\bsag\b")

# The first cell of a row in doc/migrating.md, and the tests that fail because of it.
DIFFERENCES = {}


def pytest_configure(config):
    sklearn.linear_model.LogisticRegression = sklearn_asaga.LogisticRegression
    sklearn.linear_model.LogisticRegressionCV = sklearn_asaga.LogisticRegressionCV


def pytest_collection_modifyitems(items):
    assert items[0].module.LogisticRegression is sklearn_asaga.LogisticRegression
    items[:] = [
        item
        for item in items
        if not OUT_OF_SCOPE.match(item.name)
        and not OTHER_SOLVERS.search(item.name.partition("[")[2])
    ]
    for item in items:
        for row, patterns in DIFFERENCES.items():
            if any(re.fullmatch(rf"test_{pattern}(\[.*)?", item.name) for pattern in patterns):
                item.add_marker(pytest.mark.xfail(reason=row, strict=True))
