"""Hand Dask collections over to the Dask back end, without importing Dask for anything else."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

Method = TypeVar("Method", bound=Callable[..., Any])


def is_lazy(X: Any) -> bool:
    return hasattr(type(X), "__dask_graph__") and type(X).__module__.startswith("dask.")


def predicts_lazily(method: Method) -> Method:
    """Make a method of (self, X) return a lazy Dask array for a Dask collection."""

    @wraps(method)
    def routed(self: Any, X: Any) -> Any:
        if not is_lazy(X):
            return method(self, X)
        from .on_dask import prediction

        return prediction.predict(self, routed, X)

    return cast(Method, routed)


def scores_in_place(method: Method) -> Method:
    """Make scikit-learn's `score` leave a Dask collection's rows on their workers."""

    @wraps(method)
    def score(self: Any, X: Any, y: Any, sample_weight: Any = None) -> Any:
        if not is_lazy(X):
            return method(self, X, y, sample_weight)
        from .on_dask import prediction

        return prediction.score(self, X, y, sample_weight)

    return cast(Method, score)
