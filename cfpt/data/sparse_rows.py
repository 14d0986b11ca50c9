"""Sample from, and look up entries of, a sparse matrix whose rows are distributions."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

Indices = Int[np.ndarray, " n"]


def _places(haystack: np.ndarray, needles: np.ndarray, side: Literal["left", "right"]) -> Indices:
    """`np.searchsorted`, which is several times faster when it is asked in order."""
    order, places = np.argsort(needles), np.empty(len(needles), np.int64)
    places[order] = np.searchsorted(haystack, needles[order], side)
    return places


def search(
    sorted_keys: Int[np.ndarray, " keys"], keys: Indices
) -> tuple[Indices, Bool[np.ndarray, " n"]]:
    """A valid position for each key, and whether the key is there. `sorted_keys` is not empty."""
    position = np.minimum(_places(sorted_keys, keys, "left"), len(sorted_keys) - 1)
    return position, sorted_keys[position] == keys


@dataclass(frozen=True, eq=False)
class SparseRows:
    matrix: csr_array  # With sorted indices.

    @cached_property
    def _cumulative(self) -> Float[np.ndarray, " entries_plus_1"]:
        return np.append(0, np.cumsum(self.matrix.data))

    @cached_property
    def _keys(self) -> Int[np.ndarray, " entries"]:
        rows, columns = self.matrix.tocoo().coords
        return rows.astype(np.int64) * self.matrix.shape[1] + columns

    def draw(self, rows: Indices, rng: np.random.Generator) -> Indices:
        first, end = self.matrix.indptr[rows], self.matrix.indptr[rows + 1]
        low, high = self._cumulative[first], self._cumulative[end]
        point = low + rng.random(len(rows)) * (high - low)
        entry = _places(self._cumulative, point, "right") - 1
        return self.matrix.indices[np.minimum(entry, end - 1)].astype(np.int64)

    def probability(self, rows: Indices, columns: Indices) -> Float[np.ndarray, " n"]:
        entry, present = search(self._keys, rows.astype(np.int64) * self.matrix.shape[1] + columns)
        return self.matrix.data[entry] * present
