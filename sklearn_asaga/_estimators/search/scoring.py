"""Score a classifier's models on a fold without checking the same rows again for each."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy.special import log_expit, logsumexp
from sklearn import metrics
from sklearn.utils.metadata_routing import get_routing_for_object

from ..._problem import Model
from ..core.classifier import winning_class
from ..logistic import LogisticRegression
from .cross_validation import held_out_scores

# Metrics that can score a fold which lacks a class, if they are told all the labels.
_METRICS_WITH_LABELS = {
    "neg_brier_score": (metrics.brier_score_loss, False),
    "d2_brier_score": (metrics.d2_brier_score, True),
    "d2_log_loss_score": (metrics.d2_log_loss_score, True),
}


class _FoldModel(LogisticRegression):
    """What a scorer is given. It does not check the held-out rows again."""

    _held_out: Any
    _model: Model

    def _scores(self, X: Any) -> Any:
        return held_out_scores(X, self._model) if X is self._held_out else super()._scores(X)


def takes_sample_weight(scorer: Any) -> bool:
    if hasattr(scorer, "get_metadata_routing"):
        requests = getattr(scorer.get_metadata_routing(), "score", None)
        if requests is not None:
            return "sample_weight" in requests.requests
    parameters = inspect.signature(scorer).parameters.values()
    return any(each.name == "sample_weight" or each.kind is each.VAR_KEYWORD for each in parameters)


def declines_sample_weight(scorer: Any) -> bool:
    """Whether its metadata request refuses the weights, or asks for them under another name."""
    request = getattr(get_routing_for_object(scorer), "score", None)
    return getattr(request, "requests", {}).get("sample_weight") not in (None, True)


def _names_classes_by_position(scorer: Any, classes: np.ndarray) -> bool:
    """Whether a metric of scikit-learn's expects labels that y lacks, and that number the classes.

    "f1" does so for strings, since its positive label is 1. scikit-learn's own class accepts that.
    """
    metric = getattr(scorer, "_score_func", None)  # a scorer has no public view of its arguments
    if not str(getattr(metric, "__module__", "")).startswith("sklearn.metrics"):
        return False
    arguments = inspect.signature(scorer._score_func).bind_partial(**scorer._kwargs)
    arguments.apply_defaults()
    named = arguments.arguments.get("labels")
    if named is None and len(classes) == 2 and "pos_label" in arguments.arguments:
        positive = arguments.arguments["pos_label"]
        if positive is None:
            return isinstance(classes[0], str)  # the metric would not guess which string is meant
        named = [positive]
    named = set(() if named is None else named)
    return not named <= set(classes.tolist()) and named <= set(range(len(classes)))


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
    elif _names_classes_by_position(scorer, classes):
        classes = np.arange(len(classes))
    labels = classes[y]

    def score_model(model: Model) -> float:
        fitted = _FoldModel()
        fitted._held_out, fitted._model = X, model
        fitted.coef_, fitted.intercept_ = model.coef, model.intercept
        fitted.classes_, fitted.n_features_in_ = classes, X.shape[1]
        return scorer(fitted, X, labels, **metadata)

    return score_model


def _is_right(scores: np.ndarray, y: np.ndarray) -> np.ndarray:
    return winning_class(scores) == y


def _log_likelihood(scores: np.ndarray, y: np.ndarray) -> np.ndarray:
    if scores.shape[1] == 1:
        values = log_expit((2 * y - 1) * scores[:, 0])
    else:
        values = scores[np.arange(len(y)), y] - logsumexp(scores, axis=1)
    return np.maximum(values, np.log(np.finfo(np.float64).eps))  # as log_loss clips
