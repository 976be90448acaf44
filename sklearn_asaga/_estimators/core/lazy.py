"""Hand Dask collections over to the Dask back end, without importing Dask for anything else."""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

from ..frames.libraries import is_lazy
from .docstrings import documented

Method = TypeVar("Method", bound=Callable[..., Any])


def on_dask_too(method: Method) -> Method:
    """For a Dask collection, predict lazily, or `score` with the rows left on their workers."""

    @wraps(method)
    def routed(self: Any, X: Any, *arguments: Any, **named: Any) -> Any:
        if not is_lazy(X):
            return method(self, X, *arguments, **named)
        from ..on_dask import prediction

        if method.__name__ == "score":
            return prediction.score(self, X, *arguments, **named)
        return prediction.predict(self, routed, X, *arguments, **named)

    return documented(cast(Method, routed))
