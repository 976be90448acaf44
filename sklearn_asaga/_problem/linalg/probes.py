"""The null space of columns that are too many for a matrix.

A *probe* is a random vector from which conjugate gradients have taken all that has scores. What is
left is a random null vector. Where all probes have equal entries, every null vector has, and fixed
effects make few such *sets* of columns.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .centred import Columns
from .column_factor import dots

# Entries of a probe that differ by less, in the columns' units, are equal.
_SAME_ENTRY = 1e-7
# Each round takes out the sets with the largest scores, so that far smaller ones show.
_MOST_ROUNDS = 3
# The null space is found from a matrix of at most this many sets.
_MOST_SETS = 1024


class Probes(NamedTuple):
    starts: np.ndarray
    ends: np.ndarray


class NullVectors(NamedTuple):
    vectors: sparse.csr_array  # a basis, or else some that together use every dependent column
    dimension: int  # an estimate, if it exceeds the number of vectors

    @property
    def is_complete(self) -> bool:
        return self.dimension == self.vectors.shape[0]


def null_vectors(
    columns: Columns, probes: Probes, more: Callable[[int], Probes | None]
) -> NullVectors:
    """`more` is asked for as many probes again as there are, until they depend on each other."""
    units, apart = columns.units, np.zeros(len(columns.slots), dtype=np.intp)
    is_open = (np.abs(probes.ends) > _SAME_ENTRY * units).any(axis=0)
    if not is_open.any():
        return NullVectors(sparse.csr_array((0, len(units))), 0)
    sets = _sets_of_equal_entries(probes.ends, units, apart, is_open)
    # A category beside an intercept is null by itself, and so are firms that share their workers.
    alone = sets[_are_null(columns, sets)]
    is_open[alone.indices] = False
    if not is_open.any():
        return NullVectors(alone, alone.shape[0])

    def found(others: np.ndarray | sparse.csr_array, dimension: int = 0) -> NullVectors:
        vectors = sparse.vstack([alone, sparse.csr_array(others)], format="csr")
        return NullVectors(vectors, alone.shape[0] + max(others.shape[0], dimension))

    # Nearly collinear columns leave errors in a probe, so each frequent one is a set by itself.
    apart[columns.frequent] = 1 + np.arange(len(columns.frequent))
    apart[alone.indices] = 0
    if (among_sets := _among_sets(columns, probes.ends, apart, is_open)) is not None:
        return found(among_sets)
    while True:
        ends = probes.ends * is_open / units
        _, values, basis = np.linalg.svd(ends, full_matrices=False)
        if len(basis := basis[values > _SAME_ENTRY * values[0]]) < len(ends):
            return found(basis * is_open * units)
        if (others := more(len(ends))) is None:
            # The trace of a projection is its rank: Hutchinson's estimate.
            trace = round(dots(probes.starts / units, ends).mean())
            return found(ends * units, max(trace, len(ends) + 1))
        probes = Probes(*map(np.concatenate, zip(probes, others)))


def _sets_of_equal_entries(
    probes: np.ndarray, units: np.ndarray, apart: np.ndarray, is_chosen: np.ndarray
) -> sparse.csr_array:
    """A row of unit length for each set of the chosen on which `apart` and the probes are equal."""
    places = np.flatnonzero(is_chosen)
    numbers, errors = apart[places], _SAME_ENTRY * units[places]
    for probe in probes[:, places]:
        order = np.lexsort((probe, numbers))
        differs = np.diff(probe[order]) > errors[order[1:]] + errors[order[:-1]]
        numbers[order] = np.append(0, np.cumsum(differs | (np.diff(numbers[order]) > 0)))
    entries = np.bincount(numbers)[numbers] ** -0.5
    return sparse.csr_array((entries, (numbers, places)), shape=(numbers.max() + 1, len(apart)))


def _are_null(columns: Columns, sets: sparse.csr_array) -> np.ndarray:
    """Whether the columns of each set sum to nothing."""
    scales = (sets.power(2) @ columns.squares) ** -0.5
    weights = np.random.default_rng(0).standard_normal(len(scales)) * scales
    for _ in range(_MOST_ROUNDS):
        (product,), (square,) = columns.times(mix := weights[None] @ sets)
        if square <= np.square(mix * columns.noise).sum():
            return weights != 0
        weights *= np.abs(sets @ product) * scales <= _SAME_ENTRY * square**0.5
    return np.zeros(len(scales), dtype=bool)


def _among_sets(
    columns: Columns, probes: np.ndarray, apart: np.ndarray, is_open: np.ndarray
) -> sparse.csr_array | None:
    """The null vectors of a matrix of the sets; None unless the probes show that they are all."""
    sets = _sets_of_equal_entries(probes, columns.units, apart, is_open | (apart > 0))
    if sets.shape[0] > _MOST_SETS:
        return None
    factor, sums = columns.factor_of_sums(sets), probes @ sets.T
    misses = np.abs(probes - (sums - factor.shortest(sums)) @ sets) - _SAME_ENTRY * np.abs(probes)
    if (misses > _SAME_ENTRY * columns.units)[:, is_open & (apart == 0)].any():
        return None
    return sparse.csr_array(factor.null_vectors) @ sets
