"""The estimators on Dask collections. Imported only once such a collection is seen."""

from .fitting import fit
from .prediction import predict, score

__all__ = ["fit", "predict", "score"]
