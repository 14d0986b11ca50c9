"""Cuts chosen one at a time, each the one that most improves the held-out score."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import Reading
from cfpt.data.binning.sample import Partition, Sample
from cfpt.data.encodings import GAP, Cuts, distinct_rows, levels_of

# All are budgets. Short of them, the held-out score says when to stop.
_EDGES, _CANDIDATES = 1024, 24  # Per column: possible cuts, and how many one search compares.
_MOST_CUTS, _MOST_CELLS = 40, 2000
_SHORTLIST = 6  # Columns searched each round. All are searched before stopping.


class _Ranks(NamedTuple):
    """Cut `i` is at `edges[i]`, and a row is above it if its `rank` exceeds `i`."""

    edges: Float[np.ndarray, " edges"]
    rank: Int[np.ndarray, " rows"]


class _Cut(NamedTuple):
    column: int
    edge: int


def learn_cuts(sample: Sample, readings: tuple[Reading, ...]) -> tuple[Cuts, list[int]]:
    """The cuts, and the columns that tell something on their own."""
    columns = [_ranked(*pair) for pair in zip(sample.rows.T, readings, strict=True)]
    given = [c for c, reading in enumerate(readings) if reading.cuts is not None]
    fixed = [_Cut(c, edge) for c in given for edge in range(len(columns[c].edges))]
    free = [c for c, column in enumerate(columns) if c not in given and len(column.edges)]
    # The best of many useless cuts gains a little by chance.
    least_gain = sample.redundancy * np.log(len(sample.rows) * len(columns))

    def partition(learned: list[_Cut]) -> Partition:
        cells = np.zeros(len(sample.rows), int)
        for column, edge in fixed + learned:
            cells = 2 * cells + (columns[column].rank > edge)
            if cells.max() > len(cells):
                cells = _renumbered(cells)
        return sample.partition(_renumbered(cells))

    learned: list[_Cut] = []
    current = partition(learned)
    found = {c: _search(current, columns[c]) for c in free}
    relevant = [c for c in free if found[c][0] > least_gain]
    while free and len(learned) < _MOST_CUTS and len(current.cell_starts) < _MOST_CELLS:
        ranked = sorted(free, key=found.__getitem__, reverse=True)
        for group in (ranked[:_SHORTLIST], ranked[_SHORTLIST:]):
            found |= {c: _search(current, columns[c]) for c in group if learned}
            best = max(group, key=found.__getitem__, default=ranked[0])
            if found[best][0] > least_gain:
                break
        else:
            break
        learned.append(_Cut(best, _search(current, columns[best], near=found[best][1])[1]))
        current = partition(learned)

    # An early cut was placed without the later ones, which may even have made it needless.
    for cut in list(learned):
        learned.remove(cut)
        others, column = partition(learned), columns[cut.column]
        starts = cut.edge, _search(others, column)[1]
        gain, edge = max(_search(others, column, near=start) for start in starts)
        if gain > least_gain:
            learned.append(_Cut(cut.column, edge))

    thresholds: dict[int, list[float]] = {}
    for place, edge in sorted(fixed + learned):
        thresholds.setdefault(place, []).append(float(columns[place].edges[edge]))
    return _with_cells(sample.decisions, thresholds), relevant


def _ranked(values: Float[np.ndarray, " rows"], reading: Reading) -> _Ranks:
    """A reading never yet taken counts as the median while cuts are searched."""
    known = np.sort(values[~np.isnan(values)])
    if reading.cuts is not None:
        edges = np.unique(np.array(reading.cuts, float))
    elif not len(known) or known[0] == known[-1]:
        edges = np.empty(0)
    else:
        edges = known[np.linspace(0, len(known) - 1, _EDGES).astype(int)]
        if len(distinct := np.unique(edges)) > _CANDIDATES:
            # Three digits of the quartiles' distance are enough, and read better.
            spread = distinct[len(distinct) * 3 // 4] - distinct[len(distinct) // 4]
            edges = edges.round(2 - int(np.floor(np.log10(spread))))
        edges = np.unique(edges[edges > known[0]])
    median = known[len(known) // 2] if len(known) else 0
    return _Ranks(edges, np.searchsorted(edges, np.nan_to_num(values, nan=median), side="right"))


def _search(partition: Partition, column: _Ranks, near: int | None = None) -> tuple[float, int]:
    """The gain and edge of the best cut: over the whole column, or finely `near` an edge."""
    last = len(column.edges) - 1
    if near is None:
        edges = np.linspace(0, last, _CANDIDATES + 2)[1:-1].round().astype(int)
    else:
        stride = 1 + last // (_CANDIDATES**2 // 2)
        edges = near + stride * np.arange(-_CANDIDATES // 2, _CANDIDATES // 2 + 1)
    edges = np.unique(edges.clip(0, last))
    bins = np.searchsorted(edges, np.arange(last + 2))[column.rank]
    gains = partition.gains(bins, len(edges) + 1)
    return float(gains.max()), int(edges[gains.argmax()])


def _renumbered(cells: Int[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    return ((np.bincount(cells) > 0).cumsum() - 1)[cells]


def _with_cells(sample: Sample, thresholds: dict[int, list[float]]) -> Cuts:
    """The most visited combinations of levels become the cells."""
    cuts = tuple(map(tuple, thresholds.values()))
    rows = sample.rows[:, list(thresholds)]
    levels, typical = levels_of(rows, cuts), np.full(rows.shape, np.nan)
    complete = (levels != GAP).all(axis=1)
    for values, level, middle in zip(rows.T, levels.T, typical.T, strict=True):
        counts = np.bincount(level[level != GAP], minlength=1)
        level[level == GAP] = counts.argmax()
        for each in np.flatnonzero(counts):
            middle[level == each] = np.nanquantile(values[level == each], 0.5, method="lower")
    # Filling gaps invents combinations, so it is the last resort.
    usable = np.flatnonzero(complete if complete.mean() > 0.5 else np.ones_like(complete))
    first, kind = distinct_rows(levels[usable])
    visits = np.bincount(kind)
    kept = np.sort(np.argsort(-visits, kind="stable")[:_MOST_CELLS])
    examples = usable[first[kept]]
    return Cuts(tuple(thresholds), cuts, levels[examples], visits[kept], typical[examples])
