"""Numbers that cannot be what was measured: codes for a gap, and slips of the keyboard."""

import numpy as np
from jaxtyping import Bool, Float, Int

Values = Float[np.ndarray, " values"]
# Those of surveys and registries, with either sign.
_FILLERS = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999, 99999)
_FEWEST_DISTINCT, _FEWEST_ON_A_SCALE, _FEWEST_ALIKE = 10, 4, 5
_MOST_WILD = 0.05  # A larger group is a kind of patient, as those with a dose of 0 are.


def is_usual_code(values: Values) -> Bool[np.ndarray, " values"]:
    return np.isin(np.abs(values), _FILLERS) | (values == -1)


def fillers_among(distinct: Values, counts: Int[np.ndarray, " values"]) -> Values:
    """The usual codes for a gap, where they lie beyond the other values: far beyond, or in a heap
    that is off the scale. `distinct` is sorted."""
    may_be = is_usual_code(distinct) & (counts > 1)
    if len(others := np.flatnonzero(~may_be)) < 2:
        return distinct[:0]
    first, last = others[0], others[-1]
    scale = distinct[first : last + 1]

    def is_apart(place: int, inner: int) -> bool:
        gap, is_fine = abs(distinct[place] - distinct[inner]), len(scale) >= _FEWEST_ON_A_SCALE
        is_off = gap > 1.5 * np.diff(scale).max()
        # A scale that does go below 0 thins out first.
        is_off |= distinct[place] < 0 <= distinct[inner] and counts[place] > counts[inner] / 4
        is_heap = is_fine and is_off and counts[place] >= _FEWEST_ALIKE
        return bool(is_heap or gap > np.ptp(scale))

    below = [place + 1 for place in range(first) if is_apart(place, place + 1)]
    above = [place for place in range(last + 1, len(distinct)) if is_apart(place, place - 1)]
    return np.delete(distinct, slice(max(below, default=0), min(above, default=None)))


def believable(values: Values) -> tuple[float, float]:
    """The lowest and highest value that is no filler, and lies before any gap that is wider than
    the central 80% of the distinct values, as in Dixon's (1950) test."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    is_real = ~np.isin(distinct, fillers_among(distinct, counts))
    real, so_far = distinct[is_real], counts[is_real].cumsum()
    if len(real) < _FEWEST_DISTINCT:
        return -np.inf, np.inf
    gaps, few = np.flatnonzero(_is_wide(real)), _MOST_WILD * len(values)
    low = max([real[0], *real[gaps[so_far[gaps] <= few] + 1]])
    high = min([real[-1], *real[gaps[so_far[-1] - so_far[gaps] <= few]]])
    return (low if low > distinct[0] else -np.inf), (high if high < distinct[-1] else np.inf)


def _is_wide(distinct: Values) -> np.ndarray:
    """Positive values are judged on the log scale too. There a long tail has no wide gaps, and a
    slipped decimal point leaves one."""
    tenth, gaps = (len(distinct) - 1) // 10, np.diff(distinct)
    width = distinct[-1 - tenth] - distinct[tenth]
    if distinct[tenth] <= 0:
        return gaps > width
    is_wide = distinct[1:] > distinct[:-1] * distinct[-1 - tenth] / distinct[tenth]
    return is_wide & (gaps > np.where(distinct[1:] < np.median(distinct), width / 4, width))
