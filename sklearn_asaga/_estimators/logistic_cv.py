"""Logistic regression that chooses its penalty by cross-validation."""

from dataclasses import KW_ONLY
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
import sklearn
from numpy.typing import ArrayLike
from scipy.special import log_expit, logsumexp
from sklearn import metrics
from sklearn.metrics import get_scorer
from sklearn.utils import Tags
from sklearn.utils.metadata_routing import UNUSED

from .._problem import Model
from .._solvers import HISTORY, Target
from .core.base import Fit
from .core.callbacks import route
from .core.classifier import winning_class
from .core.constructor import with_constructor
from .core.docstrings import documented
from .core.parameters import RETIRED, RULES, is_set, one_of
from .logistic import LogisticModel, LogisticRegression
from .search.cross_validation import CrossValidated
from .search.folds import FoldScorer, HeldOut, best_of, model_by_model
from .search.grid import Search
from .search.scoring import Judge, scorer_metadata

# The size of scikit-learn's default grid.
_DEFAULT_N_ALPHAS = 10
# Its range, in powers of ten of C.
_C_DECADES = (-4, 4)
# In scikit-learn 1.9 the legacy attributes have an axis for `l1_ratios` only if that was given.
# The default is told from a given (0.0,) by the identity of its entry, which `clone` preserves.
_UNASKED_L1_RATIO = 0.0
_CHOSEN = "alpha_", "C_", "l1_ratio_"
# Metrics that can score a fold which lacks a class, if they are told all the labels.
_METRICS_WITH_LABELS = {
    "neg_brier_score": (metrics.brier_score_loss, False),
    "d2_brier_score": (metrics.d2_brier_score, True),
    "d2_log_loss_score": (metrics.d2_log_loss_score, True),
}


@documented
@with_constructor
class LogisticRegressionCV(LogisticModel, CrossValidated):
    """`LogisticRegression` with its penalty chosen by cross-validation.

    Parameters
    ----------
    alphas : int or array-like, default=10
        The strengths to try. An integer is their number, from 1e4 to 1e-4, on a log scale.
    Cs : int or array-like, default=None
        1 / `alphas`. Set one or the other.
    l1_ratios : array-like, default=(0.0,)
        The L1 shares of the penalty to try.
    penalty : {"auto", "l1", "l2", "elasticnet"}, default="auto"
        For older code. "l1" and "l2" override `l1_ratios`.
    scoring : str or callable, default=None
        A scikit-learn scorer or its name. As in `GridSearchCV`, it sees y's own labels and the
        sample weights, but no class weights. None chooses by the model's own log loss, with both
        weights, and leaves `score` the accuracy.
    refit : bool, default=True
        If True, fit all rows with the penalty whose mean score is best. If False, average the
        best model and penalty of each fold.
    use_legacy_attributes : bool, default=False
        Whether to lay the attributes out as the installed scikit-learn does with True: `scores_`
        and `coefs_paths_` as dicts by class, `n_iter_` with a first axis of one, the penalties'
        axis before the L1 shares', and `alpha_`, `C_` and `l1_ratio_` as arrays.

    Attributes
    ----------
    C_ : float
        1 / `alpha_`.
    l1_ratio_ : float
        The chosen L1 share.
    alphas_ : ndarray of shape (n_alphas,)
        The strengths tried.
    Cs_ : ndarray of shape (n_alphas,)
        1 / `alphas_`.
    l1_ratios_ : ndarray of shape (n_l1_ratios,)
        The L1 shares tried.
    scores_ : ndarray of shape (n_folds, n_l1_ratios, n_alphas)
        The held-out score of each fit.
    n_iter_ : ndarray of shape (n_folds, n_l1_ratios, n_alphas)
        The epochs of each fit.
    coefs_paths_ : ndarray of shape (n_folds, n_l1_ratios, n_alphas, n_rows, n_columns)
        The `coef_` of each fit, with the intercept as a last column if there is one.

    Notes
    -----
    `dual_gap_`, `step_size_` and `history_` describe the final fit. With ``refit=False`` there
    is none, so they are NaN, NaN and empty.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn_asaga import LogisticRegressionCV
    >>> X, y = load_iris(return_X_y=True)
    >>> model = LogisticRegressionCV(alphas=[100, 10, 1], scoring="neg_log_loss").fit(X, y)
    >>> model.alpha_
    1.0
    >>> model.scores_.shape
    (5, 1, 3)
    """

    _rules = RULES | {"penalty": one_of("auto", "l1", "l2", "elasticnet", unlisted=(RETIRED,))}
    _keeps_models = True
    # The scorer, not this class, says whether `score` wants weights.
    __metadata_request__score: ClassVar = {"sample_weight": UNUSED}

    _: KW_ONLY
    alphas: int | ArrayLike = _DEFAULT_N_ALPHAS
    Cs: int | ArrayLike | None = None
    l1_ratios: ArrayLike | None = (_UNASKED_L1_RATIO,)
    penalty: str = "auto"
    cv: Any = None
    scoring: Any = None
    refit: bool = True
    fit_intercept: bool = True
    class_weight: dict[Any, float] | str | None = None
    dual: bool | str = False
    intercept_scaling: float = 1
    multi_class: str = "auto"
    use_legacy_attributes: bool = False

    def _check_parameters(self) -> None:
        super()._check_parameters()
        if is_set(self.Cs) and not np.array_equal(self.alphas, _DEFAULT_N_ALPHAS):
            raise ValueError("Set either 'alphas' or 'Cs' (which is 1 / alphas), but not both.")
        self._ratios_under_penalty("l1_ratios", self.l1_ratios)

    def _scoring_of_score(self) -> Any:
        return self.scoring if is_set(self.scoring) else "accuracy"

    def _given_grid(self) -> np.ndarray:
        """The values of C if those were given, and otherwise of alpha."""
        grid = self.Cs if is_set(self.Cs) else self.alphas
        if isinstance(grid, Integral):
            grid = np.logspace(*_C_DECADES[:: 1 if is_set(self.Cs) else -1], int(grid))
        return np.array(grid, dtype=np.float64)

    def _penalties(self, fit: Fit, whole: Target) -> tuple[np.ndarray, np.ndarray]:
        self.alphas_, self.Cs_ = self._as_alpha_and_c(self._given_grid())
        self.l1_ratios_ = self._ratios_under_penalty("l1_ratios", self.l1_ratios)
        return self.l1_ratios_, np.tile(self.alphas_, (len(self.l1_ratios_), 1))

    def _choose(self, fit: Fit, search: Search) -> Model:
        ratio_of, alpha_of = _best_cells(search.scores, shared=self.refit)
        mean = (lambda values: values[0]) if self.refit else np.mean
        self.alpha_, self.C_ = map(float, self._as_alpha_and_c(mean(self._given_grid()[alpha_of])))
        self.l1_ratio_ = float(mean(self.l1_ratios_[ratio_of]))

        assert search.models is not None
        best = search.models[np.arange(len(ratio_of)), ratio_of, alpha_of].mean(0, np.float64)
        coef, intercept = np.hsplit(best, [fit.data.X.shape[1]])
        average = Model(np.ascontiguousarray(coef), intercept.sum(axis=1))
        if not self.refit:
            self._keep_average(fit, search, average)
        return average

    def _lay_out(self, search: Search) -> None:
        self.scores_, self.n_iter_, self.coefs_paths_ = search.scores, search.epochs, search.models
        if self._is_legacy():
            self.__dict__.update(self._legacy_attributes(search))

    def _is_legacy(self) -> bool:
        return is_set(self.use_legacy_attributes) and bool(self.use_legacy_attributes)

    def _legacy_attributes(self, search: Search) -> dict[str, Any]:
        assert search.models is not None
        is_unasked = self._has_default_l1_ratios() and sklearn.__version__.startswith("1.9.")
        ratios = 0 if is_unasked or not is_set(self.l1_ratios) else slice(None)
        scores, epochs, models = (
            each.swapaxes(1, 2)[:, :, ratios]
            for each in (search.scores, search.epochs, search.models)
        )
        labels = self.classes_[-models.shape[-2] :]
        return {
            "scores_": {label: scores.copy() for label in labels},
            "coefs_paths_": dict(zip(labels, np.moveaxis(models, -2, 0))),
            "n_iter_": epochs[None],
            **{name: np.full(len(labels), vars(self)[name]) for name in _CHOSEN},
        }

    def _has_default_l1_ratios(self) -> bool:
        ratios = self.l1_ratios
        return isinstance(ratios, tuple) and len(ratios) == 1 and ratios[0] is _UNASKED_L1_RATIO

    def __getstate__(self) -> dict[str, Any]:
        state = super().__getstate__()
        if self._has_default_l1_ratios():
            state.pop("l1_ratios", None)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__({"l1_ratios": (_UNASKED_L1_RATIO,), **state})

    def _as_alpha_and_c(self, given: Any) -> tuple[Any, Any]:
        with np.errstate(divide="ignore"):
            return (1 / given, given) if is_set(self.Cs) else (given, 1 / given)

    def _keep_average(self, fit: Fit, search: Search, average: Model) -> None:
        self.__dict__.update(self._coefficient_attributes(average, fit.data, fit.data.X.dtype))
        self.dual_gap_ = self.step_size_ = np.nan
        self.solver_, self.n_threads_ = search.solvers[-1], max(search.n_threads)
        self.history_ = np.empty(0, HISTORY)

    def _plain_model(self) -> LogisticRegression:
        return LogisticRegression()

    def _fold_scorer(self, fit: Fit, held_out: HeldOut) -> FoldScorer:
        scoring, scorer = self.scoring, self._scorer()
        if isinstance(scoring, str) and scoring in _METRICS_WITH_LABELS:
            # Their values do not depend on what the labels are.
            (metric, is_gain), labels = _METRICS_WITH_LABELS[scoring], np.arange(len(self.classes_))
            scorer = metrics.make_scorer(
                metric, response_method="predict_proba", greater_is_better=is_gain, labels=labels
            )
            return model_by_model(Judge(self, fit, held_out, scorer, labels).of_model)
        if scorer and scoring not in ("accuracy", "neg_log_loss"):
            return super()._fold_scorer(fit, held_out)
        y, weights = map(held_out.select, (fit.data.y, fit.data.weights))
        if scorer:
            weights = scorer_metadata(fit, scorer, scoring, held_out.rows).get("sample_weight")
        # By accuracy, all models of a rare class would tie with the one that never predicts it.
        per_row = _is_right if scoring == "accuracy" else _log_likelihood
        return lambda found: np.average(
            per_row(held_out.whole_scores(found.model), y), weights=weights
        )

    def score(self, X: Any, y: Any, sample_weight: Any = None, **params: Any) -> float:
        """Score the model by `scoring`, which gets `params` if metadata routing is enabled."""
        routed = route(self, "score", sample_weight, params)
        if routed is not None:
            params = routed.scorer.score
        elif sample_weight is not None:
            params = {"sample_weight": sample_weight}
        return get_scorer(self._scoring_of_score())(self, X, y, **params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = False
        return tags

    def _routed_scorer(self) -> tuple[Any, list[str]]:
        callers = ["score", "fit"] if is_set(self.scoring) else ["score"]
        return get_scorer(self._scoring_of_score()), callers


def _is_right(scores: np.ndarray, y: np.ndarray) -> np.ndarray:
    return winning_class(scores) == y


def _log_likelihood(scores: np.ndarray, y: np.ndarray) -> np.ndarray:
    if scores.shape[1] == 1:
        values = log_expit((2 * y - 1) * scores[:, 0])
    else:
        values = scores[np.arange(len(y)), y] - logsumexp(scores, axis=1)
    return np.maximum(values, np.log(np.finfo(np.float64).eps))  # as log_loss clips


def _best_cells(scores: np.ndarray, *, shared: bool) -> tuple[np.ndarray, np.ndarray]:
    """Each fold's best (l1_ratio, alpha) indices, by its own scores or all folds' together.

    Ties go to the first alpha and then the first l1_ratio, as in scikit-learn.
    """
    n_folds, n_ratios, _ = scores.shape
    table = scores.transpose(0, 2, 1).reshape(n_folds, -1)
    if shared:
        table = np.tile(table.sum(axis=0), (n_folds, 1))
    alpha_of, ratio_of = np.divmod(best_of(table), n_ratios)
    return ratio_of, alpha_of
