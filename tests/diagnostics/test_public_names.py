"""What the diagnostics have made public stays public."""

import inspect
import re

from sklearn_asaga import diagnostics
from tests.estimators.test_compatibility import plain_signature

SIGNATURES = {
    "ConvergenceDisplay": ("history"),
    "ConvergenceDisplay.from_estimator": (
        "estimator, X=None, y=None, *, sample_weight=None, offset=None, against='epoch', ax=None, "
        "progress=True"
    ),
    "ConvergenceDisplay.plot": ("self, ax=None, *, against='epoch'"),
    "OverlapDisplay": ("overlap"),
    "OverlapDisplay.from_estimator": ("estimator, X, y, *, ax=None, **options"),
    "OverlapDisplay.plot": ("self, ax=None"),
    "ProblemConstantsDisplay": ("constants"),
    "ProblemConstantsDisplay.from_estimator": ("estimator, X, y, *, ax=None, **options"),
    "ProblemConstantsDisplay.plot": ("self, ax=None"),
    "RegularizationPathDisplay": ("path"),
    "RegularizationPathDisplay.from_estimator": (
        "estimator, X, y, *, feature_names=None, n_labelled=8, axes=None, **options"
    ),
    "RegularizationPathDisplay.plot": ("self, axes=None, *, feature_names=None, n_labelled=8"),
    "SpeedupDisplay": ("speedup"),
    "SpeedupDisplay.from_estimator": ("estimator, X, y, *, ax=None, **options"),
    "SpeedupDisplay.plot": ("self, ax=None"),
    "StepSizeDisplay": ("search"),
    "StepSizeDisplay.from_estimator": ("search, *, ax=None"),
    "StepSizeDisplay.plot": ("self, ax=None"),
    "SuboptimalityDisplay": ("curves"),
    "SuboptimalityDisplay.from_estimator": (
        "estimator, X, y, *, against='seconds', ax=None, **options"
    ),
    "SuboptimalityDisplay.plot": ("self, ax=None, *, against='seconds'"),
    "best_step_size": ("search, solver=None"),
    "coefficient_table": (
        "estimator, X, y, *, sample_weight=None, offset=None, cov_type=None, clusters=None, "
        "columns=None, reference=None, confidence=0.95, weight_type='precision', "
        "dispersion=None, use_t=None, feature_names=None"
    ),
    "neg_objective_scorer": ("estimator, X, y, sample_weight=None, offset=None"),
    "overlap_curve": (
        "estimator, X, y, *, n_threads=None, sample_weight=None, n_epochs=3, n_repeats=3, "
        "progress=True"
    ),
    "problem_constants": ("estimator, X, y, *, sample_weight=None, overlap=None"),
    "regularization_path": ("estimator, X, y, *, sample_weight=None, offset=None, progress=True"),
    "search_step_sizes": (
        "estimator, X, y, *, solvers=('asaga', 'kromagnon', 'hogwild'), step_sizes=None, "
        "n_passes=12, sample_weight=None, n_jobs=None"
    ),
    "step_size_table": ("search"),
    "speedup_curve": (
        "estimator, X, y, *, n_threads=None, sample_weight=None, suboptimality=1e-05, "
        "n_repeats=3, max_epochs=100, simulate=False, optimum=None, progress=True"
    ),
    "step_size_grid": ("low=0.1, high=10.0, num=10, *, log=False, prefix=''"),
    "suboptimality_curves": (
        "estimator, X, y, *, solvers=('asaga', 'kromagnon', 'ahsvrg', 'hogwild', 'sacd'), "
        "sample_weight=None, suboptimality=1e-10, max_epochs=50, optimum=None, progress=True"
    ),
}
# Users get a CoefficientTable, and never make one.
CALLED = [name for name in diagnostics.__all__ if name != "CoefficientTable"]


def test_names_and_signatures():
    assert issubclass(diagnostics.CoefficientTable, dict)
    found = {}
    for name in CALLED:
        public = getattr(diagnostics, name)
        found[name] = plain_signature(public)
        if inspect.isclass(public):
            for member, method in inspect.getmembers(public, callable):
                if not member.startswith("_"):
                    found[f"{name}.{member}"] = plain_signature(method)
    assert found == SIGNATURES


def test_every_parameter_is_described():
    for name in CALLED:
        public = getattr(diagnostics, name)
        section = public.__doc__.split("Parameters\n")[1].split("\n\n")[0]
        described = ", ".join(re.findall(r"^ *([\w, ]+) : ", section, re.M)).split(", ")
        assert described == list(inspect.signature(public).parameters), name
