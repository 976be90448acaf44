"""Call a scorer of scikit-learn's on held-out rows, without checking them again for each model."""

import copy
import inspect
from typing import Any

import numpy as np
from sklearn.base import is_classifier
from sklearn.utils.metadata_routing import get_routing_for_object

from ..._problem import Model
from ..arguments.inputs import Data
from ..core.base import Fit, KnownScores
from ..core.parameters import is_set
from .folds import HeldOut


def as_given(data: Data, classes: np.ndarray | None, rows: Any = slice(None)) -> np.ndarray:
    """y as a splitter or a scorer sees it."""
    if data.is_multilabel:
        return data.y[rows].toarray().astype(int)
    return data.y[rows] if classes is None else classes[data.y[rows]]


class Judge:
    """The scorer gets a model of the plain class whose penalty `search` chooses.

    `classes` stand in for those of a classifier.
    """

    def __init__(
        self, search: Any, fit: Fit, held_out: HeldOut, scorer: Any, classes: Any = None
    ) -> None:
        self.search, self.held_out, self.scorer = search, held_out, scorer
        self.metadata = scorer_metadata(fit, scorer, search.scoring, held_out.rows)
        self.plain, self.offsets = search._plain_model(), held_out.select(fit.data.offsets)
        if is_classifier(search):
            self.plain.classes_ = classes = search.classes_ if classes is None else classes
            self.plain._label_format = "dense" if fit.data.is_multilabel else None
        self.y = as_given(fit.data, classes, held_out.rows)

    def of_model(self, model: Model) -> float:
        held_out = self.held_out
        attributes = self.search._coefficient_attributes(model, held_out.data, np.float64)
        attributes["n_features_in_"] = held_out.X.shape[1]
        return self._call(held_out.X, held_out.scores(model), self.y, attributes)

    def of_scores(self, scores: np.ndarray, y: np.ndarray | None = None) -> float:
        """They stand in for X too, as in scikit-learn's leave-one-out."""
        return self._call(None, scores, self.y if y is None else y, {})

    def _call(self, X: Any, scores: np.ndarray, y: np.ndarray, attributes: dict[str, Any]) -> float:
        fitted = copy.copy(self.plain)
        scores = scores if is_classifier(fitted) else scores.reshape(y.shape)
        scores = scores if fitted._takes_offset else self.held_out.with_offsets(scores)
        known = KnownScores(scores if X is None else X, scores, self.offsets)
        vars(fitted).update(attributes, _known=known)
        return self.scorer(fitted, known.X, y, **self.metadata)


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
