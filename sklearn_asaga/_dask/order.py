"""Refuse arguments whose rows may not be in the order of X's.

Each run of a shuffle or a merge puts the rows in another order. So all arguments must come from the
same runs. Where those are over and have left no trace in the graph, pandas' index may still tell.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# The tasks that give the partitions of a data frame after a shuffle, a sort or a merge.
_REORDERING = re.compile(r"((disk|task|simple|p2p)shuffle|hashjoinp2p|broadcastjoin)-[0-9a-f]{32}")
_WORD = 2**64


def reorderings(chunks: Sequence[Any]) -> frozenset[str]:
    """Their names in the graph of a collection's delayed chunks."""
    names = {key[0] if isinstance(key, tuple) else key for key in chunks[0].dask} if chunks else ()
    return frozenset(filter(_REORDERING.fullmatch, map(str, names)))


def check_reorderings(by_argument: Mapping[str, frozenset[str]]) -> None:
    for name, own in by_argument.items():
        if own != by_argument["X"]:
            raise ValueError(
                f"X and {name} do not come from the same run of a shuffle, sort or merge, so their "
                "rows may be in different orders. Pass columns of one Dask data frame as they are, "
                "or persist that frame before you compute them or make arrays of them."
            )


@dataclass(frozen=True)
class RowLabels:
    """Some rows' number, and hashes of their index if they have one. Those of chunks add up."""

    count: int
    unordered: int | None
    ordered: int = 0

    @classmethod
    def of(cls, chunk: Any) -> "RowLabels":
        if not hasattr(chunk, "iloc"):
            return cls(chunk.shape[0] if hasattr(chunk, "shape") else len(chunk), None)
        from pandas.util import hash_pandas_object

        hashes = hash_pandas_object(chunk.index).to_numpy()
        positions = np.arange(len(hashes), dtype=np.uint64)
        return cls(len(hashes), int(hashes.sum()), int(hashes @ positions))

    def __add__(self, later: "RowLabels") -> "RowLabels":
        if self.unordered is None or later.unordered is None:
            return RowLabels(self.count + later.count, None)
        ordered = self.ordered + later.ordered + self.count * later.unordered
        unordered = self.unordered + later.unordered
        return RowLabels(self.count + later.count, unordered % _WORD, ordered % _WORD)


def check_rows(name: str, own: RowLabels, of_x: RowLabels) -> None:
    if own.count != of_x.count:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: X has {of_x.count} rows "
            f"and {name} has {own.count}."
        )
    if own.unordered is not None and own.unordered == of_x.unordered and own != of_x:
        raise ValueError(
            f"X and {name} have the same index in different orders, as after a shuffle or Dask's "
            "sorting in from_pandas. Take both from one Dask data frame, and persist it whole. "
            f"If their rows do match by position, pass {name} as an array."
        )
