"""What each constructor parameter may be, and what it means to the solvers."""

import math
import sys
import warnings
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from sklearn.metrics import get_scorer_names
from sklearn.utils import check_random_state

from ..._problem.resources import configured_jobs, threads_allowed
from ..._solvers import SOLVERS, Settings

DEFAULT_MAX_ITER = 1000
# Most of scikit-learn's default solvers draw no random numbers, so "auto" repeats without a seed.
_DEFAULT_SEED = 0
# With fewer stored entries threads hardly help a fit, and folds side by side wait for the GIL.
_FEWEST_SPARSE_ENTRIES = 2**16
# The same limit for dense rows, whose entries are quicker to read.
_FEWEST_DENSE_ENTRIES = 2**19
# What scikit-learn's get_params() holds for a parameter that is being retired and was not set.
RETIRED = "deprecated"

_OWN_SOLVERS = tuple(dict.fromkeys(["auto", *SOLVERS]))
_SAGA_ALIASES = ("saga", "sag")
_FOREIGN_SOLVERS = (
    *("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "newton-cd", "newton-cd-gram"),
    *("svd", "cholesky", "lsqr", "sparse_cg"),
    *("highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex"),
)


class Rule(NamedTuple):
    """A test of a parameter's value, with the words that complete "must be ..."."""

    wording: str
    accepts: Callable[[Any], bool]

    def check(self, value: Any, subject: str) -> None:
        if not self.accepts(value):
            raise ValueError(f"{subject} must be {self.wording}. Got {value!r} instead.")

    def __or__(self, other: "Rule") -> "Rule":
        wording = " or ".join(filter(None, [self.wording, other.wording]))
        return Rule(wording, lambda value: self.accepts(value) or other.accepts(value))


def one_of(*options: Any, unlisted: tuple[Any, ...] = ()) -> Rule:
    allowed = options + unlisted
    return Rule(
        " or ".join(map(repr, options)),
        lambda value: (value is None or np.isscalar(value)) and value in allowed,
    )


def number(wording: str, within: Callable[[Any], bool], kind: type = Real) -> Rule:
    return Rule(wording, lambda value: isinstance(value, kind) and within(value))


def array_of(rule: Rule) -> Rule:
    def accepts(value: Any) -> bool:
        values = np.asarray(value, dtype=object)
        return values.ndim == 1 and values.size > 0 and all(map(rule.accepts, values))

    return Rule(f"a non-empty list whose every entry is {rule.wording}", accepts)


def _is_list(value: Any) -> bool:
    return not isinstance(value, str | Mapping) and hasattr(value, "__len__")


NONE = one_of(None)
NOT_SET = one_of(None, unlisted=(RETIRED,))
NON_NEGATIVE = number("a finite number >= 0", lambda value: 0 <= value < math.inf)
POSITIVE = number("a finite number > 0", lambda value: 0 < value < math.inf)
FRACTION = number("a number in [0, 1]", lambda value: 0 <= value <= 1)
_INVERSE_STRENGTH = number("a number > 0", lambda value: value > 0)
COUNT = number("an integer >= 1", lambda value: value >= 1, Integral)
_NATURAL = number("an integer >= 0", lambda value: value >= 0, Integral)
BOOLEAN = Rule("True or False", lambda value: isinstance(value, bool | np.bool_))
_COLUMN = Rule("a name or position", lambda value: isinstance(value, str | Integral)) | NONE
_CHECKED_IN_FIT = Rule("", lambda value: True)

RULES: dict[str, Rule] = {
    "alpha": NON_NEGATIVE,
    "alpha_per_target": BOOLEAN,
    "alphas": COUNT | array_of(NON_NEGATIVE),
    "C": _INVERSE_STRENGTH | NOT_SET,
    "categorical_features": one_of("auto", "from_dtype", None)
    | Rule("a list of names, positions or booleans", _is_list)
    | Rule("a callable", callable),
    "class_weight": one_of(None, "balanced")
    | Rule("a dict", lambda value: isinstance(value, dict)),
    "Cs": COUNT | array_of(_INVERSE_STRENGTH) | NOT_SET,
    "cv": _CHECKED_IN_FIT,
    "epoch_size": COUNT | NONE,
    "eps": POSITIVE,
    "epsilon": NON_NEGATIVE,
    "exposure_column": _COLUMN,
    "fit_intercept": BOOLEAN,
    "forgetting": number("a number in [0, 1)", lambda value: 0 <= value < 1),
    "handle_missing": one_of("error", "indicator"),
    "handle_unknown": one_of("ignore", "error"),
    "interactions": Rule(
        "a list of tuples of columns", lambda value: isinstance(value, list | tuple)
    )
    | NONE,
    "l1_ratio": FRACTION,
    "l1_ratios": array_of(FRACTION) | one_of(None, unlisted=("warn",)),
    "link": one_of("auto", "identity", "log"),
    "max_iter": _NATURAL | NONE,
    "multi_class": one_of("auto", "multinomial", "ovr", unlisted=(RETIRED,)),
    "n_jobs": number("an integer other than 0", lambda value: value != 0, Integral) | NONE,
    "offset_column": _COLUMN,
    "penalty": one_of("auto", "l1", "l2", "elasticnet", None, unlisted=(RETIRED,)),
    "penalty_factor": _CHECKED_IN_FIT,
    "positive": BOOLEAN,
    "power": number("a finite number", math.isfinite),
    "random_state": number("an integer in [0, 2**32)", lambda value: 0 <= value < 2**32, Integral)
    | Rule("a RandomState", lambda value: isinstance(value, np.random.RandomState))
    | NONE,
    "refit": BOOLEAN,
    "scoring": one_of(None, unlisted=("warn", *get_scorer_names()))
    | Rule("a callable or a name in sklearn.metrics.get_scorer_names()", callable),
    "solver": one_of(*_OWN_SOLVERS, unlisted=_SAGA_ALIASES + _FOREIGN_SOLVERS),
    "standardize": BOOLEAN,
    "step_size": one_of("auto") | POSITIVE,
    "store_cv_results": BOOLEAN,
    "tol": NON_NEGATIVE,
    "use_legacy_attributes": BOOLEAN | one_of(unlisted=(RETIRED, "warn")),
    "variant": one_of("tuned", "paper"),
    "verbose": _NATURAL | BOOLEAN,
    "warm_start": BOOLEAN,
    # These tell scikit-learn only how to solve, so they are checked and then ignored.
    "copy_X": BOOLEAN,
    "dual": BOOLEAN | one_of("auto", unlisted=(RETIRED,)),
    "gcv_mode": one_of("auto", "svd", "eigen", None),
    "intercept_scaling": POSITIVE | one_of(unlisted=(RETIRED,)),
    "precompute": BOOLEAN | one_of("auto") | Rule("a matrix", lambda value: np.ndim(value) == 2),
    "solver_options": Rule("a dict", lambda value: isinstance(value, dict)) | NONE,
    "selection": one_of("cyclic", "random"),
}


# get_params reads the constructor's signature anew, which is a tenth of a small fit.
_parameter_names: WeakKeyDictionary[type, tuple[str, ...]] = WeakKeyDictionary()


def check_parameters(estimator: Any, rules: Mapping[str, Rule]) -> None:
    """Raise a ValueError for the first parameter that breaks its rule."""
    kind = type(estimator)
    if kind not in _parameter_names:
        _parameter_names[kind] = tuple(estimator.get_params(deep=False))
    for name in _parameter_names[kind]:
        # A user's subclass may add parameters of its own.
        if name in rules and not rules[name].accepts(value := getattr(estimator, name)):
            rules[name].check(value, f"The {name!r} parameter of {kind.__name__}")


def is_set(value: Any) -> bool:
    """Whether a parameter that is optional, here or in scikit-learn, was given a value."""
    return not (value is None or (isinstance(value, str) and value in (RETIRED, "warn")))


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into this package."""
    frame, level = sys._getframe(), 1
    inside = ("sklearn_asaga.", "sklearn.callback.")
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(inside):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def solver_settings(estimator: Any) -> Settings:
    """The solver's settings from an estimator's checked parameters."""
    seed, solver = estimator.random_state, _own_solver(estimator.solver)
    if seed is None and solver == "auto":
        seed = _DEFAULT_SEED
    if not isinstance(seed, Integral):
        seed = check_random_state(seed).randint(2**32, dtype=np.uint64)
    tol, max_iter = estimator._limits()
    return Settings(
        solver=solver,
        variant=estimator.variant,
        step_size=None if estimator.step_size == "auto" else float(estimator.step_size),
        tol=float(tol),
        max_iter=int(max_iter),
        epoch_size=None if estimator.epoch_size is None else int(estimator.epoch_size),
        seed=int(seed),
        threads_were_chosen=configured_jobs(estimator.n_jobs) is not None,
    )


def names_no_steps(estimator: Any) -> bool:
    is_open = _own_solver(estimator.solver) in ("auto", "saga") and estimator.variant == "tuned"
    return is_open and estimator.step_size == "auto"


def threads_for(n_jobs: int | None, settings: Settings, X: Any) -> int:
    """Lock-free solvers repeat only on one thread. They, and small data, get more on request."""
    fewest = _FEWEST_DENSE_ENTRIES if isinstance(X, np.ndarray) else _FEWEST_SPARSE_ENTRIES
    is_lock_free = settings.names_steps and settings.solver != "sync-saga"
    prefers_one = is_lock_free or X.size < fewest
    return 1 if prefers_one and not settings.threads_were_chosen else threads_allowed(n_jobs)


def _own_solver(name: str) -> str:
    if name in _SAGA_ALIASES:
        return "saga"
    return "auto" if name in _FOREIGN_SOLVERS else name
