"""The adapter to scikit-learn's callbacks and metadata routing, which differ in 1.9 and 1.10."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from sklearn import get_config
from sklearn.base import BaseEstimator
from sklearn.callback import CallbackSupportMixin
from sklearn.utils import metadata_routing
from sklearn.utils.metadata_routing import MetadataRouter, get_routing_for_object, process_routing

# Since 1.10 callbacks are routed to, and estimators can request sample_weight unasked.
_ROUTES_TO_CALLBACKS = hasattr(CallbackSupportMixin, "get_metadata_routing")
_AutoRequests: Any = getattr(metadata_routing, "AutoRequestMixin", object)

Attributes = Callable[[], dict[str, Any]]


class EstimatorWithCallbacks(CallbackSupportMixin, BaseEstimator, _AutoRequests):
    """The scikit-learn base classes, in whichever version is installed."""

    def _router(self) -> MetadataRouter:
        """A router for this estimator's own requests and its callbacks', to add others to."""
        if _ROUTES_TO_CALLBACKS:
            return super().get_metadata_routing()
        return MetadataRouter(owner=self).add_self_request(self)


def routing_enabled() -> bool:
    return bool(get_config()["enable_metadata_routing"])


def route(estimator: Any, method: str, sample_weight: Any, params: Mapping[str, Any]) -> Any:
    """Return the metadata of one call by consumer, or None if it is not routed."""
    is_router = _ROUTES_TO_CALLBACKS or hasattr(estimator, "cv")
    if routing_enabled() and is_router:
        weights = {} if sample_weight is None else {"sample_weight": sample_weight}
        if weights and method == "fit":
            # `fit` uses its weights whether or not anyone requests them, so they need no taker.
            router = get_routing_for_object(estimator)
            router.validate_metadata(method=method, params=params)
            return router.route_params(caller=method, params={**weights, **params})
        return process_routing(estimator, method, **weights, **params)
    if params:
        advice = "Leave them out."
        if is_router:
            advice += (
                " Metadata for a splitter, scorer or callback is only supported if "
                "enable_metadata_routing=True, which sklearn.set_config sets."
            )
        raise ValueError(
            f"{type(estimator).__name__}.{method} got extra arguments {sorted(params)}. {advice}"
        )
    return None


@dataclass(frozen=True)
class Task:
    """A node in the tree of tasks that callbacks follow."""

    context: Any
    estimator: Any
    X: Any
    y: Any
    begin_metadata: Mapping[str, Any]
    end_metadata: Mapping[str, Any]

    @classmethod
    def root(
        cls, estimator: Any, X: Any, y: Any, weights: Any, routed: Any, n_subtasks: int
    ) -> "Task":
        """Set the callbacks up. Call once, from a method decorated by `with_callbacks`."""
        context = estimator._init_callback_context(max_subtasks=n_subtasks)
        if routed is not None and _ROUTES_TO_CALLBACKS:
            begin, end = routed.callback.on_fit_task_begin, routed.callback.on_fit_task_end
        else:
            begin = end = {} if weights is None else {"sample_weight": weights}
        return cls(context, estimator, X, y, begin, end)

    @property
    def is_followed(self) -> bool:
        # There is no public way to ask; scikit-learn's own estimators look at this attribute too.
        return hasattr(self.estimator, "_skl_callbacks")

    def subtask(self, name: str, n_subtasks: int = 0) -> "Task":
        context = self.context.subcontext(task_name=name, max_subtasks=n_subtasks)
        return replace(self, context=context)

    def begin(self, attributes: Attributes | None = None) -> "Task":
        self._call(self.context.call_on_fit_task_begin, self.begin_metadata, attributes)
        return self

    def end(self, attributes: Attributes | None = None) -> bool:
        """Return whether a callback asks to stop."""
        return self._call(self.context.call_on_fit_task_end, self.end_metadata, attributes)

    def end_unused(self) -> None:
        """End a task that turned out to have no work, so has no data to show."""
        self.context.call_on_fit_task_end(estimator=self.estimator)

    def _call(
        self, hook: Callable[..., Any], metadata: Mapping[str, Any], attributes: Attributes | None
    ) -> bool:
        return bool(
            hook(
                estimator=self.estimator,
                X=self.X,
                y=self.y,
                metadata=metadata,
                reconstruction_attributes=attributes,
            )
        )
