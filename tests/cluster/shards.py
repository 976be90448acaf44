"""Dask arrays whose chunks the tests choose."""

from itertools import pairwise

import dask
import dask.array as da
import numpy as np
from scipy import sparse


def _rows(values, start, stop):
    if not sparse.issparse(values):
        return values[start:stop].copy()
    # SciPy's slicing would drop the bad indices that some tests plant.
    indptr = values.indptr[start : stop + 1]
    entries = slice(indptr[0], indptr[-1])
    arrays = values.data[entries], values.indices[entries], indptr - indptr[0]
    return type(values)(arrays, shape=(stop - start, values.shape[1]), copy=True)


def sharded(values, lengths=4, *, known=True):
    """`values` in so many equal chunks of rows, or in chunks of the given lengths."""
    if np.isscalar(lengths):
        lengths = np.diff(np.linspace(0, values.shape[0], lengths + 1).astype(int))
    edges = np.cumsum([0, *lengths]).tolist()
    name = dask.delayed(len)(()).key
    graph = {
        (name, index, *[0] * (values.ndim - 1)): _rows(values, start, stop)
        for index, (start, stop) in enumerate(pairwise(edges))
    }
    rows = tuple(int(length) if known else np.nan for length in lengths)
    chunks = (rows, *((size,) for size in values.shape[1:]))
    return da.Array(graph, name, chunks, meta=values[:0])
