"""scikit-learn's checks of what every estimator must do."""

import doctest
import importlib
import inspect
import re
import warnings
from pathlib import Path

from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    parametrize_with_checks,
)

import sklearn_asaga as ours

from .cases import ALL, CLIPPED, SINGLE_FITS, for_each


def estimators(**tolerance):
    grid = {"alphas": 3, "eps": 0.01, "cv": 3}
    return [
        *(cls(**tolerance) for cls in SINGLE_FITS),
        ours.LogisticRegressionCV(alphas=[10, 1], cv=3, **tolerance),
        ours.TweedieRegressor(power=1.5, **tolerance),
        ours.TweedieRegressorCV(power=1, **grid, **tolerance),
        ours.LassoCV(**grid, **tolerance),
        ours.ElasticNetCV(**grid, **tolerance),
    ]


def clipped():
    """Whole weights equal repeated rows only to `tol`, and only where the optimum is unique."""
    tight = {"tol": 1e-12}
    return [
        ours.HuberRegressor(alpha=1.0, **tight), ours.LinearSVC(loss="hinge", **tight),
        ours.LinearSVR(**tight), ours.QuantileRegressor(alpha=0.01, l1_ratio=0.5, **tight),
        ours.SGDClassifier(), ours.SGDClassifier("log_loss"), ours.SGDClassifier("modified_huber"),
        ours.SGDRegressor(), ours.SGDRegressor("huber"),
    ]  # fmt: skip


def expected_failures(estimator):
    loss, failures = getattr(estimator, "loss", None), {}
    if type(estimator).__name__.startswith("SGD"):
        reason = "As in scikit-learn, the losses are divided by the number of rows."
        failures = {
            f"check_sample_weight_equivalence_on_{kind}_data": reason
            for kind in ("dense", "sparse")
        }
    if loss == "modified_huber":
        failures["check_classifiers_multilabel_output_format_predict_proba"] = "They reach 0 and 1."
    return failures


@parametrize_with_checks(
    estimators() + estimators(tol=1e-12) + clipped(),
    expected_failed_checks=expected_failures,
    xfail_strict=False,
)
def test_estimator_checks(estimator, check):
    with warnings.catch_warnings():
        # The checks provoke warnings on purpose, and set their own filters where they care.
        warnings.simplefilter("ignore")
        check(estimator)


@for_each(ALL + CLIPPED)
def test_column_names_are_checked(cls):
    parameters = {"alphas": [1.0]} if cls.__name__.endswith("CV") else {}
    check_dataframe_column_names_consistency(cls.__name__, cls(**parameters))


@for_each(ALL + CLIPPED)
def test_docstring_lists_the_parameters_in_order(cls):
    section = cls.__doc__.split("Parameters\n")[1].split("Attributes\n")[0]
    assert re.findall(r"^(\w+) : ", section, re.M) == list(inspect.signature(cls).parameters)


@for_each(ALL + CLIPPED)
def test_docstring_example(cls):
    (test, *_) = doctest.DocTestFinder().find(cls, module=importlib.import_module(cls.__module__))
    outcome = doctest.DocTestRunner().run(test)
    assert outcome.attempted and not outcome.failed


def test_the_examples_in_getting_started_run(capsys):
    page = (Path(__file__).parents[2] / "doc" / "usage.md").read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.S)), {})
    assert "\n['good']\n" in capsys.readouterr().out
