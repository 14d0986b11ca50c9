"""Random draws: a stream for each seed and purpose, and the rows of a sparse distribution."""

from dataclasses import dataclass
from functools import cached_property
from zlib import crc32

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

Indices = Int[np.ndarray, " n"]


def _places(haystack: np.ndarray, needles: np.ndarray) -> Indices:
    """`np.searchsorted`, which is several times faster when it is asked in order."""
    order, places = np.argsort(needles), np.empty(len(needles), np.int64)
    places[order] = np.searchsorted(haystack, needles[order])
    return places


def search(
    sorted_keys: Int[np.ndarray, " keys"], keys: Indices
) -> tuple[Indices, Bool[np.ndarray, " n"]]:
    """A valid position for each key, and whether the key is there. `sorted_keys` is not empty."""
    position = np.minimum(_places(sorted_keys, keys), len(sorted_keys) - 1)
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

    @cached_property
    def _guide(self) -> tuple[float, Int[np.ndarray, " buckets"]]:
        """Buckets per unit of `_cumulative`, and the entry in which each bucket begins. A power
        of two scales exactly, so a guided search finds what a binary one would."""
        cumulative = self._cumulative
        scale = 2 ** np.ceil(np.log2(2 * len(cumulative) / (cumulative[-1] or 1)))
        return scale, np.bincount(np.ceil(cumulative * scale).astype(np.int64)).cumsum() - 1

    def _entries_at(self, points: Float[np.ndarray, " n"]) -> Indices:
        """The last entry that begins at or before each point."""
        (scale, guide), ends = self._guide, self._cumulative[1:]
        entry = guide.take((points * scale).astype(np.int64), mode="clip")
        entry += ends.take(entry, mode="clip") <= points
        further = np.flatnonzero(ends.take(entry, mode="clip") <= points)
        entry[further] = np.searchsorted(ends, points[further], "right")
        return entry

    def draw(self, rows: Indices, rng: np.random.Generator) -> Indices:
        return self.matrix.indices[self.draw_entries(rows, rng)].astype(np.int64)

    def draw_entries(self, rows: Indices, rng: np.random.Generator) -> Indices:
        first, end = self.matrix.indptr[rows], self.matrix.indptr[rows + 1]
        low, high = self._cumulative[first], self._cumulative[end]
        entry = self._entries_at(low + rng.random(len(rows)) * (high - low))
        return np.minimum(entry, end - 1)

    def probability(self, rows: Indices, columns: Indices) -> Float[np.ndarray, " n"]:
        entry, present = search(self._keys, rows.astype(np.int64) * self.matrix.shape[1] + columns)
        return self.matrix.data[entry] * present


def stream(seed: int, purpose: str) -> np.random.Generator:
    return np.random.default_rng([seed, crc32(purpose.encode())])
