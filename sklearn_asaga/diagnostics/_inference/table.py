"""Estimates with their standard errors, tests and intervals."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, stats
from sklearn.exceptions import ConvergenceWarning

from ..._estimators.core.parameters import BOOLEAN, NONE, POSITIVE, Rule, one_of, warn
from ..._estimators.frames.libraries import is_lazy
from ..._problem.data.gram import matrix_fits
from ..._problem.resources import blas_threads
from .._adapter import Setup, last_step, names_in
from .._docstrings import documented
from .clusters import cluster_numbers, intersections, nested_columns
from .optimum import Optimum, find_optimum
from .result import CoefficientTable
from .terms import Terms
from .variances import InverseHessian, Meats

# statsmodels' names mean the same.
_ALIASES = {"nonrobust": "classical", "HC1": "robust", "cluster": "clustered"}
_RULES = {
    "cov_type": one_of("classical", "robust", "clustered", None, unlisted=tuple(_ALIASES)),
    "confidence": Rule("between 0 and 1", lambda value: POSITIVE.accepts(value) and value < 1),
    "weight_type": one_of("precision", "frequency"),
    "dispersion": one_of("pearson", None) | POSITIVE,
    "use_t": BOOLEAN | NONE,
}


@dataclass(frozen=True)
class _Errors:
    """One kind of standard error: a variance is `factor` times that for `meats`."""

    meats: Meats
    factor: float
    rank: int
    freedom: float  # of Student's t
    note: str
    dispersion: float = np.nan


def _freedom(n_rows: float, rank: int) -> float:
    if not n_rows > rank:
        raise ValueError(
            f"{n_rows:g} observations and {rank} independent coefficients leave nothing to "
            "estimate a variance from."
        )
    return n_rows - rank


def _by_row(values: np.ndarray) -> sparse.csr_array:
    return sparse.diags_array(values, format="csr")


def _classical(
    optimum: Optimum, hessian: InverseHessian, n_rows: float, dispersion: Any
) -> _Errors:
    rank, how = hessian.rank(), ""
    if dispersion == "pearson" or (dispersion is None and optimum.has_dispersion):
        squares = np.divide(
            optimum.slopes**2,
            optimum.expected,
            out=np.zeros(len(optimum.rows)),
            where=optimum.expected > 0,
        )
        dispersion, how = (
            optimum.weights @ squares / _freedom(n_rows, rank),
            " by Pearson's residuals",
        )
    dispersion = float(dispersion or 1.0 * (not how))
    note = f"Classical standard errors, with a dispersion of {dispersion:.4g}{how}."
    if not np.array_equal(optimum.weights, optimum.sample_weights):
        note += " They take class_weight for more rows: use cov_type='robust'."
    return _Errors([], dispersion, rank, n_rows - rank, note, dispersion)


def _robust(optimum: Optimum, hessian: InverseHessian, counts: np.ndarray) -> _Errors:
    freedom = _freedom(counts.sum(), rank := hessian.rank())
    sums = _by_row(optimum.weights * optimum.slopes / np.sqrt(counts))
    return _Errors(
        [(1, sums)], counts.sum() / freedom, rank, freedom, "Robust standard errors (HC1)."
    )


def _clustered(
    optimum: Optimum,
    hessian: InverseHessian,
    n_rows: float,
    ways: list[np.ndarray],
    is_absorbed: np.ndarray,
) -> _Errors:
    """`ways` has each row's cluster, for each column of them."""
    nested = np.zeros(len(is_absorbed), dtype=bool)
    for clusters in ways if is_absorbed.any() else ():
        nested |= nested_columns(optimum.X, clusters, is_absorbed)
    rank, counts = hessian.rank(nested), [int(clusters.max()) + 1 for clusters in ways]
    slopes, starts = optimum.weights * optimum.slopes, np.arange(len(optimum.rows) + 1)
    meats = [
        (sign, sparse.csc_array((slopes, each, starts)).tocsr())
        for sign, each in intersections(ways)
    ]
    factor = min(counts) / (min(counts) - 1) * (n_rows - 1) / _freedom(n_rows, rank)
    note = f"Standard errors clustered in {' and in '.join(f'{each:,}' for each in counts)} groups."
    return _Errors(meats, factor, rank, min(counts) - 1, note)


def _kind_of(cov_type: str | None, clusters: Any, dispersion: Any, estimator: Any) -> str:
    # Classical errors would take class weights for more rows.
    usual = "classical" if getattr(estimator, "class_weight", None) is None else "robust"
    kind = cov_type or (usual if clusters is None else "clustered")
    kind = _ALIASES.get(kind, kind)
    if (kind == "clustered") == (clusters is None):
        raise ValueError("Pass clusters with cov_type='clustered', and with no other cov_type.")
    if dispersion is not None and kind != "classical":
        raise ValueError("Only classical standard errors depend on a dispersion.")
    return kind


@documented
def coefficient_table(
    estimator: Any,
    X: Any,
    y: Any,
    *,
    sample_weight: Any = None,
    offset: Any = None,
    cov_type: str | None = None,
    clusters: Any = None,
    columns: Any = None,
    reference: Mapping[Any, Any] | str | None = None,
    confidence: float = 0.95,
    weight_type: str = "precision",
    dispersion: float | str | None = None,
    use_t: bool | None = None,
    feature_names: Sequence[str] | None = None,
) -> CoefficientTable:
    """Return a model's coefficients with standard errors, z, p and confidence intervals.

    The data must be those of the fit; any others are refused. The fit is first continued to the
    exact optimum, so the table does not depend on `tol`.

    Parameters
    ----------
    estimator : fitted estimator of this package, or a pipeline that ends in one
        Least squares, logistic regression of two classes, or a Poisson, gamma or Tweedie model;
        with one target and no penalty. It is not changed.
    cov_type : {"classical", "robust", "clustered"}, default=None
        "classical" trusts the model's variance. "robust" (HC1) only needs independent rows, and
        "clustered" independent clusters. None is "clustered" with `clusters`, "robust" under a
        `class_weight`, and else "classical".
    clusters : array-like of shape (n_samples,) or (n_samples, n_ways), default=None
        Each row's cluster. With several columns, rows that share any of them may be correlated.
    columns : list of names or positions, or a mask, default=None
        The columns of X to report; None is all, after the intercept. A name may also be that of
        one coefficient, or "intercept", and a tuple names an interaction. With a few columns,
        X may have any number of others.
    reference : "first" or dict, default=None
        For a model with `categorical_features`: report each level's difference from a reference
        level. A dict gives that level for some columns. The others take their first: in the
        category's own order, or else the lowest.
    confidence : float, default=0.95
        Of the intervals.
    weight_type : {"precision", "frequency"}, default="precision"
        Whether a row of weight 2 is one observation with half the variance, or two observations.
    dispersion : "pearson" or float, default=None
        The factor of the model's variance, for classical errors. None is 1 for logistic and
        Poisson models, and else "pearson", which estimates it from the residuals.
    use_t : bool, default=None
        Whether p and the intervals follow Student's t instead of the normal distribution. None
        means so for clustered errors, and for the classical errors of least squares.
    feature_names : list of str, default=None
        Of X's columns. By default those that the model or its pipeline knows, or x0, x1, ...

    Returns
    -------
    table : CoefficientTable
        It prints as a table, and ``pandas.DataFrame(table)`` makes a frame of it.

    Examples
    --------
    >>> from sklearn_asaga import LinearRegression
    >>> from sklearn_asaga.diagnostics import coefficient_table
    >>> X, y = [[0], [1], [2], [3]], [1, 2, 2, 4]
    >>> table = coefficient_table(LinearRegression().fit(X, y), X, y, feature_names=["dose"])
    >>> table.name.tolist(), table.estimate.round(2), table.std_error.round(2)
    (['intercept', 'dose'], array([0.9, 0.9]), array([0.49, 0.26]))
    """
    for name, value in zip(_RULES, (cov_type, confidence, weight_type, dispersion, use_t)):
        _RULES[name].check(value, name)
    if is_lazy(X):
        raise ValueError("coefficient_table needs X in memory. Compute it first.")
    names = names_in(estimator, X) if feature_names is None else list(feature_names)
    estimator, X = last_step(estimator, X)
    kind, terms = _kind_of(cov_type, clusters, dispersion, estimator), Terms(estimator, names)
    chosen, setup = terms.chosen(columns), Setup.of_fitted(estimator, X, y, sample_weight, offset)
    optimum = find_optimum(setup, terms.coef_names)
    references = terms.references(reference, X, np.r_[optimum.rows, optimum.separated])
    is_absorbed = ~np.isin(1 + np.arange(len(terms.coef_names)), chosen)
    chosen = terms.without_references(chosen, references)

    with blas_threads():
        curvatures = optimum.expected if kind == "classical" else optimum.observed
        hessian = InverseHessian(
            optimum, curvatures, terms.fit_intercept, setup.n_threads, len(chosen)
        )
        if not matrix_fits(hessian.design, len(chosen)):
            raise ValueError(
                f"{len(chosen):,} coefficients are too many to report at once. Choose some with "
                "columns=[...]; the others are still allowed for."
            )
        counts = (
            optimum.sample_weights if weight_type == "frequency" else np.ones(len(optimum.rows))
        )
        if kind == "classical":
            errors = _classical(optimum, hessian, counts.sum(), dispersion)
        elif kind == "robust":
            errors = _robust(optimum, hessian, counts)
        else:
            numbers = cluster_numbers(clusters, setup.data.X.shape[0], optimum.rows)
            errors = _clustered(optimum, hessian, counts.sum(), numbers, is_absorbed)
        table, covariance = _estimates(
            optimum, hessian, errors, *terms.combinations(chosen, references)
        )

    if use_t is None:
        use_t = kind == "clustered" or (optimum.is_least_squares and kind == "classical")
    table = _with_tests(table, stats.t(errors.freedom) if use_t else stats.norm, confidence)
    result = CoefficientTable(name=np.array(list(map(terms.name, chosen)), dtype=object), **table)
    result.dispersion, result.n_rows, result.rank = (
        errors.dispersion,
        float(counts.sum()),
        errors.rank,
    )
    result.covariance = covariance
    law = f"Student's t with {errors.freedom:,.0f} degrees of freedom" if use_t else "a normal law"
    result.notes = [errors.note, f"p and the {100 * confidence:g}% intervals follow {law}."]
    if references:
        shown = ", ".join(map(terms.name, references.values()))
        result.notes.append(f"Levels are compared with {shown}.")
    if n_negative := np.sum(covariance.diagonal() < 0):
        result.notes.append(
            f"{n_negative:,} variance(s) came out negative, and so have no standard error. That "
            "happens with several columns of few clusters: leave out the column that has fewest."
        )
    result.notes += _caveats(optimum, hessian, result.identified, terms, references)
    return result


def _estimates(
    optimum: Optimum,
    hessian: InverseHessian,
    errors: _Errors,
    combinations: sparse.csr_array,
    is_lost: np.ndarray,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Some of the table's columns, and the covariance."""
    known = np.flatnonzero(identified := hessian.determines(combinations) & ~is_lost)
    estimates, covariance = (np.full(identified.shape * n_axes, np.nan) for n_axes in (1, 2))
    estimates[known] = combinations[known] @ np.append(optimum.model.intercept, optimum.model.coef)
    own = hessian.covariance(combinations[known], errors.meats)
    covariance[np.ix_(known, known)] = errors.factor * own
    with np.errstate(invalid="ignore"):  # a note explains a negative variance
        std_errors = np.sqrt(covariance.diagonal())
    return {"estimate": estimates, "std_error": std_errors, "identified": identified}, covariance


@np.errstate(divide="ignore", invalid="ignore")
def _with_tests(table: dict[str, np.ndarray], law: Any, confidence: float) -> dict[str, np.ndarray]:
    estimates, std_errors, identified = table.values()
    z, reach = estimates / std_errors, law.ppf((1 + confidence) / 2) * std_errors
    return {
        "estimate": estimates, "std_error": std_errors, "z": z, "p": 2 * law.sf(np.abs(z)),
        "lower": estimates - reach, "upper": estimates + reach, "identified": identified,
    }  # fmt: skip


def _caveats(
    optimum: Optimum,
    hessian: InverseHessian,
    identified: np.ndarray,
    terms: Terms,
    references: dict[int, int],
) -> list[str]:
    notes = []
    if not identified.all():
        unbounded = ", or they have no finite optimum" * bool(len(optimum.separated))
        notes.append(
            f"{np.sum(~identified):,} coefficient(s) are not identified: their columns are "
            f"constant or depend on others{unbounded}."
        )
        if not references:
            has_categories = terms.encoding.levels
            advice = "Pass reference='first'" if has_categories else "Drop one level of each factor"
            notes[-1] += f" {advice} to compare a category's levels."
        elif lost := [term for term in references.values() if term - 1 not in hessian.used]:
            shown = ", ".join(map(terms.name, lost))
            notes[-1] += f" Nothing can be compared with {shown}: name another reference."
    if not hessian.inverse.has_converged:
        notes.append("Columns are so nearly collinear that the standard errors may be inexact.")
        warn(notes[-1], ConvergenceWarning)
    return notes
