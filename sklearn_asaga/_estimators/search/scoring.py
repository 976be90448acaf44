"""Score models on a fold without checking the same rows again for each."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import log_expit, logsumexp
from sklearn import metrics
from sklearn.utils.metadata_routing import get_routing_for_object

from ..._problem import Model
from ..core.base import Fit
from ..core.classifier import winning_class
from ..core.parameters import is_set
from ..logistic import LogisticRegression
from .cross_validation import held_out_scores

# Metrics that can score a fold which lacks a class, if they are told all the labels.
_METRICS_WITH_LABELS = {
    "neg_brier_score": (metrics.brier_score_loss, False),
    "d2_brier_score": (metrics.d2_brier_score, True),
    "d2_log_loss_score": (metrics.d2_log_loss_score, True),
}


class KnownScores:
    """An estimator for a scorer, which answers for the held-out rows without checking them."""

    _held_out: Any
    _answer: np.ndarray

    def _scores(self, X: Any) -> Any:
        return self._answer if X is self._held_out else super()._scores(X)  # type: ignore[misc]

    def scored(
        self, scorer: Any, X: Any, scores: np.ndarray, y: np.ndarray, metadata: Mapping[str, Any]
    ) -> Any:
        """Without X the scores stand in for it, as in scikit-learn's leave-one-out."""
        self._held_out, self._answer = scores if X is None else X, scores
        if X is not None:
            self.n_features_in_ = X.shape[1]
        return scorer(self, self._held_out, y, **metadata)


class _FoldModel(KnownScores, LogisticRegression):
    pass


def scorer_metadata(fit: Fit, scorer: Any, scoring: Any, rows: np.ndarray) -> dict[str, Any]:
    """For these rows: what was routed to the scorer, and the weights unless it declines them.

    Class weights are part of a default score, as of the loss, but of none that the user names.
    """
    data, metadata = fit.data, {} if fit.routed is None else dict(fit.routed.scorer.score)
    weights = data.sample_weights if is_set(scoring) else data.weights
    if weights is not None and not (fit.routed is not None and _declines_weights(scorer)):
        if _takes_weights(scorer):
            metadata["sample_weight"] = weights
        # The largest error is the same however often a row is repeated.
        elif np.ptp(weights[weights > 0]) and scoring != "neg_max_error":
            raise ValueError(
                f"The scorer {scoring!r} takes no sample_weight, so it would choose the penalty as "
                "if all rows weighed the same. Write it as scorer(model, X, y, sample_weight=None)."
            )
    for name, value in metadata.items():
        if np.shape(value)[:1] == data.y.shape[:1]:
            metadata[name] = np.asarray(value)[rows]
    return metadata


def _takes_weights(scorer: Any) -> bool:
    if hasattr(scorer, "get_metadata_routing"):
        requests = getattr(scorer.get_metadata_routing(), "score", None)
        if requests is not None:
            return "sample_weight" in requests.requests
    parameters = inspect.signature(scorer).parameters.values()
    return any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in parameters)


def _declines_weights(scorer: Any) -> bool:
    """Whether its metadata request refuses the weights, or asks for them under another name."""
    request = getattr(get_routing_for_object(scorer), "score", None)
    return getattr(request, "requests", {}).get("sample_weight") not in (None, True)


def classifier_scorer(
    scoring: Any, X: Any, y: np.ndarray, classes: np.ndarray, metadata: Mapping[str, Any]
) -> Callable[[Model], float]:
    """Score models on the held-out rows X, whose labels are `classes[y]`."""
    if scoring in ("accuracy", "neg_log_loss"):
        per_row = _is_right if scoring == "accuracy" else _log_likelihood
        weights = metadata.get("sample_weight")
        return lambda model: np.average(per_row(held_out_scores(X, model), y), weights=weights)

    scorer = metrics.get_scorer(scoring)
    if isinstance(scoring, str) and scoring in _METRICS_WITH_LABELS:
        # Their values do not depend on what the labels are.
        (metric, is_gain), classes = _METRICS_WITH_LABELS[scoring], np.arange(len(classes))
        scorer = metrics.make_scorer(
            metric, response_method="predict_proba", greater_is_better=is_gain, labels=classes
        )
    labels = classes[y]

    def score_model(model: Model) -> float:
        fitted = _FoldModel()
        fitted.coef_, fitted.intercept_ = model.coef, model.intercept
        fitted.classes_ = classes
        return fitted.scored(scorer, X, held_out_scores(X, model), labels, metadata)

    return score_model


def _is_right(scores: np.ndarray, y: np.ndarray) -> np.ndarray:
    return winning_class(scores) == y


def _log_likelihood(scores: np.ndarray, y: np.ndarray) -> np.ndarray:
    if scores.shape[1] == 1:
        values = log_expit((2 * y - 1) * scores[:, 0])
    else:
        values = scores[np.arange(len(y)), y] - logsumexp(scores, axis=1)
    return np.maximum(values, np.log(np.finfo(np.float64).eps))  # as log_loss clips
