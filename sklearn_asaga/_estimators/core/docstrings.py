"""Docstrings in NumPy's format, in which what several have in common is written once."""

import inspect
import re
from typing import TypeVar

_Documented = TypeVar("_Documented")

PARAMETERS = """
X : {array-like, sparse matrix} of shape (n_samples, n_features)
    The rows to predict for.
offset : float or array-like, default=None
    Added to the rows' linear scores, as in `fit`. A model that was fitted with an offset needs
    one. Pass 0 if you mean none.
alpha : float, default=1.0
    The strength of the penalty.
l1_ratio : float, default=0.0
    The L1 share of the penalty: 0 is ridge, 1 is lasso.
power : float, default=0.0
    The variance of y grows as this power of its mean: 0 is least squares, 1 Poisson and 2 gamma.
    Between 1 and 2, y is a sum of a random number of amounts, and so may be zero.
link : {"auto", "identity", "log"}, default="auto"
    What of the mean is linear in X. "auto" is the logarithm if `power` is above 0.
fit_intercept : bool, default=True
    Whether to fit an intercept. It is never penalised.
class_weight : dict or "balanced", default=None
    A weight per label, which multiplies `sample_weight`. "balanced" gives every class
    the same total weight.
positive : bool, default=False
    Whether to keep every coefficient at or above zero.
warm_start : bool, default=False
    Whether to start from the previous fit, which must have had the same columns and
    the same classes or number of targets. Levels are matched by value, and new ones start at 0.
forgetting : float, default=0.0
    The share of the earlier rows' weight that each `partial_fit` drops, for data that drifts.
cv : int, splitter or iterable of (train, test), default=None
    The folds, as in scikit-learn: 5 by default, stratified for a classifier. Each goes
    from the strongest penalty to the weakest, starting each fit from the last ones.
    `n_jobs` is shared between the folds and the threads within them.
alphas : int or array-like, default=100
    The strengths to try. An integer is their number, on a log scale, down from the weakest
    that keeps every penalised coefficient at zero.
eps : float, default=1e-3
    The weakest strength of an automatic grid divided by its strongest.
store_cv_results : bool, default=False
    Whether to keep `cv_results_`. It needs ``cv=None``.
copy_X : bool, default=True
    Has no effect: X is never written to.
precompute : bool, "auto" or array-like
    Has no effect: the solver decides on a Gram matrix, and makes its own.
selection : {"cyclic", "random"}, default="cyclic"
    Has no effect: each solver chooses its own order.
dual : bool or "auto"
    Has no effect: the primal and the dual problem have the same optimum.
intercept_scaling : float, default=1
    Has an effect only on `LinearSVC(multi_class="crammer_singer")`, which scikit-learn fits.
multi_class : {"auto", "multinomial"}, default="auto"
    For older code. Both mean the softmax for more than two classes. On two classes "multinomial"
    splits each coefficient between them, which halves the L2 penalty.
categorical_features : {"auto", "from_dtype"}, array-like, callable or None, default="auto"
    The columns of X that get a coefficient for each of their levels, as after `OneHotEncoder`.
    Give their names, positions or a mask, or a function of X that returns those. "from_dtype" takes
    a frame's columns of category, enum or dictionary type. "auto" also takes text, unless it all
    spells numbers; it refuses IDs, and numbers with stray words. None takes no column.
handle_missing : {"error", "indicator"}, default="error"
    With "indicator", a missing number counts as its column's weighted mean, and a column that has
    any in the fit gets a coefficient for being missing. A missing category is always a level.
handle_unknown : {"ignore", "error"}, default="ignore"
    Whether a prediction raises an error for a level, or a combination in an interaction, that the
    fit never saw. If not, it adds 0, or without a penalty the mean of its column's effects.
standardize : bool, default=False
    Whether numbers are penalised in units of their weighted standard deviation, as after
    `StandardScaler`. Levels and indicators are not scaled. `coef_` stays in the units of X.
interactions : list of tuples, default=None
    Each holds the names or positions of columns that also enter the model as a product. Categories
    cross into one of the combinations seen. With numbers, each level gets a slope of its own.
offset_column : str or int, default=None
    The column of X that is added to each row's linear score. It gets no coefficient.
exposure_column : str or int, default=None
    Under a log link, the column of X that multiplies each row's mean. It gets no coefficient.
penalty_factor : array-like of shape (n_features,) or dict, default=None
    A non-negative multiplier of each feature's penalty; 0 leaves it unpenalised. The
    factors are used as given, not rescaled. If X is a data frame, a pandas Series is matched
    to its columns by name, unless it has the default index. A dict gives factors by name, and 1
    to the columns that it leaves out. A tuple names an interaction. All levels of a category, and
    a column's indicator of missing numbers, have the column's factor.
solver : {"auto", "sync-saga", "asaga", "kromagnon", "ahsvrg", "hogwild", "sacd"}, default="auto"
    The method. "auto" chooses by the shape of the data and the penalty. "sync-saga" is SAGA
    in synchronous rounds, for sparse X; the others are lock-free. "saga" and "sag" mean
    "sync-saga" where it can run, and otherwise "asaga". scikit-learn's other names mean "auto".
variant : {"tuned", "paper"}, default="tuned"
    "paper" runs the method exactly as published.
step_size : "auto" or float, default="auto"
    "auto" adapts the step during the fit. A number a fixes it at a / L, where L is the curvature
    of a row's loss: the largest under ``variant="paper"``, and otherwise the mean.
epoch_size : int, default=None
    The steps between Kromagnon's full gradients. None means twice the number of rows.
tol : float, default=1e-4
    A fit that does not warn has a duality gap of at most `tol` times its own objective, and an
    optimality violation of at most `tol`, down to rounding error. 0 runs exactly `max_iter` epochs.
max_iter : int, default=1000
    The most epochs to run. An epoch is a pass over the rows for SAGA and its relatives, one step
    for Newton's method and L-BFGS, and a whole direct solve. Ending short of `tol` warns.
n_jobs : int, default=None
    The most threads to use; -1 is all that the process may use. None is what
    `joblib.parallel_config` sets, or else all those up to 8, but one for a lock-free solver.
    Small inputs use fewer.
random_state : int or RandomState, default=None
    Seeds the order of the steps. Under "auto", None is a fixed seed. The same seed and number
    of threads give the same bits, unless a lock-free solver runs on several threads.
verbose : int, default=0
    If positive, print the objective, duality gap and time as the fit goes. A search also
    counts its fits.
"""


def _sections(doc: str | None) -> dict[str, str]:
    """By heading; what stands before the first is under ""."""
    summary, *rest = re.split(r"\n\n(\w[\w ]*)\n-{3,}\n", inspect.cleandoc(doc or ""))
    return {"": summary} | dict(zip(rest[::2], rest[1::2]))


def _entries(text: str) -> dict[str, str]:
    """By name, or by the first of several."""
    found = re.findall(r"^(\**(\w+).*(?:\n .*)*)", text, re.M)
    return {name: entry for entry, name in found}


def documented(subject: _Documented, glossary: str = PARAMETERS) -> _Documented:
    """Describe from `glossary` the parameters that the docstring leaves out.

    A class also gets the attributes that the docstrings of its bases in this package describe.
    """
    if not subject.__doc__:  # python -OO strips it
        return subject
    own = _sections(subject.__doc__)
    known = _entries(glossary) | _entries(own.pop("Parameters", ""))
    names = inspect.signature(subject).parameters  # type: ignore[arg-type]
    sections = {"Parameters": "\n".join(known[name] for name in names if name in known)}
    attributes = _entries(own.pop("Attributes", ""))
    for base in getattr(subject, "__mro__", ())[1:]:
        if base.__module__.startswith("sklearn_asaga."):
            inherited = _entries(_sections(base.__doc__).get("Attributes", ""))
            attributes |= {name: text for name, text in inherited.items() if name not in attributes}
    sections["Attributes"] = "\n".join(attributes.values())
    subject.__doc__ = own.pop("") + "".join(
        f"\n\n{heading}\n{'-' * len(heading)}\n{text}"
        for heading, text in (sections | own).items()
        if text
    )
    return subject
