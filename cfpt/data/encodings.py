"""Rules that turn any row of raw readings, gaps and all, into one of a few states."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Int

Rows = Float[np.ndarray, "rows columns"]
Cells = Int[np.ndarray, " rows"]

GAP = -1  # The level of a missing reading.
_MOST_DISTANCES = 2**22


@dataclass(frozen=True, eq=False)
class Cuts:
    """A cell is a logged combination of levels. A reading's level counts the cuts at or below it.

    Any other row goes to the cell that is fewest levels away on the readings that it has, and of
    several such, to the most visited.
    """

    columns: tuple[int, ...]
    cuts: tuple[tuple[float, ...], ...]
    cells: Int[np.ndarray, "cells used"]
    visits: Int[np.ndarray, " cells"]
    typical: Float[np.ndarray, "cells used"]

    def cells_of(self, rows: Rows) -> Cells:
        levels = levels_of(rows[:, self.columns], self.cuts)
        first, pattern = distinct_rows(levels)
        popularity = self.visits / (self.visits.max() + 1)
        return _best(self._sides(levels[first]), self._cell_sides, popularity)[pattern]

    @cached_property
    def _cell_sides(self) -> Float[np.ndarray, "cells cuts"]:
        return self._sides(self.cells)

    def _sides(self, levels: Int[np.ndarray, "rows used"]) -> Float[np.ndarray, "rows cuts"]:
        """1 above each cut, -1 below it and 0 for a gap: products of these count agreements."""
        sizes = np.array([len(cuts) for cuts in self.cuts], int)
        level = levels.repeat(sizes, axis=1)
        place = np.arange(sizes.sum()) - (sizes.cumsum() - sizes).repeat(sizes)
        return np.where(level > place, 1.0, -1.0) * (level != GAP)


@dataclass(frozen=True, eq=False)
class Clusters:
    """A cell is the rows nearest to a centre, on the readings that they have.

    Distances are between scores: a column's `knots` map to its `scores`, linearly in between.
    """

    columns: tuple[int, ...]
    knots: tuple[tuple[float, ...], ...]
    scores: tuple[tuple[float, ...], ...]
    centres: Float[np.ndarray, "cells used"]
    typical: Float[np.ndarray, "cells used"]

    def cells_of(self, rows: Rows) -> Cells:
        points = rescaled(rows[:, self.columns], self.knots, self.scores)
        known = ~np.isnan(rows[:, self.columns])
        # With nothing known, every centre ties, and the first is the most visited.
        terms = np.hstack([np.where(known, 2 * points, 0), known])
        return _best(terms, np.hstack([self.centres, -(self.centres**2)]), 0.0)


Encoding = Cuts | Clusters


def levels_of(
    rows: Float[np.ndarray, "rows used"], cuts: tuple[tuple[float, ...], ...]
) -> Int[np.ndarray, "rows used"]:
    levels = np.empty(rows.shape, np.int32)
    for column, thresholds in enumerate(cuts):
        levels[:, column] = np.searchsorted(thresholds, rows[:, column], side="right")
    return np.where(np.isnan(rows), GAP, levels)


def rescaled(rows: Rows, old: Sequence[Sequence[float]], new: Sequence[Sequence[float]]) -> Rows:
    """Each column's `old` points moved to its `new` ones, and the rest in between."""
    return np.column_stack(list(map(np.interp, rows.T, old, new)))


def distinct_rows(levels: Int[np.ndarray, "rows used"]) -> tuple[Int[np.ndarray, " kinds"], Cells]:
    """One row of each kind, in sorted order, and the kind of every row."""
    key = np.zeros(len(levels), np.int64)
    for column in levels.T:
        if key.max(initial=0) > 2**31:
            key = np.unique(key, return_inverse=True)[1]
        key = key * (int(column.max(initial=0)) + 2) + column + 1
    return np.unique(key, return_index=True, return_inverse=True)[1:]


def carried(earlier: Rows, later: Rows) -> Rows:
    """The later readings, with each gap filled by the earlier one."""
    return np.where(np.isnan(later), earlier, later)


def _best(rows: np.ndarray, cells: np.ndarray, bonus: np.ndarray | float) -> Cells:
    parts = np.array_split(rows, 1 + len(rows) * len(cells) // _MOST_DISTANCES)
    return np.concatenate([(part @ cells.T + bonus).argmax(axis=1) for part in parts])
