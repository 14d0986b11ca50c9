"""Find copies of episodes whose numbers were rounded or slightly changed."""

import numpy as np
from jaxtyping import Float, Int

from cfpt.data import Episodes

Points = Float[np.ndarray, "episodes features"]
_GRIDS = (100, 10, 5, 1, 0.5, 0.1, 0.01, 0.001, 0.0001)
_FEWEST_VALUES = 4  # Fewer may lie on a grid by accident.
_SCREENED, _MOST_PAIRS, _BLOCK = 1000, 20_000_000, 2_000_000  # Budgets of time and memory.
_FALSE_FINDS = 0.1  # The share of finds that chance may explain.
_FEWEST_FINDS = 10


def on_one_grid(both: Float[np.ndarray, " steps"], n_source: int) -> Float[np.ndarray, " steps"]:
    """A column of both logs, rounded as coarsely as either one is."""
    own = [_grid(each) for each in np.split(both, [n_source])]
    return both if own[0] == own[1] else np.round(both / max(own)) * max(own)


def _grid(values: Float[np.ndarray, " steps"]) -> float:
    distinct = np.unique(values[:: len(values) // 2000 + 1]).astype(float)
    if len(distinct := distinct[np.isfinite(distinct)]) < _FEWEST_VALUES:
        return 0
    fits = (np.abs(distinct / grid - np.round(distinct / grid)).max() < 1e-3 for grid in _GRIDS)
    return next(
        (grid for grid, fit in zip(_GRIDS, fits, strict=True) if fit and np.ptp(distinct) >= grid),
        0,
    )


def near_twins(source: Episodes, target: Episodes) -> Int[np.ndarray, " source_episodes"]:
    """A copy is much nearer than the next nearest episode (Lowe 2004). How often chance does the
    same shows within the source."""
    twins = np.full(len(source), -1)
    if source.readings is None or min(len(source), len(target)) < _FEWEST_FINDS:
        return twins
    first, second = _points(source), _points(target)
    centre, spread = np.ma.masked_invalid(second).mean(axis=0).filled(0), _spread(second)
    first, second = (
        np.nan_to_num((each - centre) / spread).astype("f4") for each in (first, second)
    )
    size = int(np.clip(_MOST_PAIRS // len(first), 100, _SCREENED))
    some, own = (np.unique(np.linspace(0, len(x) - 1, size).astype(int)) for x in (second, first))
    ratios, chance = (
        np.sort(_nearest(second[some], first)[1]),
        np.sort(_nearest(first[own], first, own)[1]),
    )
    expected = (chance.searchsorted(ratios, "right") + 1) * len(some) / len(own)
    found = np.arange(1, len(some) + 1)
    is_clear = (expected <= _FALSE_FINDS * found) & (found >= _FEWEST_FINDS)
    if is_clear.any():
        nearest, ratio = _nearest(second, first)
        copied = np.flatnonzero(ratio <= ratios[is_clear].max())
        twins[nearest[copied]] = copied
    return twins


def _points(log: Episodes) -> Points:
    assert log.readings is not None
    first = log.bounds[:-1]
    time = log.lengths if log.follow_up is None else log.follow_up.last_seen
    return np.column_stack([log.readings[first], log.action[first], log.returns, time])


def _spread(points: Points) -> Float[np.ndarray, " features"]:
    spread = np.ma.masked_invalid(points).std(axis=0).filled(0)
    return np.where(spread > 0, spread, np.inf)


def _nearest(
    points: Points, others: Points, own: Int[np.ndarray, " episodes"] | None = None
) -> tuple[Int[np.ndarray, " episodes"], Float[np.ndarray, " episodes"]]:
    """Each point's nearest other, and its squared distance over the second nearest's."""
    nearest, ratio = np.empty(len(points), int), np.empty(len(points))
    norms, size = (others**2).sum(axis=1), _BLOCK // len(others) + 1
    for start in range(0, len(points), size):
        block = slice(start, start + size)
        distance = norms - 2 * points[block] @ others.T
        rows, best = np.arange(len(distance)), []
        if own is not None:
            distance[rows, own[block]] = np.inf
        for _ in range(2):
            best.append(distance.argmin(axis=1))
            distance[rows, best[-1]] = np.inf
        near, next_ = (((points[block] - others[each]) ** 2).sum(axis=1) + 1e-9 for each in best)
        nearest[block], ratio[block] = best[0], near / next_
    return nearest, ratio
